"""Designs that name a setting outright: random, greedy and Thompson sampling."""

import math
from abc import abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..decision.ranking import probability_best
from ..seeding import generator, normals
from ..spaces.region import Array, Region
from ..spaces.search import Guide
from .base import TargetAcquisition

# A ball that is this many times as wide limits nothing.
_WIDENING = 1e9
# In a pool, each action's chance of being best is estimated from at most so many draws.
_POOL_DRAWS = 512


class Proposal(TargetAcquisition):
    """Minus the squared distance of each setting to its proposal, so that any space's optimizer returns that."""

    _needs_values = False

    @abstractmethod
    def _propose(self) -> Tensor:
        """The `d` doses of one more setting."""

    @cached_property
    def _made(self) -> dict[int, Tensor]:
        return {}

    def _proposal(self, place: int) -> Tensor:
        """The proposal for the setting that comes after `place` others of the batch."""
        place += self._n_pending
        if place not in self._made:
            self._made[place] = self._propose()
        return self._made[place]

    def _score(self, X: Tensor) -> Tensor:
        new = X[..., self._n_pending :, :]
        return -(new - torch.stack([self._proposal(j) for j in range(new.shape[-2])])).square().sum((-2, -1))

    def search_guide(self, q: int) -> Guide:
        proposal = self._proposal(0).numpy(force=True)

        def objective(S: Array) -> tuple[Array, Array]:
            return -np.square(S - proposal).sum((1, 2)), -2 * (S - proposal)

        return Guide(proposal[None], objective if q == 1 else None)

    def _random(self) -> Tensor:
        return self._problem.domain.draw().to(self._problem.target.values)


class Random(Proposal):
    """A setting that is uniform on a ball's surface, in a box, or over a pool."""

    def _propose(self) -> Tensor:
        return self._random()


class Greedy(Proposal):
    """The present estimate of the best setting. In a ball it is scaled to the surface."""

    def _propose(self) -> Tensor:
        problem = self._problem
        region = problem.domain
        if not (problem.target.is_plain and region.is_ball and region.free.all()):
            return problem.solver.on_average(problem.beliefs)
        wide = Region.of(
            _WIDENING * region.lower, _WIDENING * region.upper, _WIDENING * region.radius, region.max_active
        )
        best = replace(problem.solver, domain=wide).on_average(problem.beliefs)
        length = float(best.norm())
        return region.project(best * (region.radius / length)) if 0 < length < math.inf else self._random()


class Thompson(Proposal):
    """The best setting of a system drawn from the posterior, with a new draw for each setting of a batch."""

    _draws = True

    def _propose(self) -> Tensor:
        problem = self._problem
        weights, beliefs = zip(*problem.beliefs, strict=True)
        belief = beliefs[int(torch.tensor(weights).multinomial(1, generator=generator()))]
        return problem.solver.for_system(belief.draw(normals(belief.draw_size).to(problem.target.values))[0])


class ThompsonInPool(Thompson):
    """The same for a target of values in a pool, where a well-measured action that merely leads would be run for ever.

    So a draw is kept with the squared share of its action's variance that one more experiment would remove.
    """

    @cached_property
    def _odds(self) -> Tensor:
        estimate = self._problem.estimate(True, self._seed)
        variance = self.n_samples * estimate.relative_variance()
        return probability_best(*estimate.draw(_POOL_DRAWS)) * ((variance / (1 + variance)).square() + 1e-100)

    def _propose(self) -> Tensor:
        return self._problem.domain.choices[int(self._odds.cpu().multinomial(1, generator=generator()))].to(self._odds)
