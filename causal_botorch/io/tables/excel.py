"""Rows in and out of .xlsx workbooks."""

import re
import warnings
import zipfile
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from decimal import Decimal
from importlib import import_module
from pathlib import Path
from typing import Any

from ...atomic import PathLike, as_path
from ...definition.numerals import spell
from ...errors import InputError
from ...validation import listing
from ..names import Matcher, key
from .text import MAX_TABLE_BYTES

MAX_ROWS, MAX_COLUMNS = 2**20, 2**14  # The format's own.
MAX_CELLS = 20_000_000
# In a number format, what is quoted or escaped is only printed, and scales nothing.
_LITERAL = re.compile(r'"[^"]*"|[\\_*].')


def optional(module: str, extra: str) -> Any:
    """Import a package that an extra brings."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f'this kind of file needs {module}. In the clone of causal-botorch: pip install ".[{extra}]"'
        ) from None


def read_rows(path: PathLike, sheet: str | None, hints: set[str]) -> Generator[list[str], None, None]:
    """Yield every row of a sheet as text. Of several sheets, one alone may hold the names in `hints`."""
    openpyxl = optional("openpyxl", "excel")
    try:
        with as_path(path).open("rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # About styles and extensions.
            with zipfile.ZipFile(file) as archive:
                if sum(part.file_size for part in archive.infolist()) > MAX_TABLE_BYTES:
                    raise InputError(f"unpacked, it is larger than the limit of {MAX_TABLE_BYTES >> 20} MiB.")
            with (
                closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as values,
                closing(openpyxl.load_workbook(file, read_only=True)) as formulas,
            ):
                title = _choose(values, sheet, hints)
                yield from _unmerged(_rows(values[title], formulas[title]), _merged(values[title]), hints)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets through whatever its ZIP and XML readers raise.
        raise InputError(f"this is not a readable .xlsx workbook ({error}).") from None


def _choose(book: Any, sheet: str | None, hints: set[str]) -> str:
    if sheet is not None:
        return Matcher("sheet", [page.title for page in book.worksheets]).get(str(sheet))
    scores = {}
    for page in book.worksheets:
        page.reset_dimensions()
        rows = page.iter_rows(max_row=100, values_only=True)
        cells = {key(cell) for row in rows for cell in row if cell is not None}
        if cells and page.sheet_state == "visible":
            scores[page.title] = len(cells & hints)
    best = [title for title, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise InputError(f"the sheets {listing(best)} could each be the table. Name the sheet to read.")
    return best[0] if best else book.worksheets[0].title


def _rows(values: Any, formulas: Any) -> Iterator[list[str]]:
    for page in (values, formulas):
        page.reset_dimensions()  # Many programs record a wrong size.
    sources, spanned = enumerate(formulas.iter_rows(values_only=True)), 0
    for number, row in enumerate(values.iter_rows()):
        spanned += len(row)
        if number >= MAX_ROWS or spanned > MAX_CELLS:
            raise InputError(f"the sheet spans more than the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells.")
        cells = [_shown(cell) for cell in row]
        # A formula that was never calculated looks empty. It is passed on as text, to be reported if used.
        blank = [i for i, cell in enumerate(row) if cell.value is None and cell.data_type == "n"]
        if blank := [i for i in blank if hasattr(row[i], "row")]:
            source = next(source for n, source in sources if n == number)
            for i in blank:
                cells[i] = _text(source[i])
        while cells and not cells[-1]:
            cells.pop()
        yield cells


def _merged(page: Any) -> dict[int, list[tuple[int, int]]]:
    """By first row, the column and the last row of each cell that is merged downwards. Rows count from 1."""
    range_boundaries = optional("openpyxl.utils", "excel").range_boundaries
    ranges, tail = set(), b""
    # A sheet that is read row by row has no public list of them.
    with page._get_source() as source:  # noqa: SLF001
        while block := source.read(2**20):
            ranges.update(re.findall(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', tail + block))
            tail = block[-60:]
    result: dict[int, list[tuple[int, int]]] = {}
    for left, top, _, bottom in (range_boundaries(text.decode()) for text in ranges):
        result.setdefault(top, []).append((left - 1, bottom))
    return result


def _unmerged(
    rows: Iterable[list[str]], merged: dict[int, list[tuple[int, int]]], hints: set[str]
) -> Iterator[list[str]]:
    """Fill each merged cell down, but for headings, and into rows that are otherwise empty."""
    running: list[tuple[int, int, str]] = []
    for number, cells in enumerate(rows, 1):
        running = [item for item in running if item[1] >= number]
        for column, _, text in running if cells else ():
            cells += [""] * (column + 1 - len(cells))
            cells[column] = text
        for column, last in merged.get(number, ()):
            if column < len(cells) and key(cells[column]) not in hints:
                running.append((column, last, cells[column]))
        yield cells


def _shown(cell: Any) -> str:
    """A cell's text. One into which 63% was typed stores 0.63, and is read as it is shown and saved to a CSV file."""
    is_number = isinstance(cell.value, int | float) and not isinstance(cell.value, bool)
    if is_number and "%" in cell.number_format and "%" in _LITERAL.sub("", cell.number_format):
        return spell(float(100 * Decimal(repr(cell.value)))) + "%"
    return _text(cell.value)


def _text(value: Any) -> str:
    if isinstance(value, float):
        return spell(value)
    return "" if value is None else str(value).strip().removesuffix(" 00:00:00")


def write_rows(path: Path, rows: Iterable[list[str | float]]) -> None:
    """Write a workbook in which text is never a formula and numbers keep every digit."""
    book = optional("openpyxl", "excel").Workbook()
    page = book.active
    for number, row in enumerate(rows, 1):
        if number > MAX_ROWS or len(row) > MAX_COLUMNS:
            raise InputError(f"A workbook holds {MAX_ROWS:,} rows of {MAX_COLUMNS:,} columns. Write a .csv.")
        for column, value in enumerate(row, 1):
            if isinstance(value, float):
                # Given a float, openpyxl would keep 16 of its 17 digits.
                page.cell(number, column, repr(value)).data_type = "n"
            elif len(value) > 32767:
                raise InputError("A workbook's cell holds 32,767 characters. Write a .csv.")
            elif value:
                bare = value[1:] if value.startswith(("'=", "'+", "'-", "'@")) else value
                cell = page.cell(number, column, bare)
                cell.data_type, cell.quotePrefix = "s", bare != value
    book.save(path)
