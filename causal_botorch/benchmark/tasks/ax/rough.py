"""Labs in which something ordinary goes wrong: a slip in a result, a narrow peak, a cliff, or runs that fail."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...methods.ax import Parameters, Result
from ..scenarios.outside import Simulator
from ..scenarios.scenario import Scenario
from .task import AxTask

_SLIP_CHANCE = 1 / 12
_SLIP_FACTORS = (0.1, 10.0)


def _with_slips(values: Any, rng: np.random.Generator) -> np.ndarray:
    """The values with a misplaced decimal point in some of them."""
    slipped = rng.random(np.shape(values)) < _SLIP_CHANCE
    factors = rng.choice(_SLIP_FACTORS, np.shape(values))
    return np.where(slipped, factors * values, values)


def _along_diagonal(offset: np.ndarray) -> float:
    """The signed length of a vector in the direction of the box's diagonal."""
    return float(offset.sum() / np.sqrt(len(offset)))


class Hill(AxTask):
    """A smooth hill `y` over the unit box, with a noise of 1. Each subclass makes it rough in one way.

    Args:
        top: Where `y` is highest.
    """

    objective = "y"
    regret_unit = 40.0
    noise = 1.0

    def __init__(self, top: np.ndarray) -> None:
        self.top = top
        self.parameters = {f"x{position}": (0.0, 1.0) for position in range(len(top))}
        self.parents = {self.objective: list(self.parameters)}
        self.best = self._mean(np.zeros_like(top))

    @classmethod
    def drawn(cls, rng: np.random.Generator, inputs: int) -> "Hill":
        """A lab with this many inputs, whose top is in the middle half of each one's range."""
        return cls(rng.uniform(0.25, 0.75, inputs))

    def content(self) -> Any:
        return [type(self).__name__, self.top]

    def _offset(self, parameters: Parameters) -> np.ndarray:
        """The vector from the top to these parameters."""
        return np.array([parameters[name] for name in self.parameters]) - self.top

    def _mean(self, offset: np.ndarray) -> float:
        return 50 + 40 * np.exp(-(offset @ offset) / (0.15 * len(offset)))

    def _reading(self, mean: float, step: int, rng: np.random.Generator) -> float:
        """What is written down of a run with this mean."""
        return rng.normal(mean, self.noise)

    def truth(self, parameters: Parameters) -> Mapping[str, float]:
        return {self.objective: float(self._mean(self._offset(parameters)))}

    def measure(self, parameters: Parameters, step: int, rng: np.random.Generator) -> Result | None:
        return {self.objective: float(self._reading(self.truth(parameters)[self.objective], step, rng))}


class FailedRun(Hill):
    """One run fails, and its result is written as 0."""

    failed_step = 12

    def _reading(self, mean: float, step: int, rng: np.random.Generator) -> float:
        return 0.0 if step == self.failed_step else super()._reading(mean, step, rng)


class Slips(Hill):
    """One result in twelve, at random, is ten times too large or too small."""

    def _reading(self, mean: float, step: int, rng: np.random.Generator) -> float:
        return float(_with_slips(super()._reading(mean, step, rng), rng))


class Peak(Hill):
    """A narrow peak on a floor of 0, with no noise."""

    regret_unit = 80.0
    noise = 0.0
    radius = 0.2

    def _mean(self, offset: np.ndarray) -> float:
        return 80 * max(0.0, 1 - (offset @ offset) / self.radius**2)


class Cliff(Hill):
    """Past an `edge` along the diagonal from the top, every run gives the same very low value."""

    edge = 0.2
    bottom = -2000.0

    def _mean(self, offset: np.ndarray) -> float:
        return self.bottom if _along_diagonal(offset) > self.edge else super()._mean(offset)

    def _reading(self, mean: float, step: int, rng: np.random.Generator) -> float:
        return mean if mean == self.bottom else super()._reading(mean, step, rng)


class Decades(Hill):
    """A loss that spans five decades, with a noise of 5% of its value. Regret is a share of those decades."""

    regret_unit = 5.0
    noise = 0.05

    def _mean(self, offset: np.ndarray) -> float:
        return -(10 ** (5 * (offset @ offset) / 1.2))

    def _reading(self, mean: float, step: int, rng: np.random.Generator) -> float:
        return mean * (1 + self.noise * rng.normal())

    def regret(self, parameters: Parameters) -> float:
        return float(np.log10(-self.truth(parameters)[self.objective])) / self.regret_unit


class FailingRegion(Hill):
    """Past an `edge` along the diagonal from the top, runs give no result. To recommend that has a regret of 1."""

    can_fail = True
    edge = 0.1

    def _fails(self, parameters: Parameters) -> bool:
        return _along_diagonal(self._offset(parameters)) > self.edge

    def measure(self, parameters: Parameters, step: int, rng: np.random.Generator) -> Result | None:
        return None if self._fails(parameters) else super().measure(parameters, step, rng)

    def regret(self, parameters: Parameters) -> float:
        return 1.0 if self._fails(parameters) else super().regret(parameters)


class SlippingChain(Simulator):
    """Three positive variables in a chain, with a lever on each. Any value may have a slip, as in `Slips`."""

    levers = {"a": ["first"], "b": ["second"], "c": ["third"]}
    variables = ["first", "second", "third"]
    noise = 0.05

    def means(self, doses: np.ndarray) -> np.ndarray:
        first = 5 + 2 * np.tanh(1.5 * doses[0])
        second = first * (1 + 0.3 * doses[1])
        third = 2 * np.sqrt(second) + np.exp(doses[2])
        return np.array([first, second, third])

    def samples(self, doses: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
        return _with_slips(super().samples(doses, n, rng), rng)


def target_with_slips(rng: np.random.Generator) -> Scenario:
    """A `SlippingChain` whose target is its mean at a drawn setting, with one sample in each experiment."""
    edges = [("first", "second"), ("second", "third")]
    return SlippingChain().posed(edges, rng.uniform(-0.8, 0.8, 3), n_samples=1, control=1)
