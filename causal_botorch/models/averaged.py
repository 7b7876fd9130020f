"""A belief about the means of a system, on average over some contexts."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from .attribution import Attribution, Comparison
from .base import Belief, Beliefs, Goal, LookAhead, System
from .capabilities import LinearBelief
from .equations import Equations


def over_contexts(beliefs: Beliefs, columns: list[int], values: Tensor) -> Beliefs:
    """The beliefs on average over `m x c` values of some columns. They are the same ones if the mean values will do."""
    if len(values) == 1 or isinstance(beliefs[0][1], LinearBelief):
        return beliefs
    return [(weight, OverContexts(belief, columns, values)) for weight, belief in beliefs]


class OverContexts(Belief):
    """Whatever a setting has in some `c` columns, its means are averaged over `m x c` values of those.

    What concerns a single mechanism, such as a slope, is that of the other belief at the setting as it is.
    """

    def __init__(self, belief: Belief, columns: list[int], values: Tensor) -> None:
        self._belief = belief
        self._columns = torch.tensor(columns)
        self._values = values
        self.dag = belief.dag
        self.levers = belief.levers
        self.learns_effects = belief.learns_effects
        self.noise_variance = belief.noise_variance
        self.dof = belief.dof
        self.draw_size = belief.draw_size
        self.mean = partial(self._averaged, belief.mean)

    def _averaged(self, system: System, X: Tensor) -> Tensor:
        m = len(self._values)
        copies = X.repeat_interleave(m, -2)
        values = self._values.repeat(X.shape[-2], 1).expand(*copies.shape[:-1], -1)
        return system(copies.index_copy(-1, self._columns, values)).unflatten(-2, (-1, m)).mean(-2)

    def draw(self, normals: Tensor) -> tuple[System, Tensor]:
        system, noise_std = self._belief.draw(normals)
        return partial(self._averaged, system), noise_std

    def pointwise_draws(self, count: int) -> System:
        # These draws' errors move together across the contexts, so the average's own error is overstated a little.
        return partial(self._averaged, self._belief.pointwise_draws(count))

    def relative_variance(self, means: Tensor, X: Tensor) -> Tensor:
        return self._belief.relative_variance(means, X)

    def look_aheads(self, goals: list[Goal], n_samples: int) -> list[LookAhead]:
        return self._belief.look_aheads(goals, n_samples)

    def tangent(self, setting: Tensor) -> Equations:
        return self._belief.tangent(setting)

    def attribution(self, comparison: Comparison, wanted: Sequence[int]) -> Attribution:
        return self._belief.attribution(comparison, wanted)

    def training_inputs(self) -> Tensor:
        return self._belief.training_inputs()
