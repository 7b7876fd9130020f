"""An input that takes one of several options, such as a solvent, as the numbers that a model sees."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from ..errors import InputError
from ..validation import Names, listing


@dataclass(frozen=True)
class Blend:
    """The share of each option, which stands in for that of a context where it is not known."""

    shares: tuple[float, ...]


@dataclass(frozen=True)
class Choice:
    """One lever holds the option's rank, or else each option has a lever that is 1 where it is taken.

    Attributes:
        name: The input's name.
        values: Its options.
        levers: The positions of its levers.
        may_be_absent: Whether a setting may take none of the options, as an action of a pool may.
    """

    name: Any
    values: tuple[Any, ...]
    levers: tuple[int, ...]
    may_be_absent: bool = False

    def doses(self, value: Any) -> list[float]:
        """The values of its levers for one option, or for a `Blend`."""
        if isinstance(value, Blend):
            return list(value.shares[-len(self.levers) :])
        rank = Names("option", self.values).find(value) if isinstance(value, Hashable) else None
        if rank is None:
            raise InputError(f"{value!r} is none of the choices of {self.name!r}, {listing(self.values)}.")
        if len(self.levers) < len(self.values):
            return [float(rank)]
        return [float(place == rank) for place in range(len(self.levers))]

    def require_one(self, own: Sequence[float], *, may_blend: bool) -> None:
        """Raise an `InputError` unless the values of its own levers take one option at most, or else are shares."""
        if may_blend and not any(dose < 0 or dose > 1 for dose in own):
            return
        if not set(own) <= {0, 1} or sum(own) > 1:
            raise InputError(f"A run takes one of the choices of {self.name!r}, but this one has the shares {own}.")

    def value(self, doses: Sequence[float]) -> Any:
        """The option that is nearest to the values of all levers."""
        own = [doses[j] for j in self.levers]
        return self.values[round(own[0]) if len(own) < len(self.values) else own.index(max(own))]

    def blend(self, doses: Sequence[float]) -> Blend:
        """The shares of the options in the values of all levers."""
        own = [doses[j] for j in self.levers]
        return Blend((1 - own[0], own[0]) if len(own) < len(self.values) else tuple(own))


def option_levers(name: Hashable, values: Sequence[Any], *, may_be_absent: bool) -> list[Hashable]:
    """The names of a choice's levers. Two options need only one, unless a setting may take neither."""
    return [name] if len(values) == 2 and not may_be_absent else [f"{name}={value}" for value in values]


def checked_options(name: Hashable, values: Any) -> tuple[Any, ...]:
    """A user's list of options: text, numbers or flags that all read differently."""
    if isinstance(values, str) or not hasattr(values, "__iter__") or isinstance(values, set | frozenset):
        raise InputError(f"The choices of {name!r} must be a list, got {values!r}.")
    options = tuple(value.item() if hasattr(value, "item") else value for value in values)
    if not options:
        raise InputError(f"The choices of {name!r} are empty, which leaves no setting.")
    if not all(isinstance(value, str | int | float) and value == value for value in options):
        raise InputError(f"The choices of {name!r} must be text or numbers, got {values!r}.")
    if len(set(map(str, options))) < len(options) or len(set(options)) < len(options):
        raise InputError(f"The choices of {name!r} list an option twice: {listing(options)}.")
    return options
