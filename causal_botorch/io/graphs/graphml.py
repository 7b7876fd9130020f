"""GraphML, with the labels, groups and arrows of yEd."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from xml.parsers import expat

import networkx as nx

from ...errors import InputError
from ..names import escape, unescape
from .builder import Builder, check_depth, distinct, drawn


@dataclass
class _Item:
    """A node or an edge."""

    attributes: dict[str, str]
    place: str
    data: dict[str, str] = field(default_factory=dict)
    label: str = ""
    arrows: dict[str, str] | None = None
    is_group: bool = False


class _Handler:
    """Keeps what matters of each element as it passes, so that no tree is built."""

    def __init__(self) -> None:
        self.parser = expat.ParserCreate()
        self.parser.StartElementHandler, self.parser.EndElementHandler = self.start, self.end
        self.text: list[str] = []
        self.parser.CharacterDataHandler = self.text.append
        self.parser.EntityDeclHandler = self.refuse_entity
        self.items: dict[str, list[_Item]] = {"node": [], "edge": []}
        self.keys: dict[str, str] = {}
        self.defaults: dict[str, dict[str, str]] = {"node": {}, "edge": {}}
        self.open: list[tuple[str, dict[str, str]]] = []
        self.inside: list[_Item] = []
        self.graphs = 0

    def refuse_entity(self, *_: object) -> None:
        raise InputError("it declares XML entities, which can expand without limit and are not read.")

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        place = f"line {self.parser.CurrentLineNumber}"
        check_depth(len(self.open), place)
        if self.open and self.open[-1][0] == "NodeLabel":  # The label's text comes before its children.
            self.label("".join(self.text))
        self.text.clear()
        tag = tag.rpartition(":")[2]
        if not self.open and tag != "graphml":
            raise InputError(f"{place}: this is XML, but <{tag}> is not GraphML.")
        if tag == "hyperedge":
            raise InputError(f"{place}: a hyperedge has no single cause and effect.")
        if tag == "key":
            self.keys[attributes.get("id", "")] = attributes.get("attr.name", attributes.get("id", ""))
        elif tag == "graph" and self.inside:
            self.inside[-1].is_group = True
        elif tag == "graph":
            self.graphs += 1
        elif tag in self.items and self.open[-1][0] == "graph":
            attributes.setdefault("directed", str(self.open[-1][1].get("edgedefault") != "undirected"))
            self.inside.append(_Item(attributes, place))
            self.items[tag].append(self.inside[-1])
        elif tag == "Arrows" and self.inside:
            self.inside[-1].arrows = attributes
        elif tag == "Label":
            self.label(attributes.get("Text", ""))
        self.open.append((tag, attributes))

    def end(self, _: str) -> None:
        tag, attributes = self.open.pop()
        text = "".join(self.text).strip()
        self.text.clear()
        if tag in self.items and self.open[-1][0] == "graph":
            self.inside.pop()
        elif tag == "data" and self.inside and text:
            name = attributes.get("key", "")
            self.inside[-1].data[self.keys.get(name, name)] = text
        elif tag == "default" and self.open[-1][1].get("for") in self.defaults and text:
            owner = self.open[-1][1]
            self.defaults[owner["for"]][self.keys.get(owner.get("id", ""), "")] = text
            if len(self.defaults[owner["for"]]) > 100:
                raise InputError("more keys have defaults than the limit of 100.")
        elif tag in ("NodeLabel", "Label.Text"):
            self.label(text)

    def label(self, text: str) -> None:
        if self.inside and not self.inside[-1].label:
            self.inside[-1].label = " ".join(text.split())


def _name(text: str) -> str:
    return unescape(text) if text.startswith("'\"") else text


def read(text: str) -> nx.DiGraph:
    handler, builder = _Handler(), Builder()
    try:
        handler.parser.Parse(text.lstrip(), True)
    except expat.ExpatError as error:
        raise InputError(f"line {error.lineno}: the XML is broken ({expat.ErrorString(error.code)}).") from None
    if handler.graphs != 1:
        raise InputError(f"there must be one graph in it, but there are {handler.graphs}.")
    nodes = [node for node in handler.items["node"] if not node.is_group]
    numbered = all(re.fullmatch(r"[n\d:]+", node.attributes.get("id", "")) for node in nodes)
    names: dict[str, str] = {}
    for node in nodes:
        identity = node.attributes.get("id", "")
        if identity in names:
            raise InputError(f"{node.place}: two nodes have the id {identity!r}.")
        stored = node.data.get("name") or node.data.get("label") if numbered else None
        names[identity] = node.label or stored or _name(identity)
        builder.variable(names[identity], node.place, handler.defaults["node"] | node.data)
    distinct(names)
    for edge in handler.items["edge"]:
        ends = [edge.attributes.get(end, "") for end in ("source", "target")]
        if unknown := [end for end in ends if end not in names]:
            raise InputError(f"{edge.place}: an edge ends at {unknown[0]!r}, which is a group or no node.")
        left, right = (names[end] for end in ends)
        mark = "->" if edge.attributes["directed"].lower() in ("true", "1") else "--"
        if edge.arrows is not None:
            at_left, at_right = (edge.arrows.get(end, "none") != "none" for end in ("source", "target"))
            mark = drawn(at_left, at_right, left, right, edge.place)
        data = handler.defaults["edge"] | edge.data
        builder.edge(left, mark, right, edge.place, {_name(name): value for name, value in data.items()})
    return builder.finish()


def _stored(name: str) -> str:
    """The inverse of `_name`."""
    cell = escape(name)
    return cell if cell.startswith("'\"") else name


def write(graph: nx.DiGraph, path: Path) -> None:
    """Write a graph whose names are text, and whose edges' attributes are floats."""
    stored = nx.empty_graph(map(_stored, graph), nx.DiGraph)
    for cause, effect, values in graph.edges(data=True):
        stored.add_edges_from([(_stored(cause), _stored(effect), {_stored(k): v for k, v in values.items()})])
    nx.write_graphml_xml(stored, path)
