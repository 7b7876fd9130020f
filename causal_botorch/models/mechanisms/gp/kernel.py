"""The covariance of a mechanism's process."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ...tensors import dot_products
from .batched import Batched

# This share of the prior variance keeps a matrix positive definite in float64, also on data with no noise.
JITTER = 1e-11
# A distance is kept above the root of this, so that its gradient stays finite.
_LEAST_SQUARE = 1e-30


def correlation(squares: Tensor, is_rough: Tensor) -> Tensor:
    """A Matérn 5/2 of squared distances where `is_rough` is 1, and an RBF where it is 0.

    GPyTorch's kernels have one shape for a whole batch. Here each process has its own, for one exponential.
    """
    return _Correlation.apply(squares, is_rough)


class _Correlation(torch.autograd.Function):
    """`(1 + r + r^2 / 3) decay`, whose slope is `-(1 + r) decay` times 5/6 or 1/2. Autograd is far slower."""

    @staticmethod
    def forward(ctx: Any, squares: Tensor, is_rough: Tensor) -> Tensor:
        r, decay = _distance_and_decay(squares, is_rough)
        ctx.save_for_backward(squares, is_rough, r, decay)
        return (r + 1).addcmul_(r, r, value=1 / 3).mul_(decay)

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor, None]:
        squares, is_rough, r, decay = ctx.saved_tensors
        if torch.is_grad_enabled():
            # A second derivative needs to know how these depend on the squares.
            r, decay = _distance_and_decay(squares, is_rough)
        return decay.addcmul(r, decay).mul_(-1 / 2 - is_rough / 3).mul_(outer), None


def _distance_and_decay(squares: Tensor, is_rough: Tensor) -> tuple[Tensor, Tensor]:
    """`r = sqrt(5 squares)` and `exp(-r)` for a Matérn, and 0 and `exp(-squares / 2)` for an RBF."""
    # `rsqrt` and `exp2` take a third of the time of `sqrt` and `exp`, which would be much of a fit's.
    squares = squares.clamp_min(_LEAST_SQUARE)
    r = (squares * squares.rsqrt()).mul_(math.sqrt(5) * is_rough)
    return r, torch.addcmul(r, squares, (1 - is_rough) / 2).mul_(-math.log2(math.e)).exp2_()


@dataclass(frozen=True, eq=False)
class Kernel(Batched):
    """The covariances of `c` processes of `m` scaled inputs `z`.

        k(z, z') = constant + sum_j linear_j z_j z'_j + amplitude * correlation(|(z - z') * per_length|^2)

    Attributes:
        constant: The `c` variances of the level.
        linear: The `c x m` variances of the slopes.
        per_length: The `c x m` inverses of the lengthscales. One is 0 where the response does not bend in that input.
        amplitude: The `c` variances of the nonlinear part.
        is_rough: `c` numbers, 1 for a Matérn 5/2 and 0 for an RBF.
    """

    constant: Tensor
    linear: Tensor
    per_length: Tensor
    amplitude: Tensor
    is_rough: Tensor

    @property
    def jitter(self) -> Tensor:
        """The `c` variances that rounding calls for on a diagonal."""
        return JITTER * (self.constant + self.amplitude + self.linear.sum(-1))

    def times(self, factors: Tensor) -> "Kernel":
        """The kernels with all their variances multiplied by `c` factors."""
        linear = factors[:, None] * self.linear
        return replace(self, constant=factors * self.constant, linear=linear, amplitude=factors * self.amplitude)

    def __call__(self, z: Tensor, other: Tensor) -> Tensor:
        """The `... x c x q x k` covariances between `... x c x q x m` and `... x c x k x m` inputs."""
        # Each result of this size costs a pass through memory, so the constant and the norms ride in the products.
        slopes = _with_columns(self.linear[..., None, :] * other, self.constant[..., None, None])
        linear = dot_products(_with_columns(z, 1.0), slopes)
        z = z * self.per_length[..., None, :]
        other = other * self.per_length[..., None, :]
        squares = dot_products(_with_columns(z, _norms(z), 1.0), _with_columns(-2 * other, 1.0, _norms(other)))
        return linear.addcmul(self.amplitude[..., None, None], correlation(squares, self.is_rough[..., None, None]))

    def diagonal(self, z: Tensor) -> Tensor:
        """The `... x c x q` variances."""
        return (self.constant + self.amplitude)[..., None] + (self.linear[..., None, :] * z.square()).sum(-1)


def _norms(z: Tensor) -> Tensor:
    return z.square().sum(-1, keepdim=True)


def _with_columns(z: Tensor, *columns: Tensor | float) -> Tensor:
    """`... x q x m` values with some more columns after them."""
    return torch.cat([z, *(torch.as_tensor(one).to(z).expand(*z.shape[:-1], 1) for one in columns)], -1)
