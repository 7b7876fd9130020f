"""A finite list of settings."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, AnalyticAcquisitionFunction
from botorch.acquisition.acquisition import OneShotAcquisitionFunction
from botorch.optim import optimize_acqf_discrete
from torch import Tensor

from .. import checks
from ..errors import InputError
from ..levers import Levers, Setting
from .base import Space


@dataclass(frozen=True)
class Pool(Space):
    """A list of actions, each of which may be run any number of times.

    Args:
        settings: `{lever: dose}` dicts, or a `k x d` tensor. By default each lever alone at dose 1.
            List `{}` to let the control be suggested or recommended.

    Example:
        >>> space = Pool([{"B2M": 1}, {"CD58": 1}, {"B2M": 1, "CD58": 1}])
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

    def _choices(self, levers: Levers) -> Tensor:
        """The `k x d` different settings, in the order listed."""
        if self.settings is None:
            return torch.eye(len(levers), dtype=torch.float64)
        return self._resolved(levers, self._listed)

    def _listed(self, levers: Levers) -> Tensor:
        rows = [levers.names.vector(f"The Pool's setting {k}", s, default=0.0) for k, s in enumerate(self.settings)]
        different = {(row + 0.0).cpu().numpy().tobytes(): row for row in rows}
        return levers.check("the Pool", torch.stack([*different.values()]))

    def _typical_doses(self, levers: Levers) -> Tensor:
        if self.settings is None:
            return torch.ones(len(levers), dtype=torch.float64)
        choices = self._choices(levers)
        return (choices.square().sum(0) / choices.count_nonzero(0).clamp_min(1)).sqrt()

    def __hash__(self) -> int:
        return len(self.settings or ())

    def _check(self, levers: Levers) -> None:
        if self.settings is not None:
            self._choices(levers)

    def _actions(self, levers: Levers) -> dict[str, Setting]:
        """The settings by label, in the order of `_choices`: "B2M", "B2M+CD58", "pma=0.5" or "control"."""
        settings = [levers.setting(row, sparse=True) for row in self._choices(levers)]
        actions: dict[str, Setting] = {}
        for setting in settings:
            parts = [str(name) if dose == 1 else f"{name}={dose:g}" for name, dose in setting.items()]
            label = plain = "+".join(parts) or "control"
            copy = 1
            while label in actions:
                copy += 1
                label = f"{plain} ({copy})"
            actions[label] = setting
        return actions

    def optimize(self, acqf: AcquisitionFunction, q: int = 1, **options: Any) -> tuple[Tensor, Tensor]:
        """Choose `q x d` settings one after another, each with the earlier ones pending.

        Returns them and their `q` values, or one value if `q` is 1. `options` are `d`, the number of levers
        where the model does not tell, and those of BoTorch's `optimize_acqf_discrete`.
        """
        levers, like = self._levers_of(acqf, options.pop("d", None))
        if isinstance(acqf, OneShotAcquisitionFunction):
            raise InputError(f"{type(acqf).__name__} optimizes its fantasies by gradient, so it needs a Ball or a Box.")
        if checks.whole("q", q) > 1 and isinstance(acqf, AnalyticAcquisitionFunction):
            raise InputError(f"{type(acqf).__name__} scores one setting at a time, so q must be 1.")
        # With learned effects, each lever in a slice is one more feature of every variable.
        defaults: dict[str, Any] = {"unique": False, "max_batch_size": 8 if len(levers) > 200 else 32}
        choices = self._choices(levers).to(like)
        return optimize_acqf_discrete(acqf, int(q), choices, **defaults | options)


def _frozen(what: str, setting: Any) -> Setting | tuple[float, ...]:
    if hasattr(setting, "items"):
        return {name: checks.number(f"{what}'s dose of {name!r}", dose) for name, dose in setting.items()}
    if isinstance(setting, str) or (doses := checks.tensor(what, setting)).dim() != 1:
        raise InputError(f"{what} must be a {{lever: dose}} dict, got {setting!r}.")
    return tuple(doses.tolist())
