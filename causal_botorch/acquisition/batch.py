"""The settings of a batch, chosen one after another, each with the earlier ones pending."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from ..definition.levers import key_of
from ..errors import InputError
from ..spaces.base import Space
from ..spaces.pool import restricted
from .initial_design import InitialDesign

# How many random settings are tried, as a last resort, for one that is not to be avoided.
_TRIES = 1000


class NothingLeftError(InputError):
    """Every setting that is allowed is to be avoided."""


class Guidance(NamedTuple):
    """What a model says of the next experiments.

    Attributes:
        space: The settings that are worth running.
        to_confirm: The settings whose one result is in doubt.
        build: Makes the acquisition function, given the `m x d` pending settings or None.
        at_full: Puts settings at full fidelity, where the acquisition function judges them.
        versions: Gives the `k x d` fidelities at which a setting may be run, the most worthwhile first.
    """

    space: Space
    to_confirm: Sequence[Tensor]
    build: Callable[[Tensor | None], AcquisitionFunction]
    at_full: Callable[[Tensor], Tensor]
    versions: Callable[[Tensor], Tensor]


@dataclass
class Batch:
    """Takes the initial design first, then any settings that must be run again, and then the acquisition's best.

    Attributes:
        get_guidance: It is called only after the design, which needs no fitted model.
        stand_ins: Gives the `k x d` settings that may be run in place of one, the nearest first. Only safety makes
            them differ from it.
        seeded: A context manager that seeds the random generator from its arguments.
    """

    design: InitialDesign
    get_guidance: Callable[[], Guidance]
    stand_ins: Callable[[Tensor], Tensor]
    seeded: Callable[..., AbstractContextManager[None]]
    _acqf: AcquisitionFunction | None = None

    @cached_property
    def _guidance(self) -> Guidance:
        return self.get_guidance()

    def choose(self, q: int, pending: list[Tensor], avoid: Sequence[Tensor], *, distinct: bool) -> list[Tensor]:
        """Return `q` settings, of which none is to be avoided and, if `distinct`, none is pending or repeated."""
        rows = list(pending)
        for _ in range(q):
            rows.append(self._avoiding([*avoid, *rows] if distinct else avoid, rows))
        return rows[-q:]

    def _avoiding(self, avoid: Sequence[Tensor], pending: list[Tensor]) -> Tensor:
        taken = {key_of(row) for row in avoid}
        row = self._best(taken, pending)
        if key_of(row) in taken:
            # In a box, a corner or a point of a grid can come up again.
            row = self._best(taken, [*pending, *avoid, row])
        if key_of(row) not in taken:
            return row
        with self.seeded(len(pending) + 1):
            for _ in range(_TRIES):
                if key_of(row := self.stand_ins(self.design.domain.draw())[0]) not in taken:
                    return row
        raise NothingLeftError(
            f"The pool or space allows at most {len(taken)} settings, too few for so many distinct ones."
        )

    def _best(self, taken: set[bytes], pending: list[Tensor]) -> Tensor:
        if (row := self.design.next_setting(pending)) is not None:
            return self.design.farthest(self.stand_ins(row), pending)
        space, to_confirm, build, at_full, versions = self._guidance
        for row in to_confirm:
            is_allowed = torch.equal(self.design.domain.project(row), row)
            if is_allowed and not any(torch.equal(row, other) for other in pending):
                return self.stand_ins(row)[0]

        def is_new(X: Tensor) -> Tensor:
            return torch.tensor([key_of(row) not in taken for row in X])

        if taken:
            space, _ = restricted(space, self.design.levers, is_new)
        X_pending = at_full(torch.stack(pending)) if pending else None
        if self._acqf is None:
            with self.seeded():
                self._acqf = build(X_pending)
        else:
            self._acqf.set_X_pending(X_pending)
        # A seed for each place, so that a batch is the same whether it is asked for whole or in parts.
        with self.seeded(len(pending) + 1):
            settings, _ = space.optimize(self._acqf)
            rows = versions(settings[0].detach())
        row = rows[is_new(rows).byte().argmax()]
        return self.stand_ins(row if row.any() else self.design.in_place_of_control(pending))[0]
