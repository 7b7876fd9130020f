"""Projected gradient steps: cheaper than a quasi-Newton solver where the objective itself costs microseconds."""

import numpy as np

from .ascent import Objective
from .region import Array, Region


def _dot(a: Array, b: Array) -> Array:
    return np.vecdot(a, b)[..., None]


def climb(region: Region, objective: Objective, S: Array, steps: int, tolerance: float) -> tuple[Array, Array, bool]:
    """Take Barzilai-Borwein steps from `r x 1 x d` feasible starts, keeping those that gain.

    Returns the settings, their values, and whether the search has settled: no start that could still become
    the best expects to gain more than `tolerance` of its value. With no tolerance, it takes all the steps.
    """
    plain = region.is_whole_ball
    metric, radius = region.unit**2 * region.free, region.radius * (1 - 1e-14)

    def slope(S: Array) -> tuple[Array, Array]:
        values, G = objective(S)
        if plain:
            # On the surface, the outward part of the gradient cannot be followed.
            G = G - S * (np.maximum(_dot(G, S), 0) * (_dot(S, S) > 0.999999 * radius**2) / radius**2)
        return values[:, None, None], G

    values, G = slope(S)
    rate = 1 / np.sqrt(_dot(G * metric, G) + 1e-200)
    for left in reversed(range(steps)):
        trial = S + rate * metric * G
        trial = trial * (radius / np.maximum(np.sqrt(_dot(trial, trial)), radius)) if plain else region.repair(trial)
        new_values, new_G = slope(trial)
        better, move = new_values > values, trial - S
        if not (left or tolerance):
            return np.where(better, trial, S), np.where(better, new_values, values)[:, 0, 0], False
        length = _dot(move, move / region.unit**2)
        curvature = np.maximum(_dot(move, G - new_G), length / (8 * rate)) + 1e-200
        rate = np.minimum(length / curvature, np.where(better, np.inf, rate / 2)) + 1e-200
        S, G, values = np.where(better, trial, S), np.where(better, new_G, G), np.where(better, new_values, values)
        if not tolerance:
            continue
        hope, best = rate * _dot(G * metric, G), values.max()
        if ((hope <= tolerance * min(abs(best), 1.0)) | (values + 20 * hope < best)).all():
            return S, values[:, 0, 0], True
    return S, values[:, 0, 0], False
