"""How much doubt about the goal would remain after some experiments. Every closed-form acquisition uses it."""

from functools import cached_property

import torch
from torch import Tensor

from ..models.belief import Belief
from ..models.regression import absorb
from .aim import Goal


def absorb_rows(vectors: Tensor, rows: Tensor) -> Tensor:
    """Re-express whitened `... x r x m` vectors after samples with the whitened `... x q x m` features."""
    stack = torch.cat([rows, vectors.expand(*rows.shape[:-2], -1, -1)], -2)
    for _ in range(rows.shape[-2]):
        stack = absorb(stack[..., 1:, :], stack[..., :1, :])
    return stack


class LookAhead:
    """The conjugate update of the covariances alone, with each new sample at its predicted mean.

    `u_i = z_i' M_i z_i` is the variance of regression `i` at the goal, per unit of its noise variance.
    """

    def __init__(self, belief: Belief, goal: Goal, n_samples: int) -> None:
        self.belief, self.goal, self.n_samples = belief, goal, n_samples

    @cached_property
    def goal_features(self) -> list[Tensor]:
        """For each block, the goal's `b x 1 x m` whitened features."""
        return self.belief.features(self.goal.mean[None], self.goal.setting[None])

    @cached_property
    def now(self) -> Tensor:
        """The `p` values of `u` before any experiment."""
        return self._lengths(self.goal_features)

    def _lengths(self, features: list[Tensor]) -> Tensor:
        return self.belief.structure.by_variable([part.square().sum((-2, -1)) for part in features])

    def rows(self, X: Tensor, levers: Tensor | None = None) -> list[Tensor]:
        """For each block, the `batch x b x q x m` rows that experiments at `batch x q x d` settings add."""
        return [part * self.n_samples**0.5 for part in self.belief.features(self.belief.mean(X), X, levers)]

    def after(self, X: Tensor, samples: Tensor | None = None, weight: float = 1.0, *, shared: int = 0) -> Tensor:
        """The `batch x p` values of `u` after experiments at `batch x q x d` settings.

        With `batch x q x p` samples, those are what is observed instead, each `weight` times. Otherwise the first
        `shared` settings may be the same across the batch, and are then worked out once.
        """
        belief, goal = self.belief, self.goal
        levers = belief.levers_in(X, goal.setting)
        vectors = list(self.goal_features)
        if belief.effects:
            vectors = belief.features(goal.mean[None], goal.setting[None], levers)
        if samples is None:
            rows = self.rows(X[..., shared:, :], levers)
        else:
            rows = [part * weight**0.5 for part in belief.features(samples, X, levers)]
        if shared:
            first = self.rows(X[(0,) * (X.dim() - 2)][:shared], levers)
            for n, (vector, new) in enumerate(zip(vectors, rows, strict=True)):
                flat = new.movedim(-3, 0)
                both = absorb_rows(torch.cat([vector, flat.flatten(1, -2)], 1), first[n])
                vectors[n], rows[n] = both[:, :1], both[:, 1:].reshape(flat.shape).movedim(0, -3)
        return self._lengths([absorb_rows(*pair) for pair in zip(vectors, rows, strict=True)])
