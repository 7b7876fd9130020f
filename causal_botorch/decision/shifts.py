"""Estimates for a full target and known levers, where each variable's needed shift has a posterior of its own."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.special
import torch
from torch import Tensor

from ..models.base import Belief, Goal
from ..models.equations import DENSE
from ..spaces.nearest import nearest, nearest_separately
from ..spaces.region import Array
from .estimate import Estimate, variance_by_label

# A target counts as out of reach once a miss as large as the best one is this unlikely.
_UNREACHABLE = 0.002


class ShiftEstimate(Estimate):
    """With `shrink`, each needed shift has a prior mass at zero, and the target is in reach unless that is refuted."""

    @cached_property
    def nearest(self) -> Tensor:
        if not self.shrink:
            return self.solver.on_average(self.beliefs)
        terms = []
        for weight, belief in self.beliefs:
            variance, shrunk = belief.needed_shifts(self.solver.target.filled)
            setting, equations = self._reaching(shrunk.mean, variance), belief.mean
            if setting is not None and len(self.beliefs) == 1:
                return setting
            shift = self.solver.tensor(shrunk.mean) if setting is None else equations.shift(setting[None])[0]
            terms.append((weight, equations, equations.propagate((equations.intercept + shift)[None])[0]))
        return self.solver.nearest(terms)

    def _errors(self, belief: Any) -> tuple[Tensor, Tensor]:
        if not self.shrink:
            return super()._errors(belief)
        # The true mean misses the target by `A (D s - b)`, for the needed shifts `b`. The prior's least noise
        # steadies the first experiments, but would overstate the error of a variable that has almost none.
        target, (_, shrunk) = self.solver.target.filled, belief.needed_shifts(self.solver.target.filled)
        surplus = belief.levers.shift(self.setting) - self.solver.tensor(shrunk.mean)
        return target + belief.mean.propagate(surplus[None])[0], self.solver.tensor(
            shrunk.variance
        ) * belief.residual_share()

    def _drawn_errors(self, belief: Any, normals: Tensor) -> Tensor:
        if not self.shrink:
            return super()._drawn_errors(belief, normals)
        _, shrunk = belief.needed_shifts(self.solver.target.filled)
        shifts = shrunk.draw(normals.cpu().numpy(), np.random.default_rng(self.seed))
        return self.solver.tensor(shrunk.mean - shifts) * belief.residual_share().sqrt()

    def _reaching(self, shift: Array, variance: Array) -> Tensor | None:
        """The allowed doses with the least `sum((D s - shift)^2 / variance)`, unless that refutes them."""
        region, levers = self.solver.domain, self.beliefs[0][1].levers
        std = np.sqrt(variance + (1e-6 * np.sqrt(variance.max()) + 1e-12 * np.abs(shift).max()) ** 2 + 1e-200)
        if levers.one_to_one and region.max_active is None and (region.is_ball or region.is_box):
            variable, amount = (column.cpu().numpy() for column in levers.shifts[1:])
            setting = nearest_separately(region, amount / std[variable], (shift / std)[variable])
        elif len(shift) <= DENSE:
            effect = levers.shift(torch.eye(len(levers), dtype=torch.float64)).mT.cpu().numpy()
            setting = nearest(region, effect / std[:, None], shift / std)
        else:
            return None
        misses = (levers.shift(self.solver.tensor(setting)).cpu().numpy() - shift) / std
        inside = (region.lower < setting) & (setting < region.upper) & (setting != 0)
        limit = scipy.special.chdtri(max(len(shift) - inside.sum(), 0) + 1, _UNREACHABLE)
        return self.solver.tensor(setting) if misses @ misses <= limit else None


class OneLeverEachEstimate(ShiftEstimate):
    """The paper's case: each variable has one lever, whose dose is its needed shift."""

    def _dose_variance(self, belief: Belief, goal: Goal, errors: Tensor) -> Tensor:
        return variance_by_label(belief, errors)

    def _needed(self, belief: Any, doses: Array, variance: Array) -> Array:
        shift_variance, shrunk = belief.needed_shifts(self.solver.target.filled)
        if self._reaching(shrunk.mean, shift_variance) is None:
            # Out of reach, the nearest setting uses other levers than the target's own shifts would.
            return super()._needed(belief, doses, variance)
        return shrunk.probability[belief.levers.shifts[1].cpu().numpy()]
