"""An Ax task whose metrics are known functions of continuous parameters."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.stats import qmc

from .ax_methods import Parameters, Result, range_parameter
from .ax_task import AxTask

_SURVEYED = 2**14


class Equations(AxTask):
    """Regret is a share of the way from the median setting that keeps the limits to the best one.

    Attributes:
        bounds: Each parameter's range.
        noise: The error of a measurement, as a share of its metric's standard deviation over the space.
    """

    bounds: ClassVar[dict[str, tuple[float, float]]]
    noise: ClassVar[float] = 0.0
    # How many local searches look for the best setting.
    starts: ClassVar[int] = 5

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
        sign = 1 if self.minimize else -1

        def loss(shares: np.ndarray) -> float:
            return sign * self._means_at(shares)[self.objective] / spreads[self.objective]

        def slack(shares: np.ndarray) -> list[float]:
            means = self._means_at(shares)
            return [(limit - means[metric]) / spreads[metric] for metric, limit in self.limits().items()]

        # The very best settings tend to share one hill, so the starts are spread over the best tenth.
        ranked = (sign * self._allowed[self.objective]).sort_values().index
        leaders = ranked[np.linspace(0, len(ranked) // 10, self.starts, dtype=int)]
        options = {
            "bounds": [(0, 1)] * len(self.bounds),
            "constraints": [{"type": "ineq", "fun": slack}] if self.limits() else [],
            "tol": 1e-10,
        }
        searches = [minimize(loss, start, **options) for start in self._shares()[leaders]]
        return float(sign * spreads[self.objective] * min(search.fun for search in searches if search.success))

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
