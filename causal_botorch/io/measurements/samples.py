"""Samples as they were read: what was measured, and under which setting."""

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...definition.levers import Setting, switch_name
from ...diagnostics.data_check import Place, Slip, find_slips, without
from ...errors import InputError
from ..names import respelled
from ..settings.choices import as_doses
from ..tables.dialect import Dialect

_DENSE_DOSES = 10_000_000


@dataclass(frozen=True)
class Form:
    """What a sheet needs to fit under the table. See `Design` for the positions, and `Conditions` for `holds`."""

    header: tuple[str, ...]
    dialect: Dialect | None
    condition: int | None
    dose: int | None
    doses: dict[Any, int]
    is_added: bool
    control: str
    can_append: bool
    block: int | None = None
    holds: Mapping[Any, Any] = field(default_factory=dict)


class Remainder(NamedTuple):
    """The `n_samples` rows of one setting and block that a subsample leaves out, as their `p` means."""

    setting: Setting
    block: str | None
    mean: np.ndarray
    n_samples: int


class Places(NamedTuple):
    """Where the runs stand among all the rows of their tables, counted from 1.

    Attributes:
        samples: The place of each sample, by its index.
        failures: That of each run that failed.
        labels: What the table calls each row, or "" if it has no name for it.
    """

    samples: pd.Series
    failures: list[int]
    labels: list[str]

    @classmethod
    def joined(cls, parts: Mapping[str, "Places"]) -> "Places":
        """Several files count on, one after another."""
        samples, failures, labels = {}, [], list[str]()
        for name, part in parts.items():
            samples[name] = part.samples + len(labels)
            failures += [place + len(labels) for place in part.failures]
            labels += part.labels
        return cls(pd.concat(samples, names=["file", "row"]), failures, labels)


def grouped(codes: np.ndarray, blocks: Any) -> tuple[np.ndarray, list[tuple[int, str | None]]]:
    """Given `n` rows' settings by number and any blocks, return each row's group, and each group's pair of those."""
    places, names = (0, [None]) if blocks is None else pd.factorize(blocks)
    groups, keys = pd.factorize(codes * len(names) + places)
    return groups, [(key // len(names), names[key % len(names)]) for key in keys.tolist()]


@dataclass(frozen=True, eq=False, repr=False)
class Samples:
    """What `read_samples` found.

    Attributes:
        samples: `n x p` floats by variable, NaN where missing. The index is the row's number in a
            spreadsheet, or the cell's name in an AnnData file; with several files, after the file's name.
        conditions: Each row's label: the control's, or its levers joined by `+`.
        levers: The `d` levers.
        ignored: The columns that were not used.
        n_planned: How many rows were skipped because all their measurements are empty.
        blocks: Each row's block, as text, or None if no column of blocks was read.
    """

    samples: pd.DataFrame
    conditions: pd.Series
    levers: tuple[Any, ...]
    ignored: tuple[str, ...]
    n_planned: int
    blocks: pd.Series | None = field(default=None, kw_only=True)
    _settings: list[Setting] = field(kw_only=True)
    _codes: np.ndarray = field(kw_only=True)
    _holds: Mapping[Any, Any] = field(default_factory=dict, kw_only=True)

    @cached_property
    def doses(self) -> pd.DataFrame:
        """The `n x d` doses, built on first use. Past ten million entries, the columns are sparse.

        The column of a choice holds its options, as text. That of a lever that holds a variable at its dose is NaN
        where the variable was left alone.
        """
        columns = {}
        is_large = len(self._codes) * len(self.levers) > _DENSE_DOSES
        by_lever: dict[Any, dict[int, Any]] = {lever: {} for lever in self.levers}
        for code, setting in enumerate(self._settings):
            for lever, value in setting.items():
                by_lever[lever][code] = value
        for lever, values in by_lever.items():
            is_choice = any(isinstance(value, str) for value in values.values())
            column = np.full(
                len(self._settings), np.nan if lever in self._holds else 0.0, object if is_choice else float
            )
            column[list(values)] = list(values.values())
            column = column[self._codes]
            is_sparse = is_large and not is_choice and lever not in self._holds
            columns[lever] = pd.arrays.SparseArray(column, fill_value=0.0) if is_sparse else column
        return pd.DataFrame(columns, index=self.samples.index)

    def groups(self) -> Iterator[tuple[Setting, pd.DataFrame]]:
        """Group the samples by their setting, in order of first appearance.

        Yields:
            Each distinct `{lever: dose}` setting, and its samples.
        """
        return ((setting, rows) for setting, rows, _ in replace(self, blocks=None).groups_by_block())

    def groups_by_block(self) -> Iterator[tuple[Setting, pd.DataFrame, str | None]]:
        """Group the samples by their setting and their block.

        Yields:
            `(setting, samples, block)`, for `campaign.observe(setting, samples, block=block)`.
        """
        groups, keys = grouped(self._codes, self.blocks)
        parts = np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups)))
        for (code, block), rows in sorted(zip(keys, parts, strict=False), key=lambda group: group[0][0]):
            yield dict(self._settings[code]), self.samples.iloc[rows], block

    def __repr__(self) -> str:
        return (
            f"Samples({len(self.samples)} rows, {self.samples.shape[1]} variables, {len(self._settings)} "
            f"settings, {self.n_planned} planned rows, {len(self.ignored)} ignored columns)"
        )


@dataclass(frozen=True, eq=False, repr=False)
class TableSamples(Samples):
    """With what the command needs of their files.

    Attributes:
        form: Of the table that a sheet should fit.
        place: Names the file, the row and the column of a row's position and a variable.
        n_unassigned: How many rows were skipped because they have no condition.
        layers: An AnnData file's other matrices.
        block_heading: Of the column of blocks.
        block_names: All that it has, also in rows that were skipped.
        remainders: What `samples` leaves out, if it is a subsample.
        unread_conditions: The reason to stop, if a file was read as all controls but seems to name conditions.
        failures: The setting of each row that is marked as failed. Such a row is not among the samples.
        errors: The samples' `n x p` standard errors, NaN where one is not known. None if no column has any.
        places: Of the runs, if all files are tables with inputs.
        options: By choice, the options in any row, also one that is still to be run.
    """

    form: Form
    place: Place
    n_unassigned: int
    layers: tuple[str, ...]
    block_heading: str | None = None
    block_names: tuple[str, ...] = ()
    remainders: tuple[Remainder, ...] = ()
    unread_conditions: str | None = None
    failures: tuple[Setting, ...] = ()
    errors: np.ndarray | None = None
    places: Places | None = None
    options: Mapping[Any, tuple[str, ...]] = field(default_factory=dict)

    def runs(self) -> Iterator[tuple[Setting, pd.DataFrame, str | None, np.ndarray | None]]:
        """Yield each row in the table's order: its setting, its sample, its block and any standard errors."""
        for row, code in enumerate(self._codes.tolist()):
            block = None if self.blocks is None else self.blocks.iloc[row]
            errors = None if self.errors is None or np.isnan(self.errors[row]).all() else self.errors[row]
            yield dict(self._settings[code]), self.samples.iloc[[row]], block, errors

    def _errors_or_nan(self) -> np.ndarray:
        return np.full(self.samples.shape, np.nan) if self.errors is None else self.errors

    def require_conditions(self) -> None:
        """Raise an `InputError` if treated rows may have passed for controls.

        The reader leaves this to its caller, who may yet find that other columns say what was applied.
        """
        if self.unread_conditions is not None:
            raise InputError(self.unread_conditions)

    def with_control_at_zero(self) -> "TableSamples":
        """Return these samples with a control row of zeros in each block that has no control."""
        is_control = np.array([not setting for setting in self._settings], dtype=bool)[self._codes]
        blocks = np.full(len(self._codes), "") if self.blocks is None else self.blocks.to_numpy()
        lacking = [block for block in dict.fromkeys(blocks) if not is_control[blocks == block].any()]
        if not lacking:
            return self
        settings = self._settings if {} in self._settings else [*self._settings, {}]
        zeros = pd.DataFrame(0.0, range(len(lacking)), self.samples.columns)
        samples = pd.concat([self.samples, zeros], ignore_index=True)
        return replace(
            self,
            samples=samples,
            conditions=pd.Series([*self.conditions, *[self.form.control] * len(lacking)], name="condition"),
            blocks=None if self.blocks is None else pd.Series([*blocks, *lacking], name="block"),
            errors=None if self.errors is None else np.vstack([self.errors, np.full(zeros.shape, np.nan)]),
            places=None,
            _settings=settings,
            _codes=np.append(self._codes, [settings.index({})] * len(lacking)),
        )

    def slips(self, judged: Collection[Hashable] = ()) -> list[Slip]:
        """What looks like a mistake. `judged` is as in `find_slips`."""
        # A hold at 0 is no control, so its switch counts as one more lever.
        settings = [
            as_doses(setting) | {switch_name(lever): 1.0 for lever in self._holds if lever in setting}
            for setting in self._settings
        ]
        samples = self._without_held_values() if self._holds else self.samples
        # Where variables are left to follow their causes, the scatter of those passes through every curve below them.
        return find_slips(samples, settings, self._codes, self.place, judged, expects_tails=bool(self._holds))

    def _without_held_values(self) -> pd.DataFrame:
        """The samples, empty where a variable is at the dose that holds it. Even -1 or 99 is no slip there."""
        samples = self.samples.copy()
        for lever, held in self._holds.items():
            for name in (name for name in held if name in samples):
                samples[name] = samples[name].mask(np.isclose(samples[name], self.doses[lever]))
        return samples

    def without(self, slips: Sequence[Slip]) -> "TableSamples":
        """Without the slips' values, and the rows that this leaves empty."""
        if (samples := without(self.samples, slips)) is self.samples:
            return self
        rows = np.flatnonzero(samples.notna().any(axis=1))
        codes, used = pd.factorize(self._codes[rows])
        return replace(
            self,
            samples=samples.iloc[rows],
            conditions=self.conditions.iloc[rows],
            blocks=None if self.blocks is None else self.blocks.iloc[rows],
            errors=None if self.errors is None else self.errors[rows],
            place=lambda row, name: self.place(rows[row], name),
            _settings=[self._settings[code] for code in used],
            _codes=codes,
        )

    def renumbered(self, numbers: dict[frozenset[tuple[Any, float]], tuple[int, Setting]]) -> np.ndarray:
        """Each row's setting by its number in `numbers`, which gains those that it lacks."""
        own = [numbers.setdefault(frozenset(s.items()), (len(numbers), s))[0] for s in self._settings]
        return np.array(own, dtype=np.int64)[self._codes]

    @classmethod
    def joined(cls, parts: dict[str, "TableSamples"]) -> "TableSamples":
        """The samples of several files, by their names. A sheet fits the last one."""
        every = list(parts.values())
        if len(every) == 1:
            return every[0]
        numbers: dict[frozenset[tuple[Any, float]], tuple[int, Setting]] = {}
        codes = [part.renumbered(numbers) for part in every]
        samples = pd.concat({name: part.samples for name, part in parts.items()}, names=["file", "row"])
        heading = next((part.block_heading for part in every if part.block_heading), None)
        form = every[-1].form
        if heading is not None and form.block is None:
            form = replace(form, header=(*form.header, heading), block=len(form.header), can_append=False)
        blocks, remainders = None, [rest for part in every for rest in part.remainders]
        names = [name for part in every for name in part.block_names]
        if heading is not None:
            # A file that lacks the column is a block of its own.
            spelled = dict(zip([*names, *parts], respelled([*names, *parts]), strict=True))
            each = [[name] * len(part.samples) if part.blocks is None else part.blocks for name, part in parts.items()]
            blocks = pd.Series([spelled[name] for own in each for name in own], samples.index, str, "block")
            remainders = [r._replace(block=spelled[r.block or n]) for n, part in parts.items() for r in part.remainders]
        has_errors = any(part.errors is not None for part in every)
        places = {name: part.places for name, part in parts.items() if part.places is not None}
        return cls(
            samples,
            pd.concat({name: part.conditions for name, part in parts.items()}, names=["file", "row"]),
            tuple(dict.fromkeys(lever for part in every for lever in part.levers)),
            tuple(dict.fromkeys(name for part in every for name in part.ignored)),
            sum(part.n_planned for part in every),
            form=form,
            place=partial(_place_among, [part.place for part in every], np.cumsum([0, *map(len, codes)])),
            n_unassigned=sum(part.n_unassigned for part in every),
            layers=tuple(dict.fromkeys(name for part in every for name in part.layers)),
            blocks=blocks,
            block_heading=heading,
            block_names=tuple(dict.fromkeys(names)),
            remainders=tuple(remainders),
            unread_conditions=next(filter(None, (part.unread_conditions for part in every)), None),
            failures=tuple(setting for part in every for setting in part.failures),
            errors=np.vstack(list(map(cls._errors_or_nan, every))) if has_errors else None,
            places=Places.joined(places) if len(places) == len(parts) else None,
            _settings=[setting for _, setting in numbers.values()],
            _codes=np.concatenate(codes),
            _holds=form.holds,
        )


def _place_among(places: Sequence[Place], starts: np.ndarray, row: int, name: Hashable | None) -> str:
    k = int(np.searchsorted(starts, row, side="right")) - 1
    return places[k](row - starts[k], name)
