"""The default for doses that vary continuously: shrink the error of the setting that will be recommended."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..decision.response import influence
from ..models.base import Belief, Goal, LookAhead
from ..spaces.region import Array
from ..spaces.search import Guide
from .base import ShareRemoved, with_input_constructor
from .disagreement import Disagreement
from .loss import SHARE_FLOOR, Quadratic

# This floor on `rho` keeps some interest in every shift, so that one wrongly taken for zero can still be found out.
_LEAST_SHRINKAGE = 0.02


@with_input_constructor
class ErrorReduction(ShareRemoved):
    """The share of the recommendation's expected squared error that the experiments remove, from 0 to 1.

    It is a campaign's default for a target of values in a ball or a box.

    The error is `sum_i g_i e_i rho_i u_i`. `e_i u_i` is the variance of the shift that variable `i` needs, as in
    `CIV`, and `g_i` the squared distance by which a unit shift of it moves the mean. `rho_i` is that variance under
    the prior mass at zero over the plain one: near 0 for a shift that is surely not needed, and above 1 for one
    that is uncertain. With an unknown graph, the error also holds the variance between the graphs.

    Args:
        model, target, space, n_samples, scale, X_pending: As in `CIV`.

    Raises:
        InputError: As `CIV` does.
    """

    def _goals(self, belief: Belief) -> list[Goal]:
        return self._problem.aim.attainable_goals(belief)

    def _loss(self, look: LookAhead, q: int) -> Quadratic:
        belief = look.belief
        g = influence(self._problem.target, belief.tangent(look.goal.setting))
        rho = self._problem.shrinkage(belief).clamp_min(_LEAST_SHRINKAGE)
        linear = g * belief.noise_variance * rho
        return Quadratic(linear=linear, square=torch.zeros_like(linear))

    @cached_property
    def _between(self) -> Disagreement | None:
        """The variance between the graphs, or None if there is one graph or they all agree."""
        if len(self._problem.beliefs) <= 1:
            return None
        between = Disagreement(self._problem, self.n_samples)
        return between if between.now > 0 else None

    def _score(self, X: Tensor) -> Tensor:
        share_within = super()._score(X)
        between = self._between
        if between is None:
            return share_within
        within = self._now(X.shape[-2])
        left = (1 - share_within) * within + between.after(X)
        return 1 - left / (within + between.now)

    def _closed_form(self, guide: Guide) -> Guide:
        """Add the variance between the graphs to the closed form of the error within them."""
        guide = super()._closed_form(guide)
        minus_log_within = guide.closed_form
        if minus_log_within is None or self._between is None:
            return guide
        between = self._between
        within = float(self._now(1))
        stakes = between.stakes(self.X_pending)

        def minus_log(S: Array) -> tuple[Array, Array]:
            """Map `r x 1 x d` settings to minus the log of the whole error's share that remains, and its gradient."""
            value, slope = minus_log_within(S)
            within_left = within * np.exp(-value)
            between_left, between_slope = between.one_step(S[:, 0], stakes)
            left = within_left + between_left + SHARE_FLOOR * between.now
            minus_slope = within_left[:, None, None] * slope - between_slope[:, None]
            return -np.log(left / (within + between.now)), minus_slope / left[:, None, None]

        return Guide(guide.hints, minus_log, guide.to_value)
