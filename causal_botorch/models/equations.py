"""Linear equations of a whole system: a posterior mean, a batch of draws, or a tangent to a curved one."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..definition.levers import Levers
from .propagation import Propagator

# Up to this many variables or levers, their effects on each other are held as a matrix.
DENSE = 400
# Beyond that, sums over the variables are estimated from this many random mixtures of them.
_PROBES = 64


@dataclass(frozen=True)
class Equations:
    """The equations `x = intercept + B x + D s + noise`.

    Attributes:
        edges: The positions of each edge's parent, and of its child.
        weights: `batch x edges`.
        intercept: `batch x p`.
        departures: `batch x p x d`, the learned part of `D`, if any.
    """

    levers: Levers
    edges: tuple[Tensor, Tensor]
    weights: Tensor
    intercept: Tensor
    departures: Tensor | None
    propagate: Propagator

    def shift(self, X: Tensor) -> Tensor:
        """Map `batch x q x d` settings to their `batch x q x p` direct effects."""
        shift = self.levers.shift(X)
        if self.departures is None:
            return shift
        if X.dim() == 2 and not X.requires_grad and X.count_nonzero() <= 2 * len(X):
            # The actions of a pool apply one lever or two.
            row, lever = X.nonzero().T
            direct = self.departures.mT[..., lever, :] * X[row, lever, None]
            return shift.expand(*direct.shape[:-2], -1, -1).index_add(-2, row, direct)
        return shift + torch.einsum("...qd,...pd->...qp", X, self.departures)

    def __call__(self, X: Tensor, noise: Tensor | None = None) -> Tensor:
        """Map `batch x q x d` settings to `batch x q x p` means, or to samples if given their `noise`."""
        inflow = self.intercept[..., None, :] + self.shift(X)
        return self.propagate(inflow if noise is None else inflow + noise, self.levers.clamp(X))

    def squared_shift(self, variances: Tensor) -> Tensor:
        """For one system, the `p` variances of the shifts when `d` doses vary independently."""
        if self.departures is None and self.levers.is_default:
            return variances
        lever, variable, amount = (column.to(variances.device) for column in self.levers.shifts)
        if self.departures is None:
            return variances.new_zeros(len(self.levers.variables)).index_add(
                0, variable, variances[lever] * amount.square()
            )
        return self.departures.index_put((variable, lever), amount, accumulate=True).square() @ variances

    def pull(self, Y: Tensor) -> Tensor:
        """The transpose of `shift`, for one system: map `r x p` to `r x d`."""
        pulled = self.levers.pull(Y)
        return pulled if self.departures is None else pulled + Y @ self.departures

    def needed_shift(self, mean: Tensor) -> Tensor:
        """The shifts that would give the `batch x q x p` means: `(I - B) mean - intercept`."""
        inherited = self.weights[..., None, :] * mean.index_select(-1, self.edges[0])
        total = mean - self.intercept[..., None, :]
        return total.index_add(-1, self.edges[1], inherited, alpha=-1)


def probes(chosen: Tensor) -> Tensor:
    """`r x p` rows whose Gram matrix is the identity on the `chosen` variables: exactly, or on average."""
    if chosen.sum() <= DENSE:
        return torch.nn.functional.one_hot(chosen.nonzero()[:, 0], len(chosen)).double()
    signs = np.random.default_rng(0).integers(2, size=(_PROBES, len(chosen))) * 2.0 - 1
    return torch.from_numpy(signs).to(chosen.device) * chosen / _PROBES**0.5
