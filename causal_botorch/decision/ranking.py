"""What the estimates of a pool share: a ranking of its actions, and each one's chance of being best."""

from abc import abstractmethod
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..spaces.region import Array
from .estimate import Estimate, interval

# Distances that differ by a smaller share are tied.
_TIE = 1e-12


class Ranking(Estimate):
    """An estimate of each of a pool's `k` actions."""

    @property
    @abstractmethod
    def odds(self) -> Tensor:
        """Their `k` chances of being best."""

    @cached_property
    def choices(self) -> Tensor:
        """The pool's `k x d` settings."""
        return self.solver.domain.choices.to(self.solver.target.values)

    @abstractmethod
    def draw(self, most: int) -> tuple[Tensor, Tensor]:
        """Return `n x k` draws of the actions' distances, and their `n` weights. `n` should be at most `most`."""

    def unconfirmed(self) -> Tensor:
        """Return the `k` distances that a first run of each action should gain, or 0 where only the draws can say."""
        return self.choices.new_zeros(len(self.choices))

    def relative_variance(self) -> Tensor:
        """Return the `k` variances of the predictions over that of one sample, on average over the mechanisms."""
        X = self.choices
        by_graph = [weight * belief.relative_variance(belief.mean(X), X).mean(-1) for weight, belief in self.beliefs]
        return torch.stack(by_graph).sum(0)

    def dose_intervals(self) -> tuple[Array, Array, Array]:
        """Return the lower and upper ends of the best action's `d` doses, and the chance that it applies each lever."""
        needed = self.odds @ (self.choices != 0).to(self.odds)
        for dose, switch in self._leading_belief.levers.switches.items():
            needed[dose] = needed[switch]
        return *interval(self.choices, self.odds), needed.cpu().numpy()

    def _columns(self, center: Tensor, draws: Tensor, weights: Tensor) -> dict[str, Array]:
        """Make the columns of `Recommendation.actions` from `k` predictions, `n x k` draws and their `n` weights."""
        lower, upper = interval(draws, weights)
        values = center.cpu().numpy()
        # Errors add to a distance, so that of a predicted mean may lie outside its interval, which is widened to it.
        return {
            self.solver.target.measure: values,
            "lower": np.minimum(lower, values),
            "upper": np.maximum(upper, values),
            "probability_best": self.odds.cpu().numpy(),
        }


def probability_best(distances: Tensor, weights: Tensor) -> Tensor:
    """Return the `k` weighted shares of `n x k` draws in which each action is the nearest. Ties are split."""
    wins = (distances <= distances.amin(-1, keepdim=True) * (1 + _TIE)).to(weights)
    return weights @ (wins / wins.sum(-1, keepdim=True))
