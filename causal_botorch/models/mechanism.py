"""One value of every parameter of the system: the posterior mean, or a batch of draws."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .propagation import Propagator
from .structure import Structure


@dataclass(frozen=True)
class Mechanism:
    """The equations `x = intercept + B x + D s + noise`.

    Attributes:
        weights: `batch x edges`.
        intercept: `batch x p`.
        departures: `batch x p x d`, the learned part of `D`, if any.
    """

    structure: Structure
    weights: Tensor
    intercept: Tensor
    departures: Tensor | None
    propagate: Propagator

    def shift(self, X: Tensor) -> Tensor:
        """Map `batch x q x d` settings to their `batch x q x p` direct effects."""
        shift = self.structure.levers.shift(X)
        if self.departures is None:
            return shift
        if X.dim() == 2 and not X.requires_grad and X.count_nonzero() <= 2 * len(X):
            # The actions of a pool apply one lever or two.
            row, lever = X.nonzero().T
            own = self.departures.mT[..., lever, :] * X[row, lever, None]
            return shift.expand(*own.shape[:-2], -1, -1).index_add(-2, row, own)
        return shift + torch.einsum("...qd,...pd->...qp", X, self.departures)

    def __call__(self, X: Tensor, noise: Tensor | None = None) -> Tensor:
        """Map `batch x q x d` settings to `batch x q x p` means, or to samples if given their `noise`."""
        inflow = self.intercept[..., None, :] + self.shift(X)
        return self.propagate(inflow if noise is None else inflow + noise, self.structure.levers.clamp(X))

    def squared_shift(self, variances: Tensor) -> Tensor:
        """For one mechanism, the `p` variances of the shifts when `d` doses vary independently."""
        if self.departures is None and self.structure.levers.is_default:
            return variances
        lever, variable, amount = (column.to(variances.device) for column in self.structure.levers.shifts)
        if self.departures is None:
            return variances.new_zeros(self.structure.p).index_add(0, variable, variances[lever] * amount.square())
        return self.departures.index_put((variable, lever), amount, accumulate=True).square() @ variances

    def pull(self, Y: Tensor) -> Tensor:
        """The transpose of `shift`, for one mechanism: map `r x p` to `r x d`."""
        pulled = self.structure.levers.pull(Y)
        return pulled if self.departures is None else pulled + Y @ self.departures

    def needed_shift(self, mean: Tensor) -> Tensor:
        """The shifts that would give the `batch x q x p` means: `(I - B) mean - intercept`."""
        inherited = self.weights[..., None, :] * mean.index_select(-1, self.structure.edge_parent)
        own = mean - self.intercept[..., None, :]
        return own.index_add(-1, self.structure.edge_child, inherited, alpha=-1)
