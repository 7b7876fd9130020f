"""An experiment's objectives and outcome constraints, as a target."""

import math
from collections.abc import Hashable, Mapping
from statistics import fmean
from typing import Any

from ax.core.data import DataRow
from ax.core.experiment import Experiment
from ax.core.outcome_constraint import OutcomeConstraint
from ax.core.trial_status import TrialStatus
from ax.core.types import ComparisonOp

from ..campaign.problem import IndexedProblem
from ..definition.criteria import AtLeast, AtMost, Criterion, Maximize, Minimize
from ..errors import InputError
from ..validation import listing, near_match

Limits = list[tuple[Hashable, Criterion]]
FINISHED = (TrialStatus.COMPLETED, TrialStatus.EARLY_STOPPED)
OPEN = (TrialStatus.CANDIDATE, TrialStatus.STAGED, TrialStatus.RUNNING)


def _variable(what: str, metric: str, variables: Mapping[str, Hashable]) -> Hashable:
    if metric not in variables:
        close = near_match(metric, variables)
        hint = f"The graph's metrics are {listing(variables)}." if close is None else f"Did you mean {close!r}?"
        raise InputError(f"The {what} on {metric!r} cannot be honoured: it is no variable of the graph. {hint}")
    return variables[metric]


def _weights(goal: Any) -> list[tuple[str, float]]:
    """By metric name, where Ax gives them by signature."""
    return [(name, weight) for name, (_, weight) in zip(goal.metric_names, goal.metric_weights, strict=True)]


def is_sum(objective: Any) -> bool:
    """Whether an objective, or one of several, is a sum of metrics."""
    return len(objective._parsed[1]) < len(objective.metric_names)


def objectives_of(experiment: Experiment, variables: Mapping[str, Hashable]) -> dict[Hashable, Criterion]:
    """What is maximized and minimized, given the variable of each metric."""
    if experiment.optimization_config is None:
        raise InputError("A graph takes its aim from the experiment: call client.configure_optimization first.")
    objective = experiment.optimization_config.objective
    if objective.is_multi_objective and is_sum(objective):
        raise InputError(f"The objectives {objective.expression!r} cannot be honoured: each must be one metric.")
    return {
        _variable("objective", name, variables): (Maximize if weight > 0 else Minimize)(abs(weight))
        for name, weight in _weights(objective)
    }


def progression(row: DataRow) -> float:
    """How far its trial had come when a value was read. A value with no progression is the final one."""
    return math.inf if row.step is None or math.isnan(row.step) else row.step


def _bound(experiment: Experiment, constraint: OutcomeConstraint) -> float:
    """In the units of its one metric. NaN while it is relative to a baseline that has no result."""
    ((name, weight),) = _weights(constraint)
    if not constraint.relative:
        return constraint.bound / weight
    if experiment.status_quo is None:
        raise InputError(f"{constraint.expression!r} cannot be honoured with no baseline: call client.attach_baseline.")
    finished = {index for index, trial in experiment.trials.items() if trial.status in FINISHED}
    rows = [row for row in experiment.lookup_data()._data_rows if row.arm_name == experiment.status_quo.name]
    rows = sorted((row for row in rows if row.trial_index in finished), key=progression)
    latest = {row.trial_index: row.mean for row in rows if row.metric_name == name and math.isfinite(row.mean)}
    baseline = fmean(latest.values()) if latest else math.nan
    return baseline + abs(baseline) * math.copysign(1, weight) * constraint.bound / 100


def limits_of(experiment: Experiment, variables: Mapping[str, Hashable]) -> tuple[Limits, list[str]]:
    """The outcome constraints by variable, and what to say of any that cannot hold yet."""
    limits: Limits = []
    notes, config = [], experiment.optimization_config
    for constraint in [] if config is None else config.outcome_constraints:
        if len(constraint.metric_names) > 1:
            raise InputError(
                f"The outcome constraint {constraint.expression!r} cannot be honoured: a limit is on one metric. "
                "Report the sum as a metric, and add it to the graph."
            )
        ((name, weight),) = _weights(constraint)
        variable, bound = _variable("outcome constraint", name, variables), _bound(experiment, constraint)
        if math.isnan(bound):
            notes.append(f"{constraint.expression!r} does not hold until the baseline has a result for {name!r}.")
        else:
            limits.append(
                (variable, (AtMost if (constraint.op is ComparisonOp.LEQ) == (weight > 0) else AtLeast)(bound))
            )
    return limits, notes


def thresholds_of(experiment: Experiment) -> dict[str, float]:
    """By metric, the value that one of several objectives must reach to count."""
    thresholds = getattr(experiment.optimization_config, "objective_thresholds", ())
    bounds = {threshold.metric_names[0]: _bound(experiment, threshold) for threshold in thresholds}
    return {name: bound for name, bound in bounds.items() if not math.isnan(bound)}


def is_implied(problem: IndexedProblem, name: Hashable, limit: Any) -> bool:
    """Whether the problem's own target keeps a variable within this limit."""
    target, i = problem.target, problem.levers.variables.index(name, "The limit")
    return bool(target.upper[i] <= limit.value if isinstance(limit, AtMost) else target.lower[i] >= limit.value)


def with_limits(target: Mapping[Any, Any], limits: Limits) -> dict[Any, Any]:
    """A target that has these limits too."""
    result = {name: entry if isinstance(entry, tuple) else (entry,) for name, entry in target.items()}
    for name, limit in limits:
        result[name] = (*result.get(name, ()), limit)
    return result
