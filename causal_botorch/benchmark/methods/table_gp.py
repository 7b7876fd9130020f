"""Stock BoTorch for a task whose parameters are all choices, where stock Ax is slow."""

from functools import partial
from itertools import product
from typing import Any

import torch
from botorch.acquisition import GenericMCObjective, qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from .ax import Description, Optimizer, Parameters, Result

_SOBOL_TRIALS = 8
# How many rows the acquisition function takes at once, which bounds its memory.
_CHUNK = 256


def _encoded(choice: Any, positions: Tensor) -> Tensor:
    """The columns for these positions among a choice's values: one from 0 to 1 if it is ordered, or else one-hot."""
    if choice.is_ordered:
        return positions[:, None].double() / (len(choice.values) - 1)
    return torch.nn.functional.one_hot(positions, len(choice.values)).double()


def _excess(samples: Tensor, output: int, limit: float) -> Tensor:
    return samples[..., output] - limit


class TableGP(Optimizer):
    """Eight Sobol trials, and then constrained qLogNEI over the untried combinations, on a `SingleTaskGP`.

    The GP has an output for the objective and one for each limited metric. The recommendation is the best result
    that kept the limits, so the task should have no noise.
    """

    def __init__(self, task: Description, seed: int) -> None:
        super().__init__(task, seed)
        self._choices = task.parameter_configs()
        self._limits = task.limits()
        self._rows = list(product(*(range(len(choice.values)) for choice in self._choices)))
        positions = torch.tensor(self._rows).T
        self._X = torch.cat([_encoded(*pair) for pair in zip(self._choices, positions, strict=True)], dim=-1)
        self._sobol = torch.quasirandom.SobolEngine(len(self._choices), scramble=True, seed=seed)
        self._tried: list[int] = []
        self._results: list[list[Any]] = []

    def ask(self) -> Parameters:
        self._newest = self._sobol_row() if len(self._tried) < _SOBOL_TRIALS else self._most_promising_row()
        return self._parameters(self._newest)

    def tell(self, result: Result | None) -> None:
        if result is not None:
            self._tried.append(self._newest)
            self._results.append([result[metric] for metric in (self._task.objective, *self._limits)])

    def recommend(self) -> Parameters:
        Y = torch.tensor(self._results, dtype=torch.float64)
        limits = torch.tensor(list(self._limits.values()), dtype=torch.float64)
        violation = (Y[:, 1:] - limits).clamp_min(0).sum(-1)
        # If no result kept the limits, the nearest to them stands in.
        merit = Y[:, 0].where(violation == violation.min(), -torch.inf)
        return self._parameters(self._tried[int(merit.argmax())])

    def _parameters(self, row: int) -> Parameters:
        return {choice.name: choice.values[i] for choice, i in zip(self._choices, self._rows[row], strict=True)}

    def _sobol_row(self) -> int:
        counts = torch.tensor([len(choice.values) for choice in self._choices])
        positions = (self._sobol.draw(dtype=torch.float64)[0] * counts).long()
        return self._rows.index(tuple(positions.tolist()))

    def _most_promising_row(self) -> int:
        train_X = self._X[self._tried]
        model = SingleTaskGP(train_X, torch.tensor(self._results, dtype=torch.float64))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        constraints: list[Any] = [
            partial(_excess, output=output, limit=limit) for output, limit in enumerate(self._limits.values(), 1)
        ]
        acquisition = qLogNoisyExpectedImprovement(
            model, train_X, objective=GenericMCObjective(lambda samples, X: samples[..., 0]), constraints=constraints
        )
        with torch.no_grad():
            values = torch.cat([acquisition(chunk[:, None]) for chunk in self._X.split(_CHUNK)])
        values[self._tried] = -torch.inf
        return int(values.argmax())
