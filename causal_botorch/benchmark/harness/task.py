"""What the harness needs of anything that methods are compared on."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields, is_dataclass
from time import perf_counter
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ...campaign.problem import IndexedProblem, Problem
from ...definition.levers import Setting
from ...errors import InputError
from .probes import Row, cpu_timed, timed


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

    def integer(self, purpose: str, *keys: int) -> int:
        """A seed, for what takes no generator."""
        return int(self.rng(purpose, *keys).integers(2**31))

    @property
    def seed(self) -> int:
        """The seed that the method is given."""
        return self.integer("method")


class Task(ABC):
    """One system of a case."""

    kind: str

    @abstractmethod
    def known_methods(self) -> Mapping[str, Any]:
        """The built-in methods for this kind of task, by name."""

    def content(self) -> Any:
        """Plain data that decide the results, by which a resume knows the task again. By default its fields."""
        own: tuple[Any, ...] = fields(self) if is_dataclass(self) else ()
        return [type(self).__name__, *(getattr(self, field.name) for field in own)]

    @abstractmethod
    def play(self, method: Any, steps: int, streams: Streams, first: int = 1) -> list[Row]:
        """One replication: rows with a "step" and the measures. The steps before `first` are not scored."""

    def play_to_end(self, method: Any, steps: int, streams: Streams) -> list[Row]:
        """The same with only the last step scored, which saves the time of the earlier recommendations."""
        return self.play(method, steps, streams, first=steps)

    def runs(self, name: str, method: Any, runs: int) -> int:
        """How many replications of this method there are, of the `runs` that were asked for."""
        return runs


def objective_covered(recommendation: Any, truth: float) -> Row:
    """Whether the 95% interval of the objective holds the true value, if the recommendation has one."""
    claim = getattr(recommendation, "objective", None)
    return {} if claim is None else {"objective_covered": float(claim.lower <= truth <= claim.upper)}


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


def trials(
    learner: Any, measure: Callable[[Any, int], Any], score: Callable[[Any], Row], steps: int, first: int
) -> list[Row]:
    """Run trials as Ax does, where no suggestion is open while the recommendation is made.

    Args:
        learner: Anything with `suggest`, `observe` and `recommend`.
        measure: Gives the result of a setting at a step.
        score: Gives the measures of a recommendation.
        steps, first: As in `Task.play`.
    """
    rows = []
    total: Row = {}
    for step in range(1, steps + 1):
        row: Row = {"step": step}
        with timed(row, "seconds"), cpu_timed(total, "cpu_seconds"):
            [setting] = learner.suggest()
        result = measure(setting, step)
        with timed(row, "seconds"), cpu_timed(total, "cpu_seconds"):
            learner.observe(setting, result)
        if step >= first:
            with cpu_timed(total, "cpu_seconds"):
                best = learner.recommend()
            rows.append(row | score(best) | total)
    return rows


def _require_allowed(problem: IndexedProblem, setting: Setting) -> None:
    row = problem.levers.row(setting, "The suggestion")
    if ((problem.domain.project(row) - row).abs() > 2e-5 * problem.domain.typical_doses).any():
        raise InputError(f"The method suggested a setting outside the space: {setting}.")
