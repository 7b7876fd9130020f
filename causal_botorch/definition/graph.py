"""A validated causal graph, by position."""

from collections.abc import Hashable, Iterable
from functools import cached_property

import networkx as nx
import torch
from torch import Tensor

from ..errors import InputError
from ..validation import Names, require_room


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

    def as_digraph(self) -> nx.DiGraph:
        graph = nx.empty_graph(self.variables, nx.DiGraph)
        graph.add_edges_from((self.variables[parent], self.variables[child]) for parent, child in self.edges)
        return graph

    @cached_property
    def padded_parents(self) -> Tensor:
        """The `p x k` parents, padded with the position `p`."""
        k = max(map(len, self.parents))
        return torch.tensor([parents + [len(self)] * (k - len(parents)) for parents in self.parents], dtype=torch.long)

    def edge_ends(self, device: torch.device | None = None) -> tuple[Tensor, Tensor]:
        """The parents of `edges`, and their children."""
        parents, children = torch.tensor(self.edges, device=device).long().reshape(-1, 2).T.contiguous()
        return parents, children


def dag_for_model(graph: nx.DiGraph) -> Dag:
    """Validate a graph. One that no model can hold is refused before its edges are read."""
    if isinstance(graph, nx.DiGraph) and len(graph):
        sizes = [len(parents) for parents in graph.pred.values()]
        require_room(sum((k + 1) ** 2 for k in sizes), f"its parent sets, of up to {max(sizes):,} parents,")
    return Dag(graph)


def bypassed(graph: nx.DiGraph, nodes: Iterable[Hashable]) -> nx.DiGraph:
    """A copy without these nodes, in which each one's parents point at its children."""
    graph = nx.DiGraph(graph)
    for node in nodes:
        graph.add_edges_from([(a, b) for a in graph.pred[node] for b in graph[node] if a != b])
        graph.remove_node(node)
    return graph
