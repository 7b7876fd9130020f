"""How likely each edge into a Gaussian process is before any data."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from ...definition.levers import Clamp, Levers
from ..mechanisms.protocol import Wiring

_DRAWN = 0.97
# Each pair has a chance of each candidate, and how many causes are expected at most, however many candidates there are.
# The first two are for what a graph leaves out, and the others for where nothing is drawn.
_UNDRAWN_LEVER = (0.1, 0.7)
_UNDRAWN_PARENT = (0.1, 0.3)
_UNKNOWN_LEVER = (0.5, 8.0)
_UNKNOWN_LEVER_BESIDE_PARENTS = (0.25, 4.0)
_UNKNOWN_PARENT = (0.5, 3.0)
_BLACK_BOX_LEVER = (0.7, 12.0)


@dataclass(frozen=True)
class GraphPrior:
    """What is known of the edges into the Gaussian processes, beside the graph.

    A cause is named by its column: first come the `d` levers, and then the `p` variables.

    Attributes:
        is_trusted: Whether the drawn edges are certain, and no other is possible.
        is_unknown: Whether no graph was drawn. The edges that the graph has are then required.
        forbidden: The `(column, variable)` pairs that are no edges.
        most_causes: How many causes a variable may have.
        targeted: The variables whose predictions decide, or none if that is not known.
        objectives: Those of them that the others are meant to explain.
    """

    is_trusted: bool = False
    is_unknown: bool = False
    forbidden: frozenset[tuple[int, int]] = frozenset()
    most_causes: float = math.inf
    targeted: tuple[int, ...] = ()
    objectives: tuple[int, ...] = ()

    def chances(self, levers: Levers, drawn: Wiring, earlier: Mapping[int, float] | None = None) -> dict[int, float]:
        """By column, the chance of each possible cause of a variable.

        Args:
            drawn: The variable's inputs in the graph.
            earlier: The variables that may be its parents, beside those, each with a weight from 0 to 1.
        """
        d = len(levers)
        labels = levers.labels
        if self.is_trusted:
            return dict.fromkeys([*drawn.levers, *(d + j for j in drawn.parents)], 1.0)
        placed = [*(j for j in drawn.levers if labels[j]), *(d + j for j in drawn.parents)]
        is_open = self.is_unknown or not placed
        earlier = earlier or {}
        # Where variables may carry the levers' effects, fewer levers act directly.
        if_open = _UNKNOWN_LEVER_BESIDE_PARENTS if earlier else _UNKNOWN_LEVER
        result = {}
        for j, label in enumerate(labels):
            # A lever that holds a variable acts through that variable alone.
            if not (isinstance(label, dict) and any(isinstance(effect, Clamp) for effect in label.values())):
                result[j] = _each(if_open if is_open or not label else _UNDRAWN_LEVER, len(levers.inputs))
        for j, weight in earlier.items():
            result[d + j] = weight * _each(_UNKNOWN_PARENT if is_open else _UNDRAWN_PARENT, sum(earlier.values()))
        result = {column: chance for column, chance in result.items() if (column, drawn.variable) not in self.forbidden}
        return result | dict.fromkeys(placed, 1.0 if self.is_unknown else _DRAWN)


def black_box_chances(levers: Levers) -> dict[int, float]:
    """The same for a process that sees only the levers, and knows of no graph."""
    return dict.fromkeys(range(len(levers)), _each(_BLACK_BOX_LEVER, len(levers.inputs)))


def _each(prior: tuple[float, float], candidates: float) -> float:
    chance, expected = prior
    return min(chance, expected / candidates)
