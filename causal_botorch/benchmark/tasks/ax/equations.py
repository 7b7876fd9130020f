"""An Ax task whose metrics are known functions of continuous parameters."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.stats import qmc

from ...methods.ax import Parameters, Result, range_parameter
from .task import AxTask

_SURVEYED = 2**14
_CLIMBERS = 1000
# As shares of each range.
_STEPS = np.geomspace(0.3, 0.01, 60)


class Equations(AxTask):
    """Regret is a share of the way from the median setting that keeps the limits to the best one.

    Attributes:
        bounds: Each parameter's range.
        noise: The error of a measurement, as a share of its metric's standard deviation over the space.
    """

    bounds: ClassVar[dict[str, tuple[float, float]]]
    noise: ClassVar[float] = 0.0

    @abstractmethod
    def means(self, x: Parameters) -> dict[str, Any]:
        """Every metric without noise, for parameters that are numbers or arrays."""

    def content(self) -> Any:
        return [type(self).__name__]

    def parameter_configs(self) -> list[Any]:
        return [range_parameter(name, *bounds) for name, bounds in self.bounds.items()]

    def truth(self, parameters: Parameters) -> Mapping[str, float]:
        return {metric: float(mean) for metric, mean in self.means(parameters).items()}

    def errors(self) -> Mapping[str, float]:
        """The standard deviation of each metric's measurements."""
        return (self.noise * self._survey.std()).to_dict()

    def measure(self, parameters: Parameters, step: int, rng: np.random.Generator) -> Result | None:
        errors = self.errors()
        return {metric: rng.normal(mean, errors[metric]) for metric, mean in self.truth(parameters).items()}

    def regret(self, parameters: Parameters) -> float:
        typical = self._allowed[self.objective].median()
        return max(0.0, (self.truth(parameters)[self.objective] - self.best) / (typical - self.best))

    @cached_property
    def best(self) -> float:
        """The best objective that keeps the limits."""
        spreads = self._survey.std()
        unit = spreads[self.objective] * (1 if self.minimize else -1)

        def loss(shares: np.ndarray) -> Any:
            return self._means_at(shares)[self.objective] / unit

        def slack(shares: np.ndarray) -> list[Any]:
            means = self._means_at(shares)
            return [(limit - means[metric]) / spreads[metric] for metric, limit in self.limits().items()]

        # The highest hill may be narrow, so many settings climb by random steps before one is polished.
        climbers = self._shares()[(self._allowed[self.objective] / unit).nsmallest(_CLIMBERS).index]
        losses = loss(climbers)
        rng = np.random.default_rng(0)
        for step in _STEPS:
            moved = rng.normal(climbers, step).clip(0, 1)
            moved_losses = loss(moved)
            is_better = (moved_losses < losses) & np.all(np.array(slack(moved)) >= 0, axis=0)
            climbers[is_better] = moved[is_better]
            losses[is_better] = moved_losses[is_better]
        constraints = [{"type": "ineq", "fun": slack}] if self.limits() else []
        bounds = [(0, 1)] * len(self.bounds)
        return float(
            unit * minimize(loss, climbers[losses.argmin()], bounds=bounds, constraints=constraints, tol=1e-10).fun
        )

    def _shares(self) -> np.ndarray:
        """The surveyed settings, as `n x d` shares of the way through each range."""
        return qmc.Sobol(len(self.bounds), seed=0).random(_SURVEYED)

    def _means_at(self, shares: np.ndarray) -> dict[str, Any]:
        lower, upper = np.array(list(self.bounds.values())).T
        values = lower + shares * (upper - lower)
        return self.means(dict(zip(self.bounds, values.T, strict=True)))

    @cached_property
    def _survey(self) -> pd.DataFrame:
        return pd.DataFrame(self._means_at(self._shares()))

    @cached_property
    def _allowed(self) -> pd.DataFrame:
        """The surveyed settings that keep the limits."""
        limits = pd.Series(self.limits(), dtype=float)
        return self._survey[(self._survey[limits.index] <= limits).all(axis="columns")]
