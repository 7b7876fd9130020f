"""What the BoTorch posteriors of all causal models share."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from botorch.posteriors import Posterior
from botorch.sampling import IIDNormalSampler, MCSampler, SobolQMCNormalSampler
from botorch.sampling.get_sampler import GetSampler
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import DenseLinearOperator
from torch import Tensor
from torch.quasirandom import SobolEngine

from ..seeding import normals
from ..validation import broadcast_shapes
from .contracts import Unsupported


def float_dtype(*values: Any) -> torch.dtype:
    """The one floating dtype of these tensors, or else float64."""
    dtypes = {v.dtype for v in values if isinstance(v, Tensor) and v.is_floating_point()}
    return dtypes.pop() if len(dtypes) == 1 else torch.float64


@dataclass(frozen=True)
class Outputs:
    """What a posterior is of: `variables @ readout.mT + offset`, or the variables if there is no `readout`.

    Attributes:
        noise_share: 0 for the variables' means, and `1 / n` for a mean of `n` samples.
        extra_variance: Independent noise on the outputs, if any.
    """

    dtype: torch.dtype
    noise_share: float
    readout: Tensor | None
    offset: float | Tensor
    extra_variance: Tensor | None

    def read(self, variables: Tensor) -> Tensor:
        """Map `... x p` variables to `... x m` outputs."""
        return variables if self.readout is None else variables @ self.readout.mT + self.offset


class CausalPosterior(Posterior):
    """The joint posterior of `m` outputs at `batch x q x d` settings, sampled from a flat vector of normals.

    That vector starts with what all settings share, and goes on setting by setting. qLogNEHVI relies on it: the start
    of the vector must give the same samples at the first settings, whichever settings follow.
    """

    mean: Tensor

    def __init__(self, X: Tensor, outputs: Outputs, model_batch: torch.Size, p: int) -> None:
        self.X = X
        self.outputs = outputs
        self.batch_shape = broadcast_shapes(X.shape[:-2], model_batch)
        self._m = p if outputs.readout is None else len(outputs.readout)

    @abstractmethod
    def _covariance(self) -> Tensor:
        """`batch x qm x qm`, setting by setting."""

    def _with_extra(self, covariance: Tensor) -> Tensor:
        if (extra := self.outputs.extra_variance) is None:
            return covariance
        return covariance + torch.diag_embed(extra.expand(self._extended_shape()).flatten(-2))

    @property
    def device(self) -> torch.device:
        return self.X.device

    @property
    def dtype(self) -> torch.dtype:
        return self.outputs.dtype

    @property
    def batch_range(self) -> tuple[int, int]:
        return 0, -1

    def _extended_shape(self, sample_shape: torch.Size | None = None) -> torch.Size:
        return torch.Size([*(sample_shape or ()), *self.batch_shape, self.X.shape[-2], self._m])

    @cached_property
    def distribution(self) -> MultivariateNormal:
        """The Gaussian with this posterior's mean and covariance, which approximates it."""
        lazy = DenseLinearOperator(self._covariance().to(self.dtype))
        return (
            MultivariateNormal(self.mean[..., 0], lazy)
            if self._m == 1
            else MultitaskMultivariateNormal(self.mean, lazy)
        )

    @property
    def mvn(self) -> MultivariateNormal:
        """`distribution`, as BoTorch's entropy searches ask for it."""
        if self._m > 1:
            raise Unsupported(
                "BoTorch's entropy searches over several outputs take them as independent, and a graph's variables are "
                "not. Use qLogNoisyExpectedHypervolumeImprovement, or one output. For their joint Gaussian, read "
                "distribution in place of mvn."
            )
        return self.distribution

    @property
    def covariance_matrix(self) -> Tensor:
        """That of `distribution`: `batch x qm x qm`, setting by setting."""
        return self.distribution.covariance_matrix

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        """Draw `sample_shape x batch x q x m` samples that are differentiable in `X`."""
        shape = torch.Size([1] if sample_shape is None else sample_shape)
        return self.rsample_from_base_samples(shape, normals(*shape, *self.base_sample_shape).to(self.X))


def output_by_output(distribution: MultivariateNormal) -> MultivariateNormal:
    """The same Gaussian with its covariance ordered by output, and then by setting, as BoTorch's transforms need."""
    if not isinstance(distribution, MultitaskMultivariateNormal):
        return distribution
    q, m = distribution.event_shape
    order = torch.arange(q * m, device=distribution.mean.device).view(q, m).mT.flatten()
    covariance = distribution.covariance_matrix[..., order[:, None], order]
    return MultitaskMultivariateNormal(distribution.mean, DenseLinearOperator(covariance), interleaved=False)


def unexpanded(base_samples: Tensor, sample_shape: torch.Size) -> Tensor:
    """A sampler expands one draw over the batch. Undo that, so that each drawn system is built once."""
    strides = base_samples.stride()[len(sample_shape) : -1]
    return base_samples[(..., *(slice(1 if stride == 0 else None) for stride in strides), slice(None))]


@GetSampler.register(CausalPosterior)
def _get_sampler(posterior: CausalPosterior, sample_shape: torch.Size, *, seed: int | None = None) -> MCSampler:
    fits_sobol = posterior.base_sample_shape[-1] <= SobolEngine.MAXDIM
    return (SobolQMCNormalSampler if fits_sobol else IIDNormalSampler)(sample_shape=sample_shape, seed=seed)
