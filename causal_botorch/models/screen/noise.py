"""The covariance of one sample, as each variable's own variance and a few factors that they share."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...seeding import balanced_normals

_MOST_FACTORS = 24
# Past this many rows and columns, the leading directions are found by iteration.
_EXACT = 300
# A factor that is fitted to fewer replicates leaves too little noise in them.
_ROWS_A_FACTOR = 8
# The most that the median variance weighs beside a variable's own, in degrees of freedom.
_MOST_POOLING = 30.0


def _leading(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The `l` largest eigenvalues of `rows.T @ rows`, descending, and their `p x l` vectors."""
    n, p = rows.shape
    if min(n, p) > _EXACT:
        basis = balanced_normals(2 * p, _MOST_FACTORS + 8)[:p]
        for _ in range(4):
            basis = torch.linalg.qr(rows.mT @ (rows @ basis)).Q
        values, vectors = _leading(rows @ basis)
        return values, basis @ vectors
    values, vectors = torch.linalg.eigh(rows.mT @ rows if p <= n else rows @ rows.mT)
    values, vectors = values.flip(0)[:_MOST_FACTORS].clamp_min(0), vectors.flip(1)[:, :_MOST_FACTORS]
    return values, vectors if p <= n else torch.nn.functional.normalize(rows.mT @ vectors, dim=0)


def spikes(rows: Tensor, dof: float, most: float) -> tuple[Tensor, Tensor, float]:
    """The directions in which `n x p` rows vary more than chance allows, by the Marchenko-Pastur law.

    Returns at `most` so many `p x r` vectors, the `r` variances along them, and the mean variance in other directions.
    """
    (values, vectors), p, total = _leading(rows), rows.shape[1], float(rows.square().sum())
    rank, size = 0, min(dof, p)
    for r, value in enumerate(values[: int(size) - 1].tolist() if size > 1 else []):
        rest = (total - float(values[: r + 1].sum())) / ((dof - r - 1) * (p - r - 1))
        # The largest eigenvalue of pure noise, with a margin for its spread.
        edge = ((dof - r) ** 0.5 + (p - r) ** 0.5) ** 2 * (1 + 0.5 / (size - r) ** (2 / 3))
        if value <= max(rest * edge, 1e-9 * total) or r >= min(size / 2, most):
            break
        rank = r + 1
    rest = max(total - float(values[:rank].sum()), 1e-9 * total) / max((dof - rank) * (p - rank), 1)
    return vectors[:, :rank], (values[:rank] / max(dof, 1)).clamp_min(rest), rest


@dataclass(frozen=True)
class Noise:
    """The covariance `diag(own^2) + factors @ factors.T`, of `p` standard deviations and `p x r` factors."""

    own: Tensor
    factors: Tensor

    @classmethod
    def of(cls, rows: Tensor, dof: Tensor, unit: Tensor, *, are_replicates: bool) -> "Noise":
        """From `n x p` residuals, or else contrasts of different actions, which give only the variables' scales.

        Few rows say little, so the variances are drawn to their median, in the `p` units.
        """
        variance = rows.square().sum(0) / dof.clamp_min(1) / unit.square()
        varies = variance > 1e-24 * variance.max()
        typical = variance[varies].median() if varies.any() else variance.new_ones(())
        pooling, mean_dof = _MOST_POOLING, float(dof.mean())
        if are_replicates:
            # A log variance of `v` degrees of freedom has a variance of about `2 / v`. The rest is real.
            real = float(variance[varies].log().var(correction=0)) - 2 / mean_dof if varies.any() else 0.0
            pooling = 2 / max(real, 2 / _MOST_POOLING)
        # A variable that is constant so far, such as a silent gene, need not stay so.
        variance = typical * (variance / typical).pow(dof * varies / (dof + pooling)) / (1 + dof * ~varies)
        # Dividing by an estimate would otherwise give more than 1 on average.
        spread = unit * (variance * (1 + 2 * are_replicates / max(mean_dof, 1))).sqrt()
        if not are_replicates:
            return cls(spread, rows.new_empty(len(unit), 0))
        vectors, variances, rest = spikes(rows / spread, mean_dof, mean_dof // _ROWS_A_FACTOR)
        shared = vectors * (variances - rest).sqrt()
        left = (1 - shared.square().sum(-1)).clamp_min(rest / 2 if len(variances) else 0.0)
        return cls(spread * left.sqrt(), spread[:, None] * shared)

    def among(self, chosen: Tensor) -> "Noise":
        """Of the variables in a mask."""
        return Noise(self.own[chosen], self.factors[chosen])

    @property
    def variance(self) -> Tensor:
        return self.own.square() + self.factors.square().sum(-1)

    @cached_property
    def axes(self) -> tuple[Tensor, Tensor]:
        """The `p x r` directions that the factors have after `whiten`, and by how much that shrinks each."""
        vectors, values, _ = torch.linalg.svd(self.factors / self.own[:, None], full_matrices=False)
        return vectors, (1 + values.square()).sqrt()

    def whiten(self, rows: Tensor) -> Tensor:
        """Map `... x p` values to coordinates in which the noise is standard."""
        (vectors, spread), rows = self.axes, rows / self.own
        return rows + (rows @ vectors * (1 / spread - 1)) @ vectors.mT

    def color(self, rows: Tensor) -> Tensor:
        """The inverse of `whiten`."""
        vectors, spread = self.axes
        return (rows @ vectors * (spread - 1) @ vectors.mT).add_(rows).mul_(self.own)
