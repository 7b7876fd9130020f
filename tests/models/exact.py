"""A mechanism's Gaussian process from GPyTorch's parts alone, as an independent check."""

import gpytorch
import torch
from gpytorch.kernels import ConstantKernel, LinearKernel, MaternKernel, RBFKernel, ScaleKernel
from linear_operator import to_linear_operator

from causal_botorch.models.mechanisms.gp.kernel import CONSTANT, LENGTHS, Column


class Exact(gpytorch.models.ExactGP):
    """On the scaled inputs followed by all scaled levers. Further rows `x` with their `noise` may be added."""

    def __init__(self, explanation, x=None, noise=None):
        rows = explanation.training[explanation.used]
        inputs, y, noises = torch.cat([rows.z, rows.u], -1), rows.y, explanation.noise[explanation.used]
        if x is not None:
            inputs, y, noises = torch.cat([inputs, x]), torch.cat([y, 0 * noise]), torch.cat([noises, noise])
        with gpytorch.settings.min_fixed_noise(double_value=0):
            super().__init__(inputs, y, gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noises))
        m, values = rows.z.shape[1], explanation.hyperparameters.exp()
        own, levers = list(range(m)), list(range(m, inputs.shape[1]))
        shape = MaternKernel if explanation.is_rough else RBFKernel
        parts = [LinearKernel(active_dims=own), shape(ard_num_dims=m, active_dims=own)]
        parts += [LinearKernel(active_dims=levers), RBFKernel(active_dims=levers)]
        self.kernel = gpytorch.kernels.AdditiveKernel(ConstantKernel(), *map(ScaleKernel, parts)).double()
        self.kernel.kernels[0].constant = torch.tensor(CONSTANT).double()
        for scaled, amplitude in zip(self.kernel.kernels[1:], values, strict=False):
            scaled.outputscale = amplitude
        parts[0].variance = parts[2].variance = torch.tensor(1.0).double()
        parts[1].lengthscale, parts[3].lengthscale = values[LENGTHS], values[Column.LEVERS_LENGTH]
        self.eval().requires_grad_(False)

    def forward(self, x):
        matrix = sum(term(x).to_dense() for term in self.kernel.kernels)
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), to_linear_operator(matrix))
