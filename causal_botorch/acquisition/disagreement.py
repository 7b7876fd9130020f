"""What experiments are worth for telling a model's graphs apart."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..decision.problem import DecisionProblem
from ..spaces.region import Array

# The Bhattacharyya coefficient of two Gaussians is exp(-1/8) to the power of their squared Mahalanobis distance.
_RATE = 1 / 8


class Disagreement:
    """The variance between `k` graphs of the mean at the recommended setting, before and after experiments.

    That variance is a sum over pairs of graphs. An experiment leaves of each pair's share the overlap of the two
    graphs' predictions of its outcome, as measured by their Bhattacharyya coefficient.

    Args:
        problem: The graphs' posteriors, the target and the space.
        n_samples: The samples in each experiment.

    Attributes:
        now: The variance before any experiment, summed over the targeted variables in the units of the distance.
    """

    def __init__(self, problem: DecisionProblem, n_samples: int) -> None:
        self._problem = problem
        self._rate = _RATE * n_samples
        target = problem.target
        weights = target.values.new_tensor([weight for weight, _ in problem.beliefs])
        best = problem.estimate(True, 0).nearest[None]
        means = torch.stack([belief.mean(best)[0] for _, belief in problem.beliefs])
        differences = (means[:, None] - means) / target.scale
        squared_distances = differences[..., target.known].square().sum(-1)
        # A variance is half the expected squared difference of two independent draws.
        self._stakes = (weights[:, None] * weights * squared_distances / 2).flatten()
        self.now = float(self._stakes.sum())

    def _misfits(self, X: Tensor) -> Tensor:
        """Map `... x d` settings to the `k^2 x ... x p` standardized noise that each graph needs for another's mean."""
        beliefs = [belief for _, belief in self._problem.beliefs]
        means = torch.stack([belief.mean(X) for belief in beliefs])
        parts = []
        for belief in beliefs:
            noise = belief.mean.needed_shift(means) - belief.mean.shift(X)
            parts.append(noise / belief.noise_variance.sqrt())
        misfits = torch.cat(parts)
        clamp = self._problem.levers.clamp(X)
        if clamp is None:
            return misfits
        is_clamped, _ = clamp
        return misfits * ~is_clamped

    def after(self, X: Tensor) -> Tensor:
        """Return the `batch` variances that remain after experiments at `batch x q x d` settings."""
        squared_misfits = self._misfits(X).square().sum((-2, -1))
        overlaps = (-self._rate * squared_misfits).exp()
        return overlaps.movedim(0, -1) @ self._stakes

    @cached_property
    def _affine(self) -> tuple[Array, Array]:
        """The `k^2 x 1 x p` offset and `k^2 x d x p` slope of `_misfits`, which is affine if nothing is clamped."""
        d = len(self._problem.levers)
        # The rows are a unit dose of each lever, and then the control.
        misfits = self._misfits(torch.eye(d + 1, d, dtype=torch.float64)).numpy()
        offset = misfits[:, -1:]
        return offset, misfits[:, :-1] - offset

    def stakes(self, X_pending: Tensor | None) -> Array:
        """Return the `k^2` pairs' shares of the variance that remain after `m x d` pending settings."""
        squared_misfits: float | Array = 0.0
        if X_pending is not None:
            squared_misfits = self._misfits(X_pending).square().sum((-2, -1)).numpy()
        return self._stakes.numpy() * np.exp(-self._rate * squared_misfits)

    def one_step(self, S: Array, stakes: Array) -> tuple[Array, Array]:
        """Compute in closed form the variance that one more experiment leaves. No lever may clamp.

        Args:
            S: `r x d` settings, each of which is considered alone.
            stakes: The `k^2` shares before that experiment, from `stakes`.

        Returns:
            The `r` variances, and their `r x d` gradients.
        """
        offset, slope = self._affine
        misfits = S @ slope + offset
        left = stakes[:, None] * np.exp(-self._rate * np.square(misfits).sum(-1))
        gradient = -2 * self._rate * ((left[..., None] * misfits) @ slope.mT).sum(0)
        return left.sum(0), gradient
