"""Estimates for a full target and known levers, where each variable's needed shift has a posterior of its own."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.special
import torch
from torch import Tensor

from ...models.base import Belief, Goal
from ...models.equations import DENSE
from ...spaces.nearest import nearest, nearest_separately
from ...spaces.region import Array
from ..estimate import Estimate, variance_by_label

# The level of the chi-square test that refutes that the target is within the space.
_UNREACHABLE = 0.002
# A shift's standard deviation divides, so it has three floors: a share of the largest standard deviation, a share of
# the largest shift, and a least variance for when both of those are zero.
_LEAST_SHARE_OF_STD = 1e-6
_LEAST_SHARE_OF_SHIFT = 1e-12
_LEAST_VARIANCE = 1e-200


def _deviations(shift: Array, variance: Array) -> Array:
    """Return the standard deviations of `p` shifts, kept off zero so that they can divide."""
    floor = _LEAST_SHARE_OF_STD * np.sqrt(variance.max()) + _LEAST_SHARE_OF_SHIFT * np.abs(shift).max()
    return np.sqrt(variance + floor**2 + _LEAST_VARIANCE)


class ShiftEstimate(Estimate):
    """An estimate that, with `shrink`, counts the target itself as evidence.

    The target needs the shifts `b = (I - B) target - c`. Each has a prior mass at zero, as in `models.sparsity`. And
    some allowed setting is taken to give them all, unless a chi-square test refutes that.
    """

    @cached_property
    def nearest(self) -> Tensor:
        """The `d` allowed doses that most likely give the needed shifts or, failing that, come nearest to them."""
        if not self.shrink:
            return self.solver.on_average(self.beliefs)
        terms = []
        for weight, belief in self.beliefs:
            variance, shrunk = belief.needed_shifts(self.solver.target.filled)
            setting = self._reaching(shrunk.mean, variance)
            equations = belief.mean
            if setting is None:
                shift = self.solver.tensor(shrunk.mean)
            elif len(self.beliefs) == 1:
                return setting
            else:
                shift = equations.shift(setting[None])[0]
            wanted_means = equations.propagate((equations.intercept + shift)[None])[0]
            terms.append((weight, equations, wanted_means))
        return self.solver.nearest(terms)

    def expected_distance(self) -> float:
        """Return the root mean square of the true distance at `setting`. With `shrink`, it comes from draws."""
        if self.shrink:
            return self._drawn_expected_distance()
        return super().expected_distance()

    def _drawn_means(self, belief: Any, normals: Tensor) -> Tensor:
        """Turn `n x p` standard normals into draws of the true mean, `target + A (D s - b)`, by drawing `b`."""
        if not self.shrink:
            return super()._drawn_means(belief, normals)
        solver = self.solver
        levers = belief.levers
        variance, shrunk = belief.needed_shifts(solver.target.filled)
        shifts = shrunk.draw(normals.cpu().numpy(), np.random.default_rng(self.seed))
        # The prior's least noise steadies the first experiments, but overstates that of a variable with almost none.
        errors = solver.tensor(shifts - shrunk.mean) * belief.residual_share().sqrt()
        reaching = self._reaching(shrunk.mean, variance)
        if reaching is None:
            needed = solver.tensor(shrunk.mean) + errors
        else:
            # Some allowed doses give the shifts, so only those doses are in doubt.
            doses = reaching + self._doses_for(errors, _deviations(shrunk.mean, variance))
            needed = levers.shift(solver.domain.project(doses))
        return solver.target.filled + belief.mean.propagate(levers.shift(self.setting) - needed)

    def _doses_for(self, shifts: Tensor, std: Array) -> Tensor:
        """Fit `n x d` doses to `n x p` shifts by least squares, given the shifts' `p` standard deviations."""
        levers = self._leading_belief.levers
        if levers.one_to_one:
            return levers.doses_for(shifts)
        weight = 1 / self.solver.tensor(std)
        effects = levers.shift(torch.eye(len(levers)).to(shifts))
        return (shifts * weight) @ torch.linalg.pinv(effects * weight)

    def _reaching(self, shift: Array, variance: Array) -> Tensor | None:
        """Find the allowed doses `s` with the least `sum((D s - shift)^2 / variance)`.

        Args:
            shift: The `p` estimates of the needed shifts.
            variance: Their `p` variances.

        Returns:
            The `d` doses. None if that sum refutes them, or if the problem is too large to solve.
        """
        region = self.solver.domain
        levers = self._leading_belief.levers
        std = _deviations(shift, variance)
        is_simple_region = region.max_active is None and not region.grid and (region.is_ball or region.is_box)
        if levers.one_to_one and is_simple_region:
            variable, amount = (column.cpu().numpy() for column in levers.shifts[1:])
            setting = nearest_separately(region, amount / std[variable], (shift / std)[variable])
        elif len(shift) <= DENSE:
            effects = levers.shift(torch.eye(len(levers), dtype=torch.float64)).mT.cpu().numpy()
            setting = nearest(region, effects / std[:, None], shift / std)
        else:
            return None

        misses = (levers.shift(self.solver.tensor(setting)).cpu().numpy() - shift) / std
        # A dose at a bound or at zero was not free to fit, so it takes no degree of freedom.
        is_fitted = (region.lower < setting) & (setting < region.upper) & (setting != 0)
        dof = max(len(shift) - is_fitted.sum(), 0) + 1
        if misses @ misses <= scipy.special.chdtri(dof, _UNREACHABLE):
            return self.solver.tensor(setting)
        return None


class OneLeverEachEstimate(ShiftEstimate):
    """The paper's case: each variable has one lever, whose dose is its needed shift."""

    def _dose_variance(self, belief: Belief, goal: Goal, errors: Tensor) -> Tensor:
        return variance_by_label(belief, errors)

    def _needed(self, belief: Any, doses: Array, variance: Array) -> Array:
        shift_variance, shrunk = belief.needed_shifts(self.solver.target.filled)
        if self._reaching(shrunk.mean, shift_variance) is None:
            # Out of reach, the nearest setting uses other levers than the target's own shifts would.
            return super()._needed(belief, doses, variance)
        _, variable, _ = belief.levers.shifts
        return shrunk.probability[variable.cpu().numpy()]
