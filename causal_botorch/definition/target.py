"""What is wanted of the means, by position."""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from ..validation import Names, listing, number, tensor
from .criteria import Change, Criterion, Maximize, Minimize, limits_of, parts_of


class Target:
    """Wanted values for some of `p` variables, or an objective, and limits on any of them.

    Attributes:
        values: `p` values, NaN where a variable has none. `filled` has 0 there, and `known` is False.
        relative: Which of those are changes from the control's mean.
        scale: The `p` units. `weight` is their inverse, and 0 where a variable has no value.
        direction: The objective that is maximized is `means @ direction`.
        lower, upper: `p` limits, infinite where there is none.
        spec: All of it by name, with a tuple where several things are asked of a variable.
    """

    def __init__(self, variables: Names, target: Any, scale: Any = None, device: torch.device | None = None) -> None:
        if not hasattr(target, "items") and len(variables) > 1 and not tensor("target", target, allow_nan=True).dim():
            raise InputError(
                f"target must have a value for each variable, or be a {{variable: value}} dict, got {target!r}."
            )
        criteria: dict[Any, Any] = {}
        if hasattr(target, "items") and any(isinstance(entry, Criterion | list | tuple) for _, entry in target.items()):
            target, criteria = _split(variables, target)
        self.values = variables.vector("target", target, default=torch.nan, allow_nan=True).to(device)
        self._variables, self._criteria, self.scale = variables, criteria, torch.ones_like(self.values)
        if scale is not None:
            self.scale = variables.positive_vector("scale", scale, default=1.0).to(self.values)
        self.direction, self.relative = torch.zeros_like(self.scale), torch.zeros_like(self.scale, dtype=torch.bool)
        self.lower, self.upper = torch.full_like(self.scale, -torch.inf), torch.full_like(self.scale, torch.inf)
        for i, some in criteria.items():
            for criterion in some:
                self._add(i, criterion)
        self.known, self.filled = ~self.values.isnan(), self.values.nan_to_num()
        self.count, self.weight = int(self.known.sum()), self.known / self.scale
        self.is_full, self.limited = self.count == len(variables), self.lower.isfinite() | self.upper.isfinite()
        self.has_objective, self.has_limits = bool(self.direction.any()), bool(self.limited.any())
        self.is_plain = not (self.has_objective or self.has_limits)
        if self.count and self.has_objective:
            names = [
                listing(variables[i] for i in mask.nonzero()[:, 0].tolist()) for mask in (self.known, self.direction)
            ]
            raise InputError(
                f"target has a value for {names[0]}, and maximizes or minimizes {names[1]}. It can do either, but not "
                "both: turn the value into a limit, such as Between."
            )
        if self.is_plain and not self.count:
            raise InputError("target is empty: give a value for at least one variable.")

    def _add(self, i: int, criterion: Criterion) -> None:
        if isinstance(criterion, Maximize | Minimize):
            self.direction[i] = criterion.weight / self.scale[i] * (1 if isinstance(criterion, Maximize) else -1)
        elif isinstance(criterion, Change):
            self.values[i], self.relative[i] = criterion.value, True
        elif limits := limits_of(criterion):
            self.lower[i] = self.lower[i].clamp_min(limits[0])
            self.upper[i] = self.upper[i].clamp_max(limits[1])
        if self.lower[i] >= self.upper[i]:
            raise InputError(
                f"The limits on {self._variables[i]!r} leave no room: {self.lower[i]:g} to {self.upper[i]:g}."
            )

    @property
    def spec(self) -> dict[Any, Any]:
        result = {}
        for i, value in enumerate(self.values.where(~self.relative, torch.nan).tolist()):
            if entries := (*[value] * (not math.isnan(value)), *self._criteria.get(i, ())):
                result[self._variables[i]] = entries if len(entries) > 1 else entries[0]
        return result

    @property
    def involved(self) -> Tensor:
        """Which of the `p` variables anything is asked of."""
        return self.known | self.limited | (self.direction != 0)

    def anchored(self, control: Tensor) -> "Target":
        """With each change turned into a value, given the control's `p` means."""
        twin = copy.copy(self)
        twin.values = self.values + control.where(self.relative, 0.0)
        twin.filled = twin.values.where(self.known, 0.0)
        return twin

    def distance(self, means: Tensor) -> Tensor:
        """The distance of `... x p` means to the values. Another variable's mean may be NaN."""
        return ((means - self.filled).where(self.known, 0.0) * self.weight).norm(dim=-1)

    def violations(self, means: Tensor) -> Tensor:
        """By how many units `... x p` means pass each of the `l` limits: `... x l`, negative where one is kept."""
        above, below = self.upper.isfinite(), self.lower.isfinite()
        over = (means[..., above] - self.upper[above]) / self.scale[above]
        return torch.cat([over, (self.lower[below] - means[..., below]) / self.scale[below]], -1)

    def utility(self, means: Tensor) -> Tensor:
        """How good `... x p` means are: the objective, or minus the distance, or else minus the worst violation."""
        if self.has_objective:
            return means.where(self.direction != 0, 0.0) @ self.direction
        return -self.distance(means) if self.count else -self.violations(means).amax(-1)

    @property
    def sense(self) -> int:
        """1 if anything is maximized. Otherwise users see `-utility`, which they want low."""
        return 1 if (self.direction > 0).any() else -1

    @property
    def measure(self) -> str:
        """What `sense * utility` is called."""
        return "objective" if self.has_objective else "distance" if self.count else "violation"


def _split(variables: Names, target: Any) -> tuple[dict[Any, float], dict[int, tuple[Criterion, ...]]]:
    """The plain values by name, and the criteria by position."""
    values, criteria = {}, {}
    for name, given in target.items():
        entries, i = parts_of(given), variables.index(name, "target")
        if i in criteria:
            raise InputError(f"target names the variable {name!r} twice.")
        criteria[i] = tuple(entry for entry in entries if isinstance(entry, Criterion))
        if sum(limits_of(entry) is None for entry in entries) > 1:
            raise InputError(f"target for {name!r} may have one value or direction beside its limits, got {given!r}.")
        for entry in entries:
            if not isinstance(entry, Criterion):
                values[name] = number(f"target for {name!r}", entry, allow_nan=True)
    return values, criteria
