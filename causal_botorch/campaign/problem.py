"""What the user knows and wants."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import networkx as nx
import pandas as pd
import torch
from torch import Tensor

from .. import validation
from ..acquisition.fidelity import Fidelity
from ..definition.graph import Dag, feedback_edges
from ..definition.levers import Levers, LeverSpec, system_of
from ..definition.observations import Observation, columns_among, sample_rows
from ..definition.target import Target
from ..diagnostics.formulas import FormulaCheck
from ..discovery.unknown import UnknownGraph
from ..errors import InputError, prefixed
from ..models.mechanisms.choice import ExactVariables, declared_mechanisms
from ..models.mechanisms.gp.mechanism import GP
from ..models.mechanisms.linear import Linear
from ..models.mechanisms.protocol import Mechanism
from ..models.network.model import DAGGPModel
from ..spaces.base import Space, domain_of
from ..spaces.continuous import Ball
from ..spaces.roles import learns_effects, options_of, with_roles
from ..validation import Names
from .cost import Cost
from .known_edges import barred_inputs, fixed_causes, required_graph, with_causes

# One object, by which a problem that names no space is known.
DEFAULT_SPACE = Ball()


@dataclass(frozen=True, eq=False)
class Problem:
    """A causal system, the levers that act on it and the mean that is wanted. It is checked on construction.

    Args:
        graph: A `networkx.DiGraph` with edges from cause to effect, or an `UnknownGraph`. With a list of inputs, the
            variables of an `UnknownGraph` are Gaussian processes that learn their causes.
        target: `{variable: value}` or a Series. Variables that are left out, or NaN, are free. In place of a value,
            a variable may have a `Change`, or `Maximize` or `Minimize`, or a limit such as `AtMost`, or a list of such.
            A DataFrame of samples stands for their mean.
        levers: `{lever: {variable: shift per unit dose, or a Clamp}}`. A lever may instead list the variables that
            it acts on, or be `{}` if nothing is known. A list of the graph's nodes makes those the inputs: they are
            set and not measured, and act on their children. By default one lever per variable.
        space: The settings that are allowed.
        n_samples: The samples in one experiment.
        scale: `{variable: unit}` in the distance to the target. 1 where left out.
        noise_variance: Each variable's own noise variance, if known: one number or a dict.
        intercept: False if every mechanism is known to pass through zero.
        learn_effects: Whether to learn what the levers really do. By default, for a `Pool`, and if some lever has
            no label.
        mechanisms: `{variable: mechanism}`, or one mechanism for all. A mechanism is "linear"; a `GP`, or "curved" for
            the default one; "features", which learns a curve from single samples; a `Formula`;
            a function `(train_X, train_Y, train_Yvar)` that returns a fitted BoTorch
            model with one output; or "auto" to let the data decide. Variables that a mapping leaves out are "auto".
        feedback: Whether the graph may have loops. The model leaves out `feedback_edges`, and learns what those
            carried as effects of the levers.
        target_samples: How many samples the target is the mean of, if known. A DataFrame says so itself.
        context: The graph's nodes that are given and not chosen, such as the day's humidity.
        safety: The least chance with which each suggested experiment keeps the target's limits, by the model.
        pareto: Whether the variables that are maximized or minimized are separate objectives, and not one sum.
        cost: What an experiment takes: `{lever: the cost of using it}`, with 1 where left out; a `Formula` of the
            levers; or the name of a variable that measures it.
            Experiments are chosen by their gain for each unit of it. The recommendation ignores it.
        trust_graph: Whether a Gaussian process has no cause but those that are drawn. By default drawn edges are
            likely, and others are possible. Any other mechanism keeps its drawn causes either way.
        fidelity: `{lever: its value at full fidelity}`, for inputs that trade accuracy for cost, such as epochs.
            Experiments choose their fidelity, and the recommendation is at the full one. With no `cost`, the
            lowest fidelity is taken to cost a tenth of the full one.

    Raises:
        InputError: If an argument is malformed, names something unknown, or leaves no setting allowed.

    Example:
        >>> graph = nx.DiGraph([("mek", "erk")])
        >>> problem = Problem(graph, {"erk": 1.5}, levers={"drug": {"mek": -1.0}}, space=Box(0, 2))
        >>> problem.variables
        ('mek', 'erk')
    """

    graph: nx.DiGraph | UnknownGraph
    target: Any
    levers: LeverSpec | None = None
    space: Space = field(default_factory=lambda: DEFAULT_SPACE)
    n_samples: int = 1
    scale: Any = None
    noise_variance: Any = None
    intercept: bool = True
    learn_effects: bool | None = None
    mechanisms: Any = "auto"
    feedback: bool = False
    target_samples: int | None = None
    context: Sequence[Any] = ()
    safety: float | None = None
    pareto: bool = False
    cost: Any = None
    trust_graph: bool = False
    fidelity: Mapping[Any, Any] | None = None

    def __post_init__(self) -> None:
        validation.flag("feedback", self.feedback)
        indexed = IndexedProblem(self)
        graph = self.graph
        levers = indexed.levers
        variables = levers.variables
        noise = self.noise_variance
        if noise is not None:
            noise = _by_name(variables, variables.positive_vector("noise_variance", noise, default=None))
        learn = self.learn_effects
        if learn is None:
            learn = learns_effects(self.space, levers) or bool(indexed.feedback_edges)
        checked = {
            # A copy, so that the user's later edits change nothing.
            "graph": graph if isinstance(graph, UnknownGraph) else nx.freeze(nx.DiGraph(graph)),
            "target": _ReadOnly(indexed.target.spec),
            "levers": None if self.levers is None else _frozen(indexed, inputs=not isinstance(self.levers, Mapping)),
            "context": tuple(levers.contexts),
            "safety": _checked_safety(self.safety, indexed.target),
            "pareto": _checked_pareto(self.pareto, indexed.target),
            "n_samples": validation.whole("n_samples", self.n_samples),
            "scale": None if self.scale is None else _by_name(variables, indexed.target.scale),
            "noise_variance": noise,
            "intercept": validation.flag("intercept", self.intercept),
            "learn_effects": validation.flag("learn_effects", learn),
            "target_samples": indexed.target_samples,
            "trust_graph": _checked_trust(self.trust_graph, graph),
            "fidelity": _ReadOnly(indexed.fidelity.spec) or None,
        }
        if indexed.cost is not None and isinstance(indexed.cost.spec, dict):
            checked["cost"] = _ReadOnly(indexed.cost.spec)
        if isinstance(self.mechanisms, Mapping):
            pairs = self.mechanisms.items()
            checked["mechanisms"] = _ReadOnly((variables[variables.index(name, "")], one) for name, one in pairs)
        if indexed.asks_for_network and (reason := DAGGPModel.beyond_limits(len(variables), len(levers), 0)):
            raise InputError(f'{reason} Use mechanisms="linear"{"" if indexed.unknown is None else ", with a graph"}.')
        if not learn and len(levers.sites[0]):
            name = levers.names[int(levers.sites[0][0])]
            raise InputError(
                f"Lever {name!r} says only where it acts, so its effect is learned: drop learn_effects=False."
            )
        if not learn and indexed.unknown is not None and not any(levers.spec.values()):
            raise InputError("The inputs' effects are learned with the graph: drop learn_effects=False.")
        if not (learn or any(levers.spec.values())):
            raise InputError("No lever has a known effect. Give one, or pass learn_effects=True.")
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def variables(self) -> tuple[Hashable, ...]:
        """The names of the variables, in the graph's order. Inputs are not among them."""
        inputs = (*(self.levers if isinstance(self.levers, tuple) else ()), *self.context)
        return tuple(name for name in self.graph if name not in inputs) if inputs else tuple(self.graph)

    @property
    def feedback_edges(self) -> list[tuple[Hashable, Hashable]]:
        """The `(cause, effect)` edges that the model leaves out, to open the graph's loops."""
        return IndexedProblem(self).feedback_edges if self.feedback else []

    def __eq__(self, other: object) -> bool:
        # Format 1 opens as "linear", and must still equal the problem that was stored, which is now "auto".
        return isinstance(other, Problem) and all(key(self) == key(other) for key in (content_of, _nonlinear_part))

    def __hash__(self) -> int:
        return hash(self.variables)


class IndexedProblem:
    """A problem by position: its `dag`, its `levers`, its `target`, and the `domain` that its space allows.

    Attributes:
        graph: The problem's, without its `feedback_edges`. Of an `unknown` one, the edges that are certain.
        dag: That graph without its inputs, or None for a mixture of linear graphs.
        unknown: The problem's `UnknownGraph` if Gaussian processes learn it, and otherwise None.
        declared: The levers as the user gave them, and then the contexts. In `levers`, each option is one of its own.
        mechanisms: What was asked for each of the `p` variables, with None for "auto". If the graph is `unknown`,
            "auto" is a `GP`.
        asks_for_network: Whether any of those is not linear.
        exact_names: The variables that have a formula.
        cost: That of an experiment, or None if all cost the same.
        fidelity: The inputs that say how faithful an experiment is. It is false if there are none.
    """

    def __init__(self, problem: Problem) -> None:
        self.dag: Dag | None = None
        self.graph, self.feedback_edges = _opened(problem)
        self.unknown = _learned_by_processes(problem)
        barred: list[tuple[int, int]] = []
        if self.unknown is not None:
            self.graph, barred = _certain_part(self.unknown, problem)
        if isinstance(self.graph, UnknownGraph):
            if problem.context or options_of(problem.space):
                raise InputError(
                    f"A {'context' if problem.context else 'choice'} needs a known graph, or an UnknownGraph with a "
                    "list of inputs as the levers."
                )
            self.declared = Levers(Names("variable", self.graph), problem.levers)
        else:
            self.dag, self.declared = _system(self.graph, problem)
        self.levers = with_roles(problem.space, self.declared, len(problem.context or ()))
        self.levers.barred = barred
        variables = self.levers.variables
        if isinstance(problem.levers, list | tuple) and hasattr(problem.target, "items"):
            for name, _ in problem.target.items():
                if variables.find(name) is None and self.declared.names.find(name) is not None:
                    raise InputError(f"target names {name!r}, which is an input: it is set, not measured.")
        target = problem.target
        count = problem.target_samples
        if isinstance(target, pd.DataFrame):
            names = columns_among(variables, target, "target")
            rows = sample_rows(names, target)
            target = dict(zip(names, rows.nanmean(0).tolist(), strict=True))
            count = count or len(rows)
        self.target_samples = None if count is None else validation.whole("target_samples", count)
        self.target = Target(variables, target, problem.scale)
        self.domain = domain_of(problem.space, self.levers)
        self.cost = None if problem.cost is None else Cost(problem.cost, self.levers, self.domain)
        self.fidelity = Fidelity.of(problem.fidelity, self.levers, self.domain)
        with prefixed("At full fidelity: "):
            if self.fidelity:
                domain_of(self.fidelity.space(problem.space, self.levers), self.levers).candidates(1)

        self.mechanisms = declared_mechanisms(problem.mechanisms, self.levers)
        if self.unknown is not None:
            self.mechanisms = [mechanism or GP() for mechanism in self.mechanisms]
        self.asks_for_network = _any_nonlinear(self.mechanisms)
        self._exact = None
        if self.asks_for_network and self.dag is not None:
            self._exact = ExactVariables(self.dag, self.levers, self.mechanisms)
        self.exact_names = [] if self._exact is None else self._exact.names

    @cached_property
    def bounds(self) -> Tensor:
        """The domain's `2 x d` least and largest values, for which a pool has to read all its actions."""
        return self.domain.bounds

    @cached_property
    def formulas(self) -> FormulaCheck:
        """What may be wrong with the formulas."""
        return FormulaCheck(self.dag, self.levers, self.mechanisms, self.domain)

    def bounds_with(self, settings: Sequence[Tensor]) -> Tensor:
        """The `2 x d` least and largest values of interest. A context with no bounds has those of these settings."""
        bounds = self.bounds.clone()
        columns = [j for j in self.levers.context_columns if bounds[0, j] == bounds[1, j]]
        if columns and len(settings):
            bounds[:, columns] = torch.stack(torch.stack(list(settings))[:, columns].aminmax(dim=0))
        return bounds

    def with_formulas(self, seen: Observation) -> Observation:
        """An observation with the values that it lacks worked out, where their variables have a formula."""
        if self._exact is None or not self.exact_names:
            return seen
        return replace(seen, rows=self._exact.filled(seen.setting.expand(len(seen.rows), -1), seen.rows))

    def known_from_inputs(self) -> Tensor:
        """Marks of those of the `p` variables that formulas give from the setting alone."""
        is_known = torch.zeros(len(self.levers.variables), dtype=torch.bool)
        if self.dag is None:
            return is_known
        for variable in (i for level in self.dag.levels for i in level):
            is_exact = self.levers.variables[variable] in self.exact_names
            is_known[variable] = is_exact and bool(is_known[list(self.dag.parents[variable])].all())
        return is_known

    @property
    def measured(self) -> list[int]:
        """The positions of the variables whose values show that a run was made: those with no formula, or else all."""
        variables = self.levers.variables
        return [i for i, name in enumerate(variables) if name not in self.exact_names] or list(range(len(variables)))

    def gaps(self, rows: Tensor) -> Tensor:
        """Which of `n x p` values are missing. A variable with a formula needs none."""
        gaps = rows.isnan()
        for name in self.exact_names:
            gaps[:, self.levers.variables.index(name, "A formula")] = False
        return gaps


def _any_nonlinear(mechanisms: Sequence[Mechanism | None]) -> bool:
    return any(one is not None and not isinstance(one, Linear) for one in mechanisms)


def _learned_by_processes(problem: Problem) -> UnknownGraph | None:
    """The graph, if it is unknown and has inputs or a nonlinear mechanism, which no linear mixture can have."""
    graph = problem.graph
    if not isinstance(graph, UnknownGraph):
        return None
    if isinstance(problem.levers, list | tuple):
        return graph
    levers = Levers(Names("variable", graph), problem.levers)
    return graph if _any_nonlinear(declared_mechanisms(problem.mechanisms, levers)) else None


def _certain_part(unknown: UnknownGraph, problem: Problem) -> tuple[nx.DiGraph, list[tuple[int, int]]]:
    """All nodes with the edges that are not learned, and the `(lever, variable)` positions that cannot be edges."""
    graph = required_graph(unknown)
    _, declared = _system(graph, problem)
    for cause, effect in unknown.required:
        if declared.variables.find(effect) is None:
            raise InputError(f"The edge {cause!r} -> {effect!r} is required, but {effect!r} is an input: it is set.")
    levers = with_roles(problem.space, declared, len(problem.context or ()))
    mechanisms = declared_mechanisms(problem.mechanisms, levers)
    if all(isinstance(one, Linear) for one in mechanisms):
        raise InputError(
            "An UnknownGraph with inputs is learned by Gaussian processes, so its mechanisms cannot all be linear. "
            "Leave mechanisms out, or draw a graph. To learn a linear graph, give the levers as {lever: {}} and take "
            "them out of the UnknownGraph."
        )
    causes = fixed_causes(unknown, levers, mechanisms)
    return with_causes(graph, causes, levers.variables), barred_inputs(unknown, causes, levers)


def _system(graph: nx.DiGraph, problem: Problem) -> tuple[Dag, Levers]:
    """The graph of the variables, and the levers followed by the contexts, which leave the graph as inputs do."""
    if not isinstance(problem.context or (), list | tuple):
        raise InputError(f"context must be a list of the graph's nodes, got {problem.context!r}.")
    if not problem.context or not isinstance(graph, nx.DiGraph):
        return system_of(graph, problem.levers)
    nodes = Names("node", graph)
    contexts = [nodes[nodes.index(name, "context")] for name in problem.context]
    if twice := [name for name in contexts if name in (problem.levers or ()) or contexts.count(name) > 1]:
        raise InputError(
            f"context lists {twice[0]!r}, which is a lever or is listed twice. It is given or chosen, not both."
        )
    if isinstance(problem.levers, list | tuple):
        return system_of(graph, [*problem.levers, *contexts])
    dag, given = system_of(graph, contexts)
    return dag, Levers(dag.variables, Levers(dag.variables, problem.levers).spec | given.spec)


def _checked_safety(safety: Any, target: Target) -> float | None:
    if safety is None:
        return None
    if not 0 < (chance := validation.number("safety", safety)) < 1:
        raise InputError(f"safety must be a chance between 0 and 1, such as 0.9, got {chance:g}.")
    if not target.has_limits:
        raise InputError(
            "safety is the chance of keeping the target's limits, and it has none. Add one, such as AtMost."
        )
    return chance


def _checked_pareto(pareto: Any, target: Target) -> bool:
    if validation.flag("pareto", pareto) and target.direction.count_nonzero() < 2:
        raise InputError("pareto=True needs at least two variables that are maximized or minimized.")
    return bool(pareto)


def _checked_trust(trust_graph: Any, graph: nx.DiGraph | UnknownGraph) -> bool:
    if validation.flag("trust_graph", trust_graph) and isinstance(graph, UnknownGraph):
        raise InputError("trust_graph=True allows only the edges that are drawn, so it needs a drawn graph.")
    return bool(trust_graph)


def _opened(problem: Problem) -> tuple[Any, list[tuple[Hashable, Hashable]]]:
    graph = problem.graph
    if not (problem.feedback and isinstance(graph, nx.DiGraph)):
        return graph, []
    _, table = _system(nx.empty_graph(graph, nx.DiGraph), problem)
    # Setting an input cuts it off from its parents, which opens any loop through it.
    measured = nx.DiGraph(graph)
    measured.remove_nodes_from([name for name in graph if table.variables.find(name) is None])
    entries = [name for label in table.spec.values() for name in label]
    entries += [child for name in graph if name not in measured for child in graph[name]]
    cut = feedback_edges(measured, entries)
    opened = nx.DiGraph(graph)
    opened.remove_edges_from(cut)
    return opened, cut


def content_of(problem: Problem) -> list[Any]:
    """All that tells problems apart, but for their mechanisms."""
    graph = problem.graph if isinstance(problem.graph, UnknownGraph) else set(problem.graph.edges)
    names = [item.name for item in fields(problem)[1:] if item.name not in ("mechanisms", "trust_graph", "fidelity")]
    rest = [getattr(problem, name) for name in names]
    # Stored benchmark results know their problem by this list, so a default adds nothing to it.
    if problem.trust_graph:
        rest.append("trust_graph")
    if problem.fidelity:
        rest.append(problem.fidelity)
    return [problem.variables, tuple(problem.levers or problem.variables), graph, *rest]


def _nonlinear_part(problem: Problem) -> list[Any]:
    """Each variable's mechanism, with None for "auto" and for "linear" alike."""
    mechanisms = declared_mechanisms(problem.mechanisms, Levers(Names("variable", problem.variables)))
    return [None if isinstance(mechanism, Linear) else mechanism for mechanism in mechanisms]


class _ReadOnly(dict[Any, Any]):
    """A dict that refuses edits, which a campaign would not see. Unlike a mapping proxy, it can be pickled."""

    def _refuse(self, *args: Any, **kwargs: Any) -> Any:
        raise TypeError("A Problem cannot be changed. Make a new one.")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self),)


def _frozen(indexed: IndexedProblem, *, inputs: bool) -> Any:
    """The levers as the problem keeps them, without the contexts."""
    spec = {name: label for name, label in indexed.declared.spec.items() if name not in indexed.levers.contexts}
    if inputs:
        return tuple(spec)
    return _ReadOnly({name: _ReadOnly(label) if isinstance(label, dict) else label for name, label in spec.items()})


def _by_name(variables: Names, values: Tensor) -> dict[Hashable, float]:
    return _ReadOnly(pair for pair in zip(variables, values.tolist(), strict=True) if not math.isnan(pair[1]))
