"""The Gaussian process posteriors of some mechanisms, side by side."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .kernel import Kernel, cholesky, with_noise
from .scaling import Scaling, Training


@dataclass(frozen=True, eq=False)
class Processes:
    """`b` mechanisms with fixed hyperparameters, given `n` rows.

    Attributes:
        noise: The `b` variances, in the processes' units, that a row has times its number of samples.
        factor: `batch x b x n x n`, the Cholesky factors `L` of the rows' covariances.
    """

    scaling: Scaling
    kernel: Kernel
    noise: Tensor
    data: Training
    factor: Tensor

    @classmethod
    def of(cls, scaling: Scaling, kernel: Kernel, noise: Tensor, data: Training) -> "Processes":
        matrix = with_noise(kernel(data.z, data.doses, data.z, data.doses), data.counts, noise, kernel.jitter)
        return cls(scaling, kernel, noise, data, cholesky(matrix))

    def __getitem__(self, chosen: Tensor) -> "Processes":
        kernel, factor = Kernel(self.kernel.hyperparameters[chosen]), self.factor[..., chosen, :, :]
        return Processes(self.scaling[chosen], kernel, self.noise[chosen], self.data[chosen], factor)

    @cached_property
    def _weights(self) -> Tensor:
        with torch.inference_mode(False), torch.enable_grad():
            return torch.cholesky_solve(self.data.y[..., None], self.factor)

    def at(self, z: Tensor, u: Tensor, of_doses: Tensor | None = None) -> "Prediction":
        """At `batch x b x r x m` inputs and `batch x (b or 1) x r x d` doses, perhaps with their `Kernel.of_doses`."""
        of_doses = self.kernel.of_doses(u, self.data.doses) if of_doses is None else of_doses
        cross = self.kernel.completed(of_doses, z, self.data.z) * (self.data.counts > 0)[..., None, :]
        mean = self.scaling.line(z).addcmul(self.scaling.scale[:, None], (cross @ self._weights)[..., 0])
        return Prediction(self, z, u, cross, mean)


@dataclass(frozen=True, eq=False)
class Prediction:
    """At `r` points. The `batch x b x r` means are in the variables' units, and variances in the processes'."""

    processes: Processes
    z: Tensor
    u: Tensor
    cross: Tensor
    mean: Tensor

    @cached_property
    def whitened(self) -> Tensor:
        """`batch x b x r x n`: `v = L^-1 k`, so that the posterior covariance is `k(z, z') - v . v'`."""
        return torch.linalg.solve_triangular(self.processes.factor.mT, self.cross, upper=True, left=False)

    def variance(self) -> Tensor:
        """`batch x b x r`."""
        kernel = self.processes.kernel
        return (kernel.diagonal(self.z, self.u) - self.whitened.square().sum(-1)).clamp_min(
            kernel.jitter[:, None] / 1e3
        )

    def covariance_with(self, other: "Prediction") -> Tensor:
        """`batch x b x r x other r`."""
        return self.processes.kernel(self.z, self.u, other.z, other.u) - self.whitened @ other.whitened.mT

    def covariance_within(self, q: int) -> Tensor:
        """`batch x (r / q) x b x q x q`, among each run of `q` points."""
        z, u, v = (in_runs(part, q) for part in (self.z, self.u, self.whitened))
        return self.processes.kernel(z, u, z, u) - v @ v.mT


def in_runs(values: Tensor, q: int) -> Tensor:
    """Turn `... x b x r x m` into `... x (r / q) x b x q x m`."""
    return values.unflatten(-2, (-1, q)).transpose(-3, -4)
