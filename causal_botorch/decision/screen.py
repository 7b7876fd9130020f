"""Which action of a pool is nearest to the target, by the belief that is learned from all actions together."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..models.screen.belief import Means, Screen
from ..seeding import seeded
from .actions import ActionEstimate, interval
from .origin import NOISES, USUAL_NOISE, Origins

# Draws are made in slices of about this many numbers, and take about this many in all.
_SLICE, _BUDGET = 400_000, 1_500_000
_LEAST_DRAWS, _MOST_DRAWS = 48, 400
# The fit takes its variances and programmes as known, so distances stray further than it expects: by this factor,
# and more with few rows.
_WIDER, _FEW_ROWS = 1.35, 8
# Under this chance of being best, the leader is in doubt.
_SURE, _DOUBT = 0.8, 0.05


@dataclass(frozen=True)
class ScreenEstimate(ActionEstimate):
    """For `k` actions.

    Attributes:
        count: The samples of which the target is the mean, if known.
    """

    screen: Screen
    count: int | None

    @cached_property
    def _means(self) -> Means:
        return self.screen.at(self.choices)

    @cached_property
    def _origins(self) -> Origins:
        return Origins(self._means, self.solver.target, self.count)

    @cached_property
    def _drawn(self) -> tuple[Tensor, Tensor, Tensor]:
        """`n x k` distances, the `n` origins and the `n` best actions."""
        size = self._means.draw_size
        count = min(max(_BUDGET // size, _LEAST_DRAWS), _MOST_DRAWS)
        quantiles = (torch.arange(count, dtype=torch.float64) + 0.5) / count
        with seeded(self.seed):
            parts = [self._origins.draw(part) for part in quantiles.split(max(1, _SLICE // size))]
        distances, origin, is_best = (torch.cat(part) for part in zip(*parts, strict=True))
        middle = distances.median(0).values.clamp_min(1e-300)
        rows = float(self.screen.groups.dof.mean()) + len(self.screen.fit.design) + 1
        distances = middle * (distances / middle) ** min(_WIDER + _FEW_ROWS / rows, 2.0)
        return distances, origin, origin.where(is_best, distances.argmin(-1))

    @property
    def _reachable(self) -> bool:
        return True

    def draw(self, most: int, *, plain: bool = False) -> tuple[Tensor, Tensor]:
        distances = self._drawn[0]
        return distances, distances.new_full((len(distances),), 1 / len(distances))

    @cached_property
    def distances(self) -> Tensor:
        """The posterior medians. Among many variables, that of the predicted mean is far below any likely one."""
        return self._drawn[0].median(0).values

    def predicted_distance(self) -> float:
        return float(self.distances[self.ranking[0]])

    @cached_property
    def odds(self) -> Tensor:
        # An origin's probability is known exactly, so the draws need only say how often it is the best action.
        (_, origin, best), k = self._drawn, len(self.choices)
        wins, draws, others = (
            x.bincount(minlength=k + 1)[:k] for x in (best[best == origin], origin, best[best != origin])
        )
        rate = (wins + (wins.sum() + 0.5) / (draws.sum() + 1)) / (draws + 1)
        odds = self._origins.odds.sum((1, 2))[:k] * rate + others / len(best)
        # Chances this small say nothing, and the distances then rank the actions.
        odds = odds * (odds > 1e-5 * odds.max())
        return odds / odds.sum()

    def unconfirmed(self) -> Tensor:
        # An action that leads only by the target's word has yet to be seen to do so.
        return _DOUBT * self.odds * self._means.is_new * (self.distances.mean() - self.distances).clamp_min(0)

    def relative_variance(self) -> Tensor:
        # The directions in which a mean is most in doubt count most.
        means, p = self._means, len(self.screen.center)
        label = self.screen.noise.whiten(means.label_error).square().sum(-1, True)
        variance = self._origins.variance_as_origin()
        variance = torch.cat([variance[:, -1:] + label, variance], -1)
        sizes = variance.new_tensor([1] * (variance.shape[1] - 1) + [max(0, p - variance.shape[1] + 1)])
        return variance.square() @ sizes / (variance @ sizes) / self.screen.fit.noise

    def notes(self) -> list[str]:
        if not self.screen.has_replicates:
            return self._far(0.0)
        target = self.solver.target
        variances = (self.screen.noise.variance * target.weight.square())[target.known]
        fitting = float((self._origins.odds.sum((0, 1)) @ NOISES.log()).exp())
        share = 1 / self.count if self.count else min(fitting, USUAL_NOISE)
        return self._far(share * float(variances.sum())) + self._too_few(variances)

    def _far(self, noise: float) -> list[str]:
        """If every action surely leaves half of the control's distance, beyond the square that the `noise` explains."""
        least, control = float(interval(*self.draws)[0].min()), self._origins.control_distance
        if least**2 - noise <= max((control**2 - noise) / 4, noise):
            return []
        return [
            f"No action is near the target. The best is about {self.predicted_distance():.3g} from it, and the "
            f"control {control:.3g}. Try other levers, doses or combinations."
        ]

    def _too_few(self, variances: Tensor) -> list[str]:
        if len(self.choices) < 2 or self.odds[self.ranking[0]] >= _SURE:
            return []
        pair, names = self.ranking[:2], list(self.solver.domain.by_label)
        squares = self._drawn[0][:, pair].square()
        gap = max(float(squares.diff().abs().median()), 1e-9 * float(variances.sum()))
        # With n samples of each, the gap has the variance `a / n + b / n^2`. It is to be two standard errors.
        a, b = 4 * float(variances.mean() * squares.mean(0).sum()), 4 * float(variances.square().sum())
        needed = 2 * (a + math.sqrt(a**2 + b * gap**2)) / gap**2
        text = f"The samples are too few to tell {names[pair[0]]!r} from {names[pair[1]]!r}"
        if needed > 1e5:
            return [f"{text}, and no screen of ordinary size would: they are about as near to the target."]
        needed = int(float(f"{max(needed, 2):.1g}"))
        also = f", and as many for the target, which has {self.count}" if self.count and self.count < needed else ""
        return [f"{text}. About {needed:,} samples of each would do{also}."]
