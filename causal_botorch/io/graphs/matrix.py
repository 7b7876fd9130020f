"""Adjacency matrices."""

import re
from itertools import chain

import networkx as nx
import numpy as np

from ...errors import InputError
from ..names import Matcher, key
from ..tables.table import Table
from .builder import Builder, name_in

_NO_EDGE = re.compile(r"-?0+(?:[.,]0*)?(?:e[-+]?0+)?|false|", re.IGNORECASE)


def is_bare(table: Table) -> bool:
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


def row_names(table: Table, keys: list[str], ends: tuple[str, ...]) -> int | None:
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


def read(table: Table, labels: int | None) -> nx.DiGraph:
    """`labels` is the position of the rows' names. Without them, the rows follow the columns."""
    table.refuse_overflow()
    columns = [i for i, name in enumerate(table.header) if name and i != labels]
    if labels is not None and len(columns) > len(table):  # Such as a column of notes.
        rows = set(map(key, table.text(labels)))
        columns = [i for i in columns if key(table.header[i]) in rows or table.holds_numbers(i)]
    names = [name_in(table.heading[i], f"row {table.header_row}") for i in columns]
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
        cells[np.isin(cells, ["", "FALSE", "False", "false"])] = "0"
        cells[np.isin(cells, ["TRUE", "True", "true"])] = "1"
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
