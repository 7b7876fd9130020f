"""The problem that an experiment poses on a graph of its parameters and metrics, which may be unknown."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from itertools import compress
from typing import Any

import networkx as nx
from ax.core.experiment import Experiment
from ax.core.parameter import DerivedParameter, FixedParameter
from ax.core.search_space import SearchSpace

from .. import validation
from ..acquisition import table
from ..acquisition.safety import NothingSafeError
from ..campaign.codec import text
from ..campaign.problem import Problem
from ..definition import arithmetic
from ..definition.graph import Dag, bypassed
from ..definition.levers import Levers
from ..discovery.unknown import UnknownGraph
from ..errors import InputError
from ..models.mechanisms.choice import ExactVariables, declared_mechanisms
from ..models.mechanisms.formula import Formula
from ..models.mechanisms.gp.mechanism import GP
from ..models.mechanisms.linear import Linear
from ..models.network.model import DAGGPModel
from ..spaces.constraints import parse_constraint
from ..validation import Names, listing, near_match
from . import logged, stored
from .derived import in_terms_of, sources_of, sum_text, text_of
from .doses import box_of, condition_of, full_fidelities
from .goals import FINISHED, Terms, limits_of, objectives_of, sums_of, with_limits
from .parameters import require_usable_space
from .progress import Progress, progress_of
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
        self.constraints = tuple(self.constraints)
        for constraint in self.constraints:
            parse_constraint(constraint)
        if self.fidelity is not None and not isinstance(self.fidelity, Mapping):
            raise InputError(f'fidelity must be a dict such as {{"epochs": 25}}, got {self.fidelity!r}.')
        self.fidelity = None if self.fidelity is None else dict(self.fidelity)
        self.cost = dict(self.cost) if isinstance(self.cost, Mapping) else self.cost
        if not isinstance(self.cost, Hashable | dict):
            raise InputError(f"cost must be a Formula, the name of a metric or a dict by parameter, got {self.cost!r}.")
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
        trials = [trial for _, trial in sorted(experiment.trials.items()) if trial.status in FINISHED]
        arms = {(one.index, arm.name): one.run_metadata.get(stored.KEY) for one in trials for arm in live_arms(one)}
        finished = {(one.index, arm.name): (one.status, arm.parameters) for one in trials for arm in live_arms(one)}
        rows = list(experiment.lookup_data()._data_rows)
        targeted = set() if config is None else set(config.metric_names)
        measured, unnamed = self._once(self._metrics, space, arms, rows, targeted | self._cost_metrics(space))
        variables = self._named_metrics(space) | unnamed
        sums = sums_of(experiment)
        quantities = {name: name for name in sums} | variables
        target = objectives_of(experiment, quantities)
        assert config is not None
        limits, notes = limits_of(experiment, quantities, with_thresholds=True)
        target = with_limits(target, limits)
        notes += [*self.cache.get("notes", {}).values(), *self._edges_into_parameters(space)]
        if not measured:
            notes += self._near_misses(space, unnamed, targeted)
        wanted = {*target, *(variables[name] for terms in sums.values() for name in terms)}
        lacking = {name: node for name, node in variables.items() if name not in measured and node not in self._exact}
        notes += [self._lack(name, node in wanted, experiment) for name, node in lacking.items() if measured]
        skipped = {name: node for name, node in lacking.items() if measured and node not in {*wanted, *self._needed}}
        # A limit that is relative to a baseline has no value until the baseline has a result.
        waits = self.safety is not None and not limits and bool(config.outcome_constraints)
        goal = {"target": target, "pareto": config.is_moo_problem, "safety": None if waits else self.safety}
        further = unused_name("progression", {*space.parameters, *variables, *map(text, self._graph)})
        progress = self._once(progress_of, space, finished, rows, config.objective.metric_names, further)
        translation = self._once(self._posed, space, unnamed, skipped, sums, progress, goal)
        translation.notes = notes
        translation.refusal = NothingSafeError(_NOTHING_SAFE) if waits else None
        return translation

    def _check(self, space: SearchSpace) -> None:
        require_usable_space(space, self.parameters)
        for name, parameter in space.parameters.items():
            if getattr(parameter, "is_task", False):
                raise InputError(
                    f"Parameter {name!r} cannot be honoured: it is a task. Make it a fidelity, or a plain choice that "
                    "fixed_parameters sets."
                )
        if (unnamed := self._unnamed_parameters(space)) and not self._learns_edges(space):
            close = near_match(unnamed[0], self._named_metrics(space))
            hint = "Add its edges to the metrics that it acts on." if close is None else f"Is {close!r} meant for it?"
            raise InputError(f"Parameter {unnamed[0]!r} is no node of the graph. {hint}")

    def _cost_metrics(self, space: SearchSpace) -> set[str]:
        """The name of the metric that measures the cost, if one does."""
        if self.cost is None or isinstance(self.cost, Formula | dict):
            return set()
        name = self._ax_name(self.cost)
        if name in space.parameters:
            raise InputError(f"cost names the parameter {name!r}, and no metric. Pass Formula({name!r}).")
        return {name}

    def _ax_name(self, node: Hashable) -> str:
        """What Ax calls a node. A name that is no node's is Ax's already."""
        return next((name for name, own in self._nodes.items() if own == node), text(node))

    def _edges_into_parameters(self, space: SearchSpace) -> list[str]:
        """What to say of such edges, but for those from which a parameter is derived or on which it depends."""
        edges = [(self._ax_name(cause), self._ax_name(effect)) for cause, effect in self._graph.edges]
        return [
            f"The edge {cause!r} -> {effect!r} is not used: {effect!r} is a parameter, so it is set and has no cause."
            for cause, effect in edges
            if effect in space.parameters and cause not in (*sources_of(space[effect]), *condition_of(space, effect))
        ]

    def _unnamed_parameters(self, space: SearchSpace) -> list[str]:
        """The free parameters that the graph leaves out. One that a derived node is made of acts through that."""
        parameters = space.parameters
        named = {source for name in parameters if name in self._nodes for source in sources_of(parameters[name])}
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
            subject = f"The {'cost is' if name == self.cost else 'optimization has'} the metric {name!r}"
            others = [metric for metric in experiment.metrics if metric != name]
        close = near_match(name, sorted(others))
        hint = "" if close is None else f" Is {close!r} meant to be {name!r}?"
        meanwhile = "its causes act directly on its effects" if self._is_drawn else "it is left out"
        effect = "Nothing can be learned of it" if is_wanted else f"Until one does, {meanwhile}"
        return f"{subject}, but no result has it.{hint} {effect}."

    def _posed(
        self,
        space: SearchSpace,
        unnamed: Nodes,
        skipped: Nodes,
        sums: dict[str, Terms],
        progress: Progress | None,
        goal: dict[str, Any],
    ) -> Translation:
        """The problem on the graph with the `unnamed` metrics and the `sums`, and without the `skipped` metrics."""
        graph = bypassed(self._graph, list(skipped.values()))
        graph.add_nodes_from(unnamed.values())
        metrics = {name: node for name, node in (self._named_metrics(space) | unnamed).items() if node in graph}
        derived = self._derived_nodes(space)
        measured = nx.empty_graph([*metrics.values(), *derived.values(), *sums], nx.DiGraph)
        measured.add_edges_from(edge for edge in graph.subgraph(measured).edges if edge[1] not in derived.values())
        measured.add_edges_from((metrics[metric], name) for name, terms in sums.items() for metric in terms)
        inputs = self._inputs(space, graph, metrics, derived)
        box, ranked = box_of(space, list(inputs))
        as_inputs = in_terms_of(space, inputs, self._nodes)
        box = replace(box, constraints=[arithmetic.substituted(one, as_inputs) for one in self.constraints])
        given = {self._ax_name(name): value for name, value in (self.fidelity or {}).items()}
        fidelity = full_fidelities(space, inputs, given, ranked)
        if progress is not None and progress.bounds is not None:
            moved = [node for name, node in metrics.items() if name not in progress.steady and node not in self._exact]
            inputs[progress.name], fidelity[progress.name] = moved, progress.bounds[1]
            box = progress.added_to(box)

        formulas = {node: Formula(text_of(space[name], space) or "") for name, node in derived.items()}
        for name, terms in sums.items():
            formulas[name] = Formula(sum_text({text(metrics[metric]): weight for metric, weight in terms.items()}))
        # A formula reads a derived parameter that is a node as it reads any other parent.
        as_parents = as_inputs | {
            name: f"`{text(node)}`" for key, node in derived.items() for name in (key, text(node))
        }
        mechanisms = self._mechanisms(metrics, skipped, formulas, as_parents)
        options = {"space": box, "mechanisms": mechanisms, "trust_graph": self.trust_graph, **goal}
        options |= {"fidelity": fidelity or None, "cost": self._cost(space, metrics, skipped, as_inputs)}
        if self._is_drawn:
            problem = Problem(measured, levers=inputs, **options)
        else:
            problem = Problem(self._unknown(space, [*inputs, *measured]), levers=list(inputs), **options)

        summed = {metric for terms in sums.values() for metric in terms}
        optional = set(unnamed if self._is_drawn else metrics | skipped) - summed
        return Translation(problem, {}, metrics, "", (), ranked, optional, skipped, progress)

    def _derived_nodes(self, space: SearchSpace) -> Nodes:
        """The derived parameters that are variables with a formula. Straight lines take their sources instead."""
        if self._needs_linear() or self.mechanisms == "linear":
            return {}
        nodes = {name: node for name, node in self._nodes.items() if name in space.parameters}
        derived = [name for name in nodes if isinstance(space[name], DerivedParameter)]
        return {name: nodes[name] for name in derived if text_of(space[name], space) is not None}

    def _mechanisms(self, metrics: Nodes, skipped: Nodes, formulas: dict[Any, Formula], names: dict[str, str]) -> Any:
        """The user's mechanisms, in whose formulas `names` are replaced, with the `formulas` of further variables."""
        mechanisms = self.mechanisms
        if not isinstance(mechanisms, Mapping):
            return dict.fromkeys(metrics.values(), mechanisms) | formulas if formulas else mechanisms
        return {
            node: Formula(arithmetic.substituted(one.text, names)) if isinstance(one, Formula) else one
            for node, one in mechanisms.items()
            if node not in skipped.values()
        } | formulas

    def _cost(self, space: SearchSpace, metrics: Nodes, skipped: Nodes, names: dict[str, str]) -> Any:
        """The cost by the problem's names. A metric that no result has is none."""
        if isinstance(self.cost, Formula):
            return Formula(arithmetic.substituted(self.cost.text, names))
        if isinstance(self.cost, dict):
            return {self._ax_name(name): value for name, value in self.cost.items()}
        return next((metrics.get(name, name) for name in self._cost_metrics(space) if name not in skipped), None)

    def _inputs(
        self, space: SearchSpace, graph: nx.DiGraph, metrics: Nodes, derived: Nodes
    ) -> dict[str, list[Hashable]]:
        """For each parameter that is an input of the problem, the variables into which an edge is drawn from it."""
        sites: dict[str, list[Hashable]] = {name: [] for name in space.parameters}
        for name, parameter in space.parameters.items():
            if name in self._nodes:
                children = [child for child in graph[self._nodes[name]] if child in metrics.values()]
                for source in sources_of(parameter):
                    sites[source] += [derived[name]] if name in derived else children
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
        derived = self._derived_nodes(space).values()
        parameters = {node: one for node, one in parameters.items() if node not in derived}
        renamed = {node: parameters[node].name if node in parameters else node for node in self.problem}
        required = [
            (source, renamed[effect])
            for cause, effect in self.problem.required
            for source in (sources_of(parameters[cause]) if cause in parameters else [cause])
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
