"""Stock BoTorch on the parameters of an Ax experiment."""

from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch
from botorch.acquisition import GenericMCObjective, qLogNoisyExpectedImprovement
from botorch.models import SingleTaskGP
from torch import Tensor

from .ax import Description, Optimizer, Parameters, Predictions, Result
from .stock import fitted_gp

_SOBOL_TRIALS = 8
# How many rows the acquisition function takes at once, which bounds its memory.
_CHUNK = 256


def sobol_settings(task: Description, n: int, seed: int) -> list[Parameters]:
    """Scrambled Sobol settings in the task's search space, without regard to its parameter constraints."""
    engine = torch.quasirandom.SobolEngine(len(task.parameters), scramble=True, seed=seed)
    rows = engine.draw(n, dtype=torch.float64).tolist()
    return [dict(zip(task.parameters, map(_value, task.parameters.values(), row), strict=True)) for row in rows]


def _value(values: Any, share: float) -> Any:
    """A parameter's value at this share of the way through its range or its choices."""
    if isinstance(values, list):
        return values[int(share * len(values))]
    lower, upper = np.log(values[:2]) if "log" in values else values[:2]
    scaled = lower + share * (upper - lower)
    value = float(np.exp(scaled) if "log" in values else scaled)
    return round(value) if "int" in values else value


def _columns(values: Any, value: Any) -> list[float]:
    """A parameter's value as one column from 0 to 1, or one-hot if it is an unordered choice."""
    if isinstance(value, str):
        return [float(value == option) for option in values]
    if isinstance(values, list):
        return [values.index(value) / (len(values) - 1)]
    lower, upper, value = np.log([*values[:2], value]) if "log" in values else [*values[:2], value]
    return [(value - lower) / (upper - lower)]


def _excess(samples: Tensor, output: int, limit: float) -> Tensor:
    return samples[..., output] - limit


class TableGP(Optimizer):
    """A `SingleTaskGP` with BoTorch's defaults, from the parameters to the objective and the limited metrics.

    It predicts in any space. It optimizes where all parameters are choices, and stock Ax is slow: eight Sobol trials,
    and then constrained qLogNEI over the untried combinations. The recommendation is the best result that kept the
    limits, so the task should have no noise.
    """

    def __init__(self, task: Description, seed: int) -> None:
        super().__init__(task, seed)
        self._first_trials = sobol_settings(task, _SOBOL_TRIALS, seed)
        self._tried: list[Parameters] = []
        self._results: list[list[Any]] = []

    def observe(self, parameters: Parameters, result: Result | None) -> None:
        if result is not None:
            self._tried.append(parameters)
            self._results.append([result[metric] for metric in self._metrics])

    def _encoded(self, settings: list[Parameters]) -> Tensor:
        space = self._task.parameters
        rows = [[x for name in space for x in _columns(space[name], setting[name])] for setting in settings]
        return torch.tensor(rows, dtype=torch.float64)

    def _model(self) -> SingleTaskGP:
        return fitted_gp(self._encoded(self._tried), torch.tensor(self._results, dtype=torch.float64))

    def predict(self, settings: list[Parameters]) -> Predictions:
        posterior = self._model().posterior(self._encoded(settings))
        moments = torch.stack([posterior.mean, posterior.variance.sqrt()], dim=-1)
        return [dict(zip(self._metrics, map(tuple, row), strict=True)) for row in moments.tolist()]

    def suggest(self) -> list[Parameters]:
        if self._first_trials:
            return [self._first_trials.pop(0)]
        space, limits = self._task.parameters, self._task.limits
        table: list[Parameters] = [dict(zip(space, row, strict=True)) for row in product(*space.values())]
        acquisition = qLogNoisyExpectedImprovement(
            self._model(),
            self._encoded(self._tried),
            objective=GenericMCObjective(lambda samples, X: samples[..., 0]),
            constraints=[partial(_excess, output=k, limit=limit) for k, limit in enumerate(limits.values(), 1)],
        )
        with torch.no_grad():
            values = torch.cat([acquisition(chunk[:, None]) for chunk in self._encoded(table).split(_CHUNK)])
        values[[table.index(setting) for setting in self._tried]] = -torch.inf
        return [table[int(values.argmax())]]

    def recommend(self) -> Parameters:
        Y = np.array(self._results)
        violation = (Y[:, 1:] - list(self._task.limits.values())).clip(0).sum(-1)
        # If no result kept the limits, the nearest to them stands in.
        return self._tried[np.where(violation == violation.min(), Y[:, 0], -np.inf).argmax()]
