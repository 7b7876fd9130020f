"""The cells of a DataFrame of runs, as labs fill them and as a CSV file gives them back."""

import json
import math
from collections.abc import Hashable, Iterable
from contextlib import suppress
from typing import Any

import pandas as pd

from .. import validation
from ..definition import numerals
from ..definition.choices import Blend, Choice
from ..definition.numerals import Kind
from ..errors import InputError

_BLEND = "blend "
_NOT_DETECTED = ("nd", "n.d.")
# The likeliest options among the texts that `pandas.read_csv` takes for an empty cell.
_READ_AS_EMPTY = ("", "None", "NA", "N/A", "n/a", "null", "NULL", "nan", "NaN")


def is_empty(cell: Any) -> bool:
    return not cell.strip() if isinstance(cell, str) else pd.isna(cell) is True


def kind_of(cell: Any) -> Kind:
    """What a cell holds, where a number is expected. Anything but text is left for `validation.number` to judge."""
    if isinstance(cell, str):
        return numerals.kind_of(cell.strip())
    return Kind.MISSING if is_empty(cell) else Kind.NUMBER


class Numbers:
    """Reads the numbers of one table, and remembers the cells that were more than a plain number."""

    def __init__(self, cells: Iterable[Any]) -> None:
        marks = {numerals.decimal_mark(cell.strip()) for cell in cells if isinstance(cell, str)}
        # Beside a decimal comma, the point of 1.234 may separate thousands.
        self._point = None if "," in marks else "."
        self._comma = "." if marks - {None} == {","} else None
        self._remarked: dict[Kind, list[str]] = {}

    def read(self, cell: Any, label: Hashable, title: Hashable, *, is_result: bool = False) -> float:
        """The value in the row with this label and the column with this title, or NaN if it has none."""
        if type(cell) is float and not math.isinf(cell):
            return cell
        if not isinstance(cell, str):
            return math.nan if is_empty(cell) else validation.number(f"The value of {title!r}", cell)
        text = cell.strip()
        kind = numerals.kind_of(text)
        if text.lower() in _NOT_DETECTED:
            raise InputError(
                f"{cell!r} in the column {title!r} may mean not detected, or not determined. Write a bound such as "
                "<0.1 for the first, and NaN for the second."
            )
        place = f"Row {label!r}, column {title!r}: {cell!r}"
        if kind in (Kind.BOUND, Kind.ERROR):
            self._remarked.setdefault(kind, []).append(place)
        if kind in (Kind.MISSING, Kind.PENDING, Kind.ERROR):
            return math.nan
        if text.endswith("%"):
            self._remarked.setdefault(Kind.NUMBER, []).append(place)
        try:
            return numerals.parse(numerals.bound_in(text) if is_result else text, point=self._point, comma=self._comma)
        except ValueError as error:
            raise InputError(f"In the column {title!r}, {error}") from None

    def warnings(self) -> list[str]:
        """One for each kind of cell that was no plain number, which names the first."""
        return [
            f"{places[0]} {numerals.REMARKS[kind]}" + f" The table has {len(places):,} such cells." * (len(places) > 1)
            for kind, places in self._remarked.items()
        ]


def option_in(cell: Any, choice: Choice) -> Any:
    """The option or the `Blend` that a cell names, or None if it is empty. A CSV file may have turned "07" into 7.0."""
    if isinstance(cell, str) and cell in choice.values:
        return cell
    if is_empty(cell):
        return None
    if isinstance(cell, str) and cell.startswith(_BLEND):
        with suppress(ValueError, KeyError, TypeError):
            shares = json.loads(cell.removeprefix(_BLEND))
            if len(shares) == len(choice.values):
                return Blend(tuple(float(shares[str(option)]) for option in choice.values))
    alike = [option for option in choice.values if _parsed(option) == _parsed(cell)]
    if len(alike) > 1 and all(isinstance(option, str) for option in alike):
        raise InputError(
            f"{cell!r} could be any of the choices {validation.listing(alike)} of {choice.name!r}. Read the file with "
            "dtype=str."
        )
    return alike[0] if len(alike) == 1 else cell


def _parsed(value: Any) -> Any:
    """What is left of a value after a CSV file, in which text that spells a number or a flag becomes one."""
    text = str(value).strip()
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    with suppress(ValueError):
        return f"{float(text):.12g}"
    return text


def option_read_as_empty(choice: Choice) -> Any:
    """The one option, such as the ligand "None", that `pandas.read_csv` turns into an empty cell. Otherwise None."""
    options = [option for option in choice.values if option in _READ_AS_EMPTY]
    return options[0] if len(options) == 1 else None


def blend_text(choice: Choice, blend: Blend) -> str:
    """A blend as `option_in` reads it."""
    return _BLEND + json.dumps(dict(zip(map(str, choice.values), blend.shares, strict=True)), ensure_ascii=False)
