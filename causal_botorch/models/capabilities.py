"""What only a linear model can do. `decision.case` is the one place that tests for it."""

from abc import abstractmethod
from typing import Protocol

import numpy as np
from torch import Tensor

from ..spaces.newton import Expansion
from ..spaces.region import Array
from .base import Belief, LookAhead
from .equations import Equations
from .sparsity import Shrunk


class Outcome(Protocol):
    """The `... x k` values `u` after one more setting."""

    u: Array

    def gradient(self, slope: Array) -> Array:
        """Turn a `... x k` slope in `u` into the `... x d` slope in the doses."""

    def expansion(self, slope: Array) -> Expansion:
        """For one setting, the gradient and the Hessian of `slope @ u`, where no slope is negative."""


class OneStep(Protocol):
    """The look-ahead in closed form, for the `k` variables at `order`. For all others, `u` is zero.

    `now` is their `u` before any experiment, even a pending one, and `hessian_cost` the products in an expansion.
    """

    order: np.ndarray
    now: Array
    hessian_cost: float

    def __call__(self, S: Array) -> Outcome:
        """At `r x d` settings, or at `d` doses if `hessian_cost` is finite."""


class LinearLookAhead(LookAhead):
    @abstractmethod
    def one_step(self, pending: Tensor | None) -> OneStep | None:
        """The closed form for one more setting after `m x d` pending ones, where it holds."""

    @abstractmethod
    def after_samples(self, X: Tensor, samples: Tensor, weight: float) -> Tensor:
        """As `after`, when `batch x q x p` samples are observed, each `weight` times."""

    @abstractmethod
    def widest_weights(self, X: Tensor) -> Tensor:
        """As `after`, but the largest relative variance of each mechanism's weights in any direction."""


class LinearBelief(Belief):
    """A belief whose mean and draws are `Equations`."""

    mean: Equations

    def tangent(self, setting: Tensor) -> Equations:
        return self.mean

    @abstractmethod
    def draw(self, normals: Tensor) -> tuple[Equations, Tensor]: ...

    @abstractmethod
    def needed_shifts(self, means: Tensor) -> tuple[Array, Shrunk]:
        """The `p` variances of the shifts that give `p` means, and their posterior with a prior mass at zero."""

    @abstractmethod
    def residual_share(self) -> Tensor:
        """With known effects, the `p` noise variances that the residuals alone show, over `noise_variance`."""

    @abstractmethod
    def effect_variance(self) -> Tensor:
        """The `batch x p x d` posterior variances of learned effects."""

    @abstractmethod
    def untried_variances(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """`k x g` amounts that untried levers may add to the relative variance at `k x d` settings, and `g` odds."""
