"""What the scatter of samples within experiments says about one mechanism: its slopes, and its noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..variances import moderated
from .rows import Experiments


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
    return Scatter(slopes, moderated(residual_squares, dof, pooled))
