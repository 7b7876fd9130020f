"""The default for a pool: run the actions that may be the best."""

from functools import cached_property

from torch import Tensor

from ..errors import InputError
from .actions import draw_all, probability_best
from .base import TargetAcquisition, with_input_constructor


@with_input_constructor
class BestAction(TargetAcquisition):
    """Run the actions that are likely to be the best."""

    @cached_property
    def _worth(self) -> tuple[Tensor, Tensor]:
        aim = self._aim
        if aim.region is not None:
            raise InputError("BestAction needs a Pool as its space.")
        distances, weights = draw_all(aim, reachable=aim.structure.learn_effects, most=256)
        return probability_best(distances, weights), distances

    def _score(self, X: Tensor) -> Tensor:
        worth, _ = self._worth
        choices = self._aim.choices
        index = (choices.square().sum(-1) - 2 * X @ choices.mT).argmin(-1)
        earlier = (index[..., :, None] == index[..., None, :]).tril(-1).sum(-1)
        return (worth[index] / (1 + 2 * earlier)).sum(-1)
