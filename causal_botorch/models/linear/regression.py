"""The conjugate update: Lemma 1 of Zhang et al. (2023), for a bundle of regressions at once."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .prior import BundlePrior
from .statistics import Moments

# Up to this many vectors, `absorb` takes overlaps entry by entry, which saves the overhead of a batched product.
_FEW_VECTORS = 4
# Where a Cholesky factorization fails, these shares of the diagonal are added to it in turn.
_JITTERS = (1e-14, 1e-12, 1e-10)
# This stands in for zero under a square root, whose gradient is infinite there.
_TINY = 1e-300


@dataclass(frozen=True)
class Regression:
    """The posterior of `response = level + weights . (parents - center) + noise` for `b` variables.

    About `center` the level is independent of the weights, so no matrix mixes a large mean with a small spread.

    Attributes:
        center: The `batch x b x k` values of the parents about which the regression is written.
        level: The `batch x b` posterior means of the response there.
        level_root: The level's `batch x b` standard deviations per unit of noise, which are 0 with no intercept.
        weights: The `batch x b x k` posterior means of the weights.
        root: `batch x b x k x k`. The weights' covariance is the noise variance times `root @ root.mT`.
        alpha, beta: The `batch x b` parameters of the noise variances' inverse-gamma posteriors.
    """

    center: Tensor
    level: Tensor
    level_root: Tensor
    weights: Tensor
    root: Tensor
    alpha: Tensor
    beta: Tensor

    @property
    def intercept(self) -> Tensor:
        """The `batch x b` posterior means of the response where all parents are zero."""
        return self.level - (self.weights * self.center).sum(-1)

    @property
    def intercept_variance(self) -> Tensor:
        """The intercepts' `batch x b` posterior variances, per unit of noise variance."""
        return self.level_root.square() + _times(self.root.mT, self.center).square().sum(-1)


def absorb(vectors: Tensor, row: Tensor) -> Tensor:
    """Re-express whitened vectors after one more sample, so that their dot products are the new covariances.

    This is the Sherman-Morrison update on a square root, which cannot lose positive definiteness. With
    `n = sqrt(1 + |row|^2)`, a vector `v` becomes `v - (v . row) row / (n (n + 1))`.

    Args:
        vectors: `... x r x m` whitened vectors.
        row: The sample's `... x 1 x m` whitened features.

    Returns:
        The `... x r x m` vectors in the new whitening.
    """
    norm = (1 + row.square().sum(-1, keepdim=True)).sqrt()
    overlap = vectors @ row.mT if vectors.shape[-2] > _FEW_VECTORS else (vectors * row).sum(-1, keepdim=True)
    return torch.addcmul(vectors, overlap / (norm * (norm + 1)), row, value=-1)


def absorb_rows(vectors: Tensor, rows: Tensor) -> Tensor:
    """Apply `absorb` to `... x r x m` vectors for each of the `... x q x m` rows in turn."""
    # The rows that are still to come must be re-expressed too, so they go on top of one stack with the vectors.
    stack = torch.cat([rows, vectors.expand(*rows.shape[:-2], -1, -1)], -2)
    for _ in range(rows.shape[-2]):
        stack = absorb(stack[..., 1:, :], stack[..., :1, :])
    return stack


def inverse_root(precision: Tensor) -> Tensor:
    """Return the upper triangular `root` for which `root @ root.mT` is the inverse of a `... x k x k` precision."""
    factor, failed = torch.linalg.cholesky_ex(precision)
    for jitter in _JITTERS:
        if not failed.any():
            break
        # Data in huge units can round a prior of fixed size away.
        lift = precision.diagonal(dim1=-2, dim2=-1) * jitter * (failed > 0)[..., None]
        precision = precision + torch.diag_embed(lift)
        factor, failed = torch.linalg.cholesky_ex(precision)
    else:
        # This raises if the last jitter did not help either.
        factor = torch.linalg.cholesky(precision)
    eye = torch.eye(precision.shape[-1], dtype=precision.dtype, device=precision.device)
    return torch.linalg.solve_triangular(factor, eye, upper=False).mT


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    """Multiply `... x k x k` matrices by `... x k` vectors."""
    # In torch, a batch of rows times matrices takes half the time of matrices times columns.
    return (vector.unsqueeze(-2) @ matrix.mT).squeeze(-2)


def conjugate_update(prior: BundlePrior, data: Moments) -> Regression:
    """Combine a bundle's prior with its data.

    The update has two steps: the scatter about the data's mean, and then that mean as one more row.

    Args:
        prior: The prior of the bundle's `b` regressions.
        data: The moments of each one's `k` parents, followed by its response.

    Returns:
        The normal-inverse-gamma posterior.
    """
    s_xx = data.scatter[..., :-1, :-1]
    s_xy = data.scatter[..., :-1, -1]
    s_yy = data.scatter[..., -1, -1]
    root = inverse_root(s_xx + torch.diag_embed(prior.precision))
    prior_pull = prior.precision * prior.mean
    whitened_pull = _times(root.mT, s_xy + prior_pull)
    weights = _times(root, whitened_pull)
    # This is the residual sum of squares, plus the weights' penalty under the prior.
    misfit = s_yy + (prior_pull * prior.mean - whitened_pull.square()).sum(-1)

    # The data's mean, seen from the intercept's anchor, is one more row. With no intercept the anchor is
    # the origin and has infinite weight.
    if prior.anchor is None:
        row = data.mean
        row_weight = data.weight
        center = torch.zeros_like(row)
        level_root = torch.zeros_like(row_weight)
    else:
        total = data.weight + prior.anchor_weight
        row = data.mean - prior.anchor
        row_weight = data.weight * prior.anchor_weight / total
        center = prior.anchor + (data.weight / total)[..., None] * row
        level_root = total.rsqrt()
    of_scatter = Regression(
        center=center[..., :-1],
        level=center[..., -1],
        level_root=level_root,
        weights=weights,
        root=root,
        alpha=prior.alpha + data.rows / 2,
        beta=prior.beta + misfit.clamp_min(0) / 2,
    )
    return _with_row(of_scatter, row, row_weight)


def with_intercept_prior(regression: Regression, precision: Tensor) -> Regression:
    """Multiply a posterior by a prior of its intercepts about zero, with `batch x b` precisions per unit of noise."""
    # That prior is a pseudo-sample at the origin. It draws the center towards itself, and their difference is a row.
    kept = 1 / (1 + precision * regression.level_root.square())
    moved = replace(
        regression,
        center=regression.center * kept[..., None],
        level=regression.level * kept,
        level_root=regression.level_root * kept.sqrt(),
    )
    row = torch.cat([regression.center, regression.level[..., None]], -1)
    return _with_row(moved, row, precision * kept)


def _with_row(regression: Regression, row: Tensor, weight: Tensor) -> Regression:
    """Update the weights and `beta` on a `batch x b x (k + 1)` difference of parents and response, of some weight."""
    root_weight = weight.clamp_min(_TINY).sqrt() * (weight > 0)
    row = row * root_weight[..., None]
    whitened = _times(regression.root.mT, row[..., :-1])
    predictive_variance = 1 + whitened.square().sum(-1)
    residual = row[..., -1] - (row[..., :-1] * regression.weights).sum(-1)
    return replace(
        regression,
        weights=regression.weights + _times(regression.root, whitened) * (residual / predictive_variance)[..., None],
        root=absorb(regression.root, whitened[..., None, :]),
        beta=regression.beta + residual.square() / predictive_variance / 2,
    )


def noise_beta(regression: Regression) -> Tensor:
    """Return the `batch x b` values of `beta`. Where one is still 0, it is set so that the noise variance is 1."""
    return regression.beta.where(regression.beta > 0, regression.alpha - 1)
