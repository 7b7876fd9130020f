"""A plan's predictions in Ax's form."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from ax.core.observation import ObservationData
from torch import Tensor

from ..campaign.plan import Plan
from ..definition.levers import key_of
from ..models.base import POINTWISE_DRAWS
from ..models.network.held_out import HeldOutNetwork
from ..seeding import balanced_normals

# The metrics to predict, by their variables' positions. The distance or objective is at `p`.
Signatures = Mapping[int, str]
# A contour asks for thousands of settings, which a network takes far faster so many at a time.
_SLICE = 64


def predictions(plan: Plan, X: Tensor, signatures: Signatures, *, is_noisy: bool = False) -> list[ObservationData]:
    """Predict at `k x d` settings, with or without the noise of one experiment."""
    return [found for part in X.split(_SLICE) for found in _at_once(plan, part, signatures, is_noisy)]


@torch.no_grad()
def _at_once(plan: Plan, X: Tensor, signatures: Signatures, is_noisy: bool) -> list[ObservationData]:
    means, variances = plan.moments(X)
    noise = torch.zeros_like(variances)
    if is_noisy:
        of_sample, of_mean = (plan.model.posterior(X[:, None], observation_noise=flag) for flag in (True, False))
        noise = (of_sample.variance - of_mean.variance)[:, 0].clamp_min(0) / plan.problem.n_samples  # type: ignore[attr-defined]
    variances = variances + noise
    if means.shape[-1] in signatures:
        draws = [(weight, belief.pointwise_draws(POINTWISE_DRAWS)(X)) for weight, belief in plan.model.beliefs]
        # A screen's means are not those of the model's draws, whose errors serve all the same.
        shift = means - sum(weight * some.mean(0) for weight, some in draws)
        shift = shift + noise.sqrt() * balanced_normals(POINTWISE_DRAWS, means.shape[-1])[:, None]
        means, variances = _with_score(plan, means, variances, [(weight, some + shift) for weight, some in draws])
    return _as_data(means, variances, signatures)


class HeldOutPredictions:
    """What a network predicts of each tried setting without the results there, for the cost of no further fit.

    The hyperparameters are those of all results, as in Ax's own cross-validation.
    """

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._places: dict[bytes, int] = {}
        network: Any = plan.model.beliefs[0][1]
        if network.nodes:
            experiments = network.experiments
            values = network.trainer.completed()
            held_out = HeldOutNetwork(network.levers, experiments, values, POINTWISE_DRAWS, len(experiments))
            with torch.no_grad():
                for variable in (variable for level in network.dag.levels for variable in level):
                    held_out.add(network.nodes[variable])
            self._draws = [held_out.drawn[variable] for variable in range(len(network.nodes))]
            self._places = {key_of(row): place for place, row in enumerate(held_out.settings)}

    def at(self, X: Tensor, signatures: Signatures, *, is_noisy: bool) -> list[ObservationData] | None:
        """The predictions at `k x d` tried settings. None if the model is linear, and so is quickly made anew."""
        places = [self._places.get(key_of(row)) for row in X]
        if None in places:
            return None
        true, measured = (torch.stack(parts, -1)[:, places] for parts in zip(*self._draws, strict=True))
        means = true.mean(0)
        draws = measured if is_noisy else true
        variances = (draws - means).square().mean(0)
        if means.shape[-1] in signatures:
            means, variances = _with_score(self._plan, means, variances, [(1.0, draws)])
        return _as_data(means, variances, signatures)


def _with_score(
    plan: Plan, means: Tensor, variances: Tensor, draws: Sequence[tuple[float, Tensor]]
) -> tuple[Tensor, Tensor]:
    """Add the distance or objective to `k x p` means, and its mean square error over weighted `s x k x p` draws."""
    target = plan.target
    utility = target.utility(means)
    errors = torch.stack([weight * (target.utility(some) - utility).square().mean(0) for weight, some in draws])
    return torch.column_stack([means, target.sense * utility]), torch.column_stack([variances, errors.sum(0)])


def _as_data(means: Tensor, variances: Tensor, signatures: Signatures) -> list[ObservationData]:
    pairs = zip(means[:, list(signatures)].numpy(), variances[:, list(signatures)].numpy(), strict=True)
    return [ObservationData(list(signatures.values()), mean, np.diag(variance)) for mean, variance in pairs]
