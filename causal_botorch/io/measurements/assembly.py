"""Join what one file measured to what it says was applied."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...atomic import PathLike
from ..notes import warn
from ..settings.design import Design
from ..tables.table import Table
from . import blocks
from .h5ad import AnnDataFile, Selection
from .samples import Form, Places, Remainder, TableSamples, grouped
from .subsample import subsample


class Assembly:
    """The `n` rows of a design's table.

    Args:
        doses: `n x len(design.dose_columns)`.
        block: The position of the column of blocks.
        columns: The variables' positions in the table, or None for an AnnData file.
        skip_unassigned: Whether rows with no condition were asked to be left out.
    """

    def __init__(
        self,
        path: PathLike,
        design: Design,
        doses: np.ndarray,
        block: int | None,
        columns: dict[Any, int] | None,
        *,
        skip_unassigned: bool,
    ) -> None:
        self._path, self._design, self._doses, self._block, self._columns = path, design, doses, block, columns
        self._was_asked = skip_unassigned
        self._unassigned = design.unassigned(doses) & (skip_unassigned or columns is None)
        self._blocks = None if block is None else blocks.labels_of(design.table.text(block))
        self._read = np.arange(len(design.table))
        self._remainders: tuple[Remainder, ...] = ()

    def subsample(self, file: AnnDataFile, chosen: Selection) -> pd.DataFrame:
        """Read some rows of each setting in each block, and keep the means of the others for `samples`."""
        rows, groups = np.flatnonzero(~self._unassigned), np.full(len(self._unassigned), -1)
        settings, codes, _ = self._design.settings(self._doses, rows)
        groups[rows], keys = grouped(codes, None if self._blocks is None else self._blocks[rows])
        some = subsample(file.pieces(chosen), groups, len(chosen.names))
        self._read = some.rows
        rests = zip(keys, chosen.frame(some.means).to_numpy(), some.counts.tolist(), strict=True)
        self._remainders = tuple(Remainder(settings[code], block, mean, n) for (code, block), mean, n in rests if n)
        return chosen.frame(some.values).set_axis(pd.Index([file.cells[row] for row in some.rows], name="cell"))

    def samples(
        self,
        frame: pd.DataFrame,
        header: list[str],
        ignored: list[str],
        *,
        can_append: bool,
        layers: Sequence[str] = (),
        unread_conditions: str | None = None,
        failed: np.ndarray | None = None,
        errors: np.ndarray | None = None,
        run_labels: list[str] | None = None,
    ) -> TableSamples:
        """`frame` has every row, or is what `subsample` gave. `header` is a sheet's, and ends with the table's.

        `failed` marks the rows that gave no result, and `errors` are the frame's standard errors. A table of
        runs has `run_labels`.
        """
        path, design, table = self._path, self._design, self._design.table
        measured = np.ones(len(table), dtype=bool)
        measured[self._read] = frame.notna().any(axis=1).to_numpy()
        failed = np.zeros_like(measured) if failed is None else failed & ~self._unassigned
        measured &= ~failed
        failed_settings, failed_codes, _ = design.settings(self._doses, np.flatnonzero(failed))
        skipped = self._unassigned & measured
        if skipped.any() and not self._was_asked:
            warn(f"{path}: cells with no condition were skipped: {skipped.sum():,} of {len(table):,}.")
        is_used = (measured & ~skipped)[self._read]
        rows, samples = self._read[is_used], frame if is_used.all() else frame.iloc[np.flatnonzero(is_used)]
        settings, codes, labels = design.settings(self._doses, rows)
        by_block: dict[str, Any] = {}
        if self._block is not None and self._blocks is not None:
            blank = np.flatnonzero((self._blocks == blocks.BLANK) & measured & ~skipped)
            blocks.warn_of_blanks(path, table, self._block, blank)
            by_block = {
                "blocks": pd.Series(self._blocks[rows], samples.index, str, "block"),
                "block_heading": table.names[self._block],
                "block_names": tuple(dict.fromkeys(self._blocks)),
            }
        places = None
        if run_labels is not None:
            places = Places(pd.Series(rows + 1, samples.index), (np.flatnonzero(failed) + 1).tolist(), run_labels)
        table.cells = table.cells[:0].copy()  # Only its places are needed from here on.
        return TableSamples(
            samples,
            pd.Series(labels, index=samples.index, name="condition", dtype=str),
            tuple(design.reader.levers.names),
            tuple(ignored),
            int((~measured & ~failed).sum()),
            form=self._form(header, can_append=can_append),
            place=partial(_place, path, table, rows, self._columns),
            n_unassigned=int(skipped.sum()),
            layers=tuple(layers),
            remainders=self._remainders,
            unread_conditions=unread_conditions,
            failures=tuple(failed_settings[code] for code in failed_codes),
            errors=None if errors is None else errors[rows],
            places=places,
            _settings=settings,
            _codes=codes,
            _holds=design.reader.holds,
            **by_block,
        )

    def _form(self, header: list[str], *, can_append: bool) -> Form:
        design = self._design
        offset = len(header) - len(design.table.header)
        condition, dose, block = (
            None if i is None else i + offset for i in (design.condition, design.dose, self._block)
        )
        doses = {lever: column + offset for lever, column in design.doses.items()}
        dialect, control = design.table.dialect, design.reader.control
        holds = design.reader.holds
        return Form(tuple(header), dialect, condition, dose, doses, design.is_added, control, can_append, block, holds)


def _place(
    path: PathLike, table: Table, rows: np.ndarray, columns: dict[Any, int] | None, row: int, name: Hashable | None
) -> str:
    if columns is None:
        return f"{path}, {table.place(rows[row])}" + ("" if name is None else f", gene {name!r}")
    return f"{path}, {table.place(rows[row], columns.get(name))}"
