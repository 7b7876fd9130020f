"""What is certain of an `UnknownGraph` whose other edges the Gaussian processes learn."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import networkx as nx

from ..definition import arithmetic
from ..definition.levers import Levers
from ..discovery.unknown import UnknownGraph
from ..errors import InputError, prefixed
from ..models.mechanisms.formula import Formula
from ..models.mechanisms.gp.mechanism import GP
from ..models.mechanisms.protocol import Mechanism
from ..validation import Names, listing, near_match

# By each variable that does not learn its causes, all that it has.
FixedCauses = dict[Hashable, list[Hashable]]


def required_graph(unknown: UnknownGraph) -> nx.DiGraph:
    """All nodes, with the required edges."""
    graph = nx.empty_graph(list(unknown), nx.DiGraph)
    graph.add_edges_from(unknown.required)
    return graph


def fixed_causes(unknown: UnknownGraph, levers: Levers, mechanisms: Sequence[Mechanism | None]) -> FixedCauses:
    """The nodes that cause each variable whose mechanism is no Gaussian process.

    A formula has those that it names. Any other has its required causes, or else every input that it may have.

    Args:
        unknown: The graph.
        levers: The levers and contexts, with their choices.
        mechanisms: That of each variable, with None for "auto".
    """
    inputs = [name for name in unknown if levers.variables.find(name) is None]
    result: FixedCauses = {}
    for name, mechanism in zip(levers.variables, mechanisms, strict=True):
        if mechanism is None or isinstance(mechanism, GP):
            continue
        required = [cause for cause, effect in unknown.required if effect == name]
        if isinstance(mechanism, Formula):
            result[name] = required + _named_nodes(mechanism, name, unknown, levers)
        else:
            result[name] = required or [cause for cause in inputs if _is_allowed(unknown, cause, name)]
    with prefixed("A formula requires an edge from each name in it. "):
        replace(unknown, required=[*unknown.required, *_edges(result)], max_parents=None)
    return result


def with_causes(graph: nx.DiGraph, causes: FixedCauses, variables: Names) -> nx.DiGraph:
    """A copy of the graph with the edges from these causes.

    An input without any edge stays so. It may enter every variable as it is, and one edge would tie it to that one.
    """
    result = nx.DiGraph(graph)
    result.add_edges_from(
        (cause, effect) for cause, effect in _edges(causes) if variables.find(cause) is not None or graph[cause]
    )
    return result


def barred_inputs(unknown: UnknownGraph, causes: FixedCauses, levers: Levers) -> list[tuple[int, int]]:
    """The positions `(lever, variable)` of the inputs that are none of a variable's fixed causes."""
    inputs = [name for name in unknown if levers.variables.find(name) is None]
    return [
        (column, levers.variables.index(effect, "A mechanism"))
        for effect, own in causes.items()
        for name in inputs
        if name not in own
        for column in levers.inputs[name]
    ]


def forbidden_columns(unknown: UnknownGraph, levers: Levers) -> frozenset[tuple[int, int]]:
    """The `(column, variable)` positions that cannot be edges. The columns are the levers, and then the variables."""
    columns = {name: [len(levers) + i] for i, name in enumerate(levers.variables)}
    columns = {name: own for name, own in levers.inputs.items() if name in set(unknown)} | columns
    return frozenset(
        (column, variable)
        for cause, own in columns.items()
        for variable, effect in enumerate(levers.variables)
        if (unknown.forbidden or unknown.tiers) and not _is_allowed(unknown, cause, effect)
        for column in own
    )


def _is_allowed(unknown: UnknownGraph, cause: Hashable, effect: Hashable) -> bool:
    tier = {name: place for place, group in enumerate(unknown.tiers) for name in group}
    is_backwards = cause in tier and effect in tier and tier[cause] > tier[effect]
    return not is_backwards and (cause, effect) not in unknown.forbidden


def _edges(causes: Mapping[Hashable, Sequence[Hashable]]) -> list[tuple[Any, Any]]:
    return [(cause, effect) for effect, own in causes.items() for cause in own]


def _named_nodes(formula: Formula, variable: Hashable, unknown: UnknownGraph, levers: Levers) -> list[Hashable]:
    """The nodes that a variable's formula names. An option, as in `solvent=THF`, names its choice."""
    node_of = {str(levers.names[j]): name for name, columns in levers.inputs.items() for j in columns}
    node_of |= {str(name): name for name in unknown}
    names = arithmetic.names_in(arithmetic.parse(formula.text))
    for name in names:
        if node_of.get(name) == variable:
            raise InputError(f"The formula of {variable!r} names itself.")
        if name not in node_of and name not in arithmetic.CONSTANTS:
            close = near_match(name, list(node_of))
            hint = f"Those are {listing(node_of)}." if close is None else f"Did you mean {close!r}?"
            raise InputError(f"The formula of {variable!r} names {name!r}, which is no variable and no input. {hint}")
    nodes = set(unknown)
    return [node_of[name] for name in names if name in node_of and node_of[name] in nodes]
