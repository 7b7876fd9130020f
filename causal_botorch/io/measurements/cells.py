"""What labs write in place of a number: `PENDING`, `failed`, `>90`, or a spreadsheet's error."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np

from ...atomic import PathLike
from ...definition.numerals import REMARKS, Kind, bound_in, kind_of
from ..names import key, unescape
from ..notes import warn
from ..tables.table import Table


class Marks(NamedTuple):
    """By the position of a column that has any such cell, which of the `n` rows are still to be run, or failed."""

    pending: dict[int, np.ndarray]
    failed: dict[int, np.ndarray]


def in_any(marks: dict[int, np.ndarray], columns: Iterable[int], n_rows: int) -> np.ndarray:
    """Return which rows are marked in one of these columns."""
    return np.any([np.zeros(n_rows, dtype=bool), *(marks[column] for column in columns if column in marks)], axis=0)


def settle(
    path: PathLike,
    table: Table,
    results: Collection[int],
    inputs: Collection[int],
    *,
    options: Collection[str] = (),
    reads_failures: bool = False,
) -> Marks:
    """Rewrite such cells of the table as numbers or as empty, and warn where that loses something.

    Args:
        path: The table's file.
        table: It is changed in place.
        results: The positions of the columns that were measured.
        inputs: Those of the columns that were set. A bound is no value there.
        options: The keys of texts that an input may have as they stand.
        reads_failures: Whether a result may say that its run failed.
    """
    of_inputs = {Kind.PENDING, Kind.ERROR}
    of_results = {*of_inputs, Kind.BOUND, *([Kind.FAILED] if reads_failures else [])}
    found: dict[Kind, dict[int, np.ndarray]] = {kind: {} for kind in Kind}
    for column in (*results, *inputs):
        if table.is_plain(column):
            continue
        cells = table.cells[:, column]
        is_result = column in results
        words = set(cells.tolist())
        kinds = {word: kind_of(unescape(word)) for word in words if is_result or key(word) not in options}
        for kind in (of_results if is_result else of_inputs).intersection(kinds.values()):
            found[kind][column] = np.array([kinds.get(cell) == kind for cell in cells.tolist()])

    # A formula that is filled down gives errors until its row is run.
    is_over = in_any(found[Kind.PENDING], results, len(table)) | in_any(found[Kind.FAILED], results, len(table))
    errors = {column: rows & ~is_over for column, rows in found[Kind.ERROR].items()}
    _warn(path, table, errors, REMARKS[Kind.ERROR])
    _warn(path, table, found[Kind.BOUND], REMARKS[Kind.BOUND])
    for kind, by_column in found.items():
        for column, rows in by_column.items():
            cells = table.cells[:, column]
            cells[rows] = [bound_in(cell) for cell in cells[rows].tolist()] if kind == Kind.BOUND else ""
    return Marks(found[Kind.PENDING], found[Kind.FAILED])


def _warn(path: PathLike, table: Table, marks: dict[int, np.ndarray], text: str) -> None:
    """Give one warning for all these cells, which names the first."""
    places = [(row, column) for column, rows in marks.items() for row in np.flatnonzero(rows).tolist()]
    if places:
        row, column = min(places)
        total = f" The table has {len(places):,} such cells." * (len(places) > 1)
        warn(f"{path}, {table.place(row, column)}: {table.cells[row, column][:60]!r} {text}{total}")
