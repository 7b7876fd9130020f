"""An experiment's objectives and outcome constraints, as a target."""

import math
import re
from collections.abc import Hashable, Mapping
from statistics import fmean
from typing import Any, NamedTuple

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
# A weighted sum: by metric name, its weight.
Terms = dict[str, float]
FINISHED = (TrialStatus.COMPLETED, TrialStatus.EARLY_STOPPED)
OPEN = (TrialStatus.CANDIDATE, TrialStatus.STAGED, TrialStatus.RUNNING)


class Limit(NamedTuple):
    """A bound on a metric or a sum. It is NaN while it is relative to a baseline that has no result."""

    terms: Terms
    is_upper: bool
    bound: float


def name_of(terms: Terms) -> str:
    """A metric's own name, or else the sum written out."""
    if len(terms) == 1:
        return next(iter(terms))
    signs = {1.0: "", -1.0: "-"}
    parts = [signs.get(weight, f"{weight:.12g} * ") + name for name, weight in sorted(terms.items())]
    return " + ".join(parts).replace("+ -", "- ")


def objective_terms(objective: Any) -> list[Terms]:
    """For each of one or several objectives, the sum that is maximized."""
    return [{name: float(weight) for name, weight in terms} for terms in objective._parsed[1]]


def sums_of(experiment: Experiment) -> dict[str, Terms]:
    """By name, the sums of metrics that need a variable: those in constraints, and among several objectives."""
    if (config := experiment.optimization_config) is None:
        return {}
    sums = [_written(constraint).terms for constraint in config.outcome_constraints]
    sums += objective_terms(config.objective) if config.is_moo_problem else []
    return {name_of(terms): terms for terms in sums if len(terms) > 1}


def _variable(what: str, metric: str, variables: Mapping[str, Hashable]) -> Hashable:
    if metric not in variables:
        close = near_match(metric, variables)
        hint = f"The graph's metrics are {listing(variables)}." if close is None else f"Did you mean {close!r}?"
        raise InputError(f"The {what} on {metric!r} cannot be honoured: it is no variable of the graph. {hint}")
    return variables[metric]


def _quantity(what: str, terms: Terms, variables: Mapping[str, Hashable]) -> Hashable:
    """The variable of a metric or of a sum."""
    for metric in terms:
        _variable(what, metric, variables)
    if name_of(terms) not in variables:
        raise InputError(
            f"The {what} on {name_of(terms)!r} cannot be honoured: a Problem's limits are on its variables. "
            "Add the sum to its graph, with a Formula."
        )
    return variables[name_of(terms)]


def objectives_of(experiment: Experiment, variables: Mapping[str, Hashable]) -> dict[Hashable, Criterion]:
    """What is maximized and minimized, given the variable of each metric and of each of `sums_of`."""
    if (config := experiment.optimization_config) is None:
        raise InputError("A graph takes its aim from the experiment: call client.configure_optimization first.")
    parts = objective_terms(config.objective)
    if not config.is_moo_problem:
        parts = [{name: weight} for name, weight in parts[0].items()]
    target: dict[Hashable, Criterion] = {}
    for terms in parts:
        weight = terms.get(name_of(terms), 1.0)
        target[_quantity("objective", terms, variables)] = (Maximize if weight > 0 else Minimize)(abs(weight))
    return target


def progression(row: DataRow) -> float:
    """How far its trial had come when a value was read. A value with no progression is the final one."""
    return math.inf if row.step is None or math.isnan(row.step) else row.step


def _written(constraint: OutcomeConstraint) -> Limit:
    """A constraint as it was written. The bound of a relative one is the multiple of the baseline."""
    terms = {name: float(weight) for name, weight in constraint._parsed[0]}
    bound = 1 + constraint.bound / 100 if constraint.relative else constraint.bound
    is_upper = constraint.op is ComparisonOp.LEQ
    if constraint.relative and len(terms) > 1 and bound < 0:
        # Ax turns a sum with mixed signs around, and with it the multiple.
        return Limit({name: -weight for name, weight in terms.items()}, not is_upper, -bound)
    return Limit(terms, is_upper, bound)


def limit_of(experiment: Experiment, constraint: OutcomeConstraint) -> Limit:
    """A constraint in its metrics' units."""
    limit = _written(constraint)
    if not constraint.relative:
        return limit
    if experiment.status_quo is None:
        raise InputError(f"{constraint.expression!r} cannot be honoured with no baseline: call client.attach_baseline.")
    baseline = sum(weight * _baseline(experiment, name) for name, weight in limit.terms.items())
    return limit._replace(bound=baseline + abs(baseline) * (limit.bound - 1))


def _baseline(experiment: Experiment, metric: str) -> float:
    """The mean of a metric's final values at the status quo, or NaN if there is none."""
    assert experiment.status_quo is not None
    completed = experiment.trial_indices_by_status[TrialStatus.COMPLETED]
    rows = [row for row in experiment.lookup_data()._data_rows if row.arm_name == experiment.status_quo.name]
    rows = sorted((row for row in rows if row.trial_index in completed), key=progression)
    latest = {row.trial_index: row.mean for row in rows if row.metric_name == metric and math.isfinite(row.mean)}
    return fmean(latest.values()) if latest else math.nan


def limits_of(
    experiment: Experiment, variables: Mapping[str, Hashable], *, with_thresholds: bool = False
) -> tuple[Limits, list[str]]:
    """The outcome constraints by variable, and what to say of any that cannot hold yet."""
    if (config := experiment.optimization_config) is None:
        return [], []
    mend_limits(experiment)
    limits: Limits = []
    notes = []
    for constraint in [*config.outcome_constraints, *(thresholds_of(experiment) if with_thresholds else ())]:
        terms, is_upper, bound = limit_of(experiment, constraint)
        variable = _quantity("outcome constraint", terms, variables)
        if math.isnan(bound):
            notes.append(
                f"{constraint.expression!r} does not hold until the baseline has a result for {listing(terms)}."
            )
        else:
            limits.append((variable, AtMost(bound) if is_upper else AtLeast(bound)))
    return limits, notes


def thresholds_of(experiment: Experiment) -> list[OutcomeConstraint]:
    """What the metrics of several objectives must reach to count."""
    config = experiment.optimization_config
    return config.objective_thresholds if config is not None and config.is_moo_problem else []


def mend_limits(experiment: Experiment) -> bool:
    """Make absolute again each limit that Ax took as relative only because a metric's name contains "baseline".

    Returns:
        Whether there was any.
    """
    config = experiment.optimization_config
    constraints = [] if config is None else config.all_constraints
    misread = [one for one in constraints if one.relative and not re.search(r"\bbaseline\b", one.expression)]
    for constraint in misread:
        terms, comparison, percent, _ = constraint._parsed
        constraint._parsed = terms, comparison, round(1 + percent / 100, 12), False
    return bool(misread)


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
