"""Designs that name a setting outright: random, greedy and Thompson sampling."""

import math
from abc import abstractmethod
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..seeding import seeded
from ..spaces.ascent import Objective
from ..spaces.region import Array, Region
from .actions import action_leverage, draw_all, probability_best
from .base import TargetAcquisition


class Proposal(TargetAcquisition):
    """Minus the squared distance of each setting to its proposal, so that any space's optimizer returns that."""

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

    def _hints(self) -> Array:
        return self._proposal(0).numpy(force=True)[None]

    def _closed_form(self) -> Objective:
        proposal = self._proposal(0).cpu().numpy()

        def objective(S: Array) -> tuple[Array, Array]:
            return -np.square(S - proposal).sum((1, 2)), -2 * (S - proposal)

        return objective

    def _random(self) -> Tensor:
        aim = self._aim
        return (
            aim.choices[torch.randint(len(aim.choices), ())] if aim.region is None else aim.tensor(aim.region.sample())
        )


class Random(Proposal):
    """Uniform on a ball's surface, in a box, or over a pool."""

    def _propose(self) -> Tensor:
        return self._random()


class Greedy(Proposal):
    """The present estimate of the best setting. In a ball it is scaled to the surface."""

    def _propose(self) -> Tensor:
        aim, region = self._aim, self._aim.region
        wishes = [(weight, belief.mean, aim.target) for weight, belief in aim.components]
        if region is None or not (region.is_ball and region.free.all()):
            return aim.nearest(wishes)
        best = aim.nearest(
            wishes, Region.of(region.lower * 1e9, region.upper * 1e9, region.radius * 1e9, region.max_active)
        )
        length = float(best.norm())
        return aim.allowed(best * (region.radius / length)) if 0 < length < math.inf else self._random()


class Thompson(Proposal):
    """The best setting of a system drawn from the posterior, with a new draw for each setting of a batch.

    In a pool, a draw is kept with the squared share of its action's variance that one more experiment would
    remove. Otherwise a well-measured action that merely leads would be run for ever.
    """

    _draws = True

    @cached_property
    def _odds(self) -> tuple[Tensor, Tensor]:
        aim = self._aim
        with seeded(self._seed):
            odds = probability_best(*draw_all(aim, reachable=aim.structure.learn_effects, most=512))
        return odds, self.n_samples * action_leverage(aim)

    def _propose(self) -> Tensor:
        aim = self._aim
        if aim.region is None:
            odds, doubt = self._odds
            return aim.choices[int((odds * ((doubt / (1 + doubt)).square() + 1e-100)).cpu().multinomial(1))]
        weights, beliefs = zip(*aim.components, strict=True)
        belief = beliefs[int(torch.tensor(weights).multinomial(1))]
        drawn, _ = belief.draw(torch.randn(belief.draw_size, dtype=torch.float64, device=aim.device))
        return aim.nearest([(1.0, drawn, aim.target)])
