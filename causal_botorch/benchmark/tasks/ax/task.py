"""A task that is run as an Ax experiment: its description, its loop of trials and its scores."""

from abc import abstractmethod
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...harness.task import Row, Streams, Task, objective_covered, trials
from ...methods.ax import Description, NoGraph, OneLine, Optimizer, Parameters, Result, StockAx, WrongEdge
from ...methods.baybe import BayBE


class AxTask(Description, Task):
    """An experiment with its truth. Its methods are subclasses of `Optimizer`.

    Attributes:
        errors: The standard deviation of each metric's measurements, if it has noise.
        best: The best objective that keeps the limits.
        regret_unit: What regret is a share of.
        can_fail: Whether some trials give no result. They are then counted.
    """

    kind = "process"
    errors: Mapping[str, float] = {}
    best: float
    regret_unit: float = 1.0
    can_fail: bool = False

    def earlier_runs(self, rng: np.random.Generator) -> list[Parameters]:
        """The settings of which every method is given a result before its first trial."""
        return []

    @abstractmethod
    def truth(self, parameters: Parameters) -> Mapping[str, Any]:
        """Every metric at these parameters, without noise."""

    def measure(self, parameters: Parameters, step: int, rng: np.random.Generator) -> Result | None:
        """What is reported of the trial with the number `step`, counted from 1, or None if the run fails."""
        return {name: rng.normal(mean, self.errors.get(name, 0.0)) for name, mean in self.truth(parameters).items()}

    def regret(self, parameters: Parameters) -> float:
        """How far the true objective at these parameters falls short of the best."""
        gap = float(self.best - self.truth(parameters)[self.objective])
        return max(0.0, -gap if self.minimize else gap) / self.regret_unit

    def known_methods(self) -> Mapping[str, Any]:
        return {"auto": OneLine, "wrong-edge": WrongEdge, "no-graph": NoGraph, "stock-ax": StockAx, "baybe": BayBE}

    def runs(self, name: str, method: Any, runs: int) -> int:
        return runs if isinstance(method, type) and issubclass(method, Optimizer) and method.applies(self) else 0

    def play(self, method: Any, steps: int, streams: Streams, first: int = 1) -> list[Row]:
        optimizer = method(self, streams.seed)
        rng = streams.rng("noise", 0)
        for parameters in self.earlier_runs(rng):
            optimizer.observe(parameters, self.measure(parameters, 0, rng))
        counts = Counter[str]()

        def measure(parameters: Parameters, step: int) -> Result | None:
            result = self.measure(parameters, step, streams.rng("noise", step))
            if self.can_fail:
                counts["failed_trials"] += result is None
            if self.limits:
                counts["unsafe_trials"] += not self._keeps_limits(parameters)
            return result

        def score(recommended: Parameters) -> Row:
            claims = optimizer.recommendation()
            row = {"regret": self.regret(recommended)}
            if self.limits:
                row["feasible"] = float(self._keeps_limits(recommended))
            row |= objective_covered(claims, self.truth(recommended)[self.objective])
            if self.limits and claims is not None:
                row["probability_feasible"] = claims.probability_feasible
            return row | dict(counts)

        return trials(optimizer, measure, score, steps, first)

    def _keeps_limits(self, parameters: Parameters) -> bool:
        return all(self.truth(parameters)[metric] <= limit for metric, limit in self.limits.items())
