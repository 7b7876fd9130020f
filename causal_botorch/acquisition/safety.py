"""The settings at which an experiment is likely to keep the limits."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..definition.observations import Observation
from ..definition.target import Target
from ..errors import InputError
from ..models.base import POINTWISE_DRAWS, Beliefs
from ..spaces.actions import Actions
from ..spaces.base import Domain
from ..spaces.region import Region

# A search presses against the edge of the region, and finds where the model's error flatters it. So it aims at this
# share of the risk that is allowed.
_SHARE_OF_RISK = 0.5
# What is safe is close to what was run, where little is left to gain. Plain expected improvement would creep along the
# limit, so the spread of its gains is widened by this factor. It was set on the benchmark's culture.
OPTIMISM = 3.0
# A model of a few safe runs can be sure of what it has never seen. So a new setting is also within this distance of a
# run that kept the limits, where the whole range of a lever is 1. Taking another option counts as the second distance.
_REACH = 0.35
_OTHER_OPTION = 0.2
# The log of a setting's weight falls by this for each standard deviation, or each reach, that it is outside.
_STEEPNESS = 100.0
_SEARCH_DRAWS = 32
# A setting that is outside is moved towards a safe one. These shares of the way from there are tried.
_SHARES = np.r_[np.linspace(0.98, 0.1, 23), 0.05, 0.02, 0.0]


def safe_runs(observations: Sequence[Observation], target: Target) -> list[Tensor]:
    """The settings of the observations whose measured means kept every limit. Raises an `InputError` if none did."""
    settings = [seen.setting for seen in observations if (target.violations(seen.rows.nanmean(0)) <= 0).all()]
    if not settings:
        raise InputError(
            "Nothing is known to be safe yet. Observe a safe run first: one at a setting that you trust, in which "
            "every variable with a limit was measured and kept its limit."
        )
    return settings


class SafeRegion:
    """The allowed settings near a safe run that keep every limit with at least a given chance, by the model.

    Args:
        beliefs: Each graph's weight and posterior.
        target: Has the limits.
        domain: The allowed settings.
        runs: The `k x d` settings that are known to have kept the limits.
        safety: The chance.
    """

    def __init__(self, beliefs: Beliefs, target: Target, domain: Domain, runs: Tensor, safety: float) -> None:
        self._target = target
        self._domain = domain
        self._safety = safety
        self._aim = 1 - _SHARE_OF_RISK * (1 - safety)
        self._precise = [(weight, belief.pointwise_draws(POINTWISE_DRAWS)) for weight, belief in beliefs]
        self._rough = [(weight, belief.pointwise_draws(_SEARCH_DRAWS)) for weight, belief in beliefs]
        self._runs = runs if isinstance(domain, Actions) else domain.project(runs)

    @torch.no_grad()
    def chance(self, X: Tensor) -> Tensor:
        """The `r` chances that `r x d` settings keep every limit."""
        shares = [w * (self._target.violations(system(X)) <= 0).all(-1).to(X).mean(0) for w, system in self._precise]
        return torch.stack(shares).sum(0)

    def _distances(self, X: Tensor) -> Tensor:
        """The `r x k` distances from `r x d` settings to the safe runs."""
        region = self._domain
        assert isinstance(region, Region)
        lower, upper = region.bounds
        is_log = torch.isin(torch.arange(len(lower)), torch.tensor(region.log))

        def scaled(values: Tensor) -> Tensor:
            return values.clamp_min(1e-300).log().where(is_log, values)

        weights = (1 / (scaled(upper) - scaled(lower))).where(upper > lower, 0.0)
        weights[region.grid.chosen] = _OTHER_OPTION / 2**0.5
        for lever, levels in region.grid.levels.items():
            # A lever with few steps, such as a choice of two options, must still be able to take one.
            weights[lever] = min(weights[lever], _OTHER_OPTION / np.diff(levels).max(initial=1e-300))
        gaps = (scaled(X)[:, None] - scaled(self._runs)) * weights
        for dose, switch in region.grid.switches.items():
            # A lever that is left alone has no dose to be near to.
            gaps[..., dose] = gaps[..., dose] * (X[:, None, switch] * self._runs[:, switch]).detach()
        return (gaps.square().sum(-1) + 1e-30).sqrt()

    def log_weight(self, X: Tensor) -> Tensor:
        """A barrier for a search: the `... x q` logs of a weight that is 1 at those `... x q x d` settings inside."""
        settings = X.reshape(-1, X.shape[-1])
        parts = [(weight, self._target.violations(system(settings))) for weight, system in self._rough]
        excess = torch.stack([weight * draws.mean(0) for weight, draws in parts]).sum(0)
        variance = torch.stack([2 * weight * (draws - excess).relu().square().mean(0) for weight, draws in parts]).sum(
            0
        )
        scores = excess / (variance + (1e-3 * excess).square() + 1e-200).sqrt()
        margin = -torch.special.ndtri(X.new_tensor((1 - self._aim) / excess.shape[-1]))
        outside = (scores + margin).relu().sum(-1) + (self._distances(settings).amin(-1) / _REACH - 1).relu()
        return -_STEEPNESS * outside.log1p().view(X.shape[:-1])

    def confined(self, setting: Tensor) -> Tensor:
        """These `d` values if they are inside, and otherwise the first that are on the way to the nearest safe run."""
        region = self._domain
        assert isinstance(region, Region)
        chances = self.chance(self._runs)
        least = self._least_chance(chances)
        distances = self._distances(setting[None])[0].masked_fill(chances < least, torch.inf)
        nearest = self._runs[distances.argmin()].numpy()
        way = nearest + _SHARES[:, None] * (setting.numpy() - nearest)
        candidates = torch.cat([setting[None], torch.from_numpy(region.allowed(way))])
        is_inside = (self.chance(candidates) >= least) & (self._distances(candidates).amin(-1) <= _REACH)
        return candidates[is_inside][0] if is_inside.any() else torch.from_numpy(nearest)

    def safe_actions(self, choices: Tensor) -> Tensor:
        """Those of a pool's `k x d` actions that are likely to keep the limits."""
        chances = self.chance(choices)
        return choices[chances >= self._least_chance(chances)]

    def _least_chance(self, chances: Tensor) -> float:
        """The chance that is aimed at, or else the promised one if none of these reaches that."""
        if chances.max() < self._safety:
            raise InputError(
                f"No allowed setting is known to keep the limits with a chance of {self._safety:.0%}: the best has "
                f"{chances.max():.0%}. Observe a safe run that is further from the limits, or repeat one."
            )
        return self._aim if chances.max() >= self._aim else self._safety
