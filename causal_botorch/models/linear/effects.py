"""Learned effects: the doses as further features of every regression.

The effects are integrated out of the moments, the one conjugate update runs on what remains, and the effects
are then Gaussian given its result. Levers that were only ever applied alone need no matrix.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .prior import BundlePrior
from .regression import Regression, conjugate_update, inverse_root
from .statistics import DoseMoments, Moments, outer, ratio


@dataclass(frozen=True)
class EffectRoot:
    """A square root of `b` covariances of size `d x d` that are diagonal except among the `joint` levers.

    Attributes:
        diagonal: The root's `batch x b x d` diagonal.
        dense: Its `batch x b x j x j` block among the `joint` levers, which is upper triangular.
        joint: The `j` levers that were ever applied beside another, ascending.
    """

    diagonal: Tensor
    dense: Tensor
    joint: Tensor

    def times(self, matrix: Tensor, *, transposed: bool = False) -> Tensor:
        """Multiply `... x b x d x m` matrices from the left by the root, or by its transpose."""
        result = self.diagonal[..., None] * matrix
        if not len(self.joint):
            return result
        dense = self.dense.mT if transposed else self.dense
        mixed = torch.einsum("...ij,...jm->...im", dense, matrix[..., self.joint, :])
        return result.index_copy(-2, self.joint, mixed)

    def whiten(self, X: Tensor, levers: Tensor) -> Tensor:
        """Multiply doses by the root, so that the covariance of two settings' effects becomes a dot product.

        Args:
            X: `... x q x d` settings.
            levers: The `l` levers to keep, ascending. They must include `joint`.

        Returns:
            `... x b x q x l` whitened doses.
        """
        kept = EffectRoot(self.diagonal[..., levers], self.dense, torch.searchsorted(levers, self.joint))
        b = self.diagonal.shape[-2]
        doses = X[..., None, :, levers].mT
        doses = doses.expand(*doses.shape[:-3], b, -1, -1)
        return kept.times(doses, transposed=True).mT


@dataclass(frozen=True)
class Effects:
    """How far `d` levers depart from their nominal effects on `b` variables, given a `Regression`.

    The departures are `mean - loading @ (error of the level, errors of the weights)`, plus Gaussian noise.

    Attributes:
        mean: The `batch x b x d` posterior means of the departures.
        loading: The `batch x b x d x (1 + k)` amounts by which they make up for those errors.
        root: A root of that noise's covariance, per unit of noise variance.
    """

    mean: Tensor
    loading: Tensor
    root: EffectRoot


def update_with_effects(
    prior: BundlePrior, variance: Tensor, data: Moments, doses: DoseMoments, joint: Tensor
) -> tuple[Regression, Effects]:
    """Run the conjugate update of one bundle, with the doses as further features.

    Args:
        prior: The prior of the weights, the intercepts and the noise.
        variance: The `batch x b x d` prior variances of the departures, per unit of noise variance. Their mean is 0.
        data: The moments of the parents and the response.
        doses: The moments that involve the doses.
        joint: The levers that `doses.products` covers.

    Returns:
        The regression with the departures integrated out, and the departures given the regression.
    """
    precision = doses.square + 1 / variance
    dense = inverse_root(doses.products + torch.diag_embed(precision[..., joint]))
    diagonal = precision.rsqrt().index_copy(-1, joint, dense.diagonal(dim1=-2, dim2=-1))
    root = EffectRoot(diagonal, dense, joint)

    # Integrating the departures out takes a Schur complement of the moments of `(1, parents, response)`.
    whitened = root.times(torch.cat([doses.total[..., None], doses.cross], -1), transposed=True)
    explained = whitened.mT @ whitened
    weight = (data.weight - explained[..., 0, 0]).clamp_min(0)
    mean_step = -ratio(explained[..., 0, 1:], weight[..., None])
    scatter = data.scatter - explained[..., 1:, 1:] - weight[..., None, None] * outer(mean_step, mean_step)
    regression = conjugate_update(prior, Moments(data.rows, weight, data.mean + mean_step, scatter))

    # These are the ridge coefficients on the doses of the constant, each parent and the response.
    coefficients = root.times(whitened)
    center = torch.cat([regression.center, regression.level[..., None]], -1)
    about_center = coefficients[..., 1:] + outer(coefficients[..., 0], data.mean - center)
    of_parents = about_center[..., :-1]
    of_response = about_center[..., -1]
    effects = Effects(
        mean=of_response - (of_parents * regression.weights[..., None, :]).sum(-1),
        loading=torch.cat([coefficients[..., :1], of_parents], -1),
        root=root,
    )
    return regression, effects


def effect_leverage(regression: Regression, effects: Effects) -> Tensor:
    """Return the `batch x b x d` posterior variances of the departures, per unit of noise variance."""
    root = effects.root
    own = root.diagonal.square().index_copy(-1, root.joint, root.dense.square().sum(-1))
    from_level = (effects.loading[..., 0] * regression.level_root[..., None]).square()
    return own + from_level + (effects.loading[..., 1:] @ regression.root).square().sum(-1)
