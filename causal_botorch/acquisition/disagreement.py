"""What experiments are worth for telling a model's graphs apart."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..decision.case import Case
from ..spaces.region import Array

# The Bhattacharyya coefficient of two Gaussians is exp(-1/8) to the power of their squared Mahalanobis distance.
_RATE = 1 / 8


class Disagreement:
    """The variance between `k` graphs of the mean at the recommended setting, before and after experiments.

    That variance is a sum over pairs of graphs. An experiment leaves of each pair's share the overlap of the two
    graphs' predictions of its outcome.
    """

    def __init__(self, case: Case, n_samples: int) -> None:
        self._case, self._rate = case, _RATE * n_samples
        weights = case.target.values.new_tensor([weight for weight, _ in case.beliefs])
        best = case.estimate(True, 0).nearest[None]
        means = torch.stack([belief.mean(best)[0] for _, belief in case.beliefs])
        apart = ((means[:, None] - means) / case.target.scale)[..., case.target.known].square().sum(-1)
        self._stakes = (weights[:, None] * weights * apart / 2).flatten()
        self.now = float(self._stakes.sum())

    def _misfits(self, X: Tensor) -> Tensor:
        """For `... x d` settings, `k^2 x ... x p`: the noise that one graph needs to give another's mean."""
        beliefs = [belief for _, belief in self._case.beliefs]
        means = torch.stack([belief.mean(X) for belief in beliefs])
        misfits = torch.cat([(b.mean.needed_shift(means) - b.mean.shift(X)) / b.noise_variance.sqrt() for b in beliefs])
        clamp = self._case.levers.clamp(X)
        return misfits if clamp is None else misfits * ~clamp[0]

    def after(self, X: Tensor) -> Tensor:
        """The `batch` variances that remain after experiments at `batch x q x d` settings."""
        return (-self._rate * self._misfits(X).square().sum((-2, -1))).exp().movedim(0, -1) @ self._stakes

    @cached_property
    def _affine(self) -> tuple[Array, Array]:
        d = len(self._case.levers)
        misfits = self._misfits(torch.eye(d + 1, d, dtype=torch.float64)).numpy()
        return misfits[:, -1:], misfits[:, :-1] - misfits[:, -1:]

    def stakes(self, X_pending: Tensor | None) -> Array:
        """Each pair's share that remains after `m x d` pending settings."""
        spent = 0.0 if X_pending is None else self._misfits(X_pending).square().sum((-2, -1)).numpy()
        return self._stakes.numpy() * np.exp(-self._rate * spent)

    def one_step(self, S: Array, stakes: Array) -> tuple[Array, Array]:
        """With no clamps: what remains after each of `r x d` settings, and its `r x d` gradient."""
        offset, slope = self._affine
        misfits = S @ slope + offset
        left = stakes[:, None] * np.exp(-self._rate * np.square(misfits).sum(-1))
        return left.sum(0), -2 * self._rate * ((left[..., None] * misfits) @ slope.mT).sum(0)
