"""Linear equations of a whole system: a posterior mean, a batch of draws, or a tangent to a nonlinear one."""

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
# Settings with at most this many doses each on average, as a pool's actions have, skip the dense product.
_SPARSE_DOSES = 2


@dataclass(frozen=True)
class Equations:
    """The equations `x = intercept + B x + D s + noise`, for `p` variables `x` and a setting `s` of `d` doses.

    Attributes:
        levers: The levers' nominal effects and clamps.
        edges: The positions of each edge's parent, and of its child.
        weights: The `batch x edges` entries of `B`.
        intercept: The `batch x p` intercepts.
        departures: The `batch x p x d` amounts by which `D` differs from the nominal effects, or None if it does not.
        propagate: The map `(I - B)^-1`.
    """

    levers: Levers
    edges: tuple[Tensor, Tensor]
    weights: Tensor
    intercept: Tensor
    departures: Tensor | None
    propagate: Propagator

    def shift(self, X: Tensor) -> Tensor:
        """Map `batch x q x d` settings to their `batch x q x p` direct effects."""
        nominal = self.levers.shift(X)
        if self.departures is None:
            return nominal
        if X.dim() == 2 and not X.requires_grad and X.count_nonzero() <= _SPARSE_DOSES * len(X):
            row, lever = X.nonzero().T
            learned = self.departures.mT[..., lever, :] * X[row, lever, None]
            return nominal.expand(*learned.shape[:-2], -1, -1).index_add(-2, row, learned)
        return nominal + torch.einsum("...qd,...pd->...qp", X, self.departures)

    def __call__(self, X: Tensor, noise: Tensor | None = None) -> Tensor:
        """Solve the equations.

        Args:
            X: `batch x q x d` settings.
            noise: Each mechanism's `batch x q x p` noise, or None for none.

        Returns:
            The `batch x q x p` means, or the samples with that noise.
        """
        inflow = self.intercept[..., None, :] + self.shift(X)
        if noise is not None:
            inflow = inflow + noise
        return self.propagate(inflow, self.levers.clamp(X))

    def squared_shift(self, variances: Tensor) -> Tensor:
        """Map the variances of `d` independent doses to those of the `p` shifts: `D^2 @ variances`, with no batch."""
        if self.departures is None and self.levers.is_default:
            return variances
        lever, variable, amount = (column.to(variances.device) for column in self.levers.shifts)
        if self.departures is None:
            zeros = variances.new_zeros(len(self.levers.variables))
            return zeros.index_add(0, variable, variances[lever] * amount.square())
        effects = self.departures.index_put((variable, lever), amount, accumulate=True)
        return effects.square() @ variances

    def pull(self, Y: Tensor) -> Tensor:
        """Apply the transpose of `shift`: map `r x p` rows to the `r x d` rows `Y @ D`, with no batch."""
        nominal = self.levers.pull(Y)
        if self.departures is None:
            return nominal
        return nominal + Y @ self.departures

    def needed_shift(self, mean: Tensor) -> Tensor:
        """Return the `batch x q x p` shifts that would give `batch x q x p` means: `(I - B) mean - intercept`."""
        parent, child = self.edges
        inherited = self.weights[..., None, :] * mean.index_select(-1, parent)
        beyond_intercept = mean - self.intercept[..., None, :]
        return beyond_intercept.index_add(-1, child, inherited, alpha=-1)


def probes(chosen: Tensor) -> Tensor:
    """Make vectors through which to sum squares over some variables, without a `p x p` matrix.

    Args:
        chosen: A mask of the `p` variables.

    Returns:
        `r x p` rows whose Gram matrix is the identity on the chosen variables, and zero elsewhere. Up to `DENSE` chosen
        variables they are unit vectors. Beyond that they are seeded random signs, for which it holds on average.
    """
    if chosen.sum() <= DENSE:
        return torch.nn.functional.one_hot(chosen.nonzero()[:, 0], len(chosen)).double()
    signs = np.random.default_rng(0).integers(2, size=(_PROBES, len(chosen))) * 2.0 - 1
    return torch.from_numpy(signs).to(chosen.device) * chosen / _PROBES**0.5
