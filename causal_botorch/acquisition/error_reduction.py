"""The default for doses that vary continuously: shrink the error of the setting that will be recommended."""

import torch

from ..models.belief import Belief
from .aim import Goal
from .base import Quadratic, ShareRemoved, with_input_constructor
from .estimate import can_shrink, needed_shifts
from .look_ahead import LookAhead


@with_input_constructor
class ErrorReduction(ShareRemoved):
    """The share of the recommendation's expected squared distance that the experiments remove."""

    def _goal(self, belief: Belief) -> Goal:
        aim = self._aim
        if aim.is_papers_case:
            goal = aim.goal(belief, reachable=True)
            doubt = belief.noise_variance @ belief.leverage(goal.mean[None], goal.setting[None])[0]
            miss = goal.shift - belief.mean.shift(aim.allowed(goal.setting)[None])[0]
            if miss.square().sum() <= 9 * doubt:
                return goal
        return aim.goal(belief)

    def _rho(self, v, s):
        return s.probability

    def _loss(self, look: LookAhead, q: int) -> Quadratic:
        belief = look.belief
        linear = self._aim.influence(belief.mean) * belief.noise_variance
        if can_shrink(self._aim):
            linear = linear * self._aim.tensor(self._rho(*needed_shifts(self._aim, belief)))
        return Quadratic(linear, torch.zeros_like(linear))
