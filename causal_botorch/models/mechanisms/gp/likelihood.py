"""The marginal likelihoods of many samples of several variables' processes, by one batch of Cholesky factors."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...tensors import padded_stack
from . import outliers, priors
from .kernel import Kernel, correlation
from .priors import Column
from .training import block_contrasts, noise_terms
from .unknowns import ABSENT, FIRST_CAUSE, SCALE, SHAPE, Task, kernel_of

_HUGE = 1e30
# Each cause past the most that are allowed costs so many nats. A wall would not show a particle the way back.
_COST_OF_EXCESS = 1e6


class Likelihood:
    """The log density of `b` variables' values in their own units, so that all scales compare.

    It is evaluated thousands of times. So all that does not depend on the sample is worked out once.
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

        n = terms.shape[-1]
        self._dof = like.new_tensor([task.dof for task in tasks])[:, None]
        half_dof = self._dof / 2
        half_counts = torch.arange(n + 1).to(like) / 2
        self._constants = (half_dof + half_counts).lgamma() - half_dof.lgamma() - half_counts * half_dof.log()
        self._pairs = _Pairs(tasks)

    def __call__(self, normals: Tensor, choices: Tensor) -> Tensor:
        """The `b x c` log likelihoods of `b x c x j` normals and `b x c x k` choices."""
        choices = choices.to(self._mean.device)
        c = choices.shape[1]
        logs = self._mean[:, None].baddbmm(normals.to(self._mean), self._loadings)
        variances = logs[..., : len(Column), None].exp().unbind(-2)
        roles = choices.gather(-1, self._causes.expand(-1, c, -1)) * (self._share > 0)
        kernel = kernel_of(logs, choices[..., SHAPE], roles, self._share)
        scale = self._first_scale + choices[..., SCALE]
        y, known, reported, ordinary, has_place, if_used, if_outlier = self._terms[scale].unbind(-2)

        is_used = (has_place > 0) & (choices.gather(-1, self._flags.expand(-1, c, -1)) == 0)
        noise = known.addcmul(variances[Column.OWN_SHARE], reported).addcmul(variances[Column.NUGGET], ordinary)
        matrix = self._pairs.covariance(kernel, self._in_logs[scale], variances[Column.BLOCKS])
        # A row that is not used gets a huge noise, which cuts it off from the others.
        matrix.diagonal(dim1=-2, dim2=-1).add_((noise + kernel.jitter[..., None]).where(is_used, _HUGE))
        factor, failed = torch.linalg.cholesky_ex(matrix)
        squares = torch.linalg.solve_triangular(factor, y[..., None], upper=False).square().sum((-2, -1))

        # With the factor of all variances integrated out, the values are a Student t.
        count = is_used.sum(-1)
        by_row = (if_used - factor.diagonal(dim1=-2, dim2=-1).log()).where(is_used, if_outlier)
        total = by_row.sum(-1) + self._constants.gather(-1, count)
        total = total.addcmul(self._dof + count, (squares / self._dof).log1p(), value=-0.5)
        if self._is_limited:
            causes = ((roles != ABSENT) * self._share).sum(-1).round()
            total = total - _COST_OF_EXCESS * (causes - self._most_causes).relu()
        return total.masked_fill(failed > 0, -_HUGE).to(normals.device)


class _Pairs:
    """What each pair of rows has to say of each input. A sample's covariances are weighted sums of that."""

    def __init__(self, tasks: Sequence[Task]) -> None:
        views = padded_stack([_views(task) for task in tasks])
        self._has_logs = views.shape[1] > 1
        z = views.mT.flatten(1, 2)
        self._n = n = z.shape[-1]
        first, second = torch.tril_indices(n, n, device=z.device)
        self._products = z[..., first] * z[..., second]
        self._squares = (z[..., first] - z[..., second]).square()
        blocks = padded_stack([block_contrasts(task.data.blocks)[task.rows] for task in tasks])
        self._blocks = (blocks @ blocks.mT)[:, None, first, second] if blocks.numel() else None
        lower = first.new_zeros(n, n).index_put((first, second), torch.arange(len(first)).to(first))
        self._pair_of_entry = lower.maximum(lower.mT).flatten()

    def covariance(self, kernel: Kernel, in_logs: Tensor, of_blocks: Tensor) -> Tensor:
        """The `b x c x n x n` covariances, given `b x c` marks of logged inputs and `b x c x 1` variances of blocks."""
        linear = kernel.linear
        per_square = kernel.per_length.square()
        if self._has_logs:
            by_view = torch.stack([1 - in_logs, in_logs], -1)[..., None]
            linear = (by_view * linear[..., None, :]).flatten(-2)
            per_square = (by_view * per_square[..., None, :]).flatten(-2)
        shape = correlation(per_square @ self._squares, kernel.is_rough[..., None])
        pairs = shape.mul_(kernel.amplitude[..., None]).add_(priors.LEVEL_VARIANCE).baddbmm_(linear, self._products)
        if self._blocks is not None:
            pairs.addcmul_(of_blocks, self._blocks)
        entries = pairs.gather(-1, self._pair_of_entry.expand(*pairs.shape[:-1], -1))
        return entries.unflatten(-1, (self._n, self._n))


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
