"""Losses that are quadratic in the look-ahead's `u`, and the share of them that one more setting leaves."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..models.capabilities import OneStep, Outcome
from ..spaces.newton import Expansion
from ..spaces.region import Array

# Keeps the log of the share that remains finite.
_FLOOR = 1e-14
# Beyond this many products, a Hessian costs more than the gradient steps that it saves.
_HESSIAN = 8_000_000


@dataclass(frozen=True)
class Quadratic:
    """`h(u) = sum(linear * u + square * u^2) + u' C u`, where `C` is the product of `coupling`, if any.

    It works alike on tensors and on arrays.
    """

    linear: Any
    square: Any
    coupling: tuple[Any, ...] = ()

    def __call__(self, u: Any) -> tuple[Any, Any]:
        """For `... x p` values, `h` and its `... x p` slope."""
        mixed = self.square * u
        if self.coupling:
            mixed = mixed + reduce(lambda left, right: left @ right, self.coupling, u)
        half = mixed + self.linear
        return (half * u).sum(-1), half + mixed

    def as_arrays(self, order: NDArray[np.int64]) -> "Quadratic":
        """The same function of `u[..., order]`, in NumPy."""
        coupling = [matrix.numpy() for matrix in self.coupling]
        if coupling:
            coupling[0] = coupling[0][order]
            coupling[-1] = coupling[-1][:, order]
        return Quadratic(self.linear.numpy()[order], self.square.numpy()[order], tuple(coupling))


class Remainder:
    """The share of the graphs' weighted losses that remains after one more setting."""

    def __init__(self, steps: list[tuple[float, OneStep]], losses: list[Quadratic]) -> None:
        terms = [(w, step, loss.as_arrays(step.order)) for (w, step), loss in zip(steps, losses, strict=True)]
        now = sum(weight * float(loss(step.now)[0]) for weight, step, loss in terms)
        self._terms = [(weight / (now or 1.0), step, loss) for weight, step, loss in terms]
        self._least = _FLOOR if now > 0 else 1.0
        self.is_small = sum(step.hessian_cost for _, step in steps) <= _HESSIAN

    def _at(self, S: Array) -> tuple[Any, list[tuple[Outcome, Array]]]:
        share, slopes = self._least, []
        for weight, step, loss in self._terms:
            outcome = step(S)
            value, slope = loss(outcome.u)
            share = share + weight * value
            slopes.append((outcome, weight * slope))
        return share, slopes

    def minus_log(self, S: Array) -> tuple[Array, Array]:
        """For `r x 1 x d` settings, minus the share's log, which keeps its slope where little remains."""
        share, slopes = self._at(S[:, 0])
        gradient = reduce(np.add, [outcome.gradient(slope) for outcome, slope in slopes])
        return -np.log(share), (gradient / -share[:, None])[:, None]

    @staticmethod
    def share_removed(minus_log: Array) -> Array:
        return (-np.expm1(-minus_log)).clip(0, 1)

    def second_order(self, s: Array) -> tuple[float, Callable[[], Expansion]]:
        """For `d` doses, the share and its expansion. That leaves out the loss's own curvature in `u`."""
        share, slopes = self._at(s)

        def expand() -> Expansion:
            parts = zip(*(outcome.expansion(slope) for outcome, slope in slopes), strict=True)
            gradient, convex, concave = (reduce(np.add, part) for part in parts)
            return gradient, convex, concave

        return float(share), expand
