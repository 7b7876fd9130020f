"""Least squares inside a region: the setting whose linear effect is nearest to a wanted one."""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq, lsq_linear
from scipy.sparse.linalg import LinearOperator

from .ascent import ascend
from .grid import Grid
from .region import Array, Region

# The exact search over `max_active` tries this many of the most promising levers at each step.
_CANDIDATES = 12


def nearest(region: Region, effect: Array, wanted: Array) -> Array:
    """Minimize `|effect @ s - wanted|` for an `m x d` effect. Among equals, prefer small doses."""
    if not region.repair_suffices:
        relaxed = replace(region, grid=Grid(), nonlinear=())
        return nearest_by_ascent(region, effect, wanted, nearest(relaxed, effect, wanted))
    if region.max_active is not None:
        return _select(region, effect, wanted)
    free = region.free
    setting = np.where(free, 0.0, region.lower)
    if not free.any():
        return setting
    matrix, rest = effect[:, free] * region.unit[free], wanted - effect @ setting
    left, singular, right = np.linalg.svd(matrix, full_matrices=False)
    kept = singular > singular[0] * 1e-14
    singular, along = singular[kept], (left.T @ rest)[kept]
    reach = math.inf
    if region.is_ball:
        reach = math.sqrt(max(region.radius**2 - setting @ setting, 0)) / region.unit[free][0]
    setting[free] = _within_norm(singular, along, reach) @ right[kept] * region.unit[free]
    if region.is_ball or region.contains(setting):
        return region.repair(setting)
    if len(singular) < matrix.shape[1]:
        ridge = 1e-6 * singular.min(initial=1.0) * np.eye(matrix.shape[1])
        matrix, rest = np.vstack([matrix, ridge]), np.r_[rest, np.zeros(len(ridge))]
    bounds = (region.lower / region.unit)[free], (region.upper / region.unit)[free]
    size = singular.max(initial=1e-300)
    setting[free] = lsq_linear(matrix / size, rest / size, bounds, "bvls", tol=1e-14).x * region.unit[free]
    return region.repair(setting) if region.is_box else nearest_by_ascent(region, effect, wanted, setting)


def nearest_separately(region: Region, effect: Array, wanted: Array) -> Array:
    """As `nearest` in a plain ball or a box, for a diagonal effect of `d` non-zero entries."""
    setting, free = np.where(region.free, wanted / effect, region.lower), region.free
    if region.is_ball and free.any():
        reach = math.sqrt(max(region.radius**2 - np.square(setting[~free]).sum(), 0))
        setting[free] = _within_norm(effect[free], wanted[free], reach)
    return region.repair(setting)


def nearest_by_ascent(region: Region, effect: Array | LinearOperator, wanted: Array, start: Array) -> Array:
    """As `nearest`, by iteration from `d` doses, with no need to hold the effect as a matrix."""

    def objective(S: Array) -> tuple[Array, Array]:
        miss = effect @ S[:, 0].T - wanted[:, None]
        return -np.square(miss).sum(0), -2 * (effect.T @ miss).T[:, None]

    return ascend(region, objective, region.repair(start)[None, None], tolerance=1e-13, maxiter=500)[0][0, 0]


def _within_norm(singular: Array, along: Array, reach: float) -> Array:
    """Minimize `|singular * y - along|` with `|y| <= reach`, by the ridge that makes the norm fit."""
    if np.linalg.norm(along / singular) <= reach * (1 + 1e-14):
        return along / singular
    if reach == 0:
        return np.zeros_like(along)
    pull, squares = singular * along, singular**2
    most = math.log(2 * np.linalg.norm(pull) / reach)
    least = min(math.log(squares.min()), most) - 40
    ridge = brentq(lambda t: np.linalg.norm(pull / (squares + math.exp(t))) - reach, least, most, xtol=1e-13)
    return pull / (squares + math.exp(ridge))


def _select(region: Region, effect: Array, wanted: Array) -> Array:
    """Choose the active levers: forward selection, and the unlimited solution's largest, then swaps."""
    limit, optional = region.max_active or 0, region.free & ~region.forced
    relaxed = replace(region, max_active=None)
    unlimited = nearest(relaxed, effect, wanted)
    if np.count_nonzero(unlimited) <= limit:
        return unlimited
    tried: dict[frozenset[int], tuple[float, Array]] = {}

    def fit(chosen: frozenset[int]) -> tuple[float, Array]:
        if chosen not in tried:
            active = region.forced.copy()
            active[list(chosen)] = True
            setting = nearest(
                replace(relaxed, lower=region.lower * active, upper=region.upper * active), effect, wanted
            )
            tried[chosen] = float(np.square(effect @ setting - wanted).sum()), setting
        return tried[chosen]

    def extended(chosen: frozenset[int]) -> frozenset[int]:
        basis = np.linalg.qr(effect[:, sorted(chosen)])[0]
        new = effect - basis @ (basis.T @ effect)
        slope, length = (wanted - effect @ fit(chosen)[1]) @ effect, np.square(new).sum(0).clip(1e-300)
        dose = slope.clip(region.lower * length, region.upper * length) / length
        gain = np.where(optional, dose * (2 * slope - dose * length), -np.inf)
        gain[list(chosen)] = -np.inf
        options = [chosen | {int(j)} for j in np.argsort(-gain)[:_CANDIDATES] if gain[j] > -np.inf]
        return min(options or [chosen], key=lambda option: fit(option)[0])

    forward: frozenset[int] = frozenset()
    for _ in range(limit - region.forced.sum()):
        forward = extended(forward)
    largest = region.support(np.abs(unlimited) * np.linalg.norm(effect, axis=0)) & optional
    results = []
    for chosen in (forward, frozenset(np.flatnonzero(largest).tolist())):
        while chosen:
            swapped = min((extended(chosen - {j}) for j in sorted(chosen)), key=lambda option: fit(option)[0])
            if fit(swapped)[0] >= fit(chosen)[0] * (1 - 1e-9):
                break
            chosen = swapped
        results.append(fit(chosen))
    return min(results, key=lambda result: result[0])[1]
