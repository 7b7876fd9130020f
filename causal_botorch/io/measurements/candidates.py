"""Read a table of the only settings that may be suggested."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...atomic import PathLike
from ...definition.levers import Setting
from ...errors import InputError
from ..names import key
from ..settings.choices import Choices
from ..settings.conditions import Conditions
from ..settings.design import Design
from ..tables.table import Table
from ..tables.text import reading
from . import cells
from .source import Source


@dataclass(frozen=True, eq=False)
class Candidates:
    """The distinct settings of a table.

    Attributes:
        path: Its file.
        settings: They have no contexts, and no lever whose dose is 0.
        options: By choice, the options that were known before, and then the table's others.
        table: The table itself.
        firsts: For each setting, the position of the first row that has it.
    """

    path: PathLike
    settings: list[Setting]
    options: dict[Any, tuple[str, ...]]
    table: Table
    firsts: list[int]

    @cached_property
    def _positions(self) -> dict[frozenset[Any], int]:
        return {frozenset(setting.items()): row for setting, row in zip(self.settings, self.firsts, strict=True)}

    def row_of(self, setting: Setting) -> int:
        """Return the number of a setting's row, as a spreadsheet shows it."""
        return int(self.table.rows[self._positions[frozenset(setting.items())]])

    def cells_of(self, setting: Setting, headings: Collection[str]) -> dict[str, str]:
        """Return what a setting's row has under those of the headings that the table has."""
        row = self.table.cells[self._positions[frozenset(setting.items())]].tolist()
        by_key = dict(zip(map(key, self.table.header), row, strict=True))
        return {heading: by_key[key(heading)] for heading in headings if key(heading) in by_key}


def read_candidates(
    source: Source, levers: Sequence[Any], variables: Sequence[Any], known: Mapping[Any, Sequence[str]]
) -> Candidates:
    """Read the source's `candidates` as its runs are read, but for their results and contexts.

    Args:
        source: Names the file and the inputs.
        levers: All levers' names.
        variables: Theirs. In a file of samples, such a column has results, even if a lever has its name.
        known: By input, the options that the runs have, or none if they show that it is a number.
    """
    inputs = [name for name in source.inputs if name not in source.contexts]
    reader = Conditions(levers, source.control, pool_guides=source.pool_guides, holds=source.holds)
    choices = Choices(source.choices, known)
    table = source.candidates_table(levers)
    with reading(source.candidates):
        source.skip_summaries(source.candidates, table, (), reader)
        is_shared = any(map(source.has_candidates_in, source.paths))
        others = set(map(key, [*source.contexts, *(variables if is_shared else ())]))
        taken = {column for column, name in enumerate(table.header) if key(name) in others}
        design = Design(table, reader, source.condition, taken, inputs, choices, has_results=False, when=source.when)
        if design.condition is None and not design.dose_columns:
            raise InputError("no column says what is applied. Name the inputs in --levers.")
        if not len(table):
            raise InputError("there are no candidates under the header.")
        table.refuse_overflow(design.condition)
        cells.settle(source.candidates, table, (), design.dose_columns, options=source.option_keys)
        settings, codes, _ = design.settings(design.numbers(), np.arange(len(table)))
    options = {name: own for name in inputs if (own := choices.options(name))}
    return Candidates(source.candidates, settings, options, table, np.unique(codes, return_index=True)[1].tolist())
