"""BoTorch's own acquisition functions, and the objective and the constraints that they take of a target."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import torch
from botorch.acquisition import AcquisitionFunction, GenericMCObjective, MCAcquisitionObjective
from botorch.acquisition.logei import qLogNoisyExpectedImprovement
from botorch.acquisition.monte_carlo import qUpperConfidenceBound
from botorch.acquisition.utils import prune_inferior_points
from botorch.models.model import Model
from botorch.sampling import MCSampler
from botorch.sampling.get_sampler import get_sampler
from torch import Tensor

from ..definition.target import Target
from ..seeding import whole_below
from ..spaces.search import Guide, Guided
from .objective import NegativeDistance

# They average so many draws. Pruning their baseline takes more, once.
_DRAWS = 128
_PRUNING_DRAWS = 2048
# The bound is the root of this many standard deviations above the mean.
_UCB_BETA = 2.0


def objective_of(target: Target) -> MCAcquisitionObjective:
    """The target's utility."""
    if target.is_plain:
        return NegativeDistance(target.values, scale=target.scale)

    def utility(samples: Tensor, X: Tensor | None = None) -> Tensor:
        return target.utility(samples)

    return GenericMCObjective(utility)


def constraints_of(target: Target) -> list[Callable[[Tensor], Tensor]] | None:
    """For each limit, a function that says by how much `... x p` means break it. None if there is no limit."""

    def excess(k: int, means: Tensor) -> Tensor:
        return target.violations(means)[..., k]

    return [partial(excess, k) for k in range(len(target.violations(target.filled)))] or None


def _sampler(model: Model, X: Tensor, draws: int) -> MCSampler:
    return get_sampler(cast(Any, model.posterior(X[:1])), torch.Size([draws]), seed=whole_below(1_000_000))


def noisy_improvement(
    model: Model, X_baseline: Tensor, objective: MCAcquisitionObjective, X_pending: Tensor | None
) -> AcquisitionFunction:
    """`qLogNoisyExpectedImprovement` on the best of the `k x d` tried settings."""
    draws = _sampler(model, X_baseline, _DRAWS)
    # BoTorch would prune with a seed from torch's own generator.
    baseline = prune_inferior_points(model, X_baseline, objective, sampler=_sampler(model, X_baseline, _PRUNING_DRAWS))
    options: dict[str, Any] = {"X_pending": X_pending, "cache_root": False, "prune_baseline": False}
    return qLogNoisyExpectedImprovement(model, baseline, draws, objective, **options)


class UpperBound(qUpperConfidenceBound):
    """The upper confidence bound of the objective."""

    def __init__(
        self, model: Model, X_baseline: Tensor, objective: MCAcquisitionObjective, X_pending: Tensor | None
    ) -> None:
        super().__init__(model, _UCB_BETA, _sampler(model, X_baseline, _DRAWS), objective, X_pending=X_pending)
        self._tried = X_baseline


class GuidedUpperBound(UpperBound, Guided):
    """The same, with a search that also starts around the tried settings."""

    def search_guide(self, q: int) -> Guide:
        return Guide(self._tried.numpy(force=True), rough=True)
