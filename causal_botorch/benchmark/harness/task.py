"""What the harness needs of anything that methods are compared on."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from time import perf_counter, process_time
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ...campaign.problem import IndexedProblem, Problem
from ...definition.levers import Setting
from ...errors import InputError

Row = dict[str, float]


class Learner(Protocol):
    """The part of a `Campaign` that the benchmark calls."""

    def observe(self, setting: Mapping[Any, float], samples: pd.DataFrame) -> None: ...

    def suggest(self) -> list[Setting]: ...

    def recommend(self) -> Any:
        """Anything with a `setting`."""


Method = Callable[[Problem, int], Learner]


@dataclass(frozen=True)
class Choice:
    """A recommendation that is a setting and no more."""

    setting: Setting


@dataclass(frozen=True)
class Reference:
    """A curve that is drawn beside the methods, and takes no experiments."""

    name: str


@dataclass(frozen=True)
class Streams:
    """A replication's randomness. It depends on neither the method nor what else is run."""

    suite: int
    system: int
    run: int

    def rng(self, purpose: str, *keys: int) -> np.random.Generator:
        label = int.from_bytes(hashlib.sha256(purpose.encode()).digest()[:4])
        return np.random.default_rng([self.suite, self.system, self.run, label, *keys])

    @property
    def seed(self) -> int:
        """The seed that the method is given."""
        return int(self.rng("method").integers(2**31))


class Task(ABC):
    """One system of a case."""

    kind: str

    @abstractmethod
    def known_methods(self) -> Mapping[str, Any]:
        """The built-in methods for this kind of task, by name."""

    @abstractmethod
    def content(self) -> Any:
        """Plain data that decide the results, by which a resume knows the task again."""

    @abstractmethod
    def play(self, method: Any, steps: int, streams: Streams) -> list[Row]:
        """One replication: rows with a "step" and the measures."""

    def play_to_end(self, method: Any, steps: int, streams: Streams) -> list[Row]:
        """The rows of `play` for the last step. A task overrides this to save the earlier recommendations' time."""
        return [row for row in self.play(method, steps, streams) if row["step"] == steps]

    def runs(self, name: str, method: Any, runs: int) -> int:
        """How many replications of this method there are, of the `runs` that were asked for."""
        return runs


class Stopwatch:
    """A context manager that adds up the elapsed time and the process's CPU time of the blocks that it guards."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self.cpu_seconds = 0.0

    def __enter__(self) -> None:
        self._start = perf_counter()
        self._cpu_start = process_time()

    def __exit__(self, *exception: object) -> None:
        self.seconds += perf_counter() - self._start
        self.cpu_seconds += process_time() - self._cpu_start


def objective_covered(recommendation: Any, truth: float) -> float:
    """1 if a `Recommendation`'s 95% interval of the objective holds the true value, and otherwise 0."""
    return float(recommendation.objective.lower <= truth <= recommendation.objective.upper)


def digest(content: Any) -> str:
    """A short fingerprint of nested plain data and arrays."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return hashlib.sha256(value.tobytes()).hexdigest()
        if isinstance(value, set):
            return sorted(map(repr, value))
        return [plain(item) for item in value] if isinstance(value, list | tuple) else value

    return hashlib.sha256(repr(plain(content)).encode()).hexdigest()[:16]


def experiments(
    learner: Learner, problem: IndexedProblem, steps: int, sample: Callable[[Setting, int], pd.DataFrame]
) -> Iterator[Row]:
    """Run experiments, and pause after each with the time of one `observe` and the `suggest` that follows it.

    The caller asks for recommendations only then, so that they do none of the timed work in advance.
    """
    setting = learner.suggest()[0]
    for step in range(1, steps + 1):
        _require_allowed(problem, setting)
        samples = sample(setting, step)
        start = perf_counter()
        learner.observe(setting, samples)
        setting = learner.suggest()[0]
        yield {"step": step, "seconds": perf_counter() - start}


def _require_allowed(problem: IndexedProblem, setting: Setting) -> None:
    row = problem.levers.row(setting, "The suggestion")
    if ((problem.domain.project(row) - row).abs() > 2e-5 * problem.domain.typical_doses).any():
        raise InputError(f"The method suggested a setting outside the space: {setting}.")
