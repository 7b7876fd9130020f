"""The linear model's BoTorch posterior."""

from functools import cached_property

import torch
from torch import Tensor

from ..posterior import CausalPosterior, Outputs, unexpanded
from .belief import ConjugateBelief
from .covariance import covariance


class LinearPosterior(CausalPosterior):
    """The posterior of `m` outputs at `q` settings. Its samples, `mean` and `variance` are exact.

    It is not Gaussian, since uncertain weights multiply along the graph's paths. A sample draws one set of
    parameters for all `q` settings.

    Args:
        belief: The posterior over the parameters.
        X: `batch x q x d` settings.
        outputs: Which combinations of the variables to give, and with what noise.
    """

    def __init__(self, belief: ConjugateBelief, X: Tensor, outputs: Outputs) -> None:
        q = X.shape[-2]
        p = belief.structure.p
        super().__init__(X, outputs, belief.batch_shape, p)
        self.belief = belief
        # A base sample has normals for the parameters, the noise that flows through the graph, and the outputs' own.
        flowing_size = q * p if outputs.noise_share else 0
        extra_size = 0 if outputs.extra_variance is None else q * self._m
        self._sizes = [belief.draw_size, flowing_size, extra_size]

    @property
    def base_sample_shape(self) -> torch.Size:
        """The shape of the standard normals that one sample takes."""
        return torch.Size([*self.batch_shape, sum(self._sizes)])

    @cached_property
    def mean(self) -> Tensor:  # type: ignore[override]
        """The `batch x q x m` posterior means."""
        return self.outputs.read(self.belief.mean(self.X)).to(self.dtype)

    @cached_property
    def variance(self) -> Tensor:
        """The `batch x q x m` posterior variances."""
        out = self.outputs
        variance = covariance(self.belief, self.X, out.readout, noise_share=out.noise_share, across_settings=False)
        if out.extra_variance is not None:
            variance = variance + out.extra_variance
        return variance.to(self.dtype)

    def _covariance(self) -> Tensor:
        """Return the `batch x (q m) x (q m)` covariance, with each setting's outputs side by side."""
        out = self.outputs
        pairs = covariance(self.belief, self.X, out.readout, noise_share=out.noise_share, across_settings=True)
        return self._with_extra(pairs.transpose(-2, -3).flatten(-4, -3).flatten(-2))

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        """Turn `sample_shape x base_sample_shape` normals into `sample_shape x batch x q x m` samples."""
        out = self.outputs
        q = self.X.shape[-2]
        parameters, flowing, extra = unexpanded(base_samples, sample_shape).to(self.X).split(self._sizes, -1)
        system, noise_std = self.belief.draw(parameters)
        noise = None
        if out.noise_share:
            noise = flowing.unflatten(-1, (q, noise_std.shape[-1])) * noise_std[..., None, :] * out.noise_share**0.5
        samples = out.read(system(self.X, noise))
        if out.extra_variance is not None:
            samples = samples + extra.unflatten(-1, (q, self._m)) * out.extra_variance.sqrt()
        return samples.to(self.dtype)
