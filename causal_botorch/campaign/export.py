"""A campaign's runs as a table, which `observe_table` reads with nothing lost."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from ..definition.levers import Levers, Setting
from ..definition.observations import Failure, Observation, Run
from .cells import blend_text
from .columns import BLOCK, FAILED, N_SAMPLES, SAMPLE_OF, Titles
from .problem import IndexedProblem


def table_of(problem: IndexedProblem, runs: Sequence[Run]) -> pd.DataFrame:
    """The result of `Campaign.table`."""
    levers = problem.levers
    titles = Titles(levers)
    nothing = np.full((1, len(levers.variables)), np.nan)
    results = [run.rows.numpy() if isinstance(run, Observation) else nothing for run in runs]
    sizes = [len(rows) for rows in results]

    def repeated(cells: Sequence[Any], dtype: Any = object) -> pd.Series:
        """A column with one of these cells in all the rows of each run."""
        return pd.Series(cells, dtype=dtype).repeat(sizes).reset_index(drop=True)

    columns: dict[Any, Any] = {}
    settings = [_cells(levers, run.setting) for run in runs]
    for name, title in titles.inputs.items():
        columns[title] = repeated([one.get(name) for one in settings], object if name in levers.choices else float)
    columns |= zip(titles.variables.values(), np.vstack([nothing[:0], *results]).T, strict=True)

    sems = [getattr(run, "sem", None) for run in runs]
    errors = np.vstack([nothing[:0], *(nothing if sem is None else sem.numpy() for sem in sems)])
    for title, column in zip(titles.errors.values(), errors.T, strict=True):
        if not np.isnan(column).all():
            columns[title] = repeated(column, float)

    observations = [run for run in runs if isinstance(run, Observation)]
    if any(run.block is not None for run in runs):
        columns[titles.extras[BLOCK]] = repeated([run.block for run in runs])
    if len(observations) < len(runs):
        columns[titles.extras[FAILED]] = repeated([isinstance(run, Failure) for run in runs], bool)
    if any(seen.n_samples > 1 for seen in observations):
        columns[titles.extras[N_SAMPLES]] = repeated([getattr(run, "n_samples", 1) for run in runs], int)
    # Without this column, each row is an experiment of its own, and one with no measured value is only planned.
    if any(len(seen.rows) > 1 or seen.rows[:, problem.measured].isnan().all() for seen in observations):
        counts = np.cumsum([isinstance(run, Observation) for run in runs])
        numbers = [math.nan if isinstance(run, Failure) else count - 1 for run, count in zip(runs, counts, strict=True)]
        columns[titles.extras[SAMPLE_OF]] = repeated(numbers, "Int64")
    return pd.DataFrame(dict(enumerate(columns.values()))).set_axis(pd.Index([*columns], tupleize_cols=False), axis=1)


def _cells(levers: Levers, row: Tensor) -> Setting:
    """A setting by name. A context whose option was not given has the shares that were taken in its place."""
    setting = levers.setting(row)
    doses = row.tolist()
    for name, choice in levers.choices.items():
        if name in setting and choice.doses(setting[name]) != [doses[j] for j in choice.levers]:
            setting[name] = blend_text(choice, choice.blend(doses))
    return setting
