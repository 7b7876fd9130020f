"""Collect variables and edges, and refuse what is not a directed graph."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import networkx as nx

from ...definition.graph import cycle_in
from ...errors import InputError
from ..names import DATE_HINT, is_date, unescape

MAX_EDGES = 2_000_000
MAX_DEPTH = 100
_UNDIRECTED = "has no direction. Point it from cause to effect, or remove it."
_CONFOUNDER = "is a hidden confounder, which the model excludes."
_UNCERTAIN = "has an uncertain end, which may hide a confounder. Point it from cause to effect, or remove it."


class Builder:
    """Every `place` says where the file states something, such as "line 3"."""

    def __init__(self) -> None:
        self.graph = nx.DiGraph()
        self.stated = 0

    def variable(self, name: str, place: str, attributes: Mapping[str, Any] | None = None) -> None:
        if not name:
            raise InputError(f"{place}: a variable has no name.")
        marks = {key.lower(): str(value).lower() for key, value in (attributes or {}).items()}
        hidden = any(marks.get(mark) in ("", "true", "yes", "1") for mark in ("latent", "unobserved", "hidden"))
        if hidden or marks.get("observed") in ("no", "false", "0"):
            raise InputError(f"{place}: {name!r} is latent, but the model needs every variable measured.")
        self.graph.add_node(name)

    def reserve(self, count: int, place: str) -> None:
        if self.stated + count > MAX_EDGES:
            raise InputError(f"{place}: the graph has more than the limit of {MAX_EDGES:,} edges.")

    def edge(self, left: str, mark: str, right: str, place: str, attributes: Mapping[str, Any] | None = None) -> None:
        """Add the edge that `mark` draws, with those of its attributes that are numbers."""
        if mark not in ("->", "-->", "<-", "<--"):
            cause = _CONFOUNDER if mark == "<->" else _UNCERTAIN if set(mark) & set("o@") else _UNDIRECTED
            raise InputError(f"{place}: the edge {_shown(left)} {mark} {_shown(right)} {cause}")
        if not left or not right:
            raise InputError(f"{place}: an edge has an end with no name.")
        self.reserve(1, place)
        self.stated += 1
        self.graph.add_nodes_from((left, right))
        source, target = (right, left) if mark[0] == "<" else (left, right)
        self.graph.add_edge(source, target)
        kept = self.graph[source][target]
        for name, value in (attributes or {}).items():
            if (number := _number(value)) is not None and kept.setdefault(name, number) != number:
                raise InputError(
                    f"{place}: the edge {_shown(source)} -> {_shown(target)} is given twice, "
                    f"with {name!r} {kept[name]:g} and {number:g}."
                )

    def finish(self) -> nx.DiGraph:
        if not self.graph:
            raise InputError("there are no variables in it.")
        return self.graph


def require_acyclic(graph: nx.DiGraph) -> None:
    if cycle := cycle_in(graph):
        path = " -> ".join(map(_shown, [*cycle, cycle[0]] if len(cycle) <= 30 else [*cycle[:30], "..."]))
        both = " An edge in both directions has no direction." if len(cycle) == 2 else ""
        raise InputError(f"the graph has a cycle: {path}.{both} If it is a feedback loop, give feedback=True.")


def name_in(cell: str, place: str) -> str:
    if is_date(cell):
        raise InputError(f"{place}: {cell!r} {DATE_HINT}")
    return unescape(cell)


def _number(value: Any) -> float | None:
    with suppress(ValueError, TypeError):
        return number if math.isfinite(number := float(value)) and "_" not in str(value) else None
    return None


def _shown(name: str) -> str:
    return name if name.isprintable() and " " not in name else repr(name)


def check_depth(depth: int, place: str) -> None:
    if depth > MAX_DEPTH:
        raise InputError(f"{place}: the nesting is deeper than the limit of {MAX_DEPTH} levels.")


def drawn(at_left: bool, at_right: bool, left: str, right: str, place: str) -> str:
    """Return the mark of an edge from `left` to `right` that has arrowheads at these ends."""
    if at_left and not at_right:
        raise InputError(
            f"{place}: the edge {_shown(left)} -> {_shown(right)} is drawn with its arrow the other way. "
            "State it from cause to effect."
        )
    return "<->" if at_left else "->" if at_right else "--"


def distinct(names: Mapping[str, str]) -> None:
    """Refuse a label that two nodes share. `names` maps each node's id to its name."""
    owners: dict[str, str] = {}
    for node, name in names.items():
        if owners.setdefault(name, node) != node:
            raise InputError(f"the nodes {owners[name]!r} and {node!r} are both called {name!r}.")
