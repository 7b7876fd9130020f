"""The best setting so far, and how sure that is: what the closed form and the draws both answer."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..models.base import Belief, Beliefs, predicted
from ..models.sparsity import shrink
from ..models.student import half_width
from ..spaces.region import Array

# The probability of every reported interval.
LEVEL = 0.95
# A dose that nothing determines has an infinite variance. Its standard deviation is cut to this many typical doses.
_WIDEST_DOSE_STD = 1e3


def interval(values: Tensor, weights: Tensor) -> tuple[Array, Array]:
    """Return the ends of the central interval of each column of `n x k` values, with `n` weights."""
    tails = [(1 - LEVEL) / 2, (1 + LEVEL) / 2]
    ends = np.quantile(values.cpu().numpy(), tails, axis=0, weights=weights.cpu().numpy(), method="inverted_cdf")
    return ends[0], ends[1]


@dataclass(frozen=True)
class Estimate(ABC):
    """The best allowed setting, with its errors. Each part is worked out once, when it is first asked for.

    Attributes:
        beliefs: Each graph's weight and posterior.
        solver: Holds the target and the allowed settings, and finds the best one.
        shrink: Whether to count the target itself as evidence, where that can be done.
        seed: The seed of any random draws.
    """

    beliefs: Beliefs
    solver: Any
    shrink: bool
    seed: int

    @abstractmethod
    def _mean_draws(self) -> tuple[Tensor, Tensor]:
        """Return `n x p` draws of the true mean at `setting`, and their `n` weights, which sum to 1."""

    @abstractmethod
    def _best_doses(self, belief: Any) -> tuple[Tensor, Tensor]:
        """Return the `d` best doses under one graph, and their `d` variances."""

    @property
    def _leading_belief(self) -> Belief:
        """The posterior of the most probable graph."""
        _, belief = self.beliefs[0]
        return belief

    @cached_property
    def nearest(self) -> Tensor:
        """The `d` doses whose predicted mean is nearest to what is wanted."""
        return self.solver.on_average(self.beliefs)

    @property
    def setting(self) -> Tensor:
        """The `d` doses to recommend."""
        return self.nearest

    def distance(self, X: Tensor) -> Tensor:
        """Return the `k` distances to the target of the means that are predicted at `k x d` settings."""
        return self.solver.target.distance(predicted(self.beliefs, X))

    def predicted_distance(self) -> float:
        """Return the distance to the target of the mean that is predicted at `setting`."""
        return float(self.distance(self.setting[None]))

    def expected_distance(self) -> float:
        """Return the root mean square of the true distance at `setting`."""
        distances, weights = self.distance_draws(None)
        return float(weights @ distances.square()) ** 0.5

    def notes(self) -> list[str]:
        """Return sentences that a user should read before relying on this estimate."""
        return []

    def mean_draws(self, misfit: Tensor | None) -> tuple[Tensor, Tensor]:
        """Draw the true mean at `setting`, from each graph in proportion to its weight.

        Args:
            misfit: `p` variances to add to the error where the model lacks fit, or None.

        Returns:
            The `n x p` draws, and their `n` weights, which sum to 1.
        """
        means, weights = self._mean_draws()
        if misfit is not None:
            # The 1 keeps this stream apart from any that `_mean_draws` starts from the seed alone.
            normals = np.random.default_rng([self.seed, 1]).normal(size=means.shape)
            means = means + misfit.sqrt() * torch.from_numpy(normals).to(means)
        return means, weights

    def distance_draws(self, misfit: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return `n` draws of the true distance at `setting`, and their weights. `misfit` is as in `mean_draws`."""
        means, weights = self.mean_draws(misfit)
        return self.solver.target.distance(means), weights

    def table(self) -> tuple[dict[str, Array], list[int]] | None:
        """For a pool, return the columns of `Recommendation.actions` and the actions' positions from the best down."""
        return None

    def dose_intervals(self) -> tuple[Array, Array, Array]:
        """Say how sure each lever's best dose is, by a Student-t interval of probability `LEVEL`.

        Returns:
            The `d` lower ends, the `d` upper ends, and the `d` probabilities that a lever is needed at all.
        """
        region = self.solver.domain
        weights = np.array([weight for weight, _ in self.beliefs])
        means, variances, needed = np.stack([self._of_graph(belief) for _, belief in self.beliefs], 1)
        center = weights @ means
        std = np.sqrt(weights @ (variances + (means - center) ** 2))
        half = std * half_width(float(self._leading_belief.dof.min()), LEVEL)
        return (center - half).clip(region.lower), (center + half).clip(None, region.upper), weights @ needed

    def _of_graph(self, belief: Belief) -> tuple[Array, Array, Array]:
        """Return one graph's `d` best doses, their variances, and the probability that each lever is needed."""
        region = self.solver.domain
        doses, variance = (part.cpu().numpy() for part in self._best_doses(belief))
        variance = variance.clip(0, (_WIDEST_DOSE_STD * region.unit) ** 2) * region.free
        needed = self._needed(belief, doses, variance) * region.free
        return doses, variance, np.where(region.forced, 1.0, needed)

    def _needed(self, belief: Any, doses: Array, variance: Array) -> Array:
        """Return the probability that each of `d` doses is not zero, treating their estimates as independent."""
        return shrink(doses, variance, self.solver.domain.unit).probability
