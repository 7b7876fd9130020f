"""The best setting by posterior draws."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from ...definition.target import Target
from ...models.base import POINTWISE_DRAWS, Belief, Beliefs, System, pointwise_draws
from ...seeding import balanced_normals, seeded
from ...spaces.base import Domain
from ...spaces.maximize import QUICK, ROUGH, THOROUGH, Effort, Judge, Scores, judged, maximize
from ..feasibility import SURE, excess_at, log_feasible

# Until its polish, a search judges settings by so many draws.
ROUGH_DRAWS = 32
# It starts from the tried settings and so many random ones. A search for many optima at once takes the second number.
_SAMPLES = 192
_FEW_SAMPLES = 48
# A setting's worth is its expected objective less this many standard deviations, so a measured one beats a guess that
# is only slightly better.
_CAUTION = 0.25
_TINY = 1e-200
# A search ends on a limit, and rounding can put that a hair past it when it is judged alone. It then goes back by the
# least of these shares of the way to a sure setting.
_RETREATS = (0.0, 1e-8, 1e-6, 1e-4)


@dataclass(frozen=True)
class DrawSolver:
    """Finds the best setting among those that are sure to keep the limits, or else the one that is likeliest to.

    With a target of values, the best has the least *expected* squared distance, so it is no leap into the unknown.

    Attributes:
        target: What is wanted of the variables.
        domain: The allowed settings.
        tried: The `k x d` settings that have results.
        requirement: Maps `... x d` settings to `...` numbers that must not be positive, beside the target's limits.
    """

    target: Target
    domain: Domain
    tried: Tensor
    requirement: Callable[[Tensor], Tensor] | None = None

    def starts(self, samples: int) -> Tensor:
        """`k x d` allowed settings, the same each time: those nearest to the control and the tried ones, and others."""
        known = self.domain.project(torch.cat([self.tried.new_zeros(1, self.tried.shape[-1]), self.tried]))
        with seeded(0):
            return torch.cat([known.unique(dim=0), self.domain.candidates(samples).to(known)])

    @cached_property
    def candidates(self) -> Tensor:
        """The `k x d` settings from which the search for the best one starts."""
        return self.starts(_SAMPLES)

    def scores(self, means: Tensor, X: Tensor) -> Scores:
        """Score `r x f x d` settings by `s x r x f x p` draws of their means."""
        utility = self.target.utility(means)
        if self.target.count:
            # The log keeps the slope of a distance that falls by many digits.
            value = -(utility.square().mean(0) + _TINY).log()
        else:
            value = utility.mean(0) - _CAUTION * (utility.var(0, correction=0) + _TINY).sqrt()
        return Scores(value, excess_at(SURE, self._violations(means, X)))

    def _violations(self, means: Tensor, X: Tensor) -> Tensor:
        violations = self.target.violations(means)
        if self.requirement is None:
            return violations
        return torch.cat([violations, self.requirement(X).expand(violations.shape[:-1])[..., None]], -1)

    def judge(self, draws: System, X: Tensor) -> Scores:
        """Score `r x 1 x d` settings by a system that maps `r x d` settings to `s x r x p` draws."""
        return self.scores(draws(X[:, 0])[:, :, None], X)

    def _judge_by_chance(self, draws: System, X: Tensor) -> Scores:
        return Scores.unlimited(log_feasible(self._violations(draws(X[:, 0])[:, :, None], X)).logsumexp(0))

    def search(self, judge: Judge, starts: Tensor, effort: Effort, rough: Judge | None = None) -> Tensor:
        """The `f x d` results of `maximize`, the same each time, with no hold that changes nothing."""
        with seeded(0):
            X = maximize(self.domain, judge, starts, effort, rough)
        for columns in self.domain.switches.items():
            released = X.index_fill(-1, torch.tensor(columns), 0.0)
            value, excess = judged(judge, torch.stack([X, released]))
            held, free = torch.cat([value[..., None], excess], -1)
            is_same = held.isclose(free, rtol=1e-9, atol=0).all(-1)
            is_allowed = (self.domain.project(released) == released).all(-1)
            X = released.where((is_same & is_allowed)[:, None], X)
        return X

    def on_average(self, beliefs: Beliefs) -> Tensor:
        """The `d` values to recommend."""
        precise = pointwise_draws(beliefs, POINTWISE_DRAWS)
        rough = pointwise_draws(beliefs, ROUGH_DRAWS)

        def best(judge: Callable[[System, Tensor], Scores], starts: Tensor) -> Tensor:
            return self.search(partial(judge, precise), starts, THOROUGH, partial(judge, rough))

        def is_sure(X: Tensor) -> bool:
            return bool((excess_at(SURE, self._violations(precise(X), X)) <= 0).all())

        found = best(self.judge, self.candidates)
        if is_sure(found):
            return found[0]
        surest = best(self._judge_by_chance, torch.cat([found, self.candidates]))
        if not is_sure(surest):
            return surest[0]

        def retreated(X: Tensor) -> Tensor | None:
            return next(filter(is_sure, (self.domain.project(X.lerp(surest, share)) for share in _RETREATS)), None)

        if (near := retreated(found)) is None:
            # The first search missed the few settings that are sure.
            near = retreated(self.search(partial(self.judge, precise), surest, THOROUGH))
        return (surest if near is None else near)[0]

    def for_system(self, system: System) -> Tensor:
        """The `d` best values of one system."""
        return self.search(partial(self.judge, lambda X: system(X)[None]), self.candidates, QUICK)[0]

    def for_normals(self, belief: Belief, normals: Tensor, effort: Effort, *further: Tensor) -> Tensor:
        """The `f x d` optima of the systems that `f x draw_size` normals stand for, given any further starts."""
        systems, _ = belief.draw(normals.to(self.tried))

        def judge(X: Tensor) -> Scores:
            return self.scores(systems(X.transpose(0, 1)).transpose(0, 1)[None], X)

        return self.search(judge, torch.cat([*further, self.starts(_FEW_SAMPLES)]), effort)

    def optima(self, belief: Belief, draws: int) -> Tensor:
        """The `(1 + draws) x d` rough optima of the posterior mean and of so many draws."""
        normals = balanced_normals(draws, belief.draw_size)
        # Normals of zero stand for the posterior mean.
        return self.for_normals(belief, torch.cat([0 * normals[:1], normals]), ROUGH)
