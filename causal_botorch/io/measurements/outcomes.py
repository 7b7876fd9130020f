"""Which runs of a table failed or are still to come, and the standard errors of the others."""

from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...atomic import PathLike
from ...campaign.columns import FAILED, SEM_SUFFIX, has_failed
from ...definition.numerals import Kind, is_missing, kind_of
from ...errors import InputError
from ...validation import listing, near_match
from ..names import Matcher, key
from ..notes import warn
from ..tables.table import Table
from .cells import Marks, in_any


def _free_header(table: Table, taken: Collection[int | None]) -> list[str]:
    return ["" if column in taken else name for column, name in enumerate(table.header)]


def failures(table: Table, taken: Collection[int | None], *, is_strict: bool) -> tuple[int | None, np.ndarray]:
    """Return the position of the column `failed` or None, and which rows it marks.

    Args:
        table: The runs.
        taken: The positions of the columns that have another use.
        is_strict: Whether a cell that is neither yes nor no is an error. Otherwise such a column is not read.
    """
    nothing = None, np.zeros(len(table), dtype=bool)
    column = Matcher("heading", [FAILED]).locate(_free_header(table, taken)).get(FAILED)
    if column is None:
        return nothing
    cells = table.text(column)
    marks: dict[str, bool] = {}
    for row, cell in enumerate(cells):
        try:
            if cell not in marks:
                marks[cell] = not is_missing(cell) and kind_of(cell) != Kind.PENDING and has_failed(cell)
        except InputError as error:
            if is_strict:
                raise InputError(f"{table.place(row, column)}: {error}") from None
            return nothing
    return column, np.array([marks[cell] for cell in cells], dtype=bool)


class Progress:
    """How far each of a table's `n` runs has got, by its results' cells.

    Args:
        table: The runs.
        columns: The positions of the `p` variables that it has.
        values: Their `n x p` values.
        marks: The cells that had a word in place of a value.
        formulas: The variables that are worked out. A spreadsheet fills those down into rows that were not run.
        awaited: The names of the results for which a run is made. If the table has none of them, all are.
    """

    def __init__(
        self,
        table: Table,
        columns: dict[Any, int],
        values: np.ndarray,
        marks: Marks,
        formulas: Collection[Any],
        awaited: Collection[str],
    ) -> None:
        self._table = table
        self._marks = marks
        measured = {name: column for name, column in columns.items() if name not in formulas} or columns
        self._filled = pd.DataFrame(~np.isnan(values), columns=list(columns.values()))[list(measured.values())]
        keys = set(map(key, awaited))
        self._awaited = [column for name, column in measured.items() if key(name) in keys] or list(measured.values())
        self._has_values = self._filled.to_numpy().any(1)

    def failed(self) -> np.ndarray:
        """Which rows say `failed` in place of an awaited result, or of all that they have."""
        says_so = partial(in_any, self._marks.failed, n_rows=len(self._table))
        return says_so(self._awaited) | (says_so(self._marks.failed) & ~self._has_values)

    def planned(self, path: PathLike, failed: np.ndarray, *, are_candidates: bool) -> np.ndarray:
        """Which rows are still to be run, or to be finished. Warns of those that have some results."""
        table = self._table
        is_waiting = in_any(self._marks.pending, self._awaited, len(table))
        if are_candidates:
            is_waiting |= ~self._filled[self._awaited].to_numpy().any(1)
        if len(rows := np.flatnonzero(is_waiting & self._has_values & ~failed)):
            names = [table.header[column] for column, is_filled in self._filled.iloc[rows].any().items() if is_filled]
            warn(
                f"{path}, {table.place(rows[0])}: this run waits for a result, so its {listing(names)} is not used yet."
                + f" The table has {len(rows):,} such rows." * (len(rows) > 1)
            )
        return is_waiting | ~self._has_values


def error_columns(
    path: PathLike, table: Table, variables: Sequence[Any], taken: Collection[int | None]
) -> dict[Any, int]:
    """Return by variable the position of its standard errors. Warns of a column that nearly spells one, or `failed`."""
    header = _free_header(table, taken)
    headings = {f"{name}{SEM_SUFFIX}": name for name in variables}
    found = Matcher("heading", headings).locate(header)
    absent = [heading for heading in (FAILED, *headings) if heading not in found]
    for column, title in enumerate(header):
        # Beside the variable `loss_1`, a column `loss_2` is another measurement, and no misspelled `loss_1_sem`.
        if title and column not in found.values() and (close := near_match(title, [*absent, *variables])) in absent:
            warn(f"{path}: the column {title!r} was not read. Is it meant to be {close!r}?")
    return {headings[heading]: column for heading, column in found.items()}


def checked_errors(table: Table, values: np.ndarray, columns: dict[Any, int], variables: Sequence[Any]) -> np.ndarray:
    """Spread the `n x len(columns)` standard errors over the `p` variables, with NaN for the others."""
    for row, place in np.argwhere(values < 0)[:1].tolist():
        raise InputError(f"{table.place(row, list(columns.values())[place])}: a standard error must not be negative.")
    result = np.full((len(values), len(variables)), np.nan)
    result[:, [variables.index(name) for name in columns]] = values
    return result
