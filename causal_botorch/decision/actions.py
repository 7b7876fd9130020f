"""Which action of a pool is nearest to the target, under a model's posterior.

A campaign with learned effects has its rows, and uses `screen` in place of this. A bare model has only statistics.

A target is often what one of the actions gave, measured with noise. Among many variables a plain draw of an
untried action almost never lands near it, so a search would stay with a tried one. With `reachable`, the target
is therefore one more observation, of an unknown action and with an unknown noise. Where no action could have
given it, the noise that fits is large, and the draws are the plain ones.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..definition.target import Target
from ..models.capabilities import LinearBelief
from ..seeding import generator, normals, seeded
from ..spaces.region import Array
from .estimate import LEVEL, Estimate

# The target's noise variance, as a multiple of one sample's.
_TARGET_NOISE = torch.logspace(-3, 4, 15, dtype=torch.float64)
# A mean of ten samples or more is likelier than a target that no action gave.
_NOISE_LOG_PRIOR = torch.where(_TARGET_NOISE < 0.2, 0.0, -2.0)
# Real systems stray from the model now and then, so a miss has heavy tails.
_TAILS = 8.0
# Draws are made in slices of about this many numbers, and take about this many in all.
_SLICE, _BUDGET = 2_000_000, 30_000_000
_MOST_DRAWS = 1024


@dataclass(frozen=True)
class _Anchors:
    """For each of `k` actions, the `k x p` target completed by its prediction, and how its clamps miss that."""

    means: Tensor
    clamp: tuple[Tensor, Tensor] | None

    @classmethod
    def of(cls, target: Target, belief: LinearBelief, X: Tensor) -> "_Anchors":
        means = target.filled[None] if target.is_full else target.filled.where(target.known, belief.mean(X))
        clamp = belief.levers.clamp(X)
        return cls(means, None if clamp is None else (clamp[0], clamp[1] - means))


@dataclass(frozen=True)
class _Origins:
    """`n` draws of the action behind the target, and what that does to the misses drawn for it.

    Attributes:
        action: `n` positions in the pool.
        factor, offset: `n x p`. Given the target, a miss is `factor * miss + offset`.
    """

    action: Tensor
    factor: Tensor
    offset: Tensor

    @classmethod
    def draw(cls, known: Tensor, belief: LinearBelief, X: Tensor, anchors: _Anchors, count: int) -> "_Origins":
        noises = _TARGET_NOISE.to(X)
        misses = belief.mean.shift(X) - belief.mean.needed_shift(anchors.means)
        if anchors.clamp is not None:
            misses = anchors.clamp[1].where(anchors.clamp[0], misses)
        relative = belief.relative_variance(anchors.means.expand(len(X), -1), X)
        # An untried lever may be far more off-target, or far less, than is typical.
        extras, extra_odds = belief.untried_variances(X)
        squares = (misses.square() / belief.noise_variance)[:, known]
        fits = _fits(squares, relative[:, known], (extras[..., None] + noises).flatten(1))
        odds = fits.unflatten(1, (-1, len(noises))) + extra_odds.log()[:, None] + _NOISE_LOG_PRIOR.to(X)
        drawn = odds.flatten().softmax(0).cpu().multinomial(count, replacement=True, generator=generator()).to(X.device)
        action, extra, noise = torch.unravel_index(drawn, odds.shape)
        base = (relative[action] + extras[action, extra, None]).clamp_min(0)
        total = base + noises[noise, None]
        # A miss that the heavy tails excused is an outlier, and is not explained away.
        outlier = (_TAILS + misses[action].square() / belief.noise_variance / total) / (_TAILS + 1)
        kept = (1 - base / (total * outlier.clamp_min(1))).where(known, 1.0)
        factor = (base * kept / relative[action].clamp_min(1e-300)).sqrt()
        return cls(action, factor, (kept - factor) * misses[action])


def _fits(squares: Tensor, base: Tensor, added: Tensor) -> Tensor:
    """The `k x g` log likelihoods of `k x m` squared misses, with each of `k x g` variances added to theirs."""
    result, size = torch.empty_like(added), max(1, _SLICE // 8 // (added.shape[1] * squares.shape[1]))
    for start in range(0, len(added), size):
        rows = slice(start, start + size)
        variance = (base[rows, None] + added[rows, :, None]).clamp_min_(_TARGET_NOISE[0])
        widened = (variance + squares[rows, None] / _TAILS).log_().sum(-1)
        result[rows] = (_TAILS * variance.log_().sum(-1) - (_TAILS + 1) * widened) / 2
    return result


class ActionEstimate(Estimate):
    """Ranks `k` actions by predicted distance, or with `shrink` and learned effects by their chance of being best."""

    @cached_property
    def choices(self) -> Tensor:
        return self.solver.domain.choices.to(self.solver.target.values)

    @cached_property
    def distances(self) -> Tensor:
        return self.distance(self.choices)

    @property
    def _reachable(self) -> bool:
        return self.shrink and self.beliefs[0][1].learns_effects

    def draw(self, most: int, *, plain: bool = False) -> tuple[Tensor, Tensor]:
        """`n x k` draws of the actions' distances over all graphs, and the `n` weights of the draws."""
        count, reachable = min(most, max(32, _BUDGET // self._cost(self.beliefs[0][1]))), self._reachable and not plain
        with seeded(self.seed):
            parts = [(w, self._draw_graph(b, max(1, round(w * count)), reachable)) for w, b in self.beliefs]
        weights = [part.new_full((len(part),), w / len(part)) for w, part in parts]
        return torch.cat([part for _, part in parts]), torch.cat(weights)

    def _cost(self, belief: LinearBelief) -> int:
        return belief.draw_size + len(self.choices) * len(belief.dag)

    def _draw_graph(self, belief: LinearBelief, count: int, reachable: bool) -> Tensor:
        X, target = self.choices, self.solver.target
        anchors, result = _Anchors.of(target, belief, X), X.new_empty(count, len(X))
        origins = _Origins.draw(target.known, belief, X, anchors, count) if reachable else None
        for part in torch.arange(count, device=X.device).split(max(1, _SLICE // self._cost(belief))):
            equations, _ = belief.draw(normals(len(part), belief.draw_size, dtype=torch.float32).to(X))
            # An action's mean, less the target, is what these misses of each mechanism propagate to.
            misses = equations.shift(X) - equations.needed_shift(anchors.means)
            if origins is not None:
                place = torch.arange(len(part), device=X.device), origins.action[part]
                misses[place] = origins.factor[part] * misses[place] + origins.offset[part]
            result[part] = (equations.propagate(misses, anchors.clamp) * target.weight).norm(dim=-1)
        return result

    @cached_property
    def draws(self) -> tuple[Tensor, Tensor]:
        # How far an action is from the target is for its data to say, not for the hope that it gave the target.
        return self.draw(_MOST_DRAWS, plain=True)

    @cached_property
    def odds(self) -> Tensor:
        return probability_best(*(self.draw(_MOST_DRAWS) if self._reachable else self.draws))

    @cached_property
    def ranking(self) -> list[int]:
        order = self.distances.argsort(stable=True)
        return (order[self.odds[order].argsort(descending=True, stable=True)] if self._reachable else order).tolist()

    @property
    def setting(self) -> Tensor:
        return self.choices[self.ranking[0]]

    def expected_distance(self) -> float:
        distances, weights = self.draws
        return max(self.predicted_distance(), float(weights @ distances[:, self.ranking[0]].square()) ** 0.5)

    def distance_draws(self, misfit: Tensor | None) -> tuple[Tensor, Tensor]:
        distances, weights = self.draws
        extra = 0.0 if misfit is None else misfit @ self.solver.target.weight.square()
        return (distances[:, self.ranking[0]].square() + extra).sqrt(), weights

    def dose_intervals(self) -> tuple[Array, Array, Array]:
        return *interval(self.choices, self.odds), (self.odds @ (self.choices != 0).to(self.odds)).cpu().numpy()

    def table(self) -> tuple[dict[str, Array], list[int]]:
        (lower, upper), distances = interval(*self.draws), self.distances.cpu().numpy()
        return {
            "distance": distances,
            "lower": np.minimum(lower, distances),
            "upper": np.maximum(upper, distances),
            "probability_best": self.odds.cpu().numpy(),
        }, self.ranking

    def unconfirmed(self) -> Tensor | float:
        """For `k` actions, the distance that is at stake beyond what the draws show."""
        return 0.0

    def relative_variance(self) -> Tensor:
        """For `k` actions, the variance of a mechanism's prediction over that of one sample, on average."""
        X = self.choices
        return torch.stack([w * b.relative_variance(b.mean(X), X).mean(-1) for w, b in self.beliefs]).sum(0)


def probability_best(distances: Tensor, weights: Tensor) -> Tensor:
    """The `k` weighted shares of `n x k` draws in which each action is the nearest. Ties are split."""
    wins = (distances <= distances.amin(-1, keepdim=True) * (1 + 1e-12)).to(weights)
    return weights @ (wins / wins.sum(-1, keepdim=True))


def interval(values: Tensor, weights: Tensor) -> tuple[Array, Array]:
    """The ends of the central interval of each column of `n x k` values, with `n` weights."""
    tails = [(1 - LEVEL) / 2, (1 + LEVEL) / 2]
    ends = np.quantile(values.cpu().numpy(), tails, axis=0, weights=weights.cpu().numpy(), method="inverted_cdf")
    return ends[0], ends[1]
