"""The best setting so far, and how sure that is. Each case has its own kind of estimate."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..models.base import Belief, Beliefs, Goal, predicted
from ..models.equations import DENSE
from ..models.sparsity import shrink
from ..models.student import half_width
from ..seeding import balanced_normals
from ..spaces.region import Array
from .response import effect, influence
from .solver import Solver

LEVEL = 0.95
_DRAWS = 128


@dataclass(frozen=True)
class Estimate:
    """Continuous doses, whose errors are linearized in those of the mechanisms.

    Attributes:
        shrink: Whether to use what is known of targets, where the case has such knowledge.
        seed: Of any draws.
    """

    beliefs: Beliefs
    solver: Solver
    shrink: bool
    seed: int

    @cached_property
    def nearest(self) -> Tensor:
        """The `d` doses whose predicted mean is nearest to what is wanted."""
        return self.solver.on_average(self.beliefs)

    @property
    def setting(self) -> Tensor:
        """The `d` doses to recommend."""
        return self.nearest

    def distance(self, X: Tensor) -> Tensor:
        """The distances to the target of the means predicted at `k x d` settings."""
        return self.solver.target.distance(predicted(self.beliefs, X))

    def predicted_distance(self) -> float:
        """That of `setting`."""
        return float(self.distance(self.setting[None]))

    def notes(self) -> list[str]:
        """What a user should know before relying on it."""
        return []

    def _errors(self, belief: Belief) -> tuple[Tensor, Tensor]:
        """At `setting`, the `p` means, and the `p` variances of the mechanisms' errors."""
        X = self.setting[None]
        mean = belief.mean(X)
        return mean[0], belief.noise_variance * belief.relative_variance(mean, X)[0]

    def _drawn_means(self, belief: Belief, normals: Tensor) -> Tensor:
        """Turn `n x p` standard normals into draws of the true mean at `setting`."""
        mean, variance = self._errors(belief)
        return mean + belief.tangent(self.setting).propagate(normals * variance.sqrt())

    def expected_distance(self) -> float:
        """`sqrt(|mean - target|^2 + sum_i |A[:, i]|^2 variance_i)` at `setting`, over the graphs."""
        target, total = self.solver.target, 0.0
        for weight, belief in self.beliefs:
            mean, errors = self._errors(belief)
            spread = influence(target, belief.tangent(self.setting)) @ errors
            total += weight * float(target.distance(mean).square() + spread)
        return total**0.5

    def mean_draws(self, misfit: Tensor | None) -> tuple[Tensor, Tensor]:
        """`n x p` draws of the true mean at `setting`, and their weights. `p` `misfit` variances add to the error."""
        p, parts, weights = len(self.solver.target.known), [], []
        for weight, belief in self.beliefs:
            count = 2 * math.ceil(weight * min(1024, max(64, 1_000_000 // p)))
            parts.append(self._drawn_means(belief, balanced_normals(count, p).to(self.setting)))
            weights.append(self.setting.new_full((count,), weight / count))
        means = torch.cat(parts)
        if misfit is not None:
            means = means + misfit.sqrt() * self.solver.tensor(
                np.random.default_rng([self.seed, 1]).normal(size=means.shape)
            )
        return means, torch.cat(weights)

    def distance_draws(self, misfit: Tensor | None) -> tuple[Tensor, Tensor]:
        """The same of the true distance."""
        means, weights = self.mean_draws(misfit)
        return self.solver.target.distance(means), weights

    def table(self) -> tuple[dict[str, Array], list[int]] | None:
        """For a pool, the columns of `Recommendation.actions`, and the actions' positions from the best down."""
        return None

    def _drawn_expected_distance(self) -> float:
        distances, weights = self.distance_draws(None)
        return float(weights @ distances.square()) ** 0.5

    def _best_goal(self, belief: Belief) -> Goal:
        return belief.goal_at(self.solver.for_system(belief.mean))

    def dose_intervals(self) -> tuple[Array, Array, Array]:
        """For each of `d` levers, the ends of its best dose's interval, and the probability that it is needed."""
        weights, region = np.array([weight for weight, _ in self.beliefs]), self.solver.domain
        doses, variances, needed = map(np.stack, zip(*(self._of_graph(b) for _, b in self.beliefs), strict=True))
        center, dof = weights @ doses, float(self.beliefs[0][1].dof.min())
        half = np.sqrt(weights @ (variances + (doses - center) ** 2)) * half_width(dof, LEVEL)
        return (center - half).clip(region.lower), (center + half).clip(None, region.upper), weights @ needed

    def _of_graph(self, belief: Belief) -> tuple[Array, Array, Array]:
        region, goal = self.solver.domain, self._best_goal(belief)
        errors = belief.noise_variance * belief.relative_variance(goal.mean[None], goal.setting[None])[0]
        doses = goal.setting.cpu().numpy()
        variance = (
            self._dose_variance(belief, goal, errors).cpu().numpy().clip(0, (1e3 * region.unit) ** 2) * region.free
        )
        return doses, variance, np.where(region.forced, 1.0, self._needed(belief, doses, variance) * region.free)

    def _needed(self, belief: Belief, doses: Array, variance: Array) -> Array:
        return shrink(doses, variance, self.solver.domain.unit).probability

    def _dose_variance(self, belief: Belief, goal: Goal, errors: Tensor) -> Tensor:
        """`((A D)^+ A)^2 @ errors`, for the `p` variances of the mechanisms at the goal."""
        target, region, equations = self.solver.target, self.solver.domain, belief.tangent(goal.setting)
        if target.count * min(len(belief.levers), target.count) > 25 * DENSE**2:
            return variance_by_label(belief, errors)
        unit = self.solver.tensor(region.unit * region.free)
        inverse = errors.new_zeros(len(unit), len(errors))
        inverse[:, target.known] = unit[:, None] * torch.linalg.pinv(effect(target, equations) * unit)
        return equations.propagate.transposed(inverse * target.weight).square() @ errors


def variance_by_label(belief: Belief, errors: Tensor) -> Tensor:
    """The `d` doses' variances, if each lever alone answers for the `p` errors of the variables that it shifts."""
    lever, variable, amount = (column.to(errors.device) for column in belief.levers.shifts)
    size = errors.new_zeros(len(belief.levers)).index_add(0, lever, amount.square())
    variance = torch.zeros_like(size).index_add(0, lever, amount.square() * errors[variable]) / size.square()
    return variance.nan_to_num(nan=torch.inf)


class DrawnEstimate(Estimate):
    """With learned effects: the best dose is far from linear in one that may be near zero, so its error is drawn."""

    def _dose_variance(self, belief: Belief, goal: Goal, errors: Tensor) -> Tensor:
        count = max(8, _DRAWS // len(self.beliefs) // (1 + len(belief.levers) // 50) ** 2)
        return (self.solver.for_draws(belief, count) - goal.setting).square().mean(0)
