"""Cut a graph down to what the model can hold: measured variables, and no self-loops."""

from collections.abc import Collection, Hashable, Iterable
from typing import Any

import networkx as nx

from ...atomic import PathLike
from ...errors import InputError
from ...validation import listing, near_match
from ..names import DATE_HINT, is_date, key, letters
from ..notes import warn


def drop_self_loops(graph: nx.DiGraph, path: PathLike) -> None:
    if looped := list(nx.nodes_with_selfloops(graph)):
        graph.remove_edges_from((name, name) for name in looped)
        warn(f"{path}: the self-loop of {listing(looped)} was left out. It only rescales the variable's other causes.")


def nearest_measured(graph: nx.DiGraph, name: Any, measured: Collection[Any]) -> list[Any]:
    """The measured variables that `name` acts on, directly or through others that are not measured."""
    found, seen, stack = list[Any](), {name}, [name]
    while stack:
        for child in graph[stack.pop()]:
            if child not in seen:
                seen.add(child)
                (found if child in measured else stack).append(child)
    return found


def only_measured(graph: nx.DiGraph, columns: Iterable[Hashable], path: PathLike) -> nx.DiGraph:
    """The graph of the variables among `columns`, with an edge for each path through the others."""
    names = {key(name): str(name) for name in columns}
    ids = graph.graph.get("ids", {})
    if sum(key(name) in names for name in ids.values()) > sum(key(name) in names for name in graph):
        graph = nx.relabel_nodes(graph, ids)
    measured = dict.fromkeys(name for name in graph if key(name) in names)
    if not (absent := [name for name in graph if name not in measured]):
        return graph
    taken = set(map(key, measured))
    others = [name for text, name in names.items() if text and text not in taken]
    if 2 * len(measured) < min(len(graph), 3):
        raise InputError(
            f"the samples have no column for the variable {listing(absent)}. They have {listing(names.values())}."
        )
    _refuse_misspellings(absent, others)
    result = nx.empty_graph(measured, nx.DiGraph)
    result.add_edges_from(graph.subgraph(measured).edges(data=True))
    bridges = [(a, b) for a in measured for b in nearest_measured(graph, a, measured) if not graph.has_edge(a, b)]
    result.add_edges_from(bridges)
    text = f"{path}: these are not measured, and were left out of the graph: {listing(absent)}."
    if len(absent) * len(others) < 2000 and (
        close := next(filter(None, (near_match(n, others) for n in absent)), None)
    ):
        text += f" Is the column {close!r} one of them?"
    if bridges:
        text += f" Paths through them became the edges {listing(f'{a} -> {b}' for a, b in bridges)}."
    if shared := [name for name in absent if sum(child in measured for child in graph[name]) > 1]:
        text += f" {listing(shared)} acts on several measured variables, and is now a hidden common cause of them."
    warn(text)
    return result


def _refuse_misspellings(absent: list[Any], others: list[str]) -> None:
    """A variable that is measured under a slightly different name must not be dropped."""
    by_letters = {letters(name): name for name in others}
    for name in absent:
        if (column := by_letters.get(letters(name))) is not None:
            raise InputError(f"the samples have no column for the variable {name!r}. Is it the column {column!r}?")
    if date := next(filter(is_date, others), None):
        raise InputError(f"the samples have no column for the variable {listing(absent)}. Their {date!r} {DATE_HINT}")
