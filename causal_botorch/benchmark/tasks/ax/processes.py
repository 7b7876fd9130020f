"""Simulated processes with intermediate metrics and an outcome constraint, each run as an Ax experiment."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ...methods.ax import Parameters, Result, SafeOneLine
from .equations import Formulas

# A safe start has so many runs, each under this share of the limit. They are found among so many random settings.
_SAFE_RUNS = 5
_SAFE_SHARE = 0.7
_SAFE_CANDIDATES = 1000


@dataclass(frozen=True, eq=False)
class Process(Formulas):
    """Maximize the objective and keep `limited` low. Its limit cuts off the best of all settings.

    Attributes:
        rates: Six factors near 1, which tell one system from the next. The formulas call them `r0` to `r5`.
    """

    rates: np.ndarray

    limited: ClassVar[str]
    noise = 0.02
    survey_size = 2**19

    @classmethod
    def drawn(cls, rng: np.random.Generator) -> "Process":
        return cls(np.exp(rng.uniform(-0.4, 0.4, 6)))

    @cached_property
    def constants(self) -> Mapping[str, float]:  # type: ignore[override]
        return {f"r{position}": rate for position, rate in enumerate(self.rates)}

    @cached_property
    def limits(self) -> Mapping[str, float]:  # type: ignore[override]
        limited = self.survey[self.limited]
        at_best = limited[self.survey[self.objective].idxmax()]
        return {self.limited: round(float(min(0.6 * at_best, limited.median())), 4)}

    @cached_property
    def best(self) -> float:  # type: ignore[override]
        return float(self.allowed.max())


class Reactor(Process):
    """Heat, catalyst and more passes convert more of the feed, and also make tar. Each pass loses some product."""

    parameters = {"heat": (150, 220), "catalyst": (0.01, 1, "log"), "passes": (1, 6, "int")}
    formulas = {
        # Too much catalyst clumps.
        "rate": "0.6 * r0 * exp(r1 * (heat - 185) / 30) * catalyst / (0.1 * r2 + catalyst + 4 * catalyst^2)",
        "conversion": "1 - exp(-rate * passes)",
        "tar": "0.08 * r3 * conversion^2 * exp(r4 * (heat - 185) / 35)",
        "recovered": "(conversion - tar) * (1 - 0.05 * r5)^passes",
    }
    objective = "recovered"
    limited = "tar"


class ReactorWithKnownErrors(Reactor):
    """A reactor whose every measurement has an error of its own size, which is reported as its `sem`."""

    # An error is the usual noise times a factor that is log-uniform in this range.
    error_factors = (0.5, 20.0)

    def measure(self, parameters: Parameters, step: int, rng: np.random.Generator) -> Result | None:
        low, high = np.log(self.error_factors)
        sems = {name: float(usual * np.exp(rng.uniform(low, high))) for name, usual in self.errors.items()}
        return {name: (rng.normal(mean, sems[name]), sems[name]) for name, mean in self.truth(parameters).items()}


class Culture(Process):
    """Feed and days grow cells, at their own pH. With little oxygen they make lactate, which lowers the titer."""

    parameters = {
        "feed": (0.1, 10, "log"),
        "days": (3, 12, "int"),
        "pH": (6.5, 7.5),
        "oxygen": (0.1, 0.9),
    }
    formulas = {
        "growth": "0.7 * r0 * feed / (r1 + feed) * exp(-((pH - 7 - 0.6 * log(r2)) / 0.5)^2)",
        "biomass": "10 / (1 + 20 * exp(-growth * days))",
        "lactate": "0.3 * r3 * biomass * sqrt(feed) * (1.1 - oxygen)",
        "titer": "biomass / (1 + 0.1 * r5 * lactate) * exp(-((oxygen - 0.4 * r4) / 0.5)^2)",
    }
    objective = "titer"
    limited = "lactate"


class FromSafeRuns(Process):
    """A process of which five random runs are known that are well within the limit. Regret is a share of the range."""

    def known_methods(self) -> Mapping[str, Any]:
        return {**super().known_methods(), "safe": SafeOneLine}

    def earlier_runs(self, rng: np.random.Generator) -> list[Parameters]:
        values = self.at(rng.random((_SAFE_CANDIDATES, len(self.parameters))))
        is_safe = self.truth(values)[self.limited] < _SAFE_SHARE * self.limits[self.limited]
        kinds = {name: int if "int" in bounds else float for name, bounds in self.parameters.items()}
        rows = np.flatnonzero(is_safe)[:_SAFE_RUNS]
        return [{name: kind(values[name][row]) for name, kind in kinds.items()} for row in rows]

    @cached_property
    def regret_unit(self) -> float:  # type: ignore[override]
        return self.best - float(self.allowed.min())


class ReactorFromSafeRuns(FromSafeRuns, Reactor): ...


class CultureFromSafeRuns(FromSafeRuns, Culture): ...
