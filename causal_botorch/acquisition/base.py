"""What the acquisition functions of this package share."""

import inspect
from abc import abstractmethod
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.models.model import Model
from torch import Tensor

from .. import checks
from ..models.base import components
from ..models.belief import Belief
from ..spaces.ascent import Objective
from ..spaces.base import Space
from ..spaces.newton import Curved
from ..spaces.region import Array
from ..spaces.search import Guided
from .aim import Aim, Goal
from .look_ahead import LookAhead
from .loss import Quadratic, Remainder

_GOALS = 8
_Acquisition = TypeVar("_Acquisition", bound=type)


class TargetAcquisition(AcquisitionFunction, Guided):
    """An acquisition function for steering a causal model's mean to a target."""

    X_pending: Any
    _draws = False

    def __init__(
        self,
        model: Model,
        target: Any,
        *,
        space: Space | None = None,
        n_samples: int = 1,
        scale: Any = None,
        X_pending: Tensor | None = None,
    ) -> None:
        aim = Aim(model, target, space, scale, type(self).__name__)
        super().__init__(model)
        self._aim, self.n_samples = aim, checks.whole("n_samples", n_samples)
        self.set_X_pending(X_pending)
        if self._draws:
            # Draws are made when first needed, but are settled now.
            self._seed = int(torch.randint(2**31, (), device="cpu"))

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Count these `m x d` settings as submitted but not yet observed."""
        if X_pending is not None:
            X_pending = self._aim.levers.check("X_pending", X_pending).reshape(-1, len(self._aim.levers))
        super().set_X_pending(None if X_pending is None or not len(X_pending) else X_pending.to(self._aim.device))

    @property
    def _n_pending(self) -> int:
        return 0 if self.X_pending is None else len(self.X_pending)

    def load_state_dict(self, *args: Any, **kwargs: Any) -> Any:
        """Load the model's state, and forget what was worked out from the old one."""
        result, aim = super().load_state_dict(*args, **kwargs), self._aim
        for name in [name for name in vars(self) if isinstance(getattr(type(self), name, None), cached_property)]:
            del self.__dict__[name]
        self._aim = Aim(self.model, aim.target.where(aim.known, torch.nan), aim.space, aim.scale, type(self).__name__)
        return result

    def forward(self, X: Tensor) -> Tensor:
        """Score `batch x q x d` settings jointly, beside the pending ones. Returns `batch` values."""
        settings = self._aim.levers.check("X", X)
        settings = settings if settings.dim() > 2 else settings[None]
        if self.X_pending is not None:
            settings = torch.cat([self.X_pending.expand(*settings.shape[:-2], -1, -1), settings], -2)
        return self._score(settings).to(X.dtype if isinstance(X, Tensor) and X.is_floating_point() else torch.float64)

    @abstractmethod
    def _score(self, X: Tensor) -> Tensor:
        """The `batch` values of `batch x q x d` checked settings, of which the pending ones come first."""

    def _goal(self, belief: Belief) -> Goal:
        return self._aim.goal(belief, reachable=self._aim.is_papers_case)

    @cached_property
    def _looks(self) -> list[tuple[float, LookAhead]]:
        aim, looks = self._aim, []
        for weight, belief in aim.components:
            goals = [self._goal(belief)]
            if aim.structure.learn_effects and aim.region is not None:
                # A lever that the estimate leaves at zero would otherwise never be tried.
                settings = aim.drawn_settings(belief, max(2, _GOALS // len(aim.components)))
                goals += [aim.goal_at(belief, setting) for setting in settings]
            looks += [(weight / len(goals), LookAhead(belief, goal, self.n_samples)) for goal in goals]
        return looks

    def _hints(self) -> Array:
        setting, region = self._looks[0][1].goal.setting.numpy(force=True), self._aim.region
        # Far along the goal's direction, which the space cuts back to its edge.
        far = setting / max(np.abs(setting).max(), 1e-300) * (1e3 * region.unit.max() if region else 1.0)
        return np.array([setting, far, -far])


def with_input_constructor(cls: _Acquisition) -> _Acquisition:
    """Register a BoTorch input constructor that checks the model and passes the class's own arguments on."""
    signature = inspect.signature(cls)

    def construct_inputs(model: Model, target: Any, **options: Any) -> dict[str, Any]:
        components(model, cls.__name__)
        return {"model": model, "target": target, **options}

    # BoTorch reads from the signature which of its keywords to pass.
    construct_inputs.__signature__ = signature  # type: ignore[attr-defined]
    acqf_input_constructor(cls)(construct_inputs)
    return cls


class ShareRemoved(TargetAcquisition):
    """The share, in [0, 1], that experiments remove of a loss that is quadratic in the look-ahead's `u`."""

    @abstractmethod
    def _loss(self, look: LookAhead, q: int) -> Quadratic:
        """One graph's loss, after `q` experiments."""

    @cached_property
    def _kept(self) -> dict[int, list[Quadratic]]:
        return {}

    @cached_property
    def _kept_now(self) -> dict[int, Tensor]:
        return {}

    def _losses(self, q: int) -> list[Quadratic]:
        """Each graph's loss."""
        if q not in self._kept:
            self._kept[q] = [self._loss(look, q) for _, look in self._looks]
        return self._kept[q]

    def _now(self, q: int) -> Tensor:
        """The average of those losses with no experiment."""
        if q not in self._kept_now:
            terms = zip(self._looks, self._losses(q), strict=True)
            self._kept_now[q] = torch.as_tensor(sum(w * loss(look.now)[0] for (w, look), loss in terms))
        return self._kept_now[q]

    def _score(self, X: Tensor) -> Tensor:
        losses, now = self._losses(X.shape[-2]), self._now(X.shape[-2])
        if now <= 0:
            return (X * 0).sum((-2, -1))
        terms = zip(self._looks, losses, strict=True)
        left = sum(w * loss(look.after(X, shared=self._n_pending))[0] for (w, look), loss in terms)
        return (1 - left / now).clamp(0, 1)

    @cached_property
    def _prepared(self) -> list[tuple[Tensor | None, Remainder]]:
        return []

    def _remainder(self) -> Remainder | None:
        """The share that remains after the pending settings and one more, where a closed form holds."""
        # A subclass or a hook may have changed what is maximized.
        if type(self).forward is not TargetAcquisition.forward or self._forward_hooks:
            return None
        if not self._prepared or self._prepared[0][0] is not self.X_pending:
            structure = self._aim.structure
            plain = not (structure.learn_effects or structure.levers.has_clamps) and structure.device.type == "cpu"
            if not plain or self._aim.components[0][1].beta.requires_grad:
                return None
            with torch.no_grad():
                losses = self._losses(self._n_pending + 1)
                self._prepared[:] = [(self.X_pending, Remainder(self._looks, losses, self.X_pending))]
        return self._prepared[0][1]

    def _closed_form(self) -> Objective | None:
        remainder = self._remainder()
        return None if remainder is None else remainder.minus_log

    def _curved(self) -> Curved | None:
        remainder = self._remainder()
        return remainder.curved if remainder and remainder.is_small else None

    def _value(self, objective: Array) -> Array:
        return (-np.expm1(-objective)).clip(0, 1)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in super().__getstate__().items() if key != "_prepared"}
