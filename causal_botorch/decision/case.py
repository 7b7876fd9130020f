"""Each case is decided here, once: by the model's capabilities, the target, the levers and the space."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from ..definition.target import Target
from ..models.base import Belief, Beliefs, beliefs_of, predicted
from ..models.capabilities import LinearBelief
from ..models.equations import DENSE
from ..spaces.actions import Actions
from ..spaces.base import domain_of
from ..spaces.continuous import Ball
from .actions import ActionEstimate, CurvedActionEstimate
from .curved import CurvedEstimate
from .descent import Descent, by_descent
from .estimate import DrawnEstimate, Estimate
from .goals import AtCompletedTarget, AtNearest, AtTarget
from .limited import Limited, by_judging
from .outcome import OutcomeActionEstimate, OutcomeEstimate
from .shifts import OneLeverEachEstimate, ShiftEstimate
from .solver import Solver, by_enumeration, by_inversion, by_iteration, by_least_squares

# How many drawn optima serve as goals, over all graphs, and of a curved model.
_DRAWN_GOALS, _CURVED_GOALS = 8, 4


def control_means(beliefs: Beliefs) -> Tensor:
    """The `p` means that are predicted with no lever applied."""
    control = beliefs[0][1].noise_variance.new_zeros(1, len(beliefs[0][1].levers))
    return predicted(beliefs, control)[0]


def _given(estimate: Estimate, shrink: bool, seed: int) -> Estimate:
    return estimate


class Case:
    """A target and a space, checked against a model, with the objects that answer for them.

    The paper's plain case is `by_inversion`, `AtTarget` and `OneLeverEachEstimate`.

    Attributes:
        solver: Finds the best setting of a system.
        aim: Says where the model must be right.
        estimate: Makes the `Estimate`, given `shrink` and `seed`.
    """

    def __init__(self, model: Model, target: Any, space: Any, scale: Any, user: str) -> None:
        self.beliefs, self.space = beliefs_of(model, user), Ball() if space is None else space
        belief = self.beliefs[0][1]
        self.levers, self.is_linear = belief.levers, isinstance(belief, LinearBelief)
        self.domain = domain_of(self.space, self.levers)
        self.target = Target(self.levers.variables, target, scale, belief.noise_variance.device)
        if self.target.relative.any():
            self.target = self.target.anchored(control_means(self.beliefs))
        self.is_pool, self._has_shifts = isinstance(self.domain, Actions), False
        if not self.target.is_plain:
            self.solver, kind, self.aim = self._limited(belief)
        else:
            self.solver, kind, self.aim = (
                self._linear(belief.learns_effects) if self.is_linear else self._curved(belief)
            )
        self.estimate: Callable[..., Estimate] = partial(kind, self.beliefs, self.solver)

    def use(self, estimate: Estimate) -> None:
        """Take an estimate that was made for the same target and space, whatever `shrink` and `seed` are asked for."""
        self.estimate = partial(_given, estimate)

    def _limited(self, belief: Belief) -> tuple[Solver, type[Estimate], AtNearest]:
        draws = 2 * min(64, max(16, 200_000 // belief.draw_size)) if self.is_linear else 32
        solver = Limited(self.target, self.domain, by_judging, belief.landmarks(), draws)
        return solver, OutcomeActionEstimate if self.is_pool else OutcomeEstimate, AtNearest(solver, 2)

    def _curved(self, belief: Belief) -> tuple[Solver, type[Estimate], AtNearest]:
        if self.is_pool:
            solver = Solver(self.target, self.domain, by_enumeration)
            return solver, CurvedActionEstimate, AtNearest(solver, _CURVED_GOALS)
        solver = Descent(self.target, self.domain, by_descent, belief.landmarks())
        return solver, CurvedEstimate, AtNearest(solver, _CURVED_GOALS)

    def _linear(self, learned: bool) -> tuple[Solver, type[Estimate], AtNearest]:
        self._has_shifts = self.target.is_full and not learned
        kind: type[Estimate]
        method: Callable[..., Tensor]
        if self.is_pool:
            kind, method = ActionEstimate, by_enumeration
        else:
            kind = DrawnEstimate if learned else ShiftEstimate if self._has_shifts else Estimate
            method = by_least_squares if min(self.target.count, len(self.levers)) <= DENSE else by_iteration
            if self._has_shifts and self.levers.one_to_one and self.levers.spans:
                kind, method = OneLeverEachEstimate, partial(by_inversion, method)
        solver = Solver(self.target, self.domain, method)
        if learned and not self.is_pool:
            return solver, kind, AtNearest(solver, max(2, _DRAWN_GOALS // len(self.beliefs)))
        if not learned and self.levers.spans and (self.target.is_full if self.is_pool else self.domain.is_whole_ball):
            return solver, kind, (AtTarget if self.target.is_full else AtCompletedTarget)(solver)
        return solver, kind, AtNearest(solver)

    def shrinkage(self, belief: Any) -> Tensor:
        """The variances of the `p` needed shifts under the prior mass at zero, over the plain ones. Or else 1."""
        if not self._has_shifts:
            return torch.ones_like(belief.noise_variance)
        variance, shrunk = belief.needed_shifts(self.target.filled)
        return self.solver.tensor(shrunk.variance / variance.clip(1e-300))
