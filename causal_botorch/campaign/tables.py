"""From what a user writes of runs to observations, with what they should be told about it."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from .. import validation
from ..definition.observations import Observation, block_name, sample_rows, standard_errors
from ..diagnostics.gaps import gap_message
from ..errors import InputError, prefixed
from ..validation import Names, listing, near_match
from .plan import Plan

BLOCK = "block"
FAILED = "failed"
SEM_SUFFIX = "_sem"
_YES = ("true", "yes", "y", "x", "1", "1.0", "failed")
_NO = ("false", "no", "n", "0", "0.0", "", "ok")


@dataclass
class Intake:
    """Gathers runs for a plan. Nothing is added to the plan until all of them have been read."""

    plan: Plan
    observations: list[Observation] = field(default_factory=list)
    failures: list[Tensor] = field(default_factory=list)
    _absent: dict[Hashable, None] = field(default_factory=dict)
    _notes: dict[str, None] = field(default_factory=dict)

    def row(self, setting: Any, *, needs_contexts: bool = True) -> Tensor:
        """The `d` values of a setting. Those of a context that it lacks are NaN."""
        levers = self.plan.indexed.levers
        domain = self.plan.indexed.domain
        row = levers.row(setting)
        given = Names("lever", setting.keys())
        idle = levers.idle_inputs(row)
        if unused := [name for name, value in setting.items() if name in idle and pd.notna(value)]:
            self._notes[f"The value of {listing(unused)} is not used in a setting where it does not apply."] = None
        for name, columns in levers.inputs.items():
            if (
                name in idle
                or given.find(name) is not None
                or any(given.find(levers.names[j]) is not None for j in columns)
            ):
                continue
            if name in levers.contexts:
                row[columns] = math.nan
                is_notable = needs_contexts
            else:
                is_input = isinstance(levers.spec[levers.names[columns[0]]], tuple)
                is_notable = is_input and (
                    name in levers.required_choices or (domain.bounds[:, columns].prod(0) > 0).any()
                )
            if is_notable:
                self._absent[name] = None
        return row

    def add(self, setting: Any, samples: Any, n_samples: Any = 1, block: Any = None, sem: Any = None) -> None:
        """Take one experiment, with the arguments of `Campaign.observe`."""
        indexed = self.plan.indexed
        row = self.row(setting)
        rows = sample_rows(indexed.levers.variables, samples, indexed.exact_names)
        errors = standard_errors(indexed.levers.variables, sem)
        if errors is not None and (reason := self._why_errors_are_unused(len(rows))):
            self._notes[f"sem is not used: {reason}."] = None
            errors = None
        count = validation.whole("n_samples", n_samples)
        self.observations.append(Observation(row, rows, count, block_name(block), errors))

    def _why_errors_are_unused(self, rows: int) -> str | None:
        if rows > 1:
            return f"the scatter of the {rows} samples themselves shows their error"
        if self.plan.indexed.dag is None:
            return "a model of an unknown graph weighs a row by n_samples alone"
        return "the belief of a screen weighs a row by n_samples alone" if self.plan.is_screen else None

    def add_table(self, runs: Any) -> None:
        """Take a table with a row for each run, as in `Campaign.observe_table`."""
        columns = _Columns(self.plan, runs := _frame(runs))
        self._notes |= dict.fromkeys(columns.notes)
        empty = []
        for label, cells in zip(runs.index, runs.astype(object).to_numpy().tolist(), strict=True):
            with prefixed(f"Row {label!r} of runs is bad, and nothing was added. "):
                setting = _present(columns.inputs, cells)
                results = _present(columns.variables, cells)
                extras = _present(columns.extras, cells)
                if has_failed(extras.get(FAILED, False)):
                    self.failures.append(self.row(setting))
                elif results:
                    samples = dict.fromkeys(columns.variables) | results
                    self.add(setting, samples, block=extras.get(BLOCK), sem=_present(columns.errors, cells) or None)
                else:
                    empty.append(label)
        if empty:
            self._notes[
                f"Row {listing(empty)} has no result, and is left out. Mark a run that failed as {FAILED!r}."
            ] = None

    def extended_plan(self) -> Plan:
        """The plan after these runs. A context that one of them lacks is taken as its mean over all the others."""
        observations = self.observations
        failures = self.failures
        if self.plan.indexed.levers.contexts and (observations or failures):
            settings = [*(seen.setting for seen in (*self.plan.observations, *observations)), *failures]
            usual = torch.stack(settings).nanmean(0)
            usual = usual.where(~usual.isnan(), self.plan.indexed.domain.bounds.mean(0))
            observations = [
                replace(seen, setting=usual.where(seen.setting.isnan(), seen.setting)) for seen in observations
            ]
            failures = [usual.where(setting.isnan(), setting) for setting in failures]
        return self.plan.extended(observations, failures)

    def warnings(self) -> list[str]:
        """One warning of each kind about all that was taken."""
        indexed = self.plan.indexed
        result = list(self._notes)
        if contexts := [name for name in self._absent if name in indexed.levers.contexts]:
            result.append(f"A setting has no value of the context {listing(contexts)}, which is taken as its mean.")
        if inputs := [name for name in self._absent if name not in contexts]:
            result.append(f"A setting has no value of {listing(inputs)}. It is taken as 0, which is outside the space.")
        gaps = [indexed.gaps(seen.rows) for seen in self.observations]
        if any(some.any() for some in gaps):
            are_predicted = self.plan.surrogate.starts_nonlinear
            result.append(
                gap_message(indexed.levers.variables, indexed.dag, torch.cat(gaps), are_predicted=are_predicted)
            )
        return result


class _Columns:
    """The positions of a table's columns, by the name of what each holds."""

    def __init__(self, plan: Plan, runs: pd.DataFrame) -> None:
        levers = plan.indexed.levers
        header = Names("column", runs.columns)
        if len(set(map(str, header))) < len(header):
            raise InputError(f"runs has two columns named {max(header, key=list(header).count)!r}.")
        if shared := [name for name in levers.inputs if levers.variables.find(name) is not None]:
            raise InputError(
                f"{listing(shared)} is both a lever and a variable, which one table cannot tell apart. Give the levers "
                "names of their own, or use observe."
            )

        def found(names: Mapping[Any, Any]) -> dict[Any, int]:
            return {name: place for name, title in names.items() if (place := header.find(title)) is not None}

        self.inputs = found({name: name for name in levers.inputs})
        self.variables = found({name: name for name in levers.variables})
        taken = {*self.inputs.values(), *self.variables.values()}
        self.errors = found({name: f"{name}{SEM_SUFFIX}" for name in levers.variables})
        self.errors = {name: place for name, place in self.errors.items() if place not in taken}
        self.extras = {
            name: place for name, place in found({BLOCK: BLOCK, FAILED: FAILED}).items() if place not in taken
        }
        taken |= {*self.errors.values(), *self.extras.values()}
        unread = [title for place, title in enumerate(header) if place not in taken]

        needed = [name for name in levers.variables if name not in {*self.variables, *plan.indexed.exact_names}]
        if needed:
            close = near_match(needed[0], unread)
            hint = "Leave it empty if it was not measured." if close is None else f"Is {close!r} meant for it?"
            raise InputError(f"runs has no column for the variable {listing(needed)}. {hint}")
        absent = [name for name in levers.inputs if name not in self.inputs]
        absent += [name for name in (BLOCK, FAILED) if name not in self.extras]
        absent += [f"{name}{SEM_SUFFIX}" for name in levers.variables if name not in self.errors]
        meant = {title: close for title in unread if (close := near_match(title, absent)) is not None}
        self.notes = [
            f"The column {title!r} was not read. Is it meant to be {close!r}?" for title, close in meant.items()
        ]


def _frame(runs: Any) -> pd.DataFrame:
    if isinstance(runs, pd.DataFrame):
        return runs
    if isinstance(runs, list | tuple) and all(isinstance(run, Mapping) for run in runs):
        return pd.DataFrame(list(runs))
    raise InputError(f"runs must be a DataFrame with a row for each run, got {type(runs).__name__}.")


def settings_in(table: Any, plan: Plan) -> list[Mapping[Any, Any]]:
    """A list of settings, from such a list or from the levers' columns of a DataFrame."""
    if not isinstance(table, pd.DataFrame):
        if isinstance(table, Mapping | str) or not hasattr(table, "__iter__"):
            raise InputError(f"settings must be a list of {{lever: value}} dicts, or a DataFrame, got {table!r}.")
        return list(table)
    header = Names("column", table.columns)
    places = {name: place for name in plan.indexed.levers.inputs if (place := header.find(name)) is not None}
    if not places:
        raise InputError(f"settings has no column for any of the levers {listing(plan.indexed.levers.inputs)}.")
    return [_present(places, cells) for cells in table.astype(object).to_numpy().tolist()]


def _present(places: Mapping[Any, int], cells: list[Any]) -> dict[Any, Any]:
    """By name, those of a row's cells at these places that are not empty."""
    return {name: cells[place] for name, place in places.items() if pd.isna(cells[place]) is not True}


def has_failed(cell: Any) -> bool:
    """Read a cell of the column `failed`."""
    word = str(cell).strip().lower()
    if word not in (*_YES, *_NO):
        raise InputError(f"{FAILED!r} must be yes, no or empty, got {cell!r}.")
    return word in _YES
