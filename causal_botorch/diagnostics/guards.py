"""What must hold for arithmetic to be defined. `arithmetic.evaluate` gives a finite number even where it is not."""

from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ..definition.arithmetic import LARGEST_MEANT, Call, Expression, evaluate


class Guard(NamedTuple):
    """A condition on a part of a formula.

    Attributes:
        fault: What the formula does where the condition is broken, as a message says it.
        operand: The part.
        must_be: What its value must be.
        exponent: If the part is the base of a power, the exponent, on which it depends whether the condition counts.
    """

    fault: str
    operand: Expression
    must_be: Literal["nonzero", "positive", "nonnegative"]
    exponent: Expression | None = None

    def value(self, values: Mapping[str, Tensor], like: Tensor) -> Tensor:
        """The part's values, in the shape of `like`. They are NaN where it is unknown, or the condition is void."""
        result = evaluate(self.operand, values, like).expand_as(like)
        if self.exponent is None:
            return result
        exponent = evaluate(self.exponent, values, like)
        return result.where(exponent < 0 if self.must_be == "nonzero" else exponent % 1 > 0, torch.nan)

    def margin(self, value: Tensor, rounding: float = 0.0) -> Tensor:
        """How far the part's values are from breaking the condition, which they do at 0 and below."""
        if self.must_be == "nonnegative":
            return value + max(rounding, torch.finfo(value.dtype).tiny)
        return (value.abs() if self.must_be == "nonzero" else value) - rounding

    def share_broken(self, values: Tensor) -> float:
        """The share of `n` values of the part that break the condition. A zero lies between values of either sign."""
        sides = [values <= 0, values >= 0] if self.must_be == "nonzero" else [self.margin(values) <= 0]
        return min(float(marks.double().mean()) for marks in sides)


def guards_of(expression: Expression) -> list[Guard]:
    """All conditions of an expression, from the inside out. Sums and products have none."""
    calls = list(_calls(expression))
    result = [guard for call in calls for guard in _own_guards(call)]
    if any(call.function in ("exp", "sinh", "cosh", "Pow") for call in calls):
        result.append(Guard("overflows", Call("Sub", (LARGEST_MEANT, Call("abs", (expression,)))), "nonnegative"))
    return result


def _calls(expression: Expression) -> Iterator[Call]:
    if isinstance(expression, Call):
        for operand in expression.operands:
            yield from _calls(operand)
        yield expression


def _own_guards(call: Call) -> Iterator[Guard]:
    first, last = call.operands[0], call.operands[-1]
    match call.function:
        case "Div" if not (isinstance(last, float) and last):
            yield Guard("divides by zero", last, "nonzero")
        case "log" | "log2" | "log10":
            yield Guard("takes the log of a number that is not positive", first, "positive")
        case "log1p":
            yield Guard("takes the log of a number that is not positive", Call("Add", (1.0, first)), "positive")
        case "sqrt":
            yield Guard("takes the root of a negative number", first, "nonnegative")
        case "asin" | "acos":
            room = Call("Sub", (1.0, Call("abs", (first,))))
            yield Guard(f"takes the {call.function} of a number outside -1 to 1", room, "nonnegative")
        case "tan":
            yield Guard("takes the tan of a right angle", Call("cos", (first,)), "nonzero")
        case "Pow" if not (isinstance(last, float) and last.is_integer()):
            yield Guard("raises a negative number to a power that is not whole", first, "nonnegative", last)
            yield Guard("raises zero to a negative power", first, "nonzero", last)
