"""Simulated processes with intermediate metrics and an outcome constraint, each run as an Ax experiment."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.stats import qmc

from ...methods.ax import Parameters, Result, SafeOneLine, range_parameter
from .task import AxTask

# Of each metric's standard deviation over the space.
_NOISE = 0.02
# A safe start has so many runs, each under this share of the limit. They are found among so many random settings.
_SAFE_RUNS = 5
_SAFE_SHARE = 0.7
_SAFE_CANDIDATES = 1000


class _Survey(NamedTuple):
    """Each metric's noise, the limit, and the best, the median and the worst objective within it."""

    noise: np.ndarray
    limit: float
    best: float
    typical: float
    worst: float


@dataclass(frozen=True, eq=False)
class Process(AxTask):
    """Maximize the last metric and keep `limited` low. Its limit cuts off the best of all settings.

    Attributes:
        rates: Six factors near 1, which tell one system from the next.
    """

    rates: np.ndarray

    parameters: ClassVar[dict[str, tuple[float, float, str]]]
    metrics: ClassVar[dict[str, list[str]]]
    limited: ClassVar[str]

    @classmethod
    def drawn(cls, rng: np.random.Generator) -> "Process":
        return cls(np.exp(rng.uniform(-0.4, 0.4, 6)))

    @abstractmethod
    def means(self, **parameters: Any) -> tuple[Any, ...]:
        """The true metrics in the order of `metrics`, for numbers or arrays."""

    def content(self) -> Any:
        return [type(self).__name__, self.rates]

    def _at(self, shares: np.ndarray) -> dict[str, np.ndarray]:
        """Each parameter's `n` values at `n x d` shares of the way through its range."""
        values = {}
        for (name, (low, high, kind)), u in zip(self.parameters.items(), shares.T, strict=True):
            scales = {"log": low * (high / low) ** u, "int": np.floor(low + (high + 1 - low) * u)}
            values[name] = scales.get(kind, low + (high - low) * u)
        return values

    @cached_property
    def _survey(self) -> _Survey:
        means = np.array(self.means(**self._at(qmc.Sobol(len(self.parameters), seed=0).random(2**19))))
        limited, objective = means[list(self.metrics).index(self.limited)], means[-1]
        limit = round(float(min(0.6 * limited[objective.argmax()], np.median(limited))), 4)
        allowed = objective[limited <= limit]
        return _Survey(
            _NOISE * means.std(1), limit, float(allowed.max()), float(np.median(allowed)), float(allowed.min())
        )

    def parameter_configs(self) -> list[Any]:
        return [range_parameter(name, *bounds) for name, bounds in self.parameters.items()]

    def parents(self) -> Mapping[str, list[str]]:
        return self.metrics

    def limits(self) -> Mapping[str, float]:
        return {self.limited: self._survey.limit}

    def truth(self, parameters: Parameters) -> Mapping[str, float]:
        return dict(zip(self.metrics, map(float, self.means(**parameters)), strict=True))

    def measure(self, parameters: Parameters, step: int, rng: np.random.Generator) -> Result | None:
        seen = np.array(self.means(**parameters)) + rng.normal(scale=self._survey.noise)
        return dict(zip(self.metrics, seen.tolist(), strict=True))

    def regret(self, parameters: Parameters) -> float:
        shortfall = max(0.0, self._survey.best - self.truth(parameters)[self.objective])
        return shortfall / (self._survey.best - self._survey.typical)


class Reactor(Process):
    """Heat, catalyst and more passes convert more of the feed, and also make tar. Each pass loses some product."""

    parameters: ClassVar = {"heat": (150, 220, "float"), "catalyst": (0.01, 1, "log"), "passes": (1, 6, "int")}
    metrics: ClassVar = {
        "rate": ["heat", "catalyst"],
        "conversion": ["rate", "passes"],
        "tar": ["conversion", "heat"],
        "recovered": ["conversion", "tar", "passes"],
    }
    objective = "recovered"
    limited = "tar"

    def means(self, **parameters: Any) -> tuple[Any, ...]:
        (heat, catalyst, passes), r = (parameters[name] for name in self.parameters), self.rates
        # Too much catalyst clumps.
        rate = 0.6 * r[0] * np.exp(r[1] * (heat - 185) / 30) * catalyst / (0.1 * r[2] + catalyst + 4 * catalyst**2)
        conversion = 1 - np.exp(-rate * passes)
        tar = 0.08 * r[3] * conversion**2 * np.exp(r[4] * (heat - 185) / 35)
        return rate, conversion, tar, (conversion - tar) * (1 - 0.05 * r[5]) ** passes


class ReactorWithKnownErrors(Reactor):
    """A reactor whose every measurement has an error of its own size, which is reported as its `sem`."""

    # An error is the usual noise times a factor that is log-uniform in this range.
    error_factors: ClassVar = (0.5, 20.0)

    def measure(self, parameters: Parameters, step: int, rng: np.random.Generator) -> Result | None:
        low, high = np.log(self.error_factors)
        errors = self._survey.noise * np.exp(rng.uniform(low, high, len(self.metrics)))
        seen = rng.normal(self.means(**parameters), errors)
        return {name: (float(mean), float(sem)) for name, mean, sem in zip(self.metrics, seen, errors, strict=True)}


class Culture(Process):
    """Feed and days grow cells, at their own pH. With little oxygen they make lactate, which lowers the titer."""

    parameters: ClassVar = {
        "feed": (0.1, 10, "log"),
        "days": (3, 12, "int"),
        "pH": (6.5, 7.5, "float"),
        "oxygen": (0.1, 0.9, "float"),
    }
    metrics: ClassVar = {
        "growth": ["feed", "pH"],
        "biomass": ["growth", "days"],
        "lactate": ["biomass", "feed", "oxygen"],
        "titer": ["biomass", "lactate", "oxygen"],
    }
    objective = "titer"
    limited = "lactate"

    def means(self, **parameters: Any) -> tuple[Any, ...]:
        (feed, days, ph, oxygen), r = (parameters[name] for name in self.parameters), self.rates
        growth = 0.7 * r[0] * feed / (r[1] + feed) * np.exp(-np.square((ph - 7 - 0.6 * np.log(r[2])) / 0.5))
        biomass = 10 / (1 + 20 * np.exp(-growth * days))
        lactate = 0.3 * r[3] * biomass * np.sqrt(feed) * (1.1 - oxygen)
        stress = np.exp(-np.square((oxygen - 0.4 * r[4]) / 0.5))
        return growth, biomass, lactate, biomass * stress / (1 + 0.1 * r[5] * lactate)


class FromSafeRuns(Process):
    """A process of which five random runs are known that are well within the limit. Regret is a share of the range."""

    def known_methods(self) -> Mapping[str, Any]:
        return {**super().known_methods(), "safe": SafeOneLine}

    def earlier_runs(self, rng: np.random.Generator) -> list[Parameters]:
        values = self._at(rng.random((_SAFE_CANDIDATES, len(self.parameters))))
        limited = self.means(**values)[list(self.metrics).index(self.limited)]
        kinds = {name: int if kind == "int" else float for name, (_, _, kind) in self.parameters.items()}
        rows = np.flatnonzero(limited < _SAFE_SHARE * self._survey.limit)[:_SAFE_RUNS]
        return [{name: kind(values[name][row]) for name, kind in kinds.items()} for row in rows]

    def regret(self, parameters: Parameters) -> float:
        survey = self._survey
        return super().regret(parameters) * (survey.best - survey.typical) / (survey.best - survey.worst)


class ReactorFromSafeRuns(FromSafeRuns, Reactor): ...


class CultureFromSafeRuns(FromSafeRuns, Culture): ...
