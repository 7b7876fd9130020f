"""What a target may ask of a variable's mean, besides a value."""

import math
from dataclasses import dataclass, fields
from typing import Any

from .. import validation
from ..errors import InputError


@dataclass(frozen=True)
class Criterion:
    def __post_init__(self) -> None:
        for field in fields(self):
            check = validation.positive if field.name == "weight" else validation.number
            object.__setattr__(
                self, field.name, check(f"{type(self).__name__}'s {field.name}", getattr(self, field.name))
            )


@dataclass(frozen=True)
class Maximize(Criterion):
    """Ask for a variable's mean to be as high as it can be.

    The objective is the weighted sum of what is maximized, less what is minimized. Each mean is first divided by its
    `scale` in the problem.

    Args:
        weight: The variable's weight in that sum.

    Raises:
        InputError: If the weight is not positive.

    Example:
        >>> target = {"yield": cb.Maximize(), "waste": [cb.Minimize(weight=0.2), cb.AtMost(5)]}
    """

    weight: float = 1.0


@dataclass(frozen=True)
class Minimize(Criterion):
    """Ask for a variable's mean to be as low as it can be.

    Args:
        weight: The variable's weight in the objective, which `Maximize` describes.

    Raises:
        InputError: If the weight is not positive.
    """

    weight: float = 1.0


@dataclass(frozen=True)
class Change(Criterion):
    """Ask for a variable's mean to differ from the control's by a given amount.

    Args:
        value: The amount. A negative one asks for less than the control has.

    Raises:
        InputError: If the value is not a finite number.
    """

    value: float


@dataclass(frozen=True)
class AtMost(Criterion):
    """An upper limit on a variable's mean.

    Args:
        value: The highest mean that is allowed.

    Raises:
        InputError: If the value is not a finite number.
    """

    value: float


@dataclass(frozen=True)
class AtLeast(Criterion):
    """A lower limit on a variable's mean.

    Args:
        value: The lowest mean that is allowed.

    Raises:
        InputError: If the value is not a finite number.
    """

    value: float


@dataclass(frozen=True)
class Between(Criterion):
    """A lower and an upper limit on a variable's mean.

    Args:
        lower: The lowest mean that is allowed.
        upper: The highest mean that is allowed.

    Raises:
        InputError: If either is not a finite number, or `lower` is not below `upper`.
    """

    lower: float
    upper: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lower >= self.upper:
            raise InputError(f"Between's lower must be below its upper, got {self.lower:g} and {self.upper:g}.")


def parts_of(entry: Any) -> list[Any]:
    """All that a target asks of one variable, which may be one value or criterion or a list of them."""
    return list(entry) if isinstance(entry, list | tuple) else [entry]


def limits_of(part: Any) -> tuple[float, float] | None:
    """The lowest and the highest mean that a limit allows. It is None for a value or a direction."""
    match part:
        case AtLeast(lower):
            return lower, math.inf
        case AtMost(upper):
            return -math.inf, upper
        case Between(lower, upper):
            return lower, upper
    return None
