"""Read the mean that the user wants."""

import warnings
from collections.abc import Hashable, Iterable
from typing import Any

import pandas as pd

from ..errors import CausalBotorchWarning, InputError
from ..validation import listing, near_match
from .atomic import PathLike
from .h5ad import open_anndata
from .names import Matcher, is_date, key
from .numerals import is_number
from .table import Table, read_table
from .text import HDF5, reading, signature

_NAMES, _VALUES = ("variable", "gene", "name", "node"), ("value", "target", "mean")


def read_target(
    path: PathLike,
    variables: Iterable[Hashable],
    *,
    layer: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.Series:
    """Read `variable,value` rows, or take the mean of a table of samples.

    Returns floats for the `variables` that have a value, in their order. The others are left free.
    The options are those of `read_samples`.
    """
    known = Matcher("variable", variables)
    with reading(path):
        if signature(path) == HDF5:
            with open_anndata(path, layer) as file:
                values = file.frame(known).mean().to_dict()
        elif layer is not None:
            raise InputError(f"the layer {layer!r} was asked for, but this is not an AnnData file.")
        else:
            expected = [*known.names, *_NAMES, *_VALUES]
            table = read_table(path, expected, sheet=sheet, encoding=encoding, decimal=decimal)
            table.refuse_overflow()
            values = _pairs(table, known)
            if values is None:
                values = _means(table, known, path)
        ordered = {name: values[name] for name in known.names if name in values}
        target = pd.Series(ordered, dtype=float, name="target").dropna()
        if target.empty:
            raise InputError(
                f"there is no value for any of the variables {listing(known.names)}. "
                "Write rows under the header variable,value, or a table with a column per variable."
            )
        return target


def _pairs(table: Table, known: Matcher) -> dict[Any, float] | None:
    """Read a row per variable, or return None if the table has a column per variable."""
    keys = list(map(key, table.header))
    filled = [i for i, name in enumerate(keys) if name or (table.cells[:, i] != "").any()]
    names = next((keys.index(heading) for heading in _NAMES if heading in keys), None)
    values = next((keys.index(heading) for heading in _VALUES if heading in keys), None)
    if names is None or values is None or (keys[names] in known.by_key and table.holds_numbers(names)):
        if len(filled) != 2:
            return None
        names, values = filled  # As pandas and R save a named vector, under any headings.
        if keys[values] in known.by_key or not any(key(text) in known.by_key for text in table.text(names)):
            return None
        if keys[names] in known.by_key and table.holds_numbers(names):
            return None
        if keys[names] and (keys[names] in known.by_key or is_number(keys[values])):
            raise InputError(f"row {table.header_row}: the header is missing. Add the row variable,value.")
    result: dict[Any, float] = {}
    for row, (text, value) in enumerate(zip(table.text(names), table.numbers([values])[:, 0], strict=True)):
        with table.at(row, names):
            variable = known.get(text)
            if variable in result:
                raise InputError(f"the variable {variable!r} has a value already.")
        result[variable] = value
    return result


def _means(table: Table, known: Matcher, path: PathLike) -> dict[Any, float]:
    columns = known.locate(table.header)
    absent = [name for name in known.names if name not in columns]
    taken = set(columns.values())
    others = [i for i, name in enumerate(table.header) if name and i not in taken]
    doubts = []
    # A misspelled heading would leave its variable free in silence.
    for i in others[:50] if absent else []:
        name = table.header[i]
        if is_date(name):
            raise InputError(f"row {table.header_row}: {known.unknown(name)}")
        if table.holds_numbers(i) and (close := near_match(name, absent)) is not None:
            doubts.append(f"the column {name!r} is ignored and {close!r} has no target. Are they the same?")
    for i in others:
        if key(table.header[i]) == "condition" and len(set(map(key, set(table.text(i))))) > 1:
            doubts.append("the target is the mean over several conditions.")
    means = pd.DataFrame(table.numbers(list(columns.values()))).mean()
    for doubt in doubts[:3] if columns else []:
        warnings.warn(f"{path}: {doubt}", CausalBotorchWarning, stacklevel=3)
    return dict(zip(columns, means, strict=True))
