"""Edge lists and adjacency matrices."""

import re
import warnings
from itertools import chain, compress

import networkx as nx
import numpy as np

from ...errors import CausalBotorchWarning, InputError
from ...validation import listing
from ..names import DATE_HINT, Matcher, is_date, key, unescape
from ..notes import warn
from ..numerals import is_missing, is_number
from ..table import Table
from . import databases
from .builder import Builder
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
HEADINGS = {heading for pair in _ENDS for heading in pair}
NODE_HEADINGS = ("node", "variable", "id", "name")
_NO_EDGE = re.compile(r"-?0+(?:[.,]0*)?(?:e[-+]?0+)?|false|", re.IGNORECASE)
_REFERENCES = re.compile(r"pmid|pubmed|references?$")
_RELATIONS = {"type", "edge", "edge_type", "edge type", "interaction", "relation", "direction", "mark"}
_RELATIONS |= {"interaction_type"}


def read(table: Table, kind: str | None) -> nx.DiGraph:
    """Read "edges" or an "adjacency" matrix, or with None whichever the table is."""
    keys = list(map(key, table.header))
    ends = next((pair for pair in _ENDS if set(pair) <= set(keys)), None)
    if kind != "edges" and _is_bare_matrix(table):
        raise InputError(
            f"row {table.header_row}: this is a matrix with no names. Put the variables' names in a row above it."
        )
    if kind == "adjacency" or (kind is None and (ends is None or len(table) == len(keys) - 1)):
        labels = _row_names(table, keys, ends or ())
        if labels is not None:
            return _matrix(table, labels)
        is_square = sum(map(bool, keys)) == len(table) and not is_number(keys[0])
        is_square = is_square and all(table.holds_numbers(i) for i, name in enumerate(keys[:2]) if name)
        if kind or (ends is None and (is_square or not keys[0])):
            return _matrix(table, None if keys[0] and table.holds_numbers(0) else 0)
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


def add_nodes(graph: nx.DiGraph, table: Table) -> nx.DiGraph:
    """Return the graph with the variables of a table of nodes, in its order."""
    found = Matcher("heading", NODE_HEADINGS).locate(table.header)
    if not found:
        raise InputError(f"row {table.header_row}: one column must be called {listing(NODE_HEADINGS)}.")
    column, builder = next(iter(found.values())), Builder()
    for row, cell in enumerate(table.cells[:, column].tolist()):
        builder.variable(_name(cell, table.place(row, column)), table.place(row, column))
    if absent := [name for name in graph if name not in builder.graph]:
        raise InputError(f"the edges name {listing(absent)}, but the nodes do not.")
    builder.graph.add_edges_from(graph.edges(data=True))
    return builder.finish()


def _is_bare_matrix(table: Table) -> bool:
    """Whether the header is itself a row of a DAG's matrix, which has a diagonal and a sink's row of zeros."""
    if len(table) + 1 != len(table.header) or not _NO_EDGE.fullmatch(table.header[0] or "corner"):
        return False
    rows = chain([table.header], (row.tolist() for row in table.cells))
    has_sink = False
    for i, row in enumerate(rows):
        if not _NO_EDGE.fullmatch(row[i]):
            return False
        has_sink = has_sink or all(map(_NO_EDGE.fullmatch, row))
    return has_sink


def _row_names(table: Table, keys: list[str], ends: tuple[str, ...]) -> int | None:
    """Return the position of the column that repeats the header's names, if there is one."""
    if len(table) == 1 and all(keys) and not any(map(_NO_EDGE.fullmatch, table.cells[0].tolist())):
        return None  # Two edges that share a variable look like a matrix of one.
    for column in (0, len(keys) - 1):
        if 0 < len(table) < len(keys) and keys[column] not in ends:
            names = set(map(key, table.text(column)))
            if len(names) == len(table) and names <= set(keys[:column] + keys[column + 1 :]) - {""}:
                others = [i for i, name in enumerate(keys) if name not in names and i != column]
                if not any(keys[i] and table.holds_numbers(i) for i in others):
                    return column
    return None


def _name(cell: str, place: str) -> str:
    if is_date(cell):
        raise InputError(f"{place}: {cell!r} {DATE_HINT}")
    return unescape(cell)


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
        left, right = (_name(cells[i], table.place(row, i)) for i in (source, target))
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
    first: dict[str, str] = {}
    for name in (unescape(cell) for cell in dict.fromkeys(cells) if not cell.startswith("'\"")):
        if (other := first.setdefault(key(name), name)) != name:
            warnings.warn(
                f"The edge list has both {other!r} and {name!r}. They were read as two variables.",
                CausalBotorchWarning,
                stacklevel=5,
            )
            return


def _matrix(table: Table, labels: int | None) -> nx.DiGraph:
    """`labels` is the position of the rows' names. Without them, the rows follow the columns."""
    table.refuse_overflow()
    columns = [i for i, name in enumerate(table.header) if name and i != labels]
    if labels is not None and len(columns) > len(table):  # Such as a column of notes.
        rows = set(map(key, table.text(labels)))
        columns = [i for i in columns if key(table.header[i]) in rows or table.holds_numbers(i)]
    names = [_name(table.heading[i], f"row {table.header_row}") for i in columns]
    known, builder = Matcher("column", dict.fromkeys(names)), Builder()
    known.locate([name if i != labels else "" for i, name in enumerate(table.header)])
    if len(table) != len(names):
        raise InputError(f"an adjacency matrix must be square, but has {len(table)} rows of {len(names)}.")
    causes = dict.fromkeys(names if labels is None else ())
    # R numbers the rows of a matrix that names only its columns.
    texts = [] if labels is None else table.text(labels)
    if texts == [str(i + 1) for i in range(len(names))] and known.find("1") is None:
        causes, texts = dict.fromkeys(names), []
    for row, text in enumerate(texts):
        with table.at(row, labels):
            if (cause := known.get(text)) in causes:
                raise InputError(f"{cause!r} has a row already.")
        causes[cause] = None
    for column in columns:
        cells = table.cells[:, column]
        for word, digit in {
            "": "0",
            "FALSE": "0",
            "False": "0",
            "false": "0",
            "TRUE": "1",
            "True": "1",
            "true": "1",
        }.items():
            cells[cells == word] = digit
    values = table.numbers(columns)
    for row, k in np.argwhere(np.isnan(values))[:1]:
        raise InputError(f"{table.place(row, columns[k])}: the value is missing. Write 0 for no edge.")
    for name in names:
        builder.variable(name, f"row {table.header_row}")
    builder.reserve(int(np.count_nonzero(values)), f"row {table.header_row}")
    is_weighted, order = not np.isin(values, (0, 1)).all(), list(causes)
    for row, k in np.argwhere(values).tolist():
        weight = {"weight": values[row, k]} if is_weighted else None
        builder.edge(order[row], "->", names[k], table.place(row, columns[k]), weight)
    builder.graph.graph["is_matrix"] = True
    return builder.finish()
