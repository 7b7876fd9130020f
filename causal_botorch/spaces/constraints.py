"""Linear constraints between levers, read from text such as "a + b + c == 1"."""

import re
from typing import NamedTuple

import numpy as np
import torch

from ..definition import arithmetic
from ..errors import InputError
from ..validation import Names
from .grid import Array

# A comparison that is outside backticks has an even number of them after it.
_COMPARISON = re.compile(r"([<>=!]=|[<>=])(?=[^`]*(?:`[^`]*`[^`]*)*$)")
_SIGNS = {">=": (1,), "<=": (-1,), "==": (1, -1)}


class Constraint(NamedTuple):
    """`sign * (sum(coefficient * lever) + constant) >= 0` for each of the `signs`. An equality has both."""

    text: str
    coefficients: dict[str, float]
    constant: float
    signs: tuple[int, ...]

    def rows(self, levers: Names) -> tuple[Array, Array]:
        """The `m x d` rows and `m` floors for which it means `rows @ setting >= floors`."""
        row = levers.vector(f"The constraint {self.text!r}", self.coefficients, default=0.0).numpy()
        return np.outer(self.signs, row), -self.constant * np.array(self.signs, dtype=float)


def parse_constraint(text: str) -> Constraint:
    """Read two linear expressions with `<=`, `>=` or `==` between them."""
    parts = _COMPARISON.split(text) if isinstance(text, str) else []
    if len(parts) != 3 or parts[1] not in _SIGNS:
        raise InputError(f'A constraint must have one of <=, >= and ==, as in "a + b <= 1", got {text!r}.')
    left, right = (arithmetic.parse(side, f"In the constraint {text!r}, the side") for side in parts[::2])
    names = list(dict.fromkeys([*arithmetic.names_in(left), *arithmetic.names_in(right)]))

    # The origin and the unit vectors give the coefficients. Points of all sizes and signs show whether those are all.
    probes = np.random.default_rng(0).normal(size=(12, len(names))) * np.logspace(-2, 9, 12)[:, None]
    points = torch.from_numpy(np.vstack([np.zeros(len(names)), np.eye(len(names)), probes]))
    columns = dict(zip(names, points.mT, strict=True))
    difference = arithmetic.evaluate(left, columns, points) - arithmetic.evaluate(right, columns, points)
    values = difference.expand(len(points)).numpy()
    constant = float(values[0])
    # A large constant would round small coefficients, so they are taken from the slopes, and not from differences.
    coefficients = _slopes(left, right, names)
    size = np.abs(points.numpy()) @ np.abs(coefficients) + abs(constant)
    if not (np.abs(points.numpy() @ coefficients + constant - values) <= 1e-9 * size).all():
        raise InputError(
            f"The constraint {text!r} is not linear. It may only add levers that are multiplied by numbers."
        )
    if not coefficients.any():
        raise InputError(f"The constraint {text!r} depends on no lever.")
    return Constraint(text, dict(zip(names, coefficients.tolist(), strict=True)), constant, _SIGNS[parts[1]])


def _slopes(left: arithmetic.Expression, right: arithmetic.Expression, names: list[str]) -> Array:
    with torch.inference_mode(False), torch.enable_grad():
        point = torch.ones(len(names), dtype=torch.float64, requires_grad=True)
        columns = dict(zip(names, point, strict=True))
        value = arithmetic.evaluate(left, columns, point) - arithmetic.evaluate(right, columns, point)
        return torch.autograd.grad(value + 0 * point.sum(), point)[0].numpy()
