"""The covariance of a mechanism's process, and the prior of its hyperparameters."""

import math
from enum import IntEnum
from functools import cache

import torch
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import Kernel as GPyTorchKernel
from gpytorch.kernels import MaternKernel, RBFKernel
from gpytorch.priors import MultivariateNormalPrior
from torch import Tensor

from ....validation import broadcast_shapes
from ..protocol import MechanismData

# The prior variance of a mechanism's level. The latent values have a variance of about 1, so this is all but flat.
CONSTANT = 10.0
# This share of the prior variance keeps a matrix positive definite in float64, also on data with no noise.
JITTER = 1e-11


class Column(IntEnum):
    """The columns of a tensor of log hyperparameters. A lengthscale for each input follows them."""

    LINEAR = 0
    NONLINEAR = 1
    LEVERS_LINEAR = 2
    LEVERS_NONLINEAR = 3
    NUGGET = 4
    BLOCKS = 5
    REPORTED_SHARE = 6
    LEVERS_LENGTH = 7


AMPLITUDES = slice(Column.NUGGET)
LENGTHS = slice(len(Column), None)
# The means and standard deviations of the logs. They favour the graph's own terms and little noise, but only weakly.
_PRIORS = {
    Column.LINEAR: (0.0, 3.0),
    Column.NONLINEAR: (-1.0, 4.0),
    Column.LEVERS_LINEAR: (-3.0, 4.0),
    Column.LEVERS_NONLINEAR: (-4.0, 4.0),
    Column.NUGGET: (-8.0, 4.0),
    Column.BLOCKS: (-3.0, 3.0),
}
# A reported error includes what the variable inherits from its parents. This is the log of the share that is its own.
_SHARE_WITH_PARENTS = (-0.3, 1.0)
_SHARE_WITHOUT_PARENTS = (0.0, 1e-6)
# Each option of a choice is a lever, and their log lengthscales have this correlation. So an untried option is expected
# to differ as much as the tried ones do. Options are less alike than the ends of a range, so their lengthscale is
# expected to be this share of the usual one. The benchmark's arylation was used to set both.
_OPTIONS_CORRELATION = 0.9
_OPTIONS_LENGTH = 0.5
# A free fit to few rows takes long lengthscales and no noise, and is then too sure of places where it has no data.
# A cautious one has this share of the usual lengthscale, all but fixed, and a noise of about 6% of the variable's
# spread. These numbers were set on the benchmark's SnAr.
_CAUTIOUS_LENGTH = 0.5
_CAUTIOUS_LENGTH_STD = 0.2
_CAUTIOUS_NUGGET = (-5.5, 1.5)


def length_prior(dimensions: int) -> tuple[float, float]:
    """The mean and standard deviation of a log lengthscale. Distances grow with the root of the dimensions."""
    return math.log(2 * math.sqrt(max(1, dimensions))), 1.0


def hyperparameter_prior(data: MechanismData, *, is_cautious: bool = False) -> MultivariateNormalPrior:
    """The prior of one mechanism's `h` log hyperparameters. A cautious one has little freedom."""
    units = data.lever_units
    wiring = data.wiring
    share = _SHARE_WITH_PARENTS if wiring.parents else _SHARE_WITHOUT_PARENTS
    of_levers = length_prior(units.dimensions(range(len(units.half))))
    of_inputs = length_prior(len(wiring.parents) + units.dimensions(wiring.levers))
    priors = _PRIORS
    if is_cautious:
        of_inputs = of_inputs[0] + math.log(_CAUTIOUS_LENGTH), _CAUTIOUS_LENGTH_STD
        priors = _PRIORS | {Column.NUGGET: _CAUTIOUS_NUGGET}
    mean, std = data.values.new_tensor([*priors.values(), share, of_levers, *[of_inputs] * data.inputs.shape[1]]).mT
    root = torch.diag(std)
    first_lever = len(Column) + len(wiring.parents)
    for choice in units.choices:
        options = [first_lever + place for place, lever in enumerate(wiring.levers) if lever in choice]
        if options:
            columns = torch.tensor(options, device=root.device)
            correlation = torch.eye(len(options)).to(root).lerp(root.new_ones(()), _OPTIONS_CORRELATION)
            root[columns[:, None], columns] = of_inputs[1] * torch.linalg.cholesky(correlation)
            mean[columns] += math.log(_OPTIONS_LENGTH)
    return MultivariateNormalPrior(mean, scale_tril=root)


@cache
def _unit_kernel(is_rough: bool, device: torch.device) -> GPyTorchKernel:
    # The lengthscales divide the inputs instead, so that one module serves any batch of mechanisms.
    with torch.inference_mode(False):
        unconstrained = GreaterThan(0.0, transform=None)
        kernel = (MaternKernel if is_rough else RBFKernel)(lengthscale_constraint=unconstrained)
        return kernel.to(device, torch.float64).initialize(lengthscale=1.0).requires_grad_(False)


def _correlation(x: Tensor, other: Tensor, *, is_rough: bool) -> Tensor:
    if x.shape[:-2] != other.shape[:-2]:
        batch = broadcast_shapes(x.shape[:-2], other.shape[:-2])
        x = x.expand(*batch, -1, -1)
        other = other.expand(*batch, -1, -1)
    return _unit_kernel(is_rough, x.device).forward(x, other)


class Kernel:
    """The covariances of `c` processes, between points with the scaled inputs `z` and the scaled levers `u`.

        k = 10 + a_0 z.z' + a_1 shape(z / l, z' / l) + a_2 u.u' + a_3 rbf(u / l_u, u' / l_u)

    The shape is an RBF, or a Matérn 5/2 for a rough process. The terms in `u` take all levers, and carry what the graph
    leaves out, such as a missing edge or feedback.

    Args:
        hyperparameters: The `c x h` logs, in the order of `Column`.
        smooth: How many of the processes are smooth. Those come first.
    """

    def __init__(self, hyperparameters: Tensor, smooth: int) -> None:
        values = hyperparameters.exp()
        self.smooth = smooth
        self.amplitudes = values[:, AMPLITUDES].mT[..., None, None].unbind()
        self.lengths = values[:, None, LENGTHS]
        self.levers_length = values[:, Column.LEVERS_LENGTH, None, None]
        self.jitter = JITTER * (CONSTANT + values[:, AMPLITUDES].sum(-1))

    def of_levers(self, u: Tensor, other: Tensor) -> Tensor:
        """The constant and the terms in `u`, for `... x (c or 1) x q x d` levers. Returns `... x c x q x k`."""
        nonlinear = _correlation(u / self.levers_length, other / self.levers_length, is_rough=False)
        linear = (self.amplitudes[Column.LEVERS_LINEAR] * u) @ other.mT
        return (linear + CONSTANT).addcmul(self.amplitudes[Column.LEVERS_NONLINEAR], nonlinear)

    def of_inputs(self, z: Tensor, other: Tensor) -> Tensor:
        """The terms in `z`, for `... x c x q x m` inputs. Returns `... x c x q x k`."""
        linear = z @ (self.amplitudes[Column.LINEAR] * other).mT
        z = z / self.lengths
        other = other / self.lengths
        if self.smooth in (0, len(self.lengths)):
            shape = _correlation(z, other, is_rough=not self.smooth)
        else:
            pairs = zip(z.tensor_split([self.smooth], -3), other.tensor_split([self.smooth], -3), strict=True)
            shape = torch.cat([_correlation(*pair, is_rough=bool(n)) for n, pair in enumerate(pairs)], -3)
        return linear.addcmul(self.amplitudes[Column.NONLINEAR], shape)

    def __call__(self, z: Tensor, u: Tensor, other_z: Tensor, other_u: Tensor) -> Tensor:
        """The `... x c x q x k` covariances."""
        return self.of_inputs(z, other_z) + self.of_levers(u, other_u)

    def diagonal(self, z: Tensor, u: Tensor) -> Tensor:
        """The `... x c x q` variances."""
        linear, nonlinear, levers_linear, levers_nonlinear = (amplitude[..., 0] for amplitude in self.amplitudes)
        stationary = CONSTANT + nonlinear + levers_nonlinear
        return stationary + linear * z.square().sum(-1) + levers_linear * u.square().sum(-1)
