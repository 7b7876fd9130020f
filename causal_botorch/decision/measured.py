"""What was measured, whatever the model makes of it. A recommendation is held against this."""

from dataclasses import dataclass

from torch import Tensor

from ..definition.target import Target
from ..models.base import Beliefs, predicted
from ..models.by_setting import distinct, means_by
from .response import influence


@dataclass(frozen=True)
class Measured:
    """The sample means under `k` distinct settings.

    Attributes:
        settings: `k x d`.
        means, counts: `k x p`. A count is 0 where a variable is missing.
        variance: The `p` variances of one sample within a setting, or None if no setting has two rows.
        lacks_fit: Whether the means contradict the model in use.
    """

    settings: Tensor
    means: Tensor
    counts: Tensor
    variance: Tensor | None
    lacks_fit: bool

    @classmethod
    def of(cls, X: Tensor, Y: Tensor, weights: Tensor, *, lacks_fit: bool) -> "Measured":
        """From `n x d` settings and `n x p` rows, each the mean of one of `n` numbers of samples."""
        (settings, position), used = distinct(X), weights[:, None] * ~Y.isnan()
        counts, means, deviations = means_by(position, len(settings), Y, used)
        dof = (used > 0).sum(0) - (counts > 0).sum(0)
        variance = (used * deviations.square()).sum(0) / dof.clamp_min(1) if dof.any() else None
        return cls(settings, means, counts, variance, lacks_fit)

    def misfit(self, beliefs: Beliefs) -> Tensor | None:
        """Where the model lacks fit, the `p` mean squares by which it misses the means, beyond their noise."""
        if not self.lacks_fit:
            return None
        misses, used = self.means - predicted(beliefs, self.settings), self.counts > 0
        noise = 0.0 if self.variance is None else self.variance / self.counts.clamp_min(1)
        return ((used * (misses.square() - noise)).sum(0) / used.sum(0).clamp_min(1)).clamp_min(0)

    def least_distance(self, target: Target, beliefs: Beliefs) -> float:
        """The least distance that was measured, with the noise of that measurement added. Infinite with none."""
        whole = (self.counts > 0)[:, target.known].all(-1)
        if not whole.any():
            return float("inf")
        if self.variance is None:
            belief = beliefs[0][1]
            noise = influence(target, belief.tangent(self.settings[0])) * belief.noise_variance
        else:
            noise = self.variance * target.weight.square()
        squares = target.distance(self.means).square() + (noise / self.counts.clamp_min(1)).sum(-1)
        return float(squares[whole].min().sqrt())

    def typical_utility(self, target: Target) -> float:
        """The median utility of the measured means, or minus infinity with none."""
        whole = (self.counts > 0)[:, target.involved].all(-1)
        return float(target.utility(self.means[whole]).median()) if whole.any() else -float("inf")
