"""The covariance of one sample, as each variable's own variance and a few factors that they share."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...seeding import balanced_normals

# Every prediction's cost grows with the number of factors, and later ones hold little of the variance.
_MOST_FACTORS = 24
# Past this many rows and columns, the leading directions are found by subspace iteration, with a few to spare.
_LARGEST_EXACT = 300
_SPARE_DIRECTIONS = 8
_ITERATIONS = 4
# The largest eigenvalue of pure noise strays from its limit by about `size^(-2/3)` of it. This much of that is allowed.
_EDGE_MARGIN = 0.5
# A share of the total variance that is smaller than this is rounding error.
_NEGLIGIBLE = 1e-9
# A variable is constant if its variance is less than this share of the largest one.
_CONSTANT = 1e-24
# A factor that is fitted to fewer replicates leaves too little noise in them.
_ROWS_A_FACTOR = 8
# The most that the median variance weighs beside a variable's own, in degrees of freedom.
_MOST_POOLING = 30.0
# With no replicates, a variance within this factor of the median is put down to the actions, and not to a unit.
_SAME_UNIT = 25.0
# Beyond that factor, the median variance weighs this many degrees of freedom: a few values tell a unit.
_UNIT_POOLING = 4.0


class Spikes(NamedTuple):
    """The directions in which rows vary more than chance allows.

    Attributes:
        vectors: `p x r` orthonormal directions.
        variances: The `r` variances along them.
        rest: The mean variance in all other directions.
    """

    vectors: Tensor
    variances: Tensor
    rest: float


def _leading(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Return the `l` largest eigenvalues of `rows.T @ rows` in descending order, and their `p x l` vectors."""
    n, p = rows.shape
    if min(n, p) > _LARGEST_EXACT:
        basis = balanced_normals(2 * p, _MOST_FACTORS + _SPARE_DIRECTIONS)[:p]
        for _ in range(_ITERATIONS):
            basis = torch.linalg.qr(rows.mT @ (rows @ basis)).Q
        values, vectors = _leading(rows @ basis)
        return values, basis @ vectors
    is_wide = p > n
    values, vectors = torch.linalg.eigh(rows @ rows.mT if is_wide else rows.mT @ rows)
    values = values.flip(0)[:_MOST_FACTORS].clamp_min(0)
    vectors = vectors.flip(1)[:, :_MOST_FACTORS]
    if is_wide:
        vectors = torch.nn.functional.normalize(rows.mT @ vectors, dim=0)
    return values, vectors


def spikes(rows: Tensor, dof: float, most: float) -> Spikes:
    """Find the principal components that pass the Marchenko-Pastur edge, which pure noise would not.

    Args:
        rows: `n x p` values with a mean of zero.
        dof: The rows' degrees of freedom.
        most: The largest number of directions to return.
    """
    values, vectors = _leading(rows)
    p = rows.shape[1]
    total = float(rows.square().sum())
    size = min(dof, p)
    rank = 0
    left = total
    for value in values[: max(int(size) - 1, 0)].tolist():
        rest = (left - value) / ((dof - rank - 1) * (p - rank - 1))
        edge = ((dof - rank) ** 0.5 + (p - rank) ** 0.5) ** 2 * (1 + _EDGE_MARGIN / (size - rank) ** (2 / 3))
        if value <= max(rest * edge, _NEGLIGIBLE * total) or rank >= min(size / 2, most):
            break
        rank += 1
        left -= value
    rest = max(left, _NEGLIGIBLE * total) / max((dof - rank) * (p - rank), 1)
    return Spikes(vectors[:, :rank], (values[:rank] / max(dof, 1)).clamp_min(rest), rest)


class _Variances(NamedTuple):
    """The `p` variances of some rows, as their median and the logs of their ratios to it, with 0 for a constant."""

    median: Tensor
    log_ratios: Tensor
    varies: Tensor

    @classmethod
    def of(cls, rows: Tensor, dof: Tensor, unit: Tensor) -> "_Variances":
        variance = rows.square().sum(0) / dof.clamp_min(1) / unit.square()
        varies = variance > _CONSTANT * variance.max()
        median = variance[varies].median() if varies.any() else variance.new_ones(())
        return cls(median, (variance / median).log().where(varies, 0.0), varies)


@dataclass(frozen=True)
class Noise:
    """The covariance `diag(own^2) + factors @ factors.T`, of `p` standard deviations and `p x r` factors."""

    own: Tensor
    factors: Tensor

    @classmethod
    def of_replicates(cls, residuals: Tensor, dof: Tensor, unit: Tensor) -> "Noise":
        """Estimate it from the scatter within groups. Few rows say little, so the variances are drawn to their median.

        Args:
            residuals: `n x p`.
            dof: Their `p` degrees of freedom.
            unit: The `p` units in which the variables are comparable.
        """
        median, log_ratios, varies = _Variances.of(residuals, dof, unit)
        mean_dof = float(dof.mean())
        # The log of a variance with `v` degrees of freedom has a variance of about `2 / v`. Any more spread is real.
        real_spread = float(log_ratios[varies].var(correction=0)) - 2 / mean_dof if varies.any() else 0.0
        pooling = 2 / max(real_spread, 2 / _MOST_POOLING)
        variance = median * (log_ratios * dof / (dof + pooling)).exp()
        # A variable that is constant so far, such as a silent gene, need not stay so.
        variance = variance.where(varies, median / (1 + dof))
        # Dividing by an estimate would otherwise give more than 1 on average.
        spread = unit * (variance * (1 + 2 / max(mean_dof, 1))).sqrt()
        vectors, variances, rest = spikes(residuals / spread, mean_dof, mean_dof // _ROWS_A_FACTOR)
        shared = vectors * (variances - rest).sqrt()
        least_own = rest / 2 if len(variances) else 0.0
        own = (1 - shared.square().sum(-1)).clamp_min(least_own)
        return cls(spread * own.sqrt(), spread[:, None] * shared)

    @classmethod
    def of_actions(cls, contrasts: Tensor, dof: Tensor, unit: Tensor) -> "Noise":
        """Find only the variables' scales, from `n x p` contrasts of different actions. See `of_replicates`.

        A variable that the actions move more than others is mostly a more telling one, not a noisier one. Scaling it
        down would throw away what tells the actions apart. So the variables keep the user's units, unless a variance
        is so far from the others that it must be in a unit of its own.
        """
        median, log_ratios, varies = _Variances.of(contrasts, dof, unit)
        excess = torch.nn.functional.softshrink(log_ratios, math.log(_SAME_UNIT))
        variance = median * (excess * dof / (dof + _UNIT_POOLING)).exp()
        variance = variance.where(varies, median / (1 + dof))
        return cls(unit * variance.sqrt(), contrasts.new_empty(len(unit), 0))

    def among(self, chosen: Tensor) -> "Noise":
        """Return the noise of the variables that a mask of `p` chooses."""
        return Noise(self.own[chosen], self.factors[chosen])

    @property
    def variance(self) -> Tensor:
        """The `p` variances of one sample."""
        return self.own.square() + self.factors.square().sum(-1)

    @cached_property
    def axes(self) -> tuple[Tensor, Tensor]:
        """The `p x r` directions that the factors have after `whiten`, and by how much that shrinks each."""
        vectors, values, _ = torch.linalg.svd(self.factors / self.own[:, None], full_matrices=False)
        return vectors, (1 + values.square()).sqrt()

    def whiten(self, rows: Tensor) -> Tensor:
        """Map `... x p` values to coordinates in which the noise is standard."""
        vectors, spread = self.axes
        rows = rows / self.own
        return (rows @ vectors * (1 / spread - 1) @ vectors.mT).add_(rows)

    def color(self, rows: Tensor) -> Tensor:
        """Map `... x p` values back from those coordinates."""
        vectors, spread = self.axes
        return (rows @ vectors * (spread - 1) @ vectors.mT).add_(rows).mul_(self.own)
