"""What the scatter of samples within experiments says about one mechanism: its slopes, and its noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from .rows import Experiments

# The experiments get variances of their own only if at least so many have a scatter, and the logs of those variances
# vary by this much more than sampling explains.
_LEAST_EXPERIMENTS = 3
_LEAST_EXCESS = 0.2


class Scatter(NamedTuple):
    """The slopes in a variable's parents, and the `k` variances of one sample about them. Both are 0 if unknown."""

    slopes: Tensor
    variances: Tensor


def scatter_within(experiments: Experiments, variable: int, parents: tuple[int, ...], is_used: Tensor) -> Scatter:
    """Regress a variable's deviations on its parents', within the experiments that `k` marks select."""
    zeros = experiments.means.new_zeros(len(experiments))
    if len(experiments.rows) == len(experiments):
        return Scatter(zeros.new_zeros(len(parents)), zeros)
    deviations = experiments.deviations[:, [*parents, variable]]
    is_complete = ~deviations.isnan().any(-1) & is_used[experiments.position]
    deviations = deviations.nan_to_num() * (is_complete * experiments.rows.n_samples).sqrt()[:, None]
    dof = (zeros.index_add(0, experiments.position, is_complete.to(zeros)) - 1).clamp_min(0)

    x = deviations[:, :-1]
    y = deviations[:, -1]
    squares = x.square().sum(0)
    spare = float((dof.sum() - (squares > 0).sum()).clamp_min(0))
    # With few rows to spare a slope is mostly noise, and a mechanism does better to start from zero.
    ridge = squares / (1 + spare) ** 2 + (squares == 0)
    slopes = torch.linalg.solve(x.mT @ x + torch.diag(ridge), x.mT @ y)
    if not spare:
        return Scatter(slopes, zeros)
    residual_squares = zeros.index_add(0, experiments.position, (y - x @ slopes).square())
    # The 2 errs on the small side, since a mechanism can add noise to this and cannot take any away.
    pooled = residual_squares.sum() / (spare + 2)
    return Scatter(slopes, _moderated(residual_squares, dof, pooled))


def _moderated(squares: Tensor, dof: Tensor, pooled: Tensor) -> Tensor:
    """Shrink `k` experiments' variances towards each other, as far as they agree (Smyth, 2004)."""
    has_scatter = (dof > 0) & (squares > 0)
    if has_scatter.sum() < _LEAST_EXPERIMENTS:
        return pooled.expand_as(dof)
    half_dof = dof[has_scatter] / 2
    unbiased_logs = (squares[has_scatter] / 2).log() - half_dof.digamma()
    excess = unbiased_logs.var() - half_dof.polygamma(1).mean()
    if excess < _LEAST_EXCESS:
        return pooled.expand_as(dof)
    # This inverts the trigamma function, to first order.
    half_prior_dof = 1 / excess + 0.5
    prior_squares = 2 * (unbiased_logs.mean() + half_prior_dof.digamma()).exp()
    return (prior_squares + squares) / (2 * half_prior_dof + dof)
