"""How much of the linear mechanisms' variance at a goal would remain after some experiments."""

from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..base import Goal
from ..capabilities import LinearLookAhead
from .closed_form import ClosedForm
from .regression import absorb_rows

if TYPE_CHECKING:
    from .belief import ConjugateBelief


class ConjugateLookAhead(LinearLookAhead):
    """The conjugate update of the covariances alone, with each new sample at its predicted mean.

    `u_i = z_i' M_i z_i` is the variance of regression `i` at the goal, per unit of its noise variance.
    """

    def __init__(self, belief: "ConjugateBelief", goal: Goal, n_samples: int) -> None:
        self.belief, self.goal, self.n_samples = belief, goal, n_samples

    @cached_property
    def goal_features(self) -> list[Tensor]:
        """For each bundle, the goal's `b x 1 x m` whitened features."""
        return self.belief.features(self.goal.mean[None], self.goal.setting[None])

    @cached_property
    def now(self) -> Tensor:  # type: ignore[override]
        return self._lengths(self.goal_features)

    def _lengths(self, features: list[Tensor]) -> Tensor:
        return self.belief.structure.by_variable([part.square().sum((-2, -1)) for part in features])

    def rows(self, X: Tensor, levers: Tensor | None = None) -> list[Tensor]:
        """For each bundle, the `batch x b x q x m` rows that experiments at `batch x q x d` settings add."""
        return [part * self.n_samples**0.5 for part in self.belief.features(self.belief.mean(X), X, levers)]

    def _goal_among(self, X: Tensor) -> tuple[list[Tensor], Tensor]:
        """The goal's features on the levers that matter beside these settings, and those levers."""
        belief, goal = self.belief, self.goal
        levers = belief.levers_in(X, goal.setting)
        if belief.effects:
            return belief.features(goal.mean[None], goal.setting[None], levers), levers
        return list(self.goal_features), levers

    def after(self, X: Tensor, *, shared: int = 0) -> Tensor:
        vectors, levers = self._goal_among(X)
        rows = self.rows(X[..., shared:, :], levers)
        if shared:
            first = self.rows(X[(0,) * (X.dim() - 2)][:shared], levers)
            for n, (vector, new) in enumerate(zip(vectors, rows, strict=True)):
                flat = new.movedim(-3, 0)
                both = absorb_rows(torch.cat([vector, flat.flatten(1, -2)], 1), first[n])
                vectors[n], rows[n] = both[:, :1], both[:, 1:].reshape(flat.shape).movedim(0, -3)
        return self._lengths([absorb_rows(*pair) for pair in zip(vectors, rows, strict=True)])

    def after_samples(self, X: Tensor, samples: Tensor, weight: float) -> Tensor:
        vectors, levers = self._goal_among(X)
        pairs = zip(vectors, self.belief.features(samples, X, levers), strict=True)
        return self._lengths([absorb_rows(vector, rows * weight**0.5) for vector, rows in pairs])

    def widest_weights(self, X: Tensor) -> Tensor:
        belief, norms = self.belief, []
        for bundle, regression, rows in zip(belief.structure.bundles, belief.regressions, self.rows(X), strict=True):
            k = bundle.real.shape[-1]
            weights = torch.nn.functional.pad(regression.root * bundle.real[..., None], (1, rows.shape[-1] - k - 1))
            root = absorb_rows(weights, rows)
            with torch.no_grad():
                # The top eigenvalue's gradient needs its vector alone, which stays finite where others tie.
                top = torch.linalg.eigh(root @ root.mT).eigenvectors[..., -1:]
            norms.append((top.mT @ root).square().sum((-2, -1)))
        return belief.structure.by_variable(norms)

    def one_step(self, pending: Tensor | None) -> ClosedForm | None:
        belief = self.belief
        if belief.learns_effects or belief.levers.has_clamps or not belief.beta.is_cpu or belief.beta.requires_grad:
            return None
        return ClosedForm(self, pending)
