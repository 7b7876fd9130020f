"""What all spaces share."""

from abc import ABC, abstractmethod
from functools import singledispatch
from itertools import chain
from typing import Any
from weakref import WeakKeyDictionary

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from .. import validation
from ..definition.levers import Levers
from ..errors import InputError
from ..validation import Names
from .actions import Actions
from .region import Region

Domain = Region | Actions
# Every step asks for its domain, so the latest is kept for as long as the levers are.
_LATEST: WeakKeyDictionary[Levers, tuple[Any, Domain]] = WeakKeyDictionary()


class Space(ABC):
    """The settings that are allowed: a `Ball`, a `Box` or a `Pool`."""

    @abstractmethod
    def optimize(self, acqf: AcquisitionFunction, q: int = 1, **options: Any) -> tuple[Tensor, Tensor]:
        """Return the `q x d` settings of this space that maximize `acqf`, and the value there."""

    def _size(self) -> int | None:
        """The number of levers, if the space itself says."""
        return None

    def _levers_of(self, acqf: AcquisitionFunction, d: int | None) -> tuple[Levers, Tensor]:
        """The levers of an acquisition function's model, and an empty tensor of its dtype and device."""
        if not isinstance(acqf, AcquisitionFunction):
            raise InputError(f"acqf must be a BoTorch AcquisitionFunction, got {type(acqf).__name__}.")
        models: list[Any] = list(acqf.modules())
        for model in models:
            if isinstance(levers := getattr(model, "lever_table", None), Levers) and d in (None, len(levers)):
                return levers, _like(model)
        inputs = [model.train_inputs[0] for model in models if getattr(model, "train_inputs", None)]
        d = d or self._size() or (inputs[0].shape[-1] if inputs else None)
        if d is None:
            raise InputError(f"The number of levers cannot be told from {type(acqf).__name__}'s model: pass d.")
        return Levers(Names("variable", range(validation.whole("d", d)))), inputs[0].new_empty(0) if inputs else _like(
            acqf
        )


def _like(module: torch.nn.Module) -> Tensor:
    for values in chain(module.buffers(), module.parameters()):
        if values.is_floating_point():
            return values.new_empty(0)
    return torch.empty(0, dtype=torch.float64)


@singledispatch
def by_position(space: Any, levers: Levers) -> Domain:
    """Each kind of space registers how it is turned into its domain."""
    raise InputError(f"space must be a Ball, a Box or a Pool, got {space!r}.")


def domain_of(space: Any, levers: Levers) -> Any:
    """The `Region` or the `Actions` that a space allows these levers, if it makes sense for them."""
    latest = _LATEST.get(levers)
    if latest is None or latest[0] is not space:
        latest = _LATEST[levers] = space, by_position(space, levers)
    return latest[1]
