"""A box's linear constraints as Ax's parameter constraints."""

from collections.abc import Mapping

from ax.core.parameter_constraint import ParameterConstraint, validate_constraint_parameters
from ax.core.search_space import SearchSpace
from ax.exceptions.core import AxError

from ..spaces.constraints import parse_constraint
from ..spaces.continuous import Box
from .doses import allowed_doses, rounding
from .translation import Translation


def own_constraints(
    translation: Translation, search_space: SearchSpace, doses: Mapping[str, int]
) -> list[ParameterConstraint]:
    """Those of the problem's constraints that Ax can express, and that its own generators can keep.

    Args:
        translation: It has the problem.
        search_space: The experiment's parameters.
        doses: The position of the lever behind each parameter that is a dose.
    """
    space = translation.problem.space
    if not isinstance(space, Box):
        return []
    # Ax cannot check a constraint on a parameter that an arm lacks.
    excluded = {*translation.levers.context_columns, *translation.levers.conditions.columns}
    parameters = {j: name for name, j in doses.items() if j not in excluded}
    found = []
    for text in space.constraints:
        constraint = parse_constraint(text, translation.levers.names)
        if constraint.coefficients is None:
            continue
        rows, floors = constraint.rows(translation.levers.names)
        weights = {j: -weight for j, weight in enumerate(rows[0].tolist()) if weight}
        if weights.keys() <= parameters.keys():
            terms = {parameters[j]: weight for j, weight in weights.items()}
            found.append(_expressed(terms, -float(floors[0]), search_space, is_equality=len(rows) > 1))
    return [constraint for constraint in found if constraint is not None]


def _expressed(
    terms: dict[str, float], bound: float, search_space: SearchSpace, *, is_equality: bool
) -> ParameterConstraint | None:
    """The constraint that a weighted sum is at most a bound, or equal to it. None if Ax would refuse or misread it."""
    parameters = [search_space[name] for name in terms]
    # Ax evaluates the text, so only plain names go into it. A value that is rounded afterwards could break the bound.
    if not all(name.isidentifier() and name.isascii() for name in terms) or any(map(rounding, parameters)):
        return None
    # Ax's generators round to the steps and reject what then breaks an equality, which can go on without end.
    if is_equality and any(allowed_doses(parameter)[2] for parameter in parameters):
        return None
    total = " + ".join(f"{weight!r} * {name}" for name, weight in terms.items())
    try:
        validate_constraint_parameters(parameters)
        if is_equality:
            constraint = ParameterConstraint(equality=f"{total} == {bound!r}")
        else:
            constraint = ParameterConstraint(f"{total} <= {bound!r}")
    except (AxError, AttributeError, TypeError, ValueError):
        return None
    # Ax's parser takes names such as E and pi for constants.
    return constraint if constraint.constraint_dict == terms and constraint.bound == bound else None
