"""The columns of a table of runs: what they are called, and where a given table has them."""

from collections.abc import Hashable, Iterable
from typing import Any

import pandas as pd

from ..definition.levers import Levers
from ..errors import InputError
from ..validation import Names, near_match

BLOCK = "block"
FAILED = "failed"
N_SAMPLES = "n_samples"
SAMPLE_OF = "sample_of"
SEM_SUFFIX = "_sem"
_EXTRAS = (BLOCK, FAILED, N_SAMPLES, SAMPLE_OF)
_YES = ("true", "yes", "y", "x", "1", "1.0", "failed")
_NO = ("false", "no", "n", "0", "0.0", "", "ok")


class Titles:
    """The title of each column, by what it holds. A name that is taken is qualified, as in "erk (lever)".

    Attributes:
        variables, inputs: Those of the variables, and of the levers and contexts.
        errors: By variable, that of its standard errors.
        extras: Those of `block`, `failed`, `n_samples` and `sample_of`.
    """

    def __init__(self, levers: Levers) -> None:
        self._taken: set[str] = set()
        self.variables = {name: self._free(name, "variable") for name in levers.variables}
        self.inputs = {name: self._free(name, "lever") for name in levers.inputs}
        self.errors = {name: self._free(f"{name}{SEM_SUFFIX}", "error") for name in levers.variables}
        self.extras = {name: self._free(name, "run") for name in _EXTRAS}

    def _free(self, title: Hashable, role: str) -> Hashable:
        while str(title) in self._taken:
            title = f"{title} ({role})"
        self._taken.add(str(title))
        return title


class Columns:
    """The positions that a table has for the columns of `Titles`, under the same attributes.

    Attributes:
        unread: The titles of its other columns.
    """

    def __init__(self, levers: Levers, table: pd.DataFrame, what: str = "runs") -> None:
        self._header = Names("column", table.columns)
        titles = list(map(str, self._header))
        if len(set(titles)) < len(titles):
            raise InputError(f"{what} has two columns named {max(titles, key=titles.count)!r}.")
        self.titles = Titles(levers)
        self.variables = self.find(self.titles.variables)
        self.inputs = self.find(self.titles.inputs)
        self.errors = self.find(self.titles.errors)
        self.extras = self.find(self.titles.extras)
        taken = {place for some in (self.variables, self.inputs, self.errors, self.extras) for place in some.values()}
        self.unread = [title for place, title in enumerate(self._header) if place not in taken]
        # The table may be from a problem in which this lever was named like a variable.
        for name, place in self.find({name: f"{name} (lever)" for name in levers.inputs}).items():
            if place not in taken:
                self.inputs[name] = place
                self.unread.remove(self._header[place])

    def find(self, titles: dict[Any, Any]) -> dict[Any, int]:
        """By the same keys, the positions of those of these titles that the table has."""
        return {name: place for name, title in titles.items() if (place := self._header.find(title)) is not None}

    def misspellings(self) -> Iterable[str]:
        """Warn of each unread column whose title is close to one that the table lacks."""
        titles = self.titles
        absent = [title for name, title in titles.inputs.items() if name not in self.inputs]
        absent += [titles.extras[name] for name in (BLOCK, FAILED) if name not in self.extras]
        absent += [title for name, title in titles.errors.items() if name not in self.errors]
        for title in self.unread:
            close = near_match(title, absent)
            # Many short titles share three letters with "block".
            if close is not None and (close not in _EXTRAS or str(title).strip().lower()[:1] == str(close)[0]):
                yield f"The column {title!r} was not read. Is it meant to be {close!r}?"


def has_failed(cell: Any) -> bool:
    """Read a cell of the column `failed`."""
    word = str(cell).strip().lower()
    if word not in (*_YES, *_NO):
        raise InputError(f"{FAILED!r} must be yes, no or empty, got {cell!r}.")
    return word in _YES
