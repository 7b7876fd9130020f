"""Samples summarized by setting: the means under each, and the scatter within them."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..definition.graph import Dag
from ..definition.levers import Levers


def distinct(X: Tensor) -> tuple[Tensor, Tensor]:
    """The `k x d` different rows of `n x d` settings, in an order of their own, and the `n` positions among them."""
    rows = np.ascontiguousarray((X + 0.0).numpy(force=True))
    keys = rows.view(f"V{rows.itemsize * rows.shape[1]}")[:, 0]
    # The rows of an experiment follow each other, so only its first has to be sorted.
    starts = np.r_[True, (rows[1:] != rows[:-1]).any(-1)][: len(rows)]
    _, first, position = np.unique(keys[starts], return_index=True, return_inverse=True)
    return X.new_tensor(rows[starts][first]), torch.from_numpy(position[starts.cumsum() - 1]).to(X.device)


def means_by(position: Tensor, k: int, Y: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Average `n x m` values with `n x (m or 1)` weights, within the `k` groups that `n` positions name.

    Returns:
        The groups' total weights, their `k x m` means, and the `n x m` deviations from those.
    """
    Y = Y.nan_to_num()
    zeros = Y.new_zeros(k, Y.shape[1])
    totals = weights.new_zeros(k, weights.shape[1]).index_add_(0, position, weights)
    if len(Y) == k:
        return totals, zeros.index_copy(0, position, Y * (weights > 0)), zeros
    # Measuring from a rough mean leaves a constant column no spread at all.
    rough = zeros.index_add(0, position, weights * Y) / totals.clamp_min(1)
    deviations = Y - rough.index_select(0, position)
    step = zeros.index_add(0, position, weights * deviations) / totals.clamp_min(1)
    return totals, rough + step, deviations.sub_(step.index_select(0, position))


@dataclass(frozen=True)
class BySetting:
    """What each of `p` mechanisms has to learn from: the rows with its variable, unclamped, and all its parents.

    The last dimension has the `m` padded parents, and then the variable less its labelled shift.

    Attributes:
        settings: `k x d`, all different.
        counts: `p x k` numbers of samples.
        means: `p x k x (m + 1)`.
        scatter: `p x (m + 1) x (m + 1)`, about each setting's means.
        rows: The `p` numbers of rows.
    """

    settings: Tensor
    counts: Tensor
    means: Tensor
    scatter: Tensor
    rows: Tensor

    @classmethod
    def of(cls, dag: Dag, levers: Levers, X: Tensor, Y: Tensor, weights: Tensor) -> "BySetting":
        """Summarize `n x d` settings and `n x p` rows, each the mean of one of `n` numbers of samples."""
        settings, position = distinct(X)
        p = len(dag)
        columns = torch.cat([dag.padded_parents, torch.arange(p)[:, None]], -1).to(X.device)
        Y = torch.constant_pad_nd(Y, (0, 1))
        clamp = levers.clamp(X)

        def summary(values: Tensor, used: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            totals, means, deviations = means_by(position, len(settings), values, used[:, None])
            return totals[:, 0], means, deviations.mT @ (used[:, None] * deviations)

        rows = X.new_full((p,), len(X))
        counts, means, scatter = summary(Y, weights)
        counts = counts.repeat(p, 1)
        means = means.mT.contiguous()[columns].mT
        scatter = scatter.view(-1).take(columns[:, :, None] * (p + 1) + columns[:, None])
        # A mechanism that cannot use every row is summarized again, by itself.
        partial = Y.sum(0).isnan()[columns].any(-1)
        for i in (partial if clamp is None else partial | clamp[0].any(0)).nonzero()[:, 0].tolist():
            used = ~Y[:, columns[i]].isnan().any(-1) & (clamp is None or ~clamp[0][:, i])
            counts[i], means[i], scatter[i] = summary(Y[:, columns[i]], weights * used)
            rows[i] = used.sum()
        means[..., -1] -= levers.shift(settings).mT
        return cls(settings, counts, means, scatter, rows)

    @property
    def within_dof(self) -> Tensor:
        """The `p` degrees of freedom of `scatter`."""
        return self.rows - (self.counts > 0).sum(-1)
