"""Find values that cannot be what was measured: typing errors, and stand-ins for missing ones."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.special

_LEAST_ROWS, _BLOCK = 6, 2_000_000
# A wild value is this many standard deviations out, and this many times further than any ordinary one.
_DEVIATIONS, _GAP = 10.0, 3.0
# With few rows the deviation is itself unsure. This is the chance of a false alarm in a normal column.
_FALSE_ALARM = 1e-5
_STAND_IN = re.compile(r"-?(?:9{2,}(?:\.9+)?|8{3,}|7{3,})|-[19]|-?[\d.]+e\+[2-9]\d+")


class Wild(NamedTuple):
    """Rows of one column, and the range of its ordinary values."""

    column: int
    rows: np.ndarray
    low: float
    high: float
    is_stand_in: bool


def wild_values(values: np.ndarray, codes: np.ndarray) -> Iterator[Wild]:
    """Search `n x p` values, whose rows have the settings that `codes` numbers."""
    if len(values) < _LEAST_ROWS:
        return
    step = max(1, _BLOCK // len(values))
    for start in range(0, values.shape[1], step):
        block = np.array(values[:, start : start + step], order="F")
        stand_ins = [_stand_ins(column) for column in block.T]
        for column, rows in zip(block.T, stand_ins, strict=True):
            column[rows] = np.nan
        groups = pd.DataFrame(block).groupby(codes)
        medians, sizes = (groups.transform(name).to_numpy() for name in ("median", "count"))
        is_plain = (sizes > 2).all(0) & _has_no_gap(abs(block - medians))
        for k, column in enumerate(block.T):
            kept = np.flatnonzero(~np.isnan(column))
            far = kept[:0] if is_plain[k] else kept[_far(column[kept], codes[kept], medians[kept, k], sizes[kept, k])]
            column[far] = np.nan
            for rows, is_stand_in in ((stand_ins[k], True), (far, False)):
                if len(rows):
                    yield Wild(start + k, np.sort(rows), np.nanmin(column), np.nanmax(column), is_stand_in)


def _has_no_gap(errors: np.ndarray) -> np.ndarray:
    """Which columns of `n x p` errors are whole and could not pass `_beyond_gap`: a quick test for most."""
    largest = np.sort(errors.T)[:, -max(1, len(errors) // 5) - 1 :]
    return ((largest[:, 1:] <= _GAP * largest[:, :-1]) | (largest[:, :-1] == 0)).all(1) & ~np.isnan(largest[:, -1])


def _stand_ins(column: np.ndarray) -> np.ndarray:
    """The rows of codes such as -999 that lie far beyond all else, however many they are."""
    distinct = np.unique(column[~np.isnan(column)])
    is_code = [bool(_STAND_IN.fullmatch(f"{value:.9g}")) for value in (*distinct[:2], *distinct[-2:])]
    if len(distinct) < 5 or not (is_code[0] or is_code[-1]):
        return np.empty(0, dtype=int)
    first, last = is_code[0] * (1 + is_code[1]), len(distinct) - is_code[3] * (1 + is_code[2])
    if last - first < 3:
        return np.empty(0, dtype=int)
    low, high = distinct[first], distinct[last - 1]
    below = low - (high - low) * (_GAP if low <= 0 else 0.5)
    if low > 0 and distinct[0] < -1:
        below = max(below, -8.5)
    return np.flatnonzero((column < below) | (column > high + (high - low) * _GAP))


def _far(x: np.ndarray, codes: np.ndarray, centres: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The positions of the values that stand apart from their replicates, or from all rows if they have none."""
    if len(x) < _LEAST_ROWS:
        return np.empty(0, dtype=int)
    middle = np.median(x)
    # Of two replicates, believe the one that is more like the rest.
    half = np.where(sizes == 2, abs(x - centres), 0.0)
    centres = np.where(sizes == 2, centres + half * np.where(middle < centres, -1, 1), centres)
    replicated, everywhere = np.flatnonzero(sizes > 1), np.full(len(x), middle)
    dof = len(replicated) - round(float((1 / sizes[replicated]).sum()))
    found = np.empty(0, dtype=int)
    if dof >= _LEAST_ROWS - 1:
        found = replicated[_apart(x[replicated], centres[replicated], dof)]
        if len(replicated) == len(x):
            return found
    rest = np.delete(np.arange(len(x)), found)
    lone = rest[_apart(x[rest], everywhere[rest], len(rest) - 1)]
    # What all the replicates of a setting show is an effect.
    alike = np.bincount(codes[lone], minlength=codes.max() + 1)[codes[lone]]
    return np.concatenate([found, lone[(alike == 1) | (2 * alike < sizes[lone])]])


def _apart(x: np.ndarray, centres: np.ndarray, dof: int) -> np.ndarray:
    """The positions that are far from their centres, also on a log scale if the column may be skewed."""
    found = _beyond_gap(abs(x - centres), dof, _resolution(x))
    # Many different values that stand apart are a second population.
    if not 0 < len(np.unique(x[found])) <= min(4 + len(x) // 100, 20):
        return found[:0]
    rest, middles = np.delete(x, found), np.delete(centres, found)
    spread = float(np.sqrt(np.mean((rest - middles) ** 2)))
    unit = _DEVIATIONS * spread
    if rest.min() >= 0:
        small = float(np.quantile(rest[rest > 0], 0.1))
        if _fit(rest, middles, small) > _fit(rest, middles, unit) - 3:
            unit = small
    errors = abs(np.arcsinh(x / unit) - np.arcsinh(centres / unit))
    ordinary = np.delete(errors, found)
    is_far = errors[found] > max(0.7 * _DEVIATIONS * np.sqrt(np.sum(ordinary**2) / dof), 2 * ordinary.max())
    # Zeros are ordinary in sequencing, unless all else is far from zero.
    return found[is_far & ((x[found] != 0) | (rest.min() > np.ptp(rest)) | (rest.min() < 0))]


def _fit(x: np.ndarray, centres: np.ndarray, unit: float) -> float:
    """The log likelihood of normal errors in `asinh(x / unit)`: a logarithm above the unit, and a line below."""
    errors = np.arcsinh(x / unit) - np.arcsinh(centres / unit)
    return float(-len(x) * np.log(np.mean(errors**2)) / 2 - np.log(np.hypot(x, unit)).sum())


def _resolution(x: np.ndarray) -> float:
    steps = np.diff(np.unique(x))
    return max(float(steps.min()), 1e-6 * float(np.median(abs(x)))) if len(steps) > 2 else np.inf


def _beyond_gap(errors: np.ndarray, dof: int, resolution: float) -> np.ndarray:
    """The positions of the most errors that are all far larger than the others: at most a fifth of them."""
    order = np.argsort(errors)
    ranked = errors[order]
    counts = np.arange(1, min(max(1, len(errors) // 5), dof - 3, 1000) + 1)
    least, next_largest = ranked[-counts], ranked[-counts - 1]
    spread = np.sqrt(np.cumsum(ranked**2)[-counts - 1] / (dof - counts))
    # Where the others have long tails too, the gap must be wider.
    is_gap = least > np.maximum(_GAP, next_largest / spread) * next_largest
    is_gap &= least > _DEVIATIONS * np.maximum(spread, resolution)
    for k in np.flatnonzero(is_gap & (next_largest > 1e-9 * resolution))[::-1]:
        if least[k] > -spread[k] * scipy.special.stdtrit(dof - counts[k], _FALSE_ALARM / len(errors)):
            return order[-counts[k] :]
    return order[:0]
