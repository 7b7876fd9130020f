"""Inputs that apply only where others have certain values, as a levers file says: `solver=sgd|lbfgs`."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ...definition import numerals
from ...definition.conditions import checked_when
from ...definition.levers import Setting
from ...errors import InputError, prefixed
from ...validation import listing
from ..names import Matcher
from .choices import SEPARATOR, find_option, options_in

# An option may hold such a sign itself, so it parts two conditions only if a name and = follow.
_AND = re.compile(r"(?:[;&]|,\s| and )(?=[^=;&|]+=)")
_CONDITION = re.compile(r"([^=<>!]+)==?([^=]+)")


def conditions_in(cell: str) -> list[tuple[str, tuple[str, ...]]]:
    """Read a cell such as `solver=sgd|lbfgs; layers=2` as the names of the other inputs, each with its values."""
    result = []
    for part in _AND.split(cell):
        match = _CONDITION.fullmatch(part.strip())
        if match is None:
            raise InputError(f"{cell!r} is no condition. Write an input, = and its values, as in solver=sgd|lbfgs.")
        values = match[2].strip()
        result.append((match[1].strip(), options_in(values) if SEPARATOR in values else (values,)))
    return result


@dataclass(frozen=True)
class When:
    """By input and then by each input on which it depends, the values for which it applies, as they were typed."""

    texts: Mapping[Any, Mapping[Any, Sequence[str]]] = field(default_factory=dict)

    @classmethod
    def of(cls, conditions: Iterable[tuple[Any, str, Sequence[str]]], levers: Iterable[Any]) -> "When":
        """Check `(input, other input, values)` against the levers' names."""
        known = Matcher("lever", levers)
        texts: dict[Any, dict[Any, Sequence[str]]] = {}
        for name, other, values in conditions:
            with prefixed(f"the 'when' of {name!r}: "):
                if texts.setdefault(name, {}).setdefault(known.get(other), values) != values:
                    raise InputError(f"it names {other!r} twice. Write its values together, as in solver=sgd|lbfgs.")
        return cls(checked_when(texts) or {})

    def __contains__(self, name: object) -> bool:
        return name in self.texts

    def applies(self, name: Any, setting: Setting) -> bool:
        """Whether an input applies in a setting. A number that the setting lacks is 0."""
        return all(
            self.applies(other, setting) and _is_among(setting.get(other, 0.0), values)
            for other, values in self.texts.get(name, {}).items()
        )

    def spell(self, name: Any) -> str:
        """An input's conditions, in words."""
        return " and ".join(f"{other} is {' or '.join(values)}" for other, values in self.texts[name].items())

    def for_box(self, choices: Mapping[Any, Sequence[str]]) -> dict[Any, dict[Any, list[Any]]]:
        """The `when` of a `Box`, with each value as an option of these choices, or else as a number."""
        return {
            name: {other: [_value(name, other, text, choices) for text in values] for other, values in own.items()}
            for name, own in self.texts.items()
        }


def _is_among(value: Any, texts: Sequence[str]) -> bool:
    # A context may have no value, and what depends on it then counts as applying.
    return value is None or find_option(texts, value if isinstance(value, str) else f"{value:.12g}") is not None


def _value(name: Any, other: Any, text: str, choices: Mapping[Any, Sequence[str]]) -> Any:
    if other in choices:
        if (option := find_option(choices[other], text)) is not None:
            return option
        cause = f"its choices are {listing(choices[other])}"
    elif numerals.is_number(text):
        return numerals.parse(text, comma=".")
    else:
        cause = "that is a number. If it is a choice, list its options under 'choices'"
    raise InputError(f"{name!r} applies when {other!r} is {text!r}, but {cause}.")
