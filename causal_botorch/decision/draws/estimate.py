"""The estimate that comes from posterior draws alone: for nonlinear mechanisms, an objective or limits."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...models.base import POINTWISE_DRAWS, Belief, pointwise_draws
from ...seeding import balanced_normals, normals, seeded
from ...spaces.maximize import ROUGH, Scores
from ...spaces.region import Array
from ..estimate import Estimate, interval
from ..feasibility import SURE, keeps_limits, probability_feasible
from ..ranking import Ranking, probability_best
from .solver import DrawSolver

# The intervals of the best doses come from the optima of so many draws. A polish that ended early would make them
# too narrow, so it has so many calls.
_OPTIMA = 32
_CALLS_FOR_OPTIMA = 24
# The joint draws of a pool's actions take about this many numbers, up to this count.
_NUMBERS_IN_DRAWS = 4_000_000
_MOST_POOL_DRAWS = 512
# They are made so many at a time, each at so many actions at a time.
_DRAWS_AT_ONCE = 32
_ACTIONS_AT_ONCE = 128


@dataclass(frozen=True)
class Drawn(Estimate):
    """The best setting by posterior draws."""

    solver: DrawSolver

    def _mean_draws(self) -> tuple[Tensor, Tensor]:
        means = pointwise_draws(self.beliefs, POINTWISE_DRAWS)(self.setting[None])[:, 0]
        return means, means.new_full((len(means),), 1 / len(means))

    @cached_property
    def _optima(self) -> dict[Belief, Tensor]:
        """For each graph, the `k x d` best settings of some systems that are drawn from its posterior."""
        count = 2 * max(1, _OPTIMA // 2 // len(self.beliefs))
        effort = ROUGH._replace(calls=_CALLS_FOR_OPTIMA)
        return {
            belief: self.solver.for_normals(
                belief, balanced_normals(count, belief.draw_size), effort, self.setting[None]
            )
            for _, belief in self.beliefs
        }

    def _best_doses(self, belief: Belief) -> tuple[Tensor, Tensor]:
        variance = (self._optima[belief] - self.setting).square().mean(0)
        # Where a model knows only what was tried, any value of a lever that never varied may be the best.
        tried = belief.training_inputs()
        return self.setting, variance.masked_fill((tried == tried[:1]).all(0) & (len(tried) > 0), torch.inf)

    def dose_intervals(self) -> tuple[Array, Array, Array]:
        """As in `Estimate`. A lever with a condition is needed in the drawn systems at whose optimum it applies."""
        lower, upper, needed = super().dose_intervals()
        optima = self._optima[self._leading_belief]
        levers = self._leading_belief.levers
        is_idle = levers.conditions.is_idle(optima)
        options = [j for choice in levers.choices.values() for j in choice.levers]
        for dose in levers.conditions.columns:
            doses = optima[~is_idle[:, dose], dose]
            needed[dose] = float(doses.sum() if dose in options else len(doses)) / len(optima)
            ends = interval(doses, torch.ones_like(doses)) if len(doses) > 1 else self.solver.domain.bounds[:, dose]
            lower[dose], upper[dose] = ends
        return lower, upper, needed


class DrawnRanking(Ranking, Drawn):
    """A pool's `k` actions, ranked by posterior draws."""

    @cached_property
    def _means(self) -> tuple[Tensor, Tensor]:
        """The `n x k x p` means of the actions in `n` drawn systems, and the `n` weights of those."""
        X = self.choices
        parts = []
        weights = []
        with seeded(self.seed):
            for weight, belief in self.beliefs:
                size = len(X) * len(belief.dag) + belief.draw_size
                count = max(1, round(weight * min(_MOST_POOL_DRAWS, max(_DRAWS_AT_ONCE, _NUMBERS_IN_DRAWS // size))))
                for some in torch.arange(count).split(_DRAWS_AT_ONCE):
                    systems, _ = belief.draw(normals(len(some), belief.draw_size).to(X))
                    parts.append(torch.cat([systems(actions) for actions in X.split(_ACTIONS_AT_ONCE)], -2))
                weights.append(X.new_full((count,), weight / count))
        return torch.cat(parts), torch.cat(weights)

    def draw(self, most: int) -> tuple[Tensor, Tensor]:
        means, weights = self._means
        return self.solver.target.distance(means), weights

    @cached_property
    def odds(self) -> Tensor:
        means, weights = self._means
        target = self.solver.target
        loss = -target.utility(means)
        if target.has_limits:
            is_feasible = keeps_limits(target, means)
            # In a draw with no action that keeps the limits, the one that passes them least is the best.
            worst = target.violations(means).amax(-1)
            loss = loss.where(is_feasible, torch.inf).where(is_feasible.any(-1, keepdim=True), worst)
        return probability_best(loss - loss.amin(-1, keepdim=True), weights)

    def table(self) -> tuple[dict[str, Array], list[int]]:
        means, weights = self._means
        target = self.solver.target
        utility = target.utility(means)
        center = self.distance(self.choices) if target.count else target.sense * weights @ utility
        columns = self._columns(center, target.sense * utility, weights)
        chances = probability_feasible(self.beliefs, target, self.choices)
        if not target.is_plain:
            columns["probability_feasible"] = chances.numpy(force=True)
        order = Scores(target.sense * center[:, None], (SURE - chances)[:, None, None]).order()[:, 0]
        is_other = (self.choices[order] != self.setting).any(-1).numpy(force=True)
        return columns, order[np.argsort(is_other, kind="stable")].tolist()
