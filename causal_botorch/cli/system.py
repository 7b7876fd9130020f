"""Fit the graph to the samples and the levers: what is measured, what is set, and what the edge list omits."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import networkx as nx

from ..atomic import as_path
from ..definition import arithmetic
from ..definition.levers import holds_at_dose
from ..diagnostics.inputs import set_columns
from ..errors import InputError, prefixed
from ..io.graphs.files import as_written, usable
from ..io.graphs.pruning import nearest_measured
from ..io.measurements.source import Source
from ..io.names import Matcher, key
from ..io.notes import note, on_trial, warn
from ..io.settings.levers import LeversFile
from ..io.tables.table import read_table
from ..io.tables.text import reading
from ..io.targets.target import objectives_in
from ..report.words import count, some
from .study import Study, beside, levers_file, with_inputs

Reader = Callable[..., Study]


class System:
    """A graph from a file, and the study that goes with it.

    Args:
        read: Makes a `Study` of a source and its variables.
        may_guess: Whether columns that look like a design may be taken for inputs.
        target: Its file, whose variables are no inputs.
        contexts: The nodes that an option gives a value for. They are contexts, whatever the levers file says.
        formulas: The nodes that have a formula, and so need no column.

    Attributes:
        graph: Of the variables alone.
        is_matrix: Whether the file leaves open which way its edges point.
    """

    def __init__(
        self,
        read: Reader,
        source: Source,
        path: Path,
        levers: Path | None,
        *,
        transpose: bool,
        feedback: bool,
        may_guess: bool,
        target: Path | None,
        contexts: Sequence[str] = (),
        formulas: Sequence[str] = (),
    ) -> None:
        self._read, self._path, self._levers, self._feedback = read, path, levers, feedback
        self._source = source
        written = beside(source, as_written, path)
        self._written = written.reverse() if transpose else written
        self.is_matrix = bool(written.graph.get("is_matrix"))
        with reading(path):
            inputs = tuple(map(Matcher("node", written).get, source.inputs))
        self._contexts = self._nodes("--context", contexts)
        source = replace(source, optional=self._nodes("--formula", formulas))
        self._fit(replace(source, inputs=tuple(dict.fromkeys([*inputs, *self._contexts]))))
        if self.study.has_no_design and levers is not None:
            # Levers that are nodes and columns, in a table that says nothing else of what was applied.
            effects = self.study.levers or {}
            if nodes := [
                name for name in effects if name in self.graph and effects[name] and name not in effects[name]
            ]:
                self._take(replace(self.study.source, inputs=tuple(nodes)), self.graph)
        elif self.study.has_no_design and may_guess:
            self._guess_inputs(mentioned(source, target))
        note(f"Graph: {count(self._whole.number_of_edges(), 'edge')} from {path}.")
        if self.is_matrix:
            way, other = ("column", "leave out --transpose") if transpose else ("row", "add --transpose")
            example = next((f", so {a} acts on {b}" for a, b in self.graph.edges), "")
            note(f"Each {way} of the matrix was read as a cause{example}. For the other way round, {other}.")
        elif transpose:
            note("Every edge was turned round.")
        if any(values for *_, values in self.graph.edges(data=True)):
            note("The graph's signs and weights are not used: both are learned from the samples.")

    def _nodes(self, option: str, names: Sequence[str]) -> tuple[Any, ...]:
        """Return the names as the graph spells them. A context may instead be one that only the levers file has."""
        known = dict.fromkeys(self._written)
        if names and option == "--context":
            known |= dict.fromkeys(levers_file(self._source, self._levers).contexts)
        with prefixed(f"{option} needs a node of {self._path}, and "):
            return tuple(map(Matcher("node", known).get, names))

    def _fit(self, source: Source) -> None:
        """Most files agree as they stand, and are read once."""
        try:
            self._take(source, usable(self._written, self._path, feedback=self._feedback))
            return
        except InputError:
            if any(as_path(path).is_fifo() for path in source.paths):
                raise
        written, file = self._written, levers_file(source, self._levers)
        acted_on = [name for effects in file.effects.values() for name in effects]
        with on_trial():
            columns = source.columns(dict.fromkeys([*written, *written.graph.get("ids", {}).values(), *acted_on]))
        measured = set(map(key, columns))
        dosed = [name for name in written if key(name) not in measured and key(f"dose_{name}") in measured]
        source = replace(source, inputs=tuple(dict.fromkeys([*source.inputs, *dosed])))
        kept = [*columns, *source.inputs, *source.optional, *file.inputs(written)]
        graph = usable(written, self._path, kept, feedback=self._feedback)
        if self._levers is None:
            with on_trial(), suppress(InputError):
                acted_on = list(source.samples(list(graph), None).levers)
        known = Matcher("variable", graph)
        if isolated := [name for name in dict.fromkeys(acted_on) if known.find(name) is None and key(name) in measured]:
            graph = nx.compose(graph, nx.empty_graph(isolated, nx.DiGraph))
            note(f"Added with no edges, since a lever acts on it and it is measured: {some(isolated)}.")
        self._take(source, graph)

    def _take(self, source: Source, graph: nx.DiGraph) -> None:
        written = self._written
        file = levers_file(source, self._levers, dict.fromkeys([*graph, *written]))
        source = with_inputs(source, file, [*source.inputs, *file.inputs(graph)], self._contexts)
        self.graph = self._whole = graph
        if source.inputs:
            self.graph = graph.copy()
            self.graph.remove_nodes_from(source.inputs)
        for name in source.inputs:
            if not (name in graph or file.effects.get(name)):
                cause = Matcher("node", graph).unknown(name)
                raise InputError(f"{self._levers}: a choice or a context must be in {self._path}, and {cause}")
            file.effects[name] = file.effects.get(name) or [child for child in graph[name] if child in self.graph]
        if source.inputs and (strays := [name for name in file.doses if not (name in written or file.effects[name])]):
            warn(f"{self._levers}: {some(strays)} is no node of the graph, so it is taken to act on any variable.")
        for lever, effects in file.effects.items():
            self._pass_on(file, lever, [*effects] or [lever] * (lever in written and lever not in graph))
        self.study = self._read(source, list(self.graph), file=file)

    def _pass_on(self, file: LeversFile, lever: Any, names: Sequence[Any]) -> None:
        """A lever on what is not measured acts, by unknown amounts, on what that acts on."""
        if all(name in self.graph for name in names):
            return
        if holds_at_dose(file.effects[lever]):
            unmeasured = next(name for name in names if name not in self.graph)
            raise InputError(
                f"{self._levers}: {lever!r} holds {unmeasured!r} at its dose, so that must be a measured variable. "
                "Give it a column in the data."
            )
        places = [[name] if name in self.graph else nearest_measured(self._written, name, self.graph) for name in names]
        file.effects[lever] = list(dict.fromkeys(name for some_names in places for name in some_names))
        where = some(file.effects[lever]) or "any variable"
        note(f"The lever {lever} acts on what is not measured, so its effect on {where} is learned.")

    def _guess_inputs(self, wanted: Sequence[str]) -> None:
        graph, samples = self.graph, self.study.data.samples
        roots = [name for name in graph if graph[name] and not graph.pred[name]]
        if not roots or not set(map(key, roots)).isdisjoint(map(key, wanted)):
            return
        if inputs := set_columns(samples, roots):
            self._take(replace(self.study.source, inputs=tuple(inputs)), graph)
            note(f"The values of {some(inputs)} look set, not measured. To choose other inputs, give --inputs.")
        elif len(samples):
            note(f"No column says what was applied. If {some(roots)} were set, name them with --inputs.")


def awaited(source: Source, target: Path | None, formulas: Mapping[str, str]) -> tuple[str, ...]:
    """The names of the results without which a run is still to come: the objectives, or else all that is targeted.

    For one that has a formula, they are the names in that.
    """
    names: list[str] = []
    with on_trial(), suppress(InputError, OSError):  # The reading that counts says what is wrong.
        if target is not None and as_path(target).is_file():
            names = objectives_in(target, source.encoding)
    names = names or list(mentioned(source, target))
    texts = {key(name): text for name, text in formulas.items()}
    for name in names:
        if (text := texts.pop(key(name), None)) is not None:
            names.extend(arithmetic.names_in(arithmetic.parse(text)))
    return tuple(names)


def mentioned(source: Source, *paths: Path | None, with_header: bool = True) -> tuple[str, ...]:
    """The text in the header and the first columns of small tables, where they name variables."""
    names: list[str] = []
    for path in paths:
        with on_trial(), suppress(InputError, OSError):
            if path is not None and as_path(path).is_file():
                table = read_table(path, (), encoding=source.encoding)
                names += table.header if with_header else []
                names += [name for i in range(min(2, table.width)) for name in table.text(i)]
    return tuple(names)
