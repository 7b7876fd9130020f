"""A network's BoTorch posterior."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from ...seeding import balanced_normals, stratified_normals, stratified_picks
from ..base import POINTWISE_DRAWS
from ..posterior import CausalPosterior, Outputs, unexpanded
from .belief import Network

_TINY = 1e-300
# A slice of draws works with all samples of each process, so it should have a few draws for each. To reach so many, it
# may be so many times too large for the cache.
_ENOUGH_DRAWS = 64
_MOST_EXCESS = 8


def _shared_settings(X: Tensor) -> int:
    """How many of the first `q - 1` of `batch x q x d` settings are the same in the whole batch, and need no gradient.

    An acquisition function such as qLogNEI joins the tried settings to each candidate. Those can be drawn just once.
    """
    if not X.numel():
        return 0
    count = X.shape[-2] - 1
    if X.requires_grad and torch.is_grad_enabled():
        joining: Any = X.grad_fn
        if joining is None or not joining.name().startswith("CatBackward"):
            return 0
        # The backward pass of `torch.cat` hands each part that needs a gradient its own share: here, of the positions.
        parts = joining(torch.arange(count + 1).to(X)[:, None].expand_as(X))
        pairs = zip(parts, joining.next_functions, strict=True)
        count = min((int(part.min()) for part, (source, _) in pairs if source is not None and part.numel()), default=0)
    members = X.reshape(-1, *X.shape[-2:])[:, :count]
    return int((members == members[0]).all(-1).all(0).cumprod(0).sum())


class NetworkPosterior(CausalPosterior):
    """Samples are exact, given the hyperparameters: each mechanism is drawn jointly at its parents' draws.

    The moments are those of fixed draws. They are exact for a Gaussian mechanism with no parents.
    """

    def __init__(self, network: Network, X: Tensor, outputs: Outputs) -> None:
        self._network = network
        self._p = len(network.dag)
        super().__init__(X, outputs, network.batch_shape, self._p)

    @property
    def _sizes(self) -> list[int]:
        """How many normals each setting takes: for the mechanisms' errors, their noise and any extra noise."""
        has_extra = self.outputs.extra_variance is not None
        return [self._p, self._p * bool(self.outputs.noise_share), self._m * has_extra]

    @property
    def base_sample_shape(self) -> torch.Size:
        # The first `p` numbers pick the mechanisms' components.
        return torch.Size([*self.batch_shape, self._p + self.X.shape[-2] * sum(self._sizes)])

    def _draw(self, normals: Tensor, picks: Tensor, noise: Tensor, *, joint: bool) -> Tensor:
        """`s x batch x q x m` samples, from the numbers of `s` draws. They are made a slice at a time."""
        share = self.outputs.noise_share
        shared = _shared_settings(self.X) if joint and not share else 0
        points = self.batch_shape.numel() * (self.X.shape[-2] - shared)
        fitting = self._network.slice_size / max(1, points)
        size = max(1, int(max(fitting, min(_ENOUGH_DRAWS, _MOST_EXCESS * fitting))))
        sample = partial(self._network.sample, self.X, joint=joint, shared=shared)
        slices = zip(normals.split(size), picks.split(size), noise.split(size), strict=True)
        parts = [sample(errors, own, noise=added * share**0.5 if share else None) for errors, own, added in slices]
        return self.outputs.read(torch.cat(parts))

    def _fixed_draws(self, q: int) -> Tensor:
        """The same `draws x batch x q x m` samples each time. They are joint if `q` is that of the settings."""
        width = self._p * (1 + bool(self.outputs.noise_share))
        count = POINTWISE_DRAWS * max(1, math.ceil(2 * q * width / POINTWISE_DRAWS))
        # A further setting takes further columns, so that it leaves the covariances of the others as they were.
        normals = self._pointwise_normals(count) if q == 1 else balanced_normals(count, count // 2)
        normals = normals[:, : q * width]
        leading = (count, *[1] * len(self.batch_shape))
        normals = normals.to(self.X).reshape(*leading, q, width)
        picks = stratified_picks(count, self._p).to(self.X).view(*leading, self._p)
        return self._draw(normals[..., : self._p], picks, normals[..., self._p :], joint=q > 1)

    def _pointwise_normals(self, count: int) -> Tensor:
        """`count x 2p` errors and noises. Opposite errors share their noise, so that the two variances add up."""
        noise = stratified_picks(count, 2 * self._p)[:, self._p :]
        return torch.cat([stratified_normals(count, self._p), noise / noise.square().mean().sqrt()], -1)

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
        variance = self._pointwise.var(0, correction=0)
        extra = self.outputs.extra_variance
        return (variance if extra is None else variance + extra).to(self.dtype)

    def _covariance(self) -> Tensor:
        q = self.X.shape[-2]
        draws = (self._pointwise if q == 1 else self._fixed_draws(q)).flatten(-2).movedim(0, -1)
        directions = torch.nn.functional.normalize(draws - draws.mean(-1, keepdim=True), dim=-1, eps=_TINY)
        # The joint draws give the correlations, and the diagonal agrees with `variance`.
        root = directions * self._pointwise.var(0, correction=0).clamp_min(_TINY).sqrt().flatten(-2)[..., None]
        return self._with_extra(root @ root.mT)

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        """Turn `sample_shape x base_sample_shape` normals into `sample_shape x batch x q x m` samples."""
        numbers = unexpanded(base_samples, sample_shape).to(self.X)
        numbers = numbers.reshape(torch.Size(sample_shape).numel(), *numbers.shape[len(sample_shape) :])
        picks, by_setting = numbers.tensor_split([self._p], -1)
        normals, noise, extra = by_setting.unflatten(-1, (self.X.shape[-2], sum(self._sizes))).split(self._sizes, -1)
        samples = self._draw(normals, picks, noise, joint=True)
        if self.outputs.extra_variance is not None:
            samples = samples + extra * self.outputs.extra_variance.sqrt()
        return samples.reshape(self._extended_shape(sample_shape)).to(self.dtype)


class StackedPosterior(CausalPosterior):
    """The posterior of a batch of networks that were fitted apart, such as the folds of a cross-validation.

    Args:
        networks: In the order of the flattened `model_batch`.
    """

    def __init__(self, networks: Sequence[Network], model_batch: torch.Size, X: Tensor, outputs: Outputs) -> None:
        super().__init__(X, outputs, model_batch, len(networks[0].dag))
        owners = torch.arange(len(networks)).view(model_batch).expand(self.batch_shape).flatten()
        self._members = [(owners == place).nonzero()[:, 0] for place in range(len(networks))]
        self._order = torch.cat(self._members).argsort()
        settings = X.expand(*self.batch_shape, -1, -1).flatten(0, -3)
        self._parts = []
        for network, members in zip(networks, self._members, strict=True):
            extra = outputs.extra_variance
            if extra is not None:
                extra = extra.expand(self._extended_shape()).flatten(0, -3)[members]
            own_outputs = Outputs(outputs.dtype, outputs.noise_share, outputs.readout, outputs.offset, extra)
            self._parts.append(NetworkPosterior(network, settings[members], own_outputs))

    def _joined(self, parts: Sequence[Tensor]) -> Tensor:
        return torch.cat(list(parts), -3)[..., self._order, :, :].unflatten(-3, self.batch_shape)

    def _gathered(self, read: Callable[[NetworkPosterior], Tensor]) -> Tensor:
        return self._joined([read(part) for part in self._parts])

    @property
    def base_sample_shape(self) -> torch.Size:
        return self.batch_shape + self._parts[0].base_sample_shape[-1:]

    @cached_property
    def mean(self) -> Tensor:  # type: ignore[override]
        """`batch x q x m`."""
        return self._gathered(lambda part: part.mean)

    @cached_property
    def variance(self) -> Tensor:
        """`batch x q x m`."""
        return self._gathered(lambda part: part.variance)

    def _covariance(self) -> Tensor:
        return self._gathered(lambda part: part.distribution.covariance_matrix)

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        """Turn `sample_shape x base_sample_shape` normals into `sample_shape x batch x q x m` samples."""
        normals = base_samples.expand(sample_shape + self.base_sample_shape).flatten(len(sample_shape), -2)
        pairs = zip(self._parts, self._members, strict=True)
        return self._joined([part.rsample_from_base_samples(sample_shape, normals[..., own, :]) for part, own in pairs])
