"""Losses that are quadratic in the look-ahead's `u`, and the share of them that one more setting leaves.

`u` holds each mechanism's posterior variance at the goal, per unit of its noise variance.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..models.capabilities import OneStep, Outcome
from ..spaces.newton import Expansion
from ..spaces.region import Array

# This is added to the share that remains, to keep its log finite.
SHARE_FLOOR = 1e-14
# Beyond this many products, a Hessian costs more than the gradient steps that it saves.
_MOST_HESSIAN_PRODUCTS = 8_000_000


@dataclass(frozen=True)
class Quadratic:
    """The loss `h(u) = sum(linear * u + square * u^2) + u' C u`. It works alike on tensors and on arrays.

    Attributes:
        linear: The `p` coefficients of `u`.
        square: The `p` coefficients of `u^2`.
        coupling: Matrices whose product is the symmetric `p x p` matrix `C`. With none, `C` is zero.
    """

    linear: Any
    square: Any
    coupling: tuple[Any, ...] = ()

    def __call__(self, u: Any) -> tuple[Any, Any]:
        """Evaluate the loss at `... x p` values of `u`.

        Returns:
            The `...` values of `h`, and their `... x p` slopes in `u`.
        """
        # Written as `h = u . (linear + H u)`, the loss has the slope `linear + 2 H u`.
        Hu = self.square * u
        if self.coupling:
            coupled = u
            for matrix in self.coupling:
                coupled = coupled @ matrix
            Hu = Hu + coupled
        coefficients = Hu + self.linear
        value = (coefficients * u).sum(-1)
        slope = coefficients + Hu
        return value, slope

    def as_arrays(self, order: NDArray[np.int64]) -> "Quadratic":
        """Return the same loss in NumPy, as a function of `u[..., order]`. All other entries of `u` count as zero."""
        coupling = [matrix.numpy() for matrix in self.coupling]
        if coupling:
            coupling[0] = coupling[0][order]
            coupling[-1] = coupling[-1][:, order]
        return Quadratic(self.linear.numpy()[order], self.square.numpy()[order], tuple(coupling))


class _Term(NamedTuple):
    """One look-ahead's part of a `Remainder`, which is `weight * loss(step(s).u)` at the setting `s`."""

    weight: float
    step: OneStep
    loss: Quadratic


class Remainder:
    """The share of a weighted sum of losses that remains after one more setting, with closed-form derivatives.

    Args:
        steps: The weight and the closed-form look-ahead of each goal of each graph.
        losses: The loss of each.

    Attributes:
        is_small: Whether the Hessian is cheap enough for Newton steps to pay.
    """

    def __init__(self, steps: list[tuple[float, OneStep]], losses: list[Quadratic]) -> None:
        terms = [
            _Term(weight, step, loss.as_arrays(step.order)) for (weight, step), loss in zip(steps, losses, strict=True)
        ]
        now = sum(weight * float(loss(step.now)[0]) for weight, step, loss in terms)
        self._terms = [_Term(weight / (now or 1.0), step, loss) for weight, step, loss in terms]
        # Where there is no loss to remove, every setting leaves the whole of it.
        self._least = SHARE_FLOOR if now > 0 else 1.0
        self.is_small = sum(step.hessian_cost for _, step in steps) <= _MOST_HESSIAN_PRODUCTS

    def _at(self, S: Array) -> tuple[Any, list[tuple[Outcome, Array]]]:
        """Return the share that `... x d` settings leave, and each term's outcome with the share's slope in its `u`."""
        share = self._least
        slopes = []
        for weight, step, loss in self._terms:
            outcome = step(S)
            value, slope = loss(outcome.u)
            share = share + weight * value
            slopes.append((outcome, weight * slope))
        return share, slopes

    def minus_log(self, S: Array) -> tuple[Array, Array]:
        """Evaluate minus the log of the share. Unlike the share, that keeps its slope where little remains.

        Args:
            S: `r x 1 x d` settings.

        Returns:
            The `r` values, and their `r x 1 x d` gradients.
        """
        share, slopes = self._at(S[:, 0])
        share_gradient = reduce(np.add, [outcome.gradient(slope) for outcome, slope in slopes])
        gradient = share_gradient / -share[:, None]
        return -np.log(share), gradient[:, None]

    @staticmethod
    def share_removed(minus_log: Array) -> Array:
        """Convert values of `minus_log` to those of the acquisition function, in [0, 1]."""
        return (-np.expm1(-minus_log)).clip(0, 1)

    def second_order(self, s: Array) -> tuple[float, Callable[[], Expansion]]:
        """Evaluate the share at one setting of `d` doses.

        Returns:
            The share, and a function that computes its gradient and the convex and concave parts of its Hessian.
            That Hessian leaves out the loss's own curvature in `u`.
        """
        share, slopes = self._at(s)

        def expand() -> Expansion:
            expansions = [outcome.expansion(slope) for outcome, slope in slopes]
            gradients, convex_parts, concave_parts = zip(*expansions, strict=True)
            return reduce(np.add, gradients), reduce(np.add, convex_parts), reduce(np.add, concave_parts)

        return float(share), expand
