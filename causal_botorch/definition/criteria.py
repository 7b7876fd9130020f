"""What a target may ask of a variable's mean, besides a value."""

from dataclasses import dataclass, fields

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
    """As high as can be. The objective is the sum over such variables of `weight` times the mean, over its scale."""

    weight: float = 1.0


@dataclass(frozen=True)
class Minimize(Criterion):
    """As low as can be. It counts against what is maximized, by `weight` times the mean, over its scale."""

    weight: float = 1.0


@dataclass(frozen=True)
class Change(Criterion):
    """A value that is this much above the control's mean."""

    value: float


@dataclass(frozen=True)
class AtMost(Criterion):
    """A limit: the mean must not be above `value`."""

    value: float


@dataclass(frozen=True)
class AtLeast(Criterion):
    """A limit: the mean must not be below `value`."""

    value: float


@dataclass(frozen=True)
class Between(Criterion):
    """Two limits: the mean must be from `lower` to `upper`."""

    lower: float
    upper: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lower >= self.upper:
            raise InputError(f"Between's lower must be below its upper, got {self.lower:g} and {self.upper:g}.")
