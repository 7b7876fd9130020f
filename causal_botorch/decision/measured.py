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
        settings: The `k x d` distinct settings.
        means: The `k x p` sample means.
        counts: The `k x p` numbers of samples behind them. A count is 0 where a variable is missing.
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
        """Group rows by their setting.

        Args:
            X: `n x d` settings.
            Y: `n x p` rows, with NaN for a missing value.
            weights: The `n` numbers of samples that the rows are means of.
            lacks_fit: Whether the rows contradict the model in use.
        """
        settings, position = distinct(X)
        used = weights[:, None] * ~Y.isnan()
        counts, means, deviations = means_by(position, len(settings), Y, used)
        # Each variable has one degree of freedom for each of its rows, less one for each of its means.
        dof = (used > 0).sum(0) - (counts > 0).sum(0)
        variance = None
        if dof.any():
            variance = (used * deviations.square()).sum(0) / dof.clamp_min(1)
        return cls(settings, means, counts, variance, lacks_fit)

    def misfit(self, beliefs: Beliefs) -> Tensor | None:
        """Return the `p` mean squares by which the model misses the means beyond their noise, or None if it fits."""
        if not self.lacks_fit:
            return None
        excess = (self.means - predicted(beliefs, self.settings)).square()
        if self.variance is not None:
            excess = excess - self.variance / self.counts.clamp_min(1)
        is_measured = self.counts > 0
        mean_excess = (is_measured * excess).sum(0) / is_measured.sum(0).clamp_min(1)
        return mean_excess.clamp_min(0)

    def least_distance(self, target: Target, beliefs: Beliefs) -> float:
        """Return the least distance to the target of a measured mean, with the noise of that mean added.

        Args:
            target: The target and the units of the distance.
            beliefs: The graphs' posteriors. The most probable one gives the noise if no setting has two rows.

        Returns:
            The distance, which is infinite if no setting has every targeted variable measured.
        """
        is_complete = (self.counts > 0)[:, target.known].all(-1)
        if not is_complete.any():
            return float("inf")
        if self.variance is None:
            _, belief = beliefs[0]
            noise = influence(target, belief.tangent(self.settings[0])) * belief.noise_variance
        else:
            noise = self.variance * target.weight.square()
        noise_of_means = (noise / self.counts.clamp_min(1)).sum(-1)
        squares = target.distance(self.means).square() + noise_of_means
        return float(squares[is_complete].min().sqrt())

    def utilities(self, target: Target) -> Tensor:
        """Return the utilities of those measured means that have all that the target needs."""
        is_complete = (self.counts > 0)[:, target.involved].all(-1)
        return target.utility(self.means[is_complete])
