"""Which columns of a table of runs hold measurements, when no graph names them, and which labels the runs."""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...campaign.columns import FAILED
from ...definition.numerals import Kind, has_value, is_missing, kind_of
from ..names import key
from ..tables.table import Table
from . import blocks

_THINGS = "run|trial|experiment|exp|sample|replicate|rep|row|arm|job|well"
_NUMBERS = r"id|index|idx|no\.?|nr\.?|number|#"
_LABEL = re.compile(
    rf"(?:{_THINGS})(?:[ _.]?(?:{_NUMBERS}|order))?|{_NUMBERS}|.+[ _.]id|unnamed: \d+"
    "|name|entry|order|seed|date|timestamp"
)
_RUN = re.compile(rf"(?:run|trial|experiment|exp|entry)(?:[ _.]?(?:{_NUMBERS}|name))?|{_NUMBERS}|name")
_ERROR = re.compile(r"(.+)[ _.](?:sem|se|sd|std|stdev|stderr)")
# Fewer runs than this may count 1, 2, 3 by chance.
_LEAST_COUNTED = 5
# A column describes a choice only if so many rows repeat an option, and its value with it.
_LEAST_REPEATS = 5


def metric_columns(
    table: Table, taken: Collection[int | None], wanted: Collection[str], given: Collection[str] = ()
) -> list[int]:
    """Return the positions of the columns of numbers, but for labels, failures, errors and what describes a run.

    Args:
        table: The runs. If none has a result yet, its empty columns count.
        taken: The positions of the columns that have another use.
        wanted: Names that the user gave elsewhere. Such a column counts whatever it looks like.
        given: The headings of columns that are known before a run is made.
    """
    named = set(map(key, wanted))
    free = [column for column, name in enumerate(table.header) if name and column not in taken]
    unmarked = [column for column in free if not _is_bookkeeping(table, column)]
    numeric = [column for column in unmarked if table.holds_numbers(column)]
    choices = [table.text(column) for column in taken if column is not None and not table.holds_numbers(column)]
    unasked = [column for column in numeric if key(table.header[column]) not in named]
    known = [
        column
        for column in unasked
        if key(table.header[column]) in given or any(describes(table.text(column), options) for options in choices)
    ]
    measured = [column for column in numeric if column not in known]
    if not measured:
        empty = [column for column in unmarked if not any(map(has_value, set(table.text(column))))]
        measured = [column for column in empty if key(table.header[column]) not in given]
    return [column for column in free if column in measured or key(table.header[column]) in named]


def describes(cells: Sequence[Any], options: Sequence[Any]) -> bool:
    """Whether a column follows from that of a choice, as a solvent's boiling point does. Empty cells do not count."""
    pairs = pd.DataFrame({"cell": cells, "option": options})
    pairs = pairs[pairs["cell"] != ""]
    n_options = pairs["option"].nunique()
    is_function = len(pairs.drop_duplicates()) == n_options
    # Results that are nearly all alike, such as yields of 0, follow from anything.
    is_varied = 2 * pairs["cell"].nunique() > n_options > 1 and pairs["cell"].nunique() > 1
    return is_function and is_varied and len(pairs) - n_options >= _LEAST_REPEATS


def known_beforehand(table: Table, results: Collection[str], *, are_candidates: bool) -> set[str]:
    """Return the keys of the headings of the columns that are filled in the rows that are still to be run.

    Args:
        table: Runs or candidates.
        results: The names of the results that matter. A row that has one of them was run.
        are_candidates: Otherwise only a table in which most rows say that they are pending has such columns, since
            a few runs may have some of their measurements and wait for others.
    """
    wanted = set(map(key, results))
    is_open = np.ones(len(table), dtype=bool)
    is_pending = np.zeros(len(table), dtype=bool)
    for column in (column for column, name in enumerate(table.header) if key(name) in wanted):
        is_open &= ~_marks(table, column, has_value)
        is_pending |= _marks(table, column, lambda cell: kind_of(cell) == Kind.PENDING)
    if not is_open.any() or not (are_candidates or 2 * (is_open & is_pending).sum() > len(table)):
        return set()
    filled = (column for column in range(len(table.header)) if _marks(table, column, has_value)[is_open].mean() > 0.5)
    return {key(table.header[column]) for column in filled}


def _marks(table: Table, column: int, test: Callable[[str], bool]) -> np.ndarray:
    cells = table.text(column)
    passes = {cell: test(cell) for cell in set(cells)}
    return np.array([passes[cell] for cell in cells], dtype=bool)


def run_labels(table: Table, columns: Iterable[int], were_run: np.ndarray) -> list[str]:
    """Return each row's label, from the first of these columns that tells apart the rows that `were_run`."""
    for column in columns:
        cells = table.text(column)
        if _RUN.fullmatch(key(table.header[column])) or _counts_rows(cells):
            labels = [cell for cell, was_run in zip(cells, were_run, strict=True) if was_run and cell]
            if labels and len(set(labels)) == len(labels):
                return cells
    return [""] * len(table)


def _is_bookkeeping(table: Table, column: int) -> bool:
    """Whether a column labels the runs, marks their failures, or has the errors of another."""
    heading = key(table.header[column])
    if heading == FAILED or _LABEL.fullmatch(heading) or blocks.is_heading(heading, None):
        return True
    if (error := _ERROR.fullmatch(heading)) and error[1] in map(key, table.header):
        return True
    return _counts_rows(table.text(column))


def _counts_rows(cells: list[str]) -> bool:
    """Whether the cells count up from 0 or 1. Rows that were appended from a sheet may have none."""
    filled = [re.sub(r"[.,]0+$", "", cell) for cell in cells if not is_missing(cell)]
    counts = ([str(start + row) for row in range(len(filled))] for start in (0, 1))
    return len(filled) >= _LEAST_COUNTED and filled in counts
