"""The estimate for curved mechanisms, whose error is drawn through the graph.

With more targeted variables than levers, the target is evidence too: it is often the mean at some setting, so a
predicted miss that no lever can close is more likely the prediction's error than a true miss.
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..models.base import Belief, Goal
from .descent import by_descent, drawn_systems
from .estimate import Estimate
from .response import effect

_DRAWS, _DRAWN_OPTIMA = 1024, 32
# How far the target may be from any mean that the levers give, as multiples of the prediction's variance.
_SLACKS = torch.tensor([0.0, 0.1, 0.3, 1.0, 3.0, 10.0, 1e2, 1e3, 1e5, 1e9], dtype=torch.float64)
_SLACK_LOG_PRIOR = torch.tensor([0.46] + [0.06] * 9, dtype=torch.float64).log()


def given_reachable(misses: Tensor, effects: Tensor, rng: np.random.Generator) -> Tensor:
    """Condition `n x m` draws of the mean less the target on the target being in reach, up to a slack.

    For `N` the directions that the `m x d` effects of the doses leave out, `N' miss` is then observed to be 0, with a
    noise of variance `t`. A draw becomes `miss - S N (N' S N + t)^-1 (N' miss + noise)`, where `S` is the draws'
    covariance and `t` is drawn by its evidence.
    """
    errors, across = misses - misses.mean(0), torch.linalg.svd(effects).U[:, effects.shape[1] :]
    variances, axes = torch.linalg.eigh((errors @ across).mT @ (errors @ across) / len(misses))
    if not variances.sum() > 0:
        return misses
    across, variances = across @ axes, variances.clamp_min(1e-12 * variances.max())
    slacks, observed = _SLACKS.to(misses)[:, None] * variances.mean(), misses @ across
    evidence = -(observed.mean(0).square() / (variances + slacks) + (variances + slacks).log()).sum(-1) / 2
    odds = (evidence + _SLACK_LOG_PRIOR.to(misses)).softmax(0).cpu().numpy()
    slack = slacks[rng.choice(len(odds), len(misses), p=odds)]
    noise = slack.sqrt() * misses.new_tensor(rng.normal(size=observed.shape))
    return misses - ((observed + noise) / (variances + slack)) @ ((errors @ across).mT @ errors / len(misses))


class CurvedEstimate(Estimate):
    """The doses with the least expected squared distance."""

    def _misses_at(self, setting: Tensor, count: int, *, plain: bool = False) -> Tensor:
        """`count x m` draws of the targeted means less the target, in its units."""
        belief, target = self.beliefs[0][1], self.solver.target
        misses = ((drawn_systems(belief, count)(setting[None])[:, 0] - target.filled) * target.weight)[:, target.known]
        if plain or not self._weighs_target:
            return misses
        effects = effect(target, belief.tangent(setting))[:, self.solver.domain.free]
        return given_reachable(misses, effects, np.random.default_rng(self.seed))

    @property
    def _weighs_target(self) -> bool:
        return self.shrink and self.solver.target.count > self.solver.domain.free.sum() > 0

    @cached_property
    def nearest(self) -> Tensor:
        plain, target = self.solver.on_average(self.beliefs), self.solver.target
        if not self._weighs_target:
            return plain
        error = (self._misses_at(plain, _DRAWS) - self._misses_at(plain, _DRAWS, plain=True)).mean(0)
        wanted = target.filled - torch.zeros_like(target.filled).masked_scatter(target.known, error) * target.scale
        return by_descent(self.solver, [(1.0, drawn_systems(self.beliefs[0][1]), wanted)], plain[None])

    def _drawn_means(self, belief: Belief, normals: Tensor) -> Tensor:
        target, misses = self.solver.target, self._misses_at(self.setting, len(normals))
        return target.filled + torch.zeros_like(normals).masked_scatter(target.known, misses) * target.scale

    def expected_distance(self) -> float:
        return self._drawn_expected_distance()

    def _best_goal(self, belief: Belief) -> Goal:
        return belief.goal_at(self.setting)

    def _dose_variance(self, belief: Belief, goal: Goal, errors: Tensor) -> Tensor:
        variance, tried = (
            (self.solver.for_draws(belief, _DRAWN_OPTIMA) - goal.setting).square().mean(0),
            belief.landmarks(),
        )
        # Of a lever that never varied, any dose may be the best.
        return variance.masked_fill((tried == tried[:1]).all(0), torch.inf)
