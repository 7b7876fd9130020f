"""One sample of a mechanism's Gaussian process from GPyTorch's parts alone, as an independent check."""

import gpytorch
import torch
from gpytorch.kernels import MaternKernel, RBFKernel
from linear_operator import to_linear_operator


def covariance(kernel, z):
    """The prior covariance of scaled inputs, under a `Kernel` of one process."""
    shape = (
        (MaternKernel if kernel.is_rough else RBFKernel)().double().initialize(lengthscale=torch.tensor(1.0).double())
    )
    nonlinear = shape(z * kernel.per_length).to_dense().detach()
    return kernel.constant + z @ kernel.linear.diag() @ z.mT + kernel.amplitude * nonlinear


class Exact(gpytorch.models.ExactGP):
    """The process of `samples[place]`, on its scaled inputs. Further rows `x` with their `noise` may be added."""

    def __init__(self, sample, x=None, noise=None):
        inputs, y, noises = (part[sample.is_used] for part in (sample.z, sample.y, sample.noise))
        if x is not None:
            inputs, y, noises = torch.cat([inputs, x]), torch.cat([y, 0 * noise]), torch.cat([noises, noise])
        with gpytorch.settings.min_fixed_noise(double_value=0):
            super().__init__(inputs, y, gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noises))
        self.kernel = sample.kernel
        self.eval().requires_grad_(False)

    def forward(self, x):
        matrix = to_linear_operator(covariance(self.kernel, x))
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), matrix)
