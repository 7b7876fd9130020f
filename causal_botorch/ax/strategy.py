"""Our generation node, the strategy that holds only it, and their entries in Ax's storage registries."""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from ax.adapter.base import Adapter
from ax.adapter.registry import GeneratorRegistryBase, GeneratorSetup
from ax.core.experiment import Experiment
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generation_strategy.transition_criterion import TransitionCriterion
from ax.storage.json_store.decoder import generation_node_from_json
from ax.storage.json_store.encoders import generation_node_to_dict
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY

from ..acquisition.table import Factory
from ..campaign import Campaign
from ..errors import InputError
from ..models.linear.prior import Prior
from ..problem import Problem
from .adapter import CausalAdapter, CausalGenerator
from .ledger import GENERATOR_KEY
from .method import Method

_SETUP = GeneratorSetup(CausalAdapter, CausalGenerator, transforms=[], not_saved_generator_kwargs=["method"])
_NODE_ARGUMENTS = (
    "name",
    "generator_specs",
    "transition_criteria",
    "pausing_criteria",
    "best_model_selector",
    "should_deduplicate",
    "input_constructors",
    "suggested_experiment_status",
)


class CausalGenerators(GeneratorRegistryBase):
    """The name by which a `GeneratorSpec` refers to our adapter and generator."""

    CAUSAL = GENERATOR_KEY

    @property
    def GENERATOR_KEY_TO_GENERATOR_SETUP(self) -> dict[str, GeneratorSetup]:
        return {GENERATOR_KEY: _SETUP}


class CausalNode(GenerationNode):
    """A node whose adapter is current whenever Ax asks for it, also after a load or a new result."""

    def __init__(self, **arguments: Any) -> None:
        # Ax's fallback is a Sobol point, which knows nothing of the problem's space.
        super().__init__(**arguments, fallback_specs={})

    @property
    def _current_experiment(self) -> Experiment | None:
        return None if self._generation_strategy is None else self._generation_strategy._experiment

    @property
    def _fitted_adapter(self) -> Adapter | None:
        if (experiment := self._current_experiment) is not None:
            # Ax also asks while it saves, with the file already emptied. The cause shows at the next prediction.
            with suppress(Exception):
                self._refresh(experiment)
        return super()._fitted_adapter

    def _refresh(self, experiment: Experiment) -> None:
        trials = experiment.trials.values()
        parts = (experiment, experiment.lookup_data(), experiment.optimization_config, experiment.search_space)
        sources = [*parts, *(trial.status for trial in trials)]
        known = getattr(super()._fitted_adapter, "stamp", None) or []
        if len(known) == len(sources) and all(new is old for new, old in zip(sources, known, strict=True)):
            return
        self._fit(experiment)
        adapter = super()._fitted_adapter
        assert isinstance(adapter, CausalAdapter)
        # Ax reads the best arm from the newest generator run, where it would be as old as that trial.
        if newest := next((trial.generator_runs[0] for trial in reversed(trials) if trial.generator_runs), None):
            newest._best_arm_predictions = None
            newest._best_arm_predictions = adapter.best_arm()
        adapter.stamp = sources

    @classmethod
    def deserialize_init_args(
        cls, args: dict[str, Any], decoder_registry: Any = None, class_decoder_registry: Any = None
    ) -> dict[str, Any]:
        node = generation_node_from_json(args, decoder_registry, class_decoder_registry)
        private = {"previous_node_name": node._previous_node_name, "trial_type": node._trial_type}
        return {name: getattr(node, name) for name in _NODE_ARGUMENTS} | private

    def to_json(self) -> dict[str, Any]:
        experiment = self._current_experiment
        if experiment is not None and experiment.db_id is not None:
            for method in methods_of([self]):
                # A database asks as soon as the strategy is set. Whoever asks later may have emptied a file.
                if not method.was_offered:
                    method.was_offered = True
                    method.require_storable()
        return generation_node_to_dict(self)


def methods_of(nodes: Sequence[GenerationNode]) -> list[Method]:
    """The methods of our generators in these nodes."""
    specs = [spec for node in nodes for spec in node.generator_specs]
    return [spec.generator_kwargs["method"] for spec in specs if spec.generator_enum is CausalGenerators.CAUSAL]


def causal_generation_node(
    problem: Problem,
    acquisition: str | Factory = "auto",
    prior: str | Prior = "auto",
    seed: int | None = None,
    *,
    parameters: Mapping[str, Hashable] | None = None,
    metrics: Mapping[str, Hashable] | None = None,
    distance: str | None = None,
    name: str = "Causal",
    transition_criteria: Sequence[TransitionCriterion] = (),
) -> GenerationNode:
    """A node for a `GenerationStrategy` of your own. See `causal_generation_strategy` for the other arguments.

    Args:
        name: What other nodes' criteria call this one.
        transition_criteria: When to move on, and to which node.

    Example:
        >>> node = causal_generation_node(problem, "civ", transition_criteria=[MinTrials(10, transition_to="GP")])
    """
    seed = Campaign(problem, acquisition, prior, seed).seed
    if not isinstance(name, str) or not name:
        raise InputError(f"name must be a text, got {name!r}.")
    method = Method(problem, acquisition, prior, seed, parameters, metrics, distance)
    spec = GeneratorSpec(CausalGenerators.CAUSAL, generator_kwargs={"method": method})
    return CausalNode(name=name, generator_specs=[spec], transition_criteria=list(transition_criteria))


def causal_generation_strategy(
    problem: Problem,
    acquisition: str | Factory = "auto",
    prior: str | Prior = "auto",
    seed: int | None = None,
    *,
    parameters: Mapping[str, Hashable] | None = None,
    metrics: Mapping[str, Hashable] | None = None,
    distance: str | None = None,
) -> GenerationStrategy:
    """A strategy that steers to the problem's target, within its space and the experiment's own limits.

    Args:
        problem, acquisition, prior, seed: As in `Campaign`.
        parameters: `{parameter: lever}`, where the two names differ. A lever with no parameter stays at 0.
            A pool's choice parameter is given as `{parameter: "action"}`.
        metrics: `{metric: variable}`, in place of `mean_<variable>` or the variable's own name.
        distance: The metric that holds the distance to the target, in place of `distance`.

    Example:
        >>> strategy = causal_generation_strategy(problem, parameters={"dose": "A"}, metrics={"a": "A", "b": "B"})
        >>> client.set_generation_strategy(strategy)
    """
    node = causal_generation_node(
        problem, acquisition, prior, seed, parameters=parameters, metrics=metrics, distance=distance
    )
    return GenerationStrategy(name="Causal", nodes=[node])


CORE_ENCODER_REGISTRY.update({Method: Method.to_json, CausalNode: CausalNode.to_json})
CORE_DECODER_REGISTRY.update(CausalMethod=Method.from_json, CausalNode=CausalNode, CausalGenerators=CausalGenerators)
