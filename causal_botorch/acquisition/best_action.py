"""The default for a pool: run the actions that could change the choice, by how much is at stake."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from ..decision.actions import probability_best
from ..decision.case import Case
from ..decision.estimate import Estimate
from ..errors import InputError
from .base import TargetAcquisition, with_input_constructor


@with_input_constructor
class BestAction(TargetAcquisition):
    """The distance that the choice from a pool is expected to gain by the experiments.

    In each posterior draw, the action that now leads is some distance worse than that draw's best. This regret
    is split between the two by their variances, since the more doubtful one is the more likely to be misjudged.
    An experiment earns an action's part of the regret times the share of its variance that it removes. Repeats
    earn less and less, so a batch spreads over the plausible actions.

    It needs a `Pool`, and has no gradient. The arguments are those of `CIV`.
    """

    _draws = True

    def _estimate(self) -> Any:
        """The estimate of the pool's actions, which gives draws of their distances."""
        return self._case.estimate(True, self._seed)

    @cached_property
    def _stakes(self) -> tuple[Tensor, Tensor, Tensor]:
        """For `k` actions: their parts of the regret, what one run earns besides, and their relative variances."""
        if not (self._case.is_pool and self._case.target.is_plain):
            raise InputError("BestAction needs a Pool as its space, and a target with no limits.")
        estimate = self._estimate()
        distances, weights = estimate.draw(512)
        variance = weights @ (distances - weights @ distances).square() + 1e-300
        leader, (least, best) = probability_best(distances, weights).argmax(), distances.min(-1)
        regret = weights * (distances[:, leader] - least)
        winners = regret * variance[best] / (variance[best] + variance[leader])
        stakes = torch.zeros_like(variance).index_add(0, best, winners)
        # If the leader disappoints, one rival takes its place, not all of them.
        stakes[leader] = torch.zeros_like(variance).index_add(0, best, regret - winners).max()
        # Where no draw disputes the leader, the actions that come closest to doing so are next.
        gap = (weights @ distances - weights @ least) / (variance + variance[leader]).sqrt()
        close = variance.sqrt() / (1 + gap.square()).square() / (10 * len(weights))
        # That is no reason to repeat one, until all have been run.
        once = close + estimate.unconfirmed() + 1e-6 * variance.sqrt() / (1 + gap)
        return stakes + 1e-9 * close, once, self.n_samples * estimate.relative_variance()

    @cached_property
    def _keys(self) -> tuple[Tensor, Tensor]:
        """A `d x 2` projection that tells settings apart, and the `k x 2` images of the actions."""
        choices = self._case.domain.choices.to(self._case.target.values)
        largest = choices.abs().amax(0)[:, None]
        directions = self._case.solver.tensor(np.random.default_rng(0).uniform(1, 2, (len(largest), 2)))
        directions = directions / largest.where(largest > 0, 1.0)
        return directions, choices @ directions

    def _score(self, X: Tensor) -> Tensor:
        (stakes, once, variance), (directions, images) = self._stakes, self._keys
        miss, action = torch.cdist(X @ directions, images, p=1).min(-1)
        # A pending setting that is not in the pool earns nothing.
        runs = X.new_zeros(*action.shape[:-1], len(images)).scatter_add(-1, action, (miss < 1e-5).to(X))
        return (runs * variance / (1 + runs * variance)) @ stakes + runs.sign() @ (once * variance / (1 + variance))


class BestOfScreen(BestAction):
    """By the estimate that a function makes of the case, in place of the model's own."""

    def __init__(self, model: Model, *, estimate: Callable[[Case], Estimate], **options: Any) -> None:
        super().__init__(model, **options)
        self._given = estimate(self._case)

    def _estimate(self) -> Any:
        return self._given
