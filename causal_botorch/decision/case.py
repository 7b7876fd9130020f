"""Each case is decided here, once: by the model's capabilities, the target, the levers and the space."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from botorch.models.model import Model
from torch import Tensor

from ..definition.target import Target
from ..models.base import POINTWISE_DRAWS, Belief, Beliefs, beliefs_of, predicted
from ..models.capabilities import LinearBelief
from ..models.equations import DENSE
from ..spaces.actions import Actions
from ..spaces.base import domain_of
from ..spaces.continuous import Ball
from .closed_form.actions import ActionEstimate
from .closed_form.shifts import OneLeverEachEstimate, ShiftEstimate
from .closed_form.solver import Solver, by_enumeration, by_inversion, by_iteration, by_least_squares
from .estimate import DrawnEstimate, Estimate
from .goals import AtCompletedTarget, AtNearest, AtRoughOptima, AtTarget
from .monte_carlo import MonteCarloEstimate, MonteCarloPoolEstimate
from .search import MonteCarloSolver, by_monte_carlo

# The optima of so many draws serve as goals: of linear models over all graphs, of a network, and within limits.
_LINEAR_GOALS = 8
_NETWORK_GOALS = 4
_CONSTRAINED_GOALS = 2
# A search averages so many draws of a network for a distance, and twice as many for an objective or limits.
_NETWORK_DRAWS = 16
# For a linear model it takes as many pairs of draws as fit a budget of numbers, within these bounds.
_NUMBERS_IN_PAIRS = 200_000
_FEWEST_PAIRS = 16
_MOST_PAIRS = 64


def control_means(beliefs: Beliefs) -> Tensor:
    """The `p` means that are predicted with no lever applied."""
    _, belief = beliefs[0]
    return predicted(beliefs, belief.noise_variance.new_zeros(1, len(belief.levers)))[0]


class _Recommender(NamedTuple):
    solver: Solver
    estimate: type[Estimate]
    aim: AtNearest


class Case:
    """A target and a space, checked against a model, with the objects that answer for them.

    A linear model with a target of values has closed forms. All else is by Monte Carlo. The paper's plain case is
    `by_inversion`, `AtTarget` and `OneLeverEachEstimate`.

    Args:
        user: Who needs the case, for an error's message.
        tried: The `k x d` settings that have results, if the model does not keep them.
        requirement: Maps `r x d` settings to `r` numbers that must not be positive at the recommendation.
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
        self.is_linear = isinstance(belief, LinearBelief)
        self.is_pool = isinstance(self.domain, Actions)

        has_closed_form = self.is_linear and self.target.is_plain and requirement is None
        # Which variables to hold is a discrete question, which only a pool's closed form can answer.
        has_closed_form &= self.is_pool or not self.levers.switches
        self._has_shifts = has_closed_form and self.target.is_full and not belief.learns_effects
        if has_closed_form:
            recommender = self._closed_form(belief.learns_effects)
        else:
            recommender = self._monte_carlo(belief, belief.training_inputs() if tried is None else tried, requirement)
        self.solver = recommender.solver
        self.aim = recommender.aim
        self.estimate: Callable[..., Estimate] = partial(recommender.estimate, self.beliefs, self.solver)

    def _monte_carlo(self, belief: Belief, tried: Tensor, requirement: Any) -> _Recommender:
        if self.is_linear:
            draws = final_draws = 2 * min(_MOST_PAIRS, max(_FEWEST_PAIRS, _NUMBERS_IN_PAIRS // belief.draw_size))
        elif self.target.is_plain and not self.is_pool:
            draws = final_draws = _NETWORK_DRAWS
        else:
            draws = 2 * _NETWORK_DRAWS
            final_draws = POINTWISE_DRAWS
        solver = MonteCarloSolver(self.target, self.domain, by_monte_carlo, tried, draws, final_draws, requirement)
        goals = _NETWORK_GOALS if self.target.is_plain else _CONSTRAINED_GOALS
        aim = AtNearest(solver, goals) if self.is_linear else AtRoughOptima(solver, goals)
        return _Recommender(solver, MonteCarloPoolEstimate if self.is_pool else MonteCarloEstimate, aim)

    def _closed_form(self, learns_effects: bool) -> _Recommender:
        if self.is_pool:
            solver = Solver(self.target, self.domain, by_enumeration)
            at_target = not learns_effects and self.levers.spans and self.target.is_full
            return _Recommender(solver, ActionEstimate, AtTarget(solver) if at_target else AtNearest(solver))

        method: Callable[..., Tensor] = by_least_squares
        if min(self.target.count, len(self.levers)) > DENSE:
            method = by_iteration
        if learns_effects:
            solver = Solver(self.target, self.domain, method)
            return _Recommender(solver, DrawnEstimate, AtNearest(solver, max(2, _LINEAR_GOALS // len(self.beliefs))))

        estimate: type[Estimate] = ShiftEstimate if self._has_shifts else Estimate
        if self._has_shifts and self.levers.one_to_one and self.levers.spans:
            estimate = OneLeverEachEstimate
            method = partial(by_inversion, method)
        solver = Solver(self.target, self.domain, method)
        if not (self.levers.spans and self.domain.is_whole_ball):
            return _Recommender(solver, estimate, AtNearest(solver))
        return _Recommender(solver, estimate, AtTarget(solver) if self.target.is_full else AtCompletedTarget(solver))

    def shrinkage(self, belief: Any) -> Tensor:
        """The variances of the `p` needed shifts under the prior mass at zero, over the plain ones. Or else 1."""
        if not self._has_shifts:
            return torch.ones_like(belief.noise_variance)
        variance, shrunk = belief.needed_shifts(self.target.filled)
        return self.solver.tensor(shrunk.variance / variance.clip(1e-300))
