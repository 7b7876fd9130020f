"""The best setting by an objective or within limits, which posterior draws judge for any model and space."""

from collections.abc import Callable, Iterable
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
_STARTS, _PENALTIES, _STEPS_A_ROUND = 3, (300.0, 3000.0, 3000.0), 15
# Of `r x d` settings: their `r` utilities, and the `r x l` means and standard deviations of their violations.
Judged = tuple[Tensor, Tensor, Tensor]
Judge = Callable[[Tensor], Judged]


@dataclass(frozen=True)
class Limited(Descent):
    """The highest expected utility among the settings that are likely to keep every limit.

    If none is, it is the setting with the best chance. The search is by the method of multipliers.
    """

    draws: int

    @cached_property
    def candidates(self) -> Tensor:
        return self.domain.choices.to(self.landmarks) if isinstance(self.domain, Actions) else super().candidates

    def judge(self, systems: list[tuple[float, System]], X: Tensor) -> Judged:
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
        return self._once(beliefs, self.judge)

    def without_margin(self, beliefs: Beliefs) -> Tensor:
        """The `d` best doses that keep the limits on average, to which experiments near them would lead anyway.

        With no dose that is continuous, those experiments would have to be run on purpose, so the margin stays.
        """
        if isinstance(self.domain, Actions) or not np.delete(self.domain.free, self.domain.grid.levers).any():
            return self.on_average(beliefs)
        return self._once(beliefs, self._bold) if self.target.has_limits else self.on_average(beliefs)

    def _bold(self, systems: list[tuple[float, System]], X: Tensor) -> Judged:
        utility, mean, std = self.judge(systems, X)
        return utility, mean, std / 1000

    def _once(self, beliefs: Beliefs, judge: Callable[..., Judged]) -> Tensor:
        def search() -> Tensor:
            return self._best(partial(judge, self.systems(beliefs)))

        return search() if len(beliefs) > 1 else remembered(self, beliefs[0][1], search, judge.__name__)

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
            judged = _joined(map(judge, X.split(256)))
        order, (utility, mean, _) = self.ranking(*judged), judged
        if isinstance(self.domain, Actions):
            return X[order[0]]
        if self.target.has_limits and not (self.target.count or self.target.has_objective):
            return self._surest(judge, X[order[:_STARTS]], steps)
        z, units = self._z(mean), (spread_of(utility), spread_of(mean))
        starts, shift = order[:_STARTS], torch.zeros_like(units[1])

        def merit(judged: Judged, penalty: float) -> Tensor:
            utility, mean, std = judged
            return utility / units[0] - penalty * ((mean + z * std) / units[1] + shift).relu().square().sum(-1)

        # The rounds share the steps, each going on where the last one stopped.
        each = min(steps, _STEPS_A_ROUND) if self.target.has_limits else steps
        for penalty in _PENALTIES if self.target.has_limits else _PENALTIES[:1]:
            # Experiments gather just outside the margin. They are not safe, but they are the best places to start.
            starts = torch.cat([starts, merit(judged, _PENALTIES[-1]).argmax()[None]]).unique()
            ends, values = self._climb(partial(lambda X, own: merit(judge(X[:, 0]), own), own=penalty), X[starts], each)
            with torch.no_grad():
                judged = _joined([judged, judge(ends)])
            starts, X = order.new_tensor([len(X) + values.argmax()]), torch.cat([X, ends])
            # A penalty ends a little outside a limit, so the next round aims further in by as much.
            excess = (judged[1] + z * judged[2])[starts[0]] / units[1]
            shift = (shift + 1.5 * excess).relu() * (penalty == _PENALTIES[-1])
        X = X[self.ranking(*judged)]
        return X[0] if self._is_safe(*judged[1:]).any() else self._surest(judge, X[:_STARTS], steps)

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


def _joined(parts: Iterable[Judged]) -> Judged:
    utility, mean, std = map(torch.cat, zip(*parts, strict=True))
    return utility, mean, std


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
