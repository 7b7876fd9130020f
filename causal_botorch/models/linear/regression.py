"""The conjugate update: Lemma 1 of Zhang et al. (2023), for a bundle of regressions at once."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .prior import BundlePrior
from .statistics import Moments


@dataclass(frozen=True)
class Regression:
    """The posterior of `response = level + weights . (parents - center) + noise` for `b` variables.

    About `center` the level is independent of the weights, so no matrix mixes a large mean with a small spread.

    Attributes:
        center: `batch x b x k`.
        level: `batch x b`, its mean.
        level_root: `batch x b`, its standard deviation per unit of noise; 0 with no intercept.
        weights: `batch x b x k`, their mean.
        root: `batch x b x k x k`. The weights' covariance is the noise variance times `root @ root.mT`.
        alpha, beta: `batch x b`, the noise variance's inverse-gamma parameters.
    """

    center: Tensor
    level: Tensor
    level_root: Tensor
    weights: Tensor
    root: Tensor
    alpha: Tensor
    beta: Tensor


def absorb(vectors: Tensor, row: Tensor) -> Tensor:
    """Re-express whitened `... x r x m` vectors after a sample with the whitened `... x 1 x m` features `row`.

    This is the Sherman-Morrison update on a square root, which cannot lose positive definiteness.
    """
    norm = (1 + row.square().sum(-1, keepdim=True)).sqrt()
    overlap = vectors @ row.mT if vectors.shape[-2] > 4 else (vectors * row).sum(-1, keepdim=True)
    return torch.addcmul(vectors, overlap / (norm * (norm + 1)), row, value=-1)


def absorb_rows(vectors: Tensor, rows: Tensor) -> Tensor:
    """Re-express whitened `... x r x m` vectors after samples with the whitened `... x q x m` features."""
    stack = torch.cat([rows, vectors.expand(*rows.shape[:-2], -1, -1)], -2)
    for _ in range(rows.shape[-2]):
        stack = absorb(stack[..., 1:, :], stack[..., :1, :])
    return stack


def inverse_root(precision: Tensor) -> Tensor:
    """An upper triangular `root` with `root @ root.mT` the inverse of the `... x k x k` precision."""
    factor, failed = torch.linalg.cholesky_ex(precision)
    for jitter in (1e-14, 1e-12, 1e-10):
        if not failed.any():
            break
        # Data in huge units can round a prior of fixed size away.
        lift = precision.diagonal(dim1=-2, dim2=-1) * jitter * (failed > 0)[..., None]
        precision = precision + torch.diag_embed(lift)
        factor, failed = torch.linalg.cholesky_ex(precision)
    else:
        factor = torch.linalg.cholesky(precision)
    eye = torch.eye(precision.shape[-1], dtype=precision.dtype, device=precision.device)
    return torch.linalg.solve_triangular(factor, eye, upper=False).mT


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    # In torch, a batch of rows times matrices takes half the time of matrices times columns.
    return (vector.unsqueeze(-2) @ matrix.mT).squeeze(-2)


def conjugate_update(prior: BundlePrior, data: Moments) -> Regression:
    """Combine a bundle's prior with the moments of its parents and response."""
    s_xx, s_xy, s_yy = data.scatter[..., :-1, :-1], data.scatter[..., :-1, -1], data.scatter[..., -1, -1]
    root = inverse_root(s_xx + torch.diag_embed(prior.precision))
    prior_pull = prior.precision * prior.mean
    pull = _times(root.mT, s_xy + prior_pull)
    weights = _times(root, pull)
    misfit = s_yy + (prior_pull * prior.mean - pull.square()).sum(-1)

    # The data's mean, seen from the intercept's anchor, is one more row. With no intercept the anchor is
    # the origin and has infinite weight.
    if prior.anchor is None:
        row, strength = data.mean, data.weight
        center, level_root = torch.zeros_like(row), torch.zeros_like(strength)
    else:
        total = data.weight + prior.anchor_weight
        row, strength = data.mean - prior.anchor, data.weight * prior.anchor_weight / total
        center, level_root = prior.anchor + (data.weight / total)[..., None] * row, total.rsqrt()
    # The square root has no gradient at zero.
    row = row * (strength.clamp_min(1e-300).sqrt() * (strength > 0))[..., None]
    whitened = _times(root.mT, row[..., :-1])
    spread = 1 + whitened.square().sum(-1)
    surprise = row[..., -1] - (row[..., :-1] * weights).sum(-1)
    return Regression(
        center=center[..., :-1],
        level=center[..., -1],
        level_root=level_root,
        weights=weights + _times(root, whitened) * (surprise / spread)[..., None],
        root=absorb(root, whitened[..., None, :]),
        alpha=prior.alpha + data.rows / 2,
        beta=prior.beta + (misfit.clamp_min(0) + surprise.square() / spread) / 2,
    )


def noise_beta(regression: Regression) -> Tensor:
    """`beta`, except that the noise variance is taken as 1 until the prior or the data say otherwise."""
    return regression.beta.where(regression.beta > 0, regression.alpha - 1)
