"""Read numbers as they are written around the world, and refuse those that could be two."""

import math
import re
import unicodedata
from collections.abc import Iterable

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "nd", "n.d.", "missing", "<na>"}
    | {"#n/a", "#na", "#nv", "-", "--", "–", "—", ".", "?"}
)
_PLAIN = re.compile(r"[+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?")
_TWO_WAYS = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([., '’])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)([.,])[0-9]+)?")


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def _tidy(cell: str) -> str:
    if cell.isascii():
        return cell
    # Superscripts stay, or 10² would become 102.
    letters = (c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in cell)
    return "".join(letters).replace("−", "-").replace("–", "-")


def is_number(cell: str) -> bool:
    cell = _tidy(cell)
    return bool(_PLAIN.fullmatch(cell) or _GROUPED.fullmatch(cell))


def mostly_numbers(cells: Iterable[str]) -> bool:
    """Whether a column holds numbers, so that a word in it is a mistake to be reported."""
    filled = [is_number(cell) for cell in cells if not is_missing(cell)]
    return 2 * sum(filled) >= len(filled) > 0


def decimal_mark(cell: str) -> str | None:
    """Return the decimal mark that this cell proves, if it does. `1,234` proves none."""
    cell = _tidy(cell)
    if _TWO_WAYS.fullmatch(cell):
        return None
    if _PLAIN.fullmatch(cell):
        return "," if "," in cell else "." if "." in cell else None
    grouped = _GROUPED.fullmatch(cell)
    return grouped[2] or {",": ".", ".": ","}.get(grouped[1]) if grouped else None


def parse(cell: str, *, point: str | None = ".", comma: str | None = None) -> float:
    """Return a cell's value, NaN if it is missing, or raise a `ValueError` with the cause.

    `point` and `comma` replace the mark in `1.234` and `1,234`: "." for a decimal mark, "" for a thousands
    separator, None where the table leaves it open.
    """
    if is_missing(cell):
        return math.nan
    text = _tidy(cell)
    if doubt := _TWO_WAYS.fullmatch(text):
        mark = point if doubt[1] == "." else comma
        if mark is None:
            raise ValueError(
                f"{cell!r} is ambiguous: {doubt[1]!r} could be a decimal mark or a thousands separator. "
                "Write all numbers in one way, without thousands separators, or give the decimal mark."
            )
        text = text.replace(doubt[1], mark)
    elif not _PLAIN.fullmatch(text):
        if grouped := _GROUPED.fullmatch(text):
            text = text.replace(grouped[1], "")
        elif text.lower().lstrip("+-") not in ("inf", "infinity"):
            what = "a spreadsheet error" if text.startswith("#") else "text"
            raise ValueError(f"{cell[:60]!r} is {what}, not a number. Leave a missing value empty.")
    value = float(text.replace(",", "."))
    if math.isinf(value):
        raise ValueError(f"{cell[:60]!r} is infinite. Leave a missing value empty.")
    return value


def spell(value: float, decimal: str = ".") -> str:
    """Write a number so that it reads back exactly, in any table."""
    text = repr(float(value) + 0.0).removesuffix(".0").replace("e+", "e")
    return (text + "0" if _TWO_WAYS.fullmatch(text) else text).replace(".", decimal)
