"""The default for a pool: run the actions that could change the choice, by how much is at stake."""

from functools import cached_property

import torch
from torch import Tensor

from ..errors import InputError
from .actions import draw_all, probability_best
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

    @cached_property
    def _stakes(self) -> tuple[Tensor, Tensor]:
        """For `k` actions, their parts of the regret, and their variances over that of one experiment."""
        aim = self._aim
        if aim.region is not None:
            raise InputError("BestAction needs a Pool as its space.")
        distances, weights = draw_all(aim, reachable=aim.structure.learn_effects, most=512)
        variance = weights @ (distances - weights @ distances).square() + 1e-300
        leader, (least, best) = probability_best(distances, weights).argmax(), distances.min(-1)
        regret = weights * (distances[:, leader] - least)
        own = regret * variance[best] / (variance[best] + variance[leader])
        stakes = torch.zeros_like(variance).index_add(0, best, own)
        stakes[leader] += (regret - own).sum()
        # Where no draw disputes the leader, the actions that come closest to doing so are next.
        gap = (weights @ distances - weights @ least) / (variance + variance[leader]).sqrt()
        stakes = stakes + variance.sqrt() / (1 + gap.square()).square() / (10 * len(weights))
        X = aim.choices
        doubt = torch.stack([w * belief.leverage(belief.mean(X), X).mean(-1) for w, belief in aim.components]).sum(0)
        return stakes, self.n_samples * doubt

    def _score(self, X: Tensor) -> Tensor:
        (stakes, doubt), choices = self._stakes, self._aim.choices
        # Each setting counts as the action that it is nearest to.
        action = (choices.square().sum(-1) - 2 * X @ choices.mT).argmin(-1)
        runs = X.new_zeros(*action.shape[:-1], len(choices)).scatter_add(-1, action, torch.ones_like(X[..., 0]))
        return (runs * doubt / (1 + runs * doubt)) @ stakes
