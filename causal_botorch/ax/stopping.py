"""Stop an experiment once the recommendation is near enough to the target, or further trials would gain too little."""

from typing import Any

from ax.api.client import Client
from ax.core.experiment import Experiment
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.global_stopping.strategies.base import BaseGlobalStoppingStrategy
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY

from .. import validation
from ..acquisition.batch import NothingLeftError
from ..campaign.gains import expected_gain
from ..campaign.outcomes import are_all_equal
from ..campaign.problem import IndexedProblem, Problem
from ..decision.recommendation import Recommendation
from ..errors import InputError
from .client import spec_of
from .node import specs_of
from .reporting import current
from .spec import StrategySpec
from .trial_cache import TrialCache


class CausalStoppingStrategy(BaseGlobalStoppingStrategy):
    """An Ax global stopping strategy, on the recommendation's `probability_within` or on `Campaign.expected_gain`.

    Give either `distance` or `min_gain`. It does not stop on a recommendation that is a leap. With `min_gain`, it also
    goes on while the recommendation is not likely to keep the limits, or all results are equal.

    Args:
        source: A client with a causal strategy, or that generation strategy.
        distance: How near to a target of values the true mean has to be.
        probability: How sure that has to be. With `min_gain`, how sure the recommendation has to be to keep any limits.
        min_gain: The least gain for which further trials are worth running, in the objective's units or as distance.
            It serves any kind of target.
        q: The number of further trials that together have to gain so much.
        min_trials: The completed trials before it may stop. With very few, the noise is underestimated.
        inactive_when_pending_trials: Whether it waits for running trials.

    Raises:
        InputError: If the source has no causal node, both or neither of `distance` and `min_gain` are given, a
            number is out of range, or `distance` is given and the target has no values.

    Example:
        >>> from ax.api.client import Client
        >>> import causal_botorch.ax as cax
        >>> client = Client()
        >>> cax.configure_client(client, cb.Problem(nx.DiGraph([("mek", "erk")]), {"erk": 1.0}), seed=0)
        >>> trial = cax.attach_samples(client, {}, pd.DataFrame({"mek": [-1, 0, 1, 2], "erk": [-2, 1, 1, 4]}))
        >>> stopping = cax.CausalStoppingStrategy(client, min_gain=0.01, min_trials=1)
        >>> stop, reason = stopping.should_stop_optimization(client)
        >>> stop
        False
    """

    def __init__(
        self,
        source: Client | GenerationStrategy,
        distance: float | None = None,
        probability: float = 0.9,
        *,
        min_gain: float | None = None,
        q: int = 6,
        min_trials: int = 5,
        inactive_when_pending_trials: bool = True,
    ) -> None:
        waits = validation.flag("inactive_when_pending_trials", inactive_when_pending_trials)
        super().__init__(validation.whole("min_trials", min_trials, least=0), waits)
        if (distance is None) == (min_gain is None):
            raise InputError("Give either distance, for a target of values, or min_gain, for any target.")
        self.distance = None if distance is None else validation.positive("distance", distance)
        self.min_gain = None if min_gain is None else validation.positive("min_gain", min_gain)
        self.q = validation.whole("q", q)
        self.probability = validation.number("probability", probability)
        if not 0 < self.probability < 1:
            raise InputError(f"probability must be between 0 and 1, got {self.probability:g}.")
        self._spec = _spec_of(source)
        self._require_values()

    def _require_values(self) -> None:
        """Refuse a distance where the target has no values, as that of a graph never has."""
        problem = self._spec.problem
        if self.distance is not None and not (isinstance(problem, Problem) and IndexedProblem(problem).target.count):
            raise InputError("distance needs a Problem whose target has values. With an objective, give min_gain.")

    def should_stop_optimization(self, experiment: Experiment | Client, **kwargs: Any) -> tuple[bool, str]:
        """Decide whether to stop.

        Args:
            experiment: An experiment, or the client that has it.
            kwargs: Ax may pass further options, which are ignored.

        Returns:
            Whether to stop, and the reason in a sentence.

        Raises:
            InputError: If `distance` was given, and the target has no values.
        """
        if isinstance(experiment, Client):
            self._spec = spec_of(experiment)
            self._require_values()
            experiment = experiment._experiment
        return super().should_stop_optimization(experiment)

    def _should_stop_optimization(self, experiment: Experiment) -> tuple[bool, str]:
        cache = current(self._spec, experiment)
        best, _ = cache.plan().recommend(cache.parameter_map.space())
        if self.distance is None:
            return self._by_gain(cache, best)
        chance = best.probability_within(self.distance)
        reason = f"The recommendation is within {self.distance:g} of the target with a probability of {chance:.2f}"
        if chance >= self.probability and best.is_leap:
            return False, f"{reason}, but it is a leap from what was measured."
        return chance >= self.probability, f"{reason}, and {self.probability:g} was asked for."

    def _by_gain(self, cache: TrialCache, best: Recommendation) -> tuple[bool, str]:
        assert self.min_gain is not None
        plan = cache.plan()
        if not plan.dataset.n_samples or are_all_equal(plan.observations, plan.indexed.target):
            return False, "No two results differ yet, so nothing shows how much there is to gain."
        if best.probability_feasible < self.probability:
            return False, (
                f"The recommendation keeps the limits with a probability of {best.probability_feasible:.2f}, and "
                f"{self.probability:g} was asked for."
            )
        if best.is_leap:
            return False, "The recommendation is a leap from what was measured."
        space = cache.parameter_map.space()
        contexts = plan.contexts(None)
        try:
            batch = plan.suggest(self.q, [], space, cache.abandoned())
        except NothingLeftError:
            return True, "Every setting that is allowed was abandoned."
        gain = expected_gain(plan, batch, space, contexts)
        trials = "trial" if self.q == 1 else f"{self.q} trials"
        return gain < self.min_gain, f"The next {trials} should gain {gain:.2g}, and {self.min_gain:g} was asked for."

    def to_json(self) -> dict[str, Any]:
        """Give the strategy to Ax's encoder.

        Returns:
            Its type and its arguments.
        """
        rule = ("distance",) if self.min_gain is None else ("min_gain", "q")
        options = (*rule, "probability", "min_trials", "inactive_when_pending_trials")
        return {"__type": "CausalStoppingStrategy", "source": self._spec} | {key: getattr(self, key) for key in options}


def _spec_of(source: Any) -> StrategySpec:
    if isinstance(source, StrategySpec):
        return source
    if isinstance(source, Client):
        return spec_of(source)
    if isinstance(source, GenerationStrategy) and (specs := specs_of(source._nodes)):
        return specs[0]
    raise InputError(f"source must be a Client or a GenerationStrategy with a causal node, got {source!r}.")


CORE_ENCODER_REGISTRY[CausalStoppingStrategy] = CausalStoppingStrategy.to_json
CORE_DECODER_REGISTRY["CausalStoppingStrategy"] = CausalStoppingStrategy
