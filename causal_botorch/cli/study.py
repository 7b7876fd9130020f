"""Read the samples and the levers together, since each is needed to make sense of the other."""

import csv
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from statistics import median
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..definition.levers import Setting
from ..errors import InputError, prefixed
from ..io.measurements.candidates import Candidates, read_candidates
from ..io.measurements.samples import Remainder, TableSamples
from ..io.measurements.source import Source
from ..io.measurements.subsample import mean_of
from ..io.names import Matcher
from ..io.settings.conditions import Conditions, holds_among
from ..io.settings.levers import LeversFile
from ..report.words import count, some
from .changes import OwnLevers, are_changes, as_measured, lie_about_zero, to_zero

T = TypeVar("T")


def beside(source: Source, read: Callable[..., T], path: Path, **options: Any) -> T:
    """Read another file. It may come from another program, so the decimal mark is only a last resort."""
    if source.decimal is not None:
        with suppress(InputError):
            return read(path, encoding=source.encoding, **options)
    return read(path, encoding=source.encoding, decimal=source.decimal, **options)


def levers_file(source: Source, path: Path | None, variables: Iterable[Any] | None = None) -> LeversFile:
    """What the file of `--levers` says. With no such file, that is nothing."""
    return LeversFile() if path is None else beside(source, LeversFile.read, path, variables=variables)


def with_inputs(source: Source, file: LeversFile, inputs: Iterable[Any], contexts: Iterable[Any]) -> Source:
    """A source that reads a table of runs with these inputs. The contexts are added to the file's, and come last."""
    file.contexts = list(dict.fromkeys([*file.contexts, *contexts]))
    inputs = tuple(sorted(dict.fromkeys([*inputs, *file.contexts]), key=file.contexts.__contains__))
    return replace(
        source,
        inputs=inputs,
        choices=dict.fromkeys(file.doses, ()) | file.choices,
        contexts=tuple(file.contexts),
        when=file.when,
        reads_errors=bool(inputs or file.doses),
    )


class _UnknownLevers(InputError):
    """The table has conditions that are no levers."""


class Study:
    """The samples by setting, and the levers.

    Args:
        source: The tables.
        variables: By default, their columns of numbers.
        levers: Their file. By default the source's inputs, or else one lever per variable.
        file: What that file says, if it has been read.
        knockouts: Whether each variable has a lever that lowers it by its control mean.
        activations: Whether each variable has a lever that raises it.
        changes: Whether the values are changes from the control. By default the table's look decides.
        unknown: What becomes of a condition that is no lever: "refuse", "skip", or "adopt" as a lever with
            no known target.
        aside: A condition that need not be a lever.
        keep_all: Whether to use wild values and repeated rows.
        may_be_nonlinear: Whether inputs will get Gaussian processes, which tell a slip from a real peak themselves.

    Attributes:
        levers: As `Problem` takes them.
        contexts: The inputs that are given and not chosen.
        holds: The levers that hold a variable at their dose, with their effects.
        groups: The settings whose levers are all known, with their rows. Of a large file these are a subsample.
        others: The remaining ones.
        is_changes: Whether the values are taken as changes from the control.
        doubts: What looks like a slip in the data, and what was done about it.
    """

    def __init__(
        self,
        source: Source,
        variables: Sequence[Any] | None,
        levers: Path | None,
        *,
        knockouts: bool,
        unknown: str,
        activations: bool = False,
        changes: bool | None = None,
        file: LeversFile | None = None,
        aside: str | None = None,
        keep_all: bool = False,
        may_be_nonlinear: bool = False,
    ) -> None:
        given = {"--levers": levers, "--inputs": source.inputs and not levers}
        given |= {"--knockouts": knockouts, "--activations": activations}
        if len(flags := [flag for flag, value in given.items() if value]) > 1:
            raise InputError(f"Give either {flags[0]} or {flags[1]}, not both.")
        self.source = source
        self.levers_path = levers
        self.activations = activations
        self._own_levers: OwnLevers | None = None
        self.levers: dict[Any, Any] | None
        self.holds: dict[Any, Any]
        self._take_levers(file or levers_file(source, levers, variables))
        try:
            self.as_read = self._read(variables, unknown, aside)
        except _UnknownLevers:
            # A published table names every perturbed gene, but measures only some of them.
            if not (knockouts or activations) or changes is False:
                raise
            self.as_read = self._read(variables, "adopt", aside)
            if not (changes or are_changes(self.as_read)):
                raise
            unknown = "adopt"
        self.is_changes = are_changes(self.as_read) if changes is None else changes
        self.variables = self.as_read.samples.columns.tolist()
        if levers is not None and variables is None:
            self._take_levers(levers_file(source, levers, self.variables))
        has_inputs = any(not isinstance(effects, dict) for effects in (self.levers or {}).values())
        # In a table of changes, a value far from its column's others is usually the one condition that moves it.
        keeps_outliers = self.is_changes or (may_be_nonlinear and (has_inputs or bool(self.holds)))
        slips = self.as_read.slips(judged=self.variables if keeps_outliers else ())
        self.data = self.as_read if keep_all else self.as_read.without(slips)
        done = "" if keep_all else " This was left out; --keep-all uses it."
        self.doubts = [slip.text + done * bool(len(slip.rows)) for slip in slips]
        measured = self.data
        if self.is_changes:
            self.data = measured.with_control_at_zero()
        self._n_zero_rows = len(self.data.samples) - len(measured.samples)
        known = set(self.levers or self.variables)
        self._adopted = [name for name in self.data.levers if name not in known] if unknown == "adopt" else []
        known.update(self._adopted)
        every = list(self.data.groups())
        self.groups = [(setting, rows) for setting, rows in every if setting.keys() <= known]
        self.others = [(setting, rows) for setting, rows in every if not setting.keys() <= known]
        self._remainders: dict[frozenset[Any], list[Remainder]] = {}
        for rest in self.data.remainders:
            self._remainders.setdefault(frozenset(rest.setting.items()), []).append(rest)
        if knockouts or activations:
            self._own_levers = self._one_lever_each()
            self.levers = dict(self._own_levers.effects)
            self.doubts += self._own_levers.doubts
        if self._adopted:
            labelled = self.levers or {name: {name: 1.0} for name in self.variables}
            self.levers = labelled | {name: {} for name in self._adopted}

    def _one_lever_each(self) -> OwnLevers:
        """Make the levers of `--activations` or `--knockouts`."""
        control = self.control("--activations" if self.activations else "--knockouts")
        means = self.mean_of({}, control)
        if self.activations or self.is_changes:
            return as_measured(self.groups, control, means, raises=self.activations)
        if not lie_about_zero(self.data.samples):
            return to_zero(self.groups, control, means)
        levers = as_measured(self.groups, control, means, raises=False)
        doubt = (
            "--knockouts does not fit these data as it stands, since it takes each lever to lower its variable to "
            "zero, and the values lie about zero. Are they centred, scaled or log ratios? Every knock-out was given "
            "one typical size instead. Give the real shifts with --levers, or values in which zero means absent."
        )
        return levers._replace(doubts=levers.doubts or [doubt])

    def _take_levers(self, file: LeversFile) -> None:
        file.effects |= {name: {} for name in self.source.inputs if name not in file.effects}
        if unread := [name for name in (*file.choices, *file.contexts) if name not in self.source.inputs]:
            raise InputError(f"{self.levers_path}: {unread[0]!r} is a choice or a context, which only suggest reads.")
        for name, others in file.when.texts.items():
            if unset := [one for one in (name, *others) if one not in self.source.inputs]:
                raise InputError(
                    f"{self.levers_path}: a 'when' is between the inputs of suggest, and {unset[0]!r} is none. "
                    "Give it bounds or choices, and a column of its name in the runs."
                )
        if priced := [name for name in file.contexts if name in file.costs]:
            raise InputError(f"{self.levers_path}: {priced[0]!r} is a context, which is not chosen and has no cost.")
        self.file = file
        self.levers = file.effects or None
        self.contexts = file.contexts
        self.holds = holds_among(file.effects)
        self.source = replace(self.source, holds=self.holds)

    def _read(self, variables: Sequence[Any] | None, unknown: str, aside: str | None) -> TableSamples:
        names, extra, source = self.levers or variables, [], self.source
        if names is None or unknown != "refuse":
            first = source.samples(variables, None)
            variables = first.samples.columns.tolist()
            names = names or variables
            if aside is None and set(first.levers) <= set(names) and not (self.levers and first.ignored):
                return first
            known = Matcher("lever", names)
            extra = [name for name in first.levers if unknown != "refuse" and known.find(name) is None]
        if aside is not None:
            try:
                Conditions([*names, *extra], source.control).parse(aside)
            except InputError:
                extra.append(aside)
        try:
            return source.samples(variables, [*names, *extra])
        except InputError as error:
            if "is not a known lever" not in str(error):
                raise
            hint = "Otherwise list it in --levers, or leave its rows out with --skip-unknown."
            raise _UnknownLevers(f"{error} {hint}") from None

    @cached_property
    def failures(self) -> list[Setting]:
        """The settings of the runs that are marked as failed, where their levers are all known."""
        known = set(self.levers or self.variables)
        return [setting for setting in self.data.failures if setting.keys() <= known]

    @cached_property
    def choices(self) -> dict[Any, tuple[str, ...]]:
        """By input, its options: those of the levers file, or else the tables', with those that were run first."""
        listed = {**self.data.options, **(self.candidates.options if self.candidates else {})}
        run = {name: [one[name] for one in self.settings_run if one.get(name) is not None] for name in listed}
        return {name: tuple(dict.fromkeys([*run[name], *listed[name]])) for name in listed} | self.file.choices

    @property
    def settings_run(self) -> list[Setting]:
        """The settings that gave a result, and then those that failed."""
        return [*(setting for setting, _ in self.groups), *self.failures]

    def chosen_in(self, setting: Setting) -> Setting:
        """A setting without its contexts, and without the levers that are off, as the tables' settings are."""
        chosen = {name: value for name, value in setting.items() if name not in self.contexts}
        return {name: value for name, value in chosen.items() if value or name in self.holds}

    def value_in(self, setting: Setting, lever: Any) -> Any:
        """A lever's value, or None if it does not apply, leaves its variable alone, or is a context with no value."""
        if not self.file.when.applies(lever, setting):
            return None
        return setting.get(lever, None if lever in self.holds else 0.0)

    def spelled_out(self, setting: Setting) -> Setting:
        """An action of a pool, which lists only what is not 0, with every input that is chosen and applies."""
        values = {name: self.value_in(setting, name) for name in self.source.inputs if name not in self.contexts}
        return {name: value for name, value in values.items() if value is not None} | setting

    @cached_property
    def candidates(self) -> Candidates | None:
        """Those of `--candidates`."""
        if self.source.candidates is None:
            return None
        numeric = dict.fromkeys(self.source.inputs if self.settings_run else (), ())
        levers = list(self.levers or self.variables)
        return read_candidates(self.source, levers, self.variables, {**numeric, **self.data.options})

    def values_of(self, lever: Any) -> list[Any]:
        """A lever's value in each setting that gave a result, and in which it has one."""
        values = (self.value_in(setting, lever) for setting, _ in self.groups)
        return [value for value in values if value is not None]

    @property
    def is_run_by_run(self) -> bool:
        """Whether each row is an experiment of its own: it may have its own errors, or most settings have one row."""
        if self.data.errors is not None:
            return True
        sizes = [len(rows) for _, rows in self.groups]
        return bool(self.source.inputs and sizes) and not self.data.remainders and median(sizes) == 1

    @property
    def has_no_design(self) -> bool:
        """Whether no column says what was applied."""
        form = self.data.form
        return form.condition is None and form.dose is None and not form.doses

    def control(self, user: str) -> pd.DataFrame:
        """The control's rows. `user` is the option that cannot do without them."""
        if self.control_rows.empty:
            raise InputError(
                f"{self.source.name}: {user} needs control rows, and there are none. "
                "Add some, or give their label with --control. If the values are changes from it, give --changes."
            )
        return self.control_rows

    @cached_property
    def control_rows(self) -> pd.DataFrame:
        return next((rows for setting, rows in self.groups if not setting), self.data.samples.iloc[:0])

    def _remainders_of(self, setting: Setting) -> list[Remainder]:
        return self._remainders.get(frozenset(setting.items()), [])

    def size_of(self, setting: Setting, rows: pd.DataFrame) -> int:
        """How many samples a group has, with those that its `rows` leave out."""
        return len(rows) + sum(rest.n_samples for rest in self._remainders_of(setting))

    def mean_of(self, setting: Setting, rows: pd.DataFrame) -> pd.Series:
        """The mean of all those."""
        return mean_of(rows, [(rest.mean, rest.n_samples) for rest in self._remainders_of(setting)])

    @property
    def n_samples(self) -> int:
        return sum(self.size_of(*group) for group in self.groups)

    def observations(self, *, aside: Setting | None = None) -> Iterator[tuple[Setting, pd.DataFrame, int, str | None]]:
        """Each setting of `groups`, or only the one `aside`, with rows, the samples behind each, and their block."""
        wanted = {frozenset(s.items()) for s in ([aside] if aside is not None else [s for s, _ in self.groups])}
        for setting, rows, block in self.data.groups_by_block():
            if frozenset(setting.items()) in wanted:
                yield setting, rows, 1, block
                for rest in self._remainders_of(setting):
                    if rest.block == block:
                        yield setting, pd.DataFrame(rest.mean[None], columns=rows.columns), rest.n_samples, block

    @cached_property
    def blocks(self) -> list[str]:
        """Those that have samples in `groups`."""
        if self.data.blocks is None:
            return []
        return list(dict.fromkeys(block for *_, block in self.observations() if block is not None))

    def table(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The rows that are used, in the file's order, and their doses."""
        doses, applied = self.data.doses, {lever for setting, _ in self.groups for lever in setting}
        is_applied = doses.columns.isin(applied)
        others = doses.loc[:, ~is_applied]
        is_hold = others.columns.isin(list(self.holds))
        used = ~(others.loc[:, ~is_hold].to_numpy().any(axis=1) | others.loc[:, is_hold].notna().to_numpy().any(axis=1))
        return self.data.samples[used], doses.loc[used, is_applied]

    def notes(self, aside: Setting | None = None) -> list[str]:
        """What was read. The rows of the setting `aside` have another use."""
        data, treated = self.data, sum(bool(setting) for setting, _ in self.groups)
        controls = self.size_of({}, self.control_rows)
        parts = [f"{controls:,} of the control"] * (bool(controls) or not self.source.inputs)
        parts += [f"{self.n_samples - controls:,} under {count(treated, 'setting')}"] * bool(treated)
        notes = [
            f"Data: {count(self.n_samples, 'sample')} from {self.source.name}: {', and '.join(parts) or 'none yet'}.",
            f"Variables: {len(self.variables):,} ({some(self.variables, 24)}).",
        ]
        if self._n_zero_rows:
            notes.append(
                "The values were read as changes from the control, so a control row of zeros was added. "
                "If they are levels, give --no-changes."
            )
        if self.blocks:
            offsets = " Each one's offset is learned, and predictions are for the average block." * (
                len(self.blocks) > 1
            )
            found = " To ignore the column, give --no-blocks." * (self.source.block is None)
            where = f"in the column {data.block_heading} ({some(self.blocks)})"
            notes.append(f"Blocks: {len(self.blocks):,} {where}.{offsets}{found}")
        if data.remainders:
            notes.append(
                f"Every sample counts in the means. The noise, the checks and the dots in the report are from "
                f"{sum(len(rows) for _, rows in self.groups):,} of them, evenly spaced within each setting."
            )
        if data.ignored:
            notes.append(f"Ignored columns: {some(data.ignored, 24)}.")
        if data.n_planned:
            notes.append(f"Skipped: {count(data.n_planned, 'row')} with no measurements yet.")
        if self.failures:
            notes.append(f"Failed: {count(len(self.failures), 'run')}. Any measurements of such a run are not used.")
        if data.errors is not None:
            have_errors = data.samples.columns[~np.isnan(data.errors).all(0)]
            notes.append(f"Standard errors are given for {some(have_errors) or 'no run yet'}.")
        if skipped := [(setting, rows) for setting, rows in self.others if setting != aside]:
            labels = dict.fromkeys("+".join(map(str, setting)) for setting, _ in skipped)
            total = count(sum(self.size_of(*group) for group in skipped), "row")
            notes.append(f"Skipped: {total} of conditions that are no levers ({some(labels)}).")
        if data.n_unassigned:
            notes.append(f"Skipped: {count(data.n_unassigned, 'row')} with no condition.")
        if self.source.pool_guides:
            notes.append("Guides were pooled by their gene.")
        if self.source.inputs:
            notes.append(f"Inputs, which are set and not measured: {some(self.source.inputs, 24)}.")
        if self.contexts:
            notes.append(f"Contexts, which are given and not chosen: {some(self.contexts, 24)}.")
        if self.source.optional:
            notes.append(f"Worked out by a formula: {some(self.source.optional, 24)}.")
        if self.levers_path is not None:
            places = [name for name, effects in (self.levers or {}).items() if effects and isinstance(effects, list)]
            sizes = f" The sizes of the effects of {some(places)} are learned." if places else ""
            notes.append(f"Levers: {len(self.levers or ()) - len(self.contexts):,} from {self.levers_path}.{sizes}")
        elif not self.source.inputs:
            each = self._own_levers.note if self._own_levers else "one for each variable, which shifts it by the dose"
            adopted = f", and with no known target {some(self._adopted)}" if self._adopted else ""
            notes.append(f"Levers: {each}{adopted}.")
        if self.holds:
            notes.append(
                f"Holds: {some(self.holds, 24)}. A dose of 0 holds the variable at 0, and no dose leaves it alone."
            )
        return notes

    def summary(self) -> dict[str, Any]:
        """The same for `--json`."""
        return {
            "n_samples": self.n_samples,
            "n_planned": self.data.n_planned,
            "n_unassigned": self.data.n_unassigned,
            "n_failed": len(self.failures),
            "inputs": self.source.inputs,
            "holds": list(self.holds),
            "variables": self.variables,
            "ignored_columns": self.data.ignored,
        }

    def knowledge(
        self,
        require: list[str] | None,
        forbid: list[str] | None,
        tiers: list[str] | None,
        max_parents: int | None,
        inputs: Sequence[Any] = (),
    ) -> dict[str, Any]:
        """What the options say of the graph, as the keywords of `UnknownGraph`. The `inputs` are nodes of it too."""
        known = Matcher("variable", [*inputs, *self.variables])

        def names(option: str, text: str, *, is_edge: bool) -> list[Any]:
            parts = split(option, text)
            with prefixed(f"{option} {text}: "):
                if is_edge and len(parts) != 2:
                    raise InputError("an edge is two variables with a comma between them: cause,effect.")
                return [known.get(part) for part in parts]

        return {
            "required": [tuple(names("--require", text, is_edge=True)) for text in require or ()],
            "forbidden": [tuple(names("--forbid", text, is_edge=True)) for text in forbid or ()],
            "tiers": [names("--tier", text, is_edge=False) for text in tiers or ()],
            "max_parents": max_parents,
        }


def split(option: str, text: str) -> list[str]:
    """The names in `A,B,"C, with a comma"`."""
    names = [name.strip() for row in csv.reader(text.splitlines(), skipinitialspace=True) for name in row]
    if not any(names):
        raise InputError(f"{option} needs names with commas between them, got {text!r}.")
    return [name for name in names if name]
