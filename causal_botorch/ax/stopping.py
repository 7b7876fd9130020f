"""Stop an experiment once the recommendation is likely to be near enough to the target."""

from typing import Any

from ax.api.client import Client
from ax.core.experiment import Experiment
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.global_stopping.strategies.base import BaseGlobalStoppingStrategy
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY

from .. import validation
from ..errors import InputError
from .client import recipe_of
from .ledger import Ledger
from .recipe import Recipe
from .strategy import methods_of


class CausalStoppingStrategy(BaseGlobalStoppingStrategy):
    """An Ax global stopping strategy on the recommendation's `probability_within`. It does not stop on a leap.

    Args:
        source: A client with a causal strategy, or that generation strategy.
        distance: How near to the target the true mean has to be.
        probability: How sure that has to be.
        min_trials: The completed trials before it may stop. With very few, the noise is underestimated.
        inactive_when_pending_trials: Whether it waits for running trials.

    Example:
        >>> stopping = CausalStoppingStrategy(client, distance=0.1)
        >>> stop, reason = stopping.should_stop_optimization(client)
    """

    def __init__(
        self,
        source: Client | GenerationStrategy,
        distance: float,
        probability: float = 0.9,
        *,
        min_trials: int = 5,
        inactive_when_pending_trials: bool = True,
    ) -> None:
        waits = validation.flag("inactive_when_pending_trials", inactive_when_pending_trials)
        super().__init__(validation.whole("min_trials", min_trials, least=0), waits)
        self.distance = validation.positive("distance", distance)
        self.probability = validation.number("probability", probability)
        if not 0 < self.probability < 1:
            raise InputError(f"probability must be between 0 and 1, got {self.probability:g}.")
        self._method = _method_of(source)

    def should_stop_optimization(self, experiment: Experiment | Client, **kwargs: Any) -> tuple[bool, str]:
        """Whether to stop this experiment, or a client's, and why."""
        if isinstance(experiment, Client):
            self._method, experiment = recipe_of(experiment), experiment._experiment
        return super().should_stop_optimization(experiment)

    def _should_stop_optimization(self, experiment: Experiment) -> tuple[bool, str]:
        ledger = Ledger.of(self._method, experiment)
        best, _ = ledger.plan().recommend(ledger.parameter_map.space())
        chance = best.probability_within(self.distance)
        reason = f"The recommendation is within {self.distance:g} of the target with a probability of {chance:.2f}"
        if chance >= self.probability and best.is_leap:
            return False, f"{reason}, but it is a leap from what was measured."
        return chance >= self.probability, f"{reason}, and {self.probability:g} was asked for."

    def to_json(self) -> dict[str, Any]:
        """For Ax's encoder."""
        options = ("distance", "probability", "min_trials", "inactive_when_pending_trials")
        return {"__type": "CausalStoppingStrategy", "source": self._method} | {
            key: getattr(self, key) for key in options
        }


def _method_of(source: Any) -> Recipe:
    if isinstance(source, Recipe):
        return source
    if isinstance(source, Client):
        return recipe_of(source)
    if isinstance(source, GenerationStrategy) and (methods := methods_of(source._nodes)):
        return methods[0]
    raise InputError(f"source must be a Client or a GenerationStrategy with a causal node, got {source!r}.")


CORE_ENCODER_REGISTRY[CausalStoppingStrategy] = CausalStoppingStrategy.to_json
CORE_DECODER_REGISTRY["CausalStoppingStrategy"] = CausalStoppingStrategy
