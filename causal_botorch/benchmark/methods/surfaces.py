"""Response surfaces with no graph: from doses to each variable's sample mean. Each runs its own best setting."""

from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models import GenericDeterministicModel
from torch import Tensor

from ...acquisition.objective import NegativeDistance
from ...campaign.problem import Problem
from ...definition.levers import Setting
from ..harness.task import Choice
from .stock import DistanceGP, NearestMean

# On the outside tasks, this does better than a ridge chosen by leave-one-out error.
_RIDGE = 1e-3
_THOROUGH: dict[str, Any] = {"options": {"ftol": 1e-12}}


class GPSurface(DistanceGP):
    """A stock GP for each targeted variable, after the control and `2 d + 1` Sobol settings.

    For an objective it runs qLogNEI instead, and recommends the setting tried whose predicted mean is best.
    """

    def __init__(self, problem: Problem, seed: int) -> None:
        super().__init__(problem, seed, acquisition="noisy-logei", composite=True)
        self._has_objective = not isinstance(self._objective, NegativeDistance)
        self._found: tuple[int, Setting] | None = None

    def _surface(self) -> AcquisitionFunction:
        return NearestMean(self._model(), self._objective, squared=not self._has_objective)

    def suggest(self) -> list[Setting]:
        return [self._quasi_random() if len(self._X) < 2 * len(self._levers) + 2 else self._next()]

    def _next(self) -> Setting:
        return self._best(self._acquisition()) if self._has_objective else self.recommend().setting

    def recommend(self) -> Choice:
        if len(self._X) < 2 * len(self._levers) + 2:
            return self._best_seen()
        if self._found is None or self._found[0] != len(self._X):
            self._found = len(self._X), self._optimum(self._surface())
        return Choice(self._found[1])

    def _optimum(self, surface: AcquisitionFunction) -> Setting:
        """The optimum that the best setting so far leads to, unless another is clearly better.

        With more levers than variables there are many, and a surface is most accurate near that setting.
        """
        if self._has_objective:
            return self._setting(self._X[int(surface(torch.stack(self._X)[:, None]).argmax())])
        anywhere, start = self._best(surface, **_THOROUGH), self._levers.row(self._best_seen().setting)[None, None]
        if self._region is None:
            return anywhere
        near, value = self._space.optimize(
            surface, d=len(self._levers), batch_initial_conditions=start, num_restarts=1, **_THOROUGH
        )
        gain, seen = (
            surface(self._levers.row(anywhere)[None, None]) - value,
            self._objective(torch.stack(self._Y)).max(),
        )
        return anywhere if gain > 0.01 * seen.square() else self._setting(near[0])


class RidgeSurface(GPSurface):
    """The same with a ridge regression on a polynomial of degree 1 or 2."""

    def __init__(self, problem: Problem, seed: int, *, degree: int) -> None:
        super().__init__(problem, seed)
        self._degree = degree

    def _next(self) -> Setting:
        return self._best(self._surface(), **_THOROUGH) if self._has_objective else self.recommend().setting

    def _features(self, X: Tensor) -> Tensor:
        U = 2 * (X - self._bounds[0]) / (self._bounds[1] - self._bounds[0]) - 1
        first, second = torch.triu_indices(U.shape[-1], U.shape[-1])
        return U if self._degree == 1 else torch.cat([U, U[..., first] * U[..., second]], -1)

    def _surface(self) -> AcquisitionFunction:
        features, Y = self._features(torch.stack(self._X)), torch.stack(self._Y)
        center, level = features.mean(0), Y.mean(0)
        left, singular, right = torch.linalg.svd(features - center, full_matrices=False)
        weights = right.mT @ ((singular / (singular.square() + _RIDGE))[:, None] * (left.mT @ (Y - level)))
        model = GenericDeterministicModel(lambda X: level + (self._features(X) - center) @ weights, len(level))
        return NearestMean(model, self._objective, squared=not self._has_objective)
