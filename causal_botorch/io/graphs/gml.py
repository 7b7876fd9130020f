"""GML: nested lists of keys and values."""

import html
import re
from typing import Any

import networkx as nx

from ...errors import InputError
from .builder import Builder, check_depth, distinct, drawn

_TOKEN = re.compile(r'\s++|#[^\n]*+|"[^"]*+"|[\[\]]|[^\s\[\]"]++|"')
Entries = list[tuple[str, Any, int]]


def _parse(text: str) -> Entries:
    """Return `(key, value, line)` entries, where a value is text or more entries."""
    stack: list[Entries] = [[]]
    name, line = None, 1
    for match in _TOKEN.finditer(text):
        token = match[0]
        if token.isspace() or token[0] == "#":
            pass
        elif token == '"':
            raise InputError(f"line {line}: a quotation mark is never closed.")
        elif name is None and token == "]" and len(stack) > 1:
            stack.pop()
        elif token == "]" or (name is None and token[0] in '["'):
            raise InputError(f"line {line}: unexpected {token[:60]!r}.")
        elif name is None:
            name = token
        else:
            value: Any = [] if token == "[" else html.unescape(token[1:-1]) if token[0] == '"' else token
            stack[-1].append((name, value, line))
            name = None
            if token == "[":
                check_depth(len(stack), f"line {line}")
                stack.append(value)
        line += token.count("\n")
    if name is not None or len(stack) > 1:
        raise InputError(f"line {line}: the file ends too early. Is a ']' missing?")
    return stack[0]


def _values(entries: Entries) -> dict[str, str]:
    return {name: value for name, value, _ in entries if isinstance(value, str)}


def _lists(entries: Entries, kind: str) -> list[tuple[Entries, str]]:
    return [(v, f"line {line}") for name, v, line in entries if name.lower() == kind and isinstance(v, list)]


def read(text: str) -> nx.DiGraph:
    graphs = _lists(_parse(text), "graph")
    if len(graphs) != 1:
        raise InputError(f"there must be one graph in it, but there are {len(graphs)}.")
    graph, builder, names = graphs[0][0], Builder(), {}
    for entries, place in _lists(graph, "node"):
        node = _values(entries)
        if "id" not in node or node["id"] in names:
            raise InputError(f"{place}: a node needs an id of its own.")
        if node.get("isGroup") != "1":
            names[node["id"]] = node.get("label") or node.get("name") or node["id"]
            builder.variable(names[node["id"]], place, node)
    distinct(names)
    directed = _values(graph).get("directed") == "1"
    for entries, place in _lists(graph, "edge"):
        edge = _values(entries)
        ends = [edge.pop("source", ""), edge.pop("target", "")]
        if unknown := [end for end in ends if end not in names]:
            raise InputError(f"{place}: an edge ends at {unknown[0]!r}, which is no variable's id.")
        left, right = (names[end] for end in ends)
        if not directed:
            raise InputError(f"{place}: the edge {left!r} -- {right!r} has no direction: 'directed 1' is not set.")
        style = next((_values(graphics) for graphics, _ in _lists(entries, "graphics")), {})
        arrow = style.get("arrow", "last")
        at_left = arrow in ("first", "both") or style.get("sourceArrow", "none") != "none"
        at_right = style.get("targetArrow", "none" if "sourceArrow" in style else "standard") != "none"
        mark = drawn(at_left, at_right and arrow in ("last", "both"), left, right, place)
        builder.edge(left, mark, right, place, {k: v for k, v in edge.items() if k not in ("id", "key", "label")})
    return builder.finish()
