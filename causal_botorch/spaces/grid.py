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
        switches: By the column of a dose, that of its switch of 0 or 1. A dose whose switch is 0 is idle: it is 0,
            whatever its bounds are.
    """

    levels: Mapping[int, Array] = field(default_factory=dict)
    choices: tuple[tuple[int, ...], ...] = ()
    switches: Mapping[int, int] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.levels or self.choices or self.switches)

    @cached_property
    def chosen(self) -> list[int]:
        """The levers that have no meaning between 0 and 1: those of all choices, and the switches."""
        return [j for group in (*self.choices, self.switches.values()) for j in group]

    @cached_property
    def levers(self) -> list[int]:
        """All discrete levers."""
        return [*self.levels, *self.chosen]

    def inputs(self, d: int) -> NDArray[np.int64]:
        """A number for each of `d` levers, which those of one choice share, and a dose with its switch."""
        numbers = np.arange(d)
        for group in (*self.choices, *self.switches.items()):
            numbers[list(group)] = group[0]
        return numbers

    def within(self, lower: Array, upper: Array) -> "Grid":
        """Without the levels outside these `d` bounds."""
        slack = 1e-9 * np.maximum(-lower, upper)
        levels = {j: own[(own >= lower[j] - slack[j]) & (own <= upper[j] + slack[j])] for j, own in self.levels.items()}
        return Grid(levels, self.choices, self.switches)

    def is_idle(self, S: Array) -> NDArray[np.bool_]:
        """Which doses of `... x d` settings have a switch that is nearer to off than to on."""
        marks = np.zeros(S.shape, dtype=bool)
        marks[..., list(self.switches)] = S[..., list(self.switches.values())] < 0.5
        return marks

    def snap(self, S: Array) -> Array:
        """The nearest of the grid to `... x d` settings."""
        S = S.copy()
        for j, levels in self.levels.items():
            S[..., j] = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, S[..., j])]
        for group in map(list, self.choices):
            S[..., group] = np.eye(len(group))[S[..., group].argmax(-1)]
        if self.switches:
            switches = list(self.switches.values())
            S[..., switches] = S[..., switches] >= 0.5
            S[self.is_idle(S)] = 0.0
        return S

    def neighbours(self, S: Array, first_doses: Array | None = None) -> Iterator[Array]:
        """What one step, one other choice or one switch makes of `q x d` settings on the grid.

        A switch is turned on with each of `k x d` first doses, and is only turned off if none are given.
        """
        for row, setting in enumerate(S):
            for j, switch in self.switches.items():
                doses = [0.0] if setting[switch] else [] if first_doses is None else first_doses[:, j]
                for dose in doses:
                    moved = S.copy()
                    moved[row, [j, switch]] = dose, 1 - setting[switch]
                    yield moved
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
