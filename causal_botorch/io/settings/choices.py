"""Inputs that take one of several options, such as a solvent, in a levers file and in a table of runs."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...definition import numerals
from ...definition.levers import Setting
from ...errors import InputError
from ...validation import listing, near_match
from ..names import key
from ..notes import warn
from ..tables.table import Table

SEPARATOR = "|"
# A cell such as "95 °C", "<0.1" or "(0.2)" is a number that is badly written. It must not pass for an option.
_AMOUNT = re.compile(r"[<>~≈]? ?[+-]?\d[\d.,]* ?[^\d\s-]{0,7}|\([\d.,]+\)|[\d.,]+-")
# But chemists number their compounds as 1a, 1b and 2a.
_COMPOUND = re.compile(r"\d+[ab]")
_DIGITS = re.compile(r"\d+")


def options_in(cell: str) -> tuple[str, ...]:
    """Read a cell such as `THF|MeCN`."""
    options = tuple(filter(None, (part.strip() for part in cell.split(SEPARATOR))))
    if len(options) < 2 and re.search("[,;/|]", cell):
        raise InputError(f"{cell!r} is not a list of choices. Write {SEPARATOR} between them, as in THF|MeCN.")
    if len(set(map(key, options))) < len(options):
        raise InputError(f"the choices {cell!r} list an option twice.")
    return options


def find_option(options: Sequence[str], text: str) -> str | None:
    """Return the option that a text spells, or None."""
    return (
        text if text in options else next((option for option in options if _identity(option) == _identity(text)), None)
    )


def _identity(text: str) -> str | float:
    """What the spellings of one option share. A spreadsheet may have turned the option 0.5 into 0,50."""
    return numerals.parse(text, comma=".") if numerals.is_number(text) else key(text)


def as_doses(setting: Setting) -> dict[Any, float]:
    """Return a setting of numbers alone, in which each option is a lever of its own at the dose 1."""
    known = ((name, value) for name, value in setting.items() if value is not None)
    return dict((f"{name}={value}", 1.0) if isinstance(value, str) else (name, value) for name, value in known)


class Choices:
    """Reads the inputs' columns of text, in one or more tables, as the numbers of their options from 1 up.

    Args:
        declared: By input, the options that a levers file lists. With none, it says that the input is a number.
            An input that it does not mention is a choice if its column is text, among the options that it has there.
        known: The same, as earlier tables showed it. A choice may gain further options.
    """

    def __init__(self, declared: Mapping[Any, Sequence[str]], known: Mapping[Any, Sequence[str]] | None = None) -> None:
        known = known or {}
        self._declared = {name: () for name, options in known.items() if not options} | dict(declared)
        self._options = {name: list(options) for name, options in {**known, **declared}.items() if options}

    def numbers(self, table: Table, columns: Sequence[int], inputs: Mapping[Any, int]) -> np.ndarray:
        """As `table.numbers`, where the columns of some of these `inputs` may hold options."""
        choices = {column: name for name, column in inputs.items() if self._is_choice(name, table, column)}
        if not choices:
            return table.numbers(columns)
        result = np.empty((len(table), len(columns)))
        plain = [place for place, column in enumerate(columns) if column not in choices]
        result[:, plain] = table.numbers([columns[place] for place in plain])
        for column, name in choices.items():
            result[:, columns.index(column)] = self._codes(name, table, column)
        return result

    def _is_choice(self, name: Any, table: Table, column: int) -> bool:
        if name in self._options or name in self._declared:
            return name in self._options
        cells = [cell for cell in table.text(column) if not numerals.is_missing(cell)]
        amounts = sum(numerals.is_number(cell) or bool(_AMOUNT.fullmatch(cell)) for cell in cells)
        return 2 * amounts < len(cells) or sum(bool(_COMPOUND.fullmatch(cell)) for cell in set(cells)) > 1

    def _codes(self, name: Any, table: Table, column: int) -> list[float]:
        cells = table.text(column)
        options = self._options.setdefault(name, [])
        # An exact spelling wins, and otherwise the first option.
        codes: dict[str, float] = {option: code for code, option in enumerate(options, 1)}
        alike = {_identity(option): code for option, code in reversed(codes.items())}
        commonest = {_identity(cell): cell for cell, _ in reversed(Counter(cells).most_common())}
        for row, cell in enumerate(cells):
            if cell not in codes:
                identity = _identity(cell)
                if identity not in alike:
                    with table.at(row, column):
                        alike[identity] = self._new_code(name, commonest[identity])
                codes[cell] = alike[identity]
        result = [codes[cell] for cell in cells]
        if name not in self._declared:
            self._warn_of_slips(name, result)
        return result

    def _warn_of_slips(self, name: Any, codes: list[float]) -> None:
        """Warn of an option that only one row has, and that nearly spells one that several have."""
        counts = Counter(self._options[name][int(code) - 1] for code in codes if not math.isnan(code))
        usual = [option for option, count in counts.items() if count > 1]
        for option, count in counts.items():
            # L1 and L19 are two of a series.
            others = [other for other in usual if _DIGITS.sub("0", other) != _DIGITS.sub("0", option)]
            if count == 1 and (close := near_match(option, others)) is not None:
                warn(f"One row's {name!r} is {option!r}, which was read as an option of its own. Is it {close!r}?")

    def _new_code(self, name: Any, cell: str) -> float:
        options = self._options[name]
        # Elsewhere "none" is a missing value, but among additives it is an option.
        if numerals.is_missing(cell) and key(cell) != "none":
            return math.nan
        if name in self._declared:
            raise InputError(
                f"{cell[:60]!r} is none of the choices of {name!r}, {listing(options)}. "
                "Correct it, or add it to the levers file."
            )
        options.append(cell)
        return len(options)

    def options(self, name: Any) -> tuple[str, ...]:
        """Return an input's options so far, or none if it is a number."""
        return tuple(self._options.get(name, ()))

    def spelled(self, setting: Setting) -> Setting:
        """Return a setting with each option in place of its number."""
        options = self._options
        return {name: options[name][int(v) - 1] if v and name in options else v for name, v in setting.items()}
