"""An `UnknownGraph`'s constraints by position. In the searches a set of variables is the bits of an int."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass

import networkx as nx
import numpy as np

from .unknown import UnknownGraph

# Each variable's set of parents.
Parents = tuple[int, ...]
# Called with the share of the work that is done.
Progress = Callable[[float], None]


def members(bits: int) -> list[int]:
    """The positions in a set, ascending."""
    found = []
    while bits:
        lowest = bits & -bits
        found.append(lowest.bit_length() - 1)
        bits ^= lowest
    return found


def as_bits(mask: np.ndarray) -> int:
    """The set of the true entries of a boolean vector."""
    return int.from_bytes(np.packbits(mask, bitorder="little").tobytes(), "little")


def as_matrix(parents: Sequence[int]) -> np.ndarray:
    """The `p x p` boolean matrix of a graph, indexed `[child, parent]`."""
    p = len(parents)
    packed = np.frombuffer(b"".join(bits.to_bytes(p // 8 + 1, "little") for bits in parents), np.uint8)
    return np.unpackbits(packed.reshape(p, -1), axis=1, count=p, bitorder="little").astype(bool)


def as_digraph(variables: Iterable[Hashable], edges: np.ndarray) -> nx.DiGraph:
    """The graph with a `p x p` boolean matrix, indexed `[child, parent]`."""
    names = list(variables)
    graph = nx.DiGraph()
    graph.add_nodes_from(names)
    graph.add_edges_from((names[parent], names[child]) for parent, child in np.argwhere(edges.T))
    return graph


def reaches(parents: Sequence[int], source: int, targets: int) -> bool:
    """Whether `source` is in the set `targets`, or is an ancestor of one of them."""
    goal, seen = 1 << source, targets
    while targets and not seen & goal:
        lowest = targets & -targets
        new = parents[lowest.bit_length() - 1] & ~seen
        seen |= new
        targets = targets ^ lowest | new
    return bool(seen & goal)


def neutral_order(graph: UnknownGraph, rng: np.random.Generator) -> np.ndarray:
    """The variables' positions, in a shuffle that depends on their names and not on how they are listed."""
    return np.argsort([str(name) for name in graph], kind="stable")[rng.permutation(len(graph))]


@dataclass(frozen=True)
class Rules:
    """Which edges are `required` and which `allowed`, as `p x p` masks indexed `[child, parent]`."""

    required: np.ndarray
    allowed: np.ndarray
    max_parents: int

    @classmethod
    def of(cls, graph: UnknownGraph, order: np.ndarray) -> "Rules":
        """The constraints, with the variables taken in this order."""
        names, p = list(graph), len(graph)
        place = {names[i]: k for k, i in enumerate(order)}
        required, allowed, tier = np.zeros((p, p), bool), ~np.eye(p, dtype=bool), np.full(p, np.nan)
        for cause, effect in graph.required:
            required[place[effect], place[cause]] = True
        for cause, effect in graph.forbidden:
            allowed[place[effect], place[cause]] = False
        for k, group in enumerate(graph.tiers):
            tier[[place[name] for name in group]] = k
        allowed &= ~(tier[:, None] < tier) & ~required.T
        return cls(required, allowed, p if graph.max_parents is None else graph.max_parents)

    def random_order(self, rng: np.random.Generator) -> list[int]:
        """A causal order that has every required edge, with the variables that can have few parents early."""
        p = len(self.required)
        key = self.allowed.sum(1) - self.allowed.sum(0) + rng.random(p)
        return list(nx.lexicographical_topological_sort(as_digraph(range(p), self.required), key.item))
