"""The estimate for a target with an objective or limits: all of it from posterior draws."""

from functools import cached_property
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ..models.base import Belief, Goal
from ..seeding import normals, seeded
from ..spaces.region import Array
from .actions import interval, probability_best
from .descent import drawn_systems
from .estimate import Estimate
from .limited import Limited

_DRAWN_OPTIMA = 12


class OutcomeEstimate(Estimate):
    """For continuous doses."""

    def _drawn_means(self, belief: Belief, normals: Tensor) -> Tensor:
        count = min(len(normals), 2 * max(32, 2_000_000 // belief.draw_size))
        drawn = drawn_systems(belief, count)(self.setting[None])[:, 0]
        return drawn[torch.arange(len(normals)) % count]

    def expected_distance(self) -> float:
        return self._drawn_expected_distance()

    def _best_goal(self, belief: Belief) -> Goal:
        return belief.goal_at(self.setting)

    def _dose_variance(self, belief: Belief, goal: Goal, errors: Tensor) -> Tensor:
        count = 2 * max(1, _DRAWN_OPTIMA // 2 // len(self.beliefs))
        return (self.solver.for_draws(belief, count) - goal.setting).square().mean(0)


class OutcomeActionEstimate(OutcomeEstimate):
    """For the `k` actions of a pool."""

    @cached_property
    def _means(self) -> tuple[Tensor, Tensor]:
        """`n x k x p` joint draws of the actions' means, and their `n` weights."""
        X, parts, weights = cast(Limited, self.solver).candidates, [], []
        with seeded(self.seed):
            for weight, belief in self.beliefs:
                size = len(X) * len(belief.dag) + belief.draw_size
                count = max(1, round(weight * min(512, max(32, 4_000_000 // size))))
                width = 1 if belief.draw_size > len(belief.dag) else len(X)
                parts += [
                    belief.joint_draws(X, normals(len(part), width, belief.draw_size).to(X))
                    for part in torch.arange(count).split(32)
                ]
                weights.append(X.new_full((count,), weight / count))
        return torch.cat(parts), torch.cat(weights)

    @cached_property
    def _odds(self) -> Tensor:
        (means, weights), target = self._means, self.solver.target
        worst = target.violations(means).amax(-1) if target.has_limits else torch.zeros_like(means[..., 0])
        # In a draw with no action that keeps the limits, the one that passes them least is the best.
        loss = (-target.utility(means)).where(worst <= 0, torch.inf).where((worst <= 0).any(-1, True), worst)
        return probability_best(loss - loss.amin(-1, True), weights)

    def dose_intervals(self) -> tuple[Array, Array, Array]:
        choices = cast(Limited, self.solver).candidates
        return *interval(choices, self._odds), (self._odds @ (choices != 0).to(choices)).cpu().numpy()

    def table(self) -> tuple[dict[str, Array], list[int]]:
        solver, (means, weights) = cast(Limited, self.solver), self._means
        values, kept = solver.target.sense * solver.target.utility(means), solver.target.violations(means) <= 0
        center = self.distance(solver.candidates) if solver.target.count else weights @ values
        lower, upper = interval(values, weights)
        columns = {
            solver.target.measure: center.cpu().numpy(),
            "lower": np.minimum(lower, center.cpu().numpy()),
            "upper": np.maximum(upper, center.cpu().numpy()),
            "probability_best": self._odds.cpu().numpy(),
            "probability_feasible": (weights @ kept.all(-1).to(weights)).clamp(0, 1).cpu().numpy(),
        }
        return columns, solver.ranking(*solver.judge(solver.systems(self.beliefs), solver.candidates)).tolist()
