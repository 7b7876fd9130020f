"""A task that is run as an Ax experiment: its description, its loop of trials and its scores."""

from abc import abstractmethod
from collections.abc import Container, Mapping
from typing import Any, ClassVar

import numpy as np

from ...harness.task import Row, Stopwatch, Streams, Task, objective_covered
from ...methods.ax import Description, NoGraph, OneLine, Optimizer, Parameters, Result, StockAx


class AxTask(Description, Task):
    """An experiment with its truth. Its methods are subclasses of `Optimizer`.

    Attributes:
        can_fail: Whether some trials give no result. They are then counted.
    """

    kind = "process"
    can_fail: ClassVar[bool] = False

    def earlier_runs(self, rng: np.random.Generator) -> list[Parameters]:
        """The settings of which every method is given a result before its first trial."""
        return []

    @abstractmethod
    def truth(self, parameters: Parameters) -> Mapping[str, float]:
        """Every metric at these parameters, without noise."""

    @abstractmethod
    def measure(self, parameters: Parameters, step: int, rng: np.random.Generator) -> Result | None:
        """Run one trial.

        Args:
            parameters: The trial's arm.
            step: The trial's number, from 1.
            rng: The source of this trial's noise.

        Returns:
            What is reported of every metric, or None if the run failed.
        """

    @abstractmethod
    def regret(self, parameters: Parameters) -> float:
        """How far the true objective at these parameters falls short of the best that keeps the limits."""

    def known_methods(self) -> Mapping[str, Any]:
        return {"auto": OneLine, "no-graph": NoGraph, "stock-ax": StockAx}

    def runs(self, name: str, method: Any, runs: int) -> int:
        return runs if isinstance(method, type) and issubclass(method, Optimizer) else 0

    def play(self, method: Any, steps: int, streams: Streams) -> list[Row]:
        return self._play(method, steps, streams, scored=range(1, steps + 1))

    def play_to_end(self, method: Any, steps: int, streams: Streams) -> list[Row]:
        return self._play(method, steps, streams, scored=[steps])

    def _play(self, method: type[Optimizer], steps: int, streams: Streams, scored: Container[int]) -> list[Row]:
        optimizer = method(self, streams.seed)
        rng = streams.rng("noise", 0)
        for parameters in self.earlier_runs(rng):
            optimizer.attach(parameters)
            optimizer.tell(self.measure(parameters, 0, rng))
        unsafe_trials = 0
        loop = Stopwatch()
        rows = []
        failed_trials = 0
        for step in range(1, steps + 1):
            seconds_before = loop.seconds
            with loop:
                parameters = optimizer.ask()
            result = self.measure(parameters, step, streams.rng("noise", step))
            with loop:
                optimizer.tell(result)
            failed_trials += result is None
            unsafe_trials += not self._keeps_limits(parameters)
            if step not in scored:
                continue
            row: Row = {"step": step, "seconds": loop.seconds - seconds_before}
            with loop:
                recommended = optimizer.recommend()
            row |= self._scores(recommended, optimizer.recommendation())
            if self.can_fail:
                row["failed_trials"] = failed_trials
            if self.limits():
                row["unsafe_trials"] = unsafe_trials
            rows.append(row | {"cpu_seconds": loop.cpu_seconds})
        return rows

    def _keeps_limits(self, parameters: Parameters) -> bool:
        return all(self.truth(parameters)[metric] <= limit for metric, limit in self.limits().items())

    def _scores(self, recommended: Parameters, claims: Any) -> Row:
        """Score recommended parameters, and what a `Recommendation` claims of them if the method has one."""
        truth = self.truth(recommended)
        row = {"regret": self.regret(recommended)}
        if self.limits():
            row["feasible"] = float(self._keeps_limits(recommended))
        if claims is not None:
            row["objective_covered"] = objective_covered(claims, truth[self.objective])
            if self.limits():
                row["probability_feasible"] = claims.probability_feasible
        return row
