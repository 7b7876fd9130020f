"""Inputs that say how faithful an experiment is, such as the epochs of a training, and how an experiment chooses them.

The acquisition function chooses a setting at full fidelity. That setting is then run at the fidelity which teaches most
about its result at the full one, for each unit of cost. The two steps follow Huang et al. (2006).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..definition.levers import Levers, Setting
from ..definition.target import Target
from ..errors import InputError
from ..models.base import Belief
from ..seeding import normals
from ..spaces.base import Domain, Space
from ..spaces.held import with_values
from ..validation import Names

# An experiment chooses among so many fidelities, which are taken from so many random settings.
_LEVELS = 12
_SAMPLES = 128
# What each would teach is judged by so many simulated experiments.
_SIMULATIONS = 512
# The squared correlation that chance alone reaches among them, at two standard errors.
_EXPLAINED_BY_CHANCE = 4 / _SIMULATIONS
# With no other word on the cost, the lowest value of a fidelity costs this share of the full one.
_LEAST_COST = 0.1
# An initial design at even fidelities would spend half as much as one at the full fidelity. With this power of its
# shares it spends a quarter, and still has some runs near the full one.
_DESIGN_POWER = 3
# A limit is in doubt if at least this share of the draws keep it, and as many break it.
_IN_DOUBT = 0.05


@dataclass(frozen=True, eq=False)
class Fidelity:
    """The `c` columns of the fidelities, which may be none, and their `c` values at full fidelity.

    Attributes:
        spec: Those values by input.
        bounds: The `2 x c` least and largest values of the columns.
    """

    spec: Setting
    columns: list[int]
    values: Tensor
    bounds: Tensor

    @classmethod
    def of(cls, given: Any, levers: Levers, domain: Domain) -> "Fidelity":
        """Check a user's `{input: its value at full fidelity}`, or None."""
        if given is not None and not hasattr(given, "items"):
            raise InputError(f'fidelity must be a dict such as {{"epochs": 25}}, got {given!r}.')
        inputs = Names("input", levers.inputs)
        spec = {inputs[inputs.index(name, "fidelity")]: value for name, value in dict(given or {}).items()}
        columns = [j for name in spec for j in levers.inputs[name]]
        row = levers.names.vector("fidelity", levers.as_numbers(spec), default=0.0)
        bounds = domain.bounds if spec else row.expand(2, -1)
        for name, value in spec.items():
            own = levers.inputs[name]
            if name in levers.contexts or own[0] in levers.conditions.columns:
                raise InputError(f"fidelity names {name!r}, but a fidelity must be chosen in every experiment.")
            if ((row < bounds[0]) | (row > bounds[1]))[own].any():
                raise InputError(f"The full fidelity of {name!r} is {value!r}, which is outside the space.")
            spec[name] = levers.choices[name].value(row.tolist()) if name in levers.choices else float(row[own[0]])
        return cls(spec, columns, row[columns], bounds[:, columns])

    def __bool__(self) -> bool:
        return bool(self.columns)

    def at_full(self, X: Tensor) -> Tensor:
        """The same `... x d` settings at full fidelity."""
        return self._with(X, self.values) if self else X

    def _with(self, X: Tensor, values: Tensor) -> Tensor:
        return X.index_copy(-1, torch.tensor(self.columns), values.expand(*X.shape[:-1], -1))

    def is_full(self, X: Tensor) -> Tensor:
        """Which of `... x d` settings are at full fidelity."""
        return (X[..., self.columns] == self.values).all(-1)

    def space(self, space: Space, levers: Levers) -> Space:
        """The settings of a space, at full fidelity."""
        return with_values(space, levers, self.columns, self.values) if self else space

    def cheaper(self, shares: Tensor, log: Sequence[int]) -> Tensor:
        """Move a design's `k x d` shares of the ranges away from the full fidelity. A `log` scale does that itself."""
        shares = shares.clone()
        for j, full, (lower, upper) in zip(self.columns, self.values, self.bounds.mT, strict=True):
            if full == upper and j not in log:
                shares[:, j] = shares[:, j] ** _DESIGN_POWER
            elif full == lower:
                shares[:, j] = 1 - (1 - shares[:, j]) ** _DESIGN_POWER
        return shares

    def usual_cost(self, X: Tensor) -> Tensor:
        """The `...` costs of `... x d` settings if the problem has none: they rise evenly towards the full fidelity."""
        farthest = (self.bounds - self.values).abs().amax(0).clamp_min(1e-300)
        distances = ((X[..., self.columns] - self.values).abs() / farthest).clamp_max(1)
        return (1 - (1 - _LEAST_COST) * distances).prod(-1).clamp_min(_LEAST_COST ** len(self.spec))

    def ranked(
        self,
        domain: Domain,
        belief: Belief,
        target: Target,
        cost: Callable[[Tensor], Tensor],
        n_samples: int,
        row: Tensor,
    ) -> Tensor:
        """The `k x d` allowed settings that differ from a full one in fidelity alone, the most worthwhile first.

        Args:
            domain: The allowed settings.
            belief: The posterior.
            target: What is wanted of the variables.
            cost: Maps `k x d` settings to their `k` costs.
            n_samples: The samples of one experiment.
            row: The `d` values at full fidelity.
        """
        X = self._versions(domain, row)
        if len(X) == 1:
            return X
        worth = _taught(belief, target, row, X, n_samples) / cost(X)
        return X[worth.argsort(descending=True, stable=True)]

    def _versions(self, domain: Domain, row: Tensor) -> Tensor:
        """Up to `_LEVELS x d` allowed settings like this one, from the full fidelity down."""
        values = torch.cat([self.values[None], self.bounds, domain.candidates(_SAMPLES)[:, self.columns]]).unique(dim=0)
        X = self._with(row.expand(len(values), -1), values)
        X = X[domain.allows(X)]
        if not len(X):
            return domain.project(row[None])
        X = X[self.usual_cost(X).argsort(descending=True, stable=True)]
        return X[torch.linspace(0, len(X) - 1, min(len(X), _LEVELS)).round().long()]


def _taught(belief: Belief, target: Target, full: Tensor, X: Tensor, n_samples: int) -> Tensor:
    """What an experiment at each of `k x d` settings tells about the means at `d` full values: `k` amounts.

    It is the share of their variance that its result explains, on average over the utility and the limits in doubt.
    """
    settings = torch.cat([full[None], X])
    noise = normals(_SIMULATIONS, len(settings), len(belief.dag)) / math.sqrt(n_samples)
    noise[:, 0] = 0.0
    with torch.no_grad():
        rows = belief.simulated(settings, normals(_SIMULATIONS, belief.simulation_size(len(settings))), noise)
    violations = target.violations(rows)
    chances = (violations[:, 0] > 0).double().mean(0)
    outcomes = torch.cat(
        [target.utility(rows)[..., None], violations[..., chances.minimum(1 - chances) >= _IN_DOUBT]], -1
    )

    # Ranks keep a few wild draws from deciding.
    scores = torch.special.ndtri((outcomes.argsort(0).argsort(0).double() + 0.5) / _SIMULATIONS)
    explained = ((scores[:, :1] * scores[:, 1:]).mean(0) / scores.square().mean()).square()
    # A very cheap experiment would turn what chance explains into a large worth.
    return (explained - _EXPLAINED_BY_CHANCE).relu().mean(-1)
