"""Where a model must be right, if the recommendation is to be. The look-ahead is taken there."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..models.base import Belief, Goal
from ..models.capabilities import LinearBelief
from .response import reach
from .solver import Solver


@dataclass(frozen=True)
class AtNearest:
    """At the allowed setting that is predicted to be nearest, and at the best settings of `draws` posterior draws.

    Without the draws, a lever of unknown effect that the estimate leaves at zero would never be tried.
    """

    solver: Solver
    draws: int = 0

    def nearest(self, belief: Belief) -> Goal:
        return belief.goal_at(self.solver.on_average([(1.0, belief)]))

    def goals(self, belief: Belief) -> list[Goal]:
        drawn = self.solver.for_draws(belief, self.draws) if self.draws else ()
        return [self.nearest(belief), *map(belief.goal_at, drawn)]

    def attainable_goals(self, belief: Belief) -> list[Goal]:
        """The same, less any that the data show to be outside the space."""
        return self.goals(belief)


class AtTarget(AtNearest):
    """At the target itself, as in the paper, where known levers can give any shift."""

    def _means(self, belief: LinearBelief) -> Tensor:
        return self.solver.target.filled

    def goals(self, belief: Any) -> list[Goal]:
        levers, equations, means = belief.levers, belief.mean, self._means(belief)
        shift = equations.needed_shift(means[None])[0]
        return [Goal(means, levers.doses_for(shift) if levers.one_to_one else self.solver.for_system(equations), shift)]

    def attainable_goals(self, belief: Belief) -> list[Goal]:
        (goal,) = self.goals(belief)
        variance = belief.noise_variance @ belief.relative_variance(goal.mean[None], goal.setting[None])[0]
        miss = goal.shift - belief.levers.shift(self.solver.domain.project(goal.setting))
        return [goal if miss.square().sum() <= 9 * variance else self.nearest(belief)]


class AtCompletedTarget(AtTarget):
    """At a partial target, whose free variables are where the least shifts that reach it leave them."""

    def _means(self, belief: LinearBelief) -> Tensor:
        target, equations = self.solver.target, belief.mean
        control = equations.propagate(equations.intercept[None])
        miss = ((target.filled - control[0]) * target.weight)[target.known]
        least = target.scale * (torch.linalg.pinv(reach(target, equations) * target.scale) @ miss)
        return (control + equations.propagate(least[None]))[0]
