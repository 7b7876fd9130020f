"""Each case is decided here, once: by the model's capabilities, the target, the levers and the space."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from ..definition.target import Target
from ..models.base import beliefs_of
from ..models.capabilities import LinearBelief
from ..models.equations import DENSE
from ..spaces.actions import Actions
from ..spaces.base import domain_of
from ..spaces.continuous import Ball
from .actions import ActionEstimate
from .estimate import DrawnEstimate, Estimate
from .goals import AtCompletedTarget, AtNearest, AtTarget
from .shifts import OneLeverEachEstimate, ShiftEstimate
from .solver import Solver, by_enumeration, by_inversion, by_iteration, by_least_squares

# How many drawn optima serve as goals, over all graphs.
_DRAWN_GOALS = 8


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
        self.is_pool, learned = isinstance(self.domain, Actions), belief.learns_effects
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
        self.solver = Solver(self.target, self.domain, method)
        self.estimate = partial(kind, self.beliefs, self.solver)
        self.aim = AtNearest(self.solver)
        if learned and not self.is_pool:
            self.aim = AtNearest(self.solver, max(2, _DRAWN_GOALS // len(self.beliefs)))
        elif not learned and self.levers.spans and (self.target.is_full if self.is_pool else self.domain.is_whole_ball):
            self.aim = (AtTarget if self.target.is_full else AtCompletedTarget)(self.solver)

    def shrinkage(self, belief: Any) -> Tensor:
        """The variances of the `p` needed shifts under the prior mass at zero, over the plain ones. Or else 1."""
        if not self._has_shifts:
            return torch.ones_like(belief.noise_variance)
        variance, shrunk = belief.needed_shifts(self.target.filled)
        return self.solver.tensor(shrunk.variance / variance.clip(1e-300))
