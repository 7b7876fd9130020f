"""Uniform points inside linear constraints."""

import numpy as np
import torch
from botorch.utils.sampling import HitAndRunPolytopeSampler

from .region import Array, Region

# The chain takes so many steps before its first point, and so many for each free lever between two points.
_BURN_IN = 200
_STEPS_PER_LEVER = 3


def interior_points(region: Region, count: int, seed: int) -> Array | None:
    """Draw `count x d` settings within a box's bounds and linear constraints, with no regard to its steps.

    Returns None if the region has no such constraints, if it is no box, or if the constraints leave it no inside.
    """
    if not len(region.rows) or np.isfinite(region.radius) or region.max_active is not None:
        return None
    free = region.free & region.rows.any(0)
    widths = (region.upper - region.lower)[free]
    size = len(widths)
    # The chain runs in the unit cube, where no lever's unit favours a direction.
    matrix = torch.from_numpy(-region.rows[:, free] * widths)
    limits = torch.from_numpy(region.rows @ region.lower - region.floors)[:, None]
    kinds = map(torch.from_numpy, region.equalities)
    equalities, inequalities = ((matrix[marks], limits[marks]) if marks.any() else None for marks in kinds)
    cube = torch.tensor([[0.0] * size, [1.0] * size], dtype=torch.float64)
    if not size or (equalities is not None and len(equalities[0]) == size):
        return None
    try:
        sampler = HitAndRunPolytopeSampler(
            inequalities, equalities, cube, n_burnin=_BURN_IN, n_thinning=_STEPS_PER_LEVER * size, seed=seed
        )
    except ValueError:
        return None
    points = np.tile(region.lower, (count, 1))
    points[:, free] += widths * sampler.draw(count).numpy()
    return points
