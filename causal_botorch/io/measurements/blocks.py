"""The column that says which plate or other block a row is in."""

import re
from collections.abc import Collection, Sequence
from itertools import count

import numpy as np

from ...atomic import PathLike
from ...definition.numerals import is_missing
from ...errors import InputError
from ..names import Matcher, is_date, key, respelled
from ..notes import note, warn
from ..tables.table import Table

BLANK = "(blank)"
_KINDS = ("plate", "batch", "block")
_HEADING = re.compile(rf"({'|'.join(_KINDS)})(?:[ _.]?(?:id|no\.?|number|name))?")
# What programs add to a whole number or to a date.
_PADDED = re.compile(r"^(\d+)[.,]0+$|^(.*\d)[ T]0?0:00(?::00)?$")


def is_heading(name: str, wanted: str | None) -> bool:
    """Whether a column may be the one that is `wanted`, or with None one of the usual ones."""
    return bool(_HEADING.fullmatch(key(name))) if wanted is None else key(name) == key(wanted)


def column_of(path: PathLike, table: Table, wanted: str | None, taken: Collection[int | None]) -> int | None:
    """The position of the column `wanted`, or with None of a usual one. Those `taken` have another use."""
    if wanted is not None:
        column = Matcher("block heading", [wanted]).locate(table.names).get(wanted)
        if column is not None and column in taken:
            raise InputError(f"the column {wanted!r} holds a variable, doses or conditions, so it cannot hold blocks.")
        return column
    found = [(_HEADING.fullmatch(key(name)), i) for i, name in enumerate(table.header) if i not in taken]
    for _, column in sorted((_KINDS.index(match[1]), i) for match, i in found if match):
        cells = [cell for cell in table.text(column) if not is_missing(cell)]
        # A process has a batch for each run, and an offset for each would explain everything.
        if len(set(cells)) > max(2, len(cells) / 2):
            note(f"{path}: most rows have a {table.header[column]!r} of their own, so it was not read as blocks.")
        elif cells or not len(table):
            return column
    return None


def labels_of(cells: Sequence[str]) -> np.ndarray:
    """Each cell's block, as text."""
    names = {cell: BLANK if is_missing(cell) else _PADDED.sub(r"\1\2", cell) for cell in set(cells)}
    return respelled([names[cell] for cell in cells])


def warn_of_blanks(path: PathLike, table: Table, column: int, rows: np.ndarray) -> None:
    """`rows` are those that were measured and name no block."""
    if len(rows):
        warn(
            f"{path}, {table.place(rows[0], column)}: the block is missing. The rows with none ({len(rows):,}) "
            "count as one more block. Write it in every row, also where cells were merged."
        )


def next_name(names: Sequence[str]) -> str:
    """A name that none of these blocks has, and that continues them if they are numbered or lettered."""
    taken, last = set(map(key, names)), next((name for name in reversed(names) if name != BLANK), "0")
    if not is_date(last) and (match := re.fullmatch(r"(.*?)(\d{1,6})", last)):
        later = [f"{match[1]}{int(match[2]) + k:0{len(match[2])}}" for k in range(1, len(names) + 2)]
    elif match := re.fullmatch(r"(.*[ _-]|)([A-Ya-y])", last):
        later = [match[1] + chr(k + 1) for k in range(ord(match[2]), ord("Z" if match[2].isupper() else "z"))]
    else:
        later = []
    free = (name for some in (later, (f"new {k}" for k in count(1))) for name in some if key(name) not in taken)
    return next(name for name in free if not is_date(name))
