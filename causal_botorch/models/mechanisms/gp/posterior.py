"""One variable's posterior: the weighted explanations of its data."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import scipy.special
import torch
from torch import Tensor

from ...by_setting import distinct
from ..layer import Layer, Stackable
from ..protocol import HeldOut, MechanismData
from .component import MOST_EXACT_ROWS, Component
from .explanation import Explanation
from .kernel import Column
from .processes import Processes
from .search import spread_rows

# A 95% interval reaches this many standard deviations.
_Z = 1.96
# Data with no noise leave far less than their fitted variance, of which at least this share counts as left.
_LEAST_LEFT = 0.2


class GPPosterior(Stackable):
    """A mixture of Gaussian processes, each on a scale of its own.

    Args:
        data: The variable's `n` rows.
        explanations: The most probable first.
        is_binary: Whether their rows are the Gaussian sites of pass-or-fail results.
    """

    def __init__(self, data: MechanismData, explanations: Sequence[Explanation], *, is_binary: bool = False) -> None:
        self.data = data
        self.components = [Component.of(explanation) for explanation in explanations]
        self.weights: list[float] = scipy.special.softmax([one.log_density for one in explanations]).tolist()
        self._best = explanations[0]
        self._is_binary = is_binary
        self.noise_variance = sum(
            weight * self._natural_noise(explanation)
            for weight, explanation in zip(self.weights, explanations, strict=True)
        )

    @staticmethod
    def stack(posteriors: Sequence["GPPosterior"]) -> Layer:
        return Processes(posteriors)

    def latent_noise(self, component: Component) -> float:
        """The variance of one further sample on a component's latent scale."""
        explanation = component.explanation
        if self._is_binary:
            return 1 / self._natural_noise(explanation)
        if not len(self.data):
            return float(explanation.hyperparameters[Column.NUGGET].exp())
        return float((explanation.noise * self.data.counts)[explanation.used].median())

    def _natural_noise(self, explanation: Explanation) -> float:
        """The variance of one sample in the variable's own units, on average over the rows."""
        data = self.data
        if self._is_binary:
            rate = float((data.values @ data.counts + 0.5) / (data.counts.sum() + 1))
            return rate * (1 - rate)
        if not len(data):
            return float(explanation.hyperparameters[Column.NUGGET].exp()) * explanation.scaling.unit**2
        variances = explanation.noise * data.counts / explanation.scaling.slope(data.values).square()
        return float(variances[explanation.used].mean())

    @property
    def scale(self) -> str:
        """The scale that has most of the probability."""
        if self._is_binary:
            return "pass or fail"
        kinds = [component.explanation.scaling.warp.kind for component in self.components]
        return max(kinds, key=lambda kind: sum(w for w, own in zip(self.weights, kinds, strict=True) if own == kind))

    @cached_property
    def is_outlier(self) -> Tensor:
        """Which of the `n` rows are more likely outliers than not."""
        if self._is_binary:
            return torch.zeros_like(self.data.values, dtype=torch.bool)
        marks = torch.stack([component.explanation.is_outlier for component in self.components])
        return self.data.values.new_tensor(self.weights) @ marks.to(self.data.values) > 0.5

    @cached_property
    def _checked(self) -> tuple[Tensor, Explanation]:
        """The positions of the rows on which the best explanation is checked, and that explanation on them alone."""
        believed = self._best.used
        rows = believed[spread_rows(self._best.training.y[believed], MOST_EXACT_ROWS)]
        return rows, replace(self._best, training=self._best.training[rows])

    def held_out(self) -> HeldOut | None:
        """Predict each believed row by the best explanation, from the rows under all other settings."""
        if len(self.data) < 2 or len(self._best.training.y) != len(self.data):
            return None
        rows, explanation = self._checked
        training = explanation.training
        errors, variances = explanation.held_out(distinct(self.data.settings[rows])[1])
        predicted = explanation.scaling.to_values(training.y - errors, training.z)
        is_inside = (errors.abs() <= _Z * variances.sqrt()).to(errors)
        return HeldOut(self.data.values[rows], predicted, is_inside * torch.nan if self._is_binary else is_inside)

    def drift(self) -> tuple[float, float]:
        """A straight line in time, added to the best explanation: its change over all rows, and its p-value."""
        if self._is_binary or len(self._best.used) < 3:
            return 0.0, 1.0
        rows, explanation = self._checked
        time = self.data.experiments[rows].to(explanation.root)
        time = (time - time.mean()) / (time.max() - time.min())
        # A lever that was swept in step with time explains a trend as well as drift does, so the levers come first.
        u = explanation.training.u
        whitened = explanation.root.mT @ torch.cat(
            [u, torch.ones_like(u[:, :1]), time[:, None], explanation.training.y[:, None]], -1
        )
        levers, rest = whitened.tensor_split([-2], -1)
        own_time, own_y = (rest - levers @ (torch.linalg.pinv(levers) @ rest)).mT
        dof = len(rows) - levers.shape[1] - 1
        if dof < 1 or own_time.norm() < 1e-6 * rest[:, 0].norm():
            return 0.0, 1.0
        slope = own_time @ own_y / own_time.square().sum()
        explained = float(slope.square() * own_time.square().sum())
        # The fitted noise has absorbed any drift, so the test is relative to what the line leaves.
        left = max(float(own_y.square().sum()) - explained, _LEAST_LEFT * dof)
        ratio = dof * explained / left
        change = float(slope / explanation.scaling.slope(self.data.values[rows].median()))
        return change, float(scipy.special.fdtrc(1, dof, ratio))
