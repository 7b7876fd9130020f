"""A space in which some inputs are given, and not chosen."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..definition.levers import Levers
from .base import Space, by_position, domain_of
from .continuous import Continuous
from .grid import Grid
from .pool import Pool
from .region import Region


def with_values(space: Space, levers: Levers, columns: list[int], values: Tensor) -> Space:
    """The space with `c` columns held at these values, even outside the bounds that it has for them."""
    if isinstance(space, Pool):
        choices = domain_of(space, levers).choices
        return Pool(choices.index_copy(-1, torch.tensor(columns), values.expand(len(choices), -1)))
    return _Held(space, columns, values)


@dataclass(frozen=True, eq=False)
class _Held(Continuous):
    space: Space
    columns: list[int]
    values: Tensor


@by_position.register
def _held(held: _Held, levers: Levers) -> Region:
    region = domain_of(held.space, levers)
    columns = held.columns
    lower, upper = region.lower.copy(), region.upper.copy()
    lower[columns] = upper[columns] = held.values.numpy()
    levels = {j: own for j, own in region.grid.levels.items() if j not in columns}
    choices = tuple(group for group in region.grid.choices if group[0] not in columns)
    log = tuple(j for j in region.log if j not in columns)
    grid = Grid(levels, choices, region.grid.conditions)
    return replace(region, lower=lower, upper=upper, grid=grid, log=log).checked()
