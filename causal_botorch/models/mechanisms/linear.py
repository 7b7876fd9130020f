"""A linear mechanism among others. It keeps the conjugate posterior that it has in the all-linear model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..linear.belief import ConjugateBelief
from ..tensors import padded_stack
from .layer import FeaturePrediction, Layer, Points, Stackable
from .protocol import MechanismData


@dataclass(frozen=True)
class Linear:
    """The paper's Bayesian linear regression, which learns from every sample."""

    kind: ClassVar[str] = "linear"
    is_straight: ClassVar[bool] = True

    def fit(self, data: MechanismData) -> "LinearMechanismPosterior":
        """Take this variable's regression from the conjugate posterior of the whole graph."""
        return LinearMechanismPosterior.of(data.linear(), data.wiring.variable)


@dataclass(frozen=True, eq=False)
class LinearMechanismPosterior(Stackable):
    """One regression, as a Gaussian with the mean and covariance of its Student t.

    With `x` for the `k` parents less their `center`, and `s` for the setting, the function is
    `level + x . weights + s . effects + (level_root + x @ weight_root + s @ effect_root) . normals`.
    """

    variable: int
    parents: Tensor
    center: Tensor
    level: Tensor
    weights: Tensor
    effects: Tensor
    level_root: Tensor
    weight_root: Tensor
    effect_root: Tensor
    noise_variance: float

    @classmethod
    def of(cls, belief: ConjugateBelief, variable: int) -> "LinearMechanismPosterior":
        """Read one variable's regression out of its bundle."""
        bundles = belief.structure.bundles
        which = next(n for n, bundle in enumerate(bundles) if variable in bundle.variables)
        row = bundles[which].variables.tolist().index(variable)
        regression = belief.regressions[which]
        k = len(belief.dag.parents[variable])
        identity = torch.eye(len(belief.levers)).to(regression.level)

        # The errors of the level and of the weights are independent. Learned effects depend on both.
        root = torch.block_diag(regression.level_root[row], regression.root[row])
        effect_root = root.new_zeros(len(identity), len(root))
        level = regression.level[row]
        if belief.effects:
            effects = belief.effects[which]
            # The regression's level is that at the doses' origin, and this one is at zero.
            level = level - belief.origin @ effects.mean[row]
            own_root = effects.root.times(identity.expand(len(effects.mean), -1, -1))[row]
            effect_root = torch.cat([-effects.loading[row] @ root, own_root], -1)
            root = torch.constant_pad_nd(root, (0, len(identity)))
        noise_std = belief.noise_variance[variable].sqrt()
        return cls(
            variable=variable,
            parents=bundles[which].parents[row, :k],
            center=regression.center[row, :k],
            level=level,
            weights=regression.weights[row, :k],
            effects=belief.mean.shift(identity)[:, variable],
            level_root=noise_std * (root[0] - belief.origin @ effect_root),
            weight_root=noise_std * root[1 : k + 1],
            effect_root=noise_std * effect_root,
            noise_variance=float(noise_std**2),
        )

    @staticmethod
    def stack(posteriors: Sequence["LinearMechanismPosterior"]) -> Layer:
        return _LinearLayer(posteriors)


class _LinearLayer(Layer):
    def __init__(self, posteriors: Sequence[LinearMechanismPosterior]) -> None:
        def stacked(name: str) -> Tensor:
            return padded_stack([getattr(posterior, name) for posterior in posteriors])

        self._parents = stacked("parents")
        self._center = stacked("center")
        self._level = stacked("level")
        self._weights = stacked("weights")
        self._effects = stacked("effects")
        self._level_root = stacked("level_root")
        self._weight_root = stacked("weight_root")
        self._effect_root = stacked("effect_root")
        self._has_uncertain_effects = bool(self._effect_root.any())
        self.draw_size = self._level_root.numel()
        noise = self._level.new_tensor([posterior.noise_variance for posterior in posteriors])
        self._set_single_components([posterior.variable for posterior in posteriors], noise)

    def at(self, points: Points) -> FeaturePrediction:
        parents = points.variables[..., self._parents] - self._center
        mean = self._level + (parents * self._weights).sum(-1) + points.settings @ self._effects.mT

        def features() -> Tensor:
            result = self._level_root[:, None] + torch.einsum("...qbk,bkf->...bqf", parents, self._weight_root)
            if self._has_uncertain_effects:
                result = result + torch.einsum("...qd,bdf->...bqf", points.settings, self._effect_root)
            return result

        return FeaturePrediction(mean.mT, features)

    def draw(self, normals: Tensor) -> Callable[[Points], Tensor]:
        errors = normals.unflatten(-1, self._level_root.shape)

        def function(points: Points) -> Tensor:
            prediction = self.at(points)
            return prediction.mean + torch.einsum("...bqf,...bf->...bq", prediction.features, errors)

        return function
