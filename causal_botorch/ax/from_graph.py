"""The problem that an experiment poses on a graph of its parameters and metrics, which may be unknown."""

from collections.abc import Hashable, Iterable, Mapping
from itertools import compress
from typing import Any

import networkx as nx
from ax.core.experiment import Experiment
from ax.core.parameter import DerivedParameter, FixedParameter
from ax.core.search_space import SearchSpace

from .. import validation
from ..acquisition import table
from ..campaign.codec import text
from ..campaign.problem import Problem
from ..definition import arithmetic
from ..definition.criteria import AtLeast, AtMost, Maximize
from ..definition.graph import Dag, bypassed
from ..definition.levers import Levers
from ..discovery.unknown import UnknownGraph
from ..errors import InputError
from ..models.mechanisms.choice import ExactVariables, declared_mechanisms
from ..models.mechanisms.formula import Formula, with_names
from ..models.mechanisms.gp.mechanism import GP
from ..models.mechanisms.linear import Linear
from ..models.network.model import DAGGPModel
from ..validation import Names, listing, near_match
from . import logged, stored
from .doses import box_of
from .goals import FINISHED, limits_of, objectives_of, thresholds_of, with_limits
from .parameters import require_usable_space
from .spec import StrategySpec
from .translation import Translation, by_position, require_distinct_text, unused_name
from .trial_cache import live_arms

# By the name that Ax has for it, a node.
Nodes = dict[str, Hashable]
_NOTHING_SAFE = "Nothing is known to be safe yet. Complete the baseline's trial first, as a safe run."


class GraphSpec(StrategySpec):
    """The spec of a drawn graph, of an `UnknownGraph` or of none, which is held as `problem`."""

    def __post_init__(self) -> None:
        if self.distance is not None:
            raise InputError("distance goes with a Problem. Without one, the experiment's own objective is the aim.")
        self._is_drawn = isinstance(self.problem, nx.Graph)
        if self._is_drawn:
            Dag(self.problem)
            self.problem = nx.freeze(nx.DiGraph(self.problem))
        super().__post_init__()
        self.safety = None if self.safety is None else validation.number("safety", self.safety)
        self.mechanisms = dict(self.mechanisms) if isinstance(self.mechanisms, Mapping) else self.mechanisms
        self.trust_graph = validation.flag("trust_graph", self.trust_graph)
        if not self._is_drawn:
            self._require_learnable()
        self._graph = self.problem if self._is_drawn else _certain_edges(self.problem, self.mechanisms)
        nodes = Names("variable", self._graph)
        require_distinct_text(nodes)
        self._read_mechanisms(nodes)
        given = by_position("parameters or metrics", self.parameters | self.metrics, nodes)
        self._nodes = {given.get(i, text(node)): node for i, node in enumerate(nodes)}
        if len(self._nodes) < len(nodes):
            lost = [node for node in nodes if node not in self._nodes.values()]
            raise InputError(f"parameters or metrics gives the name of the node {listing(lost)} to another node.")

    def _require_learnable(self) -> None:
        """Refuse the arguments that make sense only with a drawn graph."""
        if self.trust_graph:
            raise InputError("trust_graph=True allows only the edges that are drawn, so it needs a drawn graph.")
        if self.problem is None and (self.parameters or self.metrics):
            raise InputError("parameters and metrics map Ax's names to the nodes of a graph, and none was given.")
        if self._needs_linear():
            what = f"The acquisition {self.acquisition!r}" if self.prior == "auto" else "The prior"
            raise InputError(f"{what} needs the linear model, and so a drawn graph or a Problem.")
        if not isinstance(self.mechanisms, Mapping):
            (mechanism,) = declared_mechanisms(self.mechanisms, Levers(Names("variable", ["any"])))
            if not _learns_causes(mechanism):
                raise InputError(
                    f"mechanisms={self.mechanisms!r} needs a drawn graph: only Gaussian processes learn their causes."
                )

    def _needs_linear(self) -> bool:
        # A stored acquisition may not be registered in this process, which is for the first plan to say.
        is_known = not isinstance(self.acquisition, str) or table.name_of(self.acquisition) is not None
        return self.prior != "auto" or (is_known and table.needs_linear(table.factory_of(self.acquisition)))

    def _read_mechanisms(self, nodes: Names) -> None:
        """Find the nodes that have a formula, that learn their causes, and that cannot be bypassed."""
        self._exact: list[Hashable] = []
        declared = []
        if len(nodes):
            # Which nodes are parameters is not known yet, but a formula can name only its node's parents.
            every_node = Levers(nodes, {None: {nodes[0]: 0.0}})
            declared = declared_mechanisms(self.mechanisms, every_node)
            self._exact = ExactVariables(Dag(self._graph), every_node, declared).names
        self._learning = set(compress(nodes, map(_learns_causes, declared)))
        has_fixed_inputs = [one is not None and not isinstance(one, GP | Linear) for one in declared]
        self._needed = {one for node in compress(nodes, has_fixed_inputs) for one in (node, *self._graph.pred[node])}

    def _named_metrics(self, space: SearchSpace) -> Nodes:
        return {name: node for name, node in self._nodes.items() if name not in space.parameters}

    def _learns_edges(self, space: SearchSpace) -> bool:
        """Whether the model can find a place for a parameter or a metric that has no drawn edges."""
        if not self._is_drawn:
            return True
        named = self._named_metrics(space).values()
        is_too_large = DAGGPModel.beyond_limits(len(named), len(space.parameters), 0) is not None
        has_process = not named or any(node in self._learning for node in named)
        return has_process and not (self.trust_graph or is_too_large or self._needs_linear())

    def further_metrics(self, experiment: Experiment, columns: Iterable[str]) -> list[str]:
        if not self._learns_edges(experiment.search_space):
            return []
        taken = {*experiment.search_space.parameters, *self._nodes, *map(text, self._graph)}
        # Beside the few columns that a drawn graph asks for, a table may have thousands that were never meant.
        return [name for name in columns if name not in taken and (name in experiment.metrics or not self._is_drawn)]

    def translation(self, experiment: Experiment) -> Translation:
        space, config = experiment.search_space, experiment.optimization_config
        if self.cache.get("space") != space:
            self._check(space)
            # A copy, by which a later change of the experiment's own is known.
            self.cache["space"] = space.clone()
        space = self.cache["space"]
        finished = [trial for _, trial in sorted(experiment.trials.items()) if trial.status in FINISHED]
        arms = {(one.index, arm.name): one.run_metadata.get(stored.KEY) for one in finished for arm in live_arms(one)}
        targeted = set() if config is None else set(config.metric_names)
        measured, unnamed = self._once(self._metrics, space, arms, list(experiment.lookup_data()._data_rows), targeted)
        variables = self._named_metrics(space) | unnamed
        target = objectives_of(experiment, variables)
        assert config is not None
        limits, notes = limits_of(experiment, variables)
        for name, bound in thresholds_of(experiment).items():
            is_maximized = isinstance(target[variables[name]], Maximize)
            limits.append((variables[name], AtLeast(bound) if is_maximized else AtMost(bound)))
        target = with_limits(target, limits)
        notes += self.cache.get("notes", {}).values()
        if not measured:
            notes += self._near_misses(space, unnamed, targeted)
        lacking = {name: node for name, node in variables.items() if name not in measured and node not in self._exact}
        notes += [self._lack(name, node in target, experiment) for name, node in lacking.items() if measured]
        skipped = {name: node for name, node in lacking.items() if measured and node not in {*target, *self._needed}}
        # A limit that is relative to a baseline has no value until the baseline has a result.
        waits = self.safety is not None and not limits and bool(config.outcome_constraints)
        goal = {"target": target, "pareto": config.is_moo_problem, "safety": None if waits else self.safety}
        translation = self._once(self._posed, space, unnamed, skipped, goal)
        translation.notes = notes
        translation.refusal = _NOTHING_SAFE if waits else None
        return translation

    def _check(self, space: SearchSpace) -> None:
        require_usable_space(space, self.parameters)
        for name, parameter in space.parameters.items():
            if getattr(parameter, "is_fidelity", False) or getattr(parameter, "is_task", False):
                raise InputError(f"Parameter {name!r} cannot be honoured: it is a fidelity or a task.")
        if (unnamed := self._unnamed_parameters(space)) and not self._learns_edges(space):
            close = near_match(unnamed[0], self._named_metrics(space))
            hint = "Add its edges to the metrics that it acts on." if close is None else f"Is {close!r} meant for it?"
            raise InputError(f"Parameter {unnamed[0]!r} is no node of the graph. {hint}")

    def _unnamed_parameters(self, space: SearchSpace) -> list[str]:
        """The free parameters that the graph leaves out. One that a derived node is made of acts through that."""
        parameters = space.parameters
        named = {source for name in parameters if name in self._nodes for source in _sources(parameters[name])}
        free = [name for name, one in parameters.items() if not isinstance(one, FixedParameter | DerivedParameter)]
        return [name for name in free if name not in named]

    def _metrics(self, space: SearchSpace, arms: Any, rows: Any, targeted: set[str]) -> tuple[set[str], Nodes]:
        """The metrics that some result has, and a new node for each that is modelled although the graph lacks it.

        `arms` and `rows` are those of `logged.results_table`.
        """
        named = self._named_metrics(space)
        results = logged.results_table(arms, rows, named, space.parameters)
        if not self._learns_edges(space):
            return set(results), {}
        # An UnknownGraph counts its inputs too.
        room = DAGGPModel.MOST_VARIABLES - len(named) - (0 if self._is_drawn else len(space.parameters))
        kept, notes = logged.modelled(results, named, targeted, room)
        # The first wording of a note stays, so that a choice that changes with every trial is mentioned once.
        self.cache["notes"] = notes | self.cache.get("notes", {})
        names = sorted(targeted - named.keys()) + kept
        # Ax lets a metric have the name of a parameter.
        others = {*space.parameters, *map(text, self._graph)}
        taken = {*others, *names}
        return set(results), {name: unused_name(name, taken) if name in others else name for name in names}

    def _near_misses(self, space: SearchSpace, unnamed: Nodes, targeted: set[str]) -> list[str]:
        """Before any result, what to say of the names that the graph leaves out and has nearly."""
        spare = {name: node for name, node in self._named_metrics(space).items() if name not in targeted}
        # A node that has causes was not meant as a parameter.
        roots = [name for name, node in spare.items() if not self._graph.pred[node]]
        matches = [("Parameter", name, near_match(name, roots)) for name in self._unnamed_parameters(space)]
        matches += [("Metric", name, near_match(name, spare)) for name in unnamed]
        return [
            f"{kind} {name!r} is no node of the graph. Is {close!r} meant for it? As it is, all its edges are learned."
            for kind, name, close in matches
            if close is not None
        ]

    def _lack(self, name: str, is_wanted: bool, experiment: Experiment) -> str:
        """What to say of a metric that no result has."""
        space = experiment.search_space
        if name in self._named_metrics(space):
            subject = f"The graph has the metric {name!r}" if self.problem else f"mechanisms names {name!r}"
            others = [metric for metric in experiment.metrics if metric not in self._nodes]
            others += self._unnamed_parameters(space)
        else:
            subject = f"The optimization has the metric {name!r}"
            others = [metric for metric in experiment.metrics if metric != name]
        close = near_match(name, sorted(others))
        hint = "" if close is None else f" Is {close!r} meant to be {name!r}?"
        meanwhile = "its causes act directly on its effects" if self._is_drawn else "it is left out"
        effect = "Nothing can be learned of it" if is_wanted else f"Until one does, {meanwhile}"
        return f"{subject}, but no result has it.{hint} {effect}."

    def _posed(self, space: SearchSpace, unnamed: Nodes, skipped: Nodes, goal: dict[str, Any]) -> Translation:
        """The problem on the graph with the `unnamed` metrics, and without the `skipped` ones."""
        graph = bypassed(self._graph, list(skipped.values()))
        graph.add_nodes_from(unnamed.values())
        metrics = {name: node for name, node in (self._named_metrics(space) | unnamed).items() if node in graph}
        measured = nx.empty_graph(metrics.values(), nx.DiGraph)
        measured.add_edges_from(graph.subgraph(metrics.values()).edges)
        inputs = self._inputs(space, graph, measured)
        box, ranked = box_of([space[name] for name in inputs])
        mechanisms = self.mechanisms
        if isinstance(mechanisms, Mapping):
            mechanisms = {node: one for node, one in mechanisms.items() if node not in skipped.values()}
            renamed = {text(node): name for name, node in self._nodes.items() if name in space.parameters}
            mechanisms |= {
                node: with_names(one, renamed) for node, one in mechanisms.items() if isinstance(one, Formula)
            }
        options = {"space": box, "mechanisms": mechanisms, "trust_graph": self.trust_graph, **goal}
        if self._is_drawn:
            problem = Problem(measured, levers=inputs, **options)
        else:
            problem = Problem(self._unknown(space, [*inputs, *measured]), levers=list(inputs), **options)
        optional = set(unnamed if self._is_drawn else metrics | skipped)
        return Translation(problem, {}, metrics, "", ranked=ranked, optional=optional, bypassed=skipped)

    def _inputs(self, space: SearchSpace, graph: nx.DiGraph, measured: nx.DiGraph) -> dict[str, list[Hashable]]:
        """For each parameter that is an input of the problem, the variables into which an edge is drawn from it."""
        sites: dict[str, list[Hashable]] = {name: [] for name in space.parameters}
        for name, parameter in space.parameters.items():
            if name in self._nodes:
                children = [child for child in graph[self._nodes[name]] if child in measured]
                for source in _sources(parameter):
                    sites[source] += children
        for name, parameter in space.parameters.items():
            is_idle = isinstance(parameter, FixedParameter) and not (parameter.is_numeric and name in self._nodes)
            if is_idle or isinstance(parameter, DerivedParameter):
                del sites[name]
        if not self._needed:
            return sites
        # A user's model takes its inputs in the graph's order.
        return {name: sites[name] for name in [*self._nodes, *sites] if name in sites}

    def _unknown(self, space: SearchSpace, nodes: list[Hashable]) -> UnknownGraph:
        """The unknown graph of these parameters and variables, with the user's constraints on them."""
        if self.problem is None:
            return UnknownGraph(nodes)
        parameters = {node: space[name] for name, node in self._nodes.items() if name in space.parameters}
        renamed = {node: parameters[node].name if node in parameters else node for node in self.problem}
        required = [
            (source, renamed[effect])
            for cause, effect in self.problem.required
            for source in (_sources(parameters[cause]) if cause in parameters else [cause])
        ]
        forbidden = [(renamed[cause], renamed[effect]) for cause, effect in self.problem.forbidden]
        return UnknownGraph(
            nodes,
            [edge for edge in required if set(edge) <= set(nodes)],
            [edge for edge in forbidden if set(edge) <= set(nodes) and edge not in required],
            [[renamed[node] for node in tier if renamed[node] in nodes] for tier in self.problem.tiers],
            max_parents=self.problem.max_parents,
        )


def _learns_causes(mechanism: Any) -> bool:
    return mechanism is None or isinstance(mechanism, GP)


def _sources(parameter: Any) -> list[str]:
    """A parameter's own name, or the names of those that it is derived from, which act through it."""
    return list(getattr(parameter, "parameter_names_to_weights", [parameter.name]))


def _certain_edges(unknown: UnknownGraph | None, mechanisms: Any) -> nx.DiGraph:
    """The required edges and those that formulas imply. With no graph, the nodes are what the mechanisms name."""
    by_node = mechanisms if isinstance(mechanisms, Mapping) else {}
    graph = nx.empty_graph(list(by_node if unknown is None else unknown), nx.DiGraph)
    graph.add_edges_from(() if unknown is None else unknown.required)
    nodes = {text(node): node for node in graph}
    for node, mechanism in by_node.items():
        if isinstance(mechanism, Formula) and node in graph:
            for name in arithmetic.names_in(arithmetic.parse(mechanism.text)):
                if name in nodes or (unknown is None and name not in arithmetic.CONSTANTS):
                    graph.add_edge(nodes.get(name, name), node)
    return graph
