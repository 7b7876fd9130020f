"""Find a table's delimiter and header, and write rows in the same manner."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from io import StringIO
from itertools import chain, islice
from statistics import median_high

from ...atomic import PathLike, as_path, replacing
from ...definition.numerals import is_number, spell
from ...errors import InputError
from ..names import key, unescape
from . import excel
from .text import lines

HEAD_ROWS = 100
_END = "\x00"  # `read_text` leaves none.


@dataclass(frozen=True)
class Dialect:
    """How a text table was saved."""

    delimiter: str = ","
    decimal: str = "."
    encoding: str = "utf-8"
    newline: str = "\n"


def split(text: str, encoding: str, hints: set[str]) -> tuple[Iterator[list[str]], Dialect]:
    """Return the rows of a text table, with their cells trimmed, and its dialect."""
    if declared := re.match(r'"?sep=(.)"?(?:\r\n?|\n)', text):
        delimiter, text = declared[1], text[declared.end() :]
    else:
        kept = (line for line in lines(text[: 2**22]) if line.strip() and not line.startswith("# "))
        head = list(islice(kept, HEAD_ROWS))
        delimiter = max(",\t;| ", key=lambda candidate: _fit(head, candidate, hints))
    newline = "\r\n" if "\r\n" in text[: 2**20] else "\n"
    return _rows(text, delimiter), Dialect(delimiter, ".", encoding, newline)


def _fit(head: list[str], delimiter: str, hints: set[str]) -> tuple[int, bool, float]:
    try:
        rows = list(csv.reader(head, delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return -1, False, 0
    widths = Counter(len(row) for row in rows if len(row) > 1)
    regular = max(widths.values(), default=0)
    named = max((_score(row, hints) for row in rows), default=0)
    if delimiter == " " and 2 * regular <= len(rows):
        regular = 0
    # Commas also stand in numbers and titles, and spaces everywhere.
    weight = {"\t": 1.3, ";": 1.2, ",": 1.0, "|": 0.9, " ": 0.1}[delimiter]
    return named if named > 1 else 0, delimiter != " " and 2 * regular > len(rows), regular * weight


def _rows(text: str, delimiter: str) -> Iterator[list[str]]:
    number = 0
    try:
        reader = csv.reader(chain(lines(text), [_END]), delimiter=delimiter, skipinitialspace=True)
        for number, row in enumerate(reader, 1):
            if row and row[-1].endswith(_END):
                if row != [_END]:
                    raise InputError(f"row {number}: a quotation mark is never closed.")
                return
            yield [] if delimiter == " " and row[:1] == ["#"] else list(map(str.strip, row))
    except csv.Error:
        raise InputError(
            f"row {number + 1}: a cell is longer than the limit of {csv.field_size_limit():,} characters. "
            "Is a quotation mark never closed?"
        ) from None


def _score(row: list[str], hints: set[str]) -> int:
    # Most cells are numbers, which are quickly seen to be no names.
    cells = set(row)
    starts = set("-0123456789").difference(hint[:1] for hint in hints) if len(cells) > 50 else ()
    return len({key(unescape(cell.strip())) for cell in cells if cell[:1] not in starts} & hints)


def keys(row: list[str]) -> list[str]:
    """Return the keys of the cells that are not empty."""
    return [key(unescape(cell)) for cell in row if cell]


def find_header(head: list[list[str]], hints: set[str]) -> int:
    """Return the position of the header among the first rows that are not empty."""
    filled = [sum(map(bool, row)) for row in head]
    numbers = [sum(map(is_number, row[:50])) for row in head]
    usual = median_high(filled[len(head) // 2 :])
    scores = [_score(row, hints) for row in head]
    named = scores.index(max(scores))
    # One name before numbers, under a full row of words, is the first row of a table with a row per variable.
    has_words = any(filled[i] >= filled[named] - 1 and not numbers[i] for i in range(named))
    is_row = numbers[named] > 0 and (usual <= 2 or (has_words and 2 * numbers[named] >= filled[named]))
    if scores[named] > 1 or (scores[named] == 1 and filled[named] >= usual and not is_row):
        for i in range(named):
            if [*keys(head[i]), "condition"] == keys(head[named]):  # An appended sheet added the column.
                return i
        # Rows of numbers above it would be data, lost in silence.
        if not any(numbers[i] > 1 and filled[i] >= filled[named] for i in range(named)):
            return named
    for i, row in enumerate(head[:-1]):
        if row[0].startswith("# "):
            continue
        # Row names have no heading, so a header may be one short.
        values = numbers[i + 1] + sum(cell.lower() in ("true", "false") for cell in head[i + 1][:50])
        short = filled[i] == usual - 1 and values >= min(max(filled[i] - 1, 1), 49)
        # So may a row of words above numbers, if a column within it has no heading.
        has_gap = filled[i] == usual - 1 and not numbers[i] and numbers[i + 1] > 1 and all(row[:1] + row[usual - 1 :])
        if filled[i] >= usual or (short and all(row[1 : filled[i]])) or (has_gap and len(row) == usual):
            return i
    return 0


def write_table(path: PathLike, rows: Iterable[list[str | float]], dialect: Dialect) -> None:
    """Write cells that are already escaped, atomically, as a workbook or as text."""
    with replacing(path) as temporary:
        if as_path(path).suffix.lower() == ".xlsx":
            excel.write_rows(temporary, rows)
            return
        buffer = StringIO()
        writer = csv.writer(buffer, delimiter=dialect.delimiter, lineterminator=dialect.newline)
        writer.writerows([c if isinstance(c, str) else spell(c, dialect.decimal) for c in row] for row in rows)
        try:
            temporary.write_bytes(buffer.getvalue().encode(dialect.encoding))
        except UnicodeEncodeError:
            temporary.write_bytes(buffer.getvalue().encode("utf-8-sig"))
