"""Which action of a pool is nearest to the target, under a bare model's posterior.

A campaign with learned effects judges its pool by `screens` instead, which needs the rows: their scatter gives the
noise's shared factors, and the groups' means give the programmes. A bare model keeps only each mechanism's sufficient
statistics, from which neither can be recovered. `BestAction` accepts a bare model, and so this simpler belief stays.

A target is often what one of the actions gave, measured with noise. Among many variables a plain draw of an
untried action almost never lands near it, so a search would stay with a tried one. With `reachable`, the target
is therefore one more observation, of an unknown action and with an unknown noise. Where no action could have
given it, the noise that fits is large, and the draws are the plain ones.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...definition.target import Target
from ...models.capabilities import LinearBelief
from ...seeding import generator, normals, seeded
from ...spaces.region import Array
from ..ranking import Ranking, probability_best
from .estimate import ClosedForm

# The target's noise variance, as a multiple of one sample's.
_TARGET_NOISE = torch.logspace(-3, 4, 15, dtype=torch.float64)
# A mean of ten samples or more is likelier than a target that no action gave.
_NOISE_LOG_PRIOR = torch.where(_TARGET_NOISE < 0.2, 0.0, -2.0)
# Real systems stray from the model now and then, so a miss has a Student t distribution with these degrees of freedom.
_TAILS = 8.0
# Draws are made in slices of about this many numbers, which bounds the memory.
_SLICE = 2_000_000
# The likelihoods' temporary tensors are worked on in place, and are fastest in smaller slices.
_SLICE_OF_LIKELIHOODS = _SLICE // 8
# All draws take about this many numbers, which bounds the time, but their count stays within these bounds.
_BUDGET = 30_000_000
_FEWEST_DRAWS = 32
_MOST_DRAWS = 1024
_TINY = 1e-300


@dataclass(frozen=True)
class _Anchors:
    """The points at which the mechanisms are compared with the target, for each of `k` actions.

    Attributes:
        means: `(k or 1) x p`: the target, completed by the action's prediction where it has no value.
        clamp: If any lever clamps, a `k x p` mask of the held variables, and by how much their values miss `means`.
    """

    means: Tensor
    clamp: tuple[Tensor, Tensor] | None

    @classmethod
    def of(cls, target: Target, belief: LinearBelief, X: Tensor) -> "_Anchors":
        """Find them for `k x d` settings."""
        means = target.filled[None] if target.is_full else target.filled.where(target.known, belief.mean(X))
        clamp = belief.levers.clamp(X)
        if clamp is None:
            return cls(means, None)
        is_held, values = clamp
        return cls(means, (is_held, values - means))


@dataclass(frozen=True)
class _Origins:
    """`n` draws of the action behind the target, and what that does to the misses drawn for it.

    Attributes:
        action: `n` positions in the pool.
        factor: `n x p`. Given the target, a miss is `factor * miss + offset`.
        offset: `n x p`.
    """

    action: Tensor
    factor: Tensor
    offset: Tensor

    @classmethod
    def draw(cls, known: Tensor, belief: LinearBelief, X: Tensor, anchors: _Anchors, count: int) -> "_Origins":
        """Draw `count` origins among `k x d` settings, for a target whose variables a mask of `p` marks as `known`."""
        noises = _TARGET_NOISE.to(X)
        misses = belief.mean.shift(X) - belief.mean.needed_shift(anchors.means)
        if anchors.clamp is not None:
            is_held, misses_if_held = anchors.clamp
            misses = misses_if_held.where(is_held, misses)
        squares = misses.square() / belief.noise_variance
        relative = belief.relative_variance(anchors.means.expand(len(X), -1), X)

        # An untried lever may be far more off-target, or far less, than is typical.
        extras, extra_odds = belief.untried_variances(X)
        logs = _log_likelihoods(squares[:, known], relative[:, known], (extras[..., None] + noises).flatten(1))
        logs = logs.unflatten(1, (-1, len(noises))) + extra_odds.log()[:, None] + _NOISE_LOG_PRIOR.to(X)
        drawn = logs.flatten().softmax(0).cpu().multinomial(count, replacement=True, generator=generator())
        action, extra, noise = torch.unravel_index(drawn.to(X.device), logs.shape)

        of_action = (relative[action] + extras[action, extra, None]).clamp_min(0)
        total = of_action + noises[noise, None]
        # A miss that the heavy tails excused is an outlier, and is not explained away.
        outlier = (_TAILS + squares[action] / total) / (_TAILS + 1)
        kept = (1 - of_action / (total * outlier.clamp_min(1))).where(known, 1.0)
        factor = (of_action * kept / relative[action].clamp_min(_TINY)).sqrt()
        return cls(action, factor, (kept - factor) * misses[action])


def _log_likelihoods(squares: Tensor, variance: Tensor, added: Tensor) -> Tensor:
    """Return the `k x g` log densities of independent Student t misses, up to a constant.

    Args:
        squares: The `k x m` squared misses.
        variance: Their `k x m` variances.
        added: For each action, `g` variances of which each in turn is added to all of its own.
    """
    result = torch.empty_like(added)
    step = max(1, _SLICE_OF_LIKELIHOODS // (added.shape[1] * squares.shape[1]))
    for start in range(0, len(added), step):
        rows = slice(start, start + step)
        total = (variance[rows, None] + added[rows, :, None]).clamp_min_(_TARGET_NOISE[0])
        widened = (total + squares[rows, None] / _TAILS).log_().sum(-1)
        result[rows] = (_TAILS * total.log_().sum(-1) - (_TAILS + 1) * widened) / 2
    return result


class ActionEstimate(Ranking, ClosedForm):
    """Ranks `k` actions by predicted distance, or with `shrink` and learned effects by their chance of being best."""

    counts_target = False

    @cached_property
    def distances(self) -> Tensor:
        """The `k` distances of the predicted means to the target."""
        return self.distance(self.choices)

    @property
    def _reachable(self) -> bool:
        """Whether the target counts as evidence of what one of the actions gives."""
        return self.shrink and self.beliefs[0][1].learns_effects

    def draw(self, most: int, *, plain: bool = False) -> tuple[Tensor, Tensor]:
        """Draw the actions' distances over all graphs.

        Args:
            most: The largest number `n` of draws.
            plain: Whether to leave out the target's own evidence.

        Returns:
            The `n x k` distances, and the `n` weights of the draws.
        """
        count = min(most, max(_FEWEST_DRAWS, _BUDGET // self._cost(self.beliefs[0][1])))
        reachable = self._reachable and not plain
        parts = []
        weights = []
        with seeded(self.seed):
            for weight, belief in self.beliefs:
                part = self._draw_graph(belief, max(1, round(weight * count)), reachable)
                parts.append(part)
                weights.append(part.new_full((len(part),), weight / len(part)))
        return torch.cat(parts), torch.cat(weights)

    def _cost(self, belief: LinearBelief) -> int:
        """Return about how many numbers one draw takes."""
        return belief.draw_size + len(self.choices) * len(belief.dag)

    def _draw_graph(self, belief: LinearBelief, count: int, reachable: bool) -> Tensor:
        """Return `count x k` draws of the distances under one graph."""
        X = self.choices
        target = self.solver.target
        anchors = _Anchors.of(target, belief, X)
        origins = _Origins.draw(target.known, belief, X, anchors, count) if reachable else None
        result = X.new_empty(count, len(X))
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
        """The `n x k` distances from which the intervals are taken, and their `n` weights."""
        # How far an action is from the target is for its data to say, not for the hope that it gave the target.
        return self.draw(_MOST_DRAWS, plain=True)

    @cached_property
    def odds(self) -> Tensor:
        """The `k` chances of being best."""
        return probability_best(*(self.draw(_MOST_DRAWS) if self._reachable else self.draws))

    @cached_property
    def ranking(self) -> list[int]:
        """The `k` positions, with the best first. The distances break ties of the chances."""
        order = self.distances.argsort(stable=True)
        if self._reachable:
            order = order[self.odds[order].argsort(descending=True, stable=True)]
        return order.tolist()

    @property
    def setting(self) -> Tensor:
        """The `d` doses of the leader."""
        return self.choices[self.ranking[0]]

    def expected_distance(self) -> float:
        """Return the root mean square of the leader's true distance."""
        distances, weights = self.draws
        return max(self.predicted_distance(), float(weights @ distances[:, self.ranking[0]].square()) ** 0.5)

    def distance_draws(self, misfit: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return `n` draws of the leader's distance and their weights. `misfit` has `p` variances to add."""
        distances, weights = self.draws
        extra = 0.0 if misfit is None else misfit @ self.solver.target.weight.square()
        return (distances[:, self.ranking[0]].square() + extra).sqrt(), weights

    def table(self) -> tuple[dict[str, Array], list[int]]:
        """Return the columns of `Recommendation.actions` in the pool's order, and the ranking."""
        return self._columns(self.distances, *self.draws), self.ranking
