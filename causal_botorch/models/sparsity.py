"""What the target adds to the data: the intervention behind it often shifts few variables.

Each needed shift has a spike-and-slab prior: a mass at zero, and otherwise a Gaussian. The share of zeros and the
slab's width are averaged over by their evidence, so a dense optimum is left much as the data have it.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

# The candidate shares of non-zero shifts, and their prior. "All of them" has real weight.
_SHARES = np.array([0.003, 0.02, 0.06, 0.15, 0.3, 0.5, 0.7, 1.0])
_SHARE_LOG_PRIOR = np.log([0.05, 0.1, 0.12, 0.13, 0.13, 0.1, 0.07, 0.3])
# The candidate widths of the slab, as multiples of the one that explains the estimates' sum of squares.
_WIDTHS = np.array([0.5, 1.0, 2.0])
# At the sparsest share, the middle width is at least this many median standard errors. Where the estimates are within
# their noise, a narrower slab could not be told from the zeros.
_NARROWEST_SLAB = 3
# An estimate or a standard error below this share of the largest is taken for rounding error.
_ROUNDING = 1e-9
# This stands in for a probability of zero in a denominator.
_TINY = 1e-300


@dataclass(frozen=True)
class Shrunk:
    """The posterior of `p` shifts under the spike-and-slab prior.

    Attributes:
        mean: The `p` posterior means.
        variance: The `p` posterior variances.
        probability: The probability that each shift is not zero.
    """

    mean: Array
    variance: Array
    probability: Array

    def draw(self, normals: Array, rng: np.random.Generator) -> Array:
        """Draw independent shifts that are zero or else Gaussian, with these moments.

        Args:
            normals: `n x p` standard normals, for the shifts that are not zero.
            rng: The generator that decides which those are.

        Returns:
            `n x p` shifts.
        """
        probability = self.probability.clip(_TINY)
        slab_mean = self.mean / probability
        slab_mean_square = (self.variance + self.mean**2) / probability
        slab_std = np.sqrt((slab_mean_square - slab_mean**2).clip(0))
        is_nonzero = rng.random(normals.shape) < self.probability
        return np.where(is_nonzero, slab_mean + slab_std * normals, 0.0)


def shrink(estimate: Array, variance: Array, unit: Array) -> Shrunk:
    """Combine independent Gaussian estimates with the spike-and-slab prior.

    Args:
        estimate: The `p` estimates.
        variance: Their `p` variances, which may be zero.
        unit: The `p` units in which the prior is the same for all.

    Returns:
        The posterior, in the units of `estimate`.
    """
    m = estimate / unit
    v = variance / unit**2
    rounding = _ROUNDING * max(np.abs(m).max(), np.sqrt(v.max()))
    # A shift that the graph settles by itself stays as it is, and says nothing about those that are in doubt.
    probability = (np.abs(m) > rounding).astype(np.float64)
    mean = estimate * probability
    posterior_variance = np.zeros_like(estimate)
    doubted = v > rounding**2
    if not doubted.any():
        return Shrunk(mean, posterior_variance, probability)
    m = m[doubted]
    v = v[doubted]
    unit = unit[doubted]

    # Given a candidate prior and that it is not zero, a shift is `Normal(kept * m, kept * v)`.
    slab = _slab_variances(m, v)
    nonzero = _nonzero_probabilities(m, v, slab)
    kept = slab / (slab + v)
    mean_kept = (nonzero * kept).sum((0, 1))
    mean[doubted] = mean_kept * m * unit
    probability[doubted] = nonzero.sum((0, 1)).clip(0, 1)

    # The law of total variance has a term within the slabs, one between them, and one for the spike.
    within_slabs = mean_kept * v
    between_slabs = m**2 * (nonzero * (kept - mean_kept) ** 2).sum((0, 1))
    from_spike = (1 - probability[doubted]) * mean[doubted] ** 2
    posterior_variance[doubted] = (within_slabs + between_slabs) * unit**2 + from_spike
    return Shrunk(mean, posterior_variance, probability)


def _slab_variances(m: Array, v: Array) -> Array:
    """Return the `shares x widths x 1` candidate variances of the slab, for estimates `m` with variances `v`."""
    # The sum of squares is spread over at least one shift.
    shares = _SHARES.clip(1 / len(m))
    mean_square = max(np.square(m).mean(), _NARROWEST_SLAB**2 * np.median(v) * shares[0])
    return (mean_square / shares[:, None] * _WIDTHS**2)[..., None]


def _nonzero_probabilities(m: Array, v: Array, slab: Array) -> Array:
    """Return the `shares x widths x p` posterior probabilities that a candidate holds and that a shift is not zero."""
    # Where the share is 1, the spike's log probability is rightly minus infinity.
    with np.errstate(divide="ignore"):
        log_slab = np.log(_SHARES)[:, None, None] - (np.log(v + slab) + m**2 / (v + slab)) / 2
        log_spike = np.log1p(-_SHARES)[:, None, None] - (np.log(v) + m**2 / v) / 2
    log_marginal = np.logaddexp(log_slab, log_spike)
    log_posterior = log_marginal.sum(-1) + _SHARE_LOG_PRIOR[:, None]
    weight = np.exp(log_posterior - log_posterior.max())
    return (weight / weight.sum())[..., None] * np.exp(log_slab - log_marginal)
