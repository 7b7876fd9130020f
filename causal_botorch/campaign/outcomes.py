"""What the results say beside their values: where runs fail, and which results should be checked."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..definition.levers import key_of
from ..definition.observations import Observation
from ..definition.target import Target
from ..models.network.belief import Network

# An objective that is missing once was more likely forgotten than impossible to measure.
_LEAST_MISSING = 2


def are_all_equal(observations: Sequence[Observation], target: Target) -> bool:
    """Whether each variable that the target involves has been measured, and has only ever had one value."""
    first = torch.full_like(target.values[target.involved], torch.nan)
    for seen in observations:
        values = seen.rows[:, target.involved]
        first = first.where(~first.isnan(), values.nanmedian(0).values)
        if ((values != first) & ~values.isnan()).any():
            return False
    return not first.isnan().any()


def split_by_result(observations: Sequence[Observation], target: Target) -> tuple[list[Tensor], list[Tensor]]:
    """The settings of the observations that have a value of the objective, and of those that count as failed.

    A setting without one counts as failed until one arrives there.
    """
    settings = [seen.setting for seen in observations]
    if not target.has_objective:
        return settings, []
    is_lacking = [bool(seen.rows[:, target.direction != 0].isnan().all(0).any()) for seen in observations]
    succeeded = [setting for setting, lacks in zip(settings, is_lacking, strict=True) if not lacks]
    keys = {key_of(setting) for setting in succeeded}
    failed = [setting for setting in settings if key_of(setting) not in keys]
    return (succeeded, failed) if len(failed) >= _LEAST_MISSING else (succeeded, [])


def suspect_results(network: Network, target: Target) -> tuple[list[Tensor], list[Tensor]]:
    """Sort out the settings at which the value of a variable that the target involves was set aside.

    Returns:
        Those whose result would be the best so far and that were run only once, since such a result may be the
        discovery. And those whose result was worse than predicted, which may mark where the system breaks down.
    """
    experiments = network.experiments
    is_outlier = torch.zeros_like(experiments.means, dtype=torch.bool)
    for variable, fitted in enumerate(network.nodes):
        is_outlier[fitted.outliers, variable] = True
    is_suspect = is_outlier[:, target.involved].any(-1)
    if not is_suspect.any():
        return [], []

    settings = experiments.settings
    with torch.no_grad():
        predicted = network.mean(settings)
    as_measured = experiments.means.where(is_outlier, predicted)
    utility = _utility_within_limits(target, as_measured)
    expected = _utility_within_limits(target, predicted)
    runs = (settings[is_suspect, None] == settings).all(-1).sum(-1)
    would_be_best = utility[is_suspect] > expected.max()
    is_worse = is_suspect & (utility < expected)
    # To dismiss a run that broke a limit would be rash, so one alone counts as much as two others.
    broke_a_limit = is_worse & utility.isinf()
    return list(settings[is_suspect][would_be_best & (runs == 1)]), [*settings[is_worse], *settings[broke_a_limit]]


def _utility_within_limits(target: Target, means: Tensor) -> Tensor:
    return target.utility(means).where((target.violations(means) <= 0).all(-1), -torch.inf)
