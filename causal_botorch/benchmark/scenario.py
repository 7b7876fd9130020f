"""A simulated system and the problem that is posed on it."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, ClassVar

import networkx as nx
import numpy as np
import pandas as pd
from scipy.special import ndtri

from .. import checks
from ..errors import InputError
from ..levers import Setting
from ..problem import Problem
from ..seeding import seeded
from ..simulation import LinearGaussianSystem
from ..spaces.continuous import Ball, Continuous
from ..spaces.pool import Pool
from .limit import limit
from .methods import built_in
from .task import Learner, Row, Streams, Task, experiments

AUTHORS = ("random", "greedy", "civ", "civ-ow")
REFERENCES = ("limit", *(f"authors-{name}" for name in AUTHORS))
# The limit holds p matrices of p x p.
_LIMIT_VARIABLES = 100


@dataclass(frozen=True)
class Reference:
    """A curve that is drawn beside the methods, and takes no experiments."""

    name: str


@dataclass(frozen=True, eq=False)
class Scenario(Task):
    """A system to simulate, and what the methods are told about it.

    Args:
        system: A `LinearGaussianSystem`, or any object with its `mean(setting)` and `sample(setting, n, seed=rng)`.
        problem: What the methods know and want. Its graph and levers may be wrong.
        optimum: The best setting, if known. It gives the measure "shift_error".
        control: How many control samples every method gets first.
        coverage: Whether to measure how often the 95% intervals of `predict` hold the true means.

    Example:
        >>> optimum = system.random_setting(3, seed=0)
        >>> Scenario(system, Problem(system.graph, system.mean(optimum)), optimum=optimum, control=20)
    """

    system: Any
    problem: Problem
    _: KW_ONLY
    optimum: Setting | None = None
    control: int = 0
    coverage: bool = False
    _authors: Mapping[str, Mapping[str, float]] = field(default_factory=dict, repr=False)

    kind: ClassVar[str] = "simulation"

    def __post_init__(self) -> None:
        if not isinstance(self.problem, Problem):
            raise InputError(f"problem must be a Problem, got {type(self.problem).__name__}.")
        if not all(callable(getattr(self.system, name, None)) for name in ("mean", "sample")):
            raise InputError(f"system must have the methods mean and sample, got {type(self.system).__name__}.")
        object.__setattr__(self, "control", checks.whole("control", self.control, least=0))
        checks.flag("coverage", self.coverage)
        if self.optimum is not None:
            self.problem._levers.row(self.optimum, "optimum")
        if not self._distance({}):
            raise InputError("The control is already at the target, so a relative distance has no meaning.")

    def _mean(self, setting: Setting) -> np.ndarray:
        return self.problem._levers.variables.vector(
            "The system's mean", self.system.mean(setting), default=None
        ).numpy()

    def _distance(self, setting: Setting) -> float:
        gap = (self._mean(setting) - self.problem._target.numpy()) / self.problem._scale.numpy()
        return float(np.sqrt(np.nansum(gap**2)))

    def _methods(self) -> Mapping[str, Any]:
        return {**built_in(), **{name: Reference(name) for name in REFERENCES}}

    def _content(self) -> Any:
        # Any system can be known again by what it does.
        probe = dict.fromkeys(self.problem._levers.names.names[:1], 1.0)
        draws = [
            self.system.sample(setting, 2, seed=np.random.default_rng(0)).to_numpy(float) for setting in ({}, probe)
        ]
        levers = self.system._levers.spec if isinstance(self.system, LinearGaussianSystem) else None
        return [self.problem._content(), draws, levers, self.optimum, self.control, self.coverage, self._authors]

    def _runs(self, name: str, method: Any, runs: int) -> int:
        if not isinstance(method, Reference):
            return runs
        return int(self._has_limit() if method.name == "limit" else bool(self._authors))

    def _has_limit(self) -> bool:
        """Whether this is the paper's case, on the true graph."""
        problem, system = self.problem, self.system
        return (
            isinstance(system, LinearGaussianSystem)
            and isinstance(problem.graph, nx.DiGraph)
            and isinstance(problem.space, Ball)
            and problem.space.max_active is None
            and list(system.graph) == list(problem.graph)
            and set(system.graph.edges) == set(problem.graph.edges)
            and len(problem.target) == len(problem.variables) <= _LIMIT_VARIABLES
            and problem._levers.is_default
            and system._levers.is_default
            and not (problem.intercept or problem.scale or self.control or any(system.intercept.values()))
        )

    def _reference(self, name: str, steps: int) -> list[Row]:
        if name != "limit":
            figures = self._authors[name.removeprefix("authors-")]
            return [{"step": int(step), "relative_distance": value} for step, value in figures.items()]
        system, problem = self.system, self.problem
        assert isinstance(problem.space, Ball)
        noise = np.array(list(system.noise_variance.values()))
        one = limit(nx.to_numpy_array(system.graph).T, noise, problem._target.numpy(), radius=problem.space.radius)
        one /= self._distance({}) * problem.n_samples**0.5
        return [{"step": step, "relative_distance": one / step**0.5} for step in range(1, steps + 1)]

    def _start(self, method: Any, streams: Streams) -> Learner:
        problem = self.problem
        if getattr(method, "known_noise", False) and hasattr(self.system, "noise_variance"):
            problem = replace(problem, noise_variance=self.system.noise_variance)
        learner = method(problem, streams.seed)
        if self.control:
            learner.observe({}, self.system.sample({}, self.control, seed=streams.rng("control")))
        return learner

    def _sample(self, streams: Streams, setting: Setting, step: int) -> pd.DataFrame:
        return self.system.sample(setting, self.problem.n_samples, seed=streams.rng("noise", step))

    def _random_setting(self, streams: Streams, step: int) -> Setting:
        levers, space, rng = self.problem._levers, self.problem.space, streams.rng("setting", step)
        if isinstance(space, Pool):
            choices = space._choices(levers)
            return levers.setting(choices[rng.integers(len(choices))])
        assert isinstance(space, Continuous)
        with seeded(int(rng.integers(2**31))):
            return dict(zip(levers.names, space._region(levers).sample().tolist(), strict=True))

    def _covered(self, predict: Any, setting: Setting) -> float:
        predicted = predict(setting)
        miss = np.abs(predicted["mean"].to_numpy() - self._mean(setting))
        return float((miss <= ndtri(0.975) * predicted["std"].to_numpy()).mean())

    def _play(self, method: Any, steps: int, streams: Streams) -> list[Row]:
        if isinstance(method, Reference):
            return self._reference(method.name, steps)
        learner, levers, unit, rows = self._start(method, streams), self.problem._levers, self._distance({}), []
        predict = getattr(learner, "predict", None) if self.coverage else None
        for row in experiments(learner, self.problem, steps, lambda *given: self._sample(streams, *given)):
            best = learner.recommend().setting
            row["relative_distance"] = self._distance(best) / unit
            if self.optimum is not None:
                row["shift_error"] = float((levers.row(best) - levers.row(self.optimum)).square().sum())
            if predict is not None:
                row["coverage"] = self._covered(predict, self._random_setting(streams, int(row["step"])))
                row["coverage_recommended"] = self._covered(predict, best)
            rows.append(row)
        return rows
