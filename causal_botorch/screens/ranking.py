"""Which action of a pool is nearest to the target, by the belief that is learned from all actions together."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..decision.closed_form.actions import ActionEstimate
from ..seeding import generator, seeded
from .distances import Distances, Moments
from .misses import Frame, Misses
from .model.belief import Screen
from .origin import TAILS, Origins

# How the note starts that no action is near the target.
NONE_NEAR = "No action is near the target."

# So many accounts of the target are taken, and each gets so many draws of the distances.
_HYPOTHESES = 128
_DRAWS_EACH = 3
# An error's scale has at least these degrees of freedom, so that their variance exists.
_LEAST_DOF = 3.0
# A target is a precise measurement of its origin if its noise is less than this share of one sample's.
_PRECISE = 0.2
# A chance under this share of the largest one says nothing, and the distances then rank the actions.
_NEGLIGIBLE_CHANCE = 1e-5
# With this chance, something is likelier to be so than not.
_PROBABLE = 0.5
# Under this chance of being best, the leader is in doubt.
_SURE = 0.8
# An action is near the target if it leaves less than this share of the control's distance, beyond the target's noise.
_NEAR = 0.5
# Under this chance, something is taken not to be so.
_UNLIKELY = 0.05
# Two actions are told apart when their distances differ by this many standard errors.
_STANDARD_ERRORS = 2.0
# No screen of ordinary size has more samples of an action.
_MOST_SAMPLES = 1e5
_TINY = 1e-300


class _Draws(NamedTuple):
    """`n` posterior draws for `k` actions.

    Attributes:
        distances: `n x k`.
        origin: The `n` actions that gave the target, with `k` for none.
        best: The `n` actions that are best.
        noise: The `n` variances of the target's noise, where an action gave it.
    """

    distances: Tensor
    origin: Tensor
    best: Tensor
    noise: Tensor


@dataclass(frozen=True)
class ScreenEstimate(ActionEstimate):
    """Ranks `k` actions by their chance of being best, with the target as evidence of what they do.

    Attributes:
        screen: The belief about the actions' means.
        count: The number of samples of which the target is the mean, if that is known.
    """

    screen: Screen
    count: int | None

    @cached_property
    def _frame(self) -> Frame:
        return Frame(self.screen, self.solver.target)

    @cached_property
    def _pool(self) -> Misses:
        return Misses(self._frame, self.screen.at(self.choices))

    @cached_property
    def _seen(self) -> Misses:
        """The misses of the control, and then of each treatment that was run, whether or not it is in the pool."""
        settings = self.screen.groups.settings
        control = self.screen.baseline[None]
        return Misses(self._frame, self.screen.at(torch.cat([control, settings[(settings != control).any(-1)]])))

    @cached_property
    def _origins(self) -> Origins:
        return Origins(self._pool, self._seen, self.count)

    @cached_property
    def _posterior(self) -> Distances:
        return Distances(self._pool, self._origins.design_effect)

    @cached_property
    def _drawn(self) -> _Draws:
        screen = self.screen
        origins = self._origins
        k = len(self.choices)
        hypotheses, which = origins.stratified(_HYPOTHESES)
        which = which.repeat_interleave(_DRAWS_EACH)
        origin = hypotheses.origin[which]
        noise = hypotheses.noise[which]
        posterior = self._posterior
        moments = Moments(*(field[which] for field in posterior.moments(hypotheses)))
        with seeded(self.seed):
            # The origin's size is part of the hypothesis. Every other action gets one of its own.
            drawn = origins.usual_sizes.multinomial(len(which) * k, replacement=True, generator=generator())
            sizes = origins.sizes[drawn].view(-1, k).where(origin[:, None] != torch.arange(k), 1.0)
            # Each error has a scale of its own, as the target's miss has. Few rows leave it further in doubt.
            rows = float(screen.groups.dof.mean()) + len(screen.fit.design) + 1
            dof = max(1 / (1 / TAILS + 1 / rows), _LEAST_DOF)
            distances = moments.draw(1 + (sizes - 1) * posterior.untried_share, dof)
        # What is wanted is the mean behind the target, which a slight noise and its block's offset only hide.
        has_known_error = self.count is not None or len(screen.groups.blocks) > 1
        origin_is_best = (origin < k) & (noise < _PRECISE * screen.fit.noise) & has_known_error
        return _Draws(distances, origin, origin.where(origin_is_best, distances.argmin(-1)), noise)

    @property
    def _reachable(self) -> bool:
        return True

    def draw(self, most: int, *, plain: bool = False) -> tuple[Tensor, Tensor]:
        """Return `n x k` draws of the distances and their `n` weights. They are made once, whatever is asked for."""
        distances = self._drawn.distances
        return distances, distances.new_full((len(distances),), 1 / len(distances))

    @cached_property
    def distances(self) -> Tensor:
        """The `k` posterior medians. Among many variables, that of the predicted mean is far from any likely one."""
        return self._drawn.distances.median(0).values

    def predicted_distance(self) -> float:
        """Return the posterior median of the leader's distance."""
        return float(self.distances[self.ranking[0]])

    @cached_property
    def odds(self) -> Tensor:
        """The `k` chances of being best."""
        drawn = self._drawn
        k = len(self.choices)

        def tally(actions: Tensor) -> Tensor:
            return actions.bincount(minlength=k + 1)[:k]

        # An origin's probability is known exactly, so the draws need only say how often it is the best action.
        origin_wins = drawn.best == drawn.origin
        wins = tally(drawn.best[origin_wins])
        trials = tally(drawn.origin)
        overall_rate = (wins.sum() + 0.5) / (trials.sum() + 1)
        rate = (wins + overall_rate) / (trials + 1)
        odds = self._origins.odds.sum((1, 2)) * rate + tally(drawn.best[~origin_wins]) / len(drawn.best)
        odds = odds * (odds > _NEGLIGIBLE_CHANCE * odds.max())
        return odds / odds.sum()

    @cached_property
    def ranking(self) -> list[int]:
        """The `k` positions, by falling chance of being best, unless that would put a gamble first.

        An untried action that is probably not the best may have the largest chance, and yet be far off otherwise. The
        action with the least expected distance then leads.
        """
        order = super().ranking
        if self._pool.means.is_new[order[0]] and self.odds[order[0]] < _PROBABLE:
            safest = int(self._drawn.distances.mean(0).argmin())
            return [safest, *(action for action in order if action != safest)]
        return order

    def unconfirmed(self) -> Tensor:
        """Return, for each of `k` actions that was never run, what it gains on the best that was if it is the origin.

        While an action of the pool may well have given the target, the search is for that one. The draws would send
        it to whatever is most in doubt, and may all agree on an untried leader for which only the target vouches.
        """
        chances = self._origins.odds.sum((1, 2))
        if chances.sum() < _UNLIKELY:
            return torch.zeros_like(chances)
        drawn = self._drawn
        seen = self._seen
        is_new = self._pool.means.is_new
        best_seen = (seen.distances.square() + seen.variance @ self._posterior.component_weights).min().sqrt()
        as_origin = drawn.distances[(drawn.origin[:, None] == torch.arange(len(chances))) & is_new]
        gain = (best_seen - as_origin).clamp_min(0).sum() / max(len(as_origin), 1)
        return is_new * chances * gain

    def untried_origins(self) -> tuple[Tensor, Tensor]:
        """Return the `k` chances that an action was never run and gave the target, and its gain on the leader if so."""
        drawn = self._drawn
        is_origin = (drawn.origin[:, None] == torch.arange(len(self.choices))) & self._pool.means.is_new
        leads = (drawn.distances[:, self.ranking[:1]] - drawn.distances) * is_origin
        return is_origin.double().mean(0), (leads.sum(0) / is_origin.sum(0).clamp_min(1)).clamp_min(0)

    def relative_variance(self) -> Tensor:
        """Return the `k` variances of the means over one sample's. The directions that are most in doubt count most."""
        variance = self._origins.variance_as_origin()
        along_nominal = variance[:, -1:] + self._pool.efficacy_error.norm(dim=-1, keepdim=True).square()
        variance = torch.cat([along_nominal, variance], -1)
        dimensions = torch.constant_pad_nd(self._frame.dimensions, (1, 0), 1.0)
        return variance.square() @ dimensions / (variance @ dimensions) / self.screen.fit.noise

    def notes(self) -> list[str]:
        """Return sentences that say if no action is near the target, or if more samples are needed."""
        if not self.screen.has_replicates:
            return self._far(0.0)
        variances = self._frame.noise.variance / self._frame.scale.square()
        of_target = self._origins.noises.max() + self._frame.offset_variance
        noise = float(of_target @ self._posterior.component_weights)
        return self._far(noise) + self._too_few(variances)

    def _far(self, noise: float) -> list[str]:
        """Say so if it is unlikely that any action is near. `noise` is the square that the target's noise explains."""
        control = float(self._seen.distances[0])
        limit = noise + max(_NEAR**2 * (control**2 - noise), noise)
        is_near = self._drawn.distances.square() <= limit
        if is_near.any(-1).double().mean() >= _UNLIKELY:
            return []
        text = (
            f"{NONE_NEAR} The best is about {self.predicted_distance():.3g} from it, and the control {control:.3g}, "
            "so the ranking says only which is least far. Try other levers, doses or combinations."
        )
        return [text]

    def _too_few(self, variances: Tensor) -> list[str]:
        """Say how many samples would tell a doubtful leader from the next action. `variances` are one sample's `m`."""
        if len(self.choices) < 2 or self.odds[self.ranking[0]] >= _SURE:
            return []
        pair = self.ranking[:2]
        names = list(self.solver.domain.by_label)
        text = f"The samples are too few to tell {names[pair[0]]!r} from {names[pair[1]]!r}"
        squares = self._drawn.distances[:, pair].square()
        gap = float(squares.diff().abs().median()) / _STANDARD_ERRORS
        # With n samples of each, the difference of the squares has the variance `linear / n + quadratic / n^2`.
        linear = 4 * float(variances.mean() * squares.mean(0).sum())
        quadratic = 4 * float(variances.square().sum())
        needed = (linear + math.sqrt(linear**2 + 4 * quadratic * gap**2)) / max(2 * gap**2, _TINY)
        if needed > _MOST_SAMPLES:
            return [f"{text}, and no screen of ordinary size would: they are about as near to the target."]
        rounded = int(float(f"{max(needed, 2):.1g}"))
        also = ""
        if self.count and self.count < rounded:
            also = f", and as many for the target, which has {self.count}"
        return [f"{text}. About {rounded:,} samples of each would do{also}."]
