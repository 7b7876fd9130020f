"""Inputs that apply only where another input has certain values.

A momentum applies only to one solver, and the dose of a hold only while its switch is on. Where an input does not
apply it is *idle*: its columns are 0, whatever its bounds are, and a setting leaves it out.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import InputError
from .choices import checked_options


class Condition(NamedTuple):
    """The `columns` of one input apply where those of its `parent` have one of some `values`.

    From such a value to the next option is one `step`. Between two options the input applies in part, which keeps a
    model continuous along the way from one setting to another.
    """

    columns: tuple[int, ...]
    parent: tuple[int, ...]
    values: tuple[tuple[float, ...], ...]
    step: float = 1.0


@dataclass(frozen=True)
class Conditions:
    """All conditions on `d` columns, with those of a parent before its dependents'. An input must meet all its own."""

    each: tuple[Condition, ...] = ()

    @classmethod
    def of(cls, conditions: Iterable[Condition]) -> "Conditions":
        """Put conditions in order. Raises a `CycleError` if an input depends on itself."""
        each = list(dict.fromkeys(conditions))
        sorter: TopologicalSorter[Condition] = TopologicalSorter()
        for condition in each:
            sorter.add(condition, *(other for other in each if other.columns == condition.parent))
        return cls(tuple(sorter.static_order()))

    def __bool__(self) -> bool:
        return bool(self.each)

    @cached_property
    def columns(self) -> list[int]:
        """The columns that can be idle."""
        return sorted({j for condition in self.each for j in condition.columns})

    @cached_property
    def parents(self) -> list[int]:
        """The columns on which that depends."""
        return sorted({j for condition in self.each for j in condition.parent})

    def applies(self, X: Tensor) -> Tensor:
        """For `... x d` settings, 1 in each column that applies, and 0 in each that is idle."""
        shares = torch.ones_like(X)
        for columns, parent, values, step in self.each:
            gap = (X[..., None, list(parent)] - X.new_tensor(values)).abs().amax(-1).amin(-1)
            share = (1 - gap / step).relu() * shares[..., parent[0]]
            is_own = torch.zeros(X.shape[-1], dtype=torch.bool, device=X.device)
            is_own[list(columns)] = True
            shares = shares * share[..., None].where(is_own, 1.0)
        return shares

    def is_idle(self, X: Tensor) -> Tensor:
        """Which values of `... x d` settings do not apply."""
        return self.applies(X.detach()) < 0.5

    def without_idle(self, X: Tensor) -> Tensor:
        """The same `... x d` settings, with 0 for each value that does not apply."""
        return X.masked_fill(self.is_idle(X), 0.0) if self else X


def checked_when(when: Any) -> dict[Any, dict[Any, tuple[Any, ...]]] | None:
    """A user's `{input: {parent: [values]}}`, in which one value may stand for its list. None if it is empty."""
    if when is None:
        return None
    if not isinstance(when, Mapping) or not all(isinstance(own, Mapping) and own for own in when.values()):
        raise InputError(f'when must be a dict such as {{"momentum": {{"solver": ["sgd"]}}}}, got {when!r}.')
    checked = {
        name: {
            parent: checked_options(parent, [values] if isinstance(values, str | int | float) else values)
            for parent, values in own.items()
        }
        for name, own in when.items()
    }
    try:
        TopologicalSorter({str(name): list(map(str, own)) for name, own in checked.items()}).prepare()
    except CycleError as error:
        raise InputError(f"when goes in a circle: {' -> '.join(error.args[1])}.") from None
    return checked or None
