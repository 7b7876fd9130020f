"""A pool's settings, by position."""

from collections.abc import Mapping
from functools import cached_property

import torch
from torch import Tensor

from ..definition.levers import Levers, Setting, key_of
from ..seeding import whole_below
from .grid import Grid


def _part_of_label(name: object, value: float | str) -> str:
    if isinstance(value, str):
        return f"{name}={value}"
    return str(name) if value == 1 else f"{name}={value:g}"


class Actions:
    """`k x d` different settings of the named levers, or None for each lever alone at dose 1."""

    # A pool has no log scale, no grid and no radius, but is asked for them as a region is.
    is_ball = False
    log: tuple[int, ...] = ()
    grid = Grid()
    rows = ()
    nonlinear = ()
    switches: Mapping[int, int] = {}

    def __init__(self, levers: Levers, listed: Tensor | None) -> None:
        self._levers, self._listed = levers, listed

    @property
    def choices(self) -> Tensor:
        """The `k x d` settings, in the order listed."""
        return torch.eye(len(self._levers), dtype=torch.float64) if self._listed is None else self._listed

    @property
    def typical_doses(self) -> Tensor:
        """The `d` root mean square doses of the levers, where they are applied."""
        if self._listed is None:
            return torch.ones(len(self._levers), dtype=torch.float64)
        return (self._listed.square().sum(0) / self._listed.count_nonzero(0).clamp_min(1)).sqrt()

    @property
    def forced(self) -> Tensor:
        """Marks of the `d` levers that a setting must give. There are none, since an action lists what it applies."""
        return torch.zeros(len(self._levers), dtype=torch.bool)

    @property
    def bounds(self) -> Tensor:
        """The `2 x d` least and largest doses."""
        return torch.stack(self.choices.aminmax(dim=0))

    @property
    def mean_square_norm(self) -> float:
        return float(self.choices.square().sum(-1).mean())

    @cached_property
    def by_label(self) -> dict[str, Setting]:
        """The settings in order, by label: "B2M", "B2M+CD58", "pma=0.5" or "control"."""
        actions: dict[str, Setting] = {}
        for row in self.choices:
            setting = self._levers.setting(row, sparse=True)
            setting = {name: value for name, value in setting.items() if name not in self._levers.contexts}
            parts = [_part_of_label(name, value) for name, value in setting.items()]
            label = plain = "+".join(parts) or "control"
            copy = 1
            while label in actions:
                copy += 1
                label = f"{plain} ({copy})"
            actions[label] = setting
        return actions

    def allows(self, X: Tensor) -> Tensor:
        """Which of `k x d` settings are actions."""
        listed = set(map(key_of, self.choices))
        return torch.tensor([key_of(row) in listed for row in X])

    def project(self, settings: Tensor) -> Tensor:
        """The actions nearest to `... x d` settings."""
        choices = self.choices.to(settings)
        nearest = [(choices - row).square().sum(-1).argmin() for row in settings.reshape(-1, choices.shape[-1])]
        return choices[torch.tensor(nearest, dtype=torch.long)].view(settings.shape)

    def named(self, levers: Levers, row: Tensor) -> Setting:
        """The `d` values of an action, by the levers that it applies."""
        return levers.setting(row, sparse=True)

    def candidates(self, count: int) -> Tensor:
        """All `k x d` actions, however few are asked for."""
        return self.choices

    @property
    def steps(self) -> Tensor:
        """For each of the `d` levers, the usual gap between its values."""
        return torch.stack([column.unique().diff().nanmedian() for column in self.choices.mT]).nan_to_num()

    def draw(self) -> Tensor:
        """One action at random."""
        return self.choices[whole_below(len(self.choices))]
