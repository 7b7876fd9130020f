"""Doses that come in steps, and choices that exclude each other."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Grid:
    """The discrete part of a region.

    Attributes:
        levels: By lever, its allowed doses, ascending.
        choices: Groups of levers of which exactly one is at 1, and the others at 0.
    """

    levels: Mapping[int, Array] = field(default_factory=dict)
    choices: tuple[tuple[int, ...], ...] = ()

    def __bool__(self) -> bool:
        return bool(self.levels or self.choices)

    @cached_property
    def chosen(self) -> list[int]:
        """The levers of all choices."""
        return [j for group in self.choices for j in group]

    @cached_property
    def levers(self) -> list[int]:
        """All discrete levers."""
        return [*self.levels, *self.chosen]

    def within(self, lower: Array, upper: Array) -> "Grid":
        """Without the levels outside these `d` bounds."""
        slack = 1e-9 * np.maximum(-lower, upper)
        levels = {j: own[(own >= lower[j] - slack[j]) & (own <= upper[j] + slack[j])] for j, own in self.levels.items()}
        return Grid(levels, self.choices)

    def snap(self, S: Array) -> Array:
        """The nearest of the grid to `... x d` settings."""
        S = S.copy()
        for j, levels in self.levels.items():
            S[..., j] = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, S[..., j])]
        for group in map(list, self.choices):
            S[..., group] = np.eye(len(group))[S[..., group].argmax(-1)]
        return S

    def neighbours(self, S: Array) -> Iterator[Array]:
        """What one step or one other choice makes of `q x d` settings on the grid."""
        for row, setting in enumerate(S):
            for j, levels in self.levels.items():
                place = int(np.searchsorted(levels, setting[j]))
                for level in (*levels[max(place - 1, 0) : place], *levels[place + 1 : place + 2]):
                    moved = S.copy()
                    moved[row, j] = level
                    yield moved
            for group in map(list, self.choices):
                for other in np.eye(len(group))[setting[group] == 0]:
                    moved = S.copy()
                    moved[row, group] = other
                    yield moved
