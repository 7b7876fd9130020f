"""The best setting so far, and how sure that is. Each case has its own kind of estimate."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..models.base import Belief, Beliefs, Goal, predicted
from ..models.equations import DENSE
from ..models.sparsity import shrink
from ..models.student import half_width
from ..seeding import balanced_normals
from ..spaces.region import Array
from .closed_form.solver import Solver
from .response import effect, influence

# The probability of every reported interval.
LEVEL = 0.95

# `mean_draws` takes as many pairs of draws as fit a budget of numbers, within these bounds.
_NUMBERS_IN_DRAWS = 1_000_000
_FEWEST_PAIRS = 64
_MOST_PAIRS = 1024

# `DrawnEstimate` solves for the best setting of each draw, so it takes fewer with each further block of levers.
_MOST_SOLVED_DRAWS = 128
_FEWEST_SOLVED_DRAWS = 8
_LEVERS_IN_BLOCK = 50

# A dose that nothing determines has an infinite variance. Its standard deviation is cut to this many typical doses.
_WIDEST_DOSE_STD = 1e3
# A pseudo-inverse is not attempted where `m * min(d, m)` is larger than this, for `m` targeted variables.
_LARGEST_PSEUDO_INVERSE = 25 * DENSE**2


class _Doses(NamedTuple):
    """One graph's `d` best doses, their variances, and the probability that each lever is needed."""

    mean: Array
    variance: Array
    probability_needed: Array


@dataclass(frozen=True)
class Estimate:
    """The best continuous doses, with errors that are linearized in those of the mechanisms.

    Attributes:
        beliefs: Each graph's weight and posterior.
        solver: Holds the target and the allowed settings, and finds the best one.
        shrink: Whether to count the target itself as evidence, in the subclasses that can.
        seed: The seed of any random draws.
    """

    beliefs: Beliefs
    solver: Solver
    shrink: bool
    seed: int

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

    def notes(self) -> list[str]:
        """Return sentences that a user should read before relying on this estimate."""
        return []

    def _errors(self, belief: Belief) -> tuple[Tensor, Tensor]:
        """Return the `p` predicted means at `setting`, and the `p` posterior variances of the mechanisms there."""
        X = self.setting[None]
        mean = belief.mean(X)
        variance = belief.noise_variance * belief.relative_variance(mean, X)[0]
        return mean[0], variance

    def _drawn_means(self, belief: Belief, normals: Tensor) -> Tensor:
        """Turn `n x p` standard normals into `n x p` draws of the true mean at `setting`."""
        mean, variance = self._errors(belief)
        return mean + belief.tangent(self.setting).propagate(normals * variance.sqrt())

    def expected_distance(self) -> float:
        """Return the root mean square of the true distance at `setting`.

        Its square is `|mean - target|^2 + sum_i |A[:, i]|^2 variance_i`, averaged over the graphs.
        """
        target = self.solver.target
        total = 0.0
        for weight, belief in self.beliefs:
            mean, variance = self._errors(belief)
            spread = influence(target, belief.tangent(self.setting)) @ variance
            total += weight * float(target.distance(mean).square() + spread)
        return total**0.5

    def mean_draws(self, misfit: Tensor | None) -> tuple[Tensor, Tensor]:
        """Draw the true mean at `setting`, from each graph in proportion to its weight.

        Args:
            misfit: `p` variances to add to the error where the model lacks fit, or None.

        Returns:
            The `n x p` draws, and their `n` weights, which sum to 1.
        """
        p = len(self.solver.target.known)
        pairs = min(_MOST_PAIRS, max(_FEWEST_PAIRS, _NUMBERS_IN_DRAWS // p))
        draws = []
        weights = []
        for weight, belief in self.beliefs:
            count = 2 * math.ceil(weight * pairs)
            draws.append(self._drawn_means(belief, balanced_normals(count, p).to(self.setting)))
            weights.append(self.setting.new_full((count,), weight / count))
        means = torch.cat(draws)
        if misfit is not None:
            # The 1 keeps this stream apart from any that `_drawn_means` starts from the seed alone.
            normals = np.random.default_rng([self.seed, 1]).normal(size=means.shape)
            means = means + misfit.sqrt() * self.solver.tensor(normals)
        return means, torch.cat(weights)

    def distance_draws(self, misfit: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return `n` draws of the true distance at `setting`, and their weights. `misfit` is as in `mean_draws`."""
        means, weights = self.mean_draws(misfit)
        return self.solver.target.distance(means), weights

    def table(self) -> tuple[dict[str, Array], list[int]] | None:
        """For a pool, return the columns of `Recommendation.actions` and the actions' positions from the best down."""
        return None

    def _drawn_expected_distance(self) -> float:
        """Estimate `expected_distance` from draws, for subclasses that have no closed form."""
        distances, weights = self.distance_draws(None)
        return float(weights @ distances.square()) ** 0.5

    def _best_goal(self, belief: Belief) -> Goal:
        """Return the goal at one graph's best setting, about which the doses' errors are linearized."""
        return belief.goal_at(self.solver.for_system(belief.mean))

    def dose_intervals(self) -> tuple[Array, Array, Array]:
        """Say how sure each lever's best dose is, by a Student-t interval of probability `LEVEL`.

        Returns:
            The `d` lower ends, the `d` upper ends, and the `d` probabilities that a lever is needed at all.
        """
        weights = np.array([weight for weight, _ in self.beliefs])
        by_graph = [self._of_graph(belief) for _, belief in self.beliefs]
        means = np.stack([doses.mean for doses in by_graph])
        variances = np.stack([doses.variance for doses in by_graph])
        needed = np.stack([doses.probability_needed for doses in by_graph])

        center = weights @ means
        std = np.sqrt(weights @ (variances + (means - center) ** 2))
        half = std * half_width(float(self._leading_belief.dof.min()), LEVEL)
        region = self.solver.domain
        lower = (center - half).clip(region.lower)
        upper = (center + half).clip(None, region.upper)
        return lower, upper, weights @ needed

    def _of_graph(self, belief: Belief) -> _Doses:
        """Estimate the best doses under one graph. A lever that the space fixes has no variance."""
        region = self.solver.domain
        goal = self._best_goal(belief)
        doses = goal.setting.cpu().numpy()
        errors = belief.noise_variance * belief.relative_variance(goal.mean[None], goal.setting[None])[0]
        variance = self._dose_variance(belief, goal, errors).cpu().numpy()
        variance = variance.clip(0, (_WIDEST_DOSE_STD * region.unit) ** 2) * region.free
        needed = self._needed(belief, doses, variance) * region.free
        return _Doses(doses, variance, np.where(region.forced, 1.0, needed))

    def _needed(self, belief: Belief, doses: Array, variance: Array) -> Array:
        """Return the probability that each of `d` doses is not zero, treating their estimates as independent."""
        return shrink(doses, variance, self.solver.domain.unit).probability

    def _dose_variance(self, belief: Belief, goal: Goal, errors: Tensor) -> Tensor:
        """Carry the mechanisms' errors through the least-squares solution: `((A D)^+ A)^2 @ errors`.

        Args:
            belief: The posterior of one graph.
            goal: The goal at its best setting.
            errors: The `p` posterior variances of the mechanisms there.

        Returns:
            The `d` variances of the best doses.
        """
        target = self.solver.target
        region = self.solver.domain
        if target.count * min(len(belief.levers), target.count) > _LARGEST_PSEUDO_INVERSE:
            return variance_by_label(belief, errors)
        equations = belief.tangent(goal.setting)
        # In typical doses, the pseudo-inverse does not depend on the levers' units, and leaves fixed levers alone.
        unit = self.solver.tensor(region.unit * region.free)
        inverse = errors.new_zeros(len(unit), len(errors))
        inverse[:, target.known] = unit[:, None] * torch.linalg.pinv(effect(target, equations) * unit)
        sensitivity = equations.propagate.transposed(inverse * target.weight)
        return sensitivity.square() @ errors


def variance_by_label(belief: Belief, errors: Tensor) -> Tensor:
    """Compute the doses' variances from the nominal effects `D`, as if each lever alone corrected what it shifts.

    Args:
        belief: The posterior whose levers give `D`.
        errors: The `p` posterior variances of the mechanisms.

    Returns:
        The `d` values `sum_i D_il^2 errors_i / (sum_i D_il^2)^2`, which are infinite for a lever that shifts nothing.
    """
    lever, variable, amount = (column.to(errors.device) for column in belief.levers.shifts)
    squared_norm = errors.new_zeros(len(belief.levers)).index_add(0, lever, amount.square())
    weighted_errors = torch.zeros_like(squared_norm).index_add(0, lever, amount.square() * errors[variable])
    return (weighted_errors / squared_norm.square()).nan_to_num(nan=torch.inf)


class DrawnEstimate(Estimate):
    """An estimate for learned effects, whose doses' errors come from posterior draws.

    The best dose is far from linear in an effect that may be near zero, so linearizing would mislead.
    """

    def _dose_variance(self, belief: Belief, goal: Goal, errors: Tensor) -> Tensor:
        blocks = 1 + len(belief.levers) // _LEVERS_IN_BLOCK
        count = max(_FEWEST_SOLVED_DRAWS, _MOST_SOLVED_DRAWS // len(self.beliefs) // blocks**2)
        return (self.solver.for_draws(belief, count) - goal.setting).square().mean(0)
