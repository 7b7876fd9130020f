"""Report the metrics that have a formula, so that Ax's baselines, tables and plots have them like any other."""

import math
from collections import defaultdict
from collections.abc import Sequence

import torch
from ax.core.base_trial import BaseTrial
from ax.core.data import Data, DataRow
from torch import Tensor

from ..definition.observations import Observation
from . import stored
from .declaring import declare
from .goals import progression
from .trial_cache import Record, TrialCache


def work_out(cache: TrialCache) -> list[BaseTrial]:
    """Bring up to date the values that formulas give, and that were not reported. Returns the trials that changed."""
    translation, experiment = cache.translation, cache.experiment
    names = [name for name, variable in translation.reported.items() if variable in translation.indexed.exact_names]
    changed = []
    for index, record in cache.records.items() if names else ():
        if record.has_formulas:
            continue
        record.has_formulas = True
        trial = experiment.trials[index]
        values = [value for arm in record.settings for value in _values(cache, record, arm, names)]
        own = [row for row in experiment.data._data_rows if row.trial_index == index]
        earlier = stored.worked_out(trial.run_metadata.get(stored.FORMULAS_KEY, ()), own)
        if not len(earlier) == len(values) == len(stored.worked_out(values, earlier)):
            declare(experiment, names)
            _write(trial, values, earlier)
            changed.append(trial)
    return changed


def _write(trial: BaseTrial, values: list[stored.WorkedOut], earlier: list[DataRow]) -> None:
    """Attach values in place of some earlier rows, and note that they are ours. A user's own are never changed."""
    experiment, dropped = trial.experiment, set(map(id, earlier))
    experiment.data = Data(data_rows=[row for row in experiment.data._data_rows if id(row) not in dropped])
    trial.update_run_metadata({stored.FORMULAS_KEY: values})
    by_arm = defaultdict(list)
    for arm, name, step, value in values:
        by_arm[arm].append((math.nan if step is None else step, {name: value}))
    if by_arm:
        experiment.attach_data(trial._raw_evaluations_to_data(dict(by_arm)))


def _values(cache: TrialCache, record: Record, arm: str, names: Sequence[str]) -> list[stored.WorkedOut]:
    """What the formulas give for an arm: from its samples, or else at each progression at which it was read."""
    metric_names, indexed = cache.translation.metric_names, cache.translation.indexed
    rows = [row for row in record.state.rows if row.arm_name == arm]
    if (seen := record.observed.get(arm)) is not None and len(seen.rows) > 1:
        steps, table = [math.inf], indexed.with_formulas(seen).rows.nanmean(0, keepdim=True)
    else:
        steps, table = _by_step(metric_names, rows)
        table = indexed.with_formulas(Observation(record.settings[arm], table, 1)).rows
    values = []
    for name in sorted(set(names) - {row.metric_name for row in rows}):
        column = table[:, metric_names.index(name)].tolist()
        for k, (step, value) in enumerate(zip(steps, column, strict=True)):
            # A value that follows from the last progression's readings belongs to that progression.
            if math.isfinite(value) and not (step == math.inf and k and value == column[k - 1]):
                values.append([arm, name, None if step == math.inf else step, value])
    return values


def _by_step(names: Sequence[str], rows: Sequence[DataRow]) -> tuple[list[float], Tensor]:
    """The `k` progressions of an arm's rows, and the `k x p` latest values of some metrics at each."""
    latest: dict[str, float] = {}
    table = {}
    for row in sorted(rows, key=progression):
        latest[row.metric_name] = row.mean
        table[progression(row)] = [latest.get(name, math.nan) for name in names]
    return list(table), torch.tensor(list(table.values()), dtype=torch.float64).view(-1, len(names))
