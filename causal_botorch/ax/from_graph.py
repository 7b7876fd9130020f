"""The problem that an experiment poses on a graph of its parameters and metrics."""

import math
from collections.abc import Hashable, Mapping
from itertools import compress
from typing import Any

import networkx as nx
from ax.core.experiment import Experiment
from ax.core.parameter import ChoiceParameter, DerivedParameter, FixedParameter
from ax.core.search_space import SearchSpace

from .. import validation
from ..campaign.codec import text
from ..campaign.problem import Problem
from ..definition.choices import Choice
from ..definition.criteria import AtLeast, AtMost, Maximize
from ..definition.graph import Dag, bypassed
from ..definition.levers import Levers
from ..errors import InputError
from ..models.mechanisms.choice import ExactVariables, declared_mechanisms
from ..models.mechanisms.formula import Formula, with_names
from ..models.mechanisms.gp.mechanism import GP
from ..models.mechanisms.linear import Linear
from ..spaces.continuous import Box, Restricted
from ..validation import listing, near_match
from . import stored
from .doses import allowed_doses, is_dose
from .goals import limits_of, objectives_of, thresholds_of, with_limits
from .method import Method
from .recipe import Recipe, by_position, require_distinct_text


class GraphMethod(Method):
    """What a `GraphRecipe` comes to. No metric holds a distance, and every arm gives all its doses."""

    def __init__(self, *arguments: Any, codes: dict[str, Choice], whole: Method | None) -> None:
        super().__init__(*arguments)
        self._codes, self._whole, self.distance = codes, whole, ""
        coded = {j for code in codes.values() for j in code.levers}
        self.lever_names = [None if j in coded else name for j, name in enumerate(self.lever_names)]

    @property
    def whole(self) -> Method:
        return self._whole or self


class GraphRecipe(Recipe):
    """The recipe of a graph, which is held as `problem`."""

    def __init__(
        self,
        problem: nx.DiGraph,
        acquisition: Any,
        prior: Any,
        seed: int,
        parameters: Any,
        metrics: Any,
        distance: Any,
        mechanisms: Any = "auto",
        safety: float | None = None,
    ) -> None:
        if distance is not None:
            raise InputError("distance goes with a Problem. With a graph, the experiment's own objective is the aim.")
        nodes = Dag(problem).variables
        super().__init__(nx.freeze(nx.DiGraph(problem)), acquisition, prior, seed, parameters, metrics)
        require_distinct_text(nodes)
        self.safety = None if safety is None else validation.number("safety", safety)
        self.mechanisms = dict(mechanisms) if isinstance(mechanisms, Mapping) else mechanisms
        # Which nodes are parameters is not known yet, but a formula can name only its node's parents.
        every_node = Levers(nodes, {None: {nodes[0]: 0.0}})
        declared = declared_mechanisms(self.mechanisms, every_node)
        self._exact = ExactVariables(Dag(problem), every_node, declared).names
        has_fixed_inputs = [one is not None and not isinstance(one, GP | Linear) for one in declared]
        self._needed = {parent for node in compress(nodes, has_fixed_inputs) for parent in (node, *problem.pred[node])}
        given = by_position("parameters or metrics", self.parameters | self.metrics, nodes)
        self._nodes = {given.get(i, text(node)): node for i, node in enumerate(nodes)}
        if len(self._nodes) < len(nodes):
            lost = [node for node in nodes if node not in self._nodes.values()]
            raise InputError(f"parameters or metrics gives the name of the node {listing(lost)} to another node.")

    def current(self, experiment: Experiment) -> Method:
        space, config = experiment.search_space, experiment.optimization_config
        self._check(space)
        variables = {name: node for name, node in self._nodes.items() if name not in space.parameters}
        target = objectives_of(experiment, variables)
        limits, notes = limits_of(experiment, variables)
        for name, bound in thresholds_of(experiment).items():
            is_maximized = isinstance(target[variables[name]], Maximize)
            limits.append((variables[name], AtLeast(bound) if is_maximized else AtMost(bound)))
        target = with_limits(target, limits)
        is_pareto = config is not None and config.is_moo_problem
        lacking = [name for name in _never_measured(experiment, variables) if variables[name] not in self._exact]
        notes += [_lack(name, variables[name] in target, experiment, variables) for name in lacking]
        skipped = [variables[name] for name in lacking if variables[name] not in {*target, *self._needed}]
        if self.cache.get("key") != (space, target, is_pareto, skipped):
            # A limit that is relative to a baseline has no value until the baseline has a result.
            waits = self.safety is not None and not limits and bool(config and config.outcome_constraints)
            goal = {"target": target, "pareto": is_pareto, "safety": None if waits else self.safety}
            method = self._method(space, self.problem, goal, None)
            if skipped:
                method = self._method(space, bypassed(self.problem, skipped), goal, method)
            if waits:
                method.refusal = "Nothing is known to be safe yet. Complete the baseline's trial first, as a safe run."
            self.cache.update(key=(space.clone(), target, is_pareto, skipped), method=method)
        self.cache["method"].notes = notes
        return self.cache["method"]

    def _check(self, space: SearchSpace) -> None:
        if absent := [name for name in self.parameters if name not in space.parameters]:
            raise InputError(f"parameters names {listing(absent)}, but the experiment has {listing(space.parameters)}.")
        derived = [p for name, p in space.parameters.items() if isinstance(p, DerivedParameter) and name in self._nodes]
        sources = {source for parameter in derived for source in parameter.parameter_names_to_weights}
        for name, parameter in space.parameters.items():
            if parameter.is_hierarchical:
                raise InputError(f"Other parameters depend on {name!r}, but the search space must be flat.")
            if getattr(parameter, "is_fidelity", False) or getattr(parameter, "is_task", False):
                raise InputError(f"Parameter {name!r} cannot be honoured: it is a fidelity or a task.")
            if name not in {*self._nodes, *sources} and not isinstance(parameter, FixedParameter | DerivedParameter):
                close = near_match(name, (node for node in self._nodes if node not in space.parameters))
                hint = (
                    "Add its edges to the metrics that it acts on." if close is None else f"Is {close!r} meant for it?"
                )
                raise InputError(f"Parameter {name!r} is no node of the graph. {hint}")

    def _method(self, space: SearchSpace, graph: nx.DiGraph, goal: dict[str, Any], whole: Any) -> Method:
        metrics = {name: node for name, node in self._nodes.items() if name not in space.parameters and node in graph}
        measured = nx.empty_graph(metrics.values(), nx.DiGraph)
        measured.add_edges_from(graph.subgraph(metrics.values()).edges)
        sites: dict[str, list[Hashable]] = {name: [] for name in space.parameters}
        for name, parameter in space.parameters.items():
            if name in self._nodes:
                children = [child for child in graph[self._nodes[name]] if child in measured]
                # A derived parameter is a function of others, which act through it.
                for source in getattr(parameter, "parameter_names_to_weights", [name]):
                    sites[source] += children
        levers = _Levers()
        parameters = list(space.parameters.items())
        if self._needed:
            # A user's model takes its inputs in the graph's order.
            places = {name: place for place, name in enumerate(self._nodes)}
            parameters.sort(key=lambda item: places.get(item[0], len(places)))
        for name, parameter in parameters:
            is_idle = isinstance(parameter, FixedParameter) and not (parameter.is_numeric and name in self._nodes)
            if not (is_idle or isinstance(parameter, DerivedParameter)):
                levers.add(parameter, sites[name])
        mechanisms = self.mechanisms
        if isinstance(mechanisms, Mapping):
            is_bypassed = {node for node in self.problem if node not in graph}
            mechanisms = {node: one for node, one in mechanisms.items() if node not in is_bypassed}
            renamed = {text(node): name for name, node in self._nodes.items() if name in space.parameters}
            mechanisms |= {
                node: with_names(one, renamed) for node, one in mechanisms.items() if isinstance(one, Formula)
            }
        problem = Problem(measured, levers=levers.sites, space=levers.space(), mechanisms=mechanisms, **goal)
        arguments = problem, self.acquisition, self.prior, self.seed, None, metrics
        return GraphMethod(*arguments, codes=levers.codes, whole=whole)


class _Levers:
    """Collects the levers of a search space's parameters, which name them."""

    def __init__(self) -> None:
        self.sites: dict[str, list[Hashable]] = {}
        self.codes: dict[str, Choice] = {}
        self._doses: dict[str, tuple[float, float, tuple[float, ...] | None]] = {}
        self._log: list[str] = []
        self._choices: list[tuple[str, ...]] = []

    def add(self, parameter: Any, sites: list[Hashable]) -> None:
        name, first = parameter.name, len(self.sites)
        if is_dose(parameter):
            doses = {name: allowed_doses(parameter)}
            self._log += [name] * bool(getattr(parameter, "log_scale", False))
        else:
            assert isinstance(parameter, ChoiceParameter)
            values = tuple(parameter.values)
            if parameter.is_ordered or len(values) == 2:
                doses = {name: (0.0, len(values) - 1.0, tuple(map(float, range(len(values)))))}
            else:
                doses = {f"{name}={value}": (0.0, 1.0, None) for value in values}
                self._choices.append(tuple(doses))
            self.codes[name] = Choice(name, values, tuple(range(first, first + len(doses))))
        self._doses |= doses
        self.sites |= dict.fromkeys(doses, sites)

    def space(self) -> Box | Restricted:
        if not self._doses:
            raise InputError("Every parameter of the experiment is fixed, so there is nothing to choose.")
        lower, upper, levels = ({name: doses[k] for name, doses in self._doses.items()} for k in range(3))
        box, steps = Box(lower, upper, log=self._log), {name: own for name, own in levels.items() if own}
        return Restricted(box, bounds={}, levels=steps, choices=tuple(self._choices)) if steps or self._choices else box  # type: ignore[arg-type]


def _never_measured(experiment: Experiment, variables: Mapping[str, Hashable]) -> list[str]:
    """The metrics that no result has, once a trial is finished with some."""
    rows = experiment.lookup_data()._data_rows
    seen = {row.metric_name for row in rows if math.isfinite(row.mean)}
    if not (lacking := [name for name in variables if name not in seen]):
        return []
    finished = {i: t for i, t in experiment.trials.items() if t.status.is_completed or t.status.is_early_stopped}
    sampled = {name for trial in finished.values() for name in stored.measured(trial.run_metadata.get(stored.KEY))}
    has_results = sampled or any(row.trial_index in finished for row in rows)
    return [name for name in lacking if text(variables[name]) not in sampled] if has_results else []


def _lack(name: str, is_wanted: bool, experiment: Experiment, variables: Mapping[str, Hashable]) -> str:
    close = near_match(name, (metric for metric in experiment.metrics if metric not in variables))
    effect = "Nothing can be learned of it" if is_wanted else "Until one does, its causes act directly on its effects"
    hint = "" if close is None else f" Is {close!r} meant to be {name!r}?"
    return f"The graph has the metric {name!r}, but no result has it.{hint} {effect}."
