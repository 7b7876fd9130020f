"""The covariance of each mechanism's process, and the prior of its hyperparameters."""

from functools import cache

import torch
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import RBFKernel
from gpytorch.priors import NormalPrior
from torch import Tensor

from ...validation import broadcast_shapes

CONSTANT = 10.0
# Of the variances, so that a matrix stays positive definite in float64 on noise-free data.
JITTER = 1e-11
# The columns of the hyperparameters: four amplitudes, the nugget, the doses' one length, and one for each input.
AMPLITUDES, NUGGET, DOSE_LENGTH, LENGTHS = slice(4), 4, 5, slice(6, None)


def prior(inputs: Tensor, d: int) -> NormalPrior:
    """Of the `b x (6 + m)` log hyperparameters, for `b x m` marks of the real inputs, and `d` levers."""
    b, m = inputs.shape
    sizes = torch.cat([inputs.new_full((b, 1), d), inputs.sum(-1, keepdim=True).clamp_min(1).expand(b, m)], -1)
    mean = torch.cat([inputs.new_tensor([0, -1, -3, -4, -8]).expand(b, 5), (2 * sizes.sqrt()).log()], -1)
    return NormalPrior(mean, inputs.new_tensor([3, 4, 4, 4, 4] + [1] * (1 + m)).expand_as(mean))


@cache
def _unit_rbf(device: torch.device) -> RBFKernel:
    # The lengths divide the inputs instead, so that one module serves any batch of mechanisms and starts.
    with torch.inference_mode(False):
        kernel = RBFKernel(lengthscale_constraint=GreaterThan(0.0, transform=None)).to(device, torch.float64)
        return kernel.initialize(lengthscale=1.0).requires_grad_(False)


class Kernel:
    """For `b` mechanisms with inputs `z`, all doses `u` and the `b x (6 + m)` log `hyperparameters`:

        k = 10 + a_0 z.z' + a_1 rbf(z / l, z' / l) + a_2 u.u' + a_3 rbf(u / l_u, u' / l_u)

    The last two terms carry what the graph and the labels leave out, such as a missing edge or feedback.
    """

    def __init__(self, hyperparameters: Tensor) -> None:
        values = hyperparameters.exp()
        self.hyperparameters, self.amplitudes = hyperparameters, values[:, AMPLITUDES].mT[..., None, None].unbind()
        self.nugget, self.jitter = values[:, NUGGET], JITTER * (CONSTANT + values[:, AMPLITUDES].sum(-1))
        self.lengths, self.dose_length = values[:, None, LENGTHS], values[:, DOSE_LENGTH, None, None]

    def terms(self, z: Tensor, u: Tensor, other_z: Tensor, other_u: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The four terms without their amplitudes, for `... x b x n x m` inputs and `... x (b or 1) x n x d` doses."""
        return *_linear_and_rbf(z, other_z, self.lengths), *_linear_and_rbf(u, other_u, self.dose_length)

    def combine(self, terms: tuple[Tensor, ...]) -> Tensor:
        return _added(terms[0].new_tensor(CONSTANT), self.amplitudes, terms)

    def of_doses(self, u: Tensor, other_u: Tensor) -> Tensor:
        """The constant and the last two terms, `... x b x n x other n`, which need no parent's value."""
        return _added(u.new_tensor(CONSTANT), self.amplitudes[2:], _linear_and_rbf(u, other_u, self.dose_length))

    def completed(self, of_doses: Tensor, z: Tensor, other_z: Tensor) -> Tensor:
        """That part with the other two terms."""
        return _added(of_doses, self.amplitudes[:2], _linear_and_rbf(z, other_z, self.lengths))

    def __call__(self, z: Tensor, u: Tensor, other_z: Tensor, other_u: Tensor) -> Tensor:
        """The `... x b x n x other n` covariances."""
        return self.completed(self.of_doses(u, other_u), z, other_z)

    def diagonal(self, z: Tensor, u: Tensor) -> Tensor:
        """The `... x b x n` variances."""
        a = self.amplitudes
        return ((a[0] * z.square()).sum(-1, True) + a[2] * u.square().sum(-1, True) + (a[1] + a[3] + CONSTANT))[..., 0]


def _linear_and_rbf(x: Tensor, other: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    return x @ other.mT, _unit_rbf(x.device).forward(*_aligned(x / lengths, other / lengths))


def _added(total: Tensor, amplitudes: tuple[Tensor, ...], terms: tuple[Tensor, ...]) -> Tensor:
    for amplitude, term in zip(amplitudes, terms, strict=True):
        total = total.addcmul(amplitude, term)
    return total


def _aligned(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    if a.shape[:-2] == b.shape[:-2]:
        return a, b
    batch = broadcast_shapes(a.shape[:-2], b.shape[:-2])
    return a.expand(*batch, -1, -1), b.expand(*batch, -1, -1)


def with_noise(matrix: Tensor, counts: Tensor, noise: Tensor, jitter: Tensor) -> Tensor:
    """Add `b` noise variances to `... x b x n x n` covariances of means of `counts` samples.

    A row of no samples becomes an independent one of variance 1.
    """
    used = counts > 0
    if not used.all():
        matrix = matrix * (used[..., None] & used[..., None, :])
    return matrix + torch.diag_embed((noise[:, None] / counts.clamp_min(1) + jitter[:, None]).where(used, 1.0))


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor of `... x n x n` covariances, with as little added to a diagonal as rounding requires."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    for share in (1e-10, 1e-7, 1e-4, 1e-1, 1e2):
        if not failed.any():
            break
        lift = share * (matrix.detach().abs().amax(-1) + JITTER) * (failed > 0)[..., None]
        matrix = matrix + torch.diag_embed(lift)
        factor, failed = torch.linalg.cholesky_ex(matrix)
    return factor
