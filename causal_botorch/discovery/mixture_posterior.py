"""The BoTorch posterior of a weighted set of graphs."""

from functools import cached_property

import torch
from torch import Tensor

from ..models.linear.model import average
from ..models.linear.posterior import LinearPosterior
from ..models.linear.statistics import outer
from ..models.posterior import CausalPosterior, unexpanded


class MixturePosterior(CausalPosterior):
    """Samples, `mean` and `variance` are exact. A sample draws one graph and its weights for all `q` settings."""

    def __init__(self, weights: list[float], parts: list[LinearPosterior]) -> None:
        super().__init__(parts[0].X, parts[0].outputs, parts[0].batch_shape, parts[0].belief.structure.p)
        self.weights, self.parts = weights, parts

    @property
    def base_sample_shape(self) -> torch.Size:
        # The first number picks the graph.
        return torch.Size([*self.batch_shape, 1 + max(part.base_sample_shape[-1] for part in self.parts)])

    @cached_property
    def mean(self) -> Tensor:  # type: ignore[override]
        """`batch x q x m`."""
        return average(self.weights, [part.mean for part in self.parts])

    @cached_property
    def variance(self) -> Tensor:
        """`batch x q x m`: that within the graphs plus that between them."""
        return average(self.weights, [part.variance + (part.mean - self.mean).square() for part in self.parts])

    def _covariance(self) -> Tensor:
        terms = []
        for part in self.parts:
            step = (part.mean - self.mean).flatten(-2)
            terms.append(part.distribution.lazy_covariance_matrix.to_dense() + outer(step, step))
        return average(self.weights, terms)

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        """Turn `sample_shape x base_sample_shape` normals into `sample_shape x batch x q x m` samples."""
        normals, count = unexpanded(base_samples, sample_shape), torch.Size(sample_shape).numel()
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
