"""The regression on features as a kind of mechanism, and its posterior."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from ..layer import FeaturePrediction, Layer, Points, inputs_of
from ..protocol import HeldOut, MechanismData
from .basis import lever_features
from .regression import Regression
from .summary import Design, Summary

# The search for the hyperparameters takes so many steps, and so many more if the experiments differ in their noise.
_STEPS = 20
_STEPS_AFTER_REWEIGHTING = 8
# Confounding is taken to be there only if it makes the data more probable by so many nats.
_LOG_ODDS_AGAINST_CONFOUNDING = 1.5
# Precise data show any flaw of the features. So some mean must be missed by this share of the spread.
_LEAST_CONTRADICTION = 0.1
# A 95% interval reaches this many standard deviations.
_Z = 1.96


@dataclass(frozen=True)
class Features:
    """A curve in each parent and lever, and their interactions, learned from single samples by the conjugate update."""

    kind: ClassVar[str] = "features"
    learns_from_samples: ClassVar[bool] = True

    def fit(self, data: MechanismData) -> "FeaturesPosterior":
        """Summarize the samples, choose the hyperparameters by their evidence, and update the weights."""
        design = Design.of(data)
        regression = Regression(design, Summary.of(design), may_be_confounded=False)
        point, density = regression.mode(regression.start(), _STEPS)

        # One experiment cannot contradict its own scatter, and without scatter there is nothing to contradict.
        if len(data) > 1 and data.wiring.parents and regression.summary.scatter.any():
            confounded = replace(regression, may_be_confounded=True)
            other_point, other_density = confounded.mode(confounded.start(point), _STEPS)
            if other_density - density > _LOG_ODDS_AGAINST_CONFOUNDING:
                regression = confounded
                point = other_point
        if not data.knows_noise and (reweighted := regression.with_own_variances(point)) is not None:
            regression = reweighted
            point, _ = regression.mode(point, _STEPS_AFTER_REWEIGHTING)
        return FeaturesPosterior(regression, point)


class FeaturesPosterior(Layer):
    """A Gaussian over the weights of one mechanism's features. It is a layer by itself.

    Args:
        regression: The mechanism's data.
        point: Its hyperparameters, as `Regression` takes them.
    """

    takes_scatter = True
    scale = "plain"

    def __init__(self, regression: Regression, point: Tensor) -> None:
        self._regression = regression
        self._point = point
        self._design = design = regression.design
        self._solution = solution = regression.solve(point)
        # The weights of the confounding come first, so the rest of the factor is that of the others' own precision.
        kept = slice(len(regression.confounded), None)
        factor = solution.factor[kept, kept]
        inverse = torch.linalg.solve_triangular(factor, torch.eye(len(factor)).to(factor), upper=False)
        self._mean = design.unit * solution.mean[kept]
        self._root = design.unit * solution.std[kept, None] * inverse.mT
        self.draw_size = len(self._mean)
        noise = design.unit**2 * regression.hyperparameters(point).noise
        self.noise_variance = float(noise)
        self.is_outlier = torch.zeros_like(design.data.values, dtype=torch.bool)
        self._set_single_components([design.data.wiring.variable], noise)

    def _features(self, points: Points) -> tuple[Tensor, Tensor]:
        """The `... x q` known parts of the variable's mean, and the `... x q x size` features of the rest."""
        design = self._design
        wiring = design.data.wiring
        u = design.data.lever_units.scaled(points.settings)
        scatter = None
        if points.scatter is not None:
            scatter = torch.constant_pad_nd(points.scatter[..., list(wiring.parents)], (0, len(wiring.levers)))
        of_inputs = design.basis(inputs_of(wiring, Points(u, points.variables)), scatter)
        of_levers = lever_features(u).expand(*of_inputs.shape[:-1], -1)
        nominal = points.settings[..., list(wiring.levers)] @ u.new_tensor(wiring.nominal_effects)
        return design.center + nominal, torch.cat([of_inputs, of_levers], -1)

    def at(self, points: Points) -> FeaturePrediction:
        known, features = self._features(points)
        mean = known + features @ self._mean
        return FeaturePrediction(mean[..., None, :], lambda: (features @ self._root)[..., None, :, :])

    def draw(self, normals: Tensor) -> Callable[[Points], Tensor]:
        weights = self._mean + normals @ self._root.mT

        def function(points: Points) -> Tensor:
            known, features = self._features(points)
            return (known + torch.einsum("...qf,...f->...q", features, weights))[..., None, :]

        return function

    def held_out(self) -> HeldOut | None:
        """Predict each experiment's mean from the means of the others, and from the scatter within all."""
        data = self._design.data
        if len(data) < 2:
            return None
        unit = self._design.unit
        features, values = self._regression.between.tensor_split([-1], -1)
        variances = unit**2 * self._solution.variances
        share_of_others = (1 - (features @ self._root).square().sum(-1) / variances).clamp_min(1e-12)
        errors = (unit * values[:, 0] - features @ self._mean) / share_of_others
        is_inside = errors.abs() <= _Z * (variances / share_of_others).sqrt()
        return HeldOut(data.values, data.values - errors, is_inside.to(errors))

    def drift(self) -> tuple[float, float]:
        """Drift is not looked for."""
        return 0.0, 1.0

    def log_odds_of_contradiction(self) -> float:
        """By how many nats the data are more probable if the experiments' means need not follow the scatter.

        It is 0 if the means hardly depart from it.
        """
        regression = self._regression
        if not regression.summary.scatter.any():
            return 0.0
        strict = replace(regression, may_be_confounded=False, may_lack_edges=False)
        point, strict_density = strict.mode(self._point, 2 * _STEPS)
        features, values = strict.between.tensor_split([-1], -1)
        if (values[:, 0] - features @ strict.solve(point).mean).abs().max() < _LEAST_CONTRADICTION:
            return 0.0
        return regression.mode(self._point, _STEPS)[1] - strict_density
