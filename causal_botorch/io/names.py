"""Match names as people type them, and carry any name through a spreadsheet."""

import json
import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ..errors import InputError
from ..validation import listing, near_match

_MONTH = "(?:jan|feb|m[aä]r|mrz|apr|ma[yi]|jun|jul|aug|sept?|o[ck]t|nov|de[cz])"
_DATE = re.compile(
    rf"\d\d?(?:[-/]|\. ?){_MONTH}\.?(?:[-/ ]\d{{2,4}})?|(?:mar|sep|dec|oct)-\d\d"
    r"|\d{4}-\d\d-\d\d(?:[ T][\d:]+)?|\d\d?[/.]\d\d?[/.](?:19|20)\d\d|\d\d?/\d\d?/\d\d",
    re.IGNORECASE,
)
_FORMULA = re.compile(r"'*[=+\-@]")
DATE_HINT = (
    "looks like a name that a spreadsheet turned into a date, as happens to SEPT2 and MARCH1. "
    "Format the cell as text and type the name again."
)


def key(name: Hashable) -> str:
    """Return what is left of a name without letter case, stray spaces and variant letter forms."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).replace("\u200b", "").casefold().split())


def letters(name: Hashable) -> str:
    """Return a name's `key` without its spaces and punctuation."""
    return re.sub(r"[\W_]", "", key(name))


def respelled(labels: Sequence[str]) -> np.ndarray:
    """Return the labels, each in the first spelling that its `key` has among them."""
    first: dict[str, str] = {}
    names = {label: first.setdefault(key(label), label) for label in dict.fromkeys(labels)}
    return np.array([names[label] for label in labels], dtype=object)


def is_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell))


def quoted(name: str) -> str:
    """Spell a name so that nothing in it is trimmed, run or mistaken for something else."""
    return "'" + json.dumps(name)


def escape(name: str) -> str:
    """Return the cell that shows `name` as text, and from which `unescape` gives it back."""
    plain = name.isprintable() and name == name.strip() and unicodedata.is_normalized("NFC", name)
    if not plain or name.startswith(("'\"", "```", "# ")) or is_date(name):
        return quoted(name)
    return "'" + name if _FORMULA.match(name) else name


def unescape(cell: str) -> str:
    """Return the name in a cell."""
    if cell.startswith("'\""):
        with suppress(ValueError):
            return json.loads(cell[1:])
    if cell.startswith("'") and _FORMULA.match(cell):
        cell = cell[1:]
    return unicodedata.normalize("NFC", cell)


class Matcher:
    """Known names of one kind, found by their exact text or else by their `key`."""

    def __init__(self, kind: str, names: Iterable[Hashable]) -> None:
        if isinstance(names, str | bytes) or not isinstance(names, Iterable):
            raise InputError(f"{kind}s must be a list of names, got {names!r}.")
        self.kind = kind
        self.names: list[Any] = []
        self.exact: dict[str, Any] = {}
        self.by_key: dict[str, list[Any]] = {}
        for name in names:
            if str(name) in self.exact:
                raise InputError(f"the {kind}s name {name!r} twice.")
            self.add(name)

    def add(self, name: Hashable) -> None:
        self.names.append(name)
        self.exact[str(name)] = name
        self.by_key.setdefault(key(name), []).append(name)

    def find(self, text: str) -> Any:
        """Return the name that `text` spells, or None."""
        if text in self.exact:
            return self.exact[text]
        found = self.by_key.get(key(text), [None])
        if len(found) > 1:
            raise InputError(f"{text!r} could be any of the {self.kind}s {listing(found)}.")
        return found[0]

    def get(self, text: str) -> Any:
        """Return the name that `text` spells, or say why there is none."""
        name = self.find(text)
        if name is None:
            raise InputError(self.unknown(text))
        return name

    def unknown(self, text: str) -> str:
        if is_date(text):
            return f"{text!r} {DATE_HINT}"
        close = near_match(text[:200], self.names)
        hint = f"The {self.kind}s are {listing(self.names)}." if close is None else f"Did you mean {close!r}?"
        return f"{text[:200]!r} is not a known {self.kind}. {hint}"

    def locate(self, header: list[str], noun: str = "column") -> dict[Any, int]:
        """Return the position in `header` of each name that it has. An exact spelling wins."""
        spelled = set(header)
        found: dict[Any, int] = {}
        for position, text in enumerate(header):
            if text not in self.exact and all(str(n) in spelled for n in self.by_key.get(key(text), [])):
                continue
            name = self.find(text)
            if name in found:
                raise InputError(
                    f"{noun}s {found[name] + 1} and {position + 1} are duplicates: both are {name!r}. "
                    "Remove or rename one."
                )
            found[name] = position
        return {name: found[name] for name in self.names if name in found}

    def require(self, header: list[str], noun: str = "column") -> dict[Any, int]:
        """As `locate`, where every name must be there."""
        found = self.locate(header, noun)
        if absent := [name for name in self.names if name not in found]:
            taken = set(found.values())
            others = [text for i, text in enumerate(header) if text and i not in taken]
            if date := next(filter(is_date, others), None):
                hint = f"The {noun} {date!r} {DATE_HINT}"
            elif (close := near_match(absent[0], others)) is not None:
                hint = f"Is it the {noun} {close!r}?"
            else:
                hint = f"The {noun}s are {listing(header)}."
            raise InputError(f"there is no {noun} for the {self.kind} {listing(absent)}. {hint}")
        return found
