"""Doses that come in steps, and choices that exclude each other."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray

from ..definition.conditions import Conditions

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Grid:
    """The discrete part of a region.

    Attributes:
        levels: By lever, its allowed doses, ascending.
        choices: Groups of levers of which exactly one is at 1, and the others at 0.
        conditions: Where each lever applies. Their parents are discrete or fixed.
    """

    levels: Mapping[int, Array] = field(default_factory=dict)
    choices: tuple[tuple[int, ...], ...] = ()
    conditions: Conditions = field(default_factory=Conditions)

    def __bool__(self) -> bool:
        return bool(self.levels or self.choices or self.conditions)

    @cached_property
    def chosen(self) -> list[int]:
        """The levers of all choices."""
        return [j for group in self.choices for j in group]

    @cached_property
    def unrelaxed(self) -> list[int]:
        """The levers that a search cannot take as continuous: those of choices, and the conditions' parents."""
        return sorted({*self.chosen, *self.conditions.parents})

    @cached_property
    def levers(self) -> list[int]:
        """All discrete levers."""
        return sorted({*self.levels, *self.unrelaxed})

    def inputs(self, d: int) -> NDArray[np.int64]:
        """A number for each of `d` levers, which those of one choice share."""
        numbers = np.arange(d)
        for group in self.choices:
            numbers[list(group)] = group[0]
        return numbers

    def within(self, lower: Array, upper: Array) -> "Grid":
        """Without the levels outside these `d` bounds."""
        slack = 1e-9 * np.maximum(-lower, upper)
        levels = {j: own[(own >= lower[j] - slack[j]) & (own <= upper[j] + slack[j])] for j, own in self.levels.items()}
        return replace(self, levels=levels)

    def is_idle(self, S: Array) -> NDArray[np.bool_]:
        """Which values of `... x d` settings do not apply."""
        return self.conditions.is_idle(torch.tensor(S)).numpy() if self.conditions else np.zeros(S.shape, dtype=bool)

    def rounded(self, S: Array) -> Array:
        """`... x d` settings with the nearest level or option of each lever, whether it applies or not."""
        S = S.copy()
        for j, levels in self.levels.items():
            S[..., j] = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, S[..., j])]
        for group in map(list, self.choices):
            S[..., group] = np.eye(len(group))[S[..., group].argmax(-1)]
        return S

    def snap(self, S: Array) -> Array:
        """The nearest of the grid to `... x d` settings."""
        S = self.rounded(S)
        return np.where(self.is_idle(S), 0.0, S) if self.conditions else S

    def neighbours(self, S: Array, first_doses: Array) -> Iterator[Array]:
        """What one step or one other option makes of `q x d` settings on the grid.

        Where a move makes further levers apply, they take each of `k x d` first doses in turn.
        """
        for row, (setting, is_idle) in enumerate(zip(S, self.is_idle(S), strict=True)):
            for columns, values in self._moves(setting):
                if is_idle[columns[0]]:
                    continue
                ends = setting[None].copy()
                ends[:, columns] = values
                if columns[0] in self.conditions.parents:
                    ends = np.unique(self.snap(np.where(is_idle, first_doses, ends)), axis=0)
                for end in ends:
                    moved = S.copy()
                    moved[row] = end
                    yield moved

    def _moves(self, setting: Array) -> Iterator[tuple[list[int], Array]]:
        """The columns of each discrete input, with each of the values that are next to its own."""
        for j, levels in self.levels.items():
            place = int(np.searchsorted(levels, setting[j]))
            for level in (*levels[max(place - 1, 0) : place], *levels[place + 1 : place + 2]):
                yield [j], level
        for group in map(list, self.choices):
            for other in np.eye(len(group))[setting[group] == 0]:
                yield group, other
