"""A validated causal graph, by position."""

import networkx as nx

from .checks import Names
from .errors import InputError


class Dag:
    """A snapshot of a `networkx.DiGraph` that is known to be acyclic.

    Attributes:
        variables: The `p` names, in the order of `list(graph)`.
        parents: For each variable, its parents' positions, ascending.
        levels: Positions grouped so that every parent is in an earlier group than its child.
    """

    def __init__(self, graph: nx.DiGraph) -> None:
        if not isinstance(graph, nx.Graph):
            raise InputError(f"graph must be a networkx.DiGraph, got {type(graph).__name__}.")
        if not graph.is_directed():
            raise InputError("graph is undirected. Pass a networkx.DiGraph, with edges from cause to effect.")
        if len(graph) == 0:
            raise InputError("graph has no variables.")
        self.variables = Names("variable", graph)
        position = {name: i for i, name in enumerate(graph)}
        try:
            self.levels = [sorted(position[v] for v in level) for level in nx.topological_generations(graph)]
        except nx.NetworkXUnfeasible:
            cycle = [edge[0] for edge in nx.find_cycle(graph)]
            path = " -> ".join(repr(name) for name in [*cycle, cycle[0]])
            raise InputError(f"graph has a cycle: {path}. The model needs an acyclic graph.") from None
        self.parents = [sorted(position[parent] for parent in graph.pred[name]) for name in graph]

    def __len__(self) -> int:
        return len(self.variables)

    @property
    def edges(self) -> list[tuple[int, int]]:
        """The `(parent, child)` positions, by child and then by parent."""
        return [(parent, child) for child, parents in enumerate(self.parents) for parent in parents]
