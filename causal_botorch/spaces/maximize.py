"""The one search: many settings in each call, in ever smaller rounds, and then a short polish by the gradient.

A call of a network costs little more for a hundred settings than for one, so most of the way is made without gradients.
The search solves `f` problems at once, such as one for each of some posterior draws.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..seeding import uniform
from .actions import Actions
from .ascent import Objective, ascend_holding, by_autograd, by_slsqp
from .base import Domain
from .region import Array, Region

# Each round moves by shares of the space's width that are evenly spaced in their logs, from and to these powers of ten.
_ROUNDS = ((-1.5, 0.0), (-2.0, -0.5), (-3.0, -1.0))
# Around a setting that is already good, any of these sizes may be the right one.
_ALL_SIZES = (-3.5, -0.5)
# A polish ends on a limit, and often just past it. So these shares of its way are tried too, backwards and forwards.
_RETREATS = np.r_[0.0, np.logspace(-7, -0.3, 12), -np.logspace(-7, -0.3, 12)]
# A polish within limits settles after so many calls, and so many more for each lever. It also stops when it gains less
# than this share of the spread of the values.
_CALLS_WITHIN = 6
_CALLS_PER_LEVER = 3
_TOLERANCE = 1e-5
# It measures moves in this share of each lever's range. Longer first steps lose their way far outside the limits.
_FIRST_STEP = 0.25
# In a merit, an excess weighs so many times as much as a value. Its kink is rounded over the inverse of the second.
_PENALTY = 10.0
_SHARPNESS = 300.0
# Steps along the gradient have these lengths, in widths of the space. The longest reach the corner that it points to.
_LENGTHS = np.logspace(-2, 2, 9)
# A judge gets at most so many settings at a time, which bounds the memory.
_AT_ONCE = 256


class Scores(NamedTuple):
    """What `r` settings are worth in each of `f` problems.

    Attributes:
        value: The `r x f` values to maximize.
        excess: The `r x f x l` amounts by which they pass `l` limits. A setting is admissible if none is positive.
    """

    value: Tensor
    excess: Tensor

    @classmethod
    def unlimited(cls, value: Tensor) -> "Scores":
        """The scores of `r x f` values, where there are no limits."""
        return cls(value, value.new_zeros(*value.shape, 0))

    def merit(self, units: "Scores") -> Tensor:
        """The `r x f` values less a smooth penalty for their excess, each in its units."""
        penalty = torch.nn.functional.softplus(self.excess / units.excess, beta=_SHARPNESS).sum(-1)
        return self.value / units.value - _PENALTY * penalty

    def order(self) -> Tensor:
        """The `r x f` positions from the best down: the admissible settings by value, and then the others by excess."""
        by_value = self.value.nan_to_num(-torch.inf).argsort(dim=0, descending=True, stable=True)
        excess = self.excess.nan_to_num(torch.inf).relu().sum(-1)
        return by_value.gather(0, excess.gather(0, by_value).argsort(dim=0, stable=True))


# Scores `r x f x d` settings. Settings that are the same for all problems may come as `r x 1 x d`.
Judge = Callable[[Tensor], Scores]


class Effort(NamedTuple):
    """How many leaders a search follows, how many moves each tries in a round, and the most calls of its polish."""

    leaders: int
    moves: int
    calls: int


ROUGH = Effort(leaders=1, moves=24, calls=6)
QUICK = Effort(leaders=4, moves=24, calls=8)
THOROUGH = Effort(leaders=4, moves=32, calls=60)


def spread_of(values: Tensor) -> Tensor:
    """A unit for each column of `r x ...` values: their mean distance from their median, or 1 if they are equal."""
    values = values.detach().where(values.isfinite(), torch.nan)
    spread = (values - values.nanmedian(0).values).abs().nanmean(0)
    return spread.where(spread > 0, 1.0)


def maximize(domain: Domain, judge: Judge, starts: Tensor, effort: Effort, rough: Judge | None = None) -> Tensor:
    """Find the best admissible setting of each problem, or else the one that passes its limits least.

    Args:
        domain: The allowed settings. Of a pool, only the starts are judged.
        judge: Scores settings.
        starts: `k x d` allowed settings, all over the domain.
        effort: How hard to search.
        rough: A cheaper judge that stands in until the polish, if any.

    Returns:
        The `f x d` settings.
    """
    at_starts = judged(rough or judge, starts[:, None])
    finalists = starts[at_starts.order()[: 1 if rough is None else effort.moves]]
    if isinstance(domain, Actions):
        return _best(judge, finalists)
    leaders = explore(domain, rough or judge, starts, at_starts, effort)
    best = _best(judge, torch.cat([finalists, leaders]))
    units = Scores(*map(spread_of, at_starts))

    def merit(X: Tensor) -> Tensor:
        return judge(X).merit(units).sum(-1)

    steps = _along_gradient(domain, merit, best)
    best = _best(judge, torch.cat([best[None], steps]))
    ends = best[None]
    # SLSQP takes one problem at a time, so many problems with limits climb their merit instead.
    is_within = at_starts.excess.shape[-1] > 0 and len(best) == 1
    if is_within:
        # Experiments gather just past a limit, and the best setting is then often close to one of them.
        promising = starts[at_starts.merit(units).nan_to_num(-torch.inf).argmax(0)]
        # SLSQP keeps the levers of its start, so with `max_active` it also starts from those that gain most.
        ends = torch.stack([best, promising, *([steps[-1]] if domain.max_active else [])]).unique(dim=0)
    # Doses in steps are first taken as continuous, and then held where they were rounded to.
    grid = domain.grid
    for held in [grid.unrelaxed] if grid.unrelaxed == grid.levers else [grid.unrelaxed, grid.levers]:
        if is_within:
            found = torch.cat([_polished_within(domain, judge, end, held, units, effort.calls) for end in ends])
        else:
            found = polished(domain, merit, ends, held, effort.calls)
        ends = _best(judge, torch.cat([best[None], found]))[None]
        best = ends[0]
    return best


@torch.no_grad()
def judged(judge: Judge, X: Tensor) -> Scores:
    """The scores of `r x (f or 1) x d` settings, however many they are."""
    return Scores(*map(torch.cat, zip(*map(judge, X.split(_AT_ONCE)), strict=True)))


def _best(judge: Judge, X: Tensor) -> Tensor:
    """The `f x d` best of `r x f x d` settings. The first wins a tie."""
    return X[judged(judge, X).order()[0], torch.arange(X.shape[1])]


def explore(region: Region, judge: Judge, starts: Tensor, at_starts: Scores, effort: Effort) -> Tensor:
    """Take the best starts as leaders, and in each round replace each by the best of some moves from it.

    Args:
        region: The allowed settings.
        judge: Scores settings.
        starts: `k x d` allowed settings.
        at_starts: Their `k x f` scores.
        effort: How many leaders and moves.

    Returns:
        The `leaders x f x d` ends.
    """
    leaders = starts[at_starts.order()[: effort.leaders]]
    samples = region.sample(4 * effort.moves)
    for sizes in _ROUNDS:
        moved = _moved(region, leaders.numpy(force=True), effort.moves, sizes, samples)
        X = torch.cat([leaders[None], starts.new_tensor(moved)])
        value, excess = judged(judge, X.flatten(0, 1))
        by_leader = Scores(value.unflatten(0, X.shape[:2]), excess.unflatten(0, X.shape[:2]))
        leaders = X.take_along_dim(by_leader.order()[:1, ..., None], 0)[0]
    return leaders


def around(region: Region, centers: Array, count: int) -> Array:
    """About `count x d` allowed settings at all distances from `k x d` others."""
    moves = _moved(region, centers, count // max(1, len(centers)) + 1, _ALL_SIZES, region.sample(count))
    return moves.reshape(-1, centers.shape[-1])


def _moved(region: Region, S: Array, count: int, sizes: tuple[float, float], samples: Array) -> Array:
    """Make `count x ... x d` random moves from `... x d` settings, given `k x d` samples of the region.

    A move is a share of the difference between two samples, as in differential evolution. So it suits each lever's
    range and keeps the equalities.
    """
    shape = (count, *S.shape[:-1])
    first, second = samples[(uniform(2, *shape) * len(samples)).astype(int)]
    shares = np.logspace(*sizes, count).reshape(-1, *[1] * S.ndim)
    # Many moves leave some levers alone, since the best setting has some at a bound.
    shares = shares * (uniform(*shape, S.shape[-1]) < 2 * uniform(*shape, 1) + 1 / S.shape[-1])
    moved = S + shares * (first - second)
    log = list(region.log)
    own, above, below = (part.clip(region.lower)[..., log] for part in (S, first, second))
    moved[..., log] = own * (above / below) ** shares[..., log]
    if region.free.any():
        # No small move leads to another option, so every other move also takes one input from a sample.
        inputs = region.grid.inputs(S.shape[-1])
        free = np.unique(inputs[region.free])
        taken = inputs == free[(uniform(*shape, 1) * len(free)).astype(int)]
        taken[::2] = False
        # A lever that comes to apply has no value of its own to move from.
        moved = np.where(taken | region.grid.is_idle(S), first, moved)
    return region.allowed(moved)


def _along_gradient(region: Region, value: Callable[[Tensor], Tensor], X: Tensor) -> Tensor:
    """The `k x f x d` allowed settings nearest to steps of all lengths from `f x d` settings, up their gradient.

    A long step changes many levers at once, and with `max_active` it swaps some for better ones.
    """
    S = X[None].numpy(force=True)
    _, gradient = by_autograd(value, X)(S)
    slopes = np.nan_to_num(gradient * region.unit * region.free, posinf=0, neginf=0)
    direction = region.unit * slopes / np.abs(slopes).max(-1, keepdims=True).clip(1e-300)
    return X.new_tensor(region.allowed(S + _LENGTHS[:, None, None] * direction))


class _OutOfCallsError(Exception):
    """Stops an optimizer, whose line search could go on for long at a kink of a quantile or a barrier."""


@dataclass
class _Trail:
    """An objective that may be called only so many times, and that keeps the settings and the results of each call."""

    objective: Objective
    calls: int
    settings: list[Array] = field(default_factory=list)
    results: list[tuple[Array, Array]] = field(default_factory=list)

    def __call__(self, S: Array) -> tuple[Array, Array]:
        if not (self.settings and np.array_equal(S, self.settings[-1])):
            if len(self.settings) == self.calls:
                raise _OutOfCallsError
            self.results.append(self.objective(S))
            self.settings.append(S.copy())
        return self.results[-1]


def polished(region: Region, value: Callable[[Tensor], Tensor], X: Tensor, held: list[int], calls: int) -> Tensor:
    """Climb from `r x q x d` settings by the gradient of their `r` values, with some levers `held`.

    Returns:
        All `k x q x d` settings on the way, the starts first.
    """
    trail = _Trail(by_autograd(value, X), calls)
    with suppress(_OutOfCallsError):
        ascend_holding(region, trail, X.numpy(force=True), held, tolerance=1e-8, maxiter=calls)
    return X.new_tensor(region.allowed(np.concatenate(trail.settings)))


def _polished_within(region: Region, judge: Judge, X: Tensor, held: list[int], units: Scores, calls: int) -> Tensor:
    """Climb from one `1 x d` setting within the limits. Returns `r x 1 x d` settings at and near the end."""
    start = X[0].numpy(force=True)
    scale = torch.cat([-units.value, units.excess[0]])
    is_idle = region.grid.is_idle(start)

    def outcomes(copies: Tensor) -> Tensor:
        value, excess = judge(copies)
        return torch.cat([value, excess[:, 0]], -1).diagonal() / scale

    def evaluated(S: Array) -> tuple[Array, Array]:
        # The loss and each excess get a copy of the setting, so that one backward pass gives all their slopes.
        values, slopes = by_autograd(outcomes, X)(np.tile(np.where(is_idle, 0.0, S), (len(scale), 1, 1)))
        return np.nan_to_num(values, nan=1e6), np.nan_to_num(slopes[:, 0])

    is_active = region.free & region.support(np.abs(start) / region.unit) & ~is_idle
    is_active[held] = False
    if not is_active.any():
        return X[None]
    unit = np.where(np.isin(np.arange(len(start)), region.log) & ~is_idle, start, region.unit)
    trail = _Trail(evaluated, min(calls, _CALLS_WITHIN + _CALLS_PER_LEVER * int(is_active.sum())))
    with suppress(_OutOfCallsError):
        by_slsqp(region, trail, start[None], is_active[None], _FIRST_STEP * unit, _TOLERANCE, calls)
    end = trail.settings[
        np.argmin([loss + _PENALTY * np.clip(rest, 0, None).sum() for (loss, *rest), _ in trail.results])
    ]
    near = end + _RETREATS[:, None] * (start - end)
    return X.new_tensor(region.allowed(np.concatenate([near, *trail.settings, around(region, end, len(near))])))[
        :, None
    ]
