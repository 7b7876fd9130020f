"""The BoTorch posterior of the variables at some settings."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from botorch.posteriors import Posterior
from botorch.sampling import IIDNormalSampler, MCSampler, SobolQMCNormalSampler
from botorch.sampling.get_sampler import GetSampler
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import DenseLinearOperator
from torch import Tensor
from torch.quasirandom import SobolEngine

from .belief import Belief
from .covariance import covariance


@dataclass(frozen=True, eq=False, repr=False)
class DAGPosterior(Posterior):
    """The joint posterior of `m` outputs at `batch x q` settings.

    Samples, `mean` and `variance` are exact. A sample draws one set of parameters for all `q` settings.

    Attributes:
        X: `batch x q x d` settings, in float64.
        output_dtype: The dtype of all results.
        noise_share: 0 for the variables' means, and `1 / n` for a mean of `n` samples.
        readout, offset: The outputs are `variables @ readout.mT + offset`, or the variables if there is none.
        extra_variance: Independent noise on the outputs, if any.
    """

    belief: Belief
    X: Tensor
    output_dtype: torch.dtype
    noise_share: float = 0.0
    readout: Tensor | None = None
    offset: float | Tensor = 0.0
    extra_variance: Tensor | None = None

    @property
    def device(self) -> torch.device:
        return self.X.device

    @property
    def dtype(self) -> torch.dtype:
        return self.output_dtype

    @property
    def batch_shape(self) -> torch.Size:
        return torch.broadcast_shapes(self.X.shape[:-2], self.belief.batch_shape)

    @property
    def _outputs(self) -> int:
        return self.belief.structure.p if self.readout is None else len(self.readout)

    @property
    def _sizes(self) -> list[int]:
        q = self.X.shape[-2]
        flowing = q * self.belief.structure.p if self.noise_share else 0
        return [self.belief.draw_size, flowing, 0 if self.extra_variance is None else q * self._outputs]

    @property
    def base_sample_shape(self) -> torch.Size:
        return torch.Size([*self.batch_shape, sum(self._sizes)])

    @property
    def batch_range(self) -> tuple[int, int]:
        return 0, -1

    def _extended_shape(self, sample_shape: torch.Size | None = None) -> torch.Size:
        return torch.Size([*(sample_shape or ()), *self.batch_shape, self.X.shape[-2], self._outputs])

    def _read(self, variables: Tensor) -> Tensor:
        return variables if self.readout is None else variables @ self.readout.mT + self.offset

    @cached_property
    def mean(self) -> Tensor:
        """`batch x q x m`."""
        return self._read(self.belief.mean(self.X)).to(self.dtype)

    @cached_property
    def variance(self) -> Tensor:
        """`batch x q x m`."""
        variance = covariance(self.belief, self.X, self.readout, noise_share=self.noise_share, across_settings=False)
        return (variance if self.extra_variance is None else variance + self.extra_variance).to(self.dtype)

    @cached_property
    def distribution(self) -> MultivariateNormal:
        """The Gaussian with this posterior's mean and covariance, which approximates it."""
        blocks = covariance(self.belief, self.X, self.readout, noise_share=self.noise_share, across_settings=True)
        matrix = blocks.transpose(-2, -3).flatten(-4, -3).flatten(-2)
        if self.extra_variance is not None:
            matrix = matrix + torch.diag_embed(self.extra_variance.expand(self._extended_shape()).flatten(-2))
        lazy = DenseLinearOperator(matrix.to(self.dtype))
        if self._outputs == 1:
            return MultivariateNormal(self.mean[..., 0], lazy)
        return MultitaskMultivariateNormal(self.mean, lazy)

    def scalarized(self, weights: Tensor, offset: float | Tensor) -> "DAGPosterior":
        """The posterior of `outputs @ weights + offset`, for `m` weights."""
        row = weights.to(self.X)[None]
        extra = self.extra_variance
        return replace(
            self,
            readout=row if self.readout is None else row @ self.readout,
            offset=offset,
            extra_variance=None if extra is None else (extra * row.square()).sum(-1, keepdim=True),
        )

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        """Turn `sample_shape x base_sample_shape` normals into `sample_shape x batch x q x m` samples."""
        # A sampler expands one draw over the batch: undo that, and build each drawn system once.
        for dim in range(len(sample_shape), base_samples.dim() - 1):
            if base_samples.stride(dim) == 0:
                base_samples = base_samples.narrow(dim, 0, min(1, base_samples.shape[dim]))
        parameters, flowing, extra = base_samples.to(self.X).split(self._sizes, -1)
        mechanism, noise_std = self.belief.draw(parameters)
        q, noise = self.X.shape[-2], None
        if self.noise_share:
            noise = flowing.unflatten(-1, (q, noise_std.shape[-1])) * noise_std[..., None, :] * self.noise_share**0.5
        samples = self._read(mechanism(self.X, noise))
        if self.extra_variance is not None:
            samples = samples + extra.unflatten(-1, (q, self._outputs)) * self.extra_variance.sqrt()
        return samples.to(self.dtype)

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        """Draw `sample_shape x batch x q x m` samples that are differentiable in `X`."""
        shape = torch.Size([1] if sample_shape is None else sample_shape)
        normals = torch.randn(shape + self.base_sample_shape, dtype=self.X.dtype, device=self.device)
        return self.rsample_from_base_samples(shape, normals)


@GetSampler.register(DAGPosterior)
def _get_sampler(posterior: DAGPosterior, sample_shape: torch.Size, *, seed: int | None = None) -> MCSampler:
    fits_sobol = posterior.base_sample_shape[-1] <= SobolEngine.MAXDIM
    return (SobolQMCNormalSampler if fits_sobol else IIDNormalSampler)(sample_shape=sample_shape, seed=seed)
