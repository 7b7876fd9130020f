"""Read a graph from any of the formats, and write one."""

import math
import numbers
import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from functools import partial

import networkx as nx

from ...atomic import PathLike, as_path, replacing
from ...definition.graph import Dag
from ...errors import InputError
from ...validation import flag, listing
from ..names import Matcher, escape, key, quoted
from ..tables import dialect
from ..tables.table import Table, read_table
from ..tables.text import HDF5, ZIP, read_text, reading, signature
from . import dot, gml, graphml, linewise, pruning, tables
from .builder import require_acyclic

MAX_GRAPH_BYTES = 2**28
FORMATS = ("edges", "adjacency", "dot", "graphml", "gml", "sif", "dagitty", "tetrad")
# The other formats are tables.
_PARSERS: dict[str | None, Callable[[str], nx.DiGraph]] = {
    "dot": partial(dot.read, dialect="dot"),
    "dagitty": partial(dot.read, dialect="dagitty"),
    "graphml": graphml.read,
    "gml": gml.read,
    "sif": linewise.read_sif,
    "tetrad": linewise.read_tetrad,
}
_SUFFIXES = {".gv": "dot", ".edgelist": "edges"} | {f".{name}": name for name in FORMATS}
_COMMENTS = r"(?:\s++|//[^\n]*+|#[^\n]*+|/\*.*?\*/)*+"
_OPENING = rf'\b{_COMMENTS}(?:"[^"]*+"|[^\s{{,;"]++)?{_COMMENTS}\{{'
_STARTS = {
    "graphml": r"\s*+<(?:\?xml|!--|!DOCTYPE|graphml)",
    "dot": rf"{_COMMENTS}(?:strict\s++)?(?:di)?graph{_OPENING}",
    "dagitty": rf"{_COMMENTS}(?:dag|pdag|mag|pag){_OPENING}",
    "gml": rf"{_COMMENTS}(?:(?:creator|version)\s[^\n]*+{_COMMENTS})*+graph\s*+\[",
    "tetrad": r"\s*+graph nodes:",
}


def read_graph(
    path: PathLike,
    *,
    format: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    measured: Iterable[Hashable] | None = None,
    transpose: bool = False,
    feedback: bool = False,
) -> nx.DiGraph:
    """Read a directed graph whose variables are named by strings. A self-loop is left out, with a warning.

    Args:
        path: The file, or a folder with `edges.csv` and perhaps `nodes.csv`.
        format: "edges", "adjacency" (a row is a cause), "dot", "graphml", "gml", "sif", "dagitty" or
            "tetrad". By default it is found from the content, and else from the suffix.
        sheet: The sheet of a workbook.
        encoding: The text's encoding, in case it is detected wrongly.
        decimal: The decimal mark of a table, where numbers such as `1,234` leave it open.
        measured: The variables that the samples have. Others are left out with a warning, and each path through
            them becomes an edge.
        transpose: Whether to turn every edge round, for a matrix in which a column is a cause.
        feedback: Whether to keep cycles, for a `Problem` with `feedback=True`.

    Returns:
        The graph. Numbers on edges, such as `weight`, are edge attributes. A database's words for activation and
        inhibition become the attribute `sign`.

    Raises:
        InputError: If the file cannot be read, or has an edge without a direction, a confounder, a latent variable or
            a cycle. The message names the place.

    Example:
        >>> cb.write_graph(nx.DiGraph([("raf", "mek"), ("mek", "erk")]), "edges.csv")
        >>> list(cb.read_graph("edges.csv").edges)
        [('raf', 'mek'), ('mek', 'erk')]
    """
    names = None if measured is None else Matcher("measured variable", measured).names
    graph = as_written(path, format=format, sheet=sheet, encoding=encoding, decimal=decimal)
    graph = graph.reverse() if flag("transpose", transpose) else graph
    return usable(graph, path, names, feedback=flag("feedback", feedback))


def usable(
    graph: nx.DiGraph, path: PathLike, measured: Iterable[Hashable] | None = None, *, feedback: bool = False
) -> nx.DiGraph:
    """What the model can hold of the graph from this file."""
    with reading(path):
        if measured is not None:
            graph = pruning.only_measured(graph, measured, path)
        graph = graph.copy() if graph.graph or nx.number_of_selfloops(graph) else graph
        graph.graph.clear()
        pruning.drop_self_loops(graph, path)
        if not feedback:
            require_acyclic(graph)
        return graph


def as_written(
    path: PathLike,
    *,
    format: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> nx.DiGraph:
    """The graph in a file, with any cycles. Its attributes may say that it `is_matrix`, or give the symbols' `ids`."""
    if format is not None and format not in FORMATS:
        raise InputError(f"format must be one of {listing(FORMATS)}, got {format!r}.")
    if as_path(path).is_dir():
        edges, nodes = as_path(path) / "edges.csv", as_path(path) / "nodes.csv"
        graph = as_written(edges, format=format, sheet=sheet, encoding=encoding, decimal=decimal)
        if not nodes.exists():
            return graph
        with reading(nodes):
            return tables.add_nodes(graph, read_table(nodes, tables.NODE_HEADINGS, encoding=encoding))
    with reading(path):
        if sheet is not None or signature(path) in (ZIP, HDF5):
            if format not in (None, "edges", "adjacency"):
                raise InputError(f"a workbook cannot hold the format {format!r}.")
            return tables.read(read_table(path, tables.HEADINGS, sheet=sheet, decimal=decimal), format)
        text, encoding = read_text(path, encoding, MAX_GRAPH_BYTES, set())
        text = text.replace("\r\n", "\n").replace("\r", "\n")
        if (format := format or _detect(text, path)) in _PARSERS:
            return _PARSERS[format](text)
        table = Table(*dialect.split(text, encoding, tables.HEADINGS), tables.HEADINGS, decimal)
        return tables.read(table, format)


def _detect(text: str, path: PathLike) -> str | None:
    for name, start in _STARTS.items():
        if re.match(start, text, re.IGNORECASE | re.DOTALL):
            return name
    suffix = re.sub(r"\.gz$", "", as_path(path).name.lower()).rpartition(".")[2]
    if f".{suffix}" in _SUFFIXES:
        return _SUFFIXES[f".{suffix}"]
    if re.search(r"^Graph Nodes:\s*$", text[:100_000], re.MULTILINE):  # Below the log of a search.
        return "tetrad"
    relation = r"(?:pp|pd|activates|inhibits|regulates|->|-->)"
    return "sif" if re.match(rf"\s*+[^\s,;]++[ \t]++{relation}[ \t]++[^\s,;]", text) else None


def write_graph(graph: nx.DiGraph, path: PathLike) -> None:
    """Write a graph to a file, whole or not at all.

    `read_graph` gives back the same variables, named by their text, and the same edges with those
    attributes that are numbers. It needs `feedback=True` for a graph with cycles. Only GraphML keeps the order
    of the variables.

    Args:
        graph: The graph.
        path: A name that ends in .csv, .tsv or .xlsx for an edge list, or in .graphml.

    Raises:
        InputError: If the suffix is another, or the graph would not be read back as it is, as with a self-loop.
    """
    Dag(nx.create_empty_copy(graph) if isinstance(graph, nx.DiGraph) else graph)
    if looped := list(nx.nodes_with_selfloops(graph)):
        raise InputError(f"The self-loop of {listing(looped)} would not be read back. Remove it.")
    suffix = as_path(path).suffix.lower()
    if suffix not in (".csv", ".tsv", ".xlsx", ".graphml"):
        raise InputError(f"Cannot write {path}: a graph's name must end in .csv, .tsv, .xlsx or .graphml.")
    names = [str(name) for name in graph]
    if "" in names or len(set(names)) < len(names):
        raise InputError("Every variable's name must be text that is not empty and is no other variable's.")
    plain = nx.empty_graph(names, nx.DiGraph)
    for a, b, data in graph.edges(data=True):
        plain.add_edges_from([(str(a), str(b), {str(k): float(v) for k, v in data.items() if _is_finite(v)})])
    if suffix == ".graphml":
        with replacing(path) as temporary:
            graphml.write(plain, temporary)
        return
    keys = list(dict.fromkeys(name for *_, values in plain.edges(data=True) for name in values))
    if clash := [name for name in keys if key(name) in ("source", "target", "")]:
        raise InputError(f"An edge list has no room for the attribute {clash[0]!r}. Write a .graphml.")
    rows: list[list[str | float]] = [["source", "target", *map(escape, keys)]]
    # Quotation marks say that names which differ only in case are meant to.
    alike = Counter(map(key, names))
    cells = {name: quoted(name) if alike[key(name)] > 1 else escape(name) for name in names}
    for a, b, values in plain.edges(data=True):
        # An edge from "source" to "target" must not pass for a repeated header.
        cause = quoted(a) if key(a) == "source" else cells[a]
        rows.append([cause, cells[b], *(values.get(name, "") for name in keys)])
    rows += [[cells[str(name)], *[""] * (len(keys) + 1)] for name in nx.isolates(graph)]
    dialect.write_table(path, rows, dialect.Dialect(delimiter="\t" if suffix == ".tsv" else ","))


def _is_finite(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
