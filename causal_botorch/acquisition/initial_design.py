"""The first experiments, which no model chooses."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from ..definition.levers import Levers
from ..models.by_setting import distinct
from ..spaces.actions import Actions
from ..spaces.base import Domain
from ..spaces.polytope import interior_points
from ..spaces.region import Region
from .fidelity import Fidelity

# After its first setting the design has two for each parameter, and at most so many.
_MOST_POINTS = 8
# Within linear constraints, each setting is the one of so many uniform points that is farthest from the earlier ones.
_INTERIOR_POINTS = 64
# Within nonlinear constraints, the design is taken from so many Sobol points.
_CONSTRAINED_POINTS = 1024


@dataclass(frozen=True)
class InitialDesign(ABC):
    """The control, or else the middle of the space, and then Sobol points: nothing is expected of an untried lever.

    Attributes:
        get_observed: A function that gives the `k x d` distinct settings that have samples. Most steps need none.
        failed: The settings that gave none. They count as run, and are not run again.
        learns_all: Whether every lever's effect has to be learned, and not only those of the unlabelled ones.
        needs_control: Whether the target is measured from the control.
        is_flat: Whether all results are equal, which leaves a model nothing to steer by. The design then goes on.
    """

    levers: Levers
    domain: Domain
    get_observed: Callable[[], Tensor]
    failed: Tensor
    learns_all: bool
    seed: int
    needs_control: bool
    is_flat: bool
    fidelity: Fidelity

    @cached_property
    def observed(self) -> Tensor:
        return self.get_observed()

    @property
    def _control(self) -> Tensor:
        return torch.zeros(len(self.levers), dtype=torch.float64)

    def _planned(self, pending: list[Tensor]) -> Tensor:
        return distinct(torch.cat([self.observed, self.failed, *(row[None] for row in pending)]))[0]

    def next_setting(self, pending: list[Tensor]) -> Tensor | None:
        """The `d` values to run after the pending settings, or None once the design is over."""
        if not (self.learns_all or self.levers.unlabelled or self.needs_control):
            return None
        has_control = any(not row.any() for row in (*self.observed, *pending))
        if self.needs_control and not has_control and not self.domain.project(self._control).any():
            return self._control
        planned = self._planned(pending)
        row = self._next(planned)
        if row is None or len(planned) or not self.fidelity:
            return row
        # The first run is at the full fidelity, to show what the others stand in for.
        return self.domain.project(self.fidelity.at_full(row))

    def farthest(self, X: Tensor, pending: list[Tensor]) -> Tensor:
        """Of `k x d` settings, the one that is farthest from all that were run or are pending. The first wins a tie."""
        if len(X) == 1 or not len(planned := self._planned(pending)):
            return X[0]
        gaps = ((X[:, None] - planned) / self.domain.typical_doses).nan_to_num().norm(dim=-1)
        return X[gaps.amin(-1).argmax()]

    def _is_long_enough(self, planned: Tensor, parameters: int) -> bool:
        return len(planned) > min(_MOST_POINTS, 2 * parameters) and len(self.observed) > 1 and not self.is_flat

    def _shares(self, planned: Tensor) -> np.ndarray:
        """Sobol points in the unit cube from this place on. They go by position, since a lab rounds its settings."""
        count = len(planned)
        return self._sequence(2 * count + _MOST_POINTS)[max(0, count - 1) :]

    def _sequence(self, length: int) -> np.ndarray:
        engine = SobolEngine(len(self.levers), scramble=True, seed=self.seed % 2**63)
        return self.fidelity.cheaper(engine.draw(length, dtype=torch.float64), self.domain.log).numpy()

    def in_place_of_control(self, pending: list[Tensor]) -> Tensor:
        """What to run where a model asks for the control: that, unless it is a repeat and some lever is unknown."""
        other = None if self.observed.any(-1).all() else self._besides_control(self._planned(pending))
        return self._control if other is None else other

    @abstractmethod
    def _next(self, planned: Tensor) -> Tensor | None:
        """The `d` values to run after `k x d` planned settings, if the design goes on."""

    @abstractmethod
    def _besides_control(self, planned: Tensor) -> Tensor | None:
        """The `d` values of a setting that tries an unknown lever, if one is still needed."""


class RegionDesign(InitialDesign):
    """The design in a ball or a box."""

    domain: Region

    def _next(self, planned: Tensor) -> Tensor | None:
        region = self.domain
        unknown = slice(None) if self.learns_all else self.levers.unlabelled
        if not region.free[unknown].any():
            return None
        if not len(planned):
            return self._first_point(region)

        # A choice is one parameter. Its untried options are left to the model, which is unsure of them.
        varies = region.free.copy()
        varies[region.grid.chosen] = False
        parameters = int(varies.sum()) + len(region.grid.choices) - len(region.switches)
        if not self._is_long_enough(planned, parameters):
            return self._spread_point(region, planned)
        is_constant = (planned == planned[0]).all(0).numpy() & varies & ~region.grid.is_idle(planned[0].numpy())
        # Constraints can hold a lever that its bounds leave free, so the wait for one has an end.
        if is_constant[unknown].any() and len(planned) <= _MOST_POINTS + 2 * len(varies):
            return self._spread_point(region, planned)
        return None

    def _sequence(self, length: int) -> np.ndarray:
        """Points that keep the nonlinear constraints come first, since the others would all end on the edge."""
        region = self.domain
        if not region.nonlinear:
            return super()._sequence(length)
        shares = super()._sequence(max(length, _CONSTRAINED_POINTS))
        is_outside = (region.excess(region.grid.snap(region.at(shares))) > 0).any(-1)
        return shares[np.argsort(is_outside, kind="stable")[:length]]

    def _first_point(self, region: Region) -> Tensor:
        if region.contains(self._control.numpy()) and not self.levers.has_inputs:
            return self._control
        middle = region.at(np.full(len(self.levers), 0.5))
        if self._interior is not None:
            middle[self._is_constrained] = self._interior.mean(0)[self._is_constrained]
        return torch.from_numpy(region.allowed(middle))

    @cached_property
    def _interior(self) -> np.ndarray | None:
        return interior_points(self.domain, _INTERIOR_POINTS, self.seed % 2**31)

    @property
    def _is_constrained(self) -> np.ndarray:
        return np.abs(self.domain.rows).sum(0) > 0

    def _spread_point(self, region: Region, planned: Tensor) -> Tensor | None:
        shares = self._shares(planned)
        points = region.at(shares)
        for group in map(list, region.grid.choices):
            # Of the options that were run least, the one with the largest share is taken.
            runs = np.where(region.upper[group] > 0, planned[:, group].sum(0).numpy(), np.inf)
            points[:, group] = np.eye(len(group))[(shares[:, group] - runs).argmax(-1)]
        if self._interior is not None:
            points[:, self._is_constrained] = self._farthest_inside(region, self._interior, planned)[
                self._is_constrained
            ]
        for point in torch.from_numpy(region.allowed(points)):
            if not (planned == point).all(-1).any():
                return point
        return None

    def _farthest_inside(self, region: Region, points: np.ndarray, planned: Tensor) -> np.ndarray:
        """Of `k x d` points, the one that differs most from the planned ones, in its levers and in their constraints.

        What a constraint leaves is often one more ingredient, which must vary like the others.
        """
        directions = np.vstack([np.eye(len(region.lower))[self._is_constrained], region.rows])
        coordinates = points @ directions.T
        spread = coordinates.std(0)
        # An equality leaves the same in every point, but for rounding.
        spread = np.where(spread > 1e-9 * np.abs(directions) @ region.unit, spread, np.inf)
        gaps = (coordinates[:, None] - planned.numpy() @ directions.T) / spread
        return points[np.square(gaps).sum(-1).min(-1).argmax()]

    def _besides_control(self, planned: Tensor) -> Tensor | None:
        # Such as a parameter that is a node with a lever of its own: with no noise, it moves nothing until it is moved.
        return self._spread_point(self.domain, planned) if len(self.observed) == 1 else None


class PoolDesign(InitialDesign):
    """The design among a pool's actions."""

    domain: Actions

    def _next(self, planned: Tensor) -> Tensor | None:
        """The untried action that is nearest to the next point of the design for the pool's bounding box."""
        actions = self.domain
        lower, upper = actions.bounds
        if not self.learns_all or self._is_long_enough(planned, int((lower < upper).sum())):
            return None
        untried = actions.choices[~(actions.choices[:, None] == planned).all(-1).any(-1)]
        if not len(untried):
            return None
        shares = torch.from_numpy(self._shares(planned)[0]) if len(planned) else 0.5
        return untried[((untried - lower) / (upper - lower).clamp_min(1e-300) - shares).square().sum(-1).argmin()]

    def _besides_control(self, planned: Tensor) -> Tensor | None:
        choices = self.domain.choices
        is_untried = ((choices != 0) & ~planned.any(0))[:, self.levers.unlabelled].any(-1)
        return choices[is_untried][0] if is_untried.any() else None
