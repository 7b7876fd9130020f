"""The estimates that come from posterior draws alone: for nonlinear mechanisms, an objective or limits.

With more targeted variables than levers, the target is evidence too: it is often the mean at some setting, so a
predicted miss that no lever can close is more likely the prediction's error than a true miss.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from ..models.base import POINTWISE_DRAWS, Belief, Goal
from ..models.capabilities import LinearBelief
from ..seeding import normals, seeded
from ..spaces.region import Array
from .closed_form.actions import interval, probability_best
from .estimate import LEVEL, Estimate
from .response import effect
from .search import MonteCarloSolver, by_monte_carlo

# How many draws weigh the target as evidence.
_DRAWS_FOR_TARGET = 1024
# The intervals of the best values come from the optima of so many draws. One within limits needs a search of its own.
_DRAWN_OPTIMA = 32
_CONSTRAINED_OPTIMA = 12
_ENDS = ((1 - LEVEL) / 2, (1 + LEVEL) / 2)
# The draws of a linear model, and those of a pool's actions, take about this many numbers, within these counts.
_NUMBERS_IN_DRAWS = 4_000_000
_FEWEST_DRAWS = 64
_MOST_POOL_DRAWS = 512
# A pool's draws are made so many at a time, each at so many actions at a time.
_DRAWS_AT_ONCE = 32
_ACTIONS_AT_ONCE = 128
# How far the target may be from any mean that the levers give, as multiples of the prediction's variance.
_SLACKS = torch.tensor([0.0, 0.1, 0.3, 1.0, 3.0, 10.0, 1e2, 1e3, 1e5, 1e9], dtype=torch.float64)
# About half of all targets are taken to be exactly in reach.
_SLACK_LOG_PRIOR = torch.tensor([0.46] + [0.06] * 9, dtype=torch.float64).log()


def given_reachable(misses: Tensor, effects: Tensor, rng: np.random.Generator) -> Tensor:
    """Condition `n x m` draws of the mean less the target on the target being in reach, up to a slack.

    For `N` the directions that the `m x d` effects of the doses leave out, `N' miss` is then observed to be 0, with a
    noise of variance `t`. A draw becomes `miss - S N (N' S N + t)^-1 (N' miss + noise)`, where `S` is the draws'
    covariance and `t` is drawn by its evidence.
    """
    across = torch.linalg.svd(effects).U[:, effects.shape[1] :]
    errors = misses - misses.mean(0)
    variances, axes = torch.linalg.eigh((errors @ across).mT @ (errors @ across) / len(misses))
    if not variances.sum() > 0:
        return misses
    across = across @ axes
    variances = variances.clamp_min(1e-12 * variances.max())
    observed = misses @ across
    slacks = _SLACKS.to(misses)[:, None] * variances.mean()
    evidence = -(observed.mean(0).square() / (variances + slacks) + (variances + slacks).log()).sum(-1) / 2
    odds = (evidence + _SLACK_LOG_PRIOR.to(misses)).softmax(0).cpu().numpy()
    slack = slacks[rng.choice(len(odds), len(misses), p=odds)]
    noise = slack.sqrt() * misses.new_tensor(rng.normal(size=observed.shape))
    return misses - ((observed + noise) / (variances + slack)) @ ((errors @ across).mT @ errors / len(misses))


@dataclass(frozen=True)
class MonteCarloEstimate(Estimate):
    """The best setting of a ball or a box."""

    solver: MonteCarloSolver

    @property
    def _weighs_target(self) -> bool:
        target = self.solver.target
        is_nonlinear = not isinstance(self._leading_belief, LinearBelief)
        return self.shrink and is_nonlinear and target.is_plain and target.count > self.solver.domain.free.sum() > 0

    def _given_target(self, setting: Tensor, means: Tensor) -> Tensor:
        """Update `n x p` draws of the mean at a setting by the evidence of the target."""
        target = self.solver.target
        misses = ((means - target.filled) * target.weight)[:, target.known]
        effects = effect(target, self._leading_belief.tangent(setting))[:, self.solver.domain.free]
        moves = given_reachable(misses, effects, np.random.default_rng(self.seed)) - misses
        return means + torch.zeros_like(means).masked_scatter(target.known, moves) * target.scale

    @cached_property
    def nearest(self) -> Tensor:
        return self._without_futile_holds(self._best_setting())

    def _best_setting(self) -> Tensor:
        plain = self.solver.on_average(self.beliefs)
        if not self._weighs_target:
            return plain
        belief = self._leading_belief
        means = belief.pointwise_draws(_DRAWS_FOR_TARGET)(plain[None])[:, 0]
        wanted = self.solver.target.filled - (self._given_target(plain, means) - means).mean(0)
        return by_monte_carlo(self.solver, [(1.0, belief.pointwise_draws(self.solver.draws), wanted)], plain[None])

    def _without_futile_holds(self, setting: Tensor) -> Tensor:
        """Leave alone each lever from whose variables the other holds cut every path to the target."""
        levers = self._leading_belief.levers
        target = self.solver.target
        for dose, switch in levers.switches.items():
            released = setting.index_fill(0, torch.tensor([dose, switch], device=setting.device), 0.0)
            if not setting[switch] or not torch.equal(self.solver.domain.project(released), released):
                continue
            is_held, _ = cast(tuple[Tensor, Tensor], levers.clamp(released))
            is_moved = cast(tuple[Tensor, Tensor], levers.clamp(setting))[0] & ~is_held
            for _, belief in self.beliefs:
                for variable in (variable for level in belief.dag.levels for variable in level):
                    is_moved[variable] |= ~is_held[variable] & is_moved[list(belief.dag.parents[variable])].any()
            if not (is_moved & target.involved).any():
                setting = released
        return setting

    def dose_intervals(self) -> tuple[Array, Array, Array]:
        """As in `Estimate`. A lever that holds is needed in the drawn systems whose optimum has it switched on."""
        lower, upper, needed = super().dose_intervals()
        belief = self._leading_belief
        optima = self._optima(belief).cpu().numpy() if belief.levers.switches else np.empty(0)
        for dose, switch in belief.levers.switches.items():
            doses = optima[optima[:, switch] == 1, dose]
            needed[dose] = len(doses) / len(optima)
            lower[dose], upper[dose] = (
                np.quantile(doses, _ENDS) if len(doses) > 1 else self.solver.domain.bounds[:, dose]
            )
        return lower, upper, needed

    @cached_property
    def _drawn_optima(self) -> dict[int, Tensor]:
        return {}

    def _optima(self, belief: Belief) -> Tensor:
        """The `k x d` best settings of some systems that are drawn from one graph's belief."""
        if id(belief) not in self._drawn_optima:
            total = _CONSTRAINED_OPTIMA if self.solver.target.has_limits else _DRAWN_OPTIMA
            optima = self.solver.for_draws(belief, 2 * max(1, total // 2 // len(self.beliefs)))
            if belief.levers.switches:
                optima = torch.stack([self._without_futile_holds(setting) for setting in optima])
            self._drawn_optima[id(belief)] = optima
        return self._drawn_optima[id(belief)]

    def _drawn_means(self, belief: Belief, normals: Tensor) -> Tensor:
        count = _DRAWS_FOR_TARGET if self._weighs_target else POINTWISE_DRAWS
        if isinstance(belief, LinearBelief):
            count = min(len(normals), max(_FEWEST_DRAWS, 2 * (_NUMBERS_IN_DRAWS // 2 // belief.draw_size)))
        means = belief.pointwise_draws(count)(self.setting[None])[:, 0]
        if self._weighs_target:
            means = self._given_target(self.setting, means)
        return means[torch.arange(len(normals)) % count]

    def expected_distance(self) -> float:
        return self._drawn_expected_distance()

    def _best_goal(self, belief: Belief) -> Goal:
        return belief.goal_at(self.setting)

    def _dose_variance(self, belief: Belief, goal: Goal, errors: Tensor) -> Tensor:
        variance = (self._optima(belief) - goal.setting).square().mean(0)
        if isinstance(belief, LinearBelief):
            return variance
        # Of a lever that never varied, any value may be the best.
        tried = belief.training_inputs()
        return variance.masked_fill((tried == tried[:1]).all(0), torch.inf)


class MonteCarloPoolEstimate(MonteCarloEstimate):
    """The best of a pool's `k` actions."""

    @property
    def _weighs_target(self) -> bool:
        return False

    @cached_property
    def _ranking(self) -> list[int]:
        return self.solver.ranked(self.beliefs)[1].tolist()

    @cached_property
    def nearest(self) -> Tensor:
        return self.solver.candidates[self._ranking[0]]

    @cached_property
    def _means(self) -> tuple[Tensor, Tensor]:
        """The `n x k x p` means of the actions in `n` drawn systems, and the `n` weights of those."""
        X = self.solver.candidates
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
        """Return `n x k` draws of the actions' distances, and their `n` weights, as `ActionEstimate` does."""
        means, weights = self._means
        return self.solver.target.distance(means), weights

    def unconfirmed(self) -> float:
        """Nothing is at stake beyond what the draws show."""
        return 0.0

    def relative_variance(self) -> Tensor:
        """For each action, the variance of a mechanism's prediction over that of one sample, on average."""
        X = self.solver.candidates
        belief = self._leading_belief
        return belief.relative_variance(belief.mean(X), X).mean(-1)

    @cached_property
    def _probability_best(self) -> Tensor:
        means, weights = self._means
        target = self.solver.target
        loss = -target.utility(means)
        if target.has_limits:
            worst = target.violations(means).amax(-1)
            # In a draw with no action that keeps the limits, the one that passes them least is the best.
            loss = loss.where(worst <= 0, torch.inf).where((worst <= 0).any(-1, keepdim=True), worst)
        return probability_best(loss - loss.amin(-1, keepdim=True), weights)

    def dose_intervals(self) -> tuple[Array, Array, Array]:
        choices = self.solver.candidates
        needed = self._probability_best @ (choices != 0).to(choices)
        for dose, switch in self._leading_belief.levers.switches.items():
            needed[dose] = needed[switch]
        return *interval(choices, self._probability_best), needed.cpu().numpy()

    def table(self) -> tuple[dict[str, Array], list[int]]:
        means, weights = self._means
        target = self.solver.target
        values = target.sense * target.utility(means)
        center = (self.distance(self.solver.candidates) if target.count else weights @ values).cpu().numpy()
        lower, upper = interval(values, weights)
        columns: dict[str, Any] = {
            target.measure: center,
            "lower": np.minimum(lower, center),
            "upper": np.maximum(upper, center),
            "probability_best": self._probability_best.cpu().numpy(),
        }
        if not target.is_plain:
            is_feasible = (target.violations(means) <= 0).all(-1)
            columns["probability_feasible"] = (weights @ is_feasible.to(weights)).clamp(0, 1).cpu().numpy()
        return columns, self._ranking
