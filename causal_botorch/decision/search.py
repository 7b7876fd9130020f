"""The best setting by posterior draws, for any model, target and space."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.special
import torch
from torch import Tensor

from ..definition.levers import key_of
from ..models.base import Belief, Beliefs
from ..seeding import balanced_normals, seeded
from ..spaces.actions import Actions
from ..spaces.ascent import ascend
from ..spaces.search import by_autograd
from .closed_form.solver import Solver, Terms
from .least_squares import least_squares

# The chance with which a recommendation is to keep all its limits.
SURE = 0.95
# A search leaves each limit less risk than that, since it favours the settings whose error happens to flatter them. All
# limits together get the second share. A search's end may have the third times its risk.
_RISK_OF_ONE = 0.02
_RISK_OF_ALL = 0.04
_RISK_TOLERANCE = 1.25
# With at least so many draws, a quantile is read from them. With fewer, it follows from their mean and spread.
_DRAWS_FOR_QUANTILES = 200
# A search starts from the best few of the tried settings and of so many random ones.
_RANDOM_CANDIDATES = 128
_STARTS = 3
# So many leaders, and as many of the tried settings, are judged again with more draws.
_FINALISTS = 12
# The most steps towards an optimum, and towards that of one draw, which need only be rough.
_STEPS = 60
_ROUGH_STEPS = 15
# A step of least squares takes a pass for each targeted variable. Beyond so many, the gradient alone is cheaper.
_MOST_SQUARES = 16
# The method of multipliers has a round for each of these penalties, and each round has at most so many steps.
_PENALTIES = (300.0, 3000.0, 3000.0)
_STEPS_A_ROUND = 20
# Under this penalty the best start is one that is promising, and not far past a limit.
_LENIENT_PENALTY = 10.0
# A penalty ends a little outside a limit, so the next round aims further in, by this multiple of the excess.
_OVERCORRECTION = 1.5
# The least of several margins is smoothed with this sharpness.
_SHARPNESS = 8.0
_SLICE = 256
_TINY = 1e-200


class Judgement(NamedTuple):
    """What the draws say of `r` settings and `l` constraints.

    Attributes:
        utility: The `r` expected utilities.
        excess: The `r x l` expected amounts by which the constraints are broken. Negative means kept.
        std: The `r x l` standard deviations of Gaussians that have the same tails on the side that breaks them.
        chance: The `r` shares of the draws that keep all.
    """

    utility: Tensor
    excess: Tensor
    std: Tensor
    chance: Tensor

    @classmethod
    def joined(cls, parts: Iterable["Judgement"]) -> "Judgement":
        return cls(*map(torch.cat, zip(*parts, strict=True)))

    @property
    def is_safe(self) -> Tensor:
        """Which settings keep the constraints with the margin that a search must leave."""
        has_margin = torch.special.ndtr(self.excess / self.std) <= _RISK_TOLERANCE * _risk(self.excess)
        return has_margin.all(-1) & (self.chance >= SURE)

    @property
    def safety(self) -> Tensor:
        """An increasing function of the least number of standard deviations by which a constraint is kept."""
        scores = self.excess / (self.std + 1e-9 * self.excess.abs())
        return -(_SHARPNESS * scores.asinh()).logsumexp(-1)


Judge = Callable[[Tensor], Judgement]


def spread_of(values: Tensor) -> Tensor:
    """A unit for each column of `r x ...` values: their mean distance from their median, or 1 if they are equal."""
    spread = (values - values.median(0).values).abs().mean(0)
    return spread.where(spread > 0, 1.0)


def by_monte_carlo(solver: Any, terms: Terms, starts: Tensor | None = None) -> Tensor:
    """The method of a `MonteCarloSolver`. It climbs from `k x d` starts, if any are given."""
    return solver.best(partial(solver.judge, terms), _STEPS, starts)


@dataclass(frozen=True)
class MonteCarloSolver(Solver):
    """Finds the highest expected utility among the settings that are likely to keep every constraint.

    If none is, it finds the setting with the best chance. With a target of values, the utility falls with the
    *expected* squared distance, so the result does not leap to where nothing is known.

    Attributes:
        tried: The `k x d` settings that have results.
        draws: How many draws a search averages.
        final_draws: How many judge its results.
        requirement: Maps `r x d` settings to `r` numbers that must not be positive, beside the target's limits.
    """

    tried: Tensor
    draws: int
    final_draws: int
    requirement: Callable[[Tensor], Tensor] | None = None

    @property
    def _is_constrained(self) -> bool:
        return self.target.has_limits or self.requirement is not None

    @property
    def _has_utility(self) -> bool:
        return bool(self.target.count) or self.target.has_objective

    @cached_property
    def candidates(self) -> Tensor:
        """`k x d` allowed settings, the same each time: a pool's actions, or else tried settings and random ones."""
        if isinstance(self.domain, Actions):
            return self.domain.choices.to(self.tried)
        with seeded(0):
            drawn = self.domain.sample(_RANDOM_CANDIDATES)
        tried = self.domain.allowed(self.tried.numpy(force=True))
        return self.tensor(np.concatenate([tried, drawn, self.domain.allowed(self.domain.anchor[None])]))

    def terms(self, beliefs: Beliefs, draws: int) -> Terms:
        """So many fixed draws of each graph's system, with the target's values."""
        return [(weight, belief.pointwise_draws(draws), self.target.filled) for weight, belief in beliefs]

    def judge(self, terms: Terms, X: Tensor) -> Judgement:
        """Judge `r x d` settings. Each term's system may be a batch of draws, which share its weight."""
        target = self.target
        parts = [system(X).reshape(-1, len(X), len(target.known)) for _, system, _ in terms]
        weights = torch.cat(
            [X.new_full((len(part),), w / len(part)) for (w, _, _), part in zip(terms, parts, strict=True)]
        )
        means = torch.cat(parts)
        if target.count:
            misses = torch.cat([part - wanted for (_, _, wanted), part in zip(terms, parts, strict=True)])
            squares = weights @ (misses * target.weight).square().sum(-1) + _TINY
            # The log keeps the slope of a distance that falls by many digits, but no penalty could balance it.
            utility = -squares.sqrt() if self._is_constrained else -squares.log()
        else:
            utility = weights @ target.utility(means)

        violations = target.violations(means)
        if self.requirement is not None:
            violations = torch.cat([violations, self.requirement(X)[:, None].expand(len(means), -1, -1)], -1)
        excess = torch.einsum("s,srl->rl", weights, violations)
        chance = weights @ (violations <= 0).all(-1).to(weights)
        return Judgement(utility, excess, _tail_std(violations - excess, weights), chance)

    def on_average(self, beliefs: Beliefs) -> Tensor:
        X, order = self.ranked(beliefs)
        return X[order[0]]

    def ranked(self, beliefs: Beliefs) -> tuple[Tensor, Tensor]:
        """Return the candidates followed by the ends of the search, and their positions from the best down."""
        rough = partial(self.judge, self.terms(beliefs, self.draws))
        # A limit is kept or broken in the tails, of which a few draws know little. So those only pick the starts.
        climbs_precisely = self._is_constrained and self.final_draws > self.draws
        X, judged = self._judged(rough, self.candidates)
        if not climbs_precisely:
            X, judged = self._searched(rough, X, judged, _STEPS)
        order = self._ranking(judged)
        if self.final_draws == self.draws and not self._is_constrained:
            return X, order

        keys = {key_of(row) for row in self.tried}
        was_tried = torch.tensor([key_of(row) in keys for row in X], device=X.device)
        by_promise = judged.utility.masked_fill(judged.chance < 0.5, -torch.inf).argsort(descending=True, stable=True)
        best_tried = by_promise[was_tried[by_promise]][:_FINALISTS]
        finalists = torch.cat([order[:_FINALISTS], best_tried, self._starts(X, judged)]).unique()
        precise = partial(self.judge, self.terms(beliefs, self.final_draws))
        found, final = self._judged(precise, X[finalists])
        if climbs_precisely:
            found, final = self._searched(precise, found, final, _STEPS)
        ends = found[len(finalists) :]
        positions = torch.cat([finalists, len(X) + torch.arange(len(ends)).to(finalists)])
        # A tried setting was not picked for its error, so it needs no more than the promised chance.
        leaders = positions[self._ranking(final, torch.constant_pad_nd(was_tried[finalists], (0, len(ends))))]
        return torch.cat([X, ends]), torch.cat([leaders, order[~torch.isin(order, leaders)]])

    def for_draws(self, belief: Belief, count: int) -> Tensor:
        return self.optima(belief, balanced_normals(count, belief.draw_size).to(self.tried))

    def optima(self, belief: Belief, normals: Tensor) -> Tensor:
        """The `k x d` rough optima of the systems that `k x draw_size` standard normals stand for."""
        if self._is_constrained:
            judges = [partial(self.judge, [(1.0, belief.draw(row)[0], self.target.filled)]) for row in normals]
            return torch.stack([self.best(judge, _ROUGH_STEPS // len(_PENALTIES)) for judge in judges])
        systems, _ = belief.draw(normals)
        with torch.no_grad():
            utilities = torch.cat([self.target.utility(systems(part)) for part in self.candidates.split(_SLICE)], -1)
        starts = self.candidates[utilities.argmax(-1)]
        if isinstance(self.domain, Actions):
            return starts
        target = self.target
        if target.is_plain and target.count <= _MOST_SQUARES:

            def misses(X: Tensor) -> Tensor:
                return ((systems(X) - target.filled) * target.weight)[..., target.known]

            return least_squares(misses, target.count, self.domain, starts)

        def total(X: Tensor) -> Tensor:
            """One search serves all: setting `k` of each `k x d` batch is scored by system `k` alone."""
            utility = self.target.utility(systems(X[..., None, :]))[..., 0]
            return -(utility.square().sum(-1) + _TINY).log() if self.target.count else utility.sum(-1)

        objective = by_autograd(total, starts)
        ends, _ = ascend(self.domain, objective, starts[None].numpy(force=True), tolerance=1e-4, maxiter=_ROUGH_STEPS)
        return self.tensor(ends[0])

    def best(self, judge: Judge, steps: int, starts: Tensor | None = None) -> Tensor:
        """The `d` best values by this judge. The search starts from the candidates, or from `k x d` other starts."""
        X, judged = self._judged(judge, self.candidates if starts is None else starts)
        X, judged = self._searched(judge, X, judged, steps)
        return X[self._ranking(judged)[0]]

    @torch.no_grad()
    def _judged(self, judge: Judge, X: Tensor) -> tuple[Tensor, Judgement]:
        return X, Judgement.joined(map(judge, X.split(_SLICE)))

    def _starts(self, X: Tensor, judged: Judgement) -> Tensor:
        """The positions of those of `r x d` settings from which a search should start."""
        starts = [self._ranking(judged)[:_STARTS]]
        merit = judged.utility
        if self._is_constrained and self._has_utility:
            # Experiments gather just outside the margin. They are not safe, but they are the best places to start.
            merit = merit_of(units_of(judged), _LENIENT_PENALTY, 0.0, judged)
            starts += [merit.argmax()[None], merit_of(units_of(judged), _PENALTIES[-1], 0.0, judged).argmax()[None]]
        # Each option may have an optimum of its own, which no small step leads to.
        grid = self.domain.grid
        options = [X[:, list(choice)] == 1 for choice in grid.choices]
        options += [torch.stack([X[:, switch] == 0, X[:, switch] == 1], -1) for switch in grid.switches.values()]
        for is_taken in options:
            by_option = merit[:, None].where(is_taken, -torch.inf).max(0)
            starts.append(by_option.indices[by_option.values.argsort(descending=True, stable=True)[:_STARTS]])
        return torch.cat(starts).unique()

    def _searched(self, judge: Judge, X: Tensor, judged: Judgement, steps: int) -> tuple[Tensor, Judgement]:
        """Search from the best of `r x d` judged settings. Returns them and then the ends, with their judgement."""
        if isinstance(self.domain, Actions):
            return X, judged

        def add(ends: Tensor, at_ends: Judgement) -> tuple[Tensor, Judgement]:
            return torch.cat([X, ends]), Judgement.joined([judged, at_ends])

        starts = X[self._starts(X, judged)]
        if not self._is_constrained:
            return add(*self._climb(judge, lambda judgement: judgement.utility, starts, steps))
        if self._has_utility:
            X, judged = add(*self._with_multipliers(judge, starts, units_of(judged), min(steps, _STEPS_A_ROUND)))
            if judged.is_safe.any():
                return X, judged
        surest = X[self._ranking(judged)[:_STARTS]]
        return add(*self._climb(judge, lambda judgement: judgement.safety, surest, steps))

    def _with_multipliers(self, judge: Judge, starts: Tensor, units: "_Units", steps: int) -> tuple[Tensor, Judgement]:
        """The ends of all rounds of the method of multipliers. Each round goes on from the best end of the last."""
        shift = torch.zeros_like(units.excess)
        rounds = []
        for penalty in _PENALTIES:
            merit = partial(merit_of, units, penalty, shift)
            ends, at_ends = self._climb(judge, merit, starts, steps)
            rounds.append((ends, at_ends))
            best = int(merit(at_ends).argmax())
            starts = ends[best, None]
            if penalty == _PENALTIES[-1]:
                shift = (shift + _OVERCORRECTION * _excess_with_margin(at_ends)[best] / units.excess).relu()
        return torch.cat([ends for ends, _ in rounds]), Judgement.joined(at_ends for _, at_ends in rounds)

    def _climb(
        self, judge: Judge, merit: Callable[[Judgement], Tensor], starts: Tensor, steps: int
    ) -> tuple[Tensor, Judgement]:
        objective = by_autograd(lambda X: merit(judge(X[:, 0])), starts)
        tolerance = 1e-6 if self.target.is_plain and not self._is_constrained else 1e-8
        found, _ = ascend(self.domain, objective, starts[:, None].numpy(force=True), tolerance=tolerance, maxiter=steps)
        ends = self.tensor(found[:, 0])
        with torch.no_grad():
            return ends, judge(ends)

    def _ranking(self, judged: Judgement, needs_no_margin: Tensor | None = None) -> Tensor:
        """The `r` positions of judged settings: the safe ones by their utility, and then the others by their chance."""
        by_utility = judged.utility.nan_to_num(-torch.inf).argsort(descending=True, stable=True)
        if not self._is_constrained:
            return by_utility
        by_safety = judged.safety.argsort(descending=True, stable=True)
        # A long upper tail makes a hopeless setting look few deviations from its limit, so the chance comes first.
        by_safety = by_safety[judged.chance[by_safety].argsort(descending=True, stable=True)]
        if not self._has_utility:
            return by_safety
        is_safe = judged.is_safe
        if needs_no_margin is not None:
            is_safe = is_safe | (needs_no_margin & (judged.chance >= SURE))
        return torch.cat([by_utility[is_safe[by_utility]], by_safety[~is_safe[by_safety]]])


class _Units(NamedTuple):
    """How much the utility and the `l` excesses vary over the space."""

    utility: Tensor
    excess: Tensor


def units_of(judged: Judgement) -> _Units:
    """The units of `merit_of`, from the judgement of settings all over the space."""
    return _Units(spread_of(judged.utility), spread_of(judged.excess))


def _risk(excess: Tensor) -> float:
    """The chance of being broken that a search leaves each of the `l` constraints of `r x l` excesses."""
    return min(_RISK_OF_ONE, _RISK_OF_ALL / max(1, excess.shape[-1]))


def _margin(excess: Tensor) -> float:
    """The same in standard deviations."""
    return float(scipy.special.ndtri(1 - _risk(excess)))


def _tail_std(deviations: Tensor, weights: Tensor) -> Tensor:
    """The `r x l` standard deviations that fit the upper tails of `s x r x l` deviations, with their `s` weights."""
    upper_std = (2 * torch.einsum("s,srl->rl", weights, deviations.relu().square()) + _TINY).sqrt()
    if len(weights) < _DRAWS_FOR_QUANTILES or not deviations.numel() or weights.min() < weights.max():
        return upper_std
    # A mixture's tail can be far from a Gaussian's. The draws from half of the risk to one and a half stand for it.
    count = _risk(deviations) * len(weights)
    quantile = deviations.topk(round(1.5 * count) + 1, 0).values[round(0.5 * count) :].mean(0)
    return (quantile / _margin(deviations)).maximum(upper_std / 10)


def _excess_with_margin(judged: Judgement) -> Tensor:
    """The `r x l` quantiles that must not be positive."""
    return judged.excess + _margin(judged.excess) * judged.std


def merit_of(units: _Units, penalty: float, shift: Tensor | float, judged: Judgement) -> Tensor:
    """The `r` utilities in their unit, less a penalty on the squares by which the limits' margins are passed."""
    excess = _excess_with_margin(judged) / units.excess + shift
    return judged.utility / units.utility - penalty * excess.relu().square().sum(-1)
