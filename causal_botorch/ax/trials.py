"""Put raw samples into trials."""

from collections.abc import Hashable, Iterable, Mapping
from numbers import Integral
from typing import Any

from ax.api.client import Client
from ax.core.arm import Arm
from ax.core.base_trial import BaseTrial
from ax.core.batch_trial import BatchTrial
from ax.core.trial_status import TrialStatus
from torch import Tensor

from .. import validation
from ..campaign.codec import text
from ..definition.observations import sample_rows
from ..errors import InputError
from ..validation import Names
from . import stored
from .client import trials_of
from .declaring import declare
from .goals import FINISHED, OPEN
from .reporting import Outcomes, mark_written, replace_rows, reported_target
from .results import distance_of, means_of
from .stored import Stored
from .trial_cache import TrialCache, place

# By metric, the variable of each column of some samples.
Columns = dict[str, Hashable]


def attach_samples(
    client: Client,
    setting: Mapping[Any, float],
    samples: Any,
    *,
    raw_data: Mapping[str, Any] | None = None,
    block: Hashable = None,
) -> int:
    """Add samples that were measured earlier as a completed trial.

    Args:
        client: A client whose strategy is causal.
        setting: `{lever: dose}`, where absent means 0, or the parameters of an arm. It may be outside the space.
        samples: A DataFrame with a row per sample, as in `Campaign.observe`.
        raw_data: Values of your other metrics, as in `Client.complete_trial`.
        block: The plate or day, as in `Campaign.observe`.

    Returns:
        The new trial's index.

    Raises:
        InputError: If the client has no causal strategy, or the setting or the samples do not fit its problem.
    """
    cache = trials_of(client)
    experiment, parameter_map = cache.experiment, cache.parameter_map
    columns = _columns(cache, [samples])
    row, rows, others = _row(cache, setting), _rows(cache, columns, samples), _outcomes(columns, raw_data)
    arm = Arm(parameter_map.parameters(row))
    kept = Stored(rows, None if parameter_map.expresses(row) else row, stored.storable_block(block))
    cache.tell([f"Trial {len(experiment.trials)}: {note}" for note in _gaps(cache, columns, rows, others)])
    # `Client.attach_trial` would warn of a control outside the bounds, and refuse one outside a constraint.
    trial = experiment.new_trial().add_arm(arm)
    _store(client, cache, trial, columns, {trial.arms[0].name: kept}, {trial.arms[0].name: others})
    return trial.index


def complete_trial_with_samples(
    client: Client,
    trial_index: int,
    samples: Any,
    *,
    raw_data: Mapping[str, Any] | None = None,
    replace: bool = False,
    block: Hashable = None,
) -> None:
    """Keep the samples with their trial, report their means and distance as its metrics, and complete it.

    Args:
        client: A client whose strategy is causal.
        trial_index: The trial's index, as `Client.get_next_trials` returned it.
        samples: A DataFrame with a row per sample, as in `Campaign.observe`. For a `BatchTrial`, a dict of such by arm
            name.
        raw_data: Values of your other metrics, as in `Client.complete_trial`. For a `BatchTrial`, a dict of such by arm
            name.
        replace: Whether these samples may take the place of the trial's earlier results.
        block: The plate or day, as in `Campaign.observe`.

    Raises:
        InputError: If there is no such trial, it has results and `replace` is False, an arm has no samples, or the
            samples do not fit the problem.
    """
    cache = trials_of(client)
    trial = _trial(cache, trial_index)
    by_arm, others = {trial.arms[0].name: samples}, {trial.arms[0].name: raw_data}
    if isinstance(trial, BatchTrial):
        by_arm, others = _by_arm(trial, "samples", samples), _by_arm(trial, "raw_data", raw_data or {})
        if absent := [name for name in trial.arms_by_name if name not in {*by_arm, *trial.abandoned_arm_names}]:
            raise InputError(f"samples lacks the arm {validation.listing(absent)}. Abandon an arm that gave none.")
    if not validation.flag("replace", replace) and trial.status in FINISHED and cache.records[trial.index].observed:
        raise InputError(f"Trial {trial.index} has its results already. To correct them, pass replace=True.")
    earlier = stored.read(cache.translation.levers, trial)
    if earlier and trial.status in OPEN and not replace:
        raise InputError(f"Trial {trial.index} has samples from its runner. To discard them, pass replace=True.")
    columns, block = _columns(cache, by_arm.values()), stored.storable_block(block)
    arms = {
        name: Stored(_rows(cache, columns, table), earlier[name].setting if name in earlier else None, block)
        for name, table in by_arm.items()
    }
    outcomes = {name: _outcomes(columns, others.get(name)) for name in arms}
    for name, kept in arms.items():
        notes = _gaps(cache, columns, kept.rows, outcomes[name])
        cache.tell([f"{place(trial, name)}: {note}" for note in notes])
    _store(client, cache, trial, columns, arms, outcomes)


def _trial(cache: TrialCache, index: Any) -> BaseTrial:
    trials = cache.experiment.trials
    if isinstance(index, bool) or not isinstance(index, Integral) or index not in trials:
        running = [i for i, trial in trials.items() if trial.status in OPEN]
        raise InputError(f"There is no trial {index!r}. The open trials are: {validation.listing(running) or 'none'}.")
    trial = trials[int(index)]
    if trial.status not in (*OPEN, *FINISHED):
        raise InputError(
            f"Trial {index} is {trial.status.name.lower()}, so it takes no samples. Add them with attach_samples."
        )
    if not trial.arms:
        raise InputError(f"Trial {index} has no arm.")
    return trial


def _by_arm(trial: BaseTrial, what: str, given: Any) -> dict[Any, Any]:
    if not isinstance(given, Mapping) or not given.keys() <= trial.arms_by_name.keys():
        raise InputError(
            f"Trial {trial.index} is a batch: {what} must be a dict by arm, {validation.listing(trial.arms_by_name)}."
        )
    return dict(given)


def _row(cache: TrialCache, setting: Any) -> Tensor:
    parameter_map, levers = cache.parameter_map, cache.translation.levers
    if not hasattr(setting, "items"):
        raise InputError(f"The setting must be a {{parameter: value}} dict, got {type(setting).__name__}.")
    if isinstance(setting, Mapping) and cache.translation.is_from_graph:
        for name in setting:
            Names("parameter", parameter_map.search_space.parameters).index(name, "The setting")
        return cache.row(setting)
    if isinstance(setting, Mapping) and setting:
        if parameter_map.action is not None:
            is_arm = isinstance(setting.get(parameter_map.action), str)
        else:
            is_arm = any(levers.names.find(name) is None for name in setting)
        if is_arm and setting.keys() <= parameter_map.search_space.parameters.keys():
            return cache.row(setting)
    return levers.row(setting)


def _columns(cache: TrialCache, tables: Iterable[Any]) -> Columns:
    """What is kept of some tables of samples: the variables that they must have, and the others that they do."""
    translation = cache.translation
    variables = translation.reported if translation.is_from_graph else translation.variables
    columns = {name: variable for name, variable in variables.items() if name not in translation.optional}
    present = dict.fromkeys(name for table in tables for name in stored.numeric_columns(table))
    columns |= {name: variable for name, variable in variables.items() if text(variable) in present}
    columns |= {name: name for name in cache.spec.further_metrics(cache.experiment, present)}
    if not columns:
        raise InputError("samples must be a DataFrame with a column of numbers for each metric.")
    return columns


def _rows(cache: TrialCache, columns: Columns, samples: Any) -> Tensor:
    translation = cache.translation
    required = {*translation.variables, *translation.bypassed} - set(translation.optional)
    optional = [variable for name, variable in columns.items() if name not in required]
    rows = sample_rows(Names("variable", columns.values()), samples, [*translation.indexed.exact_names, *optional])
    if rows.isnan().all():
        raise InputError("Every value in samples is missing. Mark a trial that gave nothing as failed.")
    return rows


def _gaps(cache: TrialCache, columns: Columns, rows: Tensor, others: Outcomes) -> list[str]:
    """What to say about the values that are neither in these samples nor among the other metrics."""
    rows = stored.reordered(rows, list(columns), cache.translation.metric_names)
    for i, name in enumerate(cache.translation.metric_names):
        if name in others:
            rows[0, i] = others[name][0]
    return cache.gaps(rows)


def _outcomes(columns: Columns, raw_data: Any) -> Outcomes:
    if raw_data is None:
        return {}
    if not isinstance(raw_data, Mapping) or not all(isinstance(name, str) for name in raw_data):
        raise InputError(f"raw_data must be a {{metric: mean or (mean, sem)}} dict, got {raw_data!r}.")
    if ours := [name for name in raw_data if name in columns]:
        raise InputError(f"raw_data has {validation.listing(ours)}, which is worked out from the samples.")
    outcomes = {}
    for name, value in raw_data.items():
        mean, sem = value if isinstance(value, tuple) and len(value) == 2 else (value, None)
        what = f"raw_data for {name!r}"
        outcomes[name] = (validation.number(what, mean), validation.number(f"The sem in {what}", sem, allow_nan=True))
    return outcomes


def _store(
    client: Client,
    cache: TrialCache,
    trial: BaseTrial,
    columns: Columns,
    arms: dict[str, Stored],
    others: dict[str, Outcomes],
) -> None:
    """Write checked samples and their metrics, and save the trial once, so that a database never has half."""
    translation, experiment = cache.translation, cache.experiment
    distance_name, target = translation.distance_name, reported_target(cache)
    outcomes = {}
    for name, kept in arms.items():
        distance = distance_of(stored.reordered(kept.rows, list(columns), translation.metric_names), target)
        ours = means_of(list(columns), kept.rows) | ({distance_name: distance} if distance else {})
        outcomes[name] = ours | others[name]
    encoder = client.db_settings.encoder if client.db_settings_set else None
    declare(experiment, [metric for own in outcomes.values() for metric in own], encoder)
    # An earlier value that these samples do not overwrite would pass for a correction of them.
    earlier = {name for means in stored.means(trial.run_metadata.get(stored.KEY)).values() for name in means}
    replace_rows(experiment, trial, outcomes, {*columns, *earlier.intersection(translation.optional), distance_name})
    trial.update_run_metadata(stored.write(translation.levers, Names("variable", columns.values()), arms))
    mark_written(cache, trial, {name: outcomes[name] for name in arms if distance_name not in others[name]})
    if trial.status in (TrialStatus.CANDIDATE, TrialStatus.STAGED):
        trial.mark_running(no_runner_required=True, unsafe=True)
    if trial.status is TrialStatus.RUNNING:
        trial.mark_completed()
    if translation.indexed.target.relative.any() or translation.indexed.exact_names:
        # A control moves every distance, and formulas give further metrics.
        trials_of(client)
    client._save_or_update_trial_in_db_if_possible(experiment=experiment, trial=trial)
