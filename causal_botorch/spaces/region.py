"""A continuous set of settings, by position: a ball, bounds, constraints and a limit on active levers."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import LinearConstraint, minimize
from torch import Tensor

from ..definition.levers import Levers, Setting
from ..errors import InputError
from ..seeding import normals, seeded, uniform
from ..validation import listing
from .grid import Array, Grid
from .nonlinear import Inequality, find_inside, pulled_inside

# A search that makes a lever apply tries so many of its doses, from the lower bound to the upper.
_FIRST_DOSES = 5
# Settings that keep the nonlinear constraints are looked for among so many random ones.
_PROBES = 256


@dataclass(frozen=True, eq=False)
class Region:
    """The settings `s` with `lower <= s <= upper`, `|s| <= radius` and `rows @ s >= floors`.

    Attributes:
        lower, upper: `d` finite bounds. A lever is fixed where they are equal.
        rows, floors: `m x d` and `m`. Each row has unit length. An equality is a pair of opposite rows.
        max_active: The most non-zero doses, or None if that excludes nothing.
        grid: Which doses are discrete. Only `sample`, `allowed` and `contains` know of it, and the rest relax it.
        log: The levers whose doses are spread and searched by their logs.
        switches: By the column of a hold's dose, that of its switch. For `max_active`, the two are one lever.
        nonlinear: Further constraints. As with the grid, `repair` knows nothing of them.
    """

    lower: Array
    upper: Array
    radius: float
    rows: Array
    floors: Array
    max_active: int | None
    grid: Grid = field(default_factory=Grid)
    log: tuple[int, ...] = ()
    switches: Mapping[int, int] = field(default_factory=dict)
    nonlinear: tuple[Inequality, ...] = ()

    @classmethod
    def of(cls, lower: Array, upper: Array, radius: float, max_active: int | None) -> "Region":
        """A region with no linear constraint."""
        d = len(lower)
        return cls(lower, upper, radius, np.empty((0, d)), np.empty(0), max_active if (max_active or d) < d else None)

    def within(self, lower: Array, upper: Array, rows: Array, floors: Array) -> "Region":
        """The part of this region that also obeys these bounds and constraints."""
        length = np.linalg.norm(rows, axis=1).clip(1e-300)
        region = replace(
            self,
            lower=np.maximum(self.lower, lower),
            upper=np.minimum(self.upper, upper),
            rows=np.vstack([self.rows, rows / length[:, None]]),
            floors=np.r_[self.floors, floors / length],
        )
        return region.checked()

    def checked(self) -> "Region":
        """This region, if some setting is in it."""
        if (self.lower > self.upper).any():
            j = int(np.argmax(self.lower > self.upper))
            raise InputError(f"No setting is allowed: the bounds or fixed value of lever {j} are outside the space.")
        if self.grid.levels:
            grid, lower, upper = self.grid.within(self.lower, self.upper), self.lower.copy(), self.upper.copy()
            for j, levels in grid.levels.items():
                if not len(levels):
                    raise InputError(f"No setting is allowed: no step of lever {j} is within its bounds.")
                lower[j], upper[j] = levels[0], levels[-1]
            self = replace(self, lower=lower, upper=upper, grid=grid)
        if self.max_active is not None and self.forced.sum() > self.max_active:
            raise InputError(
                f"No setting is allowed: the bounds of {self.forced.sum()} levers exclude 0, "
                f"but max_active is {self.max_active}."
            )
        if (least := np.linalg.norm(self.anchor)) > self.radius * (1 + 1e-12):
            raise InputError(
                f"No setting is allowed: the bounds, fixed values and constraints need a norm of {least:.4g}, "
                f"but the radius is {self.radius:g}."
            )
        return self

    @cached_property
    def forced(self) -> NDArray[np.bool_]:
        """The levers that cannot be left out."""
        excludes_zero = (self.lower > 0) | (self.upper < 0)
        excludes_zero[self.grid.conditions.columns] = False
        return excludes_zero

    @cached_property
    def free(self) -> NDArray[np.bool_]:
        """The levers that are not fixed."""
        return self.lower < self.upper

    @cached_property
    def unit(self) -> Array:
        """Each lever's largest dose, or 1 where that is 0."""
        largest = np.maximum(-self.lower, self.upper)
        return np.where(largest > 0, largest, 1.0)

    @property
    def repair_suffices(self) -> bool:
        """Whether there is no grid and no nonlinear constraint, so that `repair` alone gives allowed settings."""
        return not (self.grid or self.nonlinear)

    @cached_property
    def is_ball(self) -> bool:
        """Whether nothing but the radius and `max_active` limits the free levers."""
        # Bounds may have passed through float32.
        reach = np.minimum(-self.lower, self.upper)[self.free] >= self.radius * (1 - 1e-6)
        return math.isfinite(self.radius) and not len(self.rows) and self.repair_suffices and bool(reach.all())

    @cached_property
    def is_whole_ball(self) -> bool:
        """Whether nothing but the radius limits any lever."""
        return self.is_ball and self.max_active is None and bool(self.free.all())

    @cached_property
    def is_box(self) -> bool:
        """Whether nothing but the bounds and `max_active` limits the levers."""
        is_free = not (len(self.rows) or self.nonlinear)
        return is_free and bool(np.linalg.norm(np.maximum(-self.lower, self.upper)) <= self.radius)

    @cached_property
    def equalities(self) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """Marks of the `m` rows: one of each equality's pair, and all that belong to no equality.

        An equality that follows from the others is not marked, since solvers and samplers need independent ones.
        """
        are_opposite = (self.rows[:, None] == -self.rows).all(-1) & (self.floors[:, None] == -self.floors)
        marks = np.zeros(len(self.rows), dtype=bool)
        for row in np.flatnonzero(np.triu(are_opposite, 1).any(-1)):
            marks[row] = True
            marks[row] = np.linalg.matrix_rank(self.rows[marks] * self.free) == marks.sum()
        return marks, ~are_opposite.any(-1)

    def linear_constraints(self, unit: Array, copies: int = 1) -> list[LinearConstraint]:
        """The constraints for SciPy, on so many settings end to end, each in these `d` units."""
        rows = self.rows * unit
        length = np.linalg.norm(rows, axis=1).clip(1e-300)
        result = []
        for marks, is_equality in zip(self.equalities, (True, False), strict=True):
            if marks.any():
                floors = np.tile((self.floors / length)[marks], copies)
                matrix = np.kron(np.eye(copies), (rows / length[:, None])[marks])
                result.append(LinearConstraint(matrix, floors, floors if is_equality else np.inf))
        return result

    def _on_equalities(self, S: Array) -> Array:
        """Move `... x d` settings within the bounds so that they keep the equalities, as far as that can be done."""
        marks, _ = self.equalities
        rows = self.rows[marks]
        widths = np.broadcast_to(self.upper - self.lower, S.shape)
        # A lever that reaches a bound stays there, and the others share what is left.
        for _ in range(S.shape[-1] + 1 if marks.any() else 0):
            misses = self.floors[marks] - S @ rows.T
            if (np.abs(misses) <= self._slack[marks] / 100).all():
                break
            moved = S + widths * (np.linalg.pinv(rows * widths[..., None, :]) @ misses[..., None])[..., 0]
            S = moved.clip(self.lower, self.upper)
            widths = widths * (moved == S)
        # A share that is meant to be 0 should not read 2e-16.
        return np.where(marks.any() & (np.abs(S) < 1e-14 * self.unit), 0.0, S).clip(self.lower, self.upper)

    @cached_property
    def _slack(self) -> Array:
        return 1e-12 * (np.abs(self.rows) @ self.unit)

    @cached_property
    def _base(self) -> Array:
        return np.clip(0.0, self.lower, self.upper)

    @cached_property
    def anchor(self) -> Array:
        """The shortest setting within the bounds and the linear constraints."""
        start = self._base
        if (self.rows @ start >= self.floors - self._slack).all():
            return start
        if self.max_active is not None:
            raise InputError("max_active cannot be combined with linear constraints that exclude the control.")
        size = self.unit.max()
        found = minimize(
            lambda y: (y @ y / 2, y),
            start / size,
            jac=True,
            method="SLSQP",
            bounds=np.c_[self.lower, self.upper] / size,
            constraints=self.linear_constraints(np.full(len(start), size)),
            options={"ftol": 1e-15, "maxiter": 500},
        )
        point = self._on_equalities(np.clip(found.x * size, self.lower, self.upper))
        if (self.rows @ point < self.floors - 100 * self._slack).any():
            raise InputError("No setting is allowed: the linear constraints and the bounds contradict each other.")
        return point

    def contains(self, S: Array) -> NDArray[np.bool_]:
        """Which of `... x d` settings are inside."""
        is_within = (self.lower <= S) & (self.upper >= S)
        if self.grid.conditions:
            is_within |= self.grid.is_idle(S)
        inside = is_within.all(-1) & (np.linalg.norm(S, axis=-1) <= self.radius)
        if self.max_active is not None:
            # A lever with a switch counts once, by that switch.
            inside &= np.count_nonzero(np.delete(S, list(self.switches), -1), axis=-1) <= self.max_active
        if self.grid:
            inside &= (self.grid.snap(S) == S).all(-1)
        if self.nonlinear:
            inside &= (self.excess(S) <= 0).all(-1)
        return inside & (self.floors - self._slack <= S @ self.rows.T).all(-1)

    def excess(self, S: Array) -> Array:
        """The `... x m` amounts by which `... x d` settings pass the nonlinear constraints."""
        X = torch.tensor(S)
        return torch.stack([constraint(X) for constraint in self.nonlinear], -1).nan_to_num(torch.inf).numpy()

    @property
    def by_label(self) -> dict[str, Setting]:
        """The settings that have a label, as a pool's do. A region has none."""
        return {}

    def allows(self, X: Tensor) -> Tensor:
        """Which of `k x d` settings are allowed. One that was worked out elsewhere may be a rounding error outside."""
        S = X.numpy()
        return torch.from_numpy((abs(self.allowed(S) - S) <= 1e-9 * self.unit).all(-1))

    def support(self, priority: Array) -> NDArray[np.bool_]:
        """For `... x d` priorities, the levers that may be active."""
        if self.max_active is None:
            return np.ones(priority.shape, dtype=bool)
        priority = np.where(self.forced, np.inf, np.where(self.free, priority, -np.inf))
        doses = list(self.switches)
        priority[..., doses] = -np.inf
        chosen = np.zeros(priority.shape, dtype=bool)
        np.put_along_axis(chosen, np.argsort(-priority, kind="stable")[..., : self.max_active], True, -1)
        chosen[..., doses] = chosen[..., list(self.switches.values())]
        return chosen

    def repair(self, S: Array, dtype: torch.dtype = torch.float64) -> Array:
        """Move `... x d` settings inside, so that they are still inside when rounded to `dtype`."""
        if self.max_active is not None:
            S = S * self.support(np.abs(S) / self.unit)
        radius = self.radius * (1 - 16 * torch.finfo(dtype).eps)
        if self.is_whole_ball:
            S = S * (radius / np.maximum(np.sqrt(np.vecdot(S, S)), radius))[..., None]
            return np.minimum(np.maximum(S, self.lower), self.upper)
        S = S.clip(self.lower, self.upper)
        if self.is_box or (not len(self.rows) and np.square(S).sum(-1).max(initial=0) <= radius**2):
            return S
        S = self._on_equalities(S)
        # The region is convex on each support, so walk towards a point that is known to be in it.
        anchor, step = self.anchor, S - self.anchor
        share = np.ones(S.shape[:-1])
        if math.isfinite(radius):
            a, b, c = np.square(step).sum(-1).clip(1e-300), step @ anchor, min(anchor @ anchor - radius**2, 0)
            share = np.minimum(share, (np.sqrt(b * b - a * c) - b) / a)
        if len(self.rows):
            room, need = (self.rows @ anchor - self.floors).clip(0), -step @ self.rows.T
            share = np.minimum(share, np.where(need > room + self._slack, room / need.clip(1e-300), 1).min(-1))
        return (anchor + share[..., None] * step).clip(self.lower, self.upper)

    def allowed(self, S: Array) -> Array:
        """Move `... x d` settings inside, and onto the grid."""
        if self.nonlinear:
            S = self._without_nonlinear.allowed(S)
            if (is_outside := (self.excess(S) > 0).any(-1)).any():
                widths = (self.upper - self.lower).clip(1e-9 * self.unit)
                S[is_outside] = pulled_inside(S[is_outside], self.inside, widths, self.grid.snap, self.contains)
            return S
        S = self.repair(S)
        if not self.grid:
            return S
        snapped = self._snapped(S)
        for place in map(tuple, np.argwhere(~self.contains(snapped))):
            found = self._near_on_grid(snapped[place])
            snapped[place] = self._some_setting if found is None else found
        return snapped

    @cached_property
    def _without_nonlinear(self) -> "Region":
        return replace(self, nonlinear=())

    def with_nonlinear(self, constraint: Inequality) -> "Region":
        """The part of this region that also obeys a constraint. It may be empty, which `inside` would say."""
        conditions = self.grid.conditions
        constraint = constraint.among(conditions, torch.from_numpy(self._probes())) if conditions else constraint
        return replace(self, nonlinear=(*self.nonlinear, constraint))

    def _probes(self) -> Array:
        with seeded(0):
            return self._without_nonlinear.sample(_PROBES)

    @cached_property
    def inside(self) -> Array:
        """Some `k x d` settings that keep the nonlinear constraints, spread as widely as could be found."""
        found = find_inside(self._probes(), self.excess, self._without_nonlinear.allowed)
        if not len(found):
            texts = listing(constraint.text for constraint in self.nonlinear)
            raise InputError(f"No allowed setting was found that keeps {texts}.")
        return found

    def _snapped(self, S: Array) -> Array:
        """The nearest of the grid to `... x d` settings, with no option that the bounds exclude."""
        S = S.copy()
        S[..., self.grid.chosen] -= self.upper[self.grid.chosen] == 0
        return self.grid.snap(S)

    def neighbours(self, S: Array) -> Iterator[Array]:
        """What one move on the grid makes of `q x d` settings. A lever that comes to apply takes several doses."""
        return self.grid.neighbours(S, self._first_doses)

    @cached_property
    def _first_doses(self) -> Array:
        return self.grid.rounded(self.at(np.linspace(0, 1, _FIRST_DOSES)[:, None].repeat(len(self.lower), 1)))

    def _near_on_grid(self, setting: Array) -> Array | None:
        """An allowed setting at or beside these `d` doses of the grid, with the continuous ones moved to suit."""
        discrete = self.grid.levers
        setting = self._stepped_inwards(setting)
        for (near,) in (setting[None], *self.neighbours(setting[None])):
            if self.contains(near):
                return near
            if (self.rows @ near < self.floors - self._slack)[self._discrete_rows].any():
                continue
            lower, upper = self.lower.copy(), self.upper.copy()
            lower[discrete] = upper[discrete] = near[discrete]
            with suppress(InputError):
                if (lower < upper).any():
                    found = replace(self, lower=lower, upper=upper).repair(near)
                    found = np.where(self.grid.is_idle(found), 0.0, found)
                    if self.contains(found):
                        return found
        return None

    @cached_property
    def _discrete_rows(self) -> NDArray[np.bool_]:
        """Marks of the `m` constraints that no continuous lever can help to keep."""
        is_continuous = self.free.copy()
        is_continuous[self.grid.levers] = False
        return np.abs(self.rows[:, is_continuous]).sum(-1) == 0

    def _stepped_inwards(self, setting: Array) -> Array:
        """Take single steps for as long as each breaks the constraints among the discrete levers less."""
        marks = self._discrete_rows
        for _ in range(len(setting) if marks.any() else 0):
            options = np.vstack([setting, *self.neighbours(setting[None])])
            is_within = ((self.lower <= options) & (options <= self.upper)) | self.grid.is_idle(options)
            options = options[is_within.all(-1) | (options == setting).all(-1)]
            excess = (self.floors - self._slack - options @ self.rows.T)[:, marks].clip(0).sum(-1)
            if not excess.argmin():
                break
            setting = options[excess.argmin()]
        return setting

    @cached_property
    def _some_setting(self) -> Array:
        drawn = self.at(np.random.default_rng(0).random((100, len(self.lower))))
        for start in self.grid.snap(self.repair(np.vstack([self.anchor, drawn]))):
            if (found := self._near_on_grid(start)) is not None:
                return found
        raise InputError("No setting was found that obeys the steps and the constraints together.")

    def at(self, shares: Array) -> Array:
        """The `... x d` doses at these shares of the way from each lower bound to the upper, on its own scale."""
        lower, upper, log = self.lower.copy(), self.upper.copy(), list(self.log)
        for j, levels in self.grid.levels.items():
            # So that the first and the last level are as likely as the others.
            if len(levels) > 1 and j not in log:
                lower[j], upper[j] = 1.5 * levels[0] - levels[1] / 2, 1.5 * levels[-1] - levels[-2] / 2
        S = lower + (upper - lower) * shares
        S[..., log] = lower[log] * (upper[log] / lower[log]) ** shares[..., log]
        return S.clip(self.lower, self.upper)

    @property
    def typical_doses(self) -> Tensor:
        """`d` doses of an ordinary size."""
        return torch.from_numpy(self.unit / 2)

    @property
    def bounds(self) -> Tensor:
        """The `2 x d` least and largest doses."""
        return torch.from_numpy(np.array([self.lower, self.upper]))

    @property
    def mean_square_norm(self) -> float:
        mean, variance, coupling = self.moments
        return float((1 + coupling) * mean @ mean + variance.sum())

    def project(self, setting: Tensor) -> Tensor:
        """Allowed settings that are close to these `... x d`."""
        return setting.new_tensor(self.allowed(setting.numpy(force=True)))

    def named(self, levers: Levers, row: Tensor) -> Setting:
        """The `d` values of a setting, by lever."""
        setting = row.numpy(force=True)
        # SLSQP can end a rounding error away from a bound of 0, which should not read 1e-17.
        is_zero = (np.abs(setting) < 1e-14 * self.unit) & ((self.lower == 0) | (self.upper == 0))
        row = row.masked_fill(torch.from_numpy(is_zero).to(row.device), 0.0)
        is_idle = self.grid.is_idle(setting)
        return {name: value for name, value in levers.setting(row).items() if not is_idle[levers.inputs[name][0]]}

    def candidates(self, count: int) -> Tensor:
        """`count x d` settings that stand for the whole region."""
        return torch.from_numpy(self.sample(count))

    @property
    def steps(self) -> Tensor:
        """For each of the `d` levers, how far its next value may be on its own scale: 0 if it is continuous."""
        steps = torch.zeros(len(self.lower), dtype=torch.float64)
        steps[self.grid.chosen] = 1.0
        for lever, levels in self.grid.levels.items():
            steps[lever] = np.diff(np.log(levels) if lever in self.log else levels).max(initial=0.0)
        return steps

    def draw(self) -> Tensor:
        """The `d` doses of one `sample`."""
        return torch.from_numpy(self.sample())

    def sample(self, *shape: int) -> Array:
        """Draw `shape x d` settings with `generator()`: uniform on a ball's surface, or in a box."""
        size = (*shape, len(self.lower))
        active = self.free if self.max_active is None else self.free & self.support(uniform(*size))
        base = self._base
        if self.is_ball:
            S = normals(*size).numpy() * active
            reach = math.sqrt(max(self.radius**2 - float(base @ base), 0.0))
            return self.repair(base + S * (reach / np.sqrt(np.vecdot(S, S) + 1e-300))[..., None])
        S = np.where(active, self.at(uniform(*size)), base)
        # Reflecting at violated constraints spreads the points where walking back would collapse them.
        for push in [2.0] * 10 + [1.0] * 20 if len(self.rows) else ():
            for row, floor in zip(self.rows, self.floors, strict=True):
                S = S + push * (floor - S @ row).clip(0)[..., None] * row * active
            S = S.clip(self.lower, self.upper)
        return self.allowed(S)

    @cached_property
    def moments(self) -> tuple[Array, Array, float]:
        """The `d` means and `d` numbers `v` and the number `c` for which the covariance is `diag(v) + c m m'`.

        The measure is that of `sample`. Linear constraints are left out of it.
        """
        fixed = np.where(self.free, 0.0, self.lower)
        if self.is_ball:
            return fixed, self.free * max(self.radius**2 - fixed @ fixed, 0) / max(self.free.sum(), 1), 0.0
        mean, variance = (self.lower + self.upper) / 2, (self.upper - self.lower) ** 2 / 12
        optional = self.free & ~self.forced
        n, k = optional.sum(), (self.max_active or 0) - self.forced.sum()
        if self.max_active is not None and k < n:
            # Each optional lever is one of k among n. Forced levers, being always on, make `c` inexact.
            one, two = k / n, k * (k - 1) / max(n * (n - 1), 1)
            spread = np.where(optional, one * (variance + mean**2) - two * mean**2, variance)
            c = two / one**2 - 1 if k else 0.0
            return mean * np.where(optional, one, 1), spread - c * self.forced * mean**2, c
        shrink = min(1.0, self.radius / max(math.sqrt(mean @ mean + variance.sum()), 1e-300))
        return mean * shrink, variance * shrink**2, 0.0
