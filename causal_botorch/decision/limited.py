"""The best setting by an objective or within limits, which posterior draws judge for any model and space."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.special
import torch
from torch import Tensor

from ..models.base import Belief, Beliefs, System
from ..spaces.actions import Actions
from ..spaces.ascent import ascend
from ..spaces.search import by_autograd
from .descent import Descent, drawn_systems, remembered
from .solver import Terms

# The chance with which a recommendation is to keep all its limits.
SURE = 0.95
# The search aims a little higher, since it favours the settings whose error happens to flatter them.
_AIMED_AT = 0.98
_STARTS, _PENALTIES, _STEPS_A_ROUND = 3, (10.0, 300.0, 300.0), 15
# Maps `r x d` settings to their `r` utilities, and to the `r x l` means and standard deviations of their violations.
Judge = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]


@dataclass(frozen=True)
class Limited(Descent):
    """The highest expected utility among the settings that are likely to keep every limit.

    If none is, it is the setting with the best chance. The search is by the method of multipliers.
    """

    draws: int

    @cached_property
    def candidates(self) -> Tensor:
        return self.domain.choices.to(self.landmarks) if isinstance(self.domain, Actions) else super().candidates

    def judge(self, systems: list[tuple[float, System]], X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The `Judge` of weighted systems, each of which may be a batch of draws."""
        parts = [(weight, system(X).reshape(-1, len(X), len(self.target.known))) for weight, system in systems]
        weights = torch.cat([X.new_full((len(part),), weight / len(part)) for weight, part in parts])
        means, target = torch.cat([part for _, part in parts]), self.target
        violations = target.violations(means)
        mean = torch.einsum("s,srl->rl", weights, violations)
        std = (torch.einsum("s,srl->rl", weights, (violations - mean).square()) + 1e-200).sqrt()
        if not target.count:
            return weights @ target.utility(means), mean, std
        return -(weights @ ((means - target.filled) * target.weight).square().sum(-1) + 1e-200).sqrt(), mean, std

    def systems(self, beliefs: Beliefs) -> list[tuple[float, System]]:
        """The draws by which a recommendation is judged."""
        return [(weight, drawn_systems(belief, self.draws)) for weight, belief in beliefs]

    def on_average(self, beliefs: Beliefs) -> Tensor:
        if len(beliefs) > 1:
            return self.best_of(self.systems(beliefs))
        return remembered(self, beliefs[0][1], lambda: self.best_of(self.systems(beliefs)))

    def for_draws(self, belief: Belief, count: int) -> Tensor:
        normals = self.tensor(np.random.default_rng(0).normal(size=(count // 2, belief.draw_size)))
        judges = (partial(self.judge, [(1.0, belief.draw(row)[0])]) for row in torch.cat([normals, -normals]))
        return torch.stack([self._best(judge, steps=6) for judge in judges])

    def best_of(self, systems: list[tuple[float, System]]) -> Tensor:
        """The `d` best doses of weighted systems."""
        return self._best(partial(self.judge, systems))

    def _best(self, judge: Judge, steps: int = 40) -> Tensor:
        X = self.candidates
        with torch.no_grad():
            utility, mean, std = map(torch.cat, zip(*map(judge, X.split(256)), strict=True))
        if isinstance(self.domain, Actions):
            return X[self.ranking(utility, mean, std)[0]]
        order = self.ranking(utility, mean, std)
        if self.target.has_limits and not (self.target.count or self.target.has_objective):
            return self._surest(judge, X[order[:_STARTS]], steps)
        z, units = self._z(mean), (spread_of(utility), spread_of(mean))
        starts, found, shift = X[order[:_STARTS]], [X[order[:1]]], torch.zeros_like(units[1])
        for penalty in _PENALTIES if self.target.has_limits else (0.0,):

            def merit(X: Tensor, penalty: float = penalty, shift: Tensor = shift) -> Tensor:
                utility, mean, std = judge(X[:, 0])
                return utility / units[0] - penalty * ((mean + z * std) / units[1] + shift).relu().square().sum(-1)

            # The rounds share the steps, each going on where the last one stopped.
            ends, values = self._climb(merit, starts, min(steps, _STEPS_A_ROUND) if penalty else steps)
            starts = ends[values.argmax(), None]
            found.append(ends)
            with torch.no_grad():
                _, mean, std = judge(starts)
            # A penalty ends a little outside a limit, so the next round aims further in by as much.
            shift = (shift + 1.5 * (mean + z * std)[0] / units[1]).relu() * (penalty == _PENALTIES[-1])
        X = torch.cat(found)
        with torch.no_grad():
            utility, mean, std = judge(X)
        X = X[self.ranking(utility, mean, std)]
        return X[0] if self._is_safe(mean, std).any() else self._surest(judge, X[:_STARTS], steps)

    def _surest(self, judge: Judge, starts: Tensor, steps: int) -> Tensor:
        ends, values = self._climb(lambda X: _safety(*judge(X[:, 0])[1:]), starts, steps)
        return ends[values.argmax()]

    def _climb(self, merit: Callable[[Tensor], Tensor], starts: Tensor, steps: int) -> tuple[Tensor, np.ndarray]:
        S = starts[:, None].numpy(force=True)
        ends, values = ascend(self.domain, by_autograd(merit, starts), S, tolerance=1e-8, maxiter=steps)
        return self.tensor(ends[:, 0]), values

    @staticmethod
    def _z(mean: Tensor) -> float:
        return float(scipy.special.ndtri(1 - (1 - _AIMED_AT) / max(1, mean.shape[-1])))

    @staticmethod
    def _is_safe(mean: Tensor, std: Tensor) -> Tensor:
        return torch.special.ndtr(mean / std).sum(-1) <= (1 - _AIMED_AT) * 1.25

    def ranking(self, utility: Tensor, mean: Tensor, std: Tensor) -> Tensor:
        """The `r` positions of what a `Judge` gave: the safe ones by utility, and then the others by their chance."""
        safe, order = self._is_safe(mean, std), utility.argsort(descending=True, stable=True)
        if not self.target.has_limits:
            return order
        others = _safety(mean, std).argsort(descending=True, stable=True)
        return (
            torch.cat([order[safe[order]], others[~safe[others]]])
            if self.target.count or self.target.has_objective
            else others
        )


def _safety(mean: Tensor, std: Tensor) -> Tensor:
    """For `r x l` violations, about the least number of standard deviations by which a limit is kept."""
    return -torch.asinh(mean / (std + 1e-9 * mean.abs())).mul(8).logsumexp(-1)


def spread_of(values: Tensor) -> Tensor:
    """A unit for each column of `r x ...` values."""
    spread = (values - values.median(0).values).abs().mean(0)
    return spread.where(spread > 0, 1.0)


def by_judging(solver: Any, terms: Terms) -> Tensor:
    """For a `Limited` solver, which knows what is wanted."""
    return solver.best_of([(weight, system) for weight, system, _ in terms])
