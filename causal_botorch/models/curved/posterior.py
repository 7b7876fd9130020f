"""The curved model's BoTorch posterior."""

from functools import cached_property

import torch
from torch import Tensor

from ...seeding import balanced_normals
from ..posterior import CausalPosterior, Outputs, unexpanded
from .belief import CurvedBelief

_DRAWS = 128
# The moments' draws go through the graph in slices of about this many covariances.
_SLICE = 4_000_000


class CurvedPosterior(CausalPosterior):
    """Samples are exact, given the hyperparameters: each mechanism is drawn jointly at its parents' draws.

    The moments are those of fixed draws, which are exact for a variable with no parents.
    """

    def __init__(self, belief: CurvedBelief, X: Tensor, outputs: Outputs) -> None:
        q, p = X.shape[-2], len(belief.dag)
        super().__init__(X, outputs, belief.batch_shape, p)
        self.belief, self._p = belief, p
        self._sizes = [q * p, q * p * bool(outputs.noise_share), q * self._m * (outputs.extra_variance is not None)]

    @property
    def base_sample_shape(self) -> torch.Size:
        return torch.Size([*self.batch_shape, sum(self._sizes)])

    def _draw(self, normals: Tensor, *, joint: bool) -> Tensor:
        """Outputs from `... x (q or 1) x p` normals, followed in the last dimension by as many for any noise."""
        out, p = self.outputs, self._p
        noise = normals[..., p:] * (self.belief.sample_variance * out.noise_share).sqrt() if out.noise_share else None
        return out.read(self.belief.propagate(self.X, noise, normals[..., :p], joint=joint))

    def _fixed_draws(self, q: int) -> Tensor:
        width = self._p * (1 + bool(self.outputs.noise_share))
        count = max(_DRAWS, 2 * q * width)
        normals = balanced_normals(count, q * width).to(self.X).view(count, *[1] * len(self.batch_shape), q, width)
        each = self._extended_shape()[:-1].numel() * self._p * (q + self.belief.processes.factor.shape[-1])
        return torch.cat([self._draw(part, joint=q > 1) for part in normals.split(max(1, _SLICE // max(1, each)))])

    @cached_property
    def _pointwise(self) -> Tensor:
        return self._fixed_draws(1)

    @cached_property
    def mean(self) -> Tensor:  # type: ignore[override]
        """`batch x q x m`."""
        return self._pointwise.mean(0).to(self.dtype)

    @cached_property
    def variance(self) -> Tensor:
        """`batch x q x m`."""
        variance, extra = self._pointwise.var(0, correction=0), self.outputs.extra_variance
        return (variance if extra is None else variance + extra).to(self.dtype)

    def _covariance(self) -> Tensor:
        q = self.X.shape[-2]
        draws = (self._pointwise if q == 1 else self._fixed_draws(q)).flatten(-2).movedim(0, -1)
        draws = draws - draws.mean(-1, keepdim=True)
        # Scaled to agree with `variance`.
        draws = torch.nn.functional.normalize(draws, dim=-1, eps=1e-300)
        draws = draws * self._pointwise.var(0, correction=0).clamp_min(1e-300).sqrt().flatten(-2)[..., None]
        return self._with_extra(draws @ draws.mT)

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        """Turn `sample_shape x base_sample_shape` normals into `sample_shape x batch x q x m` samples."""
        q, out = self.X.shape[-2], self.outputs
        mechanisms, noise, extra = (
            part.unflatten(-1, (q, part.shape[-1] // max(q, 1)))
            for part in unexpanded(base_samples, sample_shape).to(self.X).split(self._sizes, -1)
        )
        samples = self._draw(torch.cat([mechanisms, noise], -1), joint=True)
        return (samples if out.extra_variance is None else samples + extra * out.extra_variance.sqrt()).to(self.dtype)
