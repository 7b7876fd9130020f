"""The public functions that make our node, and the strategy that holds only it."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import networkx as nx
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generation_strategy.transition_criterion import TransitionCriterion

from .. import validation
from ..acquisition.table import Factory, factory_of
from ..campaign import Campaign
from ..campaign.problem import Problem
from ..discovery.unknown import UnknownGraph
from ..errors import InputError
from ..models.linear.prior import Prior
from ..seeding import chosen_seed
from ..spaces.base import Space
from ..spaces.continuous import Box, Continuous, Restricted
from .from_graph import GraphSpec
from .hooks import CausalStrategy
from .node import CausalGenerators, CausalNode
from .spec import ProblemSpec, StrategySpec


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
    constraints: Sequence[str] = (),
    fidelity: Mapping[Any, Any] | None = None,
    cost: Any = None,
) -> GenerationNode:
    """Make a node for a `GenerationStrategy` of your own. It learns from the trials of every node.

    Args:
        problem, acquisition, prior, seed, parameters, metrics, distance, mechanisms, safety, trust_graph: As in
            `causal_generation_strategy`.
        constraints, fidelity, cost: Likewise.
        name: What other nodes' criteria call this one.
        transition_criteria: When to move on, and to which node.

    Returns:
        An Ax `GenerationNode`.

    Raises:
        InputError: As `causal_generation_strategy` does, or if the name is not text.
    """
    if not isinstance(constraints, list | tuple) or not all(isinstance(text, str) for text in constraints):
        raise InputError(f'constraints must be a list of texts such as "flow * time <= 20", got {constraints!r}.')
    spec: StrategySpec
    if problem is None or isinstance(problem, nx.Graph | UnknownGraph):
        factory_of(acquisition)
        options = mechanisms, safety, trust_graph, constraints, fidelity, cost
        spec = GraphSpec(problem, acquisition, prior, chosen_seed(seed), parameters, metrics, distance, *options)
    elif isinstance(problem, Problem):
        given: dict[str, Any] = {
            "mechanisms": None if mechanisms == "auto" else mechanisms,
            "safety": safety,
            "trust_graph": validation.flag("trust_graph", trust_graph) or None,
            "space": _constrained(problem.space, constraints) if constraints else None,
            "fidelity": fidelity,
            "cost": cost,
        }
        if changes := {key: value for key, value in given.items() if value is not None}:
            problem = replace(problem, **changes)
        drawn = Campaign(problem, acquisition, prior, seed).seed
        spec = ProblemSpec(problem, acquisition, prior, drawn, parameters, metrics, distance)
    else:
        raise InputError(
            f"problem must be a Problem or a networkx.DiGraph, got {type(problem).__name__}. "
            "To have the graph learned, leave it out or pass an UnknownGraph."
        )
    if not isinstance(name, str) or not name:
        raise InputError(f"name must be a text, got {name!r}.")
    spec.has_own_seed = seed is not None
    generator = GeneratorSpec(CausalGenerators.CAUSAL, generator_kwargs={"method": spec})
    return CausalNode(name=name, generator_specs=[generator], transition_criteria=list(transition_criteria))


def _constrained(space: Space, constraints: Sequence[str]) -> Space:
    if isinstance(space, Box):
        return replace(space, constraints=(*space.constraints, *constraints))
    if not isinstance(space, Continuous):
        raise InputError("constraints cannot be added to a Pool. List only the actions that keep them.")
    return Restricted(space, bounds={}, texts=tuple(constraints))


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
    constraints: Sequence[str] = (),
    fidelity: Mapping[Any, Any] | None = None,
    cost: Any = None,
) -> GenerationStrategy:
    """A strategy for the experiment's own objectives, or for a problem's target, within the experiment's limits.

    Of the metrics that no graph names, at most 20 are modelled. Past that, it leaves out constants, copies, those that
    most trials lack, and those with the least rank correlation with an objective or a constrained metric. It chooses
    again with each result. A value that is infinite or beyond 1e100 counts as missing.

    Args:
        problem: A graph whose nodes are the experiment's parameters and metrics, or a `Problem`. With None, the graph
            is learned among the parameters and every metric that is reported, and with an `UnknownGraph` it is learned
            within that one's constraints. What a graph leaves out is a node with no drawn edges.
        acquisition, prior, seed: As in `Campaign`. With no seed, the client's `random_seed` is used.
        parameters: `{parameter: lever}`, where the two names differ. A lever with no parameter stays at 0.
            A pool takes a parameter for each dose, or a choice among its actions, given as `{parameter: "action"}`.
        metrics: `{metric: variable}`, in place of `mean_<variable>` or the variable's own name. Once you map any, the
            others are used only if the experiment has them already, as after `configure_tracking_metrics`. A variable
            that is neither in the target nor a cause of it needs no metric.
        distance: The metric that holds the distance to the target, in place of `distance`.
        mechanisms: As in `Problem`, by the graph's nodes. A metric that has a `Formula` need not be reported.
        safety: As in `Problem`: the least chance with which each trial keeps the outcome constraints.
        trust_graph: Whether the drawn edges are the only ones. A parameter that the graph leaves out is then refused,
            and such a metric is not modelled.
        constraints: Constraints on the parameters that Ax's own cannot say, as in `Box`: "flow * time <= 20".
        fidelity: `{parameter: its value at full fidelity}`, as in `Problem`. Ax's `is_fidelity` and `target_value`
            say the same.
        cost: What a trial takes, as in `Problem`: a `Formula` of the parameters, or the name of a metric.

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
        constraints=constraints,
        fidelity=fidelity,
        cost=cost,
    )
    return CausalStrategy(name="Causal", nodes=[node])
