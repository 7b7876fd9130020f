"""A simulated system and the problem that is posed on it."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from time import process_time
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import torch
from scipy.special import ndtri

from .... import validation
from ....campaign.problem import IndexedProblem, Problem, content_of
from ....definition.levers import Setting
from ....errors import InputError
from ....seeding import seeded
from ....simulation import LinearGaussianSystem
from ....spaces.continuous import Ball
from ....spaces.pool import Pool
from ...harness.suite import as_task
from ...harness.task import Learner, Reference, Row, Streams, Task, experiments, objective_covered
from ...methods.ax import StockAxLearner
from ...methods.limit import limit
from ...methods.table import built_in

AUTHORS = ("random", "greedy", "civ", "civ-ow")
REFERENCES = ("limit", *(f"authors-{name}" for name in AUTHORS))
# The limit holds p matrices of p x p.
_LIMIT_VARIABLES = 100


@dataclass(frozen=True, eq=False)
class Scenario:
    """A system to simulate, and what the methods are told about it.

    Args:
        system: A `LinearGaussianSystem`, or any object with its `mean(setting)` and `sample(setting, n, seed=rng)`.
        problem: What the methods know and want. Its graph and levers may be wrong.
        optimum: The best setting, if known. It gives the measure "shift_error".
        control: How many control samples every method gets first.
        coverage: Whether to measure how often the 95% intervals of `predict` hold the true means.
        claims: Whether to record the recommendation's `expected_distance`, as "relative_expected_distance".
        best: For a target with an objective, its best value. The "regret" is how far short of it a setting falls,
            and stands in for the distance.

    Raises:
        InputError: If the target has limits or changes, has an objective but no `best`, or is met by the control.

    Example:
        >>> lab = cb.LinearGaussianSystem.random(5, seed=0)
        >>> optimum = lab.random_setting(3, seed=0)
        >>> scenario = cb.benchmark.Scenario(lab, cb.Problem(lab.graph, lab.mean(optimum)), optimum=optimum, control=20)
    """

    system: Any
    problem: Problem
    _: KW_ONLY
    optimum: Setting | None = None
    control: int = 0
    coverage: bool = False
    claims: bool = False
    best: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.problem, Problem):
            raise InputError(f"problem must be a Problem, got {type(self.problem).__name__}.")
        if not all(callable(getattr(self.system, name, None)) for name in ("mean", "sample")):
            raise InputError(f"system must have the methods mean and sample, got {type(self.system).__name__}.")
        object.__setattr__(self, "control", validation.whole("control", self.control, least=0))
        validation.flag("coverage", self.coverage)
        validation.flag("claims", self.claims)
        simulation = Simulation(self)
        target = simulation.indexed.target
        if target.has_limits or target.relative.any() or target.has_objective != (self.best is not None):
            raise InputError(
                "A scenario's target must have plain values, or else an objective, and no limits or changes. "
                "With an objective, and only then, pass its best value as best=."
            )
        if not simulation.distance({}):
            raise InputError("The control is already at the target, so a relative distance has no meaning.")


@dataclass(frozen=True, eq=False)
class Published(Scenario):
    """A scenario on which the paper's authors' code was run: its distances by method and step."""

    authors: Mapping[str, Mapping[str, float]] = field(default_factory=dict, repr=False, kw_only=True)


class Simulation(Task):
    """A scenario's replications."""

    kind = "simulation"

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.system, self.problem = scenario, scenario.system, scenario.problem
        self.indexed, self.authors = IndexedProblem(self.problem), getattr(scenario, "authors", {})
        if scenario.optimum is not None:
            self.indexed.levers.row(scenario.optimum, "optimum")

    def _mean(self, setting: Setting) -> np.ndarray:
        return self.indexed.levers.variables.vector(
            "The system's mean", self.system.mean(setting), default=None
        ).numpy()

    def _utility(self, setting: Setting) -> float:
        """Minus the true distance to the target, or the true objective with the sign that makes more better."""
        return float(self.indexed.target.utility(torch.from_numpy(self._mean(setting))))

    def distance(self, setting: Setting) -> float:
        return max(0.0, self.indexed.target.sense * (self.scenario.best or 0.0) - self._utility(setting))

    def known_methods(self) -> Mapping[str, Any]:
        return {**built_in(), **{name: Reference(name) for name in REFERENCES}}

    def content(self) -> Any:
        # Any system can be known again by what it does.
        probe = dict.fromkeys(self.indexed.levers.names.names[:1], 1.0)
        draws = [
            self.system.sample(setting, 2, seed=np.random.default_rng(0)).to_numpy(float) for setting in ({}, probe)
        ]
        levers = self.system.lever_table.spec if isinstance(self.system, LinearGaussianSystem) else None
        return [
            content_of(self.problem),
            draws,
            levers,
            self.scenario.optimum,
            self.scenario.control,
            self.scenario.coverage,
            self.authors,
            # Only where they are set, so that a run of format 1 can still be resumed.
            *["claims"] * self.scenario.claims,
            *[self.problem.mechanisms] * (self.problem.mechanisms != "auto"),
        ]

    def runs(self, name: str, method: Any, runs: int) -> int:
        if method is StockAxLearner:
            return runs if StockAxLearner.applies(self.problem) else 0
        if not isinstance(method, Reference):
            return runs
        return int(self._has_limit() if method.name == "limit" else bool(self.authors))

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
            and self.indexed.levers.is_default
            and system.lever_table.is_default
            and not (problem.intercept or problem.scale or self.scenario.control or any(system.intercept.values()))
        )

    def _reference(self, name: str, steps: int) -> list[Row]:
        if name != "limit":
            figures = self.authors[name.removeprefix("authors-")]
            return [{"step": int(step), "relative_distance": value} for step, value in figures.items()]
        system, problem = self.system, self.problem
        assert isinstance(problem.space, Ball)
        noise = np.array(list(system.noise_variance.values()))
        one = limit(
            nx.to_numpy_array(system.graph).T, noise, self.indexed.target.values.numpy(), radius=problem.space.radius
        )
        one /= self.distance({}) * problem.n_samples**0.5
        return [{"step": step, "relative_distance": one / step**0.5} for step in range(1, steps + 1)]

    def start(self, method: Any, streams: Streams) -> Learner:
        problem = self.problem
        if getattr(method, "known_noise", False) and hasattr(self.system, "noise_variance"):
            problem = replace(problem, noise_variance=self.system.noise_variance)
        learner = method(problem, streams.seed)
        if self.scenario.control:
            learner.observe({}, self.system.sample({}, self.scenario.control, seed=streams.rng("control")))
        return learner

    def sample(self, streams: Streams, setting: Setting, step: int) -> pd.DataFrame:
        return self.system.sample(setting, self.problem.n_samples, seed=streams.rng("noise", step))

    def random_setting(self, streams: Streams, step: int) -> Setting:
        levers, domain, rng = self.indexed.levers, self.indexed.domain, streams.rng("setting", step)
        if isinstance(self.problem.space, Pool):
            return levers.setting(domain.choices[rng.integers(len(domain.choices))])
        with seeded(int(rng.integers(2**31))):
            return levers.setting(domain.draw())

    def _covered(self, predict: Any, setting: Setting) -> float:
        predicted = predict(setting)
        miss = np.abs(predicted["mean"].to_numpy() - self._mean(setting))
        return float((miss <= ndtri(0.975) * predicted["std"].to_numpy()).mean())

    def play(self, method: Any, steps: int, streams: Streams, first: int = 1) -> list[Row]:
        if isinstance(method, Reference):
            # The authors' figures may go on past the run's steps.
            return [row for row in self._reference(method.name, steps) if first == 1 or row["step"] == steps]
        learner, levers, unit, rows = self.start(method, streams), self.indexed.levers, self.distance({}), []
        cpu_start = process_time()
        predict = getattr(learner, "predict", None) if self.scenario.coverage else None
        for row in experiments(learner, self.indexed, steps, lambda *given: self.sample(streams, *given)):
            if row["step"] < first:
                continue
            recommendation = learner.recommend()
            best = recommendation.setting
            row["relative_distance"] = self.distance(best) / unit
            if self.scenario.best is not None:
                row["regret"] = row["relative_distance"] * unit
                row["cpu_seconds"] = process_time() - cpu_start
                row |= objective_covered(recommendation, self.indexed.target.sense * self._utility(best))
            if self.scenario.claims and hasattr(recommendation, "expected_distance"):
                row["relative_expected_distance"] = recommendation.expected_distance / unit
            if self.scenario.optimum is not None:
                row["shift_error"] = float((levers.row(best) - levers.row(self.scenario.optimum)).square().sum())
            if predict is not None:
                row["coverage"] = self._covered(predict, self.random_setting(streams, int(row["step"])))
                row["coverage_recommended"] = self._covered(predict, best)
            rows.append(row)
        return rows


as_task.register(Scenario, Simulation)
