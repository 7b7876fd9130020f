"""A finite list of settings."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, AnalyticAcquisitionFunction
from botorch.acquisition.acquisition import OneShotAcquisitionFunction
from botorch.optim import optimize_acqf_discrete
from torch import Tensor

from .. import validation
from ..definition.levers import Levers, Setting, key_of
from ..errors import InputError
from .actions import Actions
from .base import Space, by_position, domain_of


@dataclass(frozen=True)
class Pool(Space):
    """A list of actions, each of which may be run any number of times.

    Args:
        settings: `{lever: dose}` dicts, a DataFrame with a column for each lever, or a `k x d` tensor. By default the
            actions are each lever alone at dose 1. List `{}` to let the control be suggested or recommended.
            A lever whose values are text is a choice.

    Raises:
        InputError: If the list is empty, or holds something that is not a setting.

    Example:
        >>> space = cb.Pool([{"B2M": 1}, {"CD58": 1}, {"B2M": 1, "CD58": 1}])
    """

    settings: Any = None

    def __post_init__(self) -> None:
        settings = self.settings
        if settings is None:
            return
        if hasattr(settings, "columns"):
            settings = settings.to_dict("records")
        if isinstance(settings, str | Mapping) or not hasattr(settings, "__iter__"):
            raise InputError(f"A Pool takes a list of {{lever: dose}} dicts, got {settings!r}.")
        if isinstance(settings, Tensor | np.ndarray) and settings.ndim != 2:
            raise InputError(f"A Pool's settings must have shape k x d, got {tuple(settings.shape)}.")
        listed = tuple(_frozen(f"The Pool's setting {k}", setting) for k, setting in enumerate(settings))
        if not listed:
            raise InputError("The Pool is empty: list at least one setting.")
        object.__setattr__(self, "settings", listed)

    def _size(self) -> int | None:
        return next((len(setting) for setting in self.settings or () if isinstance(setting, tuple)), None)

    def __hash__(self) -> int:
        return len(self.settings or ())

    def optimize(self, acqf: AcquisitionFunction, q: int = 1, **options: Any) -> tuple[Tensor, Tensor]:
        """Choose the best actions one after another, each with the earlier ones pending.

        Args:
            acqf: A BoTorch acquisition function.
            q: How many to choose.
            **options: `d`, the number of levers where the model does not tell, and the options of BoTorch's
                `optimize_acqf_discrete`.

        Returns:
            The `q x d` settings and their `q` values, or one value if `q` is 1.

        Raises:
            InputError: If `acqf` optimizes fantasies by gradient, or is analytic while `q` is above 1.
        """
        levers, like = self._levers_of(acqf, options.pop("d", None))
        if isinstance(acqf, OneShotAcquisitionFunction):
            raise InputError(f"{type(acqf).__name__} optimizes its fantasies by gradient, so it needs a Ball or a Box.")
        if validation.whole("q", q) > 1 and isinstance(acqf, AnalyticAcquisitionFunction):
            raise InputError(f"{type(acqf).__name__} scores one setting at a time, so q must be 1.")
        # With learned effects, each lever in a slice is one more feature of every variable.
        defaults: dict[str, Any] = {"unique": False, "max_batch_size": 8 if len(levers) > 200 else 32}
        choices = domain_of(self, levers).choices.to(like)
        return optimize_acqf_discrete(acqf, int(q), choices, **defaults | options)


def restricted(
    space: Space, levers: Levers, is_kept: Callable[[Tensor], Tensor], *otherwise: Callable[[Tensor], Tensor]
) -> tuple[Space, list[Callable[[Tensor], Tensor]]]:
    """Keep a search to a part of a space.

    Args:
        space: Any space.
        levers: The `d` levers.
        is_kept: Marks which of a pool's `k x d` actions stay. If none does, all do.
        otherwise: What a search has to allow for instead, where the settings cannot be listed.

    Returns:
        A pool of the actions that stay and an empty list, or any other space as it is and a list of `otherwise`.
    """
    if not isinstance(space, Pool):
        return space, list(otherwise)
    choices = domain_of(space, levers).choices
    marks = is_kept(choices)
    return Pool(choices[marks]) if marks.any() and not marks.all() else space, []


def options_in(pool: Pool) -> dict[Any, tuple[Any, ...]]:
    """By lever, the different values of those that have text among them, in the order listed."""
    items = [item for setting in pool.settings or () if isinstance(setting, dict) for item in setting.items()]
    options = {}
    for name in dict.fromkeys(name for name, value in items if isinstance(value, str)):
        options[name] = tuple(dict.fromkeys(value for lever, value in items if lever == name))
        if not all(isinstance(value, str) for value in options[name]):
            raise InputError(
                f"The Pool's values of {name!r} mix text and numbers: {validation.listing(options[name])}."
            )
    return options


@by_position.register
def _actions(pool: Pool, levers: Levers) -> Actions:
    if pool.settings is None:
        if levers.switches:
            raise InputError("A Pool must list its settings if a lever holds a variable at its dose. Or use a Box.")
        return Actions(levers, None)
    rows = [
        levers.names.vector(f"The Pool's setting {k}", levers.as_numbers(s), default=0.0)
        for k, s in enumerate(pool.settings)
    ]
    different = {key_of(row): row for row in rows}
    return Actions(levers, levers.check("the Pool", torch.stack([*different.values()])))


def _frozen(what: str, setting: Any) -> Setting | tuple[float, ...]:
    if hasattr(setting, "items"):
        return {
            name: value if isinstance(value, str) else validation.number(f"{what}'s dose of {name!r}", value)
            for name, value in setting.items()
        }
    if isinstance(setting, str) or (doses := validation.tensor(what, setting)).dim() != 1:
        raise InputError(f"{what} must be a {{lever: dose}} dict, got {setting!r}.")
    return tuple(doses.tolist())
