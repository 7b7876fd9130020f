"""Runs that lie so far from the space that they, or its bounds, are likely in other units."""

from collections.abc import Collection, Hashable

import numpy as np
from torch import Tensor

from ..definition.levers import Levers

# Units differ by a factor of 10 or more, such as percent and fractions, or by an offset, such as kelvin and Celsius.
_OTHER_SCALE = 5.0
# In widths of the range: the gap before some runs that stand apart, and the distance of the median if all are outside.
_WIDE_GAP = 2.0
_ALL_OUTSIDE = 0.5
# Runs that are all under this share of the bounds are no design of that space.
_SLIVER = 0.01
_SEVERAL = 4
_MOST_NAMED = 4


def range_doubts(
    levers: Levers, bounds: Tensor, X: Tensor, log: Collection[int] = (), exempt: Collection[Hashable] = ()
) -> list[str]:
    """Warn of the levers whose values in `n x d` settings do not suit their `2 x d` bounds.

    A run a little outside is ordinary, and so are runs all round a space that was narrowed. Zero is never far, since
    it is the control's value.

    Args:
        log: The columns that have a log scale.
        exempt: The levers that are meant to be run outside.
    """
    settings, (lower, upper) = X.numpy(), bounds.numpy()
    is_doubtful = ((settings != 0) & ((settings < lower) | (settings > upper))).any(0)
    if len(settings) >= _SEVERAL:
        is_doubtful |= abs(settings).max(0) <= _SLIVER * upper
    findings = []
    for j in np.flatnonzero(is_doubtful).tolist():
        name = levers.names[j]
        if name not in levers.inputs or name in levers.choices or name in exempt or not (lower[j] or upper[j]):
            continue
        values = settings[settings[:, j] != 0, j]
        is_far = _on_other_scale(values, lower[j], upper[j])
        if j not in log:
            is_far |= _shifted(values, lower[j], upper[j])
        # A lever with a nominal effect has no design, and its doses are small if it is of no use.
        if j not in log and levers.is_input(name):
            is_far |= len(np.unique(values)) >= _SEVERAL and abs(values).max() <= _SLIVER * upper[j]
        if is_far.any():
            far = values[is_far]
            span = f"{far.min():.4g}" + f" to {far.max():.4g}" * bool(far.min() < far.max())
            findings.append(f"{name!r} was run at {span}, but its bounds are {lower[j]:.4g} to {upper[j]:.4g}")
    if not findings:
        return []
    more = f"; and {len(findings) - _MOST_NAMED} more" * (len(findings) > _MOST_NAMED)
    return [
        f"Runs are far outside the range of the space: {'; '.join(findings[:_MOST_NAMED])}{more}. They are used as "
        "they are. Are they in other units than the bounds, or mistyped?"
    ]


def _on_other_scale(values: np.ndarray, lower: float, upper: float) -> np.ndarray:
    """Marks of the values that are several times larger, or smaller, than any within the bounds."""
    least, largest = max(lower, -upper, 0.0), max(-lower, upper)
    return (abs(values) > _OTHER_SCALE * largest) | (abs(values) < least / _OTHER_SCALE)


def _shifted(values: np.ndarray, lower: float, upper: float) -> np.ndarray:
    """Marks of the values on a side of the bounds, if a wide gap comes before them, or if there are no others."""
    marks = np.zeros(len(values), dtype=bool)
    if lower == upper:
        return marks
    for beyond in ((values - upper) / (upper - lower), (lower - values) / (upper - lower)):
        if len(outside := beyond[beyond > 0]):
            stand_apart = outside.min() > max(_WIDE_GAP, np.ptp(outside))
            are_all = len(outside) == len(values) >= _SEVERAL and np.median(outside) > _ALL_OUTSIDE
            marks |= (beyond > 0) & (stand_apart or are_all)
    return marks
