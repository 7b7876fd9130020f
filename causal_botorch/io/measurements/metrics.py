"""Which columns of a table of runs hold measurements, when no graph names them."""

import re
from collections.abc import Collection

from ...campaign.tables import FAILED
from ..names import key
from ..numerals import is_missing
from ..tables.table import Table
from . import blocks

_THINGS = "run|trial|experiment|exp|sample|replicate|rep|row|arm|job|well"
_NUMBERS = r"id|index|idx|no\.?|nr\.?|number|#"
_LABEL = re.compile(
    rf"(?:{_THINGS})(?:[ _.]?(?:{_NUMBERS}|order))?|{_NUMBERS}|.+[ _.]id|unnamed: \d+|order|seed|date|timestamp"
)
_ERROR = re.compile(r"(.+)[ _.](?:sem|se|sd|std|stdev|stderr)")
# Fewer runs than this may count 1, 2, 3 by chance.
_LEAST_COUNTED = 5


def metric_columns(table: Table, taken: Collection[int | None], wanted: Collection[str]) -> list[int]:
    """Return the positions of the columns of numbers, but for labels, failures and the errors of other columns.

    Args:
        table: The runs. If none has a result yet, its empty columns count.
        taken: The positions of the columns that have another use.
        wanted: Names that the user gave elsewhere. Such a column counts whatever it looks like.
    """
    named = set(map(key, wanted))
    free = [column for column, name in enumerate(table.header) if name and column not in taken]
    unmarked = [column for column in free if not _is_bookkeeping(table, column)]
    measured = [column for column in unmarked if table.holds_numbers(column)]
    if not measured:
        measured = [column for column in unmarked if all(map(is_missing, table.text(column)))]
    return [column for column in free if column in measured or key(table.header[column]) in named]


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
    filled = [cell for cell in cells if not is_missing(cell)]
    counts = ([str(start + row) for row in range(len(filled))] for start in (0, 1))
    return len(filled) >= _LEAST_COUNTED and filled in counts
