"""Read files of samples."""

import os
import re
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...atomic import PathLike, as_path
from ...definition.numerals import is_number
from ...errors import InputError
from ...validation import listing
from ..names import DATE_HINT, Matcher, is_date, key
from ..notes import note, warn
from ..paths import is_same_file
from ..settings import guides, unread
from ..settings.choices import Choices
from ..settings.conditions import Conditions, holds_among
from ..settings.design import NO_CONDITION, Design
from ..settings.when import When
from ..tables import layout
from ..tables.table import Table, read_table
from ..tables.text import HDF5, ZIP, reading, signature
from . import blocks, cells, metrics, outcomes, subsample
from .assembly import Assembly
from .h5ad import open_anndata
from .samples import Samples, TableSamples

_ROW_NAMES = {"", "unnamed: 0", "...1", "#", "id", "index", "row", "row.names", "rownames"}
_ROW_NAMES |= {"sample", "sample_id", "sample id"}
# What messages and options call the index of an AnnData file's `obs`.
_OBS_NAMES = "obs_names"


def read_samples(
    path: PathLike | Sequence[PathLike],
    variables: Iterable[Hashable] | None = None,
    *,
    levers: Iterable[Hashable] | None = None,
    condition: str | None = None,
    control: str | Iterable[str] | None = None,
    layer: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    inputs: Iterable[Hashable] = (),
    pool_guides: bool = False,
    skip_unassigned: bool = False,
    block: str | None = None,
) -> Samples:
    """Read a CSV, TSV, xlsx or h5ad file with a row per sample. Wild values and repeated rows get a warning.

    Args:
        path: The file, or a list of files.
        variables: The names to read, or a graph. By default, every column of numbers but the conditions, the doses and
            row names.
        levers: The levers' names, or what `read_levers` returns. By default, those that the table names.
            Only what `read_levers` returns says which hold a variable at their dose. For those, 0 is a dose and an
            empty cell leaves the variable alone.
        condition: The column that holds a lever, a combination such as `A+B`, or the control.
            By default `condition`, or else the row names if they are such. `none` says that there is no such column.
        control: The control's label, or several. By default `control`, or a usual synonym such as `ctrl`.
        layer: The layer of an AnnData file, or `raw`. By default `X`.
        sheet: The sheet of a workbook.
        encoding: The text's encoding, where it is not found rightly.
        decimal: The decimal mark, where numbers such as `1,234` leave it open.
        inputs: Columns that were set and not measured. They are levers, even if `variables` has them.
            One that holds text is a choice, and has its option as its value in a setting.
        pool_guides: Whether `JAK1_1` and `sgJAK1-2` are both the lever `JAK1`, and `NT_1` the control.
        skip_unassigned: Whether to leave out a table's rows that have no condition, as an AnnData file's always are.
        block: The column that says which plate, day or other block each row is in.

    Returns:
        The samples with their settings. Each pair of its `groups()` is ready for `Campaign.observe`.

    Raises:
        InputError: If a file cannot be read, or could mean two things. The message names the file, row and column.

    Example:
        >>> with open("samples.csv", "w") as file:
        ...     print("mek,erk,condition", "2.6,1.9,control", "1.1,0.7,u0126", sep="\\n", file=file)
        >>> [setting for setting, samples in cb.read_samples("samples.csv").groups()]
        [{}, {'u0126': 1.0}]
    """
    paths = tuple(path) if isinstance(path, list | tuple) else (path,)
    names = tuple(Matcher("input", inputs).names)
    options = condition, control, layer, sheet, encoding, decimal, names, pool_guides, skip_unassigned
    source = Source(paths, *options, block=None if block is None else str(block), holds=holds_among(levers))
    result = source.samples(variables, levers)
    result.require_conditions()
    for slip in result.slips():
        warn(slip.text)
    return result


@dataclass(frozen=True)
class Source:
    """Files of samples, and how to read them: see `read_samples`.

    Attributes:
        expected: Names that other files mention.
        finds_block: Whether, with no `block`, a column such as `plate` is taken for it.
        may_subsample: Whether a large AnnData file is read as a subsample and its remainders.
        choices: By input, the options that a levers file lists, or none if it says that the input is a number.
        contexts: The inputs that are given and not chosen, whose value a row of a table may lack.
        optional: The variables that need no column in a table, since they have a formula.
        reads_failures: Whether a column `failed` marks the runs that gave no result.
        reads_errors: Whether columns such as `yield_sem` hold standard errors.
        holds: The levers that hold a variable at their dose, with their effects.
        finds_metrics: Whether, with no variables named, columns such as `run` and `yield_sem` are passed over.
        when: The conditions of the inputs that do not always apply.
        awaited: The variables without which a run is still to come. By default all of them.
        candidates: The table of the settings that may be suggested, which may be one of the `paths`.
    """

    paths: tuple[Any, ...]
    condition: str | None = None
    control: str | Iterable[str] | None = None
    layer: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    inputs: tuple[Any, ...] = ()
    pool_guides: bool = False
    skip_unassigned: bool = False
    expected: tuple[str, ...] = ()
    block: str | None = None
    finds_block: bool = False
    may_subsample: bool = False
    choices: Mapping[Any, Sequence[str]] = field(default_factory=dict)
    contexts: tuple[Any, ...] = ()
    optional: tuple[Any, ...] = ()
    reads_failures: bool = False
    reads_errors: bool = False
    holds: Mapping[Any, Any] = field(default_factory=dict)
    finds_metrics: bool = False
    when: When = field(default_factory=When)
    awaited: tuple[str, ...] = ()
    candidates: Any = None

    @property
    def name(self) -> str:
        return " and ".join(map(str, self.paths))

    def samples(self, variables: Iterable[Hashable] | None, levers: Iterable[Hashable] | None) -> TableSamples:
        known = None if variables is None else Matcher("variable", variables)
        if known is not None and self.inputs:
            known = Matcher("variable", [name for name in known.names if name not in self.inputs])
        if not self.paths or (known is not None and not known.names):
            raise InputError(f"{'variables' if self.paths else 'path'} is empty.")
        if len({os.path.realpath(as_path(path)) for path in self.paths}) < len(self.paths):
            raise InputError(f"{self.name}: one file is given twice.")
        if levers is not None:
            levers = list(dict.fromkeys([*Matcher("lever", levers).names, *self.inputs]))
        reader = Conditions(levers, self.control, pool_guides=self.pool_guides, holds=self.holds)
        parts = {}
        kinds = self._kinds()
        choices = Choices(self.choices)
        for path, kind in zip(self.paths, kinds, strict=True):
            with reading(path):
                if self.sheet is not None and ZIP not in kinds:
                    what = "an AnnData file" if kind == HDF5 else "not a workbook"
                    raise InputError(f"the sheet {self.sheet!r} was asked for, but this is {what}.")
                if self.layer is not None and HDF5 not in kinds:
                    raise InputError(f"the layer {self.layer!r} was asked for, but this is not an AnnData file.")
                part = parts[str(path)] = (self._from_anndata if kind == HDF5 else self._from_table)(
                    path, known, reader, choices
                )
            known = known or Matcher("variable", part.samples.columns)
        options = {name: own for name in self.inputs if (own := choices.options(name))}
        result = replace(TableSamples.joined(parts), options=options)
        if self.block is not None and result.blocks is None:
            with reading(self.paths[0]):
                Matcher("block heading", [self.block]).require([*result.ignored, *map(str, result.samples.columns)])
                raise InputError(f"the column {self.block!r} holds a variable, so it cannot hold blocks.")
        return result

    def block_column(self, path: PathLike, table: Table, taken: set[int | None]) -> int | None:
        is_wanted = self.block is not None or self.finds_block
        return blocks.column_of(path, table, self.block, taken) if is_wanted else None

    def _kinds(self) -> list[bytes]:
        kinds = []
        for path in self.paths:
            with reading(path):
                kinds.append(signature(path))
        return kinds

    def columns(self, wanted: Iterable[Hashable]) -> list[str]:
        """What the first file has measurements of, or any column for. `wanted` tells which of its names to take."""
        path, known = self.paths[0], Matcher("variable", wanted)
        with reading(path):
            if signature(path) == HDF5:
                with open_anndata(path, self.layer) as file:
                    return [*file.genes(known.by_key), *file.annotations]
            table = self._table(path, known, (), self.sheet)
            column = layout.names_column(table, known, self.condition or "condition")
            return table.header + ([] if column is None else list(dict.fromkeys(table.text(column))))

    def _table(self, path: PathLike, known: Matcher | None, levers: Iterable[Hashable], sheet: str | None) -> Table:
        expected = [*(known.names if known else []), *self.inputs, *self.holds, self.condition or "condition", "dose"]
        sheet = sheet if sheet is not None and signature(path) == ZIP else None
        table = read_table(path, expected, names=levers, sheet=sheet, encoding=self.encoding, decimal=self.decimal)
        if known is not None:
            table.header = layout.without_ensembl_ids(table.header, known)
        return table

    def candidates_table(self, levers: Iterable[Hashable] = ()) -> Table:
        """Read the file of candidates. The `sheet` is for it only if it is one of the samples' files."""
        is_shared = any(map(self.has_candidates_in, self.paths))
        with reading(self.candidates):
            return self._table(self.candidates, None, levers, self.sheet if is_shared else None)

    @property
    def option_keys(self) -> set[str]:
        """The keys of the options that a levers file lists."""
        return {key(option) for own in self.choices.values() for option in own}

    def skip_summaries(self, path: PathLike, table: Table, measured: Collection[int], reader: Conditions) -> None:
        """Leave out the rows that a column of labels calls a mean or the like. The `measured` columns have none."""
        labels = [i for i in range(len(table.header)) if i == 0 or i not in measured]
        labels = [i for i in labels if i == 0 or len(labels) < 20 or not table.holds_numbers(i)]
        if (summaries := layout.summary_rows(table, labels[:50], {*reader.levers.by_key, *self.option_keys})).any():
            rows = listing(table.rows[summaries].tolist())
            warn(f"{path}: rows that are marked as a mean, a standard deviation or the like were skipped: {rows}.")
            table.keep(~summaries)

    def _from_table(self, path: PathLike, known: Matcher | None, reader: Conditions, choices: Choices) -> TableSamples:
        table = self._table(path, known, reader.levers.names, self.sheet)
        if (names := layout.names_column(table, known, self.condition or "condition")) is not None:
            long = Design(table, reader, self.condition, {names}, self.inputs)
            applied = [long.condition, *long.dose_columns]
            # A sample's variables may be measured on several plates, so only a block that was named splits it.
            applied += [self.block_column(path, table, {names, *applied})] if self.block is not None else []
            settle = partial(cells.settle, path, table, inputs=())
            table = layout.Pivoted(table, names, [i for i in applied if i is not None], settle)
            note(f"{path} is {'; '.join(table.remarks)}.")
            known = known or Matcher("variable", table.variables)
        columns = self._variable_columns(table, known) if known else {}
        self.skip_summaries(path, table, set(columns.values()), reader)
        condition = self.condition
        has_row_names = key(table.header[0]) in _ROW_NAMES and 0 not in columns.values()
        may_use_names = has_row_names and self._may_use_row_names(table.header)
        if may_use_names and unread.are_conditions(table.text(0), reader, table.header):
            note(f"{path}: the row names were read as the conditions.")
            condition = table.names[0]
        design = Design(
            table, reader, condition, set(columns.values()), self.inputs, choices, self.contexts, when=self.when
        )
        table.refuse_overflow(design.condition)
        block = self.block_column(path, table, {*columns.values(), design.condition, *design.dose_columns})
        columns = columns or self._measured_columns(path, table, {design.condition, *design.dose_columns, block})
        variables = known.names if known else list(columns)
        used = {*columns.values(), design.condition, *design.dose_columns, block}
        failed = np.zeros(len(table), dtype=bool)
        if self.reads_failures:
            failed_column, failed = outcomes.failures(table, used, is_strict=bool(self.inputs))
            used.add(failed_column)
        sems = outcomes.error_columns(path, table, variables, used) if self.reads_errors else {}
        used.update(sems.values())
        results = {*columns.values(), *sems.values()}
        marks = cells.settle(
            path, table, results, design.dose_columns, options=self.option_keys, reads_failures=self.reads_failures
        )
        values = _numbers(design, columns, list(sems.values()))
        measured, given_errors, doses = np.split(values, [len(columns), len(columns) + len(sems)], axis=1)
        progress = outcomes.Progress(table, columns, measured, marks, self.optional, self.awaited)
        failed |= progress.failed()
        measured[progress.planned(path, failed, are_candidates=self.has_candidates_in(path))] = np.nan
        errors = outcomes.checked_errors(table, given_errors, sems, variables) if sems else None
        index = pd.Index(table.rows, name="row")
        frame = pd.DataFrame(measured, index=index, columns=list(columns), copy=False)
        frame = frame.reindex(columns=variables) if len(columns) < len(variables) else frame
        unused = [i for i in range(len(table.header)) if i not in used]
        unused = [i for i in unused if table.header[i] or (table.cells[:, i] != "").any()]
        ignored = dict(zip(np.array(table.names, dtype=object)[unused], unused, strict=True))
        doubt = unread.check(path, design, list(ignored), lambda name: table.text(ignored[name]), columns)
        assembly = Assembly(path, design, doses, block, columns, skip_unassigned=self.skip_unassigned)
        were_run = failed | ~np.isnan(measured).all(1)
        return assembly.samples(
            frame,
            table.header,
            list(ignored),
            can_append=names is None,
            unread_conditions=doubt,
            failed=failed,
            errors=errors,
            run_labels=metrics.run_labels(table, unused, were_run) if self.inputs else None,
        )

    def has_candidates_in(self, path: PathLike) -> bool:
        return self.candidates is not None and is_same_file(self.candidates, path)

    def _variable_columns(self, table: Table, known: Matcher) -> dict[Any, int]:
        """Return the position of each variable. One that is optional may have none."""
        if self.optional:
            found = known.locate(table.header)
            known = Matcher("variable", [name for name in known.names if name in found or name not in self.optional])
        return known.require(table.header)

    def _measured_columns(self, path: PathLike, table: Table, used: set[int | None]) -> dict[Any, int]:
        """Return the position of each variable, where none are named."""
        if self.finds_metrics:
            given = metrics.known_beforehand(table, self.awaited, are_candidates=self.has_candidates_in(path))
            if self.candidates is not None and not self.has_candidates_in(path):
                given |= metrics.known_beforehand(self.candidates_table(), self.awaited, are_candidates=True)
            return _as_variables(table, metrics.metric_columns(table, used, self.expected, given))
        free = [i for i, name in enumerate(table.header) if i not in used and name]
        measured = [i for i in free if (i > 0 or key(table.header[i]) not in _ROW_NAMES) and table.holds_numbers(i)]
        return _as_variables(table, measured)

    def _may_use_row_names(self, headings: Iterable[str]) -> bool:
        """Return whether neither the options nor these headings say where the conditions are."""
        return self.condition is None and not self.inputs and "condition" not in map(key, headings)

    def _from_anndata(
        self, path: PathLike, known: Matcher | None, reader: Conditions, choices: Choices
    ) -> TableSamples:
        with open_anndata(path, self.layer) as file:
            if known is not None:
                genes = file.genes(known.by_key)
                spelled = set(map(key, genes))
                known.require([*genes, *(name for name in file.annotations if key(name) not in spelled)], "gene")
            if self.condition is not None and key(self.condition) != NO_CONDITION:
                Matcher("condition heading", [str(self.condition)]).require(
                    list(dict.fromkeys([*file.annotations, _OBS_NAMES])), "obs column"
                )
            headings = {key(self.condition or "condition"), "dose", *map(key, [*self.inputs, *self.holds])}
            wanted = [name for name in file.annotations if key(name) in headings or key(name)[:5] == "dose_"]
            texts = {name: file.column(name) for name in wanted}
            # With no variables named, the other files and the conditions tell symbols from ids.
            labels = {part for own in texts.values() for cell in set(own) for part in re.split("[+@_]", cell)}
            expected = set(map(key, [*self.expected, *reader.levers.names, *map(guides.gene_of, labels)])) - {""}
            chosen = file.select(known, expected)
            if self.block is not None or self.finds_block:
                texts |= {name: file.column(name) for name in file.annotations if blocks.is_heading(name, self.block)}
            variables = set(chosen.names)
            condition = self.condition
            may_use_index = self._may_use_row_names(file.annotations)
            if may_use_index and unread.are_conditions(file.cells, reader, variables):
                note(f"{path}: the names of obs were read as the conditions.")
                condition = _OBS_NAMES
            if key(condition) == _OBS_NAMES:
                texts.setdefault(_OBS_NAMES, file.cells)
            table = _Annotations(file.cells, {name: own for name, own in texts.items() if name not in variables})
            design = Design(table, reader, condition, (), self.inputs, choices)
            block = self.block_column(path, table, {design.condition, *design.dose_columns})
            used = {table.header[i] for i in [design.condition, *design.dose_columns, block] if i is not None}
            ignored = [name for name in file.annotations if name not in used and name not in variables]
            unused = [*ignored, _OBS_NAMES] if may_use_index else ignored

            def cells_of(name: str) -> list[str]:
                return file.column(name) if name in file.annotations else file.cells

            doubt = unread.check(path, design, unused, cells_of, chosen.names)
            doses = design.numbers()
            assembly = Assembly(path, design, doses, block, None, skip_unassigned=self.skip_unassigned)
            if self.may_subsample and len(file.cells) * len(variables) > subsample.MOST_VALUES:
                frame = assembly.subsample(file, chosen)
            else:
                frame = file.frame(chosen).set_axis(pd.Index(file.cells, name="cell"))
        # A sheet's column of conditions has to be found with no option.
        headings_of_sheet = [
            "condition" if name == _OBS_NAMES and self.condition is None else name for name in table.header
        ]
        header = [*map(str, frame.columns), *headings_of_sheet]
        return assembly.samples(
            frame, header, ignored, can_append=False, layers=file.other_layers, unread_conditions=doubt
        )


def _numbers(design: Design, variables: dict[Any, int], errors: list[int]) -> np.ndarray:
    """Read the variables, their errors and the doses together, since together they settle the decimal mark."""
    table = design.table
    try:
        return design.numbers([*variables.values(), *errors])
    except InputError as error:
        for name, column in {**variables, **design.doses}.items():
            if f"column {table.header[column]!r}: " not in str(error) or "text, not a number" not in str(error):
                continue
            if name in design.reader.holds and name not in variables:
                hint = "Write the value that was held, or nothing if it was left alone."
            elif not any(map(is_number, table.text(column))):
                hint = f"If {name!r} is set to one of several options, list them in the levers file, under 'choices'."
            elif name in variables:
                hint = "Write the number, a bound such as <0.1, or PENDING if the result is still to come."
            else:
                hint = "Write the number alone."
            raise InputError(f"{error} {hint}") from None
        raise


def _as_variables(table: Table, columns: list[int]) -> dict[Any, int]:
    """Return these columns by their headings, which must be fit to name variables."""
    names = [table.header[i] for i in columns]
    if not names:
        raise InputError("there is no column of numbers under a header.")
    for name in names:
        if is_date(name) and name in table.heading:
            raise InputError(f"row {table.header_row}: the heading {name!r} {DATE_HINT}")
        if is_number(name) and not name.isdigit():
            raise InputError(f"row {table.header_row}: {name!r} is a number. Is the header missing?")
    return Matcher("variable", dict.fromkeys(names)).require(table.header)


class _Annotations(Table):
    """The columns of `obs` that say what was applied, and in which block."""

    def __init__(self, cells: list[str], columns: dict[str, list[str]]) -> None:
        self.dialect, self._decimal, self._names = None, ".", cells
        self.header, self.rows = list(columns), np.arange(len(cells))
        packed = np.array(list(columns.values()), dtype=np.dtypes.StringDType())
        self.cells = packed.reshape(len(columns), len(cells)).T

    def place(self, row: int, column: int | None = None) -> str:
        return f"cell {self._names[row]!r}" + ("" if column is None else f", column {self.header[column]!r}")
