"""Constraints between levers, read from text such as "a + b + c == 1" or "flow * time <= 20"."""

import re
from typing import NamedTuple

import numpy as np
import torch

from ..definition import arithmetic
from ..errors import InputError
from ..validation import Names
from .grid import Array
from .nonlinear import Inequality

# A comparison that is outside backticks has an even number of them after it.
_COMPARISON = re.compile(r"([<>=!]=|[<>=])(?=[^`]*(?:`[^`]*`[^`]*)*$)")
_SIGNS = {">=": (1,), "<=": (-1,), "==": (1, -1)}


class Constraint(NamedTuple):
    """`sign * difference >= 0` for each of the `signs`. An equality has both.

    Attributes:
        difference: The left side less the right.
        coefficients: By name, its slopes if it is linear, and otherwise None.
        constant: Its value at 0.
    """

    text: str
    difference: arithmetic.Expression
    coefficients: dict[str, float] | None
    constant: float
    signs: tuple[int, ...]

    def rows(self, levers: Names) -> tuple[Array, Array]:
        """For a linear one, the `m x d` rows and `m` floors for which it means `rows @ setting >= floors`."""
        row = levers.vector(f"The constraint {self.text!r}", self.coefficients, default=0.0).numpy()
        return np.outer(self.signs, row), -self.constant * np.array(self.signs, dtype=float)

    def columns(self, levers: Names) -> dict[str, int]:
        """By each name in it that is no constant, the position of its lever."""
        names = arithmetic.names_in(self.difference)
        names = [name for name in names if name not in arithmetic.CONSTANTS or levers.find(name) is not None]
        return {name: levers.index(name, f"The constraint {self.text!r}") for name in names}

    def inequality(self, levers: Names) -> Inequality:
        """The same as a function of the settings. It must be no equality."""
        [sign] = self.signs
        return Inequality(self.text, arithmetic.Call("Mult", (-float(sign), self.difference)), self.columns(levers))


def parse_constraint(text: str, levers: Names | None = None) -> Constraint:
    """Read two expressions with `<=`, `>=` or `==` between them. Among `levers`, "e" and "pi" are not constants."""
    parts = _COMPARISON.split(text) if isinstance(text, str) else []
    if len(parts) != 3 or parts[1] not in _SIGNS:
        raise InputError(f'A constraint must have one of <=, >= and ==, as in "a + b <= 1", got {text!r}.')
    sides = tuple(arithmetic.parse(side, f"In the constraint {text!r}, the side") for side in parts[::2])
    difference = arithmetic.Call("Sub", sides)
    names = arithmetic.names_in(difference)
    if levers is not None:
        names = [name for name in names if name not in arithmetic.CONSTANTS or levers.find(name) is not None]

    # The origin and the unit vectors give the coefficients. Points of all sizes and signs show whether those are all.
    probes = np.random.default_rng(0).normal(size=(12, len(names))) * np.logspace(-2, 9, 12)[:, None]
    points = torch.from_numpy(np.vstack([np.zeros(len(names)), np.eye(len(names)), probes]))
    columns = dict(zip(names, points.mT, strict=True))
    values = arithmetic.evaluate(difference, columns, points).expand(len(points)).numpy()
    constant = float(values[0])
    # A large constant would round small coefficients, so they are taken from the slopes, and not from differences.
    slopes = _slopes(difference, names)
    size = np.abs(points.numpy()) @ np.abs(slopes) + abs(constant)
    is_linear = (np.abs(points.numpy() @ slopes + constant - values) <= 1e-9 * size).all()
    if is_linear and not slopes.any():
        raise InputError(f"The constraint {text!r} depends on no lever.")
    if not is_linear and parts[1] == "==" and (levers is not None or not arithmetic.CONSTANTS.keys() & set(names)):
        raise InputError(
            f"The constraint {text!r} is not linear, as an equality must be. Give a narrow range with <= and >=, or "
            "leave one input out and work it out from the others."
        )
    coefficients = dict(zip(names, slopes.tolist(), strict=True)) if is_linear else None
    return Constraint(text, difference, coefficients, constant, _SIGNS[parts[1]])


def _slopes(expression: arithmetic.Expression, names: list[str]) -> Array:
    with torch.inference_mode(False), torch.enable_grad():
        point = torch.ones(len(names), dtype=torch.float64, requires_grad=True)
        value = arithmetic.evaluate(expression, dict(zip(names, point, strict=True)), point)
        return torch.autograd.grad(value + 0 * point.sum(), point)[0].numpy()
