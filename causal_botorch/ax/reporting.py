"""Keep the metrics that follow from samples in step with those samples, and with the target as it is now."""

import hashlib
import math
from contextlib import suppress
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
from ..errors import InputError
from ..validation import listing
from . import stored
from .declaring import declare
from .formulas import work_out
from .goals import FINISHED
from .results import distance_of, means_of
from .spec import StrategySpec
from .trial_cache import TrialCache

Outcomes = dict[str, tuple[float, float]]
TARGET_KEY = "causal_target"


def target_digest(cache: TrialCache) -> str:
    """What a generator run keeps of the target, by which a later change is known."""
    target = cache.translation.indexed.target
    content = [part.tolist() for part in (target.values, target.scale, target.direction)]
    return hashlib.sha256(repr(content).encode()).hexdigest()[:12]


def reported_target(cache: TrialCache) -> Target | None:
    """The target of the distance metric, if the experiment has that metric. A change is from the measured controls."""
    target = cache.translation.indexed.target
    if cache.translation.distance_name not in cache.experiment.metrics:
        return None
    if not target.relative.any():
        return target
    if not (controls := [seen for seen in cache.observations() if not seen.setting.any()]):
        return target.anchored(torch.full_like(target.values, torch.nan))
    _, Y, counts = stacked(controls)
    return target.anchored((counts[:, None] * Y).nansum(0) / (counts[:, None] * ~Y.isnan()).sum(0))


def as_data(trial: BaseTrial, outcomes: dict[str, Outcomes]) -> Data:
    """From outcomes by arm name."""
    return trial._raw_evaluations_to_data({arm: [(math.nan, own)] for arm, own in outcomes.items()})


def mark_written(cache: TrialCache, trial: BaseTrial, outcomes: dict[str, Outcomes]) -> None:
    """Note that these arms' distances are ours, so that they may follow the target. A user's own are never changed."""
    name = cache.translation.distance_name
    if outcomes and name in cache.experiment.metrics:
        distances = {arm: own[name][0] if name in own else None for arm, own in outcomes.items()}
        trial.update_run_metadata(stored.with_written(trial.run_metadata[stored.KEY], distances))


def _fetch(spec: StrategySpec, name: str, trial: BaseTrial, **_: Any) -> Any:
    """A metric's values, from the samples that a runner has stored."""
    cache = TrialCache.of(spec, trial.experiment)
    translation = cache.translation
    outcomes: dict[Any, Outcomes] = {}
    if name == translation.distance_name:
        for arm, kept in stored.read(translation.levers, trial).items():
            distance = distance_of(kept.rows, reported_target(cache))
            outcomes[arm] = {name: distance} if distance else {}
        mark_written(cache, trial, outcomes)
    elif name in translation.reported:
        arms = stored.read(translation.levers, trial, [translation.reported[name]])
        outcomes = {arm: means_of([name], kept.rows) for arm, kept in arms.items()}
    return Ok(as_data(trial, {arm: own for arm, own in outcomes.items() if own}))


def prepare(spec: StrategySpec, experiment: Experiment) -> None:
    """Declare a graph's metrics. With a runner, let each of ours that cannot fetch itself do so from the samples."""
    translation, has_runner = spec.translation(experiment), experiment.runner is not None
    if has_runner or translation.is_from_graph:
        declare(experiment, translation.reported)
    metrics = experiment.metrics
    for name in (*translation.reported, translation.distance_name) if has_runner else ():
        if type(metric := metrics.get(name)) in (MapMetric, Metric):
            # On the instance, since a class of ours would have to be in every user's storage registry.
            vars(metric)["fetch_trial_data"] = partial(_fetch, spec, name)


def meet(spec: StrategySpec, experiment: Experiment) -> None:
    """Bring a new experiment's metrics up to date. What is wrong with it is for the first trial to refuse."""
    with suppress(InputError):
        prepare(spec, experiment)
        cache = current(spec, experiment)
        cache.tell(cache.notes.get("distances", ()))
        for name in cache.translation.reported if experiment.db_id is None else ():
            # `run_trials` refuses the plain class, before we are asked for anything.
            if type(metric := experiment.metrics.get(name)) is Metric and metric.signature == name:
                experiment.update_metric(MapMetric(name, metric.lower_is_better, metric.properties))


def current(spec: StrategySpec, experiment: Experiment) -> TrialCache:
    """The experiment's cache, once the metrics that follow from others are up to date."""
    cache = TrialCache.of(spec, experiment)
    if work_out(cache):
        # A limit may be relative to such a metric.
        cache = TrialCache.of(spec, experiment)
    _restate(cache)
    return cache


def _restate(cache: TrialCache) -> None:
    """Work our distances out again if the target has changed, and warn of those that are not ours to change."""
    if (target := reported_target(cache)) is None:
        return
    experiment, name, key = cache.experiment, cache.translation.distance_name, repr(target.values.tolist())
    done = cache.restated[1] if cache.restated[0] == key else {}
    runs = (run for trial in experiment.trials.values() for run in trial.generator_runs)
    digests = {(run.gen_metadata or {}).get(TARGET_KEY) for run in runs} if not done else set()
    has_changed = bool(digests - {None, target_digest(cache)})
    stale, has_written = [], False
    for index, record in cache.records.items():
        status, _, _, entry, rows = record.state
        if done.get(index) is record or status not in FINISHED:
            continue
        reported, ours = {row.arm_name: row for row in rows if row.metric_name == name}, stored.written(entry or {})
        changes = {}
        for arm, seen in record.observed.items():
            now, row = distance_of(seen.rows, target), reported.get(arm)
            if now is None or (row is not None and stored.is_same(row.mean, now[0])):
                continue
            if arm in ours and (ours[arm] is None if row is None else stored.is_same(row.mean, ours[arm])):
                changes[arm] = {name: now}
            elif row is not None and (has_changed or _is_from_format_1(entry, row)):
                stale += [index] * (not math.isclose(row.mean, now[0], rel_tol=0.05))
        if changes:
            replace_rows(experiment, experiment.trials[index], changes)
            mark_written(cache, experiment.trials[index], changes)
            has_written = True
    if has_written:
        cache.update()
    cache.restated = key, cache.records
    if stale:
        cache.notes["distances"] = [
            f"The metric {name!r} of trial {listing(stale)} is not that of the present target. "
            "The model does not use it."
        ]


def _is_from_format_1(entry: Any, row: Any) -> bool:
    return entry is not None and entry["version"] == 1 and (row.step is None or math.isnan(row.step))


def replace_rows(experiment: Experiment, trial: BaseTrial, outcomes: dict[str, Outcomes], ours: Any = None) -> None:
    """Attach outcomes by arm name, in place of the trial's earlier values of them, or of all the metrics in `ours`."""

    def is_old(row: Any) -> bool:
        return row.trial_index == trial.index and row.metric_name in (ours or outcomes.get(row.arm_name, ()))

    data = as_data(trial, outcomes)
    if trial.index in experiment.data.trial_indices:
        experiment.data = Data(data_rows=[row for row in experiment.data._data_rows if not is_old(row)])
    if not data.empty:
        experiment.attach_data(data)
