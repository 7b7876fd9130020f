"""Our generation node, and its entries in Ax's storage registries."""

import operator
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ax.adapter.base import Adapter
from ax.adapter.registry import GeneratorRegistryBase, GeneratorSetup
from ax.core.experiment import Experiment
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.storage.json_store.decoder import generation_node_from_json
from ax.storage.json_store.encoders import generation_node_to_dict
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY

from ..campaign.codec import check_version, decode
from ..campaign.problem import Problem
from ..errors import InputError
from .adapter import CausalAdapter, CausalGenerator
from .from_graph import GraphSpec
from .reporting import current, meet
from .spec import ProblemSpec, StrategySpec
from .trial_cache import GENERATOR_KEY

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
        cache = current(specs_of([self])[0], experiment)
        trials = experiment.trials.values()
        sources = [cache, experiment.lookup_data(), experiment.optimization_config, *(t.status for t in trials)]
        known = getattr(super()._fitted_adapter, "fitted_to", None) or []
        if len(known) == len(sources) and all(map(operator.is_, sources, known)):
            return
        self._fit(experiment)
        adapter = super()._fitted_adapter
        assert isinstance(adapter, CausalAdapter)
        adapter.fitted_to = sources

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
            for spec in specs_of([self]):
                # A database asks as soon as the strategy is set. Whoever asks later may have emptied a file.
                if not spec.was_offered:
                    spec.was_offered = True
                    spec.require_storable()
                    meet(spec, experiment)
        return generation_node_to_dict(self)


def adapter_of(strategy: GenerationStrategy | None) -> Adapter | None:
    """The strategy's adapter, if its current node is ours."""
    return strategy.adapter if strategy is not None and isinstance(strategy.current_node, CausalNode) else None


def specs_of(nodes: Sequence[GenerationNode]) -> list[StrategySpec]:
    """The specs that our generators in these nodes have."""
    generators = [one for node in nodes for one in node.generator_specs]
    return [one.generator_kwargs["method"] for one in generators if one.generator_enum is CausalGenerators.CAUSAL]


def _spec_from_json(version: Any = None, **content: Any) -> StrategySpec:
    check_version("The saved causal strategy", version)
    try:
        arguments = {key: decode(value) for key, value in content.items()}
        if version == 1:
            # A running experiment goes on with the model that it began with.
            arguments["problem"] = replace(arguments["problem"], mechanisms="linear")
        return (ProblemSpec if isinstance(arguments["problem"], Problem) else GraphSpec)(**arguments)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"The saved causal strategy is damaged: {error!r}.") from None


CORE_ENCODER_REGISTRY.update({kind: kind.to_json for kind in (ProblemSpec, GraphSpec, CausalNode)})
CORE_DECODER_REGISTRY.update(CausalMethod=_spec_from_json, CausalNode=CausalNode, CausalGenerators=CausalGenerators)
