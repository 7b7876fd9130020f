"""Report the metrics that have a formula, so that Ax's baselines, tables and plots have them like any other."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from ax.core.base_trial import BaseTrial
from ax.core.data import Data, DataRow

from ..definition.observations import Observation
from . import stored
from .declaring import declare
from .goals import progression
from .results import as_of, means_of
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
        own = [row for row in experiment.lookup_data()._data_rows if row.trial_index == index]
        earlier = stored.worked_out(trial, own)
        if len(earlier) == len(values) and all(stored.is_among(row, values) for row in earlier):
            continue
        declare(experiment, names)
        dropped = set(map(id, earlier))
        experiment.data = Data(data_rows=[row for row in experiment.data._data_rows if id(row) not in dropped])
        trial.update_run_metadata({stored.FORMULAS_KEY: values})
        for arm in dict.fromkeys(arm for arm, *_ in values):
            by_step: dict[float | None, dict[str, float]] = {}
            for _, name, step, value in (one for one in values if one[0] == arm):
                by_step.setdefault(step, {})[name] = value
            evaluations = [(math.nan if step is None else step, own) for step, own in by_step.items()]
            experiment.attach_data(trial._raw_evaluations_to_data({arm: evaluations}))
        changed.append(trial)
    return changed


def _values(cache: TrialCache, record: Record, arm: str, names: Sequence[str]) -> list[stored.WorkedOut]:
    """What the formulas give for an arm: from its samples, or else at each progression at which it was read."""
    translation = cache.translation
    rows = [row for row in record.state.rows if row.arm_name == arm]
    if (seen := record.observed.get(arm)) is not None and len(seen.rows) > 1:
        readings = {math.inf: seen}
    else:
        empty = Observation(record.settings[arm], torch.empty(1, 0), 1)
        steps = sorted(set(map(progression, rows)))
        readings = {step: replace(empty, rows=_table(translation.metric_names, rows, step)) for step in steps}
    unreported = set(names) - {row.metric_name for row in rows}
    return [
        [arm, name, None if step == math.inf else step, mean]
        for step, reading in readings.items()
        for name, (mean, _) in means_of(
            translation.metric_names, translation.indexed.with_formulas(reading).rows
        ).items()
        if name in unreported
    ]


def _table(names: Sequence[str], rows: Sequence[DataRow], step: float) -> torch.Tensor:
    """The `1 x p` values of some metrics at a progression."""
    latest = as_of(rows, step)
    return torch.tensor([[latest[name].mean if name in latest else math.nan for name in names]], dtype=torch.float64)
