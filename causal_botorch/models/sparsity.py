"""What the target adds to the data: the intervention behind it often shifts few variables.

Each needed shift has a prior mass at zero, and is otherwise Gaussian. The share of zeros and the Gaussian's
width are averaged over by their evidence, so a dense optimum is left much as the data have it.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

# Shares of non-zero shifts, and their prior. "All of them" has real weight.
_SHARES = np.array([0.003, 0.02, 0.06, 0.15, 0.3, 0.5, 0.7, 1.0])
_SHARE_LOG_PRIOR = np.log([0.05, 0.1, 0.12, 0.13, 0.13, 0.1, 0.07, 0.3])
# Widths of the Gaussian, as multiples of the one that explains the estimates' sum of squares.
_WIDTHS = np.array([0.5, 1.0, 2.0])


@dataclass(frozen=True)
class Shrunk:
    """The posterior of `p` shifts: their mean, their variance and the probability that each is not zero."""

    mean: Array
    variance: Array
    probability: Array

    def draw(self, normals: Array, rng: np.random.Generator) -> Array:
        """Turn `n x p` standard normals into shifts that are zero, or else Gaussian, with these moments."""
        share = self.probability.clip(1e-300)
        mean = self.mean / share
        spread = np.sqrt(((self.variance + self.mean**2) / share - mean**2).clip(0))
        return np.where(rng.random(normals.shape) < self.probability, mean + spread * normals, 0.0)


def shrink(estimate: Array, variance: Array, unit: Array) -> Shrunk:
    """Combine `p` independent Gaussian estimates with the prior, which is the same for each in its `unit`."""
    m, v = estimate / unit, variance / unit**2
    rounding = 1e-9 * max(np.abs(m).max(), np.sqrt(v.max()))
    # A shift that the graph settles by itself says nothing about those that are in doubt.
    doubted = v > rounding**2
    probability = (np.abs(m) > rounding).astype(np.float64)
    mean, spread = estimate * probability, np.zeros_like(estimate)
    if not doubted.any():
        return Shrunk(mean, spread, probability)
    m, v, unit = m[doubted], v[doubted], unit[doubted]
    # Where the estimates are within their noise, so small a Gaussian could not be told from the zeros.
    size = max(np.square(m).mean(), 9 * np.median(v) * _SHARES.clip(1 / len(m))[0])
    slab = (size / _SHARES.clip(1 / len(m))[:, None] * _WIDTHS**2)[..., None]
    with np.errstate(divide="ignore"):
        on = np.log(_SHARES)[:, None, None] - (np.log(v + slab) + m**2 / (v + slab)) / 2
        off = np.log1p(-_SHARES)[:, None, None] - (np.log(v) + m**2 / v) / 2
    either = np.logaddexp(on, off)
    evidence = either.sum(-1) + _SHARE_LOG_PRIOR[:, None]
    weight = np.exp(evidence - evidence.max())
    needed = (weight / weight.sum())[..., None] * np.exp(on - either)
    kept = slab / (slab + v)
    share = (needed * kept).sum((0, 1))
    mean[doubted] = share * m * unit
    spread[doubted] = (share * v + (m**2 * (needed * (kept - share) ** 2).sum((0, 1)))) * unit**2
    probability[doubted] = needed.sum((0, 1)).clip(0, 1)
    spread[doubted] += (1 - probability[doubted]) * mean[doubted] ** 2
    return Shrunk(mean, spread, probability)
