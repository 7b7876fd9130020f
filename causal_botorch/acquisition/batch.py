"""The settings of a batch, chosen one after another, each with the earlier ones pending."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from ..definition.levers import key_of
from ..errors import InputError
from ..spaces.actions import Actions
from ..spaces.base import Space
from ..spaces.pool import Pool
from .opening import Opening

_TRIES = 1000


class NothingLeftError(InputError):
    """Every setting that is allowed is to be avoided."""


@dataclass
class Batch:
    """Chooses `d` doses at a time.

    Attributes:
        opens: Whether the opening's settings come first.
        build: Makes the acquisition function, given the `m x d` pending settings or None.
        seed: A block that is seeded by its arguments.
        counts: The numbers of samples of the opening's `k` observed settings, if repeats are to be rationed.
    """

    space: Space
    opening: Opening
    opens: bool
    build: Callable[[Tensor | None], AcquisitionFunction]
    seed: Callable[..., AbstractContextManager[None]]
    counts: Tensor | None = None
    _acqf: AcquisitionFunction | None = None

    def choose(self, q: int, pending: list[Tensor], avoid: Sequence[Tensor], *, distinct: bool) -> list[Tensor]:
        """`q` settings, of which none is to be avoided and, if `distinct`, none is pending or repeated."""
        rows = list(pending)
        for _ in range(q):
            rows.append(self._avoiding([*avoid, *rows] if distinct else avoid, rows))
        return rows[-q:]

    def _avoiding(self, avoid: Sequence[Tensor], pending: list[Tensor]) -> Tensor:
        domain, space, taken = self.opening.domain, self.space, {key_of(row) for row in avoid}
        if taken and isinstance(domain, Actions):
            if not (left := [row for row in domain.choices if key_of(row) not in taken]):
                raise NothingLeftError(
                    f"The pool has {len(domain.choices)} actions, too few for so many distinct settings."
                )
            space = Pool(torch.stack(left))
        if key_of(row := self._best(space, pending)) not in taken:
            return row
        # In a box, a corner or a point of a grid can come up again.
        if key_of(row := self._best(space, [*pending, *avoid, row])) not in taken:
            return row
        with self.seed(len(pending) + 1):
            for _ in range(_TRIES):
                if key_of(row := domain.draw()) not in taken:
                    return row
        raise NothingLeftError("The space has too few settings for so many distinct ones.")

    def _best(self, space: Space, pending: list[Tensor]) -> Tensor:
        if self.opens and (row := self.opening.next_setting(pending)) is not None:
            return row
        X_pending = torch.stack(pending) if pending else None
        if self._acqf is None:
            with self.seed():
                self._acqf = self.build(X_pending)
        else:
            self._acqf.set_X_pending(X_pending)
        # A seed for each place, so that a batch is the same whether it is asked for whole or in parts.
        with self.seed(len(pending) + 1):
            row = space.optimize(self._acqf)[0][0].detach()
        if self.counts is not None:
            row = self.opening.unworn(row, pending, self.counts)
        return row if row.any() else self.opening.unstuck(row, pending)
