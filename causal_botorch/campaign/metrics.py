"""Which of many measured columns are modelled, when no graph says so."""

from collections.abc import Collection, Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..validation import listing

# Each is a Gaussian process whose causes are sought among all the others, so a fit grows with the square of this.
MOST_METRICS = 20
# Any two values are perfectly correlated.
_LEAST_PAIRS = 3
_MOST_NAMED = 40


class Selection(NamedTuple):
    """The columns that are kept, in the table's order, and the warning that names the others, if there are any."""

    kept: list[Hashable]
    warning: str | None


def most_useful(
    table: pd.DataFrame,
    needed: Collection[Hashable],
    inputs: Collection[Hashable] = (),
    *,
    targeted: Collection[Hashable] | None = None,
    most: int = MOST_METRICS,
    remedy: str = "Give a graph",
) -> Selection:
    """Keep the needed columns, and up to `most` in all, by their largest rank correlation with a targeted one.

    Constants, columns that are mostly missing and copies of a kept column come last. Ties go by the table's order.

    Args:
        table: Numbers, with a row for each run and NaN where one is missing. It may have no rows.
        needed: The columns that are kept however many they are: those with a target, a limit or a mechanism.
        inputs: The columns that were set. They are neither counted nor returned.
        targeted: The columns that the others should say something about. By default the needed ones.
        most: The limit.
        remedy: What the warning says to do, to choose the columns oneself.
    """
    measured = [name for name in table.columns if name not in inputs]
    if len(measured) <= most:
        return Selection(measured, None)
    values = table[measured].astype(float).replace([np.inf, -np.inf], np.nan)
    goals = [name for name in measured if name in (needed if targeted is None else targeted)]
    kept = [name for name in measured if name in needed]
    others = [name for name in measured if name not in needed]
    last = []
    for name in sorted(others, key=lambda name: -_relevance(values[[name, *goals]])):
        is_copy = any(values[name].equals(values[other]) for other in kept)
        if is_copy or _says_little(values[name]):
            last.append(name)
        elif len(kept) < most:
            kept.append(name)
    kept += last[: max(0, most - len(kept))]
    left_out = [name for name in measured if name not in kept]
    if not left_out:
        return Selection(measured, None)
    warning = (
        f"With no graph, at most {most} metrics are modelled, and there are {len(measured)}. Those that say least "
        f"about the target are left out: {listing(left_out, _MOST_NAMED)}. {remedy} to choose them yourself."
    )
    return Selection([name for name in measured if name in kept], warning)


def _says_little(column: pd.Series) -> bool:
    """Whether a column is constant, or missing from most runs."""
    return bool(column.nunique() < 2 or column.isna().mean() > 0.5)


def _relevance(columns: pd.DataFrame) -> float:
    """The first column's largest absolute rank correlation with another, over the runs that have both."""
    correlations = columns.corr("spearman", min_periods=_LEAST_PAIRS).to_numpy()[0, 1:]
    return float(np.nan_to_num(abs(correlations)).max(initial=0.0))
