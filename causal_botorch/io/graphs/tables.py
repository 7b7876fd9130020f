"""Edge lists, and telling them from matrices."""

import re
from itertools import compress

import networkx as nx
import numpy as np

from ...definition.numerals import is_missing, is_number
from ...errors import InputError
from ...validation import listing
from ..names import Matcher, key, letters, respelled, unescape
from ..notes import note, warn
from ..tables.table import Table
from . import databases, matrix
from .builder import Builder, name_in
from .linewise import mark_of

_ENDS = [
    *databases.SYMBOL_ENDS,
    ("source", "target"),
    ("from", "to"),
    ("cause", "effect"),
    ("parent", "child"),
    ("regulator", "target"),
    ("tf", "target"),
    ("src", "dst"),
    *databases.ENDS,
]
# These say which end comes first, but not that the edge has a direction. BEELINE writes `Gene1,Gene2,Type`.
_NUMBERED_ENDS = [
    (f"{noun}{first}", f"{noun}{second}")
    for noun in ("gene", "node", "protein", "variable", "var")
    for first, second in ("12", "ab")
]
HEADINGS = {heading for pair in [*_ENDS, *_NUMBERED_ENDS] for heading in pair}
NODE_HEADINGS = ("node", "variable", "id", "name")
_REFERENCES = re.compile(r"pmid|pubmed|references?$")
_RELATIONS = {"type", "edge", "edge_type", "edge type", "interaction", "relation", "direction", "mark"}
_RELATIONS |= {"interaction_type"}


def read(table: Table, kind: str | None) -> nx.DiGraph:
    """Read "edges" or an "adjacency" matrix, or with None whichever the table is."""
    if any(key(name).replace(" ", "_") == "source_genesymbol" for name in table.header):
        table.header = [name.replace(" ", "_") for name in table.header]
    keys = list(map(key, table.header))
    ends = next((pair for pair in _ENDS if set(pair) <= set(keys)), None)
    if kind != "edges" and matrix.is_bare(table):
        raise InputError(
            f"row {table.header_row}: this is a matrix with no names. Put the variables' names in a row above it."
        )
    if kind == "adjacency" or (kind is None and (ends is None or len(table) == len(keys) - 1)):
        labels = matrix.row_names(table, keys, ends or ())
        if labels is not None:
            return matrix.read(table, labels)
        is_square = sum(map(bool, keys)) == len(table) and not is_number(keys[0])
        is_square = is_square and all(table.holds_numbers(i) for i, name in enumerate(keys[:2]) if name)
        if kind or (ends is None and (is_square or not keys[0])):
            return matrix.read(table, None if keys[0] and table.holds_numbers(0) else 0)
    if ends is None and (positions := _ends_by_letters(table)) is not None:
        table.refuse_overflow()
        return _edges(table, *positions, is_export=True)
    if ends is None:
        if len(keys) > 2 and not table.above and all(map(databases.is_sign, {keys[2], *table.text(2)})):
            _restore_first_row(table, ["source", "target", "sign"])  # As TRRUST has it.
            return _edges(table, 0, 1, is_export=True)
        _restore_first_edge(table, kind == "edges")
        return _edges(table, 0, 1)
    table.refuse_overflow()
    found = Matcher("heading", ends).require(table.header)
    source, target = found[ends[0]], found[ends[1]]
    graph = _edges(table, source, target, is_export=ends in databases.SYMBOL_ENDS or "mor" in keys)
    if ends[0] == "source_genesymbol" and {"source", "target"} <= set(keys):
        symbols = table.text(source) + table.text(target)
        ids = table.text(keys.index("source")) + table.text(keys.index("target"))
        graph.graph["ids"] = dict(zip(symbols, ids, strict=True))
    return graph


def _ends_by_letters(table: Table) -> tuple[int, int] | None:
    """Find the columns of cause and effect under headings that are numbered, or are punctuated in another way."""
    headings = list(map(letters, table.header))
    for pair in [*_ENDS, *_NUMBERED_ENDS]:
        if not all(letters(name) in headings for name in pair):
            continue
        source, target = (headings.index(letters(name)) for name in pair)
        if pair in _NUMBERED_ENDS:
            cause = table.header[source]
            effect = table.header[target]
            # Networks of co-expression and of binding have such headings too, and no direction.
            signs = databases.sign_columns(list(map(key, table.header)))
            is_signed = any(databases.is_sign(cell) for column in signs for cell in set(table.text(column)))
            if not is_signed and "edgeweight" not in headings:
                raise InputError(
                    f"row {table.header_row}: cannot tell cause from effect by {cause!r} and {effect!r}. "
                    "If the edges have a direction, call these columns source and target."
                )
            note(f"In the graph, {cause!r} was read as the cause, and {effect!r} as the effect.")
        return source, target
    return None


def add_nodes(graph: nx.DiGraph, table: Table) -> nx.DiGraph:
    """Return the graph with the variables of a table of nodes, in its order."""
    found = Matcher("heading", NODE_HEADINGS).locate(table.header)
    if not found:
        raise InputError(f"row {table.header_row}: one column must be called {listing(NODE_HEADINGS)}.")
    column, builder = next(iter(found.values())), Builder()
    for row, cell in enumerate(table.cells[:, column].tolist()):
        builder.variable(name_in(cell, table.place(row, column)), table.place(row, column))
    if absent := [name for name in graph if name not in builder.graph]:
        raise InputError(f"the edges name {listing(absent)}, but the nodes do not.")
    builder.graph.add_edges_from(graph.edges(data=True))
    return builder.finish()


def _restore_first_row(table: Table, header: list[str]) -> None:
    table.cells = np.concatenate([np.array([table.heading], dtype=table.cells.dtype), table.cells])
    table.rows = np.concatenate([[table.header_row], table.rows])
    table.header = [*header, *[""] * len(table.heading)][: len(table.heading)]


def _restore_first_edge(table: Table, is_stated: bool) -> None:
    """A list with no header starts with an edge. An unknown header must not pass for one."""
    first = table.heading
    # With no header, the third column is the only one that can be named: a weight, or networkx's dict.
    rest = [*table.cells[:, 2:].ravel().tolist(), *first[2:]]
    is_plain = all(not cell or is_number(cell) or re.match(r"\{|[-+.\de]+\}$", cell) for cell in rest)
    recurs = not {*first[:2]}.isdisjoint(table.cells[:, :2].ravel().tolist())
    titled = any(not row[0].startswith("#") for row in table.above)
    wide = any(first[3:]) and not first[2].startswith("{")
    if len(first) < 2 or titled or wide or not is_plain or not (recurs or is_stated):
        raise InputError(
            f"row {table.header_row}: cannot tell cause from effect by {listing(filter(None, first))}. "
            "An edge list needs the header source,target; a matrix, the same names on its rows and columns."
        )
    _restore_first_row(table, ["source", "target", "weight"])
    if len(first) > 3:
        weighted = table.cells[:, 2] == "{'weight':"
        table.cells[:, 2][weighted] = np.strings.rstrip(table.cells[:, 3][weighted], "}")
    if len(first) > 2:
        table.cells[:, 2][table.cells[:, 2] == "{}"] = ""


def _edges(table: Table, source: int, target: int, *, is_export: bool = False) -> nx.DiGraph:
    """A database's export has a row for each piece of evidence, and some rows that have no direction."""
    others = [i for i, name in enumerate(table.header) if name and i not in (source, target)]
    keys = [key(name) if i in others else "" for i, name in enumerate(table.header)]
    numeric = [i for i in others if table.holds_numbers(i) and not _REFERENCES.search(keys[i])]
    signs = [i for i in databases.sign_columns(keys) if i not in numeric or keys[i].startswith("is_")]
    if is_export:
        numeric = [i for i in numeric if all(is_number(cell) or is_missing(cell) for cell in set(table.text(i)))]
        _drop_undirected(table, source, target, keys)
    relations = [i for i in others if key(table.header[i]) in _RELATIONS]
    flags = [i for i in others if key(table.header[i]) in ("directed", "is_directed")]
    if numeric:
        Matcher("heading", {table.header[i] for i in numeric}).locate(table.header)  # Refuses duplicates.
    names = ["weight" if key(table.heading[i]) == "weight" else table.header[i] for i in numeric]
    values, builder, disputed = table.numbers(numeric), Builder(), set()
    builder.reserve(len(table), table.place(len(table) - 1) if len(table) else "")
    for row in range(len(table)):
        cells, place = table.cells[row].tolist(), table.place(row)
        if cells[0].startswith("# ") and not any(cells[1:]):
            continue
        left, right = (name_in(cells[i], table.place(row, i)) for i in (source, target))
        if not left:
            raise InputError(f"{table.place(row, source)}: the cause is missing.")
        if not right:
            if not np.isnan(values[row]).all():
                raise InputError(f"{table.place(row, target)}: the effect is missing, but the row has values.")
            builder.variable(left, place)
            continue
        marks = [mark_of(unescape(cells[i])) for i in relations]
        marks += ["--" for i in flags if cells[i].lower() in ("false", "no", "0")]
        mark = next((mark for mark in marks if mark != "->"), "->")
        numbers = dict(zip(names, values[row].tolist(), strict=True))
        if signs and "sign" not in numbers:
            numbers["sign"] = databases.sign_of({keys[i]: unescape(cells[i]) for i in signs})
        earlier = builder.graph.get_edge_data(left, right, {})
        for name in [name for name in earlier if is_export or (name == "sign" and signs)]:
            if numbers.get(name, earlier[name]) != earlier[name] and not np.isnan(numbers[name]):
                disputed.add((left, right, name))
                del numbers[name]
        builder.edge(left, mark, right, place, numbers)
    for left, right, name in disputed:
        del builder.graph[left][right][name]
    _warn_of_spellings(np.stack([table.cells[:, source], table.cells[:, target]], axis=1).ravel().tolist())
    return builder.finish()


def _drop_undirected(table: Table, source: int, target: int, keys: list[str]) -> None:
    """Leave out rows with no direction, and the weaker of two opposite ones."""

    def says_no(heading: str) -> np.ndarray:
        cells = table.text(keys.index(heading)) if heading in keys else [""] * len(table)
        return np.array([cell.lower() in databases.NO for cell in cells], dtype=bool)

    pairs, undirected = list(zip(table.text(source), table.text(target), strict=True)), says_no("is_directed")
    for column in (i for i, name in enumerate(keys) if name in _RELATIONS):
        undirected |= np.array([mark_of(cell) == "--" for cell in table.text(column)], dtype=bool)
    weaker = says_no("consensus_direction")
    stronger = set(compress(pairs, ~weaker & ~undirected))
    weaker &= np.array([(b, a) in stronger for a, b in pairs], dtype=bool)
    if (dropped := undirected | weaker).any():
        edges = listing(f"{a} - {b}" for a, b in compress(pairs, dropped))
        warn(f"Edges with no direction, or against the consensus, were left out of the graph: {edges}.")
        table.keep(~dropped)


def _warn_of_spellings(cells: list[str]) -> None:
    names = [unescape(cell) for cell in dict.fromkeys(cells) if not cell.startswith("'\"")]
    for name, first in zip(names, respelled(names), strict=True):
        if name != first:
            warn(f"The edge list has both {first!r} and {name!r}. They were read as two variables.")
            return
