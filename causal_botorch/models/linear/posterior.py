"""The linear model's BoTorch posterior."""

from functools import cached_property

import torch
from torch import Tensor

from ..posterior import CausalPosterior, Outputs, unexpanded
from .belief import ConjugateBelief
from .covariance import covariance


class LinearPosterior(CausalPosterior):
    """Samples, `mean` and `variance` are exact. A sample draws one set of parameters for all `q` settings."""

    def __init__(self, belief: ConjugateBelief, X: Tensor, outputs: Outputs) -> None:
        q, p = X.shape[-2], belief.structure.p
        super().__init__(X, outputs, belief.batch_shape, p)
        self.belief, extra = belief, outputs.extra_variance is not None
        self._sizes = [belief.draw_size, q * p * bool(outputs.noise_share), q * self._m * extra]

    @property
    def base_sample_shape(self) -> torch.Size:
        return torch.Size([*self.batch_shape, sum(self._sizes)])

    @cached_property
    def mean(self) -> Tensor:  # type: ignore[override]
        """`batch x q x m`."""
        return self.outputs.read(self.belief.mean(self.X)).to(self.dtype)

    @cached_property
    def variance(self) -> Tensor:
        """`batch x q x m`."""
        out = self.outputs
        variance = covariance(self.belief, self.X, out.readout, noise_share=out.noise_share, across_settings=False)
        return (variance if out.extra_variance is None else variance + out.extra_variance).to(self.dtype)

    def _covariance(self) -> Tensor:
        out = self.outputs
        pairs = covariance(self.belief, self.X, out.readout, noise_share=out.noise_share, across_settings=True)
        return self._with_extra(pairs.transpose(-2, -3).flatten(-4, -3).flatten(-2))

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        """Turn `sample_shape x base_sample_shape` normals into `sample_shape x batch x q x m` samples."""
        parameters, flowing, extra = unexpanded(base_samples, sample_shape).to(self.X).split(self._sizes, -1)
        system, noise_std = self.belief.draw(parameters)
        out, q, noise = self.outputs, self.X.shape[-2], None
        if out.noise_share:
            noise = flowing.unflatten(-1, (q, noise_std.shape[-1])) * noise_std[..., None, :] * out.noise_share**0.5
        samples = out.read(system(self.X, noise))
        if out.extra_variance is not None:
            samples = samples + extra.unflatten(-1, (q, self._m)) * out.extra_variance.sqrt()
        return samples.to(self.dtype)
