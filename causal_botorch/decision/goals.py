"""Where a model must be right, if the recommendation is to be. The look-ahead is taken there."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..models.base import Belief, Goal
from ..models.capabilities import LinearBelief
from .response import reach

# The target is outside the space if the allowed shifts miss its own by more than this many standard deviations.
_OUTSIDE = 3


@dataclass(frozen=True)
class AtNearest:
    """Goals at the allowed setting that is predicted to be nearest, and at the best settings of posterior draws.

    Without the draws, a lever of unknown effect that the estimate leaves at zero would never be tried.

    Attributes:
        solver: Finds the best allowed setting of a system.
        draws: How many posterior draws add a goal.
    """

    solver: Any
    draws: int = 0

    def goals(self, belief: Belief) -> list[Goal]:
        """Return the goals of one graph, with that of its posterior mean first."""
        return belief.goals_at(self.solver.optima(belief, self.draws))

    def attainable_goals(self, belief: Belief) -> list[Goal]:
        """Return the goals, with the nearest allowed one in place of any that the data show to be outside the space."""
        return self.goals(belief)


class AtTarget(AtNearest):
    """One goal at the target itself, as in the paper. It suits known levers that can give any shift."""

    def _means(self, belief: LinearBelief) -> Tensor:
        """Return the `p` means at the goal."""
        return self.solver.target.filled

    def goals(self, belief: Any) -> list[Goal]:
        equations = belief.mean
        means = self._means(belief)
        shift = equations.needed_shift(means[None])[0]
        if belief.levers.one_to_one:
            return [Goal(means, belief.levers.doses_for(shift), shift)]
        return [Goal(means, self.solver.for_system(equations), shift)]

    def attainable_goals(self, belief: Belief) -> list[Goal]:
        (goal,) = self.goals(belief)
        total_variance = belief.noise_variance @ belief.relative_variance(goal.mean[None], goal.setting[None])[0]
        allowed = self.solver.domain.project(goal.setting)
        miss = goal.shift - belief.levers.shift(allowed)
        if miss.square().sum() <= _OUTSIDE**2 * total_variance:
            return [goal]
        return super().goals(belief)


class AtCompletedTarget(AtTarget):
    """One goal at a partial target, whose free variables are where the least shifts that reach it leave them."""

    def _means(self, belief: LinearBelief) -> Tensor:
        target = self.solver.target
        equations = belief.mean
        control = equations.propagate(equations.intercept[None])
        miss = ((target.filled - control[0]) * target.weight)[target.known]
        # The pseudo-inverse gives the shifts of least norm, with each in units of its variable's scale.
        scaled_shifts = torch.linalg.pinv(reach(target, equations) * target.scale) @ miss
        shifts = target.scale * scaled_shifts
        return (control + equations.propagate(shifts[None]))[0]
