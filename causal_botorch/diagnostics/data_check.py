"""A look at the samples before they are used: wild values, repeated rows and summary rows."""

import math
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ..definition.levers import Setting
from .plausibility import target_doubts
from .tails import in_tails
from .wild_values import Wild, wild_values

# How the warnings of `check_data` start.
OPENINGS = ("In observation ", "The target is far outside")
_MOST_EACH = 4
# Rows are compared on this many columns. What is called a slip has at most this chance of being a coincidence.
_COLUMNS, _CHANCE = 200, 1e-4
# Why an outlier may be right all the same.
_NO_REPLICATE = "It has no replicate, so it may be a real effect."
_IN_TAIL = "It may as well be the end of a long tail, so it is used."

Place = Callable[[int, Hashable | None], str]


@dataclass(frozen=True, eq=False)
class Slip:
    """Something in the samples that looks like a mistake.

    Attributes:
        text: Where it is, and its likely cause.
        rows, columns: The positions of its cells; with no columns, of its whole rows. Empty if they may be right.
    """

    text: str
    rows: np.ndarray
    columns: np.ndarray | None = None


def check_data(
    observations: Sequence[tuple[Setting, pd.DataFrame]], target: Mapping[Any, Any], judged: Collection[Hashable] = ()
) -> list[str]:
    """What looks like a slip in a campaign's observations, or in its target. `judged` is as in `find_slips`."""
    if not observations:
        return []
    samples = pd.concat([rows for _, rows in observations], keys=range(len(observations)))
    numbers: dict[frozenset[Any], int] = {}
    each = [numbers.setdefault(frozenset(setting.items()), len(numbers)) for setting, _ in observations]
    codes = np.repeat(each, [len(rows) for _, rows in observations])

    def place(row: int, name: Hashable | None) -> str:
        return "observation {}, row {}".format(*samples.index[row]) + ("" if name is None else f", column {name!r}")

    slips = find_slips(samples, [dict(items) for items in numbers], codes, place, judged)
    doubts = target_doubts(without(samples, slips), target) if len(numbers) > 2 else []
    return [f"In {slip.text}" for slip in slips] + doubts


def find_slips(
    samples: pd.DataFrame,
    settings: Sequence[Setting],
    codes: np.ndarray,
    place: Place,
    judged: Collection[Hashable] = (),
    *,
    expects_tails: bool = False,
) -> list[Slip]:
    """Look at `n x p` samples.

    Args:
        codes: Each row's position in `settings`.
        place: Names a row or a cell.
        judged: The columns whose model looks for outliers itself. Only it can tell whether a setting's value is a slip
            or a real peak, so here only stand-ins count, and values that their own replicates contradict.
        expects_tails: Whether any variable may have a long tail, even if its other values do not show one.
    """
    values = samples.to_numpy(dtype=float)
    with np.errstate(all="ignore"):
        slips = [*_repeats(values, codes, place), *_summaries(values[:, :_COLUMNS], codes, place)]
        kept = np.delete(np.arange(len(values)), [row for slip in slips for row in slip.rows])
        wild: list[tuple[Wild, bool]] = []
        for one in wild_values(values[kept] if slips else values, codes[kept]):
            rows = kept[one.rows]
            if samples.columns[one.column] in judged and not one.is_stand_in:
                rows = rows[np.bincount(codes)[codes[rows]] > 2]
            if len(rows):
                wild += _sure_or_not(one._replace(rows=rows), values, settings, codes)
        doses = list(_wild_doses(settings, codes, place))
        is_tail = in_tails([one for one, _ in wild], values, codes, are_expected=expects_tails)
    cells = []
    for one, is_sure in wild:
        in_tail = is_tail[one.rows, one.column]
        for rows, excuse in ((one.rows[~in_tail], None if is_sure else _NO_REPLICATE), (one.rows[in_tail], _IN_TAIL)):
            if len(rows):
                cells.append(_wild_slip(one._replace(rows=rows), excuse, samples, place))
    # Only the first few are spelled out, so those that are left out come first.
    cells.sort(key=lambda slip: not len(slip.rows))
    if len(rest := cells[_MOST_EACH:]) > 1:
        rows = np.concatenate([slip.rows for slip in rest])
        columns = np.concatenate([slip.columns for slip in rest if slip.columns is not None])
        text = f"{rest[0].text} There are outliers in {len(rest) - 1:,} more columns."
        cells[_MOST_EACH:] = [Slip(text, rows, columns)]
    return slips + cells + doses[:_MOST_EACH]


def without(samples: pd.DataFrame, slips: Sequence[Slip]) -> pd.DataFrame:
    """The samples with the slips' cells and rows empty."""
    if not any(len(slip.rows) for slip in slips):
        return samples
    mask = np.zeros(samples.shape, dtype=bool)
    for slip in slips:
        mask[slip.rows, slice(None) if slip.columns is None else slip.columns] = True
    return samples.mask(mask)


def _sure_or_not(
    wild: Wild, values: np.ndarray, settings: Sequence[Setting], codes: np.ndarray
) -> Iterator[tuple[Wild, bool]]:
    """A value may be a real effect if no other row has had as much of one of its levers."""
    if wild.is_stand_in:
        yield wild, True
        return
    column = values[:, wild.column]
    others = set(np.delete(codes, np.append(wild.rows, np.flatnonzero(np.isnan(column)))).tolist())
    reached: dict[Any, tuple[float, float]] = {}
    for lever, dose in (item for code in others for item in settings[code].items()):
        low, high = reached.get(lever, (0.0, 0.0))
        reached[lever] = min(low, 2 * dose), max(high, 2 * dose)

    def has_peers(code: int) -> bool:
        ranges = ((dose, *reached.get(lever, (0.0, 0.0))) for lever, dose in settings[code].items())
        return code in others or (bool(settings[code]) and all(low <= dose <= high for dose, low, high in ranges))

    is_sure = np.array([has_peers(code) for code in codes[wild.rows].tolist()])
    is_huge = abs(column[wild.rows]) > 20 * max(abs(wild.low), abs(wild.high))
    if np.count_nonzero(is_huge & ~is_sure) > 2 or len(others) < 4:
        is_huge[:] = False  # Levers that have one row each, and large effects.
    for rows, sure in ((wild.rows[is_sure], True), (wild.rows[is_huge & ~is_sure], False)):
        if len(rows):
            yield wild._replace(rows=rows), sure


def _wild_slip(wild: Wild, excuse: str | None, samples: pd.DataFrame, place: Place) -> Slip:
    found = samples.iloc[wild.rows, wild.column].to_numpy()
    value, others = found[0], f"the column's other values, {wild.low:.4g} to {wild.high:.4g}"
    if wild.low <= value <= wild.high:
        others = "its replicates"
    if wild.is_stand_in or value in (0, -1) or (len(found) > 1 and (found == value).all()):
        cause = "It may stand for a missing value: leave such a cell empty."
    elif wild.low <= -value <= wild.high:
        cause = "Is its sign wrong?"
    elif any(wild.low <= value / factor <= wild.high for factor in (10, 100, 1000, 0.1, 0.01, 0.001)):
        cause = "Is a decimal mark missing or misplaced, or is it in other units?"
    else:
        cause = "Is it mistyped, or did the measurement fail?"
    places = [_near(place(wild.rows[0], None), place(row, None)) for row in wild.rows[1:4]]
    more = [f"{where} ({other:.7g})" for where, other in zip(places, found[1:], strict=False)]
    more += [f"{len(found) - 4:,} more"] * (len(found) > 4)
    also = f" The same goes for {', '.join(more)}." if more else ""
    text = f"{place(wild.rows[0], samples.columns[wild.column])}: {value:.7g} is far from {others}.{also} {cause}"
    if excuse is not None:
        return Slip(f"{text} {excuse}", wild.rows[:0], wild.rows[:0])
    return Slip(text, wild.rows, np.full(len(found), wild.column))


def _near(here: str, other: str) -> str:
    """A place without its file, if that was just named."""
    return other.removeprefix(here.rpartition(", ")[0] + ", ")


def _wild_doses(settings: Sequence[Setting], codes: np.ndarray, place: Place) -> Iterator[Slip]:
    """These are only named, since a dose can be anything."""
    if not 3 < len(settings) <= 5000 or sum(map(len, settings)) > 50_000:
        return
    for lever, column in pd.DataFrame(list(settings)).items():
        if column.nunique() > 3:
            doses = column.to_numpy(dtype=float)[codes]
            for wild in wild_values(doses[:, None], np.zeros_like(codes)):
                if (doses[wild.rows[0]] == doses).sum() == 1 and wild.low > 0:
                    text = f"the value {doses[wild.rows[0]]:g} of {lever!r} is far from its others"
                    where = f"{place(wild.rows[0], None)}: {text}, {wild.low:g} to {wild.high:g}."
                    yield Slip(f"{where} Is it mistyped?", wild.rows[:0])


def _repeats(values: np.ndarray, codes: np.ndarray, place: Place) -> Iterator[Slip]:
    """Rows that equal earlier ones, where coarse values or a lack of noise do not explain that."""
    hashes = pd.util.hash_pandas_object(pd.DataFrame(values), index=False).to_numpy() if values.size else codes[:0]
    _, firsts, inverse = np.unique(hashes, return_index=True, return_inverse=True)
    source = firsts[inverse]
    rows = np.flatnonzero(source != np.arange(len(source)))
    if not len(rows) or len(firsts) < 3:
        return
    # Half of each column's surprise counts, since columns are correlated.
    surprise = np.zeros(len(rows))
    for column in values[:, :_COLUMNS].T:
        distinct, counts = np.unique(column[firsts], return_counts=True)
        if len(finite := distinct[~np.isnan(distinct)]) > 1:
            shared = (counts[np.searchsorted(distinct, column[rows])] - 1) / len(firsts)
            chance = np.clip(shared + np.diff(finite).min() / np.ptp(finite), 1e-6, 1)
            surprise -= np.log(chance) / 2 * ~np.isnan(column[rows])
    # With no noise, or one value for all replicates, rows of a setting are meant to be alike.
    is_noisy = len(np.unique(source * (codes.max() + 1) + codes)) > len(np.unique(codes))
    runs = np.cumsum((np.diff(rows, prepend=-2) != 1) | (np.diff(source[rows], prepend=-2) != 1))
    is_copy = np.bincount(runs, surprise)[runs] > math.log(len(values) ** 2 / _CHANCE / 10)
    is_copy &= is_noisy | (np.bincount(runs)[runs] > 3)
    same = codes[rows] == codes[source[rows]]
    # Screens list a cell that has two guides under each, so many scattered repeats of that kind are meant.
    is_misplaced = is_noisy and 2 * (is_copy & ~same).sum() > (~same).sum()
    for some, is_same in ((rows[is_copy & same], True), (rows[is_copy & ~same & is_misplaced], False)):
        if len(some):
            here = place(some[0], None)
            what = f"this row is an exact repeat of {_near(here, place(source[some[0]], None))}"
            if len(some) > 1:
                last, first = (_near(here, place(row, None)) for row in (some[-1], source[some[0]]))
                what = f"{len(some):,} rows from here to {last} are exact repeats of those from {first} on"
            cause = ". Were rows pasted twice?" if is_same else ", under another condition. Was the wrong block pasted?"
            yield Slip(f"{here}: {what}{cause}", some if is_same else some[:0])


def _summaries(values: np.ndarray, codes: np.ndarray, place: Place) -> Iterator[Slip]:
    """Rows at the end of a setting's that hold the mean, or the like, of those above, to the last digit."""
    found: dict[int, str] = {}
    starts = np.flatnonzero(np.diff(codes, prepend=-1))
    blocks = [(start, stop) for start, stop in pairwise([*starts, len(codes)]) if stop > start + 3]
    if not blocks or len(blocks) > 2000:
        return
    digit = np.full(values.shape[1], 1e-6)
    for decimals in range(5, -1, -1):
        head = np.nan_to_num(values[:3])
        digit[(abs(head - head.round(decimals)) < 1e-9).all(0)] = 10.0**-decimals
    for start, stop in dict.fromkeys([*blocks, (0, len(codes))]):
        for end in range(max(start + 3, stop - 3), stop):
            above = values[start:end]
            mean, spread = above.mean(0), above.std(0, ddof=1)
            usable = spread > digit
            error = spread / math.sqrt(len(above))
            kinds = {"mean": mean, "standard deviation": spread, "standard error": error, "sum": mean * len(above)}
            if np.log((digit / spread)[usable]).sum() > math.log(_CHANCE / 12 / len(blocks)):
                continue
            for row in range(end, stop):
                for kind, expected in kinds.items():
                    if (abs(values[row] - expected) <= digit)[usable].all():
                        found.setdefault(row, kind)
    if rows := sorted(found):
        also = f", and {len(rows) - 1:,} more rows are summaries too" if len(rows) > 1 else ""
        text = f"this is the {found[rows[0]]} of the rows above and no sample{also}. Remove such rows."
        yield Slip(f"{place(rows[0], None)}: {text}", np.array(rows))
