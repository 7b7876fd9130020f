"""What only a linear model can do. Above `models/`, only `decision.problem` tests for it.

As in `models.base`, `u` is each mechanism's posterior variance at a goal, per unit of its noise variance.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Protocol

import numpy as np
from torch import Tensor

from ..spaces.newton import Expansion
from ..spaces.region import Array
from .attribution import Attribution, Comparison, of_equations
from .base import Belief, LookAhead
from .equations import Equations
from .sparsity import Shrunk


class Outcome(Protocol):
    """The result of a `OneStep`, which can also give its derivatives in the doses.

    Attributes:
        u: The `... x k` values of `u` after one more setting.
    """

    u: Array

    def gradient(self, slope: Array) -> Array:
        """Turn a `... x k` slope in `u` into the `... x d` slope in the doses."""

    def expansion(self, slope: Array) -> Expansion:
        """Return the gradient and the Hessian of `slope @ u` at one setting. None of the `k` slopes may be negative."""


class OneStep(Protocol):
    """The look-ahead for one more setting, in closed form and in NumPy.

    Attributes:
        order: The positions of the `k` variables that it covers. For all others, `u` is zero.
        now: Their `k` values of `u` before any experiment, even a pending one.
        hessian_cost: The number of products in an `Outcome.expansion`, or infinity if there is no expansion.
    """

    order: np.ndarray
    now: Array
    hessian_cost: float

    def __call__(self, S: Array) -> Outcome:
        """Look ahead at each of `r x d` settings. One setting may be given as `d` doses if `hessian_cost` is finite."""


class LinearLookAhead(LookAhead):
    """A look-ahead of linear mechanisms, which has closed forms and can take samples in place of predicted means."""

    @abstractmethod
    def one_step(self, pending: Tensor | None) -> OneStep | None:
        """Return the closed form for one more setting after `m x d` pending ones, or None where it does not hold."""

    @abstractmethod
    def after_samples(self, X: Tensor, samples: Tensor, weight: float) -> Tensor:
        """Look ahead to given samples, where `after` takes the predicted means.

        Args:
            X: `batch x q x d` settings.
            samples: The `batch x q x p` values that are observed under them.
            weight: How many times each sample counts.

        Returns:
            The `batch x p` values of `u`.
        """

    @abstractmethod
    def widest_weights(self, X: Tensor) -> Tensor:
        """Find how uncertain each mechanism's weights would remain, in their least certain direction.

        Args:
            X: The `batch x q x d` settings of the experiments.

        Returns:
            The `batch x p` largest eigenvalues of the weights' covariances, per unit of noise variance.
        """


class LinearBelief(Belief):
    """A belief whose mean and draws are `Equations`."""

    mean: Equations

    def tangent(self, setting: Tensor) -> Equations:
        """Return the posterior mean, which is its own tangent at every setting."""
        return self.mean

    def attribution(self, comparison: Comparison, wanted: Sequence[int]) -> Attribution:
        return of_equations(self.dag, self.mean, comparison)

    @abstractmethod
    def draw(self, normals: Tensor) -> tuple[Equations, Tensor]:
        """Turn `... x draw_size` standard normals into equations, and `... x p` noise standard deviations."""

    @abstractmethod
    def needed_shifts(self, means: Tensor) -> tuple[Array, Shrunk]:
        """Estimate the shifts `(I - B) means - c` that would give `p` means.

        Returns:
            Their `p` plain posterior variances, and their posterior under a prior with a mass at zero.
        """

    @abstractmethod
    def residual_share(self) -> Tensor:
        """Return the `p` noise variances that the residuals alone show, over `noise_variance`.

        It needs known effects. The ratio is small where the prior's floor overstates a tiny noise.
        """

    @abstractmethod
    def effect_variance(self) -> Tensor:
        """Return the `batch x p x d` posterior variances of learned effects."""

    @abstractmethod
    def untried_variances(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Say how much more uncertain settings may be than `relative_variance` has it, if they apply untried levers.

        Args:
            X: `k x d` settings.

        Returns:
            The `k x g` amounts to add to the relative variance under each of `g` candidate off-target variances, and
            those candidates' `g` probabilities.
        """
