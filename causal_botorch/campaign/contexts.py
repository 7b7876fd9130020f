"""Inputs that are given and not chosen, such as the day's humidity."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..definition.levers import Levers
from ..errors import InputError
from ..spaces.base import Domain, Space
from ..spaces.held import with_values
from ..validation import listing

# An average over contexts takes at most so many of those seen, evenly spaced in their order.
_MOST_AVERAGED = 16


@dataclass(frozen=True, eq=False)
class ContextValues:
    """The contexts for which a campaign is asked.

    Attributes:
        columns: The positions of the `c` levers that hold contexts.
        values: The `m x c` values to average over. There is one row if every context is given.
        unknown: The names of the contexts that are not given.
    """

    columns: list[int]
    values: Tensor
    unknown: list[Any]

    @classmethod
    def of(
        cls, levers: Levers, domain: Domain, seen: Sequence[Tensor], given: Mapping[Any, Any] | None
    ) -> "ContextValues":
        """Take the `given` contexts, and the others from the `d` values of each setting that was `seen`."""
        if given is not None and not hasattr(given, "items"):
            raise InputError(f"context must be a {{name: value}} dict, got {given!r}.")
        given = dict(given or {})
        if strangers := [name for name in given if name not in levers.contexts]:
            known = (
                f"The contexts are {listing(levers.contexts)}." if levers.contexts else "Pass it to Problem(context=)."
            )
            raise InputError(f"context names {listing(strangers)}, which is no context of the problem. {known}")
        if not levers.contexts:
            return cls([], torch.empty(1, 0, dtype=torch.float64), [])
        columns = levers.context_columns
        rows = torch.stack(list(seen)) if len(seen) else domain.bounds.mean(0, keepdim=True)
        fixed = [j for name in given for j in levers.contexts[name]]
        rows[:, fixed] = levers.row(given, "context")[fixed]
        values = rows[:, columns]
        if (values == values[0]).all():
            values = values[:1]
        elif len(values) > _MOST_AVERAGED:
            ordered = values[np.lexsort(values.numpy().T[::-1]).copy()]
            values = ordered[((torch.arange(_MOST_AVERAGED) + 0.5) * len(values) / _MOST_AVERAGED).long()]
        return cls(columns, values, [name for name in levers.contexts if name not in given])

    @property
    def is_average(self) -> bool:
        return len(self.values) > 1

    @property
    def key(self) -> bytes:
        """Equal for the contexts of one problem that have the same values."""
        return self.values.numpy().tobytes()

    def filled(self, X: Tensor) -> Tensor:
        """`... x d` settings with the mean of these contexts in place of their own."""
        return X.index_copy(-1, torch.tensor(self.columns).long(), self.values.mean(0).expand(*X.shape[:-1], -1))

    def space(self, space: Space, levers: Levers) -> Space:
        """A space with its contexts held at the mean of these."""
        if not self.columns:
            return space
        return with_values(space, levers, self.columns, self.values.mean(0))
