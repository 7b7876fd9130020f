"""The settings at which several drawn systems come nearest to a target of values, by the Levenberg-Marquardt method.

A pass through a network is costly, and this takes a few where a search by the gradient alone takes tens.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..spaces.ascent import ascend
from ..spaces.region import Array, Region

# Maps `k x r x d` settings to `k x r x m` misses of the target. Each of the `k` systems has its own settings.
Misses = Callable[[Tensor], Tensor]
# The optima need only be rough, and each step is a pass through the network.
_STEPS = 3
# The search of the tangents within the region stops at this gain, or after so many steps.
_TANGENT_TOLERANCE = 1e-4
_TANGENT_STEPS = 30
# The damping is this share of the slopes' mean square at first. It grows after a step that fails, and else shrinks.
_FIRST_DAMPING = 1e-3
_GROWTH = 100.0
_SHRINKAGE = 0.03
_TINY = 1e-200


class _Tangents(NamedTuple):
    """The `k x m` misses at `k x d` settings, and their `k x m x d` slopes."""

    settings: Array
    misses: Array
    slopes: Array

    @classmethod
    def at(cls, misses: Misses, m: int, X: Tensor) -> "_Tangents":
        # Each miss gets a copy of the setting, so that one backward pass gives all the slopes.
        with torch.enable_grad():
            copies = X.detach()[:, None].repeat(1, m, 1).requires_grad_()
            values = misses(copies).diagonal(dim1=-2, dim2=-1)
            total = values.sum() + 0 * copies.sum()
            # In torch's inference mode there are no slopes, and the starts stay as they are.
            slopes = torch.autograd.grad(total, copies)[0] if total.requires_grad else torch.zeros_like(copies)
        return cls(*(part.numpy(force=True) for part in (X, values, slopes.nan_to_num(0.0, 0.0, 0.0))))

    @property
    def squares(self) -> Array:
        return np.square(self.misses).sum(-1)

    def where(self, is_kept: np.ndarray, other: "_Tangents") -> "_Tangents":
        """These tangents for the systems that `k` marks select, and the other's for the rest."""
        return _Tangents(
            np.where(is_kept[:, None], self.settings, other.settings),
            np.where(is_kept[:, None], self.misses, other.misses),
            np.where(is_kept[:, None, None], self.slopes, other.slopes),
        )

    def nearest(self, region: Region, damping: Array) -> Array:
        """The `k x d` allowed settings at which the tangents miss least, less a penalty on the length of the step."""
        slopes = self.slopes * region.unit * region.free
        penalty = damping * np.square(slopes).sum(1).mean(-1) + _TINY
        # The solution without the region is found on the side of the misses, of which there are few.
        gram = slopes @ slopes.transpose(0, 2, 1) + penalty[:, None, None] * np.eye(slopes.shape[1])
        free_steps = -np.einsum("kmd,km->kd", slopes, np.linalg.solve(gram, self.misses[..., None])[..., 0])
        wanted = self.settings + region.unit * free_steps
        allowed = region.allowed(wanted)
        if np.array_equal(allowed, wanted):
            return wanted

        def objective(S: Array) -> tuple[Array, Array]:
            steps = (S - self.settings) / region.unit
            misses = self.misses + np.einsum("kmd,rkd->rkm", slopes, steps)
            losses = np.square(misses).sum(-1) + penalty * np.square(steps).sum(-1) + _TINY
            gradient = np.einsum("kmd,rkm->rkd", slopes, misses) + penalty[:, None] * steps
            return -np.log(losses).sum(-1), -2 * gradient / region.unit / losses[..., None]

        is_better = objective(allowed[None])[0] > objective(self.settings[None])[0]
        start = allowed if is_better else self.settings
        return ascend(region, objective, start[None], tolerance=_TANGENT_TOLERANCE, maxiter=_TANGENT_STEPS)[0][0]


def least_squares(misses: Misses, m: int, region: Region, starts: Tensor) -> Tensor:
    """From `k x d` allowed starts, find the `k x d` settings at which `k` systems have the least `m` squared misses."""
    best = _Tangents.at(misses, m, starts)
    damping = np.full(len(starts), _FIRST_DAMPING)
    for _ in range(_STEPS):
        trial = _Tangents.at(misses, m, starts.new_tensor(best.nearest(region, damping)))
        is_better = trial.squares < best.squares
        best = trial.where(is_better, best)
        damping = damping * np.where(is_better, _SHRINKAGE, _GROWTH)
    return starts.new_tensor(best.settings)
