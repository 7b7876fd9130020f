"""The BoTorch posterior of a weighted set of graphs."""

from dataclasses import dataclass
from functools import cached_property

import torch
from botorch.posteriors import Posterior
from botorch.sampling.get_sampler import GetSampler
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from ..models.posterior import DAGPosterior, _get_sampler
from ..models.statistics import outer


@dataclass(frozen=True, eq=False, repr=False)
class MixturePosterior(Posterior):
    """The joint posterior of `m` outputs at `batch x q` settings, under `k` graphs.

    Samples, `mean` and `variance` are exact. A sample draws one graph and its weights for all `q` settings.
    """

    weights: list[float]
    parts: list[DAGPosterior]

    @property
    def device(self) -> torch.device:
        return self.parts[0].device

    @property
    def dtype(self) -> torch.dtype:
        return self.parts[0].dtype

    @property
    def batch_shape(self) -> torch.Size:
        return self.parts[0].batch_shape

    @property
    def base_sample_shape(self) -> torch.Size:
        # The first number picks the graph.
        return torch.Size([*self.batch_shape, 1 + max(part.base_sample_shape[-1] for part in self.parts)])

    @property
    def batch_range(self) -> tuple[int, int]:
        return self.parts[0].batch_range

    def _extended_shape(self, sample_shape: torch.Size | None = None) -> torch.Size:
        return self.parts[0]._extended_shape(sample_shape)

    @cached_property
    def mean(self) -> Tensor:
        """`batch x q x m`."""
        return average(self.weights, [part.mean for part in self.parts])

    @cached_property
    def variance(self) -> Tensor:
        """`batch x q x m`: that within the graphs plus that between them."""
        return average(self.weights, [part.variance + (part.mean - self.mean).square() for part in self.parts])

    @cached_property
    def distribution(self) -> MultivariateNormal:
        """The Gaussian with this posterior's mean and covariance, which approximates it."""
        terms = []
        for part in self.parts:
            step = (part.mean - self.mean).flatten(-2)
            terms.append(part.distribution.lazy_covariance_matrix.to_dense() + outer(step, step))
        lazy = DenseLinearOperator(average(self.weights, terms))
        single = self.mean.shape[-1] == 1
        return MultivariateNormal(self.mean[..., 0], lazy) if single else MultitaskMultivariateNormal(self.mean, lazy)

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        """Turn `sample_shape x base_sample_shape` normals into `sample_shape x batch x q x m` samples."""
        # A sampler expands one draw over the batch. Indexing would copy it.
        shared = [slice(1 if stride == 0 else None) for stride in base_samples.stride()[len(sample_shape) : -1]]
        normals = base_samples[(..., *shared, slice(None))]
        count = torch.Size(sample_shape).numel()
        normals = normals.reshape(count, *normals.shape[len(sample_shape) :])
        borders = normals.new_tensor(self.weights[:-1]).cumsum(0)
        choice = torch.bucketize(torch.special.ndtr(normals[..., 0]).contiguous(), borders)
        samples = torch.zeros(self._extended_shape(torch.Size([count])), dtype=self.dtype, device=self.device)
        for k in choice.unique().tolist():
            part, chosen = self.parts[k], choice == k
            rows = chosen.reshape(count, -1).any(1).nonzero()[:, 0]
            own = normals[rows, ..., 1 : 1 + part.base_sample_shape[-1]]
            drawn = part.rsample_from_base_samples(rows.shape, own)
            samples.index_add_(0, rows, drawn.where(chosen[rows, ..., None, None], 0.0))
        return samples.reshape(self._extended_shape(sample_shape))

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        """Draw `sample_shape x batch x q x m` samples that are differentiable in `X`."""
        shape = torch.Size([1] if sample_shape is None else sample_shape)
        normals = torch.randn(shape + self.base_sample_shape, dtype=torch.float64, device=self.device)
        return self.rsample_from_base_samples(shape, normals)


def average(weights: list[float], values: list[Tensor]) -> Tensor:
    """The weighted mean of tensors of one shape."""
    return torch.stack([weight * value for weight, value in zip(weights, values, strict=True)]).sum(0)


GetSampler.register(MixturePosterior)(_get_sampler)
