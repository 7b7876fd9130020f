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
        diagonal: `batch x b x d`.
        dense: `batch x b x j x j`, upper triangular.
        joint: `j` levers.
    """

    diagonal: Tensor
    dense: Tensor
    joint: Tensor

    def times(self, matrix: Tensor, *, transposed: bool = False) -> Tensor:
        """Multiply `... x b x d x m` matrices from the left."""
        result = self.diagonal[..., None] * matrix
        if not len(self.joint):
            return result
        dense = self.dense.mT if transposed else self.dense
        mixed = torch.einsum("...ij,...jm->...im", dense, matrix[..., self.joint, :])
        return result.index_copy(-2, self.joint, mixed)

    def whiten(self, X: Tensor, levers: Tensor) -> Tensor:
        """Whiten `... x q x d` doses to `... x b x q x l`, on `l` ascending levers that include `joint`."""
        part = EffectRoot(self.diagonal[..., levers], self.dense, torch.searchsorted(levers, self.joint))
        doses = X[..., None, :, levers].mT
        return part.times(doses.expand(*doses.shape[:-3], self.diagonal.shape[-2], -1, -1), transposed=True).mT


@dataclass(frozen=True)
class Effects:
    """How far `d` levers depart from their labels on `b` variables, given a `Regression`.

    The departures are `mean - loading @ (error of the level, errors of the weights)`, plus Gaussian noise.

    Attributes:
        mean: `batch x b x d`.
        loading: `batch x b x d x (1 + k)`.
        root: Of that noise's covariance, per unit of noise variance.
    """

    mean: Tensor
    loading: Tensor
    root: EffectRoot


def update_with_effects(
    prior: BundlePrior, variance: Tensor, data: Moments, doses: DoseMoments, joint: Tensor
) -> tuple[Regression, Effects]:
    """The conjugate update where departures have the `batch x b x d` prior `variance` per unit of noise."""
    precision = doses.square + 1 / variance
    dense = inverse_root(doses.products + torch.diag_embed(precision[..., joint]))
    diagonal = precision.rsqrt().index_copy(-1, joint, dense.diagonal(dim1=-2, dim2=-1))
    root = EffectRoot(diagonal, dense, joint)

    whitened = root.times(torch.cat([doses.total[..., None], doses.cross], -1), transposed=True)
    explained = whitened.mT @ whitened
    weight = (data.weight - explained[..., 0, 0]).clamp_min(0)
    step = -ratio(explained[..., 0, 1:], weight[..., None])
    scatter = data.scatter - explained[..., 1:, 1:] - weight[..., None, None] * outer(step, step)
    regression = conjugate_update(prior, Moments(data.rows, weight, data.mean + step, scatter))

    solved = root.times(whitened)
    center = torch.cat([regression.center, regression.level[..., None]], -1)
    about_center = solved[..., 1:] + outer(solved[..., 0], data.mean - center)
    on_parents = about_center[..., :-1]
    return regression, Effects(
        mean=about_center[..., -1] - (on_parents * regression.weights[..., None, :]).sum(-1),
        loading=torch.cat([solved[..., :1], on_parents], -1),
        root=root,
    )


def effect_leverage(regression: Regression, effects: Effects) -> Tensor:
    """The `batch x b x d` posterior variances of the departures, per unit of noise variance."""
    root = effects.root
    own = root.diagonal.square().index_copy(-1, root.joint, root.dense.square().sum(-1))
    level = (effects.loading[..., 0] * regression.level_root[..., None]).square()
    return own + level + (effects.loading[..., 1:] @ regression.root).square().sum(-1)
