"""The marginal likelihoods of many samples of several variables' processes, by one batch of Cholesky factors."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..layer import padded_stack
from . import outliers, priors
from .kernel import CONSTANT, correlation
from .priors import Column
from .training import block_contrasts, noise_terms
from .unknowns import ABSENT, FIRST_CAUSE, SCALE, SHAPE, Task, kernel_of


class Likelihood:
    """The log density of `b` variables' values in their own units, so that all scales compare.

    It is evaluated thousands of times. So what each pair of rows has to say of each input is worked out once, and a
    sample's covariances are weighted sums of that.
    """

    def __init__(self, tasks: Sequence[Task]) -> None:
        like = tasks[0].data.values
        self._mean, self._loadings = (
            padded_stack(part) for part in zip(*(task.hyperparameters for task in tasks), strict=True)
        )
        self._causes = padded_stack([FIRST_CAUSE + task.cause_of for task in tasks])[:, None]
        self._share = padded_stack([task.share for task in tasks])[:, None]
        self._most_causes = like.new_tensor([task.data.most_causes for task in tasks])[:, None]
        self._is_limited = bool(self._most_causes.isfinite().any())
        first_flags = [FIRST_CAUSE + task.causes for task in tasks]
        flags = [first + torch.arange(len(task.rows)) for first, task in zip(first_flags, tasks, strict=True)]
        self._flags = padded_stack(flags)[:, None].to(like.device)

        terms = padded_stack([_row_terms(task) for task in tasks])
        self._first_scale = terms.shape[1] * torch.arange(len(tasks), device=like.device)[:, None]
        self._terms = terms.flatten(0, 1)
        self._in_logs = padded_stack([task.scales.in_logs for task in tasks]).flatten().to(like)

        views = [_views(task) for task in tasks]
        self._has_logs = any(len(view) > 1 for view in views)
        z = padded_stack(views).mT.flatten(1, 2)
        n = z.shape[-1]
        self._dof = like.new_tensor([task.dof for task in tasks])[:, None]
        half_counts = torch.arange(n + 1).to(like) / 2
        half_dof = self._dof / 2
        self._constants = (half_dof + half_counts).lgamma() - half_dof.lgamma() - half_counts * half_dof.log()
        first, second = torch.tril_indices(n, n, device=like.device)
        self._products = z[..., first] * z[..., second]
        self._squares = (z[..., first] - z[..., second]).square()
        blocks = padded_stack([block_contrasts(task.data.blocks)[task.rows] for task in tasks])
        self._blocks = (blocks @ blocks.mT)[:, None, first, second] if blocks.numel() else None
        self._pairs = first.new_zeros(n, n).index_put((first, second), torch.arange(len(first)).to(first))
        self._pairs = self._pairs.maximum(self._pairs.mT).flatten()

    def __call__(self, normals: Tensor, choices: Tensor) -> Tensor:
        """The `b x c` log likelihoods of `b x c x j` normals and `b x c x k` choices."""
        device = normals.device
        normals = normals.to(self._mean)
        choices = choices.to(self._mean.device)
        c = choices.shape[1]
        logs = self._mean[:, None].baddbmm(normals, self._loadings)
        roles = choices.gather(-1, self._causes.expand(-1, c, -1)) * (self._share > 0)
        kernel = kernel_of(logs, choices[..., SHAPE], roles, self._share)
        scale = self._first_scale + choices[..., SCALE]
        y, known, reported, ordinary, has_place, if_used, if_outlier = self._terms[scale].unbind(-2)

        linear = kernel.linear
        per_square = kernel.per_length.square()
        if self._has_logs:
            in_logs = self._in_logs[scale][..., None]
            linear, per_square = (
                torch.cat([part * (1 - in_logs), part * in_logs], -1) for part in (linear, per_square)
            )
        shape = correlation(per_square @ self._squares, kernel.is_rough[..., None])
        pairs = shape.mul_(kernel.amplitude[..., None]).add_(CONSTANT).baddbmm_(linear, self._products)
        variances = logs[..., : len(Column), None].exp()
        if self._blocks is not None:
            pairs.addcmul_(variances[:, :, Column.BLOCKS], self._blocks)

        is_used = has_place * (choices.gather(-1, self._flags.expand(-1, c, -1)) == 0)
        noise = known.addcmul(variances[:, :, Column.OWN_SHARE], reported) + kernel.jitter[..., None]
        noise = noise.addcmul(variances[:, :, Column.NUGGET], ordinary)
        n = y.shape[-1]
        matrix = pairs.flatten(0, 1).gather(-1, self._pairs.expand(len(pairs) * c, -1)).view(-1, c, n, n)
        # A row that is not used gets a huge noise, which cuts it off from the others.
        matrix.diagonal(dim1=-2, dim2=-1).add_(noise.where(is_used > 0, 1e30))
        factor, failed = torch.linalg.cholesky_ex(matrix)
        whitened = torch.linalg.solve_triangular(factor, y[..., None], upper=False)[..., 0]
        by_row = (if_used - factor.diagonal(dim1=-2, dim2=-1).log()).where(is_used > 0, if_outlier)
        # With the factor of all variances integrated out, the values are a Student t.
        count = is_used.sum(-1)
        squares = whitened.square().sum(-1)
        total = by_row.sum(-1) + self._constants.gather(-1, count.long())
        total = total.addcmul_(self._dof + count, (squares / self._dof).log1p(), value=-0.5)
        is_impossible = failed > 0
        if self._is_limited:
            is_impossible |= ((roles != ABSENT) * self._share).sum(-1) > self._most_causes + 0.5
        return total.masked_fill_(is_impossible, -1e30).to(device)


def _row_terms(task: Task) -> Tensor:
    """`s x 7 x n`: on each scale the values, the noise's terms, which rows have a place, and two parts of a density."""
    scales = task.scales
    has_place = (~scales.sets_aside).to(scales.y)
    if_used = scales.stretch.log() - math.log(2 * math.pi) / 2
    # The sampler's prior charges for the outliers that it chooses, but knows nothing of those that a scale brings.
    if_outlier = outliers.log_density(task.data.values) + priors.SLIP_LOG_ODDS * (1 - has_place)
    noise = noise_terms(task.data, scales.stretch).unbind(1)
    return torch.stack([scales.y * has_place, *noise, has_place, if_used, if_outlier], 1)[..., task.rows]


def _views(task: Task) -> Tensor:
    """The `(1 or 2) x n x m` scaled inputs: as they are, and in logs if some scale takes those."""
    first = [0, *task.scales.in_logs.nonzero()[:1, 0].tolist()]
    return task.scales.scaling.inputs[first].scaled(task.x[task.rows].expand(len(first), -1, -1))
