"""Read the samples and the levers together, since each is needed to make sense of the other."""

import csv
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from ..definition.levers import Setting
from ..errors import InputError
from ..io import Samples, read_levers, read_samples, read_target
from ..io.conditions import Conditions
from ..io.names import Matcher
from ..report.findings import quietly
from ..report.words import count, some

T = TypeVar("T")


@dataclass(frozen=True)
class Source:
    """The table of samples, and how to read it."""

    path: Path
    condition: str | None
    control: str | None
    layer: str | None
    sheet: str | None
    encoding: str | None
    decimal: str | None

    def samples(self, variables: Iterable[Hashable] | None, levers: Iterable[Hashable] | None) -> Samples:
        options = {name: value for name, value in vars(self).items() if name != "path"}
        return read_samples(self.path, variables, levers=levers, **options)

    def beside(self, read: Callable[..., T], path: Path, **options: Any) -> T:
        """Read another file. It may come from another program, so the decimal mark is only a last resort."""
        if self.decimal is not None:
            with suppress(InputError):
                return read(path, encoding=self.encoding, **options)
        return read(path, encoding=self.encoding, decimal=self.decimal, **options)


class Study:
    """The samples by setting, and the levers.

    Args:
        source: The table.
        variables: By default, its columns of numbers.
        levers: Their file. By default there is one lever per variable.
        knockouts: Whether those lower their variable by its control mean.
        unknown: What becomes of a condition that is no lever: "refuse", "skip", or "adopt" as a lever with
            no known target.
        aside: A condition that need not be a lever.

    Attributes:
        levers: As `Problem` takes them.
        groups: The settings whose levers are all known, with their rows.
        others: The remaining ones.
    """

    def __init__(
        self,
        source: Source,
        variables: Sequence[Any] | None,
        levers: Path | None,
        *,
        knockouts: bool,
        unknown: str,
        aside: str | None = None,
    ) -> None:
        if levers is not None and knockouts:
            raise InputError("Give either --levers or --knockouts, not both.")
        self.source, self._file, self._knockouts = source, levers, knockouts
        self.levers: dict[Any, Any] | None = None
        if levers is not None:
            self.levers = source.beside(read_levers, levers, variables=variables)
        self.data = self._read(variables, unknown, aside)
        self.variables = self.data.samples.columns.tolist()
        if levers is not None and variables is None:
            self.levers = source.beside(read_levers, levers, variables=self.variables)
        known = set(self.levers or self.variables)
        self._adopted = [name for name in self.data.levers if name not in known] if unknown == "adopt" else []
        known.update(self._adopted)
        every = list(self.data.groups())
        self.groups = [(setting, rows) for setting, rows in every if setting.keys() <= known]
        self.others = [(setting, rows) for setting, rows in every if not setting.keys() <= known]
        if knockouts:
            means = self.control("--knockouts").mean()
            self.levers = {name: {} if pd.isna(mean) else {name: -mean} for name, mean in means.items()}
        if self._adopted:
            self.levers = {name: {name: 1.0} for name in self.variables} | {name: {} for name in self._adopted}

    def _read(self, variables: Sequence[Any] | None, unknown: str, aside: str | None) -> Samples:
        names, extra = self.levers or variables, []
        if names is None or unknown != "refuse":
            first = self.source.samples(variables, None)
            variables = first.samples.columns.tolist()
            names = names or variables
            if aside is None and set(first.levers) <= set(names):
                return first
            known = Matcher("lever", names)
            extra = [name for name in first.levers if unknown != "refuse" and known.find(name) is None]
        if aside is not None:
            try:
                Conditions([*names, *extra], self.source.control).parse(aside)
            except InputError:
                extra.append(aside)
        try:
            return self.source.samples(variables, [*names, *extra])
        except InputError as error:
            if "is not a known lever" not in str(error):
                raise
            hint = "List it in --levers, name it as --control, or leave its rows out with --skip-unknown."
            raise InputError(f"{error} {hint}") from None

    def control(self, user: str) -> pd.DataFrame:
        """The control's rows. `user` is the option that cannot do without them."""
        if self.control_rows.empty:
            raise InputError(
                f"{self.source.path}: {user} needs control rows, and there are none. "
                "Add some, or give their label with --control."
            )
        return self.control_rows

    @cached_property
    def control_rows(self) -> pd.DataFrame:
        return next((rows for setting, rows in self.groups if not setting), self.data.samples.iloc[:0])

    @property
    def n_samples(self) -> int:
        return sum(len(rows) for _, rows in self.groups)

    def table(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The rows that are used, in the file's order, and their doses."""
        doses, applied = self.data.doses, {lever for setting, _ in self.groups for lever in setting}
        is_applied = doses.columns.isin(applied)
        used = ~doses.loc[:, ~is_applied].to_numpy().any(axis=1)
        return self.data.samples[used], doses.loc[used, is_applied]

    def notes(self, aside: Setting | None = None) -> list[str]:
        """What was read. The rows of the setting `aside` have another use."""
        data, treated = self.data, sum(bool(setting) for setting, _ in self.groups)
        rest = f", and {self.n_samples - len(self.control_rows):,} under {count(treated, 'setting')}" * bool(treated)
        notes = [
            f"Data: {count(self.n_samples, 'sample')} from {self.source.path}: "
            f"{len(self.control_rows):,} of the control{rest}.",
            f"Variables: {len(self.variables):,} ({some(self.variables, 24)}).",
        ]
        if data.ignored:
            notes.append(f"Ignored columns: {some(data.ignored, 24)}.")
        if data.n_planned:
            notes.append(f"Skipped: {count(data.n_planned, 'row')} with no measurements yet.")
        if skipped := [(setting, rows) for setting, rows in self.others if setting != aside]:
            labels = dict.fromkeys("+".join(map(str, setting)) for setting, _ in skipped)
            total = count(sum(len(rows) for _, rows in skipped), "row")
            notes.append(f"Skipped: {total} of conditions that are no levers ({some(labels)}).")
        if self._file is not None:
            notes.append(f"Levers: {len(self.levers or ()):,} from {self._file}.")
        elif self._knockouts:
            notes.append("Levers: a knock-out of each variable, which lowers it by its control mean.")
        else:
            adopted = f", and with no known target {some(self._adopted)}" if self._adopted else ""
            notes.append(f"Levers: one for each variable, which shifts it by the dose{adopted}.")
        return notes

    def summary(self) -> dict[str, Any]:
        """The same for `--json`."""
        return {
            "n_samples": self.n_samples,
            "n_planned": self.data.n_planned,
            "variables": self.variables,
            "ignored_columns": self.data.ignored,
        }

    def knowledge(
        self, require: list[str] | None, forbid: list[str] | None, tiers: list[str] | None, max_parents: int | None
    ) -> dict[str, Any]:
        """What the options say of the graph, as the keywords of `UnknownGraph`."""
        known = Matcher("variable", self.variables)

        def names(option: str, text: str, *, is_edge: bool) -> list[Any]:
            parts = split(option, text)
            try:
                if is_edge and len(parts) != 2:
                    raise InputError("an edge is two variables with a comma between them: cause,effect.")
                return [known.get(part) for part in parts]
            except InputError as error:
                raise InputError(f"{option} {text}: {error}") from None

        return {
            "required": [tuple(names("--require", text, is_edge=True)) for text in require or ()],
            "forbidden": [tuple(names("--forbid", text, is_edge=True)) for text in forbid or ()],
            "tiers": [names("--tier", text, is_edge=False) for text in tiers or ()],
            "max_parents": max_parents,
        }


def left_out(source: Source, variables: Sequence[Any], levers: Path | None) -> list[str]:
    """What the levers act on and the data measure, beyond `variables`. An edge list omits isolated variables."""
    known = Matcher("variable", variables)
    with quietly(), suppress(InputError):
        if levers is None:
            named = list(source.samples(variables, None).levers)
        else:
            named = [name for effects in source.beside(read_levers, levers).values() for name in effects]
        others = [name for name in dict.fromkeys(named) if known.find(name) is None]
        options = {name: getattr(source, name) for name in ("layer", "sheet", "encoding", "decimal")}
        return read_target(source.path, others, **options).index.tolist() if others else []
    return []


def split(option: str, text: str) -> list[str]:
    """The names in `A,B,"C, with a comma"`."""
    names = [name.strip() for row in csv.reader(text.splitlines(), skipinitialspace=True) for name in row]
    if not any(names):
        raise InputError(f"{option} needs names with commas between them, got {text!r}.")
    return [name for name in names if name]
