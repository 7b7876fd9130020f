"""The problem that an experiment poses on a graph of its parameters and metrics, which may be unknown."""

import math
from collections.abc import Collection, Hashable, Iterable, Mapping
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
from ..definition.choices import Choice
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
from . import stored
from .goals import limits_of, objectives_of, thresholds_of, with_limits
from .levers import ParameterLevers
from .logged import LoggedMetrics
from .method import Method, unused_name
from .recipe import Recipe, by_position, require_distinct_text

# By the name that Ax has for it, a node.
Nodes = dict[str, Hashable]


class GraphMethod(Method):
    """What a `GraphRecipe` comes to. No metric holds a distance, and every arm gives all its doses."""

    def __init__(
        self, *arguments: Any, codes: dict[str, Choice], optional: Collection[str], whole: Method | None
    ) -> None:
        super().__init__(*arguments)
        self._codes, self._whole, self.distance = codes, whole, ""
        self.optional = optional
        coded = {j for code in codes.values() for j in code.levers}
        self.lever_names = [None if j in coded else name for j, name in enumerate(self.lever_names)]

    @property
    def whole(self) -> Method:
        return self._whole or self


class GraphRecipe(Recipe):
    """The recipe of a drawn graph, of an `UnknownGraph` or of none, which is held as `problem`."""

    def __init__(
        self,
        problem: nx.DiGraph | UnknownGraph | None,
        acquisition: Any,
        prior: Any,
        seed: int,
        parameters: Any,
        metrics: Any,
        distance: Any,
        mechanisms: Any = "auto",
        safety: float | None = None,
        trust_graph: bool = False,
    ) -> None:
        if distance is not None:
            raise InputError("distance goes with a Problem. Without one, the experiment's own objective is the aim.")
        self._is_drawn = isinstance(problem, nx.Graph)
        if isinstance(problem, nx.Graph):
            Dag(problem)
            problem = nx.freeze(nx.DiGraph(problem))
        super().__init__(problem, acquisition, prior, seed, parameters, metrics)
        self.safety = None if safety is None else validation.number("safety", safety)
        self.mechanisms = dict(mechanisms) if isinstance(mechanisms, Mapping) else mechanisms
        self.trust_graph = validation.flag("trust_graph", trust_graph)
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

    def current(self, experiment: Experiment) -> Method:
        space, config = experiment.search_space, experiment.optimization_config
        self._check(space)
        unnamed, notes = self._unnamed_metrics(experiment)
        variables = self._named_metrics(space) | unnamed
        target = objectives_of(experiment, variables)
        limits, waiting = limits_of(experiment, variables)
        for name, bound in thresholds_of(experiment).items():
            is_maximized = isinstance(target[variables[name]], Maximize)
            limits.append((variables[name], AtLeast(bound) if is_maximized else AtMost(bound)))
        target = with_limits(target, limits)
        is_pareto = config is not None and config.is_moo_problem
        lacking = _never_measured(experiment, variables)
        if lacking is None:
            notes += self._near_misses(experiment, unnamed)
        lacking = [name for name in lacking or () if variables[name] not in self._exact]
        notes += [self._lack(name, variables[name] in target, experiment) for name in lacking]
        skipped = [variables[name] for name in lacking if variables[name] not in {*target, *self._needed}]
        key = target, is_pareto, unnamed, skipped
        if self.cache.get("key") != (space, *key):
            # A limit that is relative to a baseline has no value until the baseline has a result.
            waits = self.safety is not None and not limits and bool(config and config.outcome_constraints)
            goal = {"target": target, "pareto": is_pareto, "safety": None if waits else self.safety}
            method = self._method(space, unnamed, [], goal, None)
            if skipped:
                method = self._method(space, unnamed, skipped, goal, method)
            if waits:
                method.refusal = "Nothing is known to be safe yet. Complete the baseline's trial first, as a safe run."
            self.cache.update(key=(space.clone(), *key), method=method)
        self.cache["method"].notes = [*waiting, *notes]
        return self.cache["method"]

    def _check(self, space: SearchSpace) -> None:
        if absent := [name for name in self.parameters if name not in space.parameters]:
            raise InputError(f"parameters names {listing(absent)}, but the experiment has {listing(space.parameters)}.")
        for name, parameter in space.parameters.items():
            if parameter.is_hierarchical:
                raise InputError(f"Other parameters depend on {name!r}, but the search space must be flat.")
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

    def _unnamed_metrics(self, experiment: Experiment) -> tuple[Nodes, list[str]]:
        """A new node for each metric that is modelled although the graph leaves it out, and what to say of them."""
        space, config = experiment.search_space, experiment.optimization_config
        if config is None or not self._learns_edges(space):
            return {}, []
        named = self._named_metrics(space)
        # An UnknownGraph counts its inputs too.
        room = DAGGPModel.MOST_VARIABLES - len(named) - (0 if self._is_drawn else len(space.parameters))
        logged = self.cache.setdefault("logged", LoggedMetrics())
        names = sorted(config.metric_names - named.keys()) + logged.kept(experiment, named, config.metric_names, room)
        # Ax lets a metric have the name of a parameter.
        others = {*space.parameters, *map(text, self._graph)}
        taken: set[str | None] = {*others, *names}
        return {name: unused_name(name, taken) if name in others else name for name in names}, [*logged.notes.values()]

    def _near_misses(self, experiment: Experiment, unnamed: Nodes) -> list[str]:
        """Before any result, what to say of the names that the graph leaves out and has nearly."""
        space, config = experiment.search_space, experiment.optimization_config
        assert config is not None
        spare = {name: node for name, node in self._named_metrics(space).items() if name not in config.metric_names}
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

    def _method(
        self, space: SearchSpace, unnamed: Nodes, skipped: list[Hashable], goal: dict[str, Any], whole: Method | None
    ) -> Method:
        """The method of the graph with the `unnamed` metrics, and without the `skipped` nodes."""
        graph = bypassed(self._graph, skipped)
        graph.add_nodes_from(unnamed.values())
        metrics = {name: node for name, node in (self._named_metrics(space) | unnamed).items() if node in graph}
        measured = nx.empty_graph(metrics.values(), nx.DiGraph)
        measured.add_edges_from(graph.subgraph(metrics.values()).edges)
        levers = self._levers(space, graph, measured)
        mechanisms = self.mechanisms
        if isinstance(mechanisms, Mapping):
            mechanisms = {node: one for node, one in mechanisms.items() if node not in skipped}
            renamed = {text(node): name for name, node in self._nodes.items() if name in space.parameters}
            mechanisms |= {
                node: with_names(one, renamed) for node, one in mechanisms.items() if isinstance(one, Formula)
            }
        options = {"space": levers.space(), "mechanisms": mechanisms, "trust_graph": self.trust_graph, **goal}
        if self._is_drawn:
            problem = Problem(measured, levers=levers.sites, **options)
        else:
            inputs = list(levers.sites)
            problem = Problem(self._unknown(space, [*inputs, *measured]), levers=inputs, **options)
        arguments = problem, self.acquisition, self.prior, self.seed, None, metrics
        optional = set(unnamed if self._is_drawn else metrics)
        return GraphMethod(*arguments, codes=levers.codes, optional=optional, whole=whole)

    def _levers(self, space: SearchSpace, graph: nx.DiGraph, measured: nx.DiGraph) -> ParameterLevers:
        sites: dict[str, list[Hashable]] = {name: [] for name in space.parameters}
        for name, parameter in space.parameters.items():
            if name in self._nodes:
                children = [child for child in graph[self._nodes[name]] if child in measured]
                for source in _sources(parameter):
                    sites[source] += children
        # An UnknownGraph constrains a choice as one node.
        levers = ParameterLevers(declares_choices=not self._is_drawn)
        parameters = list(space.parameters.items())
        if self._needed:
            # A user's model takes its inputs in the graph's order.
            places = {name: place for place, name in enumerate(self._nodes)}
            parameters.sort(key=lambda item: places.get(item[0], len(places)))
        for name, parameter in parameters:
            is_idle = isinstance(parameter, FixedParameter) and not (parameter.is_numeric and name in self._nodes)
            if not (is_idle or isinstance(parameter, DerivedParameter)):
                levers.add(parameter, sites[name])
        return levers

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


def _never_measured(experiment: Experiment, variables: Nodes) -> list[str] | None:
    """The metrics that no result has. None while some lack one and no trial is finished with any."""
    rows = experiment.lookup_data()._data_rows
    seen = {row.metric_name for row in rows if math.isfinite(row.mean)}
    if not (lacking := [name for name in variables if name not in seen]):
        return []
    finished = {i: t for i, t in experiment.trials.items() if t.status.is_completed or t.status.is_early_stopped}
    entries = [trial.run_metadata.get(stored.KEY) for trial in finished.values()]
    sampled = {name for entry in entries for means in stored.means(entry).values() for name in means}
    has_results = sampled or any(row.trial_index in finished for row in rows)
    return [name for name in lacking if text(variables[name]) not in sampled] if has_results else None
