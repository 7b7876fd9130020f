"""The covariance of a mechanism's process."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .batched import Batched

# The prior variance of a mechanism's level. The latent values have a variance of about 1, so this is all but flat.
CONSTANT = 10.0
# This share of the prior variance keeps a matrix positive definite in float64, also on data with no noise.
JITTER = 1e-11
# A distance is kept above the root of this, so that its gradient stays finite.
_LEAST_SQUARE = 1e-30


def correlation(squares: Tensor, is_rough: Tensor) -> Tensor:
    """A Matérn 5/2 of squared distances where `is_rough` is 1, and an RBF where it is 0.

    GPyTorch's kernels have one shape for a whole batch. Here each process has its own, for one exponential.
    """
    # `rsqrt` and `exp2` take a third of the time of `sqrt` and `exp`, which would be much of a fit's.
    squares = squares.clamp_min(_LEAST_SQUARE)
    rough = squares * squares.rsqrt() * (math.sqrt(5) * is_rough)
    decay = (torch.addcmul(rough, squares, (1 - is_rough) / 2) * -math.log2(math.e)).exp2()
    return torch.addcmul(rough + 1, rough, rough, value=1 / 3) * decay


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
        linear = z @ (self.linear[..., None, :] * other).mT
        z = z * self.per_length[..., None, :]
        other = other * self.per_length[..., None, :]
        squares = z.square().sum(-1, keepdim=True) + other.square().sum(-1)[..., None, :] - z @ (2 * other).mT
        shape = correlation(squares, self.is_rough[..., None, None])
        return (linear + self.constant[..., None, None]).addcmul(self.amplitude[..., None, None], shape)

    def diagonal(self, z: Tensor) -> Tensor:
        """The `... x c x q` variances."""
        return (self.constant + self.amplitude)[..., None] + (self.linear[..., None, :] * z.square()).sum(-1)
