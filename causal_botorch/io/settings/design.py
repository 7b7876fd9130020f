"""Work out each row's setting from a table's condition and dose columns."""

import math
import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from ...definition.levers import Setting
from ...definition.numerals import is_missing
from ...errors import InputError
from ...validation import listing
from ..names import DATE_HINT, Matcher, is_date, key
from ..notes import warn
from ..tables.table import Table
from . import guides
from .choices import Choices
from .conditions import Conditions, Parts, UnknownCondition, has_doses
from .when import When

_DOSE = re.compile(r"dose_\s*(.+)", re.IGNORECASE | re.DOTALL)
# In place of the condition column's name, this says that there is none.
NO_CONDITION = "none"


class Design:
    """The columns of a table that say what was applied.

    An input's cell must not be empty, unless it is one of the `contexts`. Its value in the setting is then None.
    A hold's cell is empty where its variable is left alone, and the setting then lacks it. So is that of an
    input that does not apply, by `when`.
    The columns that are `taken` have another use. Where there are none, and the table `has_results`, a column that
    bears a lever's name may hold a variable's.

    Attributes:
        condition: The position of the condition column, or None.
        dose: The position of the plain `dose` column, or None.
        doses: The position of each lever's own dose column.
        inputs: The levers whose column bears their bare name, and which no condition need mention.
        is_added: Whether a sheet of next experiments added the condition column, so that the rows before
            have none.
        is_all_control: Whether the user has said that no column of another name holds conditions.
    """

    def __init__(
        self,
        table: Table,
        reader: Conditions,
        condition: str | None,
        taken: Collection[int],
        inputs: Collection[Any] = (),
        choices: Choices | None = None,
        contexts: Collection[Any] = (),
        *,
        has_results: bool = True,
        when: When | None = None,
    ) -> None:
        self._contexts = contexts
        self._when = when or When()
        self._choices = choices or Choices({})
        self.table, self.reader = table, reader
        header = ["" if i in taken else name for i, name in enumerate(table.header)]
        self.is_all_control = key(condition or "") == NO_CONDITION and NO_CONDITION not in map(key, header)
        if condition is None or self.is_all_control:
            self.condition = Matcher("heading", ["condition"]).locate(header).get("condition")
        else:
            wanted = Matcher("condition heading", [str(condition)])
            names = ["" if i in taken else name for i, name in enumerate(table.names)]
            if not wanted.locate(names):
                wanted.require(table.names)
                raise InputError(f"the column {condition!r} is a variable, so it cannot hold the conditions.")
            self.condition = wanted.require(names)[str(condition)]
        if self.condition is None:
            last = max((i for i, name in enumerate(table.header) if name), default=-1)
            unnamed = range(last + 1, len(header))
            self.condition = next((i for i in unnamed if self._was_added(i)), None)
        self.is_added = self.condition is not None and self._was_added(self.condition)
        if self.condition is not None:
            header[self.condition] = ""
        found = Matcher("input", inputs).locate(header)
        if (self.condition is None or self.is_added) and (taken or not has_results) and not reader.is_open:
            named = reader.levers.locate(header).items()
            found |= {lever: i for lever, i in named if table.holds_numbers(i) or not len(table)}
        # A hold may be named after its variable, and a column of that name has the measurements.
        holds = [lever for lever, held in reader.holds.items() if key(lever) not in map(key, held)]
        found |= Matcher("lever", holds).locate(header)
        self.doses: dict[Any, int] = {reader.lever(str(name)): column for name, column in found.items()}
        self.inputs = set(self.doses)
        self._named_inputs = {reader.lever(str(name)) for name in inputs}
        for column in self.doses.values():
            header[column] = ""
        self.dose = Matcher("heading", ["dose"]).locate(header).get("dose")
        for column, name in enumerate(header):
            if match := _DOSE.fullmatch(name):
                self._add_dose_column(column, match[1])
        if self.condition is None or self.is_added:
            Matcher("input", [name for name in inputs if reader.lever(str(name)) not in self.doses]).require(
                table.header
            )

    def _was_added(self, column: int) -> bool:
        cells = self.table.text(column)
        first = next((i for i, cell in enumerate(cells) if not is_missing(cell)), None)
        if first is None or (first == 0 and self.table.header[column]):
            return False
        return all(has_doses(cell) or self.reader.is_control(cell) for cell in set(cells[first:]))

    def _add_dose_column(self, column: int, name: str) -> None:
        table, levers = self.table, self.reader.levers
        is_empty = not (table.cells[:, column] != "").any()
        is_dose = table.holds_numbers(column) or (is_empty and self.reader.is_open)
        if levers.find(name) is None and not is_dose:
            return  # Such as dose_unit.
        lever = self.reader.lever(name)
        if lever is None:
            if np.nan_to_num(table.numbers([column])).any():
                raise InputError(f"column {table.header[column]!r}: {levers.unknown(name)}")
        elif self.doses.setdefault(lever, column) != column:
            raise InputError(f"columns {self.doses[lever] + 1} and {column + 1} are duplicates: both dose {lever!r}.")

    @property
    def dose_columns(self) -> list[int]:
        return [*self.doses.values(), *([] if self.dose is None else [self.dose])]

    def numbers(self, others: Sequence[int] = ()) -> np.ndarray:
        """Read some other columns and then the `dose_columns`, in which an option stands as its number."""
        inputs = {lever: column for lever, column in self.doses.items() if lever in self._named_inputs}
        return self._choices.numbers(self.table, [*others, *self.dose_columns], inputs)

    def unassigned(self, doses: np.ndarray) -> np.ndarray:
        """Which rows say nothing of what was applied, such as cells in which no guide was found."""
        if self.condition is None or self.is_added:
            return np.zeros(len(self.table), dtype=bool)
        cells, reader = self.table.text(self.condition), self.reader
        labels = {
            label
            for label in set(cells)
            if guides.is_unassigned(label) and not reader.is_control(label) and label not in reader.levers.exact
        }
        found = np.array([cell in labels for cell in cells], dtype=bool)
        # A label above a run of empty cells is a merged cell that was saved as text.
        if len(found) > 1 and not found[0] and (found[1:] | found[:-1]).all() and labels == {""}:
            found &= 2 * found.sum() < len(found)
        return found & np.isnan(doses[:, : len(self.doses)]).all(1)

    def settings(self, doses: np.ndarray, rows: np.ndarray) -> tuple[list[Setting], np.ndarray, list[str]]:
        """Return the distinct settings of these `rows`, and each row's position among them and its label.

        `doses` is `n x len(dose_columns)`, for every row of the table.
        """
        cells = [""] * len(self.table) if self.condition is None else self.table.text(self.condition)
        parsed = self._parse(cells, rows)
        levers = list(self.doses)
        holds = self.reader.holds
        distinct: dict[frozenset[tuple[Any, float]], int] = {}
        settings: list[Setting] = []
        seen: dict[tuple[str, bytes], tuple[int, str]] = {}
        assumed: dict[Any, int] = {}
        dosed: set[Any] = set()
        idle: dict[Any, int] = {}
        codes, labels = np.empty(len(rows), dtype=np.int64), []
        doses = np.ascontiguousarray(doses)
        for k, row in enumerate(rows.tolist()):
            pattern = cells[row], doses[row].tobytes()
            if pattern not in seen:
                values = doses[row].tolist()
                own = {lever: v for lever, v in zip(levers, values, strict=False) if not math.isnan(v)}
                plain = None if self.dose is None or math.isnan(values[-1]) else values[-1]
                for lever in self._idle_inputs(row, own):
                    # Tables often fill what does not apply with 0.
                    if own.pop(lever, 0.0):
                        idle.setdefault(lever, row)
                parts = parsed[cells[row]]
                found = self._combine(row, parts, own, plain)
                with self.table.at(row):
                    setting: Setting = self.reader.setting(found)
                for lever, dose in found.items():
                    if dose is None:
                        assumed.setdefault(lever, row)
                    elif dose not in (0, 1) and (parts or {}).get(lever) is None:
                        dosed.add(lever)
                setting |= {name: None for name in self._contexts if name not in found}
                code = distinct.setdefault(frozenset(setting.items()), len(settings))
                if code == len(settings):
                    settings.append(setting)
                names = setting if parts is None else parts | dict.fromkeys(filter(holds.__contains__, setting))
                seen[pattern] = code, "+".join(map(str, names)) or self.reader.control
            codes[k] = seen[pattern][0]
            labels.append(seen[pattern][1])
        for lever, row in assumed.items():
            if lever in dosed:
                raise InputError(
                    f"{self.table.place(row, self.doses.get(lever, self.dose))}: the dose of {lever!r} is "
                    "missing, though other rows give one."
                )
        for lever, row in idle.items():
            warn(
                f"In {self.table.place(row, self.doses[lever])}, and in any row like it, the value is not used: "
                f"{lever!r} applies only when {self._when.spell(lever)}."
            )
        return list(map(self._choices.spelled, settings)), codes, labels

    def _idle_inputs(self, row: int, own: Setting) -> list[Any]:
        """The inputs that do not apply in a row with these values. Refuses a row that lacks any other."""
        spelled = dict.fromkeys(self._contexts) | self._choices.spelled(own)
        idle = [lever for lever in self._when.texts if not self._when.applies(lever, spelled)]
        for lever in self.doses:
            if lever in self.inputs and not (lever in spelled or lever in idle or lever in self.reader.holds):
                rule = f" It applies when {self._when.spell(lever)}." if lever in self._when else ""
                place = self.table.place(row, self.doses[lever])
                raise InputError(f"{place}: the input is missing. Write what it was set to.{rule}")
        return idle

    def _parse(self, cells: list[str], rows: np.ndarray) -> dict[str, Parts | None]:
        first: dict[str, int] = {}
        for row in rows.tolist():
            first.setdefault(cells[row], row)
        parsed: dict[str, Parts | None] = {}
        reader, unknown = self.reader, dict[str, str]()
        # Single levers come first, so that combinations can be cut into them.
        for label in sorted(first, key=lambda label: label.count("+")):
            with self.table.at(first[label], self.condition):
                is_name = reader.is_control(label) or reader.levers.find(label) is not None
                if not is_name and is_date(label):
                    raise InputError(f"{label!r} {DATE_HINT}")
                blank = not is_name and is_missing(label) and (self.is_added or not reader.is_open)
                try:
                    parsed[label] = None if not label or blank else reader.parse(label)
                except UnknownCondition as error:
                    unknown[label] = f"{self.table.place(first[label], self.condition)}: {error}"
        if unknown:
            raise InputError(next(iter(unknown.values())) + self._advice(list(unknown)))
        if control := next((label for label in first if reader.is_control(label)), None):
            reader.control = control  # Spelled as in the table.
        return parsed

    def _advice(self, unknown: list[str]) -> str:
        """Name all unknown conditions at once, with what they seem to be."""
        levers = self.reader.levers
        text = f" Also unknown: {listing(unknown[1:], 30)}." if unknown[1:] else ""
        pooled = [label for label in unknown if any(gene in levers.exact for gene in guides.genes_of(label))]
        if pooled and not self.reader.pools_guides:
            text += f" To pool guides such as {pooled[0]!r} by their gene, give pool_guides=True."
            unknown = [label for label in unknown if not guides.has_no_target(guides.gene_of(label))]
        if controls := list(filter(guides.is_like_control, unknown)):
            text += f" To count {listing(controls)} as the control, name each of its labels with control=."
        return text

    def _combine(self, row: int, parts: Parts | None, own: Setting, plain: float | None) -> Parts:
        """Join a row's condition and doses. A dose of None was given nowhere."""
        place = self.table.place
        holds = self.reader.holds
        if parts is None:
            if self.condition is not None and not self.is_added and not own:
                raise InputError(
                    f"{place(row, self.condition)}: the condition is missing. Write a lever or {self.reader.control!r} "
                    "in every row, also where cells were merged. To leave out rows that have none, give "
                    "skip_unassigned=True."
                )
            if plain is None or not (plain or holds):
                return dict(own)
            if self.reader.is_open or len(self.reader.levers.names) != 1:
                raise InputError(f"{place(row, self.dose)}: no condition says which lever this is a dose of.")
            parts = {self.reader.levers.names[0]: None}
        for lever in own:
            # Tables often fill the doses of what was not applied with 0, which here would be a hold.
            if lever in holds and lever not in parts and not (parts and lever in self.inputs):
                raise InputError(
                    f"{place(row, self.doses[lever])}: {lever!r} holds its variable at {own[lever]:g}, but the row's "
                    "condition does not name it. Name it there, or leave this cell empty if it was left alone."
                )
        parts = {lever: None for lever in own if lever in self.inputs} | parts
        for lever, dose in own.items():
            stated = parts.get(lever, 0.0)
            if stated is not None and stated != dose:
                says = f"gives {stated:g}" if lever in parts else "does not name it"
                raise InputError(
                    f"{place(row, self.doses[lever])}: the dose of {lever!r} is {dose:g}, "
                    f"but the row's condition {says}."
                )
        return {lever: own.get(lever, plain) if dose is None else dose for lever, dose in parts.items()}
