"""Our generation node, the strategy that holds only it, and their entries in Ax's storage registries."""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import wraps
from typing import Any

import networkx as nx
from ax.adapter.base import Adapter
from ax.adapter.registry import GeneratorRegistryBase, GeneratorSetup
from ax.core.experiment import Experiment
from ax.core.map_metric import MapMetric
from ax.core.metric import Metric
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generation_strategy.transition_criterion import TransitionCriterion
from ax.service.utils import best_point
from ax.storage.json_store.decoder import generation_node_from_json
from ax.storage.json_store.encoders import generation_node_to_dict, generation_strategy_to_dict
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY

from .. import validation
from ..acquisition.table import Factory, factory_of
from ..campaign import Campaign
from ..campaign.codec import check_version, decode
from ..campaign.problem import Problem
from ..discovery.unknown import UnknownGraph
from ..errors import InputError
from ..models.linear.prior import Prior
from ..seeding import chosen_seed
from .adapter import CausalAdapter, CausalGenerator
from .from_graph import GraphRecipe
from .ledger import GENERATOR_KEY, Ledger
from .method import Method
from .recipe import Recipe
from .reporting import prepare, restate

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
        # Ax reads the best arm from the newest generator run, where it would be as old as that trial.
        newest = next((trial.generator_runs[0] for trial in reversed(trials) if trial.generator_runs), None)
        try:
            restate(ledger := Ledger.of(methods_of([self])[0], experiment))
        except InputError:
            if newest is not None:
                newest._best_arm_predictions = None
            raise
        sources = [ledger, experiment.lookup_data(), experiment.optimization_config, *(t.status for t in trials)]
        known = getattr(super()._fitted_adapter, "stamp", None) or []
        if len(known) == len(sources) and all(new is old for new, old in zip(sources, known, strict=True)):
            return
        self._fit(experiment)
        adapter = super()._fitted_adapter
        assert isinstance(adapter, CausalAdapter)
        if newest is not None:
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
                    _meet(method, experiment)
        return generation_node_to_dict(self)


def _meet(recipe: Recipe, experiment: Experiment) -> None:
    """Bring the experiment's metrics up to date. What is wrong with it is for the first trial to refuse."""
    with suppress(InputError):
        prepare(recipe, experiment)
        restate(ledger := Ledger.of(recipe, experiment))
        ledger.tell(ledger.restated[2])
        for name in ledger.method.whole.metric_names if experiment.db_id is None else ():
            # `run_trials` refuses the plain class, before we are asked for anything.
            if type(metric := experiment.metrics.get(name)) is Metric and metric.signature == name:
                experiment.update_metric(MapMetric(name, metric.lower_is_better, metric.properties))


class _NewStrategy(GenerationStrategy):
    """A plain `GenerationStrategy` from the moment that it is given its experiment, of which Ax gives no notice."""

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "_experiment" and value is not None:
            self.__class__ = GenerationStrategy  # type: ignore[assignment]
            for recipe in methods_of(self._nodes):
                _meet(recipe, value)

    def to_json(self) -> dict[str, Any]:
        return generation_strategy_to_dict(self) | {"__type": "GenerationStrategy"}


def _recipe_from_json(version: Any = None, **content: Any) -> Recipe:
    check_version("The saved causal strategy", version)
    try:
        arguments = {key: decode(value) for key, value in content.items()}
        if version == 1:
            # A running experiment goes on with the model that it began with.
            arguments["problem"] = replace(arguments["problem"], mechanisms="linear")
        return (Method if isinstance(arguments["problem"], Problem) else GraphRecipe)(**arguments)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"The saved causal strategy is damaged: {error!r}.") from None


def _with_our_frontier(stock: Any) -> Any:
    """Ax has no hook for the Pareto frontier: it would fit a stock GP, which disagrees with `predict`."""

    @wraps(stock)
    def frontier(experiment: Experiment, generation_strategy: GenerationStrategy, *args: Any, **options: Any) -> Any:
        is_usual = not args and options.get("trial_indices") is None and options.get("use_model_predictions", True)
        is_own = options.get("optimization_config") in (None, experiment.optimization_config)
        if is_usual and is_own and isinstance(generation_strategy.current_node, CausalNode):
            adapter = generation_strategy.adapter
            if isinstance(adapter, CausalAdapter) and (found := adapter.pareto_frontier()) is not None:
                return found
        return stock(experiment, generation_strategy, *args, **options)

    return frontier


def methods_of(nodes: Sequence[GenerationNode]) -> list[Recipe]:
    """The recipes of our generators in these nodes."""
    specs = [spec for node in nodes for spec in node.generator_specs]
    return [spec.generator_kwargs["method"] for spec in specs if spec.generator_enum is CausalGenerators.CAUSAL]


def causal_generation_node(
    problem: Problem | nx.DiGraph | UnknownGraph | None = None,
    acquisition: str | Factory = "auto",
    prior: str | Prior = "auto",
    seed: int | None = None,
    *,
    parameters: Mapping[str, Hashable] | None = None,
    metrics: Mapping[str, Hashable] | None = None,
    distance: str | None = None,
    name: str = "Causal",
    transition_criteria: Sequence[TransitionCriterion] = (),
    mechanisms: Any = "auto",
    safety: float | None = None,
    trust_graph: bool = False,
) -> GenerationNode:
    """Make a node for a `GenerationStrategy` of your own. It learns from the trials of every node.

    Args:
        problem, acquisition, prior, seed, parameters, metrics, distance, mechanisms, safety, trust_graph: As in
            `causal_generation_strategy`.
        name: What other nodes' criteria call this one.
        transition_criteria: When to move on, and to which node.

    Returns:
        An Ax `GenerationNode`.

    Raises:
        InputError: As `causal_generation_strategy` does, or if the name is not text.
    """
    method: Recipe
    if problem is None or isinstance(problem, nx.Graph | UnknownGraph):
        factory_of(acquisition)
        method = GraphRecipe(
            problem,
            acquisition,
            prior,
            chosen_seed(seed),
            parameters,
            metrics,
            distance,
            mechanisms,
            safety,
            trust_graph,
        )
    elif isinstance(problem, Problem):
        if mechanisms != "auto":
            problem = replace(problem, mechanisms=mechanisms)
        if safety is not None:
            problem = replace(problem, safety=safety)
        if validation.flag("trust_graph", trust_graph):
            problem = replace(problem, trust_graph=True)
        seed = Campaign(problem, acquisition, prior, seed).seed
        method = Method(problem, acquisition, prior, seed, parameters, metrics, distance)
    else:
        raise InputError(
            f"problem must be a Problem or a networkx.DiGraph, got {type(problem).__name__}. "
            "To have the graph learned, leave it out or pass an UnknownGraph."
        )
    if not isinstance(name, str) or not name:
        raise InputError(f"name must be a text, got {name!r}.")
    spec = GeneratorSpec(CausalGenerators.CAUSAL, generator_kwargs={"method": method})
    return CausalNode(name=name, generator_specs=[spec], transition_criteria=list(transition_criteria))


def causal_generation_strategy(
    problem: Problem | nx.DiGraph | UnknownGraph | None = None,
    acquisition: str | Factory = "auto",
    prior: str | Prior = "auto",
    seed: int | None = None,
    *,
    parameters: Mapping[str, Hashable] | None = None,
    metrics: Mapping[str, Hashable] | None = None,
    distance: str | None = None,
    mechanisms: Any = "auto",
    safety: float | None = None,
    trust_graph: bool = False,
) -> GenerationStrategy:
    """A strategy for the experiment's own objectives, or for a problem's target, within the experiment's limits.

    Args:
        problem: A graph whose nodes are the experiment's parameters and metrics, or a `Problem`. With None, the graph
            is learned among the parameters and every metric that is reported, and with an `UnknownGraph` it is learned
            within that one's constraints. What a graph leaves out is a node with no drawn edges.
        acquisition, prior, seed: As in `Campaign`.
        parameters: `{parameter: lever}`, where the two names differ. A lever with no parameter stays at 0.
            A pool's choice parameter is given as `{parameter: "action"}`.
        metrics: `{metric: variable}`, in place of `mean_<variable>` or the variable's own name.
        distance: The metric that holds the distance to the target, in place of `distance`.
        mechanisms: As in `Problem`, by the graph's nodes. A metric that has a `Formula` need not be reported.
        safety: As in `Problem`: the least chance with which each trial keeps the outcome constraints.
        trust_graph: Whether the drawn edges are the only ones. A parameter that the graph leaves out is then refused,
            and such a metric is not modelled.

    Returns:
        An Ax `GenerationStrategy`, for `Client.set_generation_strategy`.

    Raises:
        InputError: If `problem` is neither a graph nor a `Problem`, the acquisition is unknown, or an argument needs a
            drawn graph and has none. What does not fit the experiment is refused at the first `get_next_trials`.

    Example:
        >>> from ax.api.client import Client
        >>> from ax.api.configs import RangeParameterConfig
        >>> client = Client()
        >>> client.configure_experiment([RangeParameterConfig("heat", (150, 200), "float")])
        >>> client.configure_optimization(objective="recovered")
        >>> graph = nx.DiGraph([("heat", "conversion"), ("conversion", "recovered")])
        >>> client.set_generation_strategy(cb.ax.causal_generation_strategy(graph, seed=0))
        >>> client.get_next_trials(max_trials=1)
        {0: {'heat': 175.0}}
    """
    node = causal_generation_node(
        problem,
        acquisition,
        prior,
        seed,
        parameters=parameters,
        metrics=metrics,
        distance=distance,
        mechanisms=mechanisms,
        safety=safety,
        trust_graph=trust_graph,
    )
    return _NewStrategy(name="Causal", nodes=[node])


CORE_ENCODER_REGISTRY.update({kind: kind.to_json for kind in (Method, GraphRecipe, CausalNode, _NewStrategy)})
CORE_DECODER_REGISTRY.update(CausalMethod=_recipe_from_json, CausalNode=CausalNode, CausalGenerators=CausalGenerators)
best_point.get_pareto_optimal_parameters = _with_our_frontier(best_point.get_pareto_optimal_parameters)
