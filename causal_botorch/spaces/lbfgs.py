"""L-BFGS-B from many starts, in one batch where the installed SciPy allows that."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from botorch.generation.gen import SCIPY_MIN_VERSION, SCIPY_UNTESTED_VERSION
from botorch.optim.utils import check_scipy_version_at_least
from scipy.optimize import minimize

from .grid import Array

# Maps `r x h` points, and the positions of the starts that they came from, to `r` losses and `r x h` gradients.
BatchLoss = Callable[..., tuple[Array, Array]]


def can_batch() -> bool:
    """Whether BoTorch supports its batched L-BFGS-B, which calls SciPy's internals, on this version of SciPy."""
    is_new_enough = check_scipy_version_at_least(minor=SCIPY_MIN_VERSION)
    is_too_new = check_scipy_version_at_least(minor=SCIPY_UNTESTED_VERSION)
    return is_new_enough and not is_too_new


def minimize_from(
    loss: BatchLoss, starts: Array, bounds: Any, *, ftol: float, gtol: float, maxiter: int, maxls: int = 20
) -> tuple[Array, Array]:
    """Minimize a loss from each start independently.

    Args:
        loss: It is called as `loss(points, batch_indices=positions)`.
        starts: `r x h` points.
        bounds: `h` pairs of a lower and an upper bound, or None.
        ftol, gtol, maxiter, maxls: As in SciPy's L-BFGS-B.

    Returns:
        The `r x h` ends and their `r` losses.
    """
    limits = {"ftol": ftol, "maxiter": maxiter, "maxls": maxls}
    if can_batch():
        from botorch.optim.batched_lbfgs_b import fmin_l_bfgs_b_batched

        ends, losses, _ = fmin_l_bfgs_b_batched(
            loss, starts, bounds=bounds, factr=None, pgtol=gtol, pass_batch_indices=True, **limits
        )
        return ends, losses

    def loss_of_one(position: int, point: Array) -> tuple[float, Array]:
        value, gradient = loss(point[None], batch_indices=[position])
        return value[0], gradient[0]

    options = {"jac": True, "method": "L-BFGS-B", "bounds": bounds, "options": limits | {"gtol": gtol}}
    results = [minimize(partial(loss_of_one, position), start, **options) for position, start in enumerate(starts)]
    return np.stack([result.x for result in results]), np.array([result.fun for result in results])
