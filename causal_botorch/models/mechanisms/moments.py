"""The first two moments of a BoTorch posterior with one output.

Joint samples, fantasies and paths combine the covariances of several calls, so those must come from one kernel.
Estimates from samples do not, and are the last resort.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from botorch.posteriors import GPyTorchPosterior, TransformedPosterior
from botorch.posteriors.ensemble import EnsemblePosterior
from botorch.posteriors.fully_bayesian import GaussianMixturePosterior
from botorch.sampling.get_sampler import get_sampler
from torch import Tensor

from ..posterior import CausalPosterior
from ..tensors import dot_products
from .layer import LEAST_VARIANCE

_SAMPLES = 256
# A function of a Gaussian is expanded in Hermite polynomials at so many nodes. The degrees from this one on are pooled.
_NODES = 24
_DEGREE = 6

Transform = Callable[[Tensor], Tensor]


def is_exact(posterior: Any) -> bool:
    """Whether `moments` needs no samples of this posterior."""
    latent, _ = _untransformed(posterior)
    return isinstance(posterior, EnsemblePosterior) or isinstance(latent, GPyTorchPosterior | CausalPosterior)


def moments(posterior: Any, *, joint: bool) -> tuple[Tensor, Tensor]:
    """The `... x q` means, and the `... x q x q` covariances if `joint`, or else the `... x q` variances."""
    if not is_exact(posterior):
        samples = get_sampler(posterior, torch.Size([_SAMPLES]), seed=0)(posterior)[..., 0]
        return _between(samples.movedim(0, -2), None, joint)
    if isinstance(posterior, EnsemblePosterior):
        return _between(posterior.values[..., 0], posterior.weights, joint)

    latent, transforms = _untransformed(posterior)
    mean = latent.mean[..., 0]
    spread = latent.distribution.covariance_matrix if joint else latent.variance[..., 0]
    if transforms:
        mean, spread = _transformed(mean, spread, transforms, joint)
    if isinstance(latent, GaussianMixturePosterior):
        # Its last batch dimension runs over the draws of the hyperparameters.
        within = spread.mean(mean.dim() - 2)
        mean, between = _between(mean, None, joint)
        spread = within + between
    return mean, spread


def _untransformed(posterior: Any) -> tuple[Any, list[Transform]]:
    """The posterior beneath any outcome transforms, and those in the order in which they act on its samples."""
    transforms: list[Transform] = []
    while isinstance(posterior, TransformedPosterior):
        transforms.insert(0, posterior._sample_transform)  # noqa: SLF001
        posterior = posterior._posterior  # noqa: SLF001
    return posterior, transforms


def _between(members: Tensor, weights: Tensor | None, joint: bool) -> tuple[Tensor, Tensor]:
    """The moments of `... x c x q` members with `c` weights, which are equal by default."""
    shares = 1 / members.shape[-2] if weights is None else weights[..., None]
    mean = (shares * members).sum(-2)
    deviations = members - mean[..., None, :]
    weighted = shares * deviations
    return mean, dot_products(weighted.mT, deviations.mT) if joint else (weighted * deviations).sum(-2)


def _transformed(mean: Tensor, spread: Tensor, transforms: list[Transform], joint: bool) -> tuple[Tensor, Tensor]:
    """The moments of a function of a Gaussian, by Mehler's formula.

    If two values have the Hermite coefficients `a_k` and `b_k`, and their Gaussians have the correlation `r`, then
    their covariance is the sum of `a_k b_k r^k` over `k >= 1`.
    """
    std = (spread.diagonal(dim1=-2, dim2=-1) if joint else spread).clamp_min(LEAST_VARIANCE).sqrt()
    nodes, projection = map(mean.new_tensor, _hermite())
    values = (mean + std * nodes.view(-1, *[1] * mean.dim()))[..., None]
    for transform in transforms:
        values = transform(values)
    coefficients = values[..., 0].movedim(0, -1) @ projection
    if not joint:
        return coefficients[..., 0], coefficients[..., 1:].square().sum(-1)

    correlation = (spread / (std[..., None] * std[..., None, :])).clamp(-1, 1)
    pooled = coefficients[..., _DEGREE:].norm(dim=-1)
    covariance = torch.zeros_like(correlation)
    for term in reversed([*coefficients[..., 1:_DEGREE].unbind(-1), pooled]):
        covariance = correlation * covariance.addcmul(term[..., None], term[..., None, :])
    return coefficients[..., 0], covariance


@cache
def _hermite() -> tuple[np.ndarray, np.ndarray]:
    """`n` nodes, and the `n x n` matrix that takes a function's values there to its orthonormal coefficients."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    norms = np.sqrt([float(math.factorial(degree)) for degree in range(_NODES)])
    return nodes, (weights / weights.sum())[:, None] * np.polynomial.hermite_e.hermevander(nodes, _NODES - 1) / norms
