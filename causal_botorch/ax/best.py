"""The best of the arms that were tried: one for one objective, and the Pareto frontier for several."""

from collections.abc import Collection
from itertools import compress
from typing import Any, NamedTuple

import torch
from ax.core.trial import Trial
from ax.core.types import TModelPredictArm
from botorch.utils.multi_objective.pareto import is_non_dominated
from torch import Tensor

from ..decision.feasibility import SURE, keeps_limits
from ..definition.observations import Observation
from .goals import FINISHED, Terms, limit_of, objective_terms, thresholds_of
from .predictions import predictions
from .trial_cache import TrialCache

# By trial, an arm's parameters and its metrics' means and variances.
BestArms = dict[int, tuple[dict[str, Any], TModelPredictArm]]


class _Run(NamedTuple):
    """A finished trial, the `d` values of its arm at full fidelity, and its result."""

    trial: Trial
    setting: Tensor
    seen: Observation


def can_judge(cache: TrialCache) -> bool:
    """Whether the model has every metric of the experiment's objective, and the experiment can be honoured."""
    config = cache.experiment.optimization_config
    if config is None or cache.translation.refusal or cache.space_error:
        return False
    return set(config.objective.metric_signatures) <= set(cache.signatures().values())


@torch.no_grad()
def best_arms(cache: TrialCache, trial_indices: Collection[int], *, by_model: bool) -> BestArms:
    """The best arms of the finished trials among `trial_indices`. There is none until the objective has a value.

    By the model, the candidates are those of a recommendation: the allowed arms that are sure to keep the limits, or
    else the surest. Each is judged, and given, at full fidelity. Otherwise only results at full fidelity count.
    """
    runs = _runs(cache, trial_indices)
    if not runs:
        return {}
    plan = cache.plan()
    X = torch.stack([run.setting for run in runs])
    measured = torch.stack([plan.indexed.with_formulas(run.seen).rows.nanmean(0) for run in runs])
    objectives = objective_terms(cache.experiment.optimization_config.objective)  # type: ignore[union-attr]
    if weighted_sums(cache, measured, objectives).isnan().all(0).any():
        return {}
    if by_model:
        means, _, chances = plan.assess(X)
    else:
        is_full = torch.tensor([torch.equal(run.seen.setting, run.setting) for run in runs])
        means, chances = measured, (keeps_limits(plan.target, measured) & is_full).double()
    values = weighted_sums(cache, means, objectives)
    chances = chances * plan.indexed.domain.allows(X) * values.isfinite().all(-1)
    is_kept = (chances > 0) & (chances >= chances.max().clamp_max(SURE))
    for threshold in thresholds_of(cache.experiment):
        terms, is_upper, bound = limit_of(cache.experiment, threshold)
        reached = weighted_sums(cache, means, [terms])[:, 0]
        is_kept &= ~(reached > bound if is_upper else reached < bound)
    if not is_kept.any():
        return {}
    if len(objectives) > 1:
        is_kept[is_kept.clone()] = is_non_dominated(values[is_kept])
    else:
        is_kept = torch.arange(len(runs)) == values[:, 0].where(is_kept, -torch.inf).argmax()
    runs = list(compress(runs, is_kept))
    outcomes = _predicted(cache, X[is_kept]) if by_model else [_reported(cache, run.trial) for run in runs]
    return {run.trial.index: (_parameters(cache, run), own) for run, own in zip(runs, outcomes, strict=True)}


def _runs(cache: TrialCache, trial_indices: Collection[int]) -> list[_Run]:
    trials, at_full = cache.experiment.trials, cache.translation.indexed.fidelity.at_full
    return [
        _Run(trial, at_full(record.settings[arm]), seen)
        for index, record in cache.records.items()
        if isinstance(trial := trials[index], Trial) and trial.status in FINISHED
        if index in trial_indices
        for arm, seen in record.observed.items()
    ]


def weighted_sums(cache: TrialCache, means: Tensor, sums: list[Terms]) -> Tensor:
    """The `k x m` values of `m` sums of metrics, from `k x p` means."""
    translation, target = cache.translation, cache.plan().target
    columns = dict(zip(translation.metric_names, means.mT, strict=True))
    columns[translation.distance_name] = target.sense * target.utility(means)
    return torch.stack([sum(weight * columns[name] for name, weight in terms.items()) for terms in sums], -1)  # type: ignore[misc]


def _parameters(cache: TrialCache, run: _Run) -> dict[str, Any]:
    arm = run.trial.arms[0]
    is_full = torch.equal(cache.records[run.trial.index].settings[arm.name], run.setting)
    return arm.parameters if is_full else cache.parameter_map.parameters(run.setting)


def _predicted(cache: TrialCache, X: Tensor) -> list[TModelPredictArm]:
    return [
        (found.means_dict, {name: {name: row[name]} for name, row in found.covariance_matrix.items()})
        for found in predictions(cache.plan(), X, cache.signatures())
    ]


def _reported(cache: TrialCache, trial: Trial) -> TModelPredictArm:
    table = cache.experiment.lookup_data([trial.index]).df.set_index("metric_name")
    return table["mean"].to_dict(), {name: {name: sem**2} for name, sem in table["sem"].items()}
