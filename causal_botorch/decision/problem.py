"""The table that chooses the recommender, by the model, the target, the levers and the space."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from ..definition.target import Target
from ..errors import InputError
from ..models.base import Beliefs, beliefs_of, predicted
from ..models.capabilities import LinearBelief
from ..models.equations import DENSE
from ..spaces.actions import Actions
from ..spaces.base import domain_of
from ..spaces.continuous import Ball
from ..spaces.region import Array
from ..spaces.search import Guide
from .closed_form.actions import ActionEstimate
from .closed_form.estimate import ClosedForm
from .closed_form.solver import Solver, by_enumeration, by_inversion, by_iteration, by_least_squares
from .draws.estimate import Drawn, DrawnRanking
from .draws.solver import DrawSolver
from .estimate import Estimate
from .goals import AtCompletedTarget, AtNearest, AtTarget

# The optima of so many draws serve as goals: in closed form over all graphs, and by a search for each graph.
_SOLVED_GOALS = 8
_SEARCHED_GOALS = 4
# A start that is meant for the edge of the space is this many times its largest dose, and is then cut back.
_BEYOND_THE_EDGE = 1e3


def control_means(beliefs: Beliefs) -> Tensor:
    """The `p` means that are predicted with no lever applied."""
    _, belief = beliefs[0]
    return predicted(beliefs, belief.noise_variance.new_zeros(1, len(belief.levers)))[0]


class DecisionProblem:
    """A target and a space, checked against a model, with the objects that answer for them.

    | model and target                  | in a ball or a box | in a pool        |
    | --------------------------------- | ------------------ | ---------------- |
    | linear, with a target of values   | `ClosedForm`       | `ActionEstimate` |
    | any other                         | `Drawn`            | `DrawnRanking`   |

    Args:
        user: Who needs it, for an error's message.
        tried: The `k x d` settings that have results, if the model does not keep them.
        requirement: Maps `... x d` settings to `...` numbers that must not be positive at the recommendation.
        beliefs: Those to decide by, if they are not the model's own.

    Attributes:
        solver: Finds the best setting of a system.
        aim: Says where the model must be right.
        estimate: Makes the `Estimate`, given `shrink` and `seed`.
    """

    def __init__(
        self,
        model: Model,
        target: Any,
        space: Any,
        scale: Any,
        user: str,
        tried: Tensor | None = None,
        requirement: Callable[[Tensor], Tensor] | None = None,
        beliefs: Beliefs | None = None,
    ) -> None:
        self.beliefs = beliefs or beliefs_of(model, user)
        self.space = Ball() if space is None else space
        _, belief = self.beliefs[0]
        self.levers = belief.levers
        self.domain = domain_of(self.space, self.levers)
        self.target = Target(self.levers.variables, target, scale, belief.noise_variance.device)
        if self.target.relative.any():
            self.target = self.target.anchored(control_means(self.beliefs))
        self._user = user
        self._is_linear = isinstance(belief, LinearBelief)
        self._is_pool = isinstance(self.domain, Actions)

        has_closed_form = self._is_linear and self.target.is_plain and requirement is None
        # Which variables to hold is a discrete question, which only a pool's closed form can answer.
        has_closed_form &= self._is_pool or not self.levers.switches
        self._has_shifts = has_closed_form and self.target.is_full and not belief.learns_effects
        kind: type[Estimate]
        if has_closed_form:
            self.aim = self._aim_in_closed_form(belief.learns_effects)
            kind = ActionEstimate if self._is_pool else ClosedForm
        else:
            tried = belief.training_inputs() if tried is None else tried
            self.aim = AtNearest(DrawSolver(self.target, self.domain, tried, requirement), _SEARCHED_GOALS)
            kind = DrawnRanking if self._is_pool else Drawn
        self.solver = self.aim.solver
        self.estimate: Callable[..., Any] = partial(kind, self.beliefs, self.solver)

    def _aim_in_closed_form(self, learns_effects: bool) -> AtNearest:
        """The goals of the closed form, with its solver. The paper's plain case is `AtTarget` and `by_inversion`."""
        if self._is_pool:
            solver = Solver(self.target, self.domain, by_enumeration)
            return AtTarget(solver) if self._has_shifts and self.levers.spans else AtNearest(solver)

        method: Callable[..., Tensor] = by_least_squares
        if min(self.target.count, len(self.levers)) > DENSE:
            method = by_iteration
        if self._has_shifts and self.levers.one_to_one and self.levers.spans:
            method = partial(by_inversion, method)
        solver = Solver(self.target, self.domain, method)
        if learns_effects:
            return AtNearest(solver, max(2, _SOLVED_GOALS // len(self.beliefs)))
        if not (self.levers.spans and self.domain.is_whole_ball):
            return AtNearest(solver)
        return AtTarget(solver) if self.target.is_full else AtCompletedTarget(solver)

    def guide(self, goals: Array) -> Guide:
        """How to search for an experiment that teaches about `g x d` goals."""
        if not self._is_linear or self._is_pool:
            # A nonlinear mechanism is learned best near where it is needed.
            return Guide(goals, rough=True)
        # A straight line is learned best far out, in the goal's direction or against it.
        far = goals[0] / max(np.abs(goals[0]).max(), 1e-300) * (_BEYOND_THE_EDGE * self.domain.unit.max())
        return Guide(np.array([goals[0], far, -far]))

    def require_linear(self, model: Model) -> None:
        """Raise an `InputError` unless the model is linear."""
        if not self._is_linear:
            raise InputError(
                f"{self._user} needs the linear model, got a {type(model).__name__}. "
                'Use mechanisms="linear", or an acquisition such as "auto" or "civ".'
            )

    def shrinkage(self, belief: Any) -> Tensor:
        """The variances of the `p` needed shifts under the prior mass at zero, over the plain ones. Or else 1."""
        if not self._has_shifts:
            return torch.ones_like(belief.noise_variance)
        variance, shrunk = belief.needed_shifts(self.target.filled)
        return self.solver.tensor(shrunk.variance / variance.clip(1e-300))
