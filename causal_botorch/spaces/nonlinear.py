"""Constraints that leave a region which need not be convex, and how settings are brought inside it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..definition import arithmetic
from ..definition.conditions import Conditions
from .grid import Array

# A search for allowed settings keeps so many of the least excessive, for up to so many rounds.
_POPULATION = 48
_ROUNDS = 60
# The way to an allowed setting is halved so many times, which ends a millionth of it from the edge.
_HALVINGS = 20


@dataclass(frozen=True, eq=False)
class Inequality:
    """A constraint that holds where an expression of the levers is not positive. An idle lever counts as 0.

    Attributes:
        text: As the user wrote it.
        expression: The side that must be smaller, less the other.
        columns: By each name in it, the position of its lever.
        lifted_by: The conditions, if it does not bind where one of its levers is idle.
    """

    text: str
    expression: arithmetic.Expression
    columns: dict[str, int]
    lifted_by: Conditions | None = None

    def __call__(self, X: Tensor) -> Tensor:
        """The `...` excesses of `... x d` settings."""
        excess = arithmetic.evaluate(self.expression, {name: X[..., j] for name, j in self.columns.items()}, X)
        if self.lifted_by is None:
            return excess
        return excess.masked_fill(self._lacks_a_lever(self.lifted_by, X), -1.0)

    def _lacks_a_lever(self, conditions: Conditions, X: Tensor) -> Tensor:
        return conditions.is_idle(X)[..., list(self.columns.values())].any(-1)

    def among(self, conditions: Conditions, samples: Tensor) -> "Inequality":
        """This constraint, lifted where a lever is idle if none of those among `k x d` samples could keep it.

        So `width + second_width <= 100` binds one layer too, but `momentum >= lr` does not rule a solver out.
        """
        without = samples[self._lacks_a_lever(conditions, samples)]
        return replace(self, lifted_by=conditions) if len(without) and (self(without) > 0).all() else self


def find_inside(samples: Array, excess: Callable[[Array], Array], allowed: Callable[[Array], Array]) -> Array:
    """Find settings that keep the constraints, by differential evolution if few samples do.

    Args:
        samples: `k x d` settings that keep all else.
        excess: Maps such settings to their `k x m` excesses.
        allowed: Moves any settings to where they keep all else.

    Returns:
        The `n x d` settings that were found, where `n` may be 0.
    """
    generator = np.random.default_rng(0)
    units = np.median(np.abs(excess(samples)), 0).clip(1e-300)
    S = samples
    for _ in range(_ROUNDS):
        total = (excess(S) / units).clip(0).sum(-1)
        if (total == 0).sum() >= _POPULATION // 4:
            break
        best = S[np.argsort(total, kind="stable")[:_POPULATION]]
        base, first, second = best[generator.integers(len(best), size=(3, len(samples)))]
        moved = allowed(base + generator.random((len(base), 1)) * (first - second))
        S = np.unique(np.vstack([best, moved]), axis=0)
    return S[(excess(S) <= 0).all(-1)]


def pulled_inside(
    S: Array, inside: Array, widths: Array, snap: Callable[[Array], Array], contains: Callable[[Array], np.ndarray]
) -> Array:
    """Move each of `k x d` settings towards the nearest of `n x d` that are inside, until it is inside too.

    Args:
        widths: The `d` units of distance.
        snap: Rounds settings to the grid.
        contains: Says which settings are inside.
    """
    distances = torch.cdist(torch.from_numpy(S / widths), torch.from_numpy(inside / widths))
    found = inside[distances.argmin(-1).numpy()]
    near, far = found, S
    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        snapped = snap(middle)
        is_inside = contains(snapped)[:, None]
        found = np.where(is_inside, snapped, found)
        near = np.where(is_inside, middle, near)
        far = np.where(is_inside, far, middle)
    return found
