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
from .loss import Quadratic


@with_input_constructor
class ErrorReduction(ShareRemoved):
    """The share of the recommendation's expected squared error that the experiments remove, in [0, 1].

    The error is `sum_i g_i e_i rho_i u_i`. `e_i u_i` is the variance of the shift that variable `i` needs, as in
    `CIV`, and `g_i` the squared distance by which a unit shift of it moves the mean. `rho_i` is that variance under
    the prior mass at zero over the plain one: near 0 for a shift that is surely not needed, and above 1 for one
    that is uncertain. With an unknown graph, the error also holds the variance between the graphs.

    The arguments are those of `CIV`.
    """

    def _goals(self, belief: Belief) -> list[Goal]:
        return self._case.aim.attainable_goals(belief)

    def _loss(self, look: LookAhead, q: int) -> Quadratic:
        case, belief = self._case, look.belief
        linear = influence(case.target, belief.tangent(look.goal.setting)) * belief.noise_variance
        # The floor keeps some interest in every shift, so that a wrong zero can still be found out.
        linear = linear * case.shrinkage(belief).clamp_min(0.02)
        return Quadratic(linear, torch.zeros_like(linear))

    @cached_property
    def _between(self) -> Disagreement | None:
        between = Disagreement(self._case, self.n_samples) if len(self._case.beliefs) > 1 else None
        return between if between is not None and between.now > 0 else None

    def _score(self, X: Tensor) -> Tensor:
        share, between = super()._score(X), self._between
        if between is None:
            return share
        within = self._now(X.shape[-2])
        return 1 - ((1 - share) * within + between.after(X)) / (within + between.now)

    def _closed_form(self, guide: Guide) -> Guide:
        guide = super()._closed_form(guide)
        if (inner := guide.closed_form) is None or (between := self._between) is None:
            return guide
        within, stakes = float(self._now(1)), between.stakes(self.X_pending)

        def objective(S: Array) -> tuple[Array, Array]:
            (value, slope), (other, other_slope) = inner(S), between.one_step(S[:, 0], stakes)
            within_left = within * np.exp(-value)
            left = within_left + other + 1e-14 * between.now
            gradient = within_left[:, None, None] * slope - other_slope[:, None]
            return -np.log(left / (within + between.now)), gradient / left[:, None, None]

        return Guide(guide.hints, objective, guide.to_value)
