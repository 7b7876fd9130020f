"""How far a screen's actions are predicted to miss the target, and the errors of those predictions.

Everything here is on the target's `m` variables, in coordinates in which a sample's noise is standard. There, an error
has a variance of its own along each of `a` axes, and one more in all other directions. These `a + 1` variances are its
components. The axes span the blocks' offsets and the programmes. That is exact for a target of all variables in one
block. Otherwise it leaves out the small correlations between the axes.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..definition.target import Target
from .model.belief import Means, Screen

# The target's block may be one that was not seen, and so lie further out than those that were, by this factor.
_NEW_BLOCK = 2.0
# A direction whose length is a smaller share of the longest one's is rounding error.
_RANK_TOLERANCE = 1e-6


def _principal_axes(rows: Tensor, taken: Tensor) -> Tensor:
    """Return the orthonormal principal axes, as rows, of what `n x m` rows have outside the `a x m` axes `taken`."""
    _, lengths, axes = torch.linalg.svd(rows - rows @ taken.mT @ taken, full_matrices=False)
    return axes[lengths > _RANK_TOLERANCE * rows.norm()]


class Frame:
    """The coordinates in which a screen's predictions are compared with a target.

    Attributes:
        noise: Of one sample, on the target's variables.
        axes: `a x m`, orthonormal.
        dimensions: How many directions each of the `a + 1` components stands for.
        offset_variance: The `a + 1` components of the offset that the target's own block may have.
    """

    def __init__(self, screen: Screen, target: Target) -> None:
        self.screen = screen
        self.target = target
        self.noise = screen.noise.among(target.known)
        self.scale = target.scale[target.known]
        programmes = self.whitened(screen.noise.color(screen.fit.programmes.mT))
        offsets = self.whitened(_NEW_BLOCK * screen.offsets)
        axes = _principal_axes(offsets, offsets[:0])
        self.axes = torch.cat([axes, _principal_axes(programmes * screen.fit.gains[:-1, None].sqrt(), axes)])
        a, m = self.axes.shape
        self.dimensions = self.axes.new_tensor([1] * a + [m - a])
        self.offset_variance = torch.constant_pad_nd((offsets @ self.axes.mT).square().sum(0), (0, 1))
        loadings = torch.constant_pad_nd((programmes @ self.axes.mT).square(), (0, 1))
        self._by_component = torch.cat([loadings, 1 - loadings.sum(0, keepdim=True)])

    def on_target(self, rows: Tensor) -> Tensor:
        """Return the target's `m` columns of `... x p` rows."""
        return rows if self.target.is_full else rows[..., self.target.known]

    def whitened(self, rows: Tensor) -> Tensor:
        """Map `... x p` values in the variables' units to `... x m` coordinates."""
        return self.noise.whiten(self.on_target(rows))

    def in_distance_units(self, rows: Tensor) -> Tensor:
        """Map `... x m` coordinates to the units in which the distance is Euclidean."""
        return self.noise.color(rows).div_(self.scale)

    def components(self, variance: Tensor) -> Tensor:
        """Turn `... x (c + 1)` variances, for the fit's gains, into `... x (a + 1)` components."""
        return variance @ self._by_component

    @cached_property
    def gains(self) -> Tensor:
        """The `a + 1` components of an untried effect whose variance is 1."""
        return self.components(self.screen.fit.new_gains)

    def products(self, rows: Tensor, others: Tensor) -> Tensor:
        """Split the inner products of two sets of `k x m` rows into their `k x (a + 1)` components."""
        along = (rows @ self.axes.mT) * (others @ self.axes.mT)
        rest = torch.einsum("km,km->k", rows, others) - along.sum(-1)
        return torch.cat([along, rest[:, None] * (self.dimensions[-1] > 0)], -1)


@dataclass(frozen=True)
class Misses:
    """The target less the means that are predicted under `k` actions."""

    frame: Frame
    means: Means

    @cached_property
    def gaps(self) -> Tensor:
        """The `k x m` misses, in the variables' units."""
        return self.frame.on_target(self.frame.target.filled - self.means.mean)

    @cached_property
    def distances(self) -> Tensor:
        """The `k` distances of the predicted means to the target."""
        return (self.gaps / self.frame.scale).norm(dim=-1)

    @cached_property
    def white(self) -> Tensor:
        """The `k x m` misses, in the frame's coordinates."""
        return self.frame.noise.whiten(self.gaps)

    @cached_property
    def efficacy_error(self) -> Tensor:
        """The `k x m` errors that the efficacies add, each in one direction, in the frame's coordinates."""
        return self.frame.whitened(self.means.efficacy_error)

    @cached_property
    def variance(self) -> Tensor:
        """The `k x (a + 1)` components of the errors, apart from those of the efficacies and the graph."""
        return self.frame.components(self.means.variance)

    @cached_property
    def graph_variance(self) -> Tensor:
        """The `k` variances that the graph's error adds, as if it were spread evenly over the target's variables."""
        return self.frame.on_target(self.means.graph_variance) @ (1 / self.frame.noise.variance) / len(self.frame.scale)

    @cached_property
    def _products(self) -> tuple[Tensor, Tensor, Tensor]:
        """The `k x (a + 1)` components of the misses' squares, the efficacy errors' squares, and their products."""
        products = self.frame.products
        return (
            products(self.white, self.white).clamp_min(0),
            products(self.efficacy_error, self.efficacy_error).clamp_min(0),
            products(self.white, self.efficacy_error),
        )

    def gaussian_terms(self, variance: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Weigh each miss against its variance, to which the efficacies' error is added.

        Args:
            variance: `k x n x (a + 1)`: for each action, `n` values of the components.
            weights: How much a direction of each of the `a + 1` components counts, with 1 for an independent one.

        Returns:
            The `k x n` squared Mahalanobis lengths, and the log determinants of the covariances.
        """
        precision = weights / variance
        of_miss, of_efficacy, of_both = ((precision @ part[..., None])[..., 0] for part in self._products)
        # The efficacies' error has rank one, so the Sherman-Morrison formula adds it.
        squares = (of_miss - of_both.square() / (1 + of_efficacy)).clamp_min(0)
        return squares, variance.log() @ (weights * self.frame.dimensions) + of_efficacy.log1p()
