"""A table of text cells that knows where each came from."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from itertools import chain, islice

import numpy as np
from numpy.dtypes import StringDType

from ...atomic import PathLike
from ...definition import numerals
from ...errors import InputError
from ..names import escape, key, unescape
from ..notes import tell, warn
from . import excel, foreign
from .dialect import HEAD_ROWS, Dialect, find_header, keys, split
from .limits import MAX_CELLS
from .text import HDF5, MAX_TABLE_BYTES, ZIP, read_text, signature

MAX_COLUMNS = 100_000
_BLOCK_CELLS = 200_000
# Whether a column holds numbers is judged by so many of its cells.
_JUDGED_CELLS = 1000


class Table:
    """The rows under a header. Titles, empty rows and repeats of the header are left out.

    Attributes:
        heading: The header's cells as they stand; empty where a column has no name.
        header: The names in them.
        cells: `n x m` trimmed strings, packed at 16 bytes each where they are short. Older NumPy 2 corrupts
            long ones that an array indexes, unless it is a lone mask: write `cells[:, column][mask]`.
        rows: Each row's number, as a spreadsheet shows it.
        header_row: The header's number.
        above: The rows above the header.
        width: How many columns the header spans. Cells beyond it are suspect in a text file.
        dialect: How the text was saved; None for a workbook.
    """

    def __init__(
        self, rows: Iterable[list[str]], dialect: Dialect | None, hints: set[str], decimal: str | None = None
    ) -> None:
        if decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', got {decimal!r}.")
        self.dialect, self._decimal = dialect, decimal
        numbered = _numbered(rows)
        head = list(islice(numbered, HEAD_ROWS))
        if not head:
            raise InputError("the table is empty.")
        first = find_header([row for _, row in head], hints)
        self.above = [row for _, row in head[:first]]
        self.header_row, self.heading = head[first]
        self.width = len(self.heading)
        lengths = self._pack(chain(head[first + 1 :], numbered))
        if self._has_bare_row_names(lengths):
            self.heading, self.width = ["", *self.heading], self.width + 1
        self.heading = (self.heading + [""] * self.cells.shape[1])[: self.cells.shape[1]]
        self.header = [unescape(cell) for cell in self.heading]

    def _pack(self, body: Iterator[tuple[int, list[str]]]) -> np.ndarray:
        """Store the rows a block at a time, and return their lengths."""
        names = keys(self.heading)
        start = next(i for i, cell in enumerate(self.heading) if cell)
        opening = {self.heading[start], names[0], names[0].upper(), names[0].title()}
        opening.add(escape(unescape(self.heading[start])))
        blocks, block, numbers, lengths, width = [], [], [], [], self.width
        for number, row in body:
            if not opening.isdisjoint(row[start : start + 2]) and _repeats(row, names):
                continue
            width = max(width, len(row))
            block.append(row)
            numbers.append(number)
            lengths.append(len(row))
            if len(numbers) * width > MAX_CELLS:
                raise InputError(f"the table has more than the limit of {MAX_CELLS:,} cells.")
            if len(block) * width > _BLOCK_CELLS:
                blocks.append(_block(block, width))
                block = []
        blocks.append(_block(block, width))
        self.rows = np.array(numbers, dtype=np.int64)
        self.cells: np.ndarray = np.zeros((len(numbers), width), dtype=StringDType())
        stop = len(numbers)
        while blocks:
            last = blocks.pop()
            self.cells[stop - len(last) : stop, : last.shape[1]] = last
            stop -= len(last)
        return np.array(lengths)

    def _has_bare_row_names(self, lengths: np.ndarray) -> bool:
        """R's `write.table` gives the row names no heading, so the header is one cell short."""
        if self.dialect is None or not len(lengths) or not lengths.min() == lengths[0] == self.width + 1:
            return False
        names, last = [cell for cell in self.cells[:, 0].tolist() if cell], self.cells[:, self.width].tolist()
        if self.dialect.delimiter == "," and all(map(numerals.is_number, names)):
            # Other numbers may be the halves of a number with a decimal comma.
            return names == [str(i + 1) for i in range(len(names))] and any(last) and self.width > 1
        return len(set(names)) == len(names) and any(last) and "@" not in last[0]

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def names(self) -> list[str]:
        """What messages and options call the columns. One with no heading is called by its number, as `column 1`."""
        return [name or f"column {i + 1}" for i, name in enumerate(self.header)]

    def keep(self, rows: np.ndarray) -> None:
        """Leave out the rows that a mask does not mark."""
        self.cells, self.rows = self.cells[rows], self.rows[rows]

    def text(self, column: int) -> list[str]:
        """Return the names in a column."""
        cells = self.cells[:, column].tolist()
        names = {cell: unescape(cell) for cell in set(cells)}
        return [names[cell] for cell in cells]

    def holds_numbers(self, column: int) -> bool:
        cells = self.cells[:, column]
        filled = cells[~_blank(cells)]
        # The runs that were made may come after thousands that are pending.
        parts = (filled[start : start + _JUDGED_CELLS].tolist() for start in range(0, len(filled), _JUDGED_CELLS))
        return numerals.mostly_numbers(next((part for part in parts if any(map(numerals.has_value, set(part)))), []))

    def is_plain(self, column: int) -> bool:
        """Whether a column has nothing but plain numbers and blanks, which is quickly seen."""
        cells = self.cells[:, column]
        return _plain(cells, frozenset("," if _has(cells, ",").any() else ".")) is not None

    def has_percents(self, column: int) -> bool:
        return bool(_has(self.cells[:, column], "%").any())

    def place(self, row: int, column: int | None = None) -> str:
        """Say where a cell is, by its position in `cells`."""
        if column is None:
            return f"row {self.rows[row]}"
        return f"row {self.rows[row]}, column {self.header[column] or column + 1!r}"

    @contextmanager
    def at(self, row: int, column: int | None = None) -> Iterator[None]:
        """Put a cell's place before a complaint about it."""
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.place(row, column)}: {error}") from None

    def refuse_overflow(self, allowed: int | None = None) -> None:
        """Refuse a row longer than the header, because its cells may have slipped."""
        for column in range(self.width, self.cells.shape[1] if self.dialect else 0):
            if column != allowed and len(rows := np.flatnonzero(self.cells[:, column] != "")):
                raise InputError(
                    f"{self.place(rows[0], column)}: {self.cells[rows[0], column][:60]!r} lies beyond the "
                    "header's last column. Is a heading missing, or does a cell hold the delimiter?"
                )

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """Return `n x len(columns)` floats, NaN where missing. Together they settle the decimal mark."""
        marks = self._marks(columns)
        point = "" if self._decimal == "," else "." if "," not in marks else None
        comma = {frozenset(","): ".", frozenset("."): ""}.get(marks)
        if self.dialect and marks == {","}:
            self.dialect = replace(self.dialect, decimal=",")
        result = np.empty((len(self), len(columns)), order="F")
        for k, column in enumerate(columns):
            cells = self.cells[:, column]
            if (values := _plain(cells, marks)) is not None:
                result[:, k] = values
                continue
            for row, cell in enumerate(cells.tolist()):
                try:
                    result[row, k] = numerals.parse(cell, point=point, comma=comma)
                except ValueError as error:
                    raise InputError(f"{self.place(row, column)}: {error}") from None
            if self.has_percents(column):
                self._explain_percents(column, result[:, k])
        return result

    def _explain_percents(self, column: int, values: np.ndarray) -> None:
        """Say how a column's percent signs were read, and warn if its other cells look like fractions."""
        is_percent = _has(self.cells[:, column], "%")
        first = int(is_percent.argmax())
        reading = f"{self.cells[first, column]} was read as {values[first]:g}"
        tell(f"The column {self.names[column]!r} has percent signs: {reading}.")
        bare = np.where(is_percent, 0.0, np.nan_to_num(values))
        if 0 < bare.max() <= 1 < values[is_percent].max():
            row = int(bare.argmax())
            warn(f"In {self.place(row, column)}, {bare[row]:g} was read as {bare[row]:g}%. Is it {100 * bare[row]:g}%?")

    def _marks(self, columns: Sequence[int]) -> frozenset[str]:
        if self._decimal:
            return frozenset(self._decimal)
        if not any(_has(self.cells[:, column], ",").any() for column in columns):
            return frozenset(".")
        marks = set()
        for mark in ",.":
            holders = chain.from_iterable(self.cells[:, c][_has(self.cells[:, c], mark)] for c in columns)
            marks.add(next(filter(None, map(numerals.decimal_mark, holders)), ""))
        semicolons = self.dialect is not None and self.dialect.delimiter == ";"
        return frozenset(marks - {""} or ("," if semicolons else ""))


def _numbered(rows: Iterable[list[str]]) -> Iterator[tuple[int, list[str]]]:
    for number, row in enumerate(rows, 1):
        if len(row) > MAX_COLUMNS:
            raise InputError(f"row {number}: there are more than the limit of {MAX_COLUMNS:,} columns.")
        if "".join(row).strip("-"):  # Dashes alone are a rule, or a row of no units.
            yield number, row


def _repeats(row: list[str], names: list[str]) -> bool:
    """Whether a row is the header again, perhaps with the column that a sheet of experiments adds."""
    # A sheet gives that heading to row names too.
    named_first = ["condition", *names[1:]] if not names[0] else ["condition", *names]
    if keys(row) not in (names, [*names, "condition"], named_first):
        return False
    # Numbers are data, and so is a name that was quoted for no other reason than to say so.
    is_marked = any(cell.startswith("'\"") and escape(unescape(cell)) != cell for cell in row)
    return not is_marked and not all(numerals.is_number(cell) for cell in row if cell)


def _block(rows: list[list[str]], width: int) -> np.ndarray:
    padded = [row if len(row) == width else row + [""] * (width - len(row)) for row in rows]
    return np.array(padded, dtype=StringDType()).reshape(len(rows), width)


def _has(cells: np.ndarray, text: str) -> np.ndarray:
    return np.strings.find(cells, text) >= 0


def _blank(cells: np.ndarray) -> np.ndarray:
    return (cells == "") | (cells == "NA")


def _plain(cells: np.ndarray, marks: frozenset[str]) -> np.ndarray | None:
    """Convert a column at once, if it holds nothing but plain numbers and blanks."""
    if _has(cells, "_").any() or ("," in marks and _has(cells, ".").any()):
        return None
    if marks == {","}:
        cells = np.strings.replace(cells, ",", ".")
    values, filled = np.full(len(cells), np.nan), ~_blank(cells)
    with suppress(ValueError), np.errstate(all="ignore"):
        values[filled] = (cells if filled.all() else cells[filled]).astype(np.float64)
        return None if np.isinf(values).any() else values
    return None


def read_table(
    path: PathLike,
    expected: Iterable[object],
    *,
    names: Iterable[object] = (),
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Table:
    """Read a text table or a workbook. `expected` has names that its header may hold, `names` its cells."""
    hints = {key(str(name)) for name in expected}
    kind = signature(path)
    if kind == HDF5:
        raise InputError("this is an HDF5 file, where a CSV, TSV or xlsx table is needed.")
    if kind == ZIP:
        foreign.refuse_archive(path)
        with closing(excel.read_rows(path, sheet, hints)) as rows:
            return Table(rows, None, hints, decimal)
    if sheet is not None:
        raise InputError(f"the sheet {sheet!r} was asked for, but this is not a workbook.")
    text, encoding = read_text(path, encoding, MAX_TABLE_BYTES, hints | {key(str(name)) for name in names})
    return Table(*split(text, encoding, hints), hints, decimal)
