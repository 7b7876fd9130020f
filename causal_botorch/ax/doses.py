"""Ax's parameters as the doses of levers."""

import math
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

from ax.core.parameter import (
    ChoiceParameter,
    DerivedParameter,
    FixedParameter,
    Parameter,
    ParameterType,
    RangeParameter,
)
from ax.core.search_space import SearchSpace

from .. import validation
from ..errors import InputError
from ..spaces.continuous import MOST_STEPS, Box, steps_between


def is_dose(parameter: Any) -> bool:
    """Whether a parameter's value is a number that the model can use as it is."""
    is_unordered = isinstance(parameter, ChoiceParameter) and len(parameter.values) > 2 and not parameter.is_ordered
    return bool(parameter.is_numeric) and not is_unordered


def box_of(space: SearchSpace, names: Sequence[str]) -> tuple[Box, dict[str, tuple[Any, ...]]]:
    """The box around what some parameters allow, and the options of each whose dose is their rank.

    Those are the ordered choices that are no numbers. Steps are left to `ParameterMap.space`, but for those of a
    parameter on which others depend.
    """
    if not names:
        raise InputError("Every parameter of the experiment is fixed, so there is nothing to choose.")
    lower, upper, choices, ranked = {}, {}, {}, {}
    steps: dict[str, Any] = {}
    for name in names:
        parameter = space[name]
        options = tuple(parameter.values) if isinstance(parameter, ChoiceParameter) else ()
        is_parent = bool(options) and parameter.is_hierarchical
        if is_dose(parameter) and not (is_parent and _common_step(options) is None):
            lower[name], upper[name], _ = allowed_doses(parameter)
            steps |= {name: _common_step(options)} if is_parent else {}
        elif len(options) > 2 and parameter.is_ordered and not parameter.is_numeric:  # type: ignore[attr-defined]
            lower[name], upper[name], ranked[name] = 0, len(options) - 1, options
            steps |= {name: 1} if is_parent else {}
        else:
            choices[name] = options
    when = {
        name: {parent: [ranked[parent].index(one) for one in values] if parent in ranked else values}
        for name in names
        for parent, values in condition_of(space, name).items()
    }
    log = [name for name in lower if getattr(space[name], "log_scale", False)]
    return Box(lower, upper, step=steps or None, log=log, choices=choices, when=when), ranked


def condition_of(space: SearchSpace, name: str) -> dict[str, list[Any]]:
    """`{free parameter: its values}` for which a parameter applies. It is empty for one that always does."""
    for parent in (one for one in space.parameters.values() if one.is_hierarchical):
        if values := [value for value, dependents in parent.dependents.items() if name in dependents]:
            return condition_of(space, parent.name) if isinstance(parent, FixedParameter) else {parent.name: values}
    return {}


def full_fidelities(
    space: SearchSpace, inputs: Iterable[str], given: Mapping[str, Any], ranked: Mapping[str, tuple[Any, ...]]
) -> dict[str, Any]:
    """By each input that is a fidelity, in Ax or among those `given`, its dose at the full one."""
    for name, value in given.items():
        validation.Names("parameter", space.parameters).index(name, "fidelity")
        if isinstance(space[name], DerivedParameter) or not space[name].validate(value):
            raise InputError(f"The full fidelity of {name!r} is {value!r}, which {space[name]} cannot be set to.")
    full = {name: one.target_value for name, one in space.parameters.items() if one.is_fidelity} | dict(given)
    return {name: ranked[name].index(full[name]) if name in ranked else full[name] for name in inputs if name in full}


def _common_step(values: Sequence[Any]) -> float | None:
    """The largest step on which all of some numbers lie, or None if there would be too many steps."""
    exact = [Fraction(f"{value:.12g}") for value in values]
    scale = math.lcm(*(number.denominator for number in exact))
    step = math.gcd(*(int((number - exact[0]) * scale) for number in exact)) / scale
    return step if max(values) - min(values) < step * (MOST_STEPS - 1) else None


def allowed_doses(parameter: Any) -> tuple[float, float, tuple[float, ...] | None]:
    """The bounds of a numeric parameter, and its values if it has steps."""
    if isinstance(parameter, FixedParameter):
        dose = validation.number(f"Parameter {parameter.name!r}", parameter.value)
        return dose, dose, None
    if isinstance(parameter, ChoiceParameter):
        levels = tuple(sorted(map(float, parameter.values)))  # type: ignore[arg-type]
        return levels[0], levels[-1], levels
    if not isinstance(parameter, RangeParameter):
        raise InputError(f"Parameter {parameter.name!r} cannot be honoured: it must be a range, a choice or fixed.")
    lower = float(parameter.lower)
    upper = float(parameter.upper)
    step = _step(parameter)
    if step is None or rounding(parameter):
        return lower, upper, None
    return lower, upper, tuple(steps_between(lower, upper, step, parameter.name).tolist())


def _step(parameter: RangeParameter) -> float | None:
    if (step := getattr(parameter, "step_size", None)) is not None:
        return step
    if parameter.parameter_type is ParameterType.INT:
        return 1
    return None if parameter.digits is None else 10.0**-parameter.digits


def rounding(parameter: Parameter) -> float:
    """By how much a dose may move when it becomes this parameter, whose steps are too many to be listed."""
    if not isinstance(parameter, RangeParameter) or (step := _step(parameter)) is None:
        return 0.0
    return step / 2 if parameter.upper - parameter.lower >= step * (MOST_STEPS - 1) else 0.0


def nearest_value(parameter: Any, dose: float) -> Any:
    """What a numeric parameter holds for a dose, which need not be within its bounds."""
    if getattr(parameter, "digits", None) is not None and rounding(parameter):
        return round(dose, parameter.digits)
    return round(dose) if parameter.parameter_type is ParameterType.INT else dose
