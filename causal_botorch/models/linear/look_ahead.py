"""How much of the linear mechanisms' variance at a goal would remain after some experiments."""

from functools import cached_property

import torch
from torch import Tensor

from ..base import Goal
from ..capabilities import LinearLookAhead
from .closed_form import ClosedForm
from .parameters import ConjugateParameters
from .regression import absorb_rows


class ConjugateLookAhead(LinearLookAhead):
    """The conjugate update of the covariances alone, with each new sample at its predicted mean.

    `u_i = z_i' M_i z_i` is the variance of regression `i` at the goal, per unit of its noise variance. In whitened
    features that is a squared length, and an experiment changes the whitening.

    Args:
        belief: The posterior before the experiments.
        goal: Where the variance is taken.
        n_samples: The samples in each experiment.
    """

    def __init__(self, belief: ConjugateParameters, goal: Goal, n_samples: int) -> None:
        self.belief = belief
        self.goal = goal
        self.n_samples = n_samples

    @cached_property
    def goal_features(self) -> list[Tensor]:
        """For each bundle, the goal's `b x 1 x m` whitened features."""
        return self.belief.features(self.goal.mean[None], self.goal.setting[None])

    @cached_property
    def now(self) -> Tensor:  # type: ignore[override]
        """The `p` values of `u` before any experiment."""
        return self._squared_lengths(self.goal_features)

    def _squared_lengths(self, features: list[Tensor]) -> Tensor:
        """Turn each bundle's `batch x b x 1 x m` whitened features into the `batch x p` values of `u`."""
        return self.belief.structure.by_variable([part.square().sum((-2, -1)) for part in features])

    def rows(self, X: Tensor, levers: Tensor | None = None) -> list[Tensor]:
        """Compute the whitened rows that experiments add to the regressions, each weighted by its samples.

        Args:
            X: `batch x q x d` settings.
            levers: The levers that get a feature, as in `ConjugateParameters.features`.

        Returns:
            For each bundle, a `batch x b x q x m` tensor.
        """
        features = self.belief.features(self.belief.mean(X), X, levers)
        return [part * self.n_samples**0.5 for part in features]

    def _goal_among(self, X: Tensor) -> tuple[list[Tensor], Tensor]:
        """Return the goal's features on the levers that matter at it or at `... x d` settings, and those levers."""
        levers = self.belief.levers_in(X, self.goal.setting)
        if self.belief.effects:
            return self.belief.features(self.goal.mean[None], self.goal.setting[None], levers), levers
        return list(self.goal_features), levers

    def after(self, X: Tensor, *, shared: int = 0) -> Tensor:
        goals, levers = self._goal_among(X)
        rows = self.rows(X[..., shared:, :], levers)
        if shared:
            first_of_batch = (0,) * (X.dim() - 2)
            shared_rows = self.rows(X[first_of_batch][:shared], levers)
            for n, common in enumerate(shared_rows):
                goals[n], rows[n] = _absorb_shared(goals[n], rows[n], common)
        return self._squared_lengths([absorb_rows(goal, new) for goal, new in zip(goals, rows, strict=True)])

    def after_samples(self, X: Tensor, samples: Tensor, weight: float) -> Tensor:
        goals, levers = self._goal_among(X)
        pairs = zip(goals, self.belief.features(samples, X, levers), strict=True)
        return self._squared_lengths([absorb_rows(goal, rows * weight**0.5) for goal, rows in pairs])

    def widest_weights(self, X: Tensor) -> Tensor:
        belief = self.belief
        eigenvalues = []
        for bundle, regression, rows in zip(belief.structure.bundles, belief.regressions, self.rows(X), strict=True):
            # Each real weight as a whitened vector, with zeros for the level before it and the levers after it.
            lever_features = rows.shape[-1] - bundle.real.shape[-1] - 1
            weights = torch.nn.functional.pad(regression.root * bundle.real[..., None], (1, lever_features))
            root = absorb_rows(weights, rows)
            with torch.no_grad():
                # The top eigenvalue's gradient needs its vector alone, which stays finite where others tie.
                top = torch.linalg.eigh(root @ root.mT).eigenvectors[..., -1:]
            eigenvalues.append((top.mT @ root).square().sum((-2, -1)))
        return belief.structure.by_variable(eigenvalues)

    def one_step(self, pending: Tensor | None) -> ClosedForm | None:
        belief = self.belief
        is_affine = not (belief.learns_effects or belief.levers.has_clamps)
        suits_numpy = belief.beta.is_cpu and not belief.beta.requires_grad
        if is_affine and suits_numpy:
            rows = None if pending is None else self.rows(pending)
            return ClosedForm(belief, self.goal.shift, self.goal_features, rows, self.n_samples)
        return None


def _absorb_shared(goal: Tensor, rows: Tensor, shared: Tensor) -> tuple[Tensor, Tensor]:
    """Absorb the rows that a whole batch shares once, and not once for each of its members.

    Args:
        goal: One bundle's `b x 1 x m` features at the goal.
        rows: The `batch x b x q x m` rows that differ across the batch.
        shared: The `b x s x m` rows that do not.

    Returns:
        `goal` and `rows`, in the whitening that holds after the shared rows.
    """
    by_variable = rows.movedim(-3, 0)
    both = absorb_rows(torch.cat([goal, by_variable.flatten(1, -2)], 1), shared)
    return both[:, :1], both[:, 1:].reshape(by_variable.shape).movedim(0, -3)
