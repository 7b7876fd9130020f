"""Read numbers as they are written around the world, and refuse those that could be two."""

import math
import re
import unicodedata
from collections.abc import Iterable
from enum import Enum, auto

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "nd", "n.d.", "missing", "<na>"}
    | {"#n/a", "#na", "#nv", "-", "--", "–", "—", ".", "?"}
)
_PLAIN = re.compile(r"[+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?")
_TWO_WAYS = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([., '’])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)([.,])[0-9]+)?")
_PENDING = re.compile(
    r"pending|planned|scheduled|queued|running|ongoing|waiting|awaiting(?: \w+)?|in progress|tb[dac]|to ?do|to run"
    r"|to be (?:run|done|measured|determined)|not (?:yet|(?:yet )?(?:run|done|started)(?: yet)?)"
)
_FAILED = ("failed", "fail", "failure")
# Such as #DIV/0!, #NAME?, #N/A and #WERT!, a column that was too narrow, and LibreOffice's Err:502.
_ERROR = re.compile(r"#[¡¿]?[\w/.]+[!?]|#n/?[av]|#getting_data|#{3,}|err:\d{3}")
_BOUND = re.compile(r"(?:[<>]=?|[≤≥⩽⩾])\s*(.+)")


class Kind(Enum):
    """What a cell holds, where a number is expected."""

    NUMBER = auto()
    BOUND = auto()
    MISSING = auto()
    PENDING = auto()
    FAILED = auto()
    ERROR = auto()
    TEXT = auto()


# What a reader says of a cell that is no plain number. The first is about any with a percent sign.
REMARKS = {
    Kind.NUMBER: "is read without its percent sign, so 63% is 63.",
    Kind.BOUND: "is only a bound, and is taken as the result. The true one lies beyond it.",
    Kind.ERROR: "is a spreadsheet's error, and is taken as missing.",
}


def kind_of(cell: str) -> Kind:
    if is_number(_without_percent(cell)):
        return Kind.NUMBER
    if _ERROR.fullmatch(cell.lower()):
        return Kind.ERROR
    if is_missing(cell):
        return Kind.MISSING
    if is_number(_without_percent(bound_in(cell))):
        return Kind.BOUND
    words = " ".join(re.findall(r"[^\W_]+", _tidy(cell).lower()))
    if _PENDING.fullmatch(words):
        return Kind.PENDING
    return Kind.FAILED if words in _FAILED else Kind.TEXT


def has_value(cell: str) -> bool:
    return kind_of(cell) in (Kind.NUMBER, Kind.BOUND, Kind.TEXT)


def bound_in(cell: str) -> str:
    """Return the `90` of `>90`, and any other cell as it is."""
    match = _BOUND.fullmatch(_tidy(cell))
    return match[1] if match else cell


def _without_percent(cell: str) -> str:
    return _tidy(cell).removesuffix("%").rstrip()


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
    kinds = list(map(kind_of, cells))
    return kinds.count(Kind.NUMBER) + kinds.count(Kind.BOUND) >= max(1, kinds.count(Kind.TEXT))


def decimal_mark(cell: str) -> str | None:
    """Return the decimal mark that this cell proves, if it does. `1,234` proves none."""
    cell = _without_percent(cell)
    if _TWO_WAYS.fullmatch(cell):
        return None
    if _PLAIN.fullmatch(cell):
        return "," if "," in cell else "." if "." in cell else None
    grouped = _GROUPED.fullmatch(cell)
    return grouped[2] or {",": ".", ".": ","}.get(grouped[1]) if grouped else None


def parse(cell: str, *, point: str | None = ".", comma: str | None = None) -> float:
    """Return a cell's value, NaN if it is missing, or raise a `ValueError` with the cause. `63%` is 63.

    `point` and `comma` replace the mark in `1.234` and `1,234`: "." for a decimal mark, "" for a thousands
    separator, None where the table leaves it open.
    """
    if is_missing(cell):
        return math.nan
    text = _without_percent(cell)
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
            what = {Kind.ERROR: "a spreadsheet error", Kind.BOUND: "a bound"}.get(kind_of(cell), "text")
            raise ValueError(f"{cell[:60]!r} is {what}, not a number.")
    value = float(text.replace(",", "."))
    if math.isinf(value):
        raise ValueError(f"{cell[:60]!r} is infinite.")
    return value


def spell(value: float, decimal: str = ".") -> str:
    """Write a number so that it reads back exactly, in any table."""
    text = repr(float(value) + 0.0).removesuffix(".0").replace("e+", "e")
    return (text + "0" if _TWO_WAYS.fullmatch(text) else text).replace(".", decimal)
