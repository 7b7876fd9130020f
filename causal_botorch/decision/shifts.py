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


def _deviations(shift: Array, variance: Array) -> Array:
    """Of `p` shifts, kept off zero so that they can divide."""
    return np.sqrt(variance + (1e-6 * np.sqrt(variance.max()) + 1e-12 * np.abs(shift).max()) ** 2 + 1e-200)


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

    def expected_distance(self) -> float:
        return self._drawn_expected_distance() if self.shrink else super().expected_distance()

    def _drawn_means(self, belief: Any, normals: Tensor) -> Tensor:
        """The true mean misses the target by `A (D s - b)`, for the needed shifts `b`."""
        if not self.shrink:
            return super()._drawn_means(belief, normals)
        solver, levers = self.solver, belief.levers
        variance, shrunk = belief.needed_shifts(solver.target.filled)
        errors = shrunk.draw(normals.cpu().numpy(), np.random.default_rng(self.seed)) - shrunk.mean
        # The prior's least noise steadies the first experiments, but overstates that of a variable with almost none.
        errors = solver.tensor(errors) * belief.residual_share().sqrt()
        needed = solver.tensor(shrunk.mean) + errors
        if (reaching := self._reaching(shrunk.mean, variance)) is not None:
            # Then allowed doses give the shifts, and only they are in doubt.
            doses = reaching + self._doses_for(errors, _deviations(shrunk.mean, variance))
            needed = levers.shift(solver.domain.project(doses))
        return solver.target.filled + belief.mean.propagate(levers.shift(self.setting) - needed)

    def _doses_for(self, shifts: Tensor, std: Array) -> Tensor:
        """The `n x d` doses that best give `n x p` shifts with these `p` standard deviations."""
        levers, weight = self.beliefs[0][1].levers, 1 / self.solver.tensor(std)
        if levers.one_to_one:
            return levers.doses_for(shifts)
        return (shifts * weight) @ torch.linalg.pinv(levers.shift(torch.eye(len(levers)).to(shifts)) * weight)

    def _reaching(self, shift: Array, variance: Array) -> Tensor | None:
        """The allowed doses with the least `sum((D s - shift)^2 / variance)`, unless that refutes them."""
        region, levers = self.solver.domain, self.beliefs[0][1].levers
        std = _deviations(shift, variance)
        if levers.one_to_one and region.max_active is None and not region.grid and (region.is_ball or region.is_box):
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
