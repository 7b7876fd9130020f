"""Read a DataFrame of runs, or of settings."""

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from .. import validation
from ..definition.levers import Setting, key_of
from ..definition.numerals import Kind
from ..definition.observations import block_name, standard_errors
from ..errors import InputError, prefixed
from ..spaces.roles import always_given, listed_settings
from ..validation import listing, near_match
from .cells import Numbers, is_empty, kind_of, option_in, option_read_as_empty
from .columns import BLOCK, FAILED, N_SAMPLES, SAMPLE_OF, Columns, has_failed
from .intake import Intake
from .problem import IndexedProblem


def add_table(intake: Intake, runs: Any) -> None:
    """Take a table with a row for each run, as in `Campaign.observe_table`."""
    if isinstance(runs, list | tuple) and all(isinstance(run, Mapping) for run in runs):
        runs = pd.DataFrame(list(runs))
    if not isinstance(runs, pd.DataFrame):
        raise InputError(f"runs must be a DataFrame with a row for each run, got {type(runs).__name__}.")
    _Runs(intake, runs).add()


def settings_in(intake: Intake, settings: Any) -> list[tuple[Setting, Tensor]]:
    """Each of a list of settings, or of a DataFrame's, with its `d` values.

    A context may be left out, and so may a fidelity, which is then the full one.
    """
    full = intake.plan.indexed.fidelity.spec
    if not isinstance(settings, pd.DataFrame):
        if isinstance(settings, Mapping | str) or not isinstance(settings, Iterable):
            raise InputError(f"settings must be a list of {{lever: value}} dicts, or a DataFrame, got {settings!r}.")
        filled = [full | dict(one) if full and hasattr(one, "items") else one for one in settings]
        return [(setting, intake.row(setting, needs_contexts=False)) for setting in filled]
    levers = intake.plan.indexed.levers
    columns = Columns(levers, settings, "settings")
    # With no results in the table, a lever that is named like a variable may go by that name.
    columns.inputs = columns.find({name: name for name in levers.inputs}) | columns.inputs
    if not columns.inputs:
        raise InputError(f"settings has no column for any of the levers {listing(levers.inputs)}.")
    table = _Settings(intake, settings, columns, "settings")
    result = [table.read(label, cells, full, needs_contexts=False) for label, cells in table.rows]
    table.warn()
    return result


class _Settings:
    """Reads the levers' columns of a table, and remembers which inputs its rows lack.

    Attributes:
        rows: The label and the cells of each row.
        numbers: The reader of its numbers.
    """

    def __init__(self, intake: Intake, table: pd.DataFrame, columns: Columns, what: str) -> None:
        self._intake = intake
        self._columns = columns
        self._what = what
        self._levers = levers = intake.plan.indexed.levers
        space = intake.plan.problem.space
        self.rows = list(zip(table.index, table.astype(object).to_numpy().tolist(), strict=True))
        places = [place for name, place in columns.inputs.items() if name not in levers.choices]
        places += [*columns.variables.values(), *columns.errors.values()]
        self.numbers = Numbers(cells[place] for _, cells in self.rows for place in places)

        # An empty cell says that a lever was not applied, which cannot be said of an input.
        always = set(always_given(space, levers))
        self._needed = {name for name in always if levers.is_input(name) or name not in columns.inputs}
        self._needed |= {name for name in levers.inputs if levers.is_input(name) and name not in columns.inputs}
        self._needed -= levers.contexts.keys()
        self._lacking: dict[Hashable, list[Hashable]] = {}
        # A file may change the last digits of a value, and its run would then be no action of the pool.
        listed = (item for setting in listed_settings(space) or () for item in setting.items())
        self._listed = {(name, _digits(value)): value for name, value in listed if isinstance(value, float)}

    def read(
        self, label: Hashable, cells: list[Any], defaults: Setting | None = None, *, needs_contexts: bool = True
    ) -> tuple[Setting, Tensor]:
        """The setting of a row, by name and as `d` values. The `defaults` stand in for empty cells."""
        levers = self._levers
        setting = dict(defaults or {})
        for name, place in self._columns.inputs.items():
            if name in levers.choices:
                if (option := option_in(cells[place], levers.choices[name])) is not None:
                    setting[name] = option
            elif not math.isnan(value := self.numbers.read(cells[place], label, self._columns.titles.inputs[name])):
                setting[name] = self._listed.get((name, _digits(value)), value) if self._listed else value
        # In order, since whether an input applies may depend on an option that was lost.
        while lost := self._lost_option(setting):
            setting |= lost
        for name in self._intake.left_out(setting):
            if name in self._needed:
                self._lacking.setdefault(name, []).append(label)
        return setting, self._intake.row(setting, needs_contexts=needs_contexts, needs_inputs=False)

    def _lost_option(self, setting: Setting) -> Setting:
        """An option that the setting lacks because pandas read it as an empty cell, if there is one."""
        levers = self._levers
        for name, choice in levers.choices.items():
            is_expected = name in self._needed or name in levers.contexts
            if name in setting or name not in self._columns.inputs or not is_expected:
                continue
            if (option := option_read_as_empty(choice)) is not None and name in self._intake.left_out(setting):
                self._intake.note(
                    f"An empty cell of {name!r} is taken as its option {option!r}, which pandas reads as empty unless "
                    "it is given keep_default_na=False."
                )
                return {name: option}
        return {}

    def warn(self) -> None:
        """Tell the intake of the cells that were no plain numbers, and of the inputs that were missing."""
        for message in self.numbers.warnings():
            self._intake.note(message)
        without_column = [name for name in self._lacking if name not in self._columns.inputs]
        if without_column:
            self._intake.note(
                f"{self._what} has no column for {listing(without_column)}, which is {self._stand_in(without_column)} "
                "in every row. Add a column with the real values."
            )
        if empty := [name for name in self._lacking if name not in without_column]:
            labels = dict.fromkeys(label for name in empty for label in self._lacking[name])
            self._intake.note(
                f"Row {listing(labels)} has no value of {listing(empty)}, which is {self._stand_in(empty)}. Write in "
                "the real value, or drop the row."
            )

    def _stand_in(self, names: list[Hashable]) -> str:
        """What a missing value of these inputs is taken as. A choice of two options has no place for neither."""
        zero = self._levers.setting(self._levers.row({}))
        taken = [repr(zero[name]) if name in zero else "no option" for name in names if name in self._levers.choices]
        return "taken as " + " or ".join(dict.fromkeys(["0"] * (len(taken) < len(names)) + taken))


def _digits(value: float) -> str:
    return f"{value:.13g}"


@dataclass
class _Experiment:
    """The rows of a table that make one run. It failed if it has no samples."""

    row: Tensor
    block: Hashable
    samples: list[list[float]]
    n_samples: int = 1
    errors: Tensor | None = None
    sample_of: Any = None

    def is_continued_by(self, other: "_Experiment") -> bool:
        """Whether the other's sample is one more of this experiment. A row that was edited may no longer be."""
        if self.sample_of is None or self.errors is not None or other.errors is not None:
            return False
        ours, theirs = ((one.sample_of, key_of(one.row), one.block, one.n_samples) for one in (self, other))
        return ours == theirs


def _behind_objective(problem: IndexedProblem) -> set[int]:
    """The measured variables without which a run has no objective: its own, and those that its formulas take."""
    waiting = problem.target.direction.nonzero()[:, 0].tolist()
    result = set()
    while waiting:
        variable = waiting.pop()
        if problem.dag is not None and problem.levers.variables[variable] in problem.exact_names:
            waiting += problem.dag.parents[variable]
        else:
            result.add(variable)
    return result


class _Runs:
    """Reads the rows of a table as results, failures and runs that are only planned."""

    def __init__(self, intake: Intake, runs: pd.DataFrame) -> None:
        self._intake = intake
        self._indexed = indexed = intake.plan.indexed
        self._columns = Columns(indexed.levers, runs)
        self._require_columns()
        self._settings = _Settings(intake, runs, self._columns, "runs")
        variables = indexed.levers.variables
        self._measured = list(self._columns.find({i: variables[i] for i in indexed.measured}).values())
        self._objectives = [self._columns.variables[variables[i]] for i in _behind_objective(indexed)]
        # A file forgets whether a block was the number 7 or the text "7".
        self._blocks = {str(run.block): run.block for run in intake.plan.dataset.runs if run.block is not None}
        self._remarks: dict[str, list[Hashable]] = {}

    def _require_columns(self) -> None:
        levers = self._indexed.levers
        columns = self._columns
        shared = [name for name in levers.inputs if levers.variables.find(name) is not None]
        if shared and not any(name in columns.inputs for name in shared):
            raise InputError(
                f"{listing(shared)} is both a lever and a variable, which one table cannot tell apart. Put the lever's "
                f"doses in a column {columns.titles.inputs[shared[0]]!r}, or use observe."
            )
        known = {*columns.variables, *self._indexed.exact_names}
        if needed := [name for name in levers.variables if name not in known]:
            close = near_match(needed[0], columns.unread)
            hint = "Leave it empty if it was not measured." if close is None else f"Is {close!r} meant for it?"
            raise InputError(f"runs has no column for the variable {listing(needed)}. {hint}")

    def add(self) -> None:
        """Hand all runs to the intake, with what there is to say of them."""
        intake = self._intake
        for message in self._columns.misspellings():
            intake.note(message)
        for one in self._experiments():
            if one.samples:
                intake.add(one.row, np.array(one.samples), one.n_samples, one.block, one.errors)
            else:
                intake.add_failure(one.row, one.block)
        for remark, labels in self._remarks.items():
            intake.note(remark.format(listing(labels)))
        self._settings.warn()

    def _experiments(self) -> list[_Experiment]:
        result: list[_Experiment] = []
        for label, cells in self._settings.rows:
            with prefixed(f"Row {label!r} of runs is bad, and nothing was added. "):
                if (one := self._experiment(label, cells)) is None:
                    continue
            if result and result[-1].is_continued_by(one):
                result[-1].samples += one.samples
            else:
                result.append(one)
        return result

    def _experiment(self, label: Hashable, cells: list[Any]) -> _Experiment | None:
        """What one row says, or None if its run has not been made."""
        extras = {name: cells[place] for name, place in self._columns.extras.items() if not is_empty(cells[place])}
        kinds = {place: kind_of(cells[place]) for place in self._columns.variables.values()}
        has_result = any(kinds[place] in (Kind.NUMBER, Kind.BOUND) for place in self._measured)
        is_marked_pending = kind_of(extras.get(FAILED)) == Kind.PENDING
        if Kind.FAILED in kinds.values() or (not is_marked_pending and has_failed(extras.get(FAILED, False))):
            if has_result:
                self._remark(label, "The results of a run that failed are not used: row {}.")
            return _Experiment(self._settings.read(label, cells)[1], self._block(extras), [])

        # A run that lacks its objective would count as failed, so it waits, even if its other results are in.
        awaited = self._objectives if has_result else kinds
        if is_marked_pending or any(kinds[place] == Kind.PENDING for place in awaited):
            self._remark(label, "Planned runs are left out: row {}. Pass any that are under way to suggest as pending.")
            return None
        values = dict(self._numbers(label, cells, self._columns.variables, self._columns.titles.variables))
        if not has_result and SAMPLE_OF not in extras:
            self._remark(label, "Row {} has no result, and is left out. Mark a run that failed as 'failed'.")
            return None

        variables = self._indexed.levers.variables
        errors = dict(self._numbers(label, cells, self._columns.errors, self._columns.titles.errors))
        count = self._settings.numbers.read(extras.get(N_SAMPLES, 1), label, N_SAMPLES)
        return _Experiment(
            row=self._settings.read(label, cells)[1],
            block=self._block(extras),
            samples=[[values.get(name, math.nan) for name in variables]],
            n_samples=1 if math.isnan(count) else validation.whole(N_SAMPLES, count),
            errors=standard_errors(variables, errors or None),
            sample_of=extras.get(SAMPLE_OF),
        )

    def _numbers(
        self, label: Hashable, cells: list[Any], places: dict[Any, int], titles: dict[Any, Any]
    ) -> Iterator[tuple[Any, float]]:
        for name, place in places.items():
            yield name, self._settings.numbers.read(cells[place], label, titles[name], is_result=True)

    def _block(self, extras: dict[Any, Any]) -> Hashable:
        block = block_name(extras.get(BLOCK))
        return None if block is None else self._blocks.setdefault(str(block), block)

    def _remark(self, label: Hashable, remark: str) -> None:
        """Add a row to those that a warning lists at its `{}`."""
        self._remarks.setdefault(remark, []).append(label)
