"""The columns of a table of runs that mark failures and give standard errors."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from ...atomic import PathLike
from ...campaign.columns import FAILED, SEM_SUFFIX, has_failed
from ...definition.numerals import Kind, is_missing, kind_of
from ...errors import InputError
from ...validation import near_match
from ..names import Matcher
from ..notes import warn
from ..tables.table import Table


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
