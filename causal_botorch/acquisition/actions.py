"""Which action of a pool is nearest to the target, under the posterior.

A target is often what one of the actions gave, measured with noise. Among many variables a plain draw of an
untried action almost never lands near it, so a search would stay with a tried one. With `reachable`, the target
is therefore one more observation, of an unknown action and with an unknown noise. Where no action could have
given it, the noise that fits is large, and the draws are the plain ones.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..models.belief import Belief
from ..models.effect_prior import OFF_TARGET
from .aim import Aim

# The target's noise variance, as a multiple of one sample's.
_TARGET_NOISE = torch.logspace(-3, 4, 15, dtype=torch.float64)
# A mean of ten samples or more is likelier than a target that no action gave.
_NOISE_LOG_PRIOR = torch.where(_TARGET_NOISE < 0.2, 0.0, -2.0)
# Real systems stray from the model now and then, so a miss has heavy tails.
_TAILS = 8.0
# Draws are made in slices of about this many numbers, and take about this many in all.
_SLICE, _BUDGET = 2_000_000, 30_000_000


@dataclass(frozen=True)
class _Anchors:
    """For each of `k` actions, the `k x p` target completed by its prediction, and how its clamps miss that."""

    means: Tensor
    clamp: tuple[Tensor, Tensor] | None

    @classmethod
    def of(cls, aim: Aim, belief: Belief) -> "_Anchors":
        X, mechanism = aim.choices, belief.mean
        means = aim.target[None]
        if not aim.is_full:
            predicted = mechanism(X)
            means = aim.target.where(aim.known, predicted)
        clamp = aim.levers.clamp(X)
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
    def draw(cls, aim: Aim, belief: Belief, anchors: _Anchors, count: int) -> "_Origins":
        X, prior, noises = aim.choices, belief.effect_prior, _TARGET_NOISE.to(aim.device)
        misses = belief.mean.shift(X) - belief.mean.needed_shift(anchors.means)
        if anchors.clamp is not None:
            misses = anchors.clamp[1].where(anchors.clamp[0], misses)
        leverage = belief.leverage(anchors.means.expand(len(X), -1), X)
        # An untried lever may be far more off-target, or far less, than is typical.
        extras = (X.square() @ prior.fresh)[:, None] * (OFF_TARGET.to(X) - prior.fresh_variance)
        squares = (misses.square() / belief.noise_variance)[:, aim.known]
        fits = _fits(squares, leverage[:, aim.known], (extras[..., None] + noises).flatten(1))
        odds = fits.unflatten(1, (-1, len(noises))) + prior.fresh_odds.log()[:, None] + _NOISE_LOG_PRIOR.to(X)
        drawn = odds.flatten().softmax(0).multinomial(count, replacement=True)
        action, extra, noise = torch.unravel_index(drawn, odds.shape)
        doubt = (leverage[action] + extras[action, extra, None]).clamp_min(0)
        total = doubt + noises[noise, None]
        # A miss that the heavy tails excused is an outlier, and is not explained away.
        outlier = (_TAILS + misses[action].square() / belief.noise_variance / total) / (_TAILS + 1)
        kept = (1 - doubt / (total * outlier.clamp_min(1))).where(aim.known, 1.0)
        factor = (doubt * kept / leverage[action].clamp_min(1e-300)).sqrt()
        return cls(action, factor, (kept - factor) * misses[action])


def _fits(squares: Tensor, doubt: Tensor, added: Tensor) -> Tensor:
    """The `k x g` log likelihoods of `k x m` squared misses, with each of `k x g` variances added to their doubt."""
    result, size = torch.empty_like(added), max(1, _SLICE // 8 // (added.shape[1] * squares.shape[1]))
    for start in range(0, len(added), size):
        rows = slice(start, start + size)
        variance = (doubt[rows, None] + added[rows, :, None]).clamp_min_(_TARGET_NOISE[0])
        widened = (variance + squares[rows, None] / _TAILS).log_().sum(-1)
        result[rows] = (_TAILS * variance.log_().sum(-1) - (_TAILS + 1) * widened) / 2
    return result


def draw_distances(aim: Aim, belief: Belief, count: int, *, reachable: bool) -> Tensor:
    """`count x k` draws of the distance of each action's mean to the target, with torch's generator."""
    X, anchors = aim.choices, _Anchors.of(aim, belief)
    origins = _Origins.draw(aim, belief, anchors, count) if reachable else None
    result = X.new_empty(count, len(X))
    for part in torch.arange(count, device=aim.device).split(max(1, _SLICE // _cost(aim, belief))):
        mechanism, _ = belief.draw(torch.randn(len(part), belief.draw_size, device=X.device).to(X))
        # An action's mean, less the target, is what these misses of each mechanism propagate to.
        misses = mechanism.shift(X) - mechanism.needed_shift(anchors.means)
        if origins is not None:
            place = torch.arange(len(part), device=aim.device), origins.action[part]
            misses[place] = origins.factor[part] * misses[place] + origins.offset[part]
        result[part] = (mechanism.propagate(misses, anchors.clamp) * aim.weight).norm(dim=-1)
    return result


def _cost(aim: Aim, belief: Belief) -> int:
    return belief.draw_size + len(aim.choices) * aim.structure.p


def draw_all(aim: Aim, *, reachable: bool, most: int = 1024) -> tuple[Tensor, Tensor]:
    """`n x k` draws of the actions' distances over all graphs, and the `n` weights of the draws."""
    count = min(most, max(32, _BUDGET // _cost(aim, aim.components[0][1])))
    parts = [draw_distances(aim, b, max(1, round(w * count)), reachable=reachable) for w, b in aim.components]
    weights = [part.new_full((len(part),), w / len(part)) for (w, _), part in zip(aim.components, parts, strict=True)]
    return torch.cat(parts), torch.cat(weights)


def probability_best(distances: Tensor, weights: Tensor) -> Tensor:
    """The `k` weighted shares of `n x k` draws in which each action is the nearest. Ties are split."""
    wins = (distances <= distances.amin(-1, keepdim=True) * (1 + 1e-12)).to(weights)
    return weights @ (wins / wins.sum(-1, keepdim=True))


def action_leverage(aim: Aim) -> Tensor:
    """For `k` actions, the variance of a regression's prediction over that of one sample, on average."""
    X = aim.choices
    return torch.stack([w * belief.leverage(belief.mean(X), X).mean(-1) for w, belief in aim.components]).sum(0)
