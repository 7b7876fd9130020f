"""The default for doses that vary continuously: shrink the error of the setting that will be recommended."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..models.belief import Belief
from ..spaces.ascent import Objective
from ..spaces.newton import Curved
from ..spaces.region import Array
from .aim import Goal
from .base import ShareRemoved, with_input_constructor
from .disagreement import Disagreement
from .estimate import can_shrink, needed_shifts
from .look_ahead import LookAhead
from .loss import Quadratic


@with_input_constructor
class ErrorReduction(ShareRemoved):
    """The share of the recommendation's expected squared error that the experiments remove, in [0, 1].

    The error is `sum_i g_i e_i rho_i u_i`. `e_i u_i` is the variance of the shift that variable `i` needs, as in
    `CIV`, and `g_i` the squared distance by which a unit shift of it moves the mean. `rho_i` is that variance under
    the prior mass at zero over the plain one: near 0 for a shift that is surely not needed, and above 1 for one
    that is in doubt. With an unknown graph, the error also holds the variance between the graphs.

    The arguments are those of `CIV`.
    """

    def _goal(self, belief: Belief) -> Goal:
        aim = self._aim
        if aim.is_papers_case:
            goal = aim.goal(belief, reachable=True)
            doubt = belief.noise_variance @ belief.leverage(goal.mean[None], goal.setting[None])[0]
            miss = goal.shift - belief.mean.shift(aim.allowed(goal.setting)[None])[0]
            if miss.square().sum() <= 9 * doubt:
                return goal
        return aim.goal(belief)

    def _loss(self, look: LookAhead, q: int) -> Quadratic:
        aim, belief = self._aim, look.belief
        linear = aim.influence(belief.mean) * belief.noise_variance
        if can_shrink(aim):
            variance, shrunk = needed_shifts(aim, belief)
            # The floor keeps some interest in every shift, so that a wrong zero can still be found out.
            linear = linear * aim.tensor(shrunk.variance / variance.clip(1e-300)).clamp_min(0.02)
        return Quadratic(linear, torch.zeros_like(linear))

    @cached_property
    def _between(self) -> Disagreement | None:
        between = Disagreement(self._aim, self.n_samples) if len(self._aim.components) > 1 else None
        return between if between is not None and between.now > 0 else None

    def _score(self, X: Tensor) -> Tensor:
        share, between = super()._score(X), self._between
        if between is None:
            return share
        within = self._now(X.shape[-2])
        return 1 - ((1 - share) * within + between.after(X)) / (within + between.now)

    def _curved(self) -> Curved | None:
        return super()._curved() if self._between is None else None

    def _closed_form(self) -> Objective | None:
        inner = super()._closed_form()
        if inner is None or (between := self._between) is None:
            return inner
        within, stakes = float(self._now(1)), between.stakes(self.X_pending)

        def objective(S: Array) -> tuple[Array, Array]:
            (value, slope), (other, other_slope) = inner(S), between.one_step(S[:, 0], stakes)
            own = within * np.exp(-value)
            left = own + other + 1e-14 * between.now
            gradient = own[:, None, None] * slope - other_slope[:, None]
            return -np.log(left / (within + between.now)), gradient / left[:, None, None]

        return objective
