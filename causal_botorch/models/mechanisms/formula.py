"""A mechanism that the user knows exactly."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ...definition import arithmetic
from ...errors import InputError
from ...validation import Names, broadcast_shapes, listing, near_match
from .protocol import MechanismData, Wiring


@dataclass(frozen=True)
class Formula:
    """A variable that is an exact function of its parents and inputs. It needs no measurements.

    The text may have numbers, names, `+ - * / **`, brackets, `pi`, `e` and the functions `abs`, `sqrt`, `exp`, `log`,
    `log2`, `log10`, `log1p`, `sigmoid`, `min`, `max`, `sin`, `cos`, `tan`, `asin`, `acos`, `atan`, `sinh`, `cosh` and
    `tanh`. It is parsed, and never run as code. A lever that shifts the variable, and that the text does not name, adds
    its nominal effect. A campaign warns if the formula is undefined in the space, or if a name has two meanings.

    Args:
        text: The arithmetic. A name with spaces or signs goes in backticks. So does an option of a choice, such as
            `solvent=THF`, which is 1 or 0. A choice of two options in a box goes by its own name, and is 0 for the
            first and 1 for the second.

    Raises:
        InputError: If the text is not such arithmetic. Its names are checked when the `Problem` is made.

    Example:
        >>> mechanisms = {"profit": cb.Formula("40 * conversion - 3 * `tar (g)` - heat / 100")}
    """

    text: str
    kind: ClassVar[str] = "formula"

    def __post_init__(self) -> None:
        arithmetic.parse(self.text)

    def function(self, wiring: Wiring) -> "_ExactPosterior":
        """Bind the names to a variable's inputs. Raises an `InputError` if one is none of them."""
        return _ExactPosterior(self.text, wiring)

    def fit(self, data: MechanismData) -> "_ExactPosterior":
        """The formula itself, whatever the data are."""
        return self.function(data.wiring)


class _ExactPosterior:
    """A `MechanismPosterior` with no variance."""

    noise_variance = 0.0
    draw_size = 0

    def __init__(self, text: str, wiring: Wiring) -> None:
        self.expression = arithmetic.parse(text)
        # A parent comes before a lever of the same name.
        inputs = Names("input", reversed(wiring.input_names))
        self._columns: dict[str, int] = {}
        for name in arithmetic.names_in(self.expression):
            position = inputs.find(name)
            if position is not None:
                self._columns[name] = len(inputs) - 1 - position
            elif name not in arithmetic.CONSTANTS:
                raise InputError(_unknown_name(name, wiring))
        effects = enumerate(wiring.nominal_effects, start=len(wiring.parents))
        self._shifts = {column: size for column, size in effects if size and column not in self._columns.values()}

    def by_name(self, inputs: Tensor) -> dict[str, Tensor]:
        """The `...` values of each name in the formula that is one of the `... x m` inputs."""
        return {name: inputs[..., column] for name, column in self._columns.items()}

    def __call__(self, inputs: Tensor) -> Tensor:
        result = arithmetic.evaluate(self.expression, self.by_name(inputs), inputs).expand(inputs.shape[:-1])
        for column, size in self._shifts.items():
            result = result + size * inputs[..., column]
        return result

    def moments(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        values = self(inputs)
        return values, torch.zeros_like(values)

    def covariance(self, inputs: Tensor, others: Tensor) -> Tensor:
        batch = broadcast_shapes(inputs.shape[:-2], others.shape[:-2])
        return inputs.new_zeros(*batch, inputs.shape[-2], others.shape[-2])

    def draw(self, normals: Tensor) -> Callable[[Tensor], Tensor]:
        return self


def _unknown_name(name: str, wiring: Wiring) -> str:
    close = near_match(name, wiring.input_names)
    hint = f"Did you mean {close!r}?"
    if close is None:
        hint = f"Those are {listing(wiring.input_names) or 'none'}. Correct the name, or add its edge to the graph."
    return f"The formula of {wiring.name!r} names {name!r}, which is none of its parents and inputs. {hint}"
