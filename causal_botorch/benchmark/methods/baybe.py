"""BayBE with its defaults, for an Ax task. It is in the optional extra `baybe`, and is imported only when it starts."""

from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError
from .ax import Description, Optimizer, Parameters, Result

# BayBE's first batch is random, and its size is the user's choice. This is that of stock Ax's initial design.
_FIRST_BATCH = 5


class BayBE(Optimizer):
    """A BayBE `Campaign`, which is told the objective. It answers with the tried setting of the best posterior mean.

    It has no log scale and no whole numbers, so it is given logs, and its suggestions are rounded.
    """

    @staticmethod
    def applies(task: Description) -> bool:
        """Whether it can state the task: it has no limits on outcomes."""
        return not (task.limits or task.parameter_constraints)

    def __init__(self, task: Description, seed: int) -> None:
        if find_spec("baybe") is None:
            raise InputError('This method needs BayBE. In the clone of causal-botorch: pip install ".[baybe]".')
        from baybe import Campaign
        from baybe.searchspace import SearchSpace
        from baybe.targets import NumericalTarget

        super().__init__(task, seed)
        space = SearchSpace.from_product([_parameter(name, values) for name, values in task.parameters.items()])
        self._campaign = Campaign(space, NumericalTarget(task.objective, minimize=task.minimize).to_objective())
        self._planned: list[dict[str, Any]] = []
        self._tried: list[Parameters] = []

    def suggest(self) -> list[Parameters]:
        if not self._planned:
            self._planned = self._campaign.recommend(1 if self._tried else _FIRST_BATCH).to_dict("records")
        row = self._planned.pop(0)
        return [{name: _value(row[name], values) for name, values in self._task.parameters.items()}]

    def _table(self, settings: list[Parameters]) -> pd.DataFrame:
        table = pd.DataFrame(settings)
        logs = [name for name, values in self._task.parameters.items() if _has(values, "log")]
        return table.assign(**{name: np.log(table[name]) for name in logs})

    def observe(self, parameters: Parameters, result: Result | None) -> None:
        if result is not None:
            value = np.ravel(result[self._task.objective])[0]
            self._campaign.add_measurements(self._table([parameters]).assign(**{self._task.objective: value}))
            self._tried.append(parameters)

    def recommend(self) -> Parameters:
        name = self._task.objective
        values = self._campaign.measurements[name]
        if len(self._tried) >= _FIRST_BATCH:
            values = self._campaign.posterior_stats(self._table(self._tried), ["mean"])[f"{name}_mean"]
        return self._tried[int(values.argmin() if self._task.minimize else values.argmax())]


def _has(values: Any, trait: str) -> bool:
    return isinstance(values, tuple) and trait in values


def _parameter(name: str, values: Any) -> Any:
    from baybe.parameters import CategoricalParameter, NumericalContinuousParameter, NumericalDiscreteParameter

    if isinstance(values, list):
        return (CategoricalParameter if isinstance(values[0], str) else NumericalDiscreteParameter)(name, values)
    return NumericalContinuousParameter(name, tuple(np.log(values[:2])) if _has(values, "log") else values[:2])


def _value(suggested: Any, values: Any) -> Any:
    """The parameter's value for what BayBE suggests."""
    if isinstance(values, list):
        return values[values.index(suggested)]
    value = float(np.clip(np.exp(suggested) if _has(values, "log") else suggested, *values[:2]))
    return round(value) if _has(values, "int") else value
