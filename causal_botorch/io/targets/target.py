"""Read what the user wants of the means."""

import math
from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...atomic import PathLike
from ...definition.criteria import AtLeast, AtMost, Criterion, Maximize, Minimize, limits_of
from ...definition.numerals import is_number
from ...diagnostics.data_check import find_slips, without
from ...errors import InputError
from ...validation import listing, near_match
from ..measurements import blocks, subsample
from ..measurements.cells import settle
from ..measurements.h5ad import AnnDataFile, open_anndata
from ..measurements.samples import Samples, TableSamples
from ..names import Matcher, is_date, key, unescape
from ..notes import note, warn
from ..tables import layout
from ..tables.table import Table, read_table
from ..tables.text import HDF5, reading, signature
from . import criteria

_NAMES = ("variable", "gene", "name", "node", "symbol", "gene_symbol", "gene_name", "names", "output", "response")
_VALUES = ("value", "target", "mean")
_MAY_HAVE_PERCENTS = ("level", "lower", "upper", "percent", "weight")
_TESTS = {"padj", "pvalue", "p.value", "pval", "pvals", "p_val", "adj.p.val", "fdr"}


def read_target(
    path: PathLike,
    variables: Iterable[Hashable],
    *,
    layer: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    samples: Samples | None = None,
    data_scale: str | None = None,
) -> pd.Series:
    """Read a target from `variable,value` rows, or take the mean of a table of samples.

    A value may be `max`, `min`, `<= 0.2`, `>= 0.9` or `6.8 to 7.4`. Under a heading such as `change`, `log2FC` or
    `fold change`, it is relative to the control.

    Args:
        path, variables, layer, sheet, encoding, decimal: As in `read_samples`.
        samples: What `read_samples` gave. It is needed for a fold change of linear values, or a limit on a change.
        data_scale: The samples' scale, for fold changes. It is "linear", "log2", "ln" or "log10". By default it is that
            of the heading, unless the `samples` are plainly on another.

    Returns:
        The `target` of a `Problem`, for the `variables` that have a value, in their order. The others are left free.
        It holds floats if all are plain values.

    Raises:
        InputError: If the file cannot be read, could mean two things, or names an unknown variable.
    """
    options = {"sheet": sheet, "encoding": encoding, "decimal": decimal}
    return read_target_file(path, variables, layer, samples, data_scale, **options).values


class TargetFile(NamedTuple):
    """What `read_target` returns, and if that is a mean of samples, how many are in each block, or in None."""

    values: pd.Series
    counts: dict[str | None, int]


def read_target_file(
    path: PathLike,
    variables: Iterable[Hashable],
    layer: str | None,
    samples: Samples | None,
    data_scale: str | None,
    **options: Any,
) -> TargetFile:
    """As `read_target`, with the `options` of `read_table`. Blocks are under the heading that the `samples` use."""
    decimal = options.get("decimal")
    known, counts = Matcher("variable", variables), dict[str | None, int]()
    heading = samples.block_heading if isinstance(samples, TableSamples) else None
    if samples is not None and not isinstance(samples, Samples):
        raise InputError(f"samples must be what read_samples returns, got {type(samples).__name__}.")
    control = next((rows for setting, rows in (samples.groups() if samples else ()) if not setting), None)
    if isinstance(samples, TableSamples) and samples.remainders and control is not None:
        others = [(rest.mean, rest.n_samples) for rest in samples.remainders if not rest.setting]
        control = control + (subsample.mean_of(control, others) - control.mean())
    units = criteria.Units(samples and samples.samples, control, data_scale)
    with reading(path):
        if signature(path) == HDF5:
            with open_anndata(path, layer) as file:
                values, counts = _cell_means(file, known, heading)
        elif layer is not None:
            raise InputError(f"the layer {layer!r} was asked for, but this is not an AnnData file.")
        else:
            expected = [*known.names, *_NAMES, *_VALUES]
            table = read_table(path, expected, **options)
            table.refuse_overflow()
            if (columns := _columns(table, known)) is not None:
                values = _rows(table, known, *columns, units, decimal)
            elif len(table) == 1 and any(criteria.parse(cell, decimal) for cell in table.cells[0].tolist()):
                values = {name: _cells(table, i, decimal)[0] for name, i in known.locate(table.header).items()}
            else:
                values, counts = _means(table, known, path, heading)
        ordered = {name: values[name] for name in known.names if name in values}
        is_plain = all(isinstance(entry, float) for entry in ordered.values())
        target = pd.Series(ordered, dtype=float if is_plain else object, name="target")
        if target.isna().all():
            raise InputError(
                f"there is no value for any of the variables {listing(known.names)}. "
                "Write rows under the header variable,value, or a table with a column per variable."
            )
        if target.isna().any():
            note(f"The target is blank for {listing(target.index[target.isna()])}, which may therefore do anything.")
        # A single row states values, and is no sample.
        return TargetFile(target.dropna(), counts if sum(counts.values()) > 1 else {})


def objectives_in(path: PathLike, encoding: str | None) -> list[str]:
    """Return the names beside or above each `max` and `min` of a target's file, before the variables are known."""
    table = read_table(path, [*_NAMES, *_VALUES], encoding=encoding)
    names = []
    for column in range(table.width):
        for row, cell in enumerate(table.text(column)):
            if cell[:1].isalpha() and isinstance(criteria.parse(cell, "."), Maximize | Minimize):
                names += [table.header[column], *map(unescape, table.cells[row].tolist())]
    return names


def _columns(table: Table, known: Matcher) -> tuple[int, dict[int, str]] | None:
    """The column of names, and the kind of each column of values. None if the table has a column per variable."""
    keys = list(map(key, table.header))
    filled = [i for i, name in enumerate(keys) if name or (table.cells[:, i] != "").any()]
    names = next((keys.index(heading) for heading in _NAMES if heading in keys), None)
    headings = [i for i in filled[:100] if i != names and (keys[i] in _VALUES or keys[i] not in known.by_key)]
    kinds = {i: kind for i in headings if (kind := criteria.kind_of(keys[i]))}
    if names is None and kinds and known.by_key.keys().isdisjoint(keys):
        others = (i for i in filled if i not in kinds)
        names = next((i for i in others if not known.by_key.keys().isdisjoint(map(key, table.text(i)))), None)
    if (
        names is not None
        and set(kinds.values()) - {"weight"}
        and not (keys[names] in known.by_key and table.holds_numbers(names))
    ):
        return names, kinds
    if len(filled) != 2:
        return None
    names, values = filled  # As pandas and R save a named vector, under any headings.
    if keys[values] in known.by_key or not any(key(text) in known.by_key for text in table.text(names)):
        return None
    if keys[names] in known.by_key and table.holds_numbers(names):
        return None
    if keys[names] and (keys[names] in known.by_key or is_number(keys[values])):
        raise InputError(f"row {table.header_row}: the header is missing. Add the row variable,value.")
    if len(keys[values]) > 1:
        note(f"The target's column {table.header[values]!r} was read as levels. For changes, call it 'change'.")
    return names, {values: "level"}


def _cells(table: Table, column: int, decimal: str | None) -> list[Any]:
    """A column's criteria and numbers, with NaN for a blank."""
    found = {}
    for row, cell in enumerate(table.text(column)):
        with table.at(row, column):
            if is_date(cell):
                raise InputError(f"{cell!r} is a date. If a range was turned into it, write that as in '1 to 2'.")
            if (criterion := criteria.parse(cell, decimal)) is not None:
                found[row], table.cells[row, column] = criterion, ""
    try:
        return [found.get(row, value) for row, value in enumerate(table.numbers([column])[:, 0].tolist())]
    except InputError as error:
        hint = " Or write max, min, <= 0.2, >= 0.9 or 6.8 to 7.4." * ("is text" in str(error))
        raise InputError(f"{error}{hint}") from None


def _rows(
    table: Table, known: Matcher, names: int, kinds: dict[int, str], units: criteria.Units, decimal: str | None
) -> dict[Any, Any]:
    """Read a row per variable, or several where it has limits."""
    keys = list(map(key, table.header))
    if not _TESTS.isdisjoint(keys):  # A table of differential expression has every gene, and the control's levels.
        note(f"Of the target's {len(table):,} rows, only those of the variables were read.")
        table.keep(pd.Series([key(text) in known.by_key for text in table.text(names)], dtype=bool).to_numpy())
        kinds = {i: kind for i, kind in kinds.items() if kind not in ("level", "lower", "upper")} or kinds
    if "mean" in keys and any(kind == "level" for i, kind in kinds.items() if keys[i] != "mean"):
        kinds.pop(keys.index("mean"), None)
    for i in (i for i, kind in kinds.items() if kind not in _MAY_HAVE_PERCENTS and table.has_percents(i)):
        raise InputError(f"the column {table.header[i]!r} has percent signs. If it is in percent, call it '% change'.")
    columns = {i: _cells(table, i, decimal) for i in kinds}
    wanted: dict[Any, list[Any]] = {}
    for row, text in enumerate(table.text(names)):
        with table.at(row, names):
            entries = wanted.setdefault(variable := known.get(text), [])
        given = {i: cells[row] for i, cells in columns.items() if cells[row] == cells[row]}
        weight = next((given.pop(i) for i in list(given) if kinds[i] == "weight"), None)
        has_aim = False
        for i in sorted(given, key=lambda i: kinds[i] != "level"):
            with table.at(row, i):
                entry, is_bound = given[i], kinds[i] in ("lower", "upper")
                if is_bound and not isinstance(entry, Criterion):
                    entry = AtLeast(entry) if kinds[i] == "lower" else AtMost(entry)
                if _is_aim(entry) and has_aim:
                    note(f"Where the target has several values in a row, {table.header[i]!r} was not read.")
                    continue
                entry = units.convert(entry, "level" if is_bound else kinds[i], variable, table.header[i])
                if weight is not None and isinstance(entry, Maximize | Minimize):
                    entry = replace(entry, weight=weight)
                elif weight not in (None, 1) and _is_aim(entry):
                    warn("The target's weights count only for max and min, and were not used for its values.")
            if _is_aim(entry) and any(map(_is_aim, entries)):
                raise InputError(f"{table.place(row, names)}: the variable {variable!r} has a value already.")
            has_aim = has_aim or _is_aim(entry)
            entries.append(entry)
    return {name: tuple(own) if len(own) > 1 else own[0] if own else math.nan for name, own in wanted.items()}


def _is_aim(entry: Any) -> bool:
    return limits_of(entry) is None


def _counts(cells: list[str] | None, is_used: np.ndarray) -> dict[str | None, int]:
    """How many of the rows that are used each block has."""
    return {None: int(is_used.sum())} if cells is None else dict(Counter(blocks.labels_of(cells)[is_used]))


def _cell_means(
    file: AnnDataFile, known: Matcher, heading: str | None
) -> tuple[dict[Any, float], dict[str | None, int]]:
    chosen, n = file.select(known), len(file.cells)
    column = next((name for name in file.annotations if heading and blocks.is_heading(name, heading)), None)
    some = subsample.subsample(file.pieces(chosen), np.zeros(n, dtype=np.int64), len(chosen.names))
    others = zip(chosen.frame(some.means).to_numpy(), some.counts, strict=True)
    means = subsample.mean_of(chosen.frame(some.values), others)
    return means.to_dict(), _counts(None if column is None else file.column(column), np.ones(n, dtype=bool))


def _means(
    table: Table, known: Matcher, path: PathLike, heading: str | None
) -> tuple[dict[Any, float], dict[str | None, int]]:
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
    table.keep(~layout.summary_rows(table, others[:50], ()))
    settle(path, table, columns.values(), ())
    samples = pd.DataFrame(table.numbers(list(columns.values())), columns=list(columns))
    slips = find_slips(samples, [{}], np.zeros(len(table), int), lambda row, name: table.place(row, columns.get(name)))
    doubts += [f"{slip.text} This was left out of the mean." for slip in slips if len(slip.rows)]
    samples = without(samples, slips)
    cells = next((table.text(i) for i in others if heading and blocks.is_heading(table.header[i], heading)), None)
    for doubt in doubts[:3] if columns else []:
        warn(f"{path}: {doubt}")
    return dict(zip(columns, samples.mean(), strict=True)), _counts(cells, samples.notna().any(axis=1).to_numpy())
