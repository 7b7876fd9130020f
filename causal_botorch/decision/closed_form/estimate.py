"""The best doses of a linear model, with errors that are linearized in those of the mechanisms."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...models.base import Goal
from ...models.capabilities import LinearBelief
from ...models.equations import DENSE
from ...seeding import balanced_normals
from ...spaces.region import Array
from ..estimate import Estimate
from ..response import effect, influence
from .shifts import NeededShifts
from .solver import Solver

# The draws of the mean take as many pairs as fit a budget of numbers, within these bounds.
_NUMBERS_IN_DRAWS = 1_000_000
_FEWEST_PAIRS = 64
_MOST_PAIRS = 1024
# With learned effects each draw is solved for its best setting, so there are fewer with each further block of levers.
_MOST_SOLVED_DRAWS = 128
_FEWEST_SOLVED_DRAWS = 8
_LEVERS_IN_BLOCK = 50
# A pseudo-inverse is not attempted where `m * min(d, m)` is larger than this, for `m` targeted variables.
_LARGEST_PSEUDO_INVERSE = 25 * DENSE**2


@dataclass(frozen=True)
class ClosedForm(Estimate):
    """The doses whose predicted mean is nearest to a target of values."""

    solver: Solver

    @property
    def _has_shifts(self) -> bool:
        """Whether the target is full and the levers are known, so that each variable's needed shift has a posterior."""
        return self.solver.target.is_full and not self._leading_belief.learns_effects

    @property
    def counts_target(self) -> bool:
        """Whether the target itself counts as evidence of those shifts."""
        return self.shrink and self._has_shifts

    @property
    def _has_one_lever_each(self) -> bool:
        """Whether this is the paper's case, in which each variable's needed shift is one lever's dose."""
        levers = self._leading_belief.levers
        return self._has_shifts and levers.one_to_one and levers.spans

    @cached_property
    def nearest(self) -> Tensor:
        """The `d` allowed doses that most likely give the needed shifts or, failing that, come nearest to them."""
        if not self.counts_target:
            return self.solver.on_average(self.beliefs)
        by_graph = [(weight, belief, NeededShifts(belief, self.solver)) for weight, belief in self.beliefs]
        if len(by_graph) == 1 and (doses := by_graph[0][2].doses) is not None:
            return doses
        return self.solver.nearest([(weight, belief.mean, shifts.means()) for weight, belief, shifts in by_graph])

    def _errors(self, belief: LinearBelief) -> tuple[Tensor, Tensor]:
        """Return the `p` predicted means at `setting`, and the `p` posterior variances of the mechanisms there."""
        X = self.setting[None]
        mean = belief.mean(X)
        return mean[0], belief.noise_variance * belief.relative_variance(mean, X)[0]

    def _mean_draws(self) -> tuple[Tensor, Tensor]:
        p = len(self.solver.target.known)
        pairs = min(_MOST_PAIRS, max(_FEWEST_PAIRS, _NUMBERS_IN_DRAWS // p))
        draws = []
        weights = []
        for weight, belief in self.beliefs:
            count = 2 * math.ceil(weight * pairs)
            normals = balanced_normals(count, p).to(self.setting)
            if self.counts_target:
                draws.append(NeededShifts(belief, self.solver).drawn_means(self.setting, normals, self.seed))
            else:
                mean, variance = self._errors(belief)
                draws.append(mean + belief.mean.propagate(normals * variance.sqrt()))
            weights.append(self.setting.new_full((count,), weight / count))
        return torch.cat(draws), torch.cat(weights)

    def expected_distance(self) -> float:
        """Return the root mean square of the true distance at `setting`.

        Unless the target counts as evidence, its square is `|mean - target|^2 + sum_i |A[:, i]|^2 variance_i`.
        """
        if self.counts_target:
            return super().expected_distance()
        target = self.solver.target
        total = 0.0
        for weight, belief in self.beliefs:
            mean, variance = self._errors(belief)
            total += weight * float(target.distance(mean).square() + influence(target, belief.mean) @ variance)
        return total**0.5

    def _best_doses(self, belief: LinearBelief) -> tuple[Tensor, Tensor]:
        goal = belief.goal_at(self.solver.for_system(belief.mean))
        if not belief.learns_effects:
            return goal.setting, self._linearized_variance(belief, goal)
        # The best dose is far from linear in an effect that may be near zero, so linearizing would mislead.
        blocks = 1 + len(belief.levers) // _LEVERS_IN_BLOCK
        count = max(_FEWEST_SOLVED_DRAWS, _MOST_SOLVED_DRAWS // len(self.beliefs) // blocks**2)
        return goal.setting, (self.solver.for_draws(belief, count) - goal.setting).square().mean(0)

    def _linearized_variance(self, belief: LinearBelief, goal: Goal) -> Tensor:
        """Carry the mechanisms' errors at a goal through the least-squares solution: `((A D)^+ A)^2 @ errors`."""
        target = self.solver.target
        region = self.solver.domain
        errors = belief.noise_variance * belief.relative_variance(goal.mean[None], goal.setting[None])[0]
        if self._has_one_lever_each or target.count * min(len(belief.levers), target.count) > _LARGEST_PSEUDO_INVERSE:
            return _variance_by_label(belief, errors)
        # In typical doses, the pseudo-inverse does not depend on the levers' units, and leaves fixed levers alone.
        unit = self.solver.tensor(region.unit * region.free)
        inverse = errors.new_zeros(len(unit), len(errors))
        inverse[:, target.known] = unit[:, None] * torch.linalg.pinv(effect(target, belief.mean) * unit)
        return belief.mean.propagate.transposed(inverse * target.weight).square() @ errors

    def _needed(self, belief: LinearBelief, doses: Array, variance: Array) -> Array:
        # Out of reach, the nearest setting uses other levers than the target's own shifts would.
        if not self._has_one_lever_each or (shifts := NeededShifts(belief, self.solver)).doses is None:
            return super()._needed(belief, doses, variance)
        _, variable, _ = belief.levers.shifts
        return shifts.posterior.probability[variable.cpu().numpy()]


def _variance_by_label(belief: LinearBelief, errors: Tensor) -> Tensor:
    """Compute the doses' variances from the nominal effects `D`, as if each lever alone corrected what it shifts.

    Args:
        belief: The posterior whose levers give `D`.
        errors: The `p` posterior variances of the mechanisms.

    Returns:
        The `d` values `sum_i D_il^2 errors_i / (sum_i D_il^2)^2`, which are infinite for a lever that shifts nothing.
    """
    lever, variable, amount = (column.to(errors.device) for column in belief.levers.shifts)
    squared_norm = errors.new_zeros(len(belief.levers)).index_add(0, lever, amount.square())
    weighted_errors = torch.zeros_like(squared_norm).index_add(0, lever, amount.square() * errors[variable])
    return (weighted_errors / squared_norm.square()).nan_to_num(nan=torch.inf)
