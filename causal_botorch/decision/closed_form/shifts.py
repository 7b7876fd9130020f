"""The shifts that a full target needs of known levers, with the target itself as evidence."""

from functools import cached_property

import numpy as np
import scipy.special
import torch
from torch import Tensor

from ...models.capabilities import LinearBelief
from ...models.equations import DENSE
from ...spaces.nearest import nearest, nearest_separately
from .solver import Solver

# The level of the chi-square test that refutes that the target is within the space.
_UNREACHABLE = 0.002
# A shift's standard deviation divides, so it has three least values: a share of the largest standard deviation, a
# share of the largest shift, and a least variance for when both of those are zero.
_LEAST_SHARE_OF_STD = 1e-6
_LEAST_SHARE_OF_SHIFT = 1e-12
_LEAST_VARIANCE = 1e-200


class NeededShifts:
    """The posterior of the shifts `b = (I - B) target - c` under one graph.

    Each has a prior mass at zero, as in `models.sparsity`. And some allowed setting is taken to give them all, unless a
    chi-square test refutes that.

    Attributes:
        posterior: That of the `p` shifts under the prior mass at zero.
    """

    def __init__(self, belief: LinearBelief, solver: Solver) -> None:
        self._belief = belief
        self._solver = solver
        variance, self.posterior = belief.needed_shifts(solver.target.filled)
        least = (
            _LEAST_SHARE_OF_STD * np.sqrt(variance.max()) + _LEAST_SHARE_OF_SHIFT * np.abs(self.posterior.mean).max()
        )
        self._std = np.sqrt(variance + least**2 + _LEAST_VARIANCE)

    @cached_property
    def doses(self) -> Tensor | None:
        """The `d` allowed doses `s` with the least `sum((D s - b)^2 / variance)`.

        It is None if that sum refutes them, or if the problem is too large to solve.
        """
        region = self._solver.domain
        levers = self._belief.levers
        shift = self.posterior.mean
        std = self._std
        is_simple_region = region.max_active is None and not region.grid and (region.is_ball or region.is_box)
        if levers.one_to_one and is_simple_region:
            variable, amount = (column.cpu().numpy() for column in levers.shifts[1:])
            setting = nearest_separately(region, amount / std[variable], (shift / std)[variable])
        elif len(shift) <= DENSE:
            effects = levers.shift(torch.eye(len(levers), dtype=torch.float64)).mT.cpu().numpy()
            setting = nearest(region, effects / std[:, None], shift / std)
        else:
            return None

        misses = (levers.shift(self._solver.tensor(setting)).cpu().numpy() - shift) / std
        # A dose at a bound or at zero was not free to fit, so it takes no degree of freedom.
        is_fitted = (region.lower < setting) & (setting < region.upper) & (setting != 0)
        dof = max(len(shift) - is_fitted.sum(), 0) + 1
        return self._solver.tensor(setting) if misses @ misses <= scipy.special.chdtri(dof, _UNREACHABLE) else None

    def means(self) -> Tensor:
        """The `p` means that the posterior mean predicts under these shifts."""
        equations = self._belief.mean
        shift = self._solver.tensor(self.posterior.mean) if self.doses is None else equations.shift(self.doses[None])[0]
        return equations.propagate((equations.intercept + shift)[None])[0]

    def drawn_means(self, setting: Tensor, normals: Tensor, seed: int) -> Tensor:
        """Turn `n x p` standard normals into draws of the true mean at `d` doses, `target + A (D s - b)`."""
        solver = self._solver
        belief = self._belief
        shifts = self.posterior.draw(normals.cpu().numpy(), np.random.default_rng(seed))
        # The prior's least noise steadies the first experiments, but overstates that of a variable with almost none.
        errors = solver.tensor(shifts - self.posterior.mean) * belief.residual_share().sqrt()
        if self.doses is None:
            needed = solver.tensor(self.posterior.mean) + errors
        else:
            # Some allowed doses give the shifts, so only those doses are in doubt.
            needed = belief.levers.shift(solver.domain.project(self.doses + self._doses_for(errors)))
        return solver.target.filled + belief.mean.propagate(belief.levers.shift(setting) - needed)

    def _doses_for(self, shifts: Tensor) -> Tensor:
        """Fit `n x d` doses to `n x p` shifts by weighted least squares."""
        levers = self._belief.levers
        if levers.one_to_one:
            return levers.doses_for(shifts)
        weight = 1 / self._solver.tensor(self._std)
        effects = levers.shift(torch.eye(len(levers)).to(shifts))
        return (shifts * weight) @ torch.linalg.pinv(effects * weight)
