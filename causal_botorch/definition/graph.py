"""A validated causal graph, by position."""

from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import Any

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
            cycle = cycle_in(graph)
            path = " -> ".join(repr(name) for name in [*cycle, cycle[0]])
            raise InputError(
                f"graph has a cycle: {path}. The model needs an acyclic graph, unless a Problem has feedback=True."
            ) from None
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


def cycle_in(graph: nx.DiGraph) -> list[Any]:
    """The nodes of some cycle in order, or none. It takes linear time, which `nx.find_cycle` does not promise."""
    part = next((part for part in nx.strongly_connected_components(graph) if len(part) > 1), None)
    if part is None:
        return list(nx.nodes_with_selfloops(graph))[:1]
    name = next(name for name in graph if name in part)
    walk: dict[Any, int] = {}
    while name not in walk:
        walk[name] = len(walk)
        name = next(child for child in graph[name] if child in part)
    return list(walk)[walk[name] :]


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


def feedback_edges(graph: nx.DiGraph, entries: Iterable[Hashable]) -> list[tuple[Hashable, Hashable]]:
    """A few edges without which there is no cycle, and of which none could be put back.

    They point back against the flow. A loop is opened where most enters it, by edges from outside or as one of the
    `entries` at which levers act. Of equals, it is opened where that cuts fewest edges, and then at the first listed.
    """
    place, entries = {name: i for i, name in enumerate(graph)}, set(entries)
    kept, cut = nx.DiGraph(graph), list(nx.selfloop_edges(graph))
    kept.remove_edges_from(cut)
    loops = [nodes for nodes in nx.strongly_connected_components(kept) if len(nodes) > 1]
    while loops:
        loop = nx.DiGraph(kept.subgraph(loops.pop()))
        inflow = {v: len(kept.pred[v]) - len(loop.pred[v]) + (v in entries) for v in loop}
        first = min([(-inflow[v], len(loop.pred[v]), place[v], v) for v in loop])[-1]
        cut += (closing := list(loop.in_edges(first)))
        kept.remove_edges_from(closing)
        loop.remove_node(first)
        loops += [nodes for nodes in nx.strongly_connected_components(loop) if len(nodes) > 1]
    needed = []
    for cause, effect in sorted(cut, key=lambda edge: (place[edge[0]], place[edge[1]])):
        if nx.has_path(kept, effect, cause):
            needed.append((cause, effect))
        else:
            kept.add_edge(cause, effect)
    return needed
