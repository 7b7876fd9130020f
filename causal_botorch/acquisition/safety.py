"""The settings at which an experiment is safe: near a run that kept the limits, and likely to keep them too."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..decision.feasibility import deviation, excess_at, probability_feasible
from ..definition.target import Target
from ..errors import InputError
from ..models.base import POINTWISE_DRAWS, Beliefs, System, pointwise_draws
from ..seeding import seeded
from ..spaces.base import Domain

# A search presses against the edge of the region, and finds where the model's error flatters it. So it aims at this
# share of the risk that is allowed.
_SHARE_OF_RISK = 0.5
# A model of a few safe runs can be sure of what it has never seen. So a new setting is also within this distance of a
# run that kept the limits, where the whole range of a lever is 1. One step or another option counts at most the second.
_REACH = 0.35
_ONE_STEP = 0.2
# The log of a setting's weight falls by this for each standard deviation, or each reach, that it is outside.
_STEEPNESS = 100.0
# Safe settings are looked for beside the safe runs, and among so many random ones.
_SAMPLES = 256
# A setting that is outside is moved towards a safe one. These shares of the way from there are tried.
_SHARES = torch.from_numpy(np.r_[np.linspace(0.98, 0.1, 23), 0.05, 0.02, 0.0])


class NothingSafeError(InputError):
    """No run has kept the limits yet, so no setting is known to be safe."""


@dataclass(frozen=True, eq=False)
class SafeRuns:
    """The runs that kept the limits, and how far a setting is from them.

    Attributes:
        settings: Their `k x d` values, as they were run.
        domain: The problem's own allowed settings, whose ranges, steps and log scales are the measure.
    """

    settings: Tensor
    domain: Domain

    def _scaled(self, X: Tensor) -> Tensor:
        is_log = torch.isin(torch.arange(X.shape[-1]), torch.tensor(self.domain.log))
        return X.clamp_min(1e-300).log().where(is_log, X)

    @cached_property
    def _units(self) -> Tensor:
        lower, upper = self._scaled(self.domain.bounds)
        # A context may have no range to go by. It then goes by that of the runs, or by half their size if that is more.
        least, most = self._scaled(self.settings).aminmax(dim=0)
        of_runs = (most - least).maximum(most.maximum(-least) / 2).clamp_min(1e-100)
        return (upper - lower).where(upper > lower, of_runs).maximum(self.domain.steps / _ONE_STEP)

    def distance(self, X: Tensor) -> Tensor:
        """The `r` distances from `r x d` settings to the nearest run, in reaches."""
        gaps = (self._scaled(X)[:, None] - self._scaled(self.settings)) / self._units
        if conditions := self.domain.grid.conditions:
            # A lever that does not apply has no dose to be near to.
            gaps = gaps.masked_fill(conditions.is_idle(X)[:, None] | conditions.is_idle(self.settings), 0.0)
        return (gaps.square().sum(-1).amin(-1) + 1e-30).sqrt() / _REACH


class SafeRegion:
    """The allowed settings near a safe run that keep every limit with at least a given chance, by the model.

    Args:
        beliefs: Each graph's weight and posterior.
        target: Has the limits.
        domain: The allowed settings.
        runs: Those that kept the limits, or None if the limits are known without any run.
        safety: The chance.

    Raises:
        InputError: If no allowed setting is safe.
    """

    def __init__(self, beliefs: Beliefs, target: Target, domain: Domain, runs: SafeRuns | None, safety: float) -> None:
        self._beliefs = beliefs
        self._target = target
        self._domain = domain
        self._runs = runs
        with seeded(0):
            known = domain.candidates(_SAMPLES)
        if runs is not None:
            known = torch.cat([domain.project(runs.settings), known])
        known = known[self._distance(known) <= 1]
        if not len(known):
            raise InputError(
                "No allowed setting is near a run that kept the limits. Observe a safe run first: one at a setting "
                "that you trust, in or near this space and context."
            )
        chances = probability_feasible(beliefs, target, known)
        if chances.max() < safety:
            raise InputError(
                f"No allowed setting is known to keep the limits with a chance of {safety:.0%}: the best has "
                f"{chances.max():.0%}. Observe a safe run that is further from the limits, or repeat one."
            )
        aim = 1 - _SHARE_OF_RISK * (1 - safety)
        self._chance = aim if chances.max() >= aim else safety
        self._inside = known[chances >= self._chance]

    def _distance(self, X: Tensor) -> Tensor:
        return X.new_zeros(len(X)) if self._runs is None else self._runs.distance(X)

    def contains(self, X: Tensor) -> Tensor:
        """Which of `r x d` settings are safe."""
        return (probability_feasible(self._beliefs, self._target, X) >= self._chance) & (self._distance(X) <= 1)

    @cached_property
    def _draws(self) -> System:
        return pointwise_draws(self._beliefs, POINTWISE_DRAWS // 4)

    def log_weight(self, X: Tensor) -> Tensor:
        """A barrier for a search: the `... x q` logs of a weight that is 1 at those `... x q x d` settings inside."""
        settings = X.reshape(-1, X.shape[-1])
        violations = self._target.violations(self._draws(settings))
        excess = excess_at(self._chance, violations) / deviation(violations)
        outside = excess.relu().sum(-1) + (self._distance(settings) - 1).relu()
        return -_STEEPNESS * outside.log1p().view(X.shape[:-1])

    def stand_ins(self, setting: Tensor) -> Tensor:
        """The `k x d` safe settings that may replace `d` values. A safe setting is its own only one.

        The first is where the way from the setting to the nearest safe one enters the region.
        """
        if self.contains(setting[None]):
            return setting[None]
        gaps = ((self._inside - setting) / self._domain.typical_doses).nan_to_num().norm(dim=-1)
        inside = self._inside[gaps.argsort(stable=True)]
        way = self._domain.project(inside[0].lerp(setting, _SHARES[:, None]))
        return torch.cat([way[self.contains(way)][:1], inside])
