"""What `suggest` works with when no graph is given."""

from typing import Any

import networkx as nx

from ..discovery.unknown import MOST_VARIABLES, UnknownGraph
from ..errors import InputError
from ..io.notes import note
from ..report.words import count
from .study import Study

# In variables squared times settings. This much takes a few minutes.
_MOST_WORK = 500_000


def graph_for(study: Study, knowledge: dict[str, Any]) -> UnknownGraph | nx.DiGraph:
    """One to be learned. If that is impossible or very slow, only the edges that the `knowledge` requires."""
    p, settings = len(study.variables), len(study.groups)
    if p > MOST_VARIABLES:
        reason = f"one can be learned on at most {MOST_VARIABLES} variables"
    elif p * p * settings > _MOST_WORK:
        reason = f"learning one on {p} variables and {count(settings, 'setting')} would be very slow"
    else:
        note("Graph: none was given, so it is learned from the data.")
        return UnknownGraph(study.variables, **knowledge)
    graph = nx.empty_graph(study.variables, nx.DiGraph)
    graph.add_edges_from(knowledge["required"])
    if not nx.is_directed_acyclic_graph(graph):
        raise InputError(
            f"The edges of --require form a cycle: {' -> '.join(str(a) for a, _ in nx.find_cycle(graph))}."
        )
    edges = "only the edges of --require" if graph.edges else "no edges"
    note(
        f"Graph: none was given, and {reason}, so the model has {edges}. What a lever moves is learned from its "
        "samples. For a graph, give --graph, or fewer --variables."
    )
    return graph
