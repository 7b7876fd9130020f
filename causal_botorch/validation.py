"""Turn what users pass into numbers, or say why it cannot be done."""

import difflib
import math
import numbers
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .errors import InputError

# A model holds about ten tensors of this size while it updates, which makes 8 GiB.
MOST_ENTRIES = 100_000_000


def number(what: str, value: Any, *, allow_nan: bool = False) -> float:
    """Return `value` as a finite float. Text is refused even where it spells a number."""
    if isinstance(value, Tensor | np.ndarray | np.generic) and math.prod(value.shape) == 1:
        value = value.item()
    if value is None and allow_nan:
        return math.nan
    if not isinstance(value, numbers.Real):
        kind = "the text " if isinstance(value, str) else ""
        raise InputError(f"{what} must be a number, got {kind}{value!r}.")
    try:
        result = float(value)
    except OverflowError:
        raise InputError(f"{what} must be finite, but is too large for a float.") from None
    if math.isinf(result) or (math.isnan(result) and not allow_nan):
        raise InputError(f"{what} must be finite, got {result}.")
    return result


def positive(what: str, value: Any) -> float:
    """Return `value` as a finite float above zero."""
    result = number(what, value)
    if result <= 0:
        raise InputError(f"{what} must be positive, got {result:g}.")
    return result


def whole(what: str, value: Any, *, least: int = 1) -> int:
    """Return `value` as an integer of at least `least`."""
    if isinstance(value, bool) or not number(what, value).is_integer() or value < least:
        kind = "a positive whole number" if least == 1 else f"a whole number of at least {least}"
        raise InputError(f"{what} must be {kind}, got {value!r}.")
    return int(value)


def flag(what: str, value: Any) -> bool:
    """Return `value` as a bool, so that the text "False" is not taken as true."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{what} must be True or False, got {value!r}.")
    return bool(value)


def tensor(what: str, value: Any, *, allow_nan: bool = False) -> Tensor:
    """Return `value` as a float64 tensor with no infinity. Gradients pass through."""
    if not isinstance(value, Tensor):
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise InputError(f"{what} must be a rectangular array of numbers: {error}") from None
        if array.dtype.kind not in "biuf":
            cells = np.asarray(value, dtype=object)
            entry = f"Each entry of {what}"
            array = np.reshape([number(entry, cell, allow_nan=allow_nan) for cell in cells.flat], cells.shape)
        value = torch.from_numpy(np.array(array, dtype=np.float64))
    if value.is_complex():
        raise InputError(f"{what} must be real, got {value.dtype}.")
    # One sum is cheaper than a test of every entry, and is finite unless something is wrong, missing or huge.
    if not math.isfinite(value.detach().sum()) and (bad := value.isinf() if allow_nan else ~value.isfinite()).any():
        index = bad.nonzero()[0].tolist()
        which = f"its entry {index}" if index else "it"
        raise InputError(f"{what} must be finite, but {which} is {value[tuple(index)].item()}.")
    return value.double()


def broadcast_shapes(*shapes: Sequence[int]) -> torch.Size:
    """As torch's own, which takes a quarter of a second to import SymPy."""
    return torch.Size(np.broadcast_shapes(*shapes))


def broadcast(a: str, a_shape: torch.Size, b: str, b_shape: torch.Size) -> torch.Size:
    """The shape that two batch shapes, named `a` and `b`, broadcast to."""
    if a_shape == b_shape or not b_shape:
        return a_shape
    try:
        return broadcast_shapes(a_shape, b_shape)
    except ValueError:
        raise InputError(f"The batch shapes of {a}, {tuple(a_shape)}, and {b}, {tuple(b_shape)}, differ.") from None


def require_room(entries: int, cause: str) -> None:
    """Refuse, before allocating, a model that memory cannot hold."""
    if entries > MOST_ENTRIES:
        raise InputError(
            f"The model is too large: {cause} need {entries:,} numbers, and the limit is {MOST_ENTRIES:,}."
        )


def listing(names: Iterable[Hashable], most: int = 8) -> str:
    """Quote the first few names for a message."""
    names = list(names)
    shown = ", ".join(repr(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def near_match(name: Hashable, known: Iterable[Hashable]) -> Hashable | None:
    """Return the known name that `name` most likely misspells, if any."""
    by_text = {str(other).casefold(): other for other in known}
    close = difflib.get_close_matches(str(name).strip().casefold(), by_text, n=1)
    return by_text[close[0]] if close else None


class Names:
    """Ordered names of one kind, such as variables or levers.

    A name is also found by its text, because files and Ax turn the number 7 into "7".
    """

    def __init__(self, kind: str, names: Iterable[Hashable]) -> None:
        self.kind = kind
        self.names = tuple(names)
        self._exact = {name: i for i, name in enumerate(self.names)}
        self._by_text = {str(name): i for i, name in enumerate(self.names)}

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.names)

    def __getitem__(self, index: int) -> Hashable:
        return self.names[index]

    def find(self, name: Hashable) -> int | None:
        """Return the position of `name`, or None."""
        index = self._exact.get(name)
        return self._by_text.get(str(name)) if index is None else index

    def index(self, name: Hashable, where: str) -> int:
        """Return the position of `name`. `where` says what mentioned it, for the error."""
        index = self.find(name)
        if index is None:
            close = near_match(name, self.names)
            hint = f"The choices are {listing(self)}." if close is None else f"Did you mean {close!r}?"
            raise InputError(f"{where} names the unknown {self.kind} {name!r}. {hint}")
        return index

    def columns(self, table: Any) -> Any:
        """A DataFrame whose columns are these names, put in their order. Anything else is left as it is."""
        places = [self.find(column) for column in getattr(table, "columns", ())]
        if len(places) != len(self) or set(places) != set(range(len(self))):
            return table
        return table.iloc[:, np.argsort(np.array(places))]

    def vector(self, what: str, value: Any, *, default: float | None, allow_nan: bool = False) -> Tensor:
        """Read one number per name from a scalar, a sequence in this order, or a mapping by name.

        A mapping may leave names out only if there is a `default`. Returns a float64 tensor of shape `n`.
        """
        if not hasattr(value, "items"):
            result = tensor(what, value, allow_nan=allow_nan).detach().clone()
            if result.dim() == 0:
                return result.repeat(len(self))
            if result.shape != (len(self),):
                raise InputError(
                    f"{what} must have one entry per {self.kind}, shape ({len(self)},), "
                    f"got shape {tuple(result.shape)}."
                )
            return result
        if type(value) is dict and tuple(value) == self.names and set(map(type, value.values())) == {float}:
            # A setting that was suggested comes back like this at every step.
            doses = np.fromiter(value.values(), np.float64)
            if np.isfinite(doses).all():
                return torch.as_tensor(doses)
        given: dict[int, float] = {}
        for name, entry in value.items():
            index = self.index(name, what)
            if index in given:
                raise InputError(f"{what} names the {self.kind} {name!r} twice.")
            given[index] = number(f"{what} for {name!r}", entry, allow_nan=allow_nan)
        if default is None and len(given) < len(self):
            absent = (name for i, name in enumerate(self) if i not in given)
            raise InputError(f"{what} has no value for the {self.kind} {listing(absent)}.")
        return torch.tensor([given.get(i, default) for i in range(len(self))], dtype=torch.float64)

    def positive_vector(self, what: str, value: Any, *, default: float | None) -> Tensor:
        """As `vector`, with every entry above zero."""
        result = self.vector(what, value, default=default)
        if (result <= 0).any():
            index = int(result.argmin())
            raise InputError(f"{what} must be positive, got {result[index]:g} for {self[index]!r}.")
        return result
