"""Labs in which something ordinary goes wrong: a slip in a result, a narrow peak, a cliff, or runs that fail."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ...methods.ax import Parameters, Result, range_parameter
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


@dataclass(frozen=True, eq=False)
class Hill(AxTask):
    """A smooth hill `y` over the unit box, with a noise of 1. Each subclass makes it rough in one way.

    Attributes:
        top: Where `y` is highest.
        height: What regret is a share of.
    """

    top: np.ndarray

    objective = "y"
    height: ClassVar[float] = 40.0

    @classmethod
    def drawn(cls, rng: np.random.Generator, inputs: int) -> "Hill":
        """A lab with this many inputs, whose top is in the middle half of each one's range."""
        return cls(rng.uniform(0.25, 0.75, inputs))

    def content(self) -> Any:
        return [type(self).__name__, self.top]

    @property
    def _inputs(self) -> list[str]:
        return [f"x{position}" for position in range(len(self.top))]

    def parameter_configs(self) -> list[Any]:
        return [range_parameter(name, 0.0, 1.0) for name in self._inputs]

    def parents(self) -> Mapping[str, list[str]]:
        return {self.objective: self._inputs}

    def _offset(self, parameters: Parameters) -> np.ndarray:
        """The vector from the top to these parameters."""
        return np.array([parameters[name] for name in self._inputs]) - self.top

    def _along_diagonal(self, parameters: Parameters) -> float:
        """The signed distance from the top in the direction of the box's diagonal."""
        return float(self._offset(parameters).sum() / np.sqrt(len(self.top)))

    def _mean(self, offset: np.ndarray) -> float:
        return 50 + self.height * np.exp(-(offset @ offset) / (0.15 * len(offset)))

    def _reading(self, mean: float, step: int, rng: np.random.Generator) -> float:
        """What is written down of a run with this mean."""
        return mean + rng.normal()

    def truth(self, parameters: Parameters) -> Mapping[str, float]:
        return {self.objective: float(self._mean(self._offset(parameters)))}

    def measure(self, parameters: Parameters, step: int, rng: np.random.Generator) -> Result | None:
        return {self.objective: float(self._reading(self.truth(parameters)[self.objective], step, rng))}

    def regret(self, parameters: Parameters) -> float:
        best = float(self._mean(np.zeros_like(self.top)))
        return (best - self.truth(parameters)[self.objective]) / self.height


class FailedRun(Hill):
    """One run fails, and its result is written as 0."""

    failed_step: ClassVar[int] = 12

    def _reading(self, mean: float, step: int, rng: np.random.Generator) -> float:
        return 0.0 if step == self.failed_step else super()._reading(mean, step, rng)


class Slips(Hill):
    """One result in twelve, at random, is ten times too large or too small."""

    def _reading(self, mean: float, step: int, rng: np.random.Generator) -> float:
        return float(_with_slips(super()._reading(mean, step, rng), rng))


class Peak(Hill):
    """A narrow peak on a floor of 0, with no noise."""

    height = 80.0
    radius: ClassVar[float] = 0.2

    def _mean(self, offset: np.ndarray) -> float:
        return self.height * max(0.0, 1 - (offset @ offset) / self.radius**2)

    def _reading(self, mean: float, step: int, rng: np.random.Generator) -> float:
        return mean


class Cliff(Hill):
    """Past an `edge` along the diagonal from the top, every run gives the same very low value."""

    edge: ClassVar[float] = 0.2
    bottom: ClassVar[float] = -2000.0

    def truth(self, parameters: Parameters) -> Mapping[str, float]:
        if self._along_diagonal(parameters) > self.edge:
            return {self.objective: self.bottom}
        return super().truth(parameters)

    def _reading(self, mean: float, step: int, rng: np.random.Generator) -> float:
        return mean if mean == self.bottom else super()._reading(mean, step, rng)


class Decades(Hill):
    """A loss that spans five decades, with a noise of 5% of its value. Regret is a share of those decades."""

    height = 5.0
    noise: ClassVar[float] = 0.05

    def _mean(self, offset: np.ndarray) -> float:
        return -(10 ** (self.height * (offset @ offset) / 1.2))

    def _reading(self, mean: float, step: int, rng: np.random.Generator) -> float:
        return mean * (1 + self.noise * rng.normal())

    def regret(self, parameters: Parameters) -> float:
        return float(np.log10(-self.truth(parameters)[self.objective])) / self.height


class FailingRegion(Hill):
    """Past an `edge` along the diagonal from the top, runs give no result. To recommend that has a regret of 1."""

    can_fail = True
    edge: ClassVar[float] = 0.1

    def _fails(self, parameters: Parameters) -> bool:
        return self._along_diagonal(parameters) > self.edge

    def measure(self, parameters: Parameters, step: int, rng: np.random.Generator) -> Result | None:
        return None if self._fails(parameters) else super().measure(parameters, step, rng)

    def regret(self, parameters: Parameters) -> float:
        return 1.0 if self._fails(parameters) else super().regret(parameters)


class SlippingChain(Simulator):
    """Three positive variables in a chain, with a lever on each. Any value may have a slip, as in `Slips`."""

    noise: ClassVar[float] = 0.05

    def __init__(self) -> None:
        self.levers = {"a": ["first"], "b": ["second"], "c": ["third"]}
        self.variables = ["first", "second", "third"]

    def means(self, doses: np.ndarray) -> np.ndarray:
        first = 5 + 2 * np.tanh(1.5 * doses[0])
        second = first * (1 + 0.3 * doses[1])
        third = 2 * np.sqrt(second) + np.exp(doses[2])
        return np.array([first, second, third])

    def samples(self, doses: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
        return _with_slips(rng.normal(self.means(doses), self.noise, (n, len(self.variables))), rng)


def target_with_slips(rng: np.random.Generator) -> Scenario:
    """A `SlippingChain` whose target is its mean at a drawn setting, with one sample in each experiment."""
    edges = [("first", "second"), ("second", "third")]
    return SlippingChain().posed(edges, rng.uniform(-0.8, 0.8, 3), n_samples=1, control=1)
