"""Local maximization inside a region, from many starts at once."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from itertools import islice

import numpy as np
import torch
from scipy.linalg import block_diag
from scipy.optimize import minimize
from torch import Tensor

from .lbfgs import minimize_from
from .nonlinear import Inequality
from .region import Array, Region

# Maps `r x q x d` settings to `r` values and their `r x q x d` gradients.
Objective = Callable[[Array], tuple[Array, Array]]
# Maps flat coordinates to settings, and gives the function that carries a gradient back.
Chart = Callable[[Array, Array], tuple[Array, Callable[[Array], Array]]]
_MOST_MOVES = 3
_MOST_NEIGHBOURS = 64
# SLSQP stops far too early at L-BFGS-B's tolerances, so it gets at least this one.
_SLSQP_TOLERANCE = 1e-9
# It aims this far inside a nonlinear constraint, in ordinary moves, so that no rounding puts its end outside.
_MARGIN = 1e-6


def by_autograd(function: Callable[[Tensor], Tensor], like: Tensor) -> Objective:
    """A function of `r x q x d` tensors such as `like`, as an objective."""

    def objective(S: Array) -> tuple[Array, Array]:
        X = torch.from_numpy(S).to(like).requires_grad_()
        with torch.enable_grad():
            values = function(X).reshape(-1)
            gradient = torch.autograd.grad(values.sum(), X, allow_unused=True)[0] if values.requires_grad else None
        return as_array(values), np.zeros_like(S) if gradient is None else as_array(gradient)

    return objective


def as_array(values: Tensor) -> Array:
    """A tensor's values in float64."""
    return values.numpy(force=True).astype(np.float64, copy=False)


def ascend(
    region: Region, objective: Objective, starts: Array, *, tolerance: float, maxiter: int
) -> tuple[Array, Array]:
    """Improve `r x q x d` feasible starts. Returns feasible settings that are no worse, and their values.

    `tolerance` is the gain per step at which to stop, as a share of how much the objective varies. On a grid, steps
    are relaxed and then rounded, single moves are made while they gain, and the continuous doses are searched again.
    """
    climb = partial(ascend_holding, region, objective, tolerance=tolerance, maxiter=maxiter)
    grid = region.grid
    if region.repair_suffices:
        return climb(starts, [])
    starts = region.allowed(starts)
    relaxed = region.allowed(climb(starts, grid.unrelaxed)[0])
    ends, values = climb(_moved(region, objective, relaxed), grid.levers)
    if region.nonlinear:
        ends = region.allowed(ends)
        values = objective(ends)[0]
    start_values = np.nan_to_num(objective(starts)[0], nan=-np.inf)
    better = region.contains(ends).all(-1) & (values >= start_values)
    return np.where(better[:, None, None], ends, starts), np.where(better, values, start_values)


def ascend_holding(
    region: Region, objective: Objective, starts: Array, held: list[int], *, tolerance: float, maxiter: int
) -> tuple[Array, Array]:
    """As `ascend`, with no regard to the grid, and with the `held` levers left as each start has them."""
    if not region.grid.conditions:
        return _ascend(region, objective, starts, held, tolerance=tolerance, maxiter=maxiter)

    def without_idle(S: Array) -> tuple[Array, Array]:
        is_idle = region.grid.is_idle(S)
        values, gradients = objective(np.where(is_idle, 0.0, S))
        return values, np.where(is_idle, 0.0, gradients)

    # The search keeps an idle dose within its bounds, but the objective and the result have it as 0.
    within = starts.clip(region.lower, region.upper)
    ends, values = _ascend(region, without_idle, within, held, tolerance=tolerance, maxiter=maxiter)
    return np.where(region.grid.is_idle(ends), 0.0, ends), values


def _moved(region: Region, objective: Objective, S: Array) -> Array:
    """Each of `r x q x d` allowed settings after the best few single moves on the grid."""
    S, moving = S.copy(), list(range(len(S)))
    for _ in range(_MOST_MOVES):
        options = [np.stack([S[k], *islice(region.neighbours(S[k]), _MOST_NEIGHBOURS)]) for k in moving]
        options = [some[region.contains(some).all(-1) | (np.arange(len(some)) == 0)] for some in options]
        values = np.nan_to_num(objective(np.concatenate(options))[0], nan=-np.inf)
        best = [
            int(own.argmax()) for own in np.split(values, np.cumsum([len(some) for some in options[:-1]], dtype=int))
        ]
        S[moving] = [some[place] for some, place in zip(options, best, strict=True)]
        if not (moving := [k for k, place in zip(moving, best, strict=True) if place]):
            break
    return S


def _ascend(
    region: Region, objective: Objective, starts: Array, held: list[int], *, tolerance: float, maxiter: int
) -> tuple[Array, Array]:
    free = region.free.copy()
    free[held] = False
    values, gradients = objective(starts)
    best, best_values = starts.copy(), np.nan_to_num(values, nan=-np.inf)
    finite = np.isfinite(values) & np.isfinite(gradients).all((1, 2))
    if not finite.any() or not free.any():
        return best, best_values
    unit = np.where(np.isin(np.arange(len(free)), region.log), starts[finite], region.unit)
    slope = np.sqrt(np.square(gradients[finite] * unit).sum((1, 2)))
    offset, size = values[finite].max(), float(np.median(slope)) or float(slope.max())
    if size == 0:
        return best, best_values

    def scaled(S: Array) -> tuple[Array, Array]:
        value, gradient = objective(S)
        if not (np.isfinite(value).all() and np.isfinite(gradient).all()):
            value = np.nan_to_num(value, nan=offset - 1e6 * size, neginf=offset - 1e6 * size)
            gradient = np.nan_to_num(gradient, posinf=0, neginf=0)
        return (offset - value) / size, gradient / -size

    def descend(space: Region, S: Array) -> Array:
        active = (free & space.support(np.abs(S) / space.unit)).astype(np.float64)
        route = _on_ball if space.is_ball else _in_box if space.is_box else _constrained
        end = region.repair(route(space, scaled, S, active, tolerance, maxiter))
        # Scaling a held dose and back can round it.
        end[..., held] = np.where(np.isclose(end, S, 1e-9, 0), S, end)[..., held]
        return end

    ends = [descend(region, starts)]
    if region.max_active is not None:
        # Each start has kept its levers. Lifting the limit shows which others are worth more.
        ends.append(descend(region, descend(replace(region, max_active=None), starts)))
    for end in ends:
        values = objective(end)[0]
        better = values > best_values
        best[better], best_values[better] = end[better], values[better]
    return best, best_values


def _lbfgs(
    chart: Chart,
    loss: Objective,
    Y: Array,
    active: Array,
    bounds: Array | None,
    tolerance: float,
    maxiter: int,
) -> Array:
    def flat(y: Array, batch_indices: list[int]) -> tuple[Array, Array]:
        S, back = chart(y.reshape(-1, *Y.shape[1:]), active[batch_indices])
        value, gradient = loss(S)
        return value, back(gradient).reshape(len(y), -1)

    found, _ = minimize_from(flat, Y.reshape(len(Y), -1), bounds, ftol=tolerance, gtol=tolerance, maxiter=maxiter)
    return chart(found.reshape(Y.shape), active)[0]


def _length(S: Array) -> Array:
    return np.sqrt((S * S).sum(-1, keepdims=True)) + 1e-150


def _on_ball(region: Region, loss: Objective, S: Array, active: Array, tolerance: float, maxiter: int) -> Array:
    """`s = radius * sin|y| * y / |y|` covers the ball, and makes an optimum on its surface a smooth one."""
    fixed = np.where(region.free, 0.0, region.lower)
    radius = math.sqrt(max(region.radius**2 - fixed @ fixed, 1e-300))

    def chart(Y: Array, mask: Array) -> tuple[Array, Callable[[Array], Array]]:
        angle = _length(Y)
        direction, stretch = Y / angle, radius * np.sin(angle) / angle

        def back(G: Array) -> Array:
            along = (G * direction).sum(-1, keepdims=True) * (radius * np.cos(angle) - stretch)
            return stretch * G * mask + along * direction

        return fixed + stretch * Y, back

    length = _length(S * active)
    # Exactly on the surface, the inward slope would be hidden.
    Y = S * active / length * np.arcsin(np.minimum(length / radius, 0.999))
    return _lbfgs(chart, loss, Y, active, None, tolerance, maxiter)


def _in_box(region: Region, loss: Objective, S: Array, active: Array, tolerance: float, maxiter: int) -> Array:
    log = list(region.log)

    def coordinates(S: Array) -> Array:
        Y = S / region.unit
        Y[..., log] = np.log(Y[..., log])
        return Y

    def chart(Y: Array, mask: Array) -> tuple[Array, Callable[[Array], Array]]:
        S, stretch = Y * region.unit, np.broadcast_to(region.unit, Y.shape).copy()
        S[..., log] = stretch[..., log] = region.unit[log] * np.exp(Y[..., log])
        return S, lambda G: G * stretch * mask

    bounds = np.tile(coordinates(np.array([region.lower, region.upper])).T, (S.shape[1], 1))
    return _lbfgs(chart, loss, coordinates(S), active, bounds, tolerance, maxiter)


def _constrained(region: Region, loss: Objective, S: Array, active: Array, tolerance: float, maxiter: int) -> Array:
    def of_one(start: Array) -> tuple[Array, Array]:
        return loss(start[None])

    tolerance = min(tolerance, _SLSQP_TOLERANCE)
    pairs = zip(S, active > 0, strict=True)
    return np.stack([by_slsqp(region, of_one, start, mask, region.unit, tolerance, maxiter) for start, mask in pairs])


def by_slsqp(
    region: Region, outcomes: Objective, start: Array, is_active: np.ndarray, unit: Array, tolerance: float, steps: int
) -> Array:
    """Minimize a loss within a region and within further limits.

    Args:
        region: The allowed settings. Its grid is not regarded.
        outcomes: Maps `q x d` settings to the loss and then `l` amounts that must not be positive, with their slopes.
        start: The `q x d` settings to start from.
        is_active: `q x d` marks of the doses that may change.
        unit: The `d` sizes of an ordinary move.
        tolerance: The gain per step at which to stop.
        steps: The most steps.

    Returns:
        The `q x d` end, which may be a little outside.
    """
    q, d = start.shape
    units = np.tile(unit, q)

    def flat(y: Array) -> tuple[Array, Array]:
        values, slopes = outcomes((y * units).reshape(q, d))
        return values, slopes.reshape(len(values), -1) * units

    def loss(y: Array) -> tuple[float, Array]:
        values, slopes = flat(y)
        return values[0], slopes[0]

    constraints: list[object] = [*region.linear_constraints(unit, q)]
    if math.isfinite(region.radius):
        squares = np.kron(np.eye(q), (unit / region.radius) ** 2)
        constraints.append({"type": "ineq", "fun": lambda y: 1 - squares @ y**2, "jac": lambda y: -2 * squares * y})
    constraints += [_for_scipy(region, constraint, start, units) for constraint in region.nonlinear]
    if len(outcomes(start)[0]) > 1:
        constraints.append({"type": "ineq", "fun": lambda y: -flat(y)[0][1:], "jac": lambda y: -flat(y)[1][1:]})
    lower, upper = (np.where(is_active, bound, start).ravel() / units for bound in (region.lower, region.upper))
    options = {"ftol": tolerance, "maxiter": steps}
    limits = {"bounds": np.c_[lower, upper], "constraints": constraints, "options": options}
    found = minimize(loss, start.ravel() / units, jac=True, method="SLSQP", **limits)
    return np.where(is_active, np.nan_to_num(found.x * units).reshape(q, d), start)


def _for_scipy(region: Region, constraint: Inequality, start: Array, units: Array) -> dict[str, object]:
    """A nonlinear constraint on each of `q x d` settings, which SLSQP has end to end in `q d` units."""
    is_idle = torch.from_numpy(region.grid.is_idle(start))
    excess = by_autograd(lambda X: constraint(X.masked_fill(is_idle, 0.0)), torch.from_numpy(start))

    # SLSQP asks for the values and the slopes apart.
    @lru_cache(maxsize=1)
    def at(*y: float) -> tuple[Array, Array]:
        values, slopes = excess((np.array(y) * units).reshape(start.shape))
        return values, block_diag(*np.nan_to_num(slopes)) * units

    size = np.linalg.norm(at(*start.ravel() / units)[1], axis=-1)
    margin = np.where(size > 0, _MARGIN, 0.0)
    size = np.where(size > 0, size, 1.0)
    return {"type": "ineq", "fun": lambda y: -at(*y)[0] / size - margin, "jac": lambda y: -at(*y)[1] / size[:, None]}
