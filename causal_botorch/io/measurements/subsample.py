"""Keep some rows of a large matrix, and only the means of the others."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csc_array

# Samples with more numbers than this are cut down to about so many.
MOST_VALUES = 10_000_000

Piece = tuple[slice, slice, np.ndarray]


class Subsample(NamedTuple):
    """The positions of `k` rows and their `k x p` values; each group's mean of its other rows, and their number."""

    rows: np.ndarray
    values: np.ndarray
    means: np.ndarray
    counts: np.ndarray


def mean_of(rows: pd.DataFrame, others: Iterable[tuple[np.ndarray, int]]) -> pd.Series:
    """The `p` means of some rows together with others, which are given by their means and their number."""
    if not (others := list(others)):
        return rows.mean()
    totals = rows.sum() + sum(np.nan_to_num(mean) * n for mean, n in others)
    return totals / (rows.count() + sum(~np.isnan(mean) * n for mean, n in others))


def evenly_spaced(groups: np.ndarray, share: float) -> np.ndarray:
    """A mask of this share of each group's rows, rounded up. The group -1 has none."""
    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups + 1)
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order)) - np.repeat(sizes.cumsum() - sizes, sizes)
    size, wanted = sizes[groups + 1], np.ceil(share * sizes).astype(np.int64)[groups + 1]
    return (rank * wanted % size < wanted) & (groups >= 0)


def subsample(pieces: Iterable[Piece], groups: np.ndarray, width: int) -> Subsample:
    """Read an `n x width` matrix once. `groups` numbers each row's, or is -1 for a row that is not wanted."""
    n_groups = int(groups.max(initial=-1)) + 1
    is_kept = evenly_spaced(groups, min(1.0, MOST_VALUES / max(1, width * int(np.sum(groups >= 0)))))
    rows, others = np.flatnonzero(is_kept), np.flatnonzero(~is_kept & (groups >= 0))
    membership = csc_array((np.ones(len(others)), (groups[others], others)), shape=(n_groups, len(groups)))
    values, sums = np.empty((len(rows), width)), np.zeros((n_groups, width))
    counts = np.bincount(groups[others], minlength=n_groups)
    measured = np.repeat(counts[:, None].astype(float), width, axis=1)
    for span, columns, piece in pieces:
        first, last = np.searchsorted(rows, [span.start, span.stop])
        values[first:last, columns] = piece[rows[first:last] - span.start]
        present = np.unique(groups[span][groups[span] >= 0])
        members = membership[:, span][present]
        if np.isnan(totals := members @ piece).any():
            measured[present, columns] -= members @ np.isnan(piece).astype(float)
            totals = members @ np.nan_to_num(piece)
        sums[present, columns] += totals
    means = np.divide(sums, measured, out=np.full_like(sums, np.nan), where=measured > 0)
    return Subsample(rows, values, means, np.where(measured.any(1), counts, 0))
