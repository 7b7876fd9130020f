"""Tell the long tail of a variable, as noise gets by passing through a curve, from a typing error."""

from collections.abc import Sequence

import numpy as np
import scipy.special

from .wild_values import Wild

# The end of a tail lies at most so many times as far out as any ordinary value. Of 30 lognormal values with a log
# standard deviation of 1.5, the largest passes that less than once in 100. A lost decimal mark usually does.
_LONGEST_REACH = 30.0
# Fewer ordinary values of one setting show no shape.
_LEAST_VALUES = 8
# The chance that normal values pass for skewed ones.
_FALSE_SKEW = 0.001


def in_tails(outliers: Sequence[Wild], values: np.ndarray, codes: np.ndarray, *, are_expected: bool) -> np.ndarray:
    """Mark the outliers that may be the end of a long tail.

    Args:
        outliers: What was found among the values.
        values: The `n x p` samples.
        codes: The number of each row's setting.
        are_expected: Whether any variable may have such a tail. Otherwise the row needs one whose other values show it.

    Returns:
        An `n x p` mask.
    """
    within_reach = np.zeros(values.shape, dtype=bool)
    has_tail = np.full(len(values), are_expected)
    for wild in outliers:
        if wild.is_stand_in:
            continue
        column = values[:, wild.column]
        is_ordinary = (column >= wild.low) & (column <= wild.high)
        is_ordinary[wild.rows] = False
        for row in wild.rows:
            others = column[is_ordinary & (codes == codes[row])]
            if len(others) < _LEAST_VALUES:
                continue
            centre = np.median(others)
            if abs(column[row] - centre) <= _LONGEST_REACH * abs(others - centre).max():
                within_reach[row, wild.column] = True
                # Positive values have been judged on a log scale already.
                has_tail[row] |= others.min() < 0 and _is_skewed(others * np.sign(column[row] - centre))
    return within_reach & has_tail[:, None]


def _is_skewed(values: np.ndarray) -> bool:
    """Whether these values lean to the right. The skewness of `n` normal ones has a variance of about `6 / n`."""
    skewness = np.mean(((values - values.mean()) / values.std()) ** 3)
    return bool(skewness > -scipy.special.ndtri(_FALSE_SKEW) * np.sqrt(6 / len(values)))
