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
        return shift + torch.einsum("...qd,...pd->...qp", X, self.departures)

    def __call__(self, X: Tensor, noise: Tensor | None = None) -> Tensor:
        """Map `batch x q x d` settings to `batch x q x p` means, or to samples if given their `noise`."""
        inflow = self.intercept[..., None, :] + self.shift(X)
        return self.propagate(inflow if noise is None else inflow + noise, self.structure.levers.clamp(X))

    def needed_shift(self, mean: Tensor) -> Tensor:
        """The `batch x p` shifts that would give the `batch x p` mean: `(I - B) mean - intercept`."""
        inherited = self.weights * mean[..., self.structure.edge_parent]
        return (mean - self.intercept).index_add(-1, self.structure.edge_child, inherited, alpha=-1)
