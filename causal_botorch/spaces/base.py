"""What all spaces share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import chain
from typing import Any, TypeVar

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from .. import checks
from ..checks import Names
from ..errors import InputError
from ..levers import Levers

_Form = TypeVar("_Form")


class Space(ABC):
    """The settings that are allowed: a `Ball`, a `Box` or a `Pool`."""

    @abstractmethod
    def optimize(self, acqf: AcquisitionFunction, q: int = 1, **options: Any) -> tuple[Tensor, Tensor]:
        """Return the `q x d` settings of this space that maximize `acqf`, and the value there."""

    @abstractmethod
    def _check(self, levers: Levers) -> None:
        """Raise an `InputError` unless this space makes sense for these levers."""

    @abstractmethod
    def _typical_doses(self, levers: Levers) -> Tensor:
        """The `d` root mean square doses of the levers, where they are applied."""

    def _resolved(self, levers: Levers, resolve: Callable[[Levers], _Form]) -> _Form:
        """This space by position. The last result is kept, since every step asks for it."""
        kept = self.__dict__.get("_kept")
        if kept is None or kept[0] is not levers:
            kept = self.__dict__["_kept"] = levers, resolve(levers)
        return kept[1]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_kept"}

    def _size(self) -> int | None:
        """The number of levers, if the space itself says."""
        return None

    def _levers_of(self, acqf: AcquisitionFunction, d: int | None) -> tuple[Levers, Tensor]:
        """The levers of an acquisition function's model, and an empty tensor of its dtype and device."""
        if not isinstance(acqf, AcquisitionFunction):
            raise InputError(f"acqf must be a BoTorch AcquisitionFunction, got {type(acqf).__name__}.")
        models: list[Any] = list(acqf.modules())
        for model in models:
            if isinstance(levers := getattr(model, "_levers", None), Levers) and d in (None, len(levers)):
                return levers, _like(model)
        inputs = [model.train_inputs[0] for model in models if getattr(model, "train_inputs", None)]
        d = d or self._size() or (inputs[0].shape[-1] if inputs else None)
        if d is None:
            raise InputError(f"The number of levers cannot be told from {type(acqf).__name__}'s model: pass d.")
        return Levers(Names("variable", range(checks.whole("d", d)))), inputs[0].new_empty(0) if inputs else _like(acqf)


def _like(module: torch.nn.Module) -> Tensor:
    for values in chain(module.buffers(), module.parameters()):
        if values.is_floating_point():
            return values.new_empty(0)
    return torch.empty(0, dtype=torch.float64)


def checked_space(space: Any, levers: Levers) -> Space:
    """Return `space` if it is one, and fits the levers."""
    if not isinstance(space, Space):
        raise InputError(f"space must be a Ball, a Box or a Pool, got {space!r}.")
    space._check(levers)
    return space
