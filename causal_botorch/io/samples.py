"""Read a table of samples: what was measured, and under which setting."""

import warnings
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from ..definition.levers import Setting
from ..errors import CausalBotorchWarning, InputError
from .atomic import PathLike
from .conditions import Conditions
from .design import Design
from .dialect import Dialect
from .h5ad import open_anndata
from .names import DATE_HINT, Matcher, is_date, key
from .numerals import is_number
from .table import Table, read_table
from .text import HDF5, reading, signature

_ROW_NAMES = {"", "unnamed: 0", "...1", "#", "id", "index", "row", "row.names", "rownames"}
_ROW_NAMES |= {"sample", "sample_id", "sample id"}
_DENSE_DOSES = 10_000_000


@dataclass(frozen=True)
class Form:
    """What a sheet needs to fit under the table. See `Design` for the positions."""

    header: tuple[str, ...]
    dialect: Dialect | None
    condition: int | None
    dose: int | None
    doses: dict[Any, int]
    is_added: bool
    control: str


@dataclass(frozen=True, eq=False, repr=False)
class Samples:
    """What `read_samples` found.

    Attributes:
        samples: `n x p` floats by variable, NaN where missing. The index is the row's number in a
            spreadsheet, or the cell's name in an AnnData file.
        conditions: Each row's label: the control's, or its levers joined by `+`.
        levers: The `d` levers.
        ignored: The columns that were not used.
        n_planned: How many rows were skipped because all their measurements are empty.
    """

    samples: pd.DataFrame
    conditions: pd.Series
    levers: tuple[Any, ...]
    ignored: tuple[str, ...]
    n_planned: int
    _settings: list[Setting] = field(kw_only=True)
    _codes: np.ndarray = field(kw_only=True)

    @cached_property
    def doses(self) -> pd.DataFrame:
        """The `n x d` doses, built on first use. Past ten million entries, the columns are sparse."""
        position = {lever: j for j, lever in enumerate(self.levers)}
        values = np.array([dose for setting in self._settings for dose in setting.values()], dtype=float)
        columns = np.array([position[lever] for setting in self._settings for lever in setting], dtype=int)
        starts = np.cumsum([0, *map(len, self._settings)])
        matrix = csr_array((values, columns, starts), shape=(len(self._settings), len(position)))[self._codes]
        if len(self._codes) * len(position) <= _DENSE_DOSES:
            return pd.DataFrame(matrix.toarray(), index=self.samples.index, columns=list(position))
        matrix = matrix.tocsc()
        sparse = {
            lever: pd.arrays.SparseArray(matrix[:, [j]].toarray()[:, 0], fill_value=0.0)
            for lever, j in position.items()
        }
        return pd.DataFrame(sparse, index=self.samples.index)

    def groups(self) -> Iterator[tuple[Setting, pd.DataFrame]]:
        """Yield each distinct `{lever: dose}` setting with its samples, in order of first appearance."""
        order = np.argsort(self._codes, kind="stable")
        for setting, rows in zip(self._settings, np.split(order, np.cumsum(np.bincount(self._codes))), strict=False):
            yield dict(setting), self.samples.iloc[rows]

    def __repr__(self) -> str:
        return (
            f"Samples({len(self.samples)} rows, {self.samples.shape[1]} variables, {len(self._settings)} "
            f"settings, {self.n_planned} planned rows, {len(self.ignored)} ignored columns)"
        )


@dataclass(frozen=True, eq=False, repr=False)
class TableSamples(Samples):
    """With the `form` of their table, which a sheet needs."""

    form: Form


def read_samples(
    path: PathLike,
    variables: Iterable[Hashable] | None = None,
    *,
    levers: Iterable[Hashable] | None = None,
    condition: str | None = None,
    control: str | None = None,
    layer: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Samples:
    """Read a CSV, TSV, xlsx or h5ad file with a row per sample.

    Args:
        path: The file.
        variables: The names to read, or a graph. By default, every column of numbers.
        levers: The levers' names, or what `read_levers` returns. By default, those that the table names.
        condition: The column that holds a lever, a combination such as `A+B`, or the control.
            By default `condition`, if there is one.
        control: The control's label. By default `control`, or a usual synonym such as `ctrl`.
        layer: The layer of an AnnData file, or `raw`. By default `X`.
        sheet: The sheet of a workbook.
        encoding: The text's encoding, where it is not found rightly.
        decimal: The decimal mark, where numbers such as `1,234` leave it open.

    Example:
        >>> for setting, samples in read_samples("samples.csv", graph, levers=levers).groups():
        ...     campaign.observe(setting, samples)
    """
    known = None if variables is None else Matcher("variable", variables)
    reader = Conditions(levers, control)
    if known is not None and not known.names:
        raise InputError("variables is empty.")
    with reading(path):
        if signature(path) == HDF5:
            if sheet is not None:
                raise InputError(f"the sheet {sheet!r} was asked for, but this is an AnnData file.")
            return _from_anndata(path, known, reader, condition, layer)
        if layer is not None:
            raise InputError(f"the layer {layer!r} was asked for, but this is not an AnnData file.")
        expected = [*(known.names if known else []), condition or "condition", "dose"]
        table = read_table(path, expected, names=reader.levers.names, sheet=sheet, encoding=encoding, decimal=decimal)
        columns = known.require(table.header) if known else {}
        design = Design(table, reader, condition, set(columns.values()))
        table.refuse_overflow(design.condition)
        columns = columns or _numeric_columns(table, {design.condition, *design.dose_columns})
        values = table.numbers([*columns.values(), *design.dose_columns])
        index = pd.Index(table.rows, name="row")
        frame = pd.DataFrame(values[:, : len(columns)], index=index, columns=list(columns), copy=False)
        used = {*columns.values(), design.condition, *design.dose_columns}
        unused = [i for i in range(len(table.header)) if i not in used]
        unused = [i for i in unused if table.header[i] or (table.cells[:, i] != "").any()]
        if design.condition is None and not design.dose_columns:
            for i in unused:
                _refuse_unread_conditions(table.header[i] or str(i + 1), table.text(i), reader)
        ignored = [table.header[i] or f"column {i + 1}" for i in unused]
        return _assemble(frame, design, values[:, len(columns) :], ignored, table.header, 0)


def _numeric_columns(table: Table, used: set[int | None]) -> dict[Any, int]:
    names = [
        name
        for i, name in enumerate(table.header)
        if i not in used and name and (i > 0 or key(name) not in _ROW_NAMES) and table.holds_numbers(i)
    ]
    if not names:
        raise InputError("there is no column of numbers under a header.")
    for name in names:
        if is_date(name) and name in table.heading:
            raise InputError(f"row {table.header_row}: the heading {name!r} {DATE_HINT}")
        if is_number(name) and not name.isdigit():
            raise InputError(f"row {table.header_row}: {name!r} is a number. Is the header missing?")
    return Matcher("variable", dict.fromkeys(names)).require(table.header)


def _refuse_unread_conditions(name: str, cells: list[str], reader: Conditions) -> None:
    """Treated rows must not pass for controls because their column has another name."""
    labels = set(cells) - {""}
    levers = sum(key(label) in reader.levers.by_key and not is_number(label) for label in labels)
    doubt = (
        f"there is no column 'condition', but the column {name!r} seems to hold conditions. "
        "Name it as the condition column, or rename it."
    )
    if levers and 2 * levers >= len(labels):
        raise InputError(doubt)
    if len(labels) > 1 and any(map(reader.is_control, labels)):
        warnings.warn(f"Every row was read as a control: {doubt}", CausalBotorchWarning, stacklevel=3)


class _Annotations(Table):
    """The columns of `obs` that say what was applied."""

    def __init__(self, cells: list[str], columns: dict[str, list[str]]) -> None:
        self.dialect, self._decimal, self._names = None, ".", cells
        self.header, self.rows = list(columns), np.arange(len(cells))
        packed = np.array(list(columns.values()), dtype=np.dtypes.StringDType())
        self.cells = packed.reshape(len(columns), len(cells)).T

    def place(self, row: int, column: int | None = None) -> str:
        return f"cell {self._names[row]!r}" + ("" if column is None else f", column {self.header[column]!r}")


def _from_anndata(
    path: PathLike, known: Matcher | None, reader: Conditions, condition: str | None, layer: str | None
) -> Samples:
    with open_anndata(path, layer) as file:
        if known is not None:
            genes = file.genes(known)
            spelled = set(map(key, genes))
            known.require([*genes, *(name for name in file.annotations if key(name) not in spelled)], "gene")
        if condition is not None:
            Matcher("condition heading", [str(condition)]).require(file.annotations, "obs column")
        frame = file.frame(known).set_axis(pd.Index(file.cells, name="cell"))
        names = [name for name in file.annotations if name not in frame]
        wanted = [n for n in names if key(n) in (key(condition or "condition"), "dose") or key(n)[:5] == "dose_"]
        table = _Annotations(file.cells, {name: file.column(name) for name in wanted})
        design = Design(table, reader, condition, ())
        if design.condition is None and not design.dose_columns:
            for name in names:
                _refuse_unread_conditions(name, file.column(name), reader)
    used = {wanted[i] for i in [design.condition, *design.dose_columns] if i is not None}
    ignored = [name for name in names if name not in used]
    header = [*map(str, frame.columns), *wanted]
    return _assemble(frame, design, table.numbers(design.dose_columns), ignored, header, frame.shape[1])


def _assemble(
    frame: pd.DataFrame, design: Design, doses: np.ndarray, ignored: list[str], header: list[str], offset: int
) -> Samples:
    """`offset` is the position in `header` of the first column of the design's table."""
    rows = np.flatnonzero(frame.notna().any(axis=1))
    settings, codes, labels = design.settings(doses, rows)
    samples = frame if len(rows) == len(frame) else frame.iloc[rows]
    form = Form(
        tuple(header),
        design.table.dialect,
        None if design.condition is None else design.condition + offset,
        None if design.dose is None else design.dose + offset,
        {lever: column + offset for lever, column in design.doses.items()},
        design.is_added,
        design.reader.control,
    )
    return TableSamples(
        samples,
        pd.Series(labels, index=samples.index, name="condition", dtype=str),
        tuple(design.reader.levers.names),
        tuple(ignored),
        len(frame) - len(rows),
        _settings=settings,
        _codes=codes,
        form=form,
    )
