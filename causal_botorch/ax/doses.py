"""One Ax parameter as the doses of levers."""

from dataclasses import dataclass
from typing import Any

from ax.core.parameter import ChoiceParameter, FixedParameter, Parameter, ParameterType, RangeParameter

from .. import validation
from ..errors import InputError
from ..spaces.continuous import MOST_STEPS, steps_between


@dataclass(frozen=True)
class Code:
    """A choice that is no dose. One lever holds its rank among the `values`, or else each value has a lever.

    Attributes:
        levers: Their positions.
    """

    name: str
    values: tuple[Any, ...]
    levers: tuple[int, ...]

    def doses(self, value: Any) -> list[float]:
        if value not in self.values:
            raise InputError(f"{value!r} is none of the choices of {self.name!r}, {validation.listing(self.values)}.")
        rank = self.values.index(value)
        return [float(rank)] if len(self.levers) == 1 else [float(j == rank) for j in range(len(self.levers))]

    def value(self, doses: list[float]) -> Any:
        """The nearest to the doses of all levers."""
        own = [doses[j] for j in self.levers]
        return self.values[round(own[0]) if len(own) == 1 else own.index(max(own))]


def is_dose(parameter: Parameter) -> bool:
    """Whether its value is a number whose size has a meaning."""
    is_nominal = isinstance(parameter, ChoiceParameter) and not parameter.is_ordered and len(parameter.values) > 2
    return parameter.is_numeric and not is_nominal


def allowed_doses(parameter: Any) -> tuple[float, float, tuple[float, ...] | None]:
    """The bounds of a numeric parameter, and its values if it has steps."""
    if isinstance(parameter, FixedParameter):
        dose = validation.number(f"Parameter {parameter.name!r}", parameter.value)
        return dose, dose, None
    if isinstance(parameter, ChoiceParameter):
        levels = tuple(sorted(map(float, parameter.values)))  # type: ignore[arg-type]
        return levels[0], levels[-1], levels
    if not isinstance(parameter, RangeParameter):
        raise InputError(f"Parameter {parameter.name!r} cannot be honoured: a dose is a range, a choice or one value.")
    lower, upper, step = float(parameter.lower), float(parameter.upper), getattr(parameter, "step_size", None)
    if step is None and parameter.parameter_type is ParameterType.INT:
        step = 1
    elif step is None and parameter.digits is not None:
        step = 10.0**-parameter.digits
    # Finer steps than these are a matter of rounding.
    if step is None or upper - lower >= step * (MOST_STEPS - 1):
        return lower, upper, None
    return lower, upper, tuple(steps_between(lower, upper, step, parameter.name).tolist())


def nearest_value(parameter: Any, dose: float) -> Any:
    """What a numeric parameter holds for a dose, which need not be within its bounds."""
    return round(dose) if parameter.parameter_type is ParameterType.INT else dose
