"""What the target adds to the data: the intervention behind it often shifts few variables.

Each needed shift has a prior mass at zero, and is otherwise Gaussian. The share of zeros and the Gaussian's
width are averaged over by their evidence, so a dense optimum is left as the data have it.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

# Shares of non-zero shifts, and their prior. "All of them" has real weight.
_SHARES = np.array([0.003, 0.02, 0.06, 0.15, 0.3, 0.5, 0.7, 1.0])
_SHARE_LOG_PRIOR = np.log([0.05, 0.1, 0.12, 0.13, 0.13, 0.1, 0.07, 0.3])
# Widths of the Gaussian, as multiples of the one that explains the estimates' sum of squares.
_WIDTHS = np.array([0.5, 0.7, 1.0, 1.4, 2.0])


@dataclass(frozen=True)
class Shrunk:
    """The posterior of `p` shifts: their mean, their variance and the probability that each is not zero."""

    mean: Array
    variance: Array
    probability: Array


def shrink(estimate: Array, variance: Array, dof: Array) -> Shrunk:
    """Combine `p` independent Student-t estimates, of these variances, with the prior."""
    exact = variance <= 0
    if exact.all():
        return Shrunk(estimate, variance, (estimate != 0).astype(np.float64))
    m, v = estimate[~exact], variance[~exact]
    size = (np.square(m).sum() + 1e-3 * v.sum()) / len(m)
    slab = (size / _SHARES.clip(1 / len(m))[:, None] * _WIDTHS**2)[..., None]
    log_zero = -np.log(v) / 2 - m**2 / v / 2
    log_else = -np.log(v + slab) / 2 - m**2 / (v + slab) / 2
    with np.errstate(divide="ignore"):
        on, off = np.log(_SHARES)[:, None, None] + log_else, np.log1p(-_SHARES)[:, None, None] + log_zero
    either = np.logaddexp(on, off)
    evidence = either.sum(-1) + _SHARE_LOG_PRIOR[:, None]
    weight = np.exp(evidence - evidence.max())
    needed = (weight / weight.sum())[..., None] * np.exp(on - either)
    kept = slab / (slab + v)
    mean, spread, probability = estimate.copy(), np.zeros_like(estimate), (estimate != 0).astype(np.float64)
    mean[~exact] = m * (needed * kept).sum((0, 1))
    spread[~exact] = (needed * kept * (kept * m**2 + v)).sum((0, 1)) - mean[~exact] ** 2
    probability[~exact] = needed.sum((0, 1)).clip(0, 1)
    return Shrunk(mean, spread.clip(0), probability)
