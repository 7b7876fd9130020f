"""SIF and Tetrad text, which have an edge to a line."""

import re

import networkx as nx

from ...errors import InputError
from .builder import Builder

# Relations that Cytoscape and Pathway Commons define as symmetric, and marks that other programs write.
NOT_DIRECTED = dict.fromkeys(
    ["pp", "gl", "mp", "pm", "--", "---", "undirected", "mutual", "binds", "binding", "interacts"], "--"
)
NOT_DIRECTED |= dict.fromkeys(
    ["interacts with", "interacts-with", "interacts_with", "in-complex-with", "neighbor-of", "reacts-with"],
    "--",
)
NOT_DIRECTED |= {"<->": "<->", "bidirected": "<->", "o->": "o->", "<-o": "<-o", "o-o": "o-o"}
_TETRAD_EDGE = re.compile(r"(?:\d+\.\s+)?(\S+)\s+([<o-]-[>o-])\s+(\S+)")


def mark_of(relation: str) -> str:
    """Return the mark for a word that stands between a source and a target."""
    return relation if relation in ("<-", "<--") else NOT_DIRECTED.get(relation.lower(), "->")


def read_sif(text: str) -> nx.DiGraph:
    builder = Builder()
    separator = "\t" if "\t" in text else None  # With tabs, names may hold spaces.
    for number, line in enumerate(text.split("\n"), 1):
        cells, place = [cell.strip() for cell in line.split(separator) if cell.strip()], f"line {number}"
        if len(cells) == 2:
            raise InputError(f"{place}: expected a source, a relation and a target, found {line[:60]!r}.")
        if cells:
            builder.variable(cells[0], place)
        for target in cells[2:]:
            builder.edge(cells[0], mark_of(cells[1]), target, place)
    return builder.finish()


def read_tetrad(text: str) -> nx.DiGraph:
    builder, section = Builder(), ""
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        place, edge = f"line {number}", _TETRAD_EDGE.match(line)
        if edge:
            for name in (edge[1], edge[3]):
                if name not in builder.graph:
                    raise InputError(f"{place}: {name!r} is not listed under 'Graph Nodes:'.")
            builder.edge(edge[1], edge[2], edge[3], place)
        elif line.endswith(":") or line.lower().startswith(("graph nodes:", "graph attributes")):
            section, _, line = line.partition(":")
            section = section.lower()
        elif line and section == "graph edges":
            raise InputError(f"{place}: expected an edge such as '1. A --> B', found {line[:60]!r}.")
        if section == "graph nodes" and not edge:
            for name in filter(None, map(str.strip, re.split("[;,]" if re.search("[;,]", line) else r"\s", line))):
                builder.variable(name, place, {"latent": name[0] == "(" and name[-1] == ")"})
    return builder.finish()
