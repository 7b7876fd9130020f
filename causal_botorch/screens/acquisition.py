"""The default acquisition function of a screen."""

from collections.abc import Callable
from typing import Any

from botorch.models.model import Model

from ..acquisition.best_action import BestAction
from ..decision.estimate import Estimate
from ..decision.problem import DecisionProblem


class BestOfScreen(BestAction):
    """`BestAction` by the estimate that a function makes of the decision problem, in place of the model's own."""

    def __init__(self, model: Model, *, estimate: Callable[[DecisionProblem], Estimate], **options: Any) -> None:
        super().__init__(model, **options)
        self._given = estimate(self._problem)

    def _estimate(self) -> Any:
        return self._given
