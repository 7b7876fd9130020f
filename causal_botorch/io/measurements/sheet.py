"""Write the next experiments as rows to fill in and append to the user's table."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain, repeat
from typing import Any

from ... import validation
from ...atomic import PathLike, as_path
from ...definition.numerals import is_number
from ..names import escape, key, unescape
from ..settings.conditions import Conditions, Parts
from ..settings.when import When
from ..tables.dialect import Dialect, write_table
from .samples import Form, TableSamples

# This reads as an empty cell. A run that leaves everything alone has it, since a row with nothing in it would be lost.
_NOTHING = "NA"


def write_sheet(
    path: PathLike,
    settings: Iterable[Mapping[Any, Any]],
    like: TableSamples,
    *,
    n_samples: int = 1,
    block: str = "",
    unknown: Collection[Any] = (),
    copied: Sequence[Mapping[str, str]] = (),
    when: When | None = None,
) -> None:
    """Write `n_samples` rows per setting, with blank measurements, in the columns of the table `like`.

    Rows appended without their header cannot bring new columns. So a dose that has no column stands in the
    condition, as `A@0.5 + B@2`. A table with no condition column gets one at the right, which `read_samples`
    knows by those doses even if it has no heading. `block` goes in the column of blocks, if the table has one.
    The columns of the `unknown` contexts are left blank, to be filled in with the measurements. So is that of a
    hold that leaves its variable alone, and that of an input that does not apply, by `when`.
    The first settings may have further cells, `copied` by their heading.
    """
    checked = [_checked(setting, like.form) for setting in settings]
    form, dialect, header = like.form, _dialect(path, like.form.dialect), list(like.form.header)
    fits = bool(form.doses) and all(lever in form.doses for setting in checked for lever in setting)
    if form.condition is None and not fits:
        form = replace(form, condition=len(header), is_added=True)
        header.append("")
    if form.condition is not None and not header[form.condition] and "condition" not in map(key, header):
        header[form.condition] = "condition"
    levers = dict.fromkeys([*like.levers, *(lever for setting in checked for lever in setting)])
    writer = Conditions(levers, None if form.control in levers else form.control)
    if form.control in levers:
        writer.control = "ctrl"
    rows: list[list[str | float]] = [[escape(name) for name in header]]
    hold_columns = [column for lever, column in form.doses.items() if lever in form.holds]
    for setting, others in zip(checked, chain(copied, repeat({})), strict=False):
        row = _row(setting, form, len(header), writer, dialect.decimal)
        for heading, cell in others.items():
            row[header.index(heading)] = cell if is_number(cell) else escape(unescape(cell))
        idle = [
            name for name in form.doses if when is not None and not when.applies(name, dict.fromkeys(unknown) | setting)
        ]
        for name in (*unknown, *idle):
            row[form.doses[name]] = ""
        if form.block is not None:
            row[form.block] = escape(block)
        if hold_columns and all(cell == "" for cell in row):
            row[min(hold_columns)] = _NOTHING
        rows += [row] * n_samples
    write_table(path, rows, dialect)


def _checked(setting: Mapping[Any, Any], form: Form) -> dict[Any, Any]:
    doses: dict[Any, Any] = {}
    for lever, dose in setting.items():
        is_option = isinstance(dose, str) and lever in form.doses
        doses[lever] = dose if is_option else validation.number(f"The dose of {lever!r}", dose)
    return {lever: dose for lever, dose in doses.items() if dose or lever in form.holds}


def _dialect(path: PathLike, table: Dialect | None) -> Dialect:
    suffix = as_path(path).suffix.lower()
    if suffix == ".tsv":
        return replace(table or Dialect(), delimiter="\t")
    if table is None or suffix == ".xlsx":
        return Dialect()
    # Spaces cannot delimit blank cells.
    return replace(table, delimiter="\t") if table.delimiter == " " else table


def _row(setting: dict[Any, Any], form: Form, width: int, writer: Conditions, decimal: str) -> list[str | float]:
    row: list[str | float] = [""] * width
    for lever, column in form.doses.items():
        value = setting.get(lever, "" if lever in form.holds else 0.0)
        row[column] = escape(value) if isinstance(value, str) else value
    if form.condition is None:
        return row
    setting = {lever: dose for lever, dose in setting.items() if not isinstance(dose, str)}
    homeless = {lever: dose for lever, dose in setting.items() if lever not in form.doses}
    parts: Parts = dict.fromkeys(setting)
    if form.is_added:
        parts.update(setting)
    elif form.dose is not None and len(set(homeless.values())) <= 1:
        row[form.dose] = next(iter(homeless.values()), "" if setting else 0.0)
    elif set(homeless.values()) != {1.0} or not homeless.keys().isdisjoint(form.holds):
        parts.update(homeless)
    row[form.condition] = escape(writer.spell(parts, decimal))
    return row
