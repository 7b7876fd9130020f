"""Ax's parameters as the doses of levers."""

from collections.abc import Sequence
from typing import Any

from ax.core.parameter import ChoiceParameter, FixedParameter, Parameter, ParameterType, RangeParameter

from .. import validation
from ..errors import InputError
from ..spaces.continuous import MOST_STEPS, Box, steps_between


def box_of(parameters: Sequence[Any]) -> tuple[Box, dict[str, tuple[Any, ...]]]:
    """The box around what some parameters allow, and the options of each whose dose is their rank.

    Those are the ordered choices that are no numbers. Steps are left to `ParameterMap.space`.
    """
    if not parameters:
        raise InputError("Every parameter of the experiment is fixed, so there is nothing to choose.")
    lower, upper, choices, ranked = {}, {}, {}, {}
    for parameter in parameters:
        name = parameter.name
        options = tuple(parameter.values) if isinstance(parameter, ChoiceParameter) else ()
        if parameter.is_numeric and (len(options) <= 2 or parameter.is_ordered):
            lower[name], upper[name], _ = allowed_doses(parameter)
        elif len(options) > 2 and parameter.is_ordered:
            lower[name], upper[name], ranked[name] = 0, len(options) - 1, options
        else:
            choices[name] = options
    log = [one.name for one in parameters if one.name in lower and getattr(one, "log_scale", False)]
    return Box(lower, upper, log=log, choices=choices), ranked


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
    return round(dose) if parameter.parameter_type is ParameterType.INT else dose
