"""Keep the metrics that follow from samples in step with those samples, and with the target as it is now."""

import hashlib
import math
from functools import partial
from typing import Any

import torch
from ax.core.base_trial import BaseTrial
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.core.map_metric import MapMetric
from ax.core.metric import Metric
from ax.utils.common.result import Ok

from ..definition.observations import stacked
from ..definition.target import Target
from ..validation import listing
from . import stored
from .declaring import declare
from .ledger import FINISHED, Ledger
from .recipe import Recipe
from .results import metrics_of

Outcomes = dict[str, tuple[float, float]]
TARGET_KEY = "causal_target"


def target_digest(ledger: Ledger) -> str:
    """What a generator run keeps of the target, by which a later change is known."""
    target = ledger.method.indexed.target
    content = [part.tolist() for part in (target.values, target.scale, target.direction)]
    return hashlib.sha256(repr(content).encode()).hexdigest()[:12]


def reported_target(ledger: Ledger) -> Target | None:
    """The target of the distance metric, if the experiment has that metric. A change is from the measured controls."""
    target = ledger.method.indexed.target
    if ledger.method.distance not in ledger.experiment.metrics:
        return None
    if not target.relative.any():
        return target
    controls = [seen for record in ledger.records.values() for seen in record.observed.values()]
    if not (controls := [seen for seen in controls if not seen.setting.any()]):
        return target.anchored(torch.full_like(target.values, torch.nan))
    _, Y, counts = stacked(controls)
    return target.anchored((counts[:, None] * Y).nansum(0) / (counts[:, None] * ~Y.isnan()).sum(0))


def _from_samples(ledger: Ledger, trial: BaseTrial, target: Target | None) -> dict[str, Outcomes]:
    """By arm name."""
    method = ledger.method.whole
    arms = stored.read(method.levers, trial.index, trial.run_metadata.get(stored.KEY))
    return {name or trial.arms[0].name: metrics_of(method, kept.rows, target) for name, kept in arms.items()}


def as_data(trial: BaseTrial, outcomes: dict[str, Outcomes]) -> Data:
    """From outcomes by arm name."""
    return trial._raw_evaluations_to_data({arm: [(math.nan, own)] for arm, own in outcomes.items()})


def mark_written(ledger: Ledger, trial: BaseTrial, outcomes: dict[str, Outcomes]) -> None:
    """Note that these arms' distances are ours, so that they may follow the target. A user's own are never changed."""
    name = ledger.method.distance
    if outcomes and name in ledger.experiment.metrics:
        distances = {arm: own[name][0] if name in own else None for arm, own in outcomes.items()}
        trial.update_run_metadata(stored.with_written(trial.run_metadata[stored.KEY], distances))


def _fetch(recipe: Recipe, name: str, trial: BaseTrial, **_: Any) -> Any:
    ledger = Ledger.of(recipe, trial.experiment)
    ledger.update()
    outcomes = _from_samples(ledger, trial, reported_target(ledger) if name == ledger.method.distance else None)
    if name == ledger.method.distance:
        mark_written(ledger, trial, outcomes)
    return Ok(as_data(trial, {arm: {name: own[name]} for arm, own in outcomes.items() if name in own}))


def prepare(recipe: Recipe, experiment: Experiment) -> None:
    """Declare a graph's metrics. With a runner, let each of ours that cannot fetch itself do so from the samples."""
    method, has_runner = recipe.current(experiment).whole, experiment.runner is not None
    absent = method.left_out(experiment.metrics)
    names = [name for name, is_absent in zip(method.metric_names, absent, strict=True) if not is_absent]
    if has_runner or not method.distance:
        declare(experiment, names)
    for name in (*names, method.distance) if has_runner else ():
        if type(metric := experiment.metrics.get(name)) in (MapMetric, Metric):
            # On the instance, since a class of ours would have to be in every user's storage registry.
            vars(metric)["fetch_trial_data"] = partial(_fetch, recipe, name)


def restate(ledger: Ledger) -> None:
    """Work our distances out again if the target has changed, and warn of those that are not ours to change."""
    ledger.update()
    if (target := reported_target(ledger)) is None:
        return
    experiment, name, key = ledger.experiment, ledger.method.distance, repr(target.values.tolist())
    done = ledger.restated[1] if ledger.restated[0] == key else {}
    runs = (run for trial in experiment.trials.values() for run in trial.generator_runs)
    digests = {(run.gen_metadata or {}).get(TARGET_KEY) for run in runs} if not done else set()
    has_changed, stale = bool(digests - {None, target_digest(ledger)}), []
    for index, record in ledger.records.items():
        trial, (status, _, entry, rows) = experiment.trials[index], record.stamp
        if done.get(index) is record or status not in FINISHED:
            continue
        reported, ours = {row.arm_name: row for row in rows if row.metric_name == name}, stored.written(entry or {})
        changes = {}
        for arm, seen in record.observed.items():
            now, row = metrics_of(ledger.method, seen.rows, target).get(name), reported.get(arm)
            if now is None or (row is not None and _same(row.mean, now[0])):
                continue
            if arm in ours and (ours[arm] is None if row is None else _same(row.mean, ours[arm])):
                changes[arm] = {name: now}
            elif row is not None and (has_changed or _is_from_format_1(entry, row)):
                stale += [index] * (not math.isclose(row.mean, now[0], rel_tol=0.05))
        if changes:
            replace_rows(experiment, trial, changes)
            mark_written(ledger, trial, changes)
    ledger.update()
    note = (
        f"The metric {name!r} of trial {listing(stale)} is not that of the present target. The model does not use it."
    )
    ledger.restated = key, ledger.records, [note] if stale else ledger.restated[2]


def _is_from_format_1(entry: Any, row: Any) -> bool:
    return entry is not None and entry["version"] == 1 and (row.step is None or math.isnan(row.step))


def _same(reported: float, value: float | None) -> bool:
    # Ax's storage rounds metrics.
    return value is not None and math.isclose(reported, value, rel_tol=1e-9, abs_tol=1e-9)


def replace_rows(experiment: Experiment, trial: BaseTrial, outcomes: dict[str, Outcomes], ours: Any = None) -> None:
    """Attach outcomes by arm name, in place of the trial's earlier values of them, or of all the metrics in `ours`."""

    def is_old(row: Any) -> bool:
        return row.trial_index == trial.index and row.metric_name in (ours or outcomes.get(row.arm_name, ()))

    data = as_data(trial, outcomes)
    if trial.index in experiment.data.trial_indices:
        experiment.data = Data(data_rows=[row for row in experiment.data._data_rows if not is_old(row)])
    if not data.empty:
        experiment.attach_data(data)
