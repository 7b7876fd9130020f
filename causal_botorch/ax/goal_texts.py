"""Ax's SQL storage drops an objective's weights, splits a sum among several objectives, and keeps only the first metric
of a sum in a constraint. So the texts of such goals are kept among the experiment's properties.
"""

import math

from ax.core.experiment import Experiment
from ax.core.objective import Objective
from ax.core.outcome_constraint import OutcomeConstraint

from .goals import mend_limits, objective_terms

_KEY = "causal_botorch_goals"


def has_goal_texts(experiment: Experiment) -> bool:
    return _KEY in experiment._properties


def keep_goal_texts(experiment: Experiment) -> bool:
    """Make sure that a database gets the goals as they were written. Returns whether that took any change."""
    was_misread = mend_limits(experiment)
    earlier = experiment._properties.pop(_KEY, None)
    if (config := experiment.optimization_config) is not None:
        sums = [one.expression for one in config.outcome_constraints if len(one.metric_names) > 1]
        is_plain = all(list(terms.values()) in ([1.0], [-1.0]) for terms in objective_terms(config.objective))
        if sums or not is_plain:
            experiment._properties[_KEY] = {"objective": config.objective.expression, "constraints": sums}
    return was_misread or experiment._properties.get(_KEY) != earlier


def restore_goals(experiment: Experiment) -> None:
    """Give an experiment from a database the goals as they were written. A text that is out of date is not used."""
    if (config := experiment.optimization_config) is None or not has_goal_texts(experiment):
        return
    texts = experiment._properties[_KEY]
    signatures = {name: metric.signature for name, metric in experiment.metrics.items()}
    objective = Objective(texts["objective"], metric_name_to_signature=signatures)
    if _directions(objective) == _directions(config.objective):
        objective._db_id = config.objective.db_id
        config._objective = objective
    constraints = config._outcome_constraints
    for text in texts["constraints"]:
        whole = OutcomeConstraint(text, metric_name_to_signature=signatures)
        if (place := next((k for k, one in enumerate(constraints) if _is_left_of(one, whole)), None)) is not None:
            whole._db_id = constraints[place].db_id
            constraints[place] = whole


def _directions(objective: Objective) -> dict[str, bool]:
    return {name: weight > 0 for terms in objective_terms(objective) for name, weight in terms.items()}


def _is_left_of(stored: OutcomeConstraint, whole: OutcomeConstraint) -> bool:
    """Whether one constraint is what the storage leaves of another."""
    is_part = stored.metric_names == whole.metric_names[:1]
    return is_part and stored.op is whole.op and math.isclose(stored.bound, whole.bound, rel_tol=1e-6, abs_tol=1e-9)
