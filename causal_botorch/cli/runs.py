"""Read the data when no graph says which columns are inputs and which are variables."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..atomic import as_path
from ..campaign.metrics import most_useful
from ..definition import arithmetic
from ..errors import InputError
from ..io.measurements.source import Source
from ..io.names import Matcher, key
from ..io.notes import note, on_trial, warn
from ..io.settings.conditions import holds_among
from ..io.settings.design import NO_CONDITION
from ..io.settings.levers import LeversFile
from .study import Study, levers_file, with_inputs
from .system import Reader, mentioned


@dataclass(frozen=True)
class Runs:
    """The files and options of `suggest` with no `--graph`.

    Attributes:
        read: Makes a `Study` of a source and its variables.
        variables: Those of `--variables`, if it is given.
        contexts: The names that `--context` gives a value for.
        formulas: The text of each `--formula`, by its variable.
        named: The names in `--require`, `--forbid`, `--tier` and `--cost`.
    """

    read: Reader
    source: Source
    levers: Path | None
    target: Path | None
    variables: Sequence[str] | None
    contexts: Sequence[str]
    formulas: Mapping[str, str]
    named: Sequence[str]

    def study(self, *, is_curved: bool, is_linear: bool) -> tuple[Study, bool]:
        """The study, and whether Gaussian processes learn its graph. Otherwise that is a mixture of linear graphs.

        Args:
            is_curved: Whether nonlinear mechanisms were asked for.
            is_linear: Whether the method that was asked for needs linear ones.
        """
        listed = self._inputs_in_file()
        known = Matcher("input", listed)
        inputs = dict.fromkeys([*listed, *(known.find(name) or name for name in self.source.inputs)])
        source = replace(self.source, inputs=tuple(inputs), finds_metrics=bool(listed))
        needs_processes = bool(self.formulas or self.contexts)
        if is_linear or not (inputs or is_curved or needs_processes):
            study = self._for_lines(source)
            needs_processes |= bool(study.choices or study.contexts)
            if not needs_processes:
                return study, False
        if is_linear:
            raise InputError(
                "With no --graph, choices, contexts and formulas need Gaussian processes. Give a graph, or leave out "
                "the --mechanisms, --prior or --acquisition that asks for the linear model."
            )
        return self._for_processes(source), True

    def _inputs_in_file(self) -> list[Any]:
        """The levers file's choices and contexts, and its other inputs if the data are a table of runs."""
        # A pipe can be read only once.
        if self.levers is None or any(as_path(path).is_fifo() for path in (self.levers, *self.source.paths)):
            return []
        with on_trial():
            file = levers_file(self.source, self.levers)
            inputs = [name for name in file.inputs(file.effects) if not _has_shifts(file.effects[name])]
            if not inputs:
                return []
            headings = set(map(key, self.source.columns(inputs)))
            if headings.isdisjoint(map(key, inputs)) or self._has_conditions(headings):
                return [name for name in inputs if name in file.choices or name in file.contexts]
        # The column of any other lever has its doses too, unless it is that of a variable on which the lever acts.
        others = {name: effects for name, effects in file.effects.items() if name not in holds_among(file.effects)}
        dosed = [name for name, effects in others.items() if key(name) in headings - set(map(key, effects))]
        return [name for name in file.effects if name in inputs or name in dosed]

    def _has_conditions(self, headings: set[str]) -> bool:
        """Whether each row names what was applied. A lever may then be called after the variable that it acts on."""
        if self.source.condition is not None:
            return key(self.source.condition) != NO_CONDITION
        if "condition" in headings:
            return True
        with suppress(InputError):  # The reading that counts says what is wrong.
            return self.source.samples(None, None).form.condition is not None
        return False

    def _for_lines(self, source: Source) -> Study:
        has_anndata = any(path.suffix.lower() == ".h5ad" for path in source.paths)
        expected = mentioned(source, self.target, self.levers) if has_anndata else ()
        study = self.read(replace(source, expected=expected), self.variables)
        if study.has_no_design and len(study.data.samples):
            note("No column says what was applied. If some columns were set, list them in --levers.")
        return study

    def _for_processes(self, source: Source) -> Study:
        file = levers_file(source, self.levers)
        known = Matcher("input", dict.fromkeys([*file.effects, *source.inputs]))
        contexts = [known.find(name) or name for name in self.contexts]
        source = with_inputs(source, file, map(known.find, source.inputs), contexts)
        inputs = source.inputs
        if taken := [name for name in self.formulas if key(name) in map(key, inputs)]:
            raise InputError(f"--formula {taken[0]}: that is an input, which is set and has no formula.")
        # A target may be a table of runs too, whose header has their labels.
        expected = (*mentioned(source, self.target, with_header=not inputs), *self._needed_by(file))
        source = replace(source, holds=holds_among(file.effects), finds_metrics=bool(inputs), expected=expected)
        variables = list(self.variables or self._metrics(source))
        # A formula reads names to the letter, so with no graph to spell them, its spelling is taken.
        mentions = [name for name in self._in_formulas() if name not in (*inputs, *arithmetic.CONSTANTS)]
        for name, place in Matcher("variable", mentions).locate(variables).items():
            variables[place] = name
        columns = Matcher("variable", variables)
        worked_out = tuple(columns.find(name) or name for name in self.formulas)
        variables += [name for name in worked_out if name not in variables]
        file = levers_file(source, self.levers, variables)
        file.contexts = list(source.contexts)
        for name in inputs:
            file.effects[name] = file.effects.get(name) or []
        source = replace(source, optional=worked_out)
        return self.read(source, variables, file=file, may_be_nonlinear=True)

    def _in_formulas(self) -> list[str]:
        names = (name for text in self.formulas.values() for name in arithmetic.names_in(arithmetic.parse(text)))
        return list(dict.fromkeys(names))

    def _needed_by(self, file: LeversFile) -> list[str]:
        """The names in the options, in the formulas, and among the levers' effects."""
        acted_on = [name for effects in file.effects.values() for name in effects]
        return [*self.named, *self.formulas, *self._in_formulas(), *acted_on]

    def _metrics(self, source: Source) -> list[Any]:
        """The columns of measurements. Of a table of runs, only the most useful are kept."""
        with on_trial():
            table = source.samples(None, None).samples
        if not source.inputs:
            return table.columns.tolist()
        wanted = set(map(key, [*source.expected, *mentioned(source, self.target)]))
        kept, warning = most_useful(table, [name for name in table if key(name) in wanted], remedy="Give --variables")
        if warning is not None:
            warn(warning)
        note(
            "The variables are the table's other columns of numbers, but for labels and what is known before a run is "
            "made. To choose them, give --variables."
        )
        return kept


def _has_shifts(effects: Any) -> bool:
    return isinstance(effects, dict) and bool(effects)
