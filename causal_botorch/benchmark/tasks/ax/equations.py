"""An Ax task whose metrics are known functions of its parameters."""

from collections.abc import Mapping
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.optimize import minimize
from scipy.stats import qmc

from ....definition import arithmetic
from ...methods.ax import Parameters
from .task import AxTask

_CLIMBERS = 1000
# As shares of each range.
_STEPS = np.geomspace(0.3, 0.01, 60)


# A survey is large, so only that of the task at hand is kept.
@lru_cache(maxsize=1)
def _survey(task: "Equations") -> pd.DataFrame:
    return pd.DataFrame(task.truth(task.at(task.surveyed_shares())))


class Equations(AxTask):
    """A task whose `truth` also takes arrays of parameters, so that its space can be surveyed.

    Regret is a share of the way from the median setting that keeps the limits to the best one.

    Attributes:
        noise: The error of a measurement, as a share of its metric's standard deviation over the space.
        survey_size: At how many Sobol settings the space is surveyed.
    """

    noise = 0.0
    survey_size = 2**14

    def at(self, shares: np.ndarray) -> dict[str, np.ndarray]:
        """Each parameter's `n` values at `n x d` shares of the way through its range."""
        values = {}
        for (name, (low, high, *traits)), share in zip(self.parameters.items(), shares.T, strict=True):
            if "int" in traits:
                values[name] = np.floor(low + (high + 1 - low) * share)
            else:
                values[name] = low * (high / low) ** share if "log" in traits else low + (high - low) * share
        return values

    def surveyed_shares(self) -> np.ndarray:
        return qmc.Sobol(len(self.parameters), seed=0).random(self.survey_size)

    @property
    def survey(self) -> pd.DataFrame:
        """The metrics at the surveyed settings."""
        return _survey(self)

    @property
    def allowed(self) -> pd.Series:
        """The objective at the surveyed settings that keep the limits."""
        limits = pd.Series(self.limits, dtype=float)
        return self.survey.loc[(self.survey[limits.index] <= limits).all(axis="columns"), self.objective]

    @cached_property
    def errors(self) -> Mapping[str, float]:  # type: ignore[override]
        return {metric: self.noise * values.to_numpy().std() for metric, values in self.survey.items()}

    @cached_property
    def regret_unit(self) -> float:  # type: ignore[override]
        return abs(self.best - float(self.allowed.median()))

    @cached_property
    def best(self) -> float:  # type: ignore[override]
        spreads = self.survey.std()
        unit = spreads[self.objective] * (1 if self.minimize else -1)

        def loss(shares: np.ndarray) -> Any:
            return self.truth(self.at(shares))[self.objective] / unit

        def slack(shares: np.ndarray) -> list[Any]:
            means = self.truth(self.at(shares))
            return [(limit - means[metric]) / spreads[metric] for metric, limit in self.limits.items()]

        # The highest hill may be narrow, so many settings climb by random steps before one is polished.
        climbers = self.surveyed_shares()[(self.allowed / unit).nsmallest(_CLIMBERS).index]
        losses = loss(climbers)
        rng = np.random.default_rng(0)
        for step in _STEPS:
            moved = rng.normal(climbers, step).clip(0, 1)
            moved_losses = loss(moved)
            is_better = (moved_losses < losses) & np.all(np.array(slack(moved)) >= 0, axis=0)
            climbers[is_better] = moved[is_better]
            losses[is_better] = moved_losses[is_better]
        constraints = [{"type": "ineq", "fun": slack}] if self.limits else []
        bounds = [(0, 1)] * len(self.parameters)
        polished = minimize(loss, climbers[losses.argmin()], bounds=bounds, constraints=constraints, tol=1e-10)
        return float(unit * polished.fun)


class Formulas(Equations):
    """A task whose truth and graph are both read from its formulas.

    Attributes:
        formulas: In causal order, each metric as a `Formula`'s arithmetic of parameters, metrics and constants.
        constants: The values of the names that are neither parameters nor metrics.
    """

    formulas: Mapping[str, str]
    constants: Mapping[str, float] = {}

    @cached_property
    def parents(self) -> Mapping[str, list[str]]:  # type: ignore[override]
        nodes = {*self.parameters, *self.formulas}
        names = {metric: arithmetic.names_in(arithmetic.parse(text)) for metric, text in self.formulas.items()}
        return {metric: [name for name in own if name in nodes] for metric, own in names.items()}

    def truth(self, parameters: Parameters) -> Mapping[str, Any]:
        given = {**self.constants, **parameters}
        values = {name: torch.tensor(value, dtype=torch.float64) for name, value in given.items()}
        for metric, text in self.formulas.items():
            values[metric] = arithmetic.evaluate(arithmetic.parse(text), values, torch.zeros(0, dtype=torch.float64))
        # The empty index turns an array without dimensions into a number.
        return {metric: values[metric].numpy()[()] for metric in self.formulas}
