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

from .. import validation
from ..decision.problem import DecisionProblem
from ..errors import InputError
from ..models.base import Belief, Goal, LookAhead, beliefs_of
from ..seeding import whole_below
from ..spaces.base import Space
from ..spaces.search import Guide, Guided
from .loss import Quadratic, Remainder

_Acquisition = TypeVar("_Acquisition", bound=type)


class TargetAcquisition(AcquisitionFunction, Guided):
    """An acquisition function for steering a causal model's mean to a target. The arguments are those of `CIV`.

    Attributes:
        needs_linear: Whether it works only with the linear model.
    """

    X_pending: Any
    needs_linear = False
    # Whether the target must have values, and whether the function makes random draws of its own.
    _needs_values = True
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
        problem = DecisionProblem(model, target, space, scale, type(self).__name__)
        if self.needs_linear:
            problem.require_linear(model)
        if self._needs_values and not problem.target.count:
            raise InputError(f"{type(self).__name__} steers to values, and this target has none.")
        super().__init__(model)
        self._problem = problem
        self.n_samples = validation.whole("n_samples", n_samples)
        self.set_X_pending(X_pending)
        if self._draws:
            # Draws are made when first needed, but are settled now.
            self._seed = whole_below(2**31)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Count settings as submitted but not yet observed.

        Args:
            X_pending: `m x d` settings, or None if none is pending.
        """
        if X_pending is not None:
            X_pending = self._problem.levers.check("X_pending", X_pending).reshape(-1, len(self._problem.levers))
            X_pending = X_pending.to(self._problem.target.values) if len(X_pending) else None
        super().set_X_pending(X_pending)

    @property
    def _n_pending(self) -> int:
        return 0 if self.X_pending is None else len(self.X_pending)

    def load_state_dict(self, *args: Any, **kwargs: Any) -> Any:
        """Load the model's state, and forget what was worked out from the old one."""
        result = super().load_state_dict(*args, **kwargs)
        problem = self._problem
        for name in [name for name in vars(self) if isinstance(getattr(type(self), name, None), cached_property)]:
            del self.__dict__[name]
        self._problem = DecisionProblem(
            self.model, problem.target.spec, problem.space, problem.target.scale, type(self).__name__
        )
        return result

    def forward(self, X: Tensor) -> Tensor:
        """Score batches of experiments. The members of a batch are scored jointly, beside the pending settings.

        Args:
            X: `batch x q x d` settings.

        Returns:
            `batch` values, of which higher is better.
        """
        settings = self._problem.levers.check("X", X)
        settings = settings if settings.dim() > 2 else settings[None]
        if self.X_pending is not None:
            settings = torch.cat([self.X_pending.expand(*settings.shape[:-2], -1, -1), settings], -2)
        return self._score(settings).to(X.dtype if isinstance(X, Tensor) and X.is_floating_point() else torch.float64)

    @abstractmethod
    def _score(self, X: Tensor) -> Tensor:
        """The `batch` values of `batch x q x d` checked settings, of which the pending ones come first."""

    def _goals(self, belief: Belief) -> list[Goal]:
        return self._problem.aim.goals(belief)

    @cached_property
    def _look_aheads(self) -> list[tuple[float, LookAhead]]:
        """A look-ahead for each goal of each graph, with weights that sum to 1."""
        parts = [(w, belief.look_aheads(self._goals(belief), self.n_samples)) for w, belief in self._problem.beliefs]
        return [(weight / len(looks), look) for weight, looks in parts for look in looks]

    def search_guide(self, q: int) -> Guide:
        return self._problem.guide(np.stack([look.goal.setting.numpy(force=True) for _, look in self._look_aheads]))


def with_input_constructor(cls: _Acquisition) -> _Acquisition:
    """Register a BoTorch input constructor that checks the model and passes the class's own arguments on."""
    signature = inspect.signature(cls)

    def construct_inputs(model: Model, target: Any, **options: Any) -> dict[str, Any]:
        beliefs_of(model, cls.__name__)
        return {"model": model, "target": target, **options}

    # BoTorch reads from the signature which of its keywords to pass.
    construct_inputs.__signature__ = signature  # type: ignore[attr-defined]
    acqf_input_constructor(cls)(construct_inputs)
    return cls


class ShareRemoved(TargetAcquisition):
    """The share, in [0, 1], that experiments remove of a loss that is quadratic in the look-ahead's `u`."""

    @abstractmethod
    def _loss(self, look: LookAhead, q: int) -> Quadratic:
        """Return the loss at one look-ahead's goal, as it will be after `q` experiments."""

    @cached_property
    def _cache(self) -> dict[Any, Any]:
        return {}

    def _losses(self, q: int) -> list[Quadratic]:
        """Each look-ahead's loss."""
        if ("losses", q) not in self._cache:
            self._cache["losses", q] = [self._loss(look, q) for _, look in self._look_aheads]
        return self._cache["losses", q]

    def _now(self, q: int) -> Tensor:
        """The average of those losses with no experiment."""
        if ("now", q) not in self._cache:
            terms = zip(self._look_aheads, self._losses(q), strict=True)
            self._cache["now", q] = torch.as_tensor(sum(w * loss(look.now)[0] for (w, look), loss in terms))
        return self._cache["now", q]

    def _score(self, X: Tensor) -> Tensor:
        losses = self._losses(X.shape[-2])
        now = self._now(X.shape[-2])
        if now <= 0:
            return (X * 0).sum((-2, -1))
        terms = zip(self._look_aheads, losses, strict=True)
        left = sum(w * loss(look.after(X, shared=self._n_pending))[0] for (w, look), loss in terms)
        return (1 - left / now).clamp(0, 1)

    def search_guide(self, q: int) -> Guide:
        # A subclass or a hook may have changed what is maximized.
        if q > 1 or type(self).forward is not TargetAcquisition.forward or self._forward_hooks:
            return super().search_guide(q)
        if "guide" not in self._cache or self._cache["pending"] is not self.X_pending:
            self._cache.update(guide=self._closed_form(super().search_guide(q)), pending=self.X_pending)
        return self._cache["guide"]

    def _closed_form(self, guide: Guide) -> Guide:
        """Add the share that remains after the pending settings and one more, where a closed form holds."""
        with torch.no_grad():
            steps = [(weight, look.one_step(self.X_pending)) for weight, look in self._look_aheads]
            if steps[0][1] is None:
                return guide
            left = Remainder(steps, self._losses(self._n_pending + 1))
        return Guide(guide.hints, left.minus_log, left.share_removed, left.second_order if left.is_small else None)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in super().__getstate__().items() if key != "_cache"}
