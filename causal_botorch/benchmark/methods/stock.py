"""Stock BoTorch with no graph, in the problem's own space."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import torch
from botorch.acquisition import (
    AcquisitionFunction,
    LinearMCObjective,
    LogExpectedImprovement,
    PosteriorMean,
    UpperConfidenceBound,
    qLogExpectedImprovement,
    qLogNoisyExpectedImprovement,
)
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms import Normalize
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from ...acquisition.objective import NegativeDistance
from ...campaign.problem import IndexedProblem, Problem
from ...definition.levers import Setting
from ...spaces.base import Space
from ...spaces.continuous import Box
from ...spaces.pool import Pool
from ..harness.task import Choice

# Ax's own practice: the center of the space and four Sobol settings, before it fits a model.
_INITIAL = 5
_DRAWS = 128


def fitted_gp(X: Tensor, Y: Tensor, **options: Any) -> SingleTaskGP:
    """A `SingleTaskGP` with its default priors, fitted to `n x d` settings and `n x m` outputs."""
    model = SingleTaskGP(X, Y, **options)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


class Sobol:
    """Quasi-random settings, on a ball's surface, in a box or over a pool. It recommends the best that it saw."""

    def __init__(self, problem: Problem, seed: int) -> None:
        indexed, space = IndexedProblem(problem), problem.space
        self._levers, target = indexed.levers, indexed.target
        self._targeted = list(problem.target)
        self._objective: Any = LinearMCObjective(target.direction[target.involved])
        if not target.has_objective:
            self._objective = NegativeDistance(target.values[target.known], scale=target.scale[target.known])
        self._X: list[Tensor] = []
        self._Y: list[Tensor] = []
        # A stock model knows the levers by position alone.
        self._space: Space = space
        if isinstance(space, Pool):
            self._choices, self._region = indexed.domain.choices, None
            self._space, corners = Pool(self._choices), self._choices
        else:
            self._region = region = indexed.domain
            corners = torch.stack([torch.from_numpy(region.lower), torch.from_numpy(region.upper)])
            if isinstance(space, Box):
                self._space = Box(region.lower, region.upper, space.max_active)
        lower, upper = corners.aminmax(dim=0)
        self._bounds = torch.stack([lower, upper.where(upper > lower, lower + 1)])
        self._engine = torch.quasirandom.SobolEngine(len(self._levers) if self._region else 1, True, seed)

    def observe(self, setting: Mapping[Any, float], samples: pd.DataFrame) -> None:
        self._X.append(self._levers.row(setting))
        self._Y.append(torch.tensor(samples[self._targeted].mean().to_numpy()))

    def _setting(self, row: Tensor) -> Setting:
        return self._levers.setting(row.detach(), sparse=self._region is None)

    def suggest(self) -> list[Setting]:
        return [self._quasi_random()]

    def recommend(self) -> Choice:
        return self._best_seen()

    def _quasi_random(self) -> Setting:
        uniform, region = self._engine.draw(dtype=torch.float64)[0], self._region
        if region is None:
            return self._setting(self._choices[int(uniform[0] * len(self._choices))])
        if region.is_ball:
            normal = torch.special.ndtri(uniform.clamp(1e-9, 1 - 1e-9))
            row = normal * (region.radius / normal.norm())
        else:
            row = torch.lerp(self._bounds[0], self._bounds[1], uniform)
        return self._setting(torch.from_numpy(region.repair(row.numpy())))

    def _best_seen(self) -> Choice:
        return Choice(self._setting(self._X[int(self._objective(torch.stack(self._Y)).argmax())]))


class NearestMean(AcquisitionFunction):
    """Minus the distance of the predicted mean. Its square has the same optimum, and is smooth there."""

    def __init__(self, model: Model, objective: NegativeDistance, *, squared: bool = False) -> None:
        super().__init__(model)
        self.objective, self.squared = objective, squared

    def forward(self, X: Tensor) -> Tensor:
        posterior: Any = self.model.posterior(X)
        value = self.objective(posterior.mean)[..., 0]
        return -value.square() if self.squared else value


class DistanceGP(Sobol):
    """A few initial settings, and then a `SingleTaskGP`, refitted at every step. It recommends its mean's optimum.

    Args:
        problem, seed: As for any method.
        acquisition: "noisy-logei", "logei", or for a GP that is not composite "ucb".
        composite: Whether it has an output for each targeted variable, or else one for the observed distance.
    """

    def __init__(self, problem: Problem, seed: int, *, acquisition: str, composite: bool = False) -> None:
        super().__init__(problem, seed)
        self._name, self._composite = acquisition, composite
        self._fitted: tuple[int, SingleTaskGP] | None = None

    def _model(self) -> SingleTaskGP:
        if self._fitted is None or self._fitted[0] != len(self._X):
            X, Y = torch.stack(self._X), torch.stack(self._Y)
            outputs = Y if self._composite else self._objective(Y)[:, None]
            self._fitted = len(X), fitted_gp(X, outputs, input_transform=Normalize(X.shape[-1], bounds=self._bounds))
        return self._fitted[1]

    def _merit(self) -> AcquisitionFunction:
        return NearestMean(self._model(), self._objective) if self._composite else PosteriorMean(self._model())

    def _acquisition(self) -> AcquisitionFunction:
        model, X = self._model(), torch.stack(self._X)
        if self._name == "ucb":
            return UpperConfidenceBound(model, beta=2.0)
        sampler = SobolQMCNormalSampler(torch.Size([_DRAWS]))
        if self._name == "noisy-logei":
            return qLogNoisyExpectedImprovement(model, X, sampler, self._objective if self._composite else None)
        best = self._merit()(X[:, None]).max().detach()
        if self._composite:
            return qLogExpectedImprovement(model, best, sampler, self._objective)
        return LogExpectedImprovement(model, best)

    def _best(self, acqf: AcquisitionFunction, **options: Any) -> Setting:
        starts: dict[str, Any] = {} if self._region is None else {"starts": torch.stack(self._X), **options}
        return self._setting(self._space.optimize(acqf, d=len(self._levers), **starts)[0][0])

    def suggest(self) -> list[Setting]:
        if not self._X and self._region is not None:
            return [self._setting(torch.from_numpy(self._region.repair(self._bounds.mean(0).numpy())))]
        return super().suggest() if len(self._X) < _INITIAL else [self._best(self._acquisition())]

    def recommend(self) -> Choice:
        return super().recommend() if len(self._X) < _INITIAL else Choice(self._best(self._merit()))
