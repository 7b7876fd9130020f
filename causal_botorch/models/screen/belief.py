"""The posterior of the means under any actions, and of the blocks' offsets."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from ...definition.observations import Observation
from ...seeding import normals
from ..base import Beliefs, predicted
from ..by_setting import distinct
from .fit import fitted
from .groups import Groups
from .labels import propagated_labels
from .noise import Noise

_LEAST_REPLICATES = 3


class Screen:
    """A belief about `d` levers and `p` variables, from observations and from the linear model's graph.

    Args:
        observations: With two rows or more.
        beliefs: Of the linear model, which carries the labels downstream.
        doses: The `d` typical doses.
        unit: The `p` units in which the variables are comparable.
    """

    def __init__(self, observations: Sequence[Observation], beliefs: Beliefs, doses: Tensor, unit: Tensor) -> None:
        groups = Groups.of(observations, partial(predicted, beliefs))
        self.doses, shares = doses.where(doses > 0, 1.0), groups.counts / groups.counts.sum()
        self.center = shares @ groups.means
        values = groups.contrasts @ (groups.means - self.center)
        self.has_replicates = float(groups.dof.mean()) >= _LEAST_REPLICATES
        rows, dof = groups.residuals, groups.dof
        if not self.has_replicates:
            rows, dof = torch.cat([values, rows]), dof + len(values)
        self.noise = Noise.of(rows, dof, unit, are_replicates=self.has_replicates)
        # The residuals are as large as the data.
        self.groups = replace(groups, residuals=rows[:0].clone())
        labels, self.label_variance = propagated_labels(beliefs, self.doses)
        self.labels = self.noise.whiten(labels)
        self.applied = groups.settings.any(0)
        s, b = len(groups.settings), len(groups.blocks)
        features = groups.design[:, :s] @ self._features(groups.settings)[0]
        features[:, -b:] = groups.design[:, s:]
        self._typical = shares @ features
        factors = self.noise.axes[0] if self.has_replicates else None
        self.fit = fitted(groups.contrasts @ features, self.noise.whiten(values), self.labels[self.applied], b, factors)

    def _features(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The `k x f` features of `k x d` settings, in the average block, and which are treatments not yet seen."""
        seen, b = self.groups.settings, len(self.groups.blocks)
        position = distinct(torch.cat([seen, X]))[1]
        treated = X.any(-1, keepdim=True)
        same = (position[len(seen) :, None] == position[: len(seen)]) & treated
        parts = (X / self.doses)[:, self.applied], treated.to(X), same.to(X), X.new_full((len(X), b), 1 / b)
        return torch.cat(parts, -1), treated[:, 0] & ~same.any(-1)

    @cached_property
    def offsets(self) -> Tensor:
        """The `b x p` posterior means of the blocks' offsets from their average."""
        fit, b = self.fit, len(self.groups.blocks)
        offsets = fit.scaled((fit.rotated * fit.variances)[:, -b:].mT @ fit.weighted, fit.gains)
        return self.noise.color(offsets - offsets.mean(0))

    def at(self, X: Tensor) -> "Means":
        """The joint posterior at `k x d` different settings."""
        features, is_new = self._features(X)
        return Means(self, X / self.doses, features - self._typical, is_new)


@dataclass(frozen=True)
class Means:
    """The means under `k` actions. A variance is a multiple of the noise's, for each of the fit's `c + 1` gains."""

    screen: Screen
    doses: Tensor
    features: Tensor
    is_new: Tensor

    @cached_property
    def _cross(self) -> Tensor:
        """The `k x r` prior covariances with the independent contrasts, at a gain of 1."""
        return self.features * self.screen.fit.variances @ self.screen.fit.rotated.mT

    @cached_property
    def _untried_doses(self) -> Tensor:
        return self.doses[:, ~self.screen.applied]

    @cached_property
    def mean(self) -> Tensor:
        """`k x p`."""
        screen, fit = self.screen, self.screen.fit
        efficacy = fit.efficacies[0]
        labelled = self.features[:, : len(fit.labels)] * efficacy[:-1] @ fit.labels
        labelled = labelled + efficacy[-1] * self._untried_doses @ screen.labels[~screen.applied]
        return screen.center + screen.noise.color(labelled + fit.scaled(self._cross @ fit.weighted, fit.gains))

    @cached_property
    def untried(self) -> Tensor:
        """The `k` variances, at a gain of 1, of the effects of levers and settings that were never applied."""
        fit = self.screen.fit
        return self._untried_doses.square().sum(-1) * fit.off_target + self.is_new.to(self.doses) * fit.departure

    @property
    def _level_variance(self) -> float:
        return self.screen.fit.noise / float(self.screen.groups.counts.sum())

    @cached_property
    def variance(self) -> Tensor:
        """`k x (c + 1)`, apart from that of the efficacies."""
        fit = self.screen.fit
        prior = self.features.square() @ fit.variances + self.untried
        explained = self._cross.square() @ fit.precisions * fit.gains
        return ((prior[:, None] - explained) * fit.gains).clamp_min(0) + self._level_variance

    def covariance(self, actions: Tensor) -> Tensor:
        """The `n x k x (c + 1)` covariances of `n` of the actions with all."""
        fit = self.screen.fit
        prior = self.features[actions] * fit.variances @ self.features.mT
        prior += self._untried_doses[actions] @ self._untried_doses.mT * fit.off_target
        prior[torch.arange(len(actions)), actions] += self.is_new[actions].to(prior) * fit.departure
        explained = self._cross @ (self._cross[actions, :, None] * fit.precisions) * fit.gains
        return (prior[..., None] - explained) * fit.gains + self._level_variance

    @cached_property
    def _label_doses(self) -> Tensor:
        """`k x t`: how far each applied lever's efficacy still moves each mean, once the other effects adapt."""
        fit, t = self.screen.fit, len(self.screen.fit.labels)
        return self.features[:, :t] - self._cross * fit.precisions[:, -1] @ fit.rotated[:, :t]

    @cached_property
    def label_error(self) -> Tensor:
        """`k x p`: the standard deviation that the efficacies add, which is along each action's own label."""
        screen, fit = self.screen, self.screen.fit
        covariance, others = fit.efficacies[1], screen.labels[~screen.applied]
        applied = self._label_doses @ (covariance[:-1, :-1] * (fit.labels @ fit.labels.mT)) * self._label_doses
        untried = (self._untried_doses @ others).square().sum(-1) * covariance[-1, -1]
        untried = untried + self._untried_doses.square() @ others.square().sum(-1) * fit.efficacy_spread
        direction = torch.nn.functional.normalize(self.doses @ screen.labels, dim=-1)
        return screen.noise.color(direction * (applied.sum(-1) + untried).clamp_min(0).sqrt()[:, None])

    @cached_property
    def graph_variance(self) -> Tensor:
        """`k x p`: what the graph's own error adds where a lever was never applied, in the variables' units."""
        mean, covariance = self.screen.fit.efficacies
        variance = self.screen.label_variance[~self.screen.applied]
        return self._untried_doses.square() @ variance * (mean[-1] ** 2 + covariance[-1, -1])

    @cached_property
    def programmes(self) -> Tensor:
        """`c x p`, in the variables' units."""
        return self.screen.noise.color(self.screen.fit.programmes.mT)

    @property
    def std(self) -> Tensor:
        """Each mean's own, `k x p`."""
        rest, along = self.variance[:, -1:], self.variance[:, :-1] - self.variance[:, -1:]
        of_labels = self.label_error.square() + self.graph_variance
        return (rest * self.screen.noise.variance + along @ self.programmes.square() + of_labels).sqrt()

    @property
    def draw_size(self) -> int:
        """About how many numbers one draw takes."""
        return (sum(self.screen.fit.design.shape) + sum(self._untried_doses.shape)) * self.mean.shape[1]

    def errors(self, sizes: Tensor) -> Tensor:
        """`n x k x p` draws of the means less `mean`, by Matheron's rule, with `untried` times `n x k` sizes."""
        screen, fit = self.screen, self.screen.fit
        (k, p), r = self.mean.shape, len(fit.design)

        def standard(*shape: int) -> Tensor:
            return normals(len(sizes), *shape, dtype=torch.float32).double()

        effects = fit.variances.sqrt()[:, None] * standard(len(fit.variances), p)
        new = (self.is_new.to(effects) * fit.departure).sqrt()[:, None] * standard(k, p)
        new += self._untried_doses @ standard(self._untried_doses.shape[1], p) * fit.off_target**0.5
        root = fit.gains.sqrt()
        seen = fit.rotate(fit.scaled(fit.design @ effects, root) + fit.noise**0.5 * standard(r, p))
        result = fit.scaled(self.features @ effects + new * sizes[..., None].sqrt(), root)
        result -= self._cross @ fit.scaled(seen, fit.precisions * fit.gains)
        result += self._level_variance**0.5 * standard(1, p)
        result = screen.noise.color(result) + standard(k, 1) * self.label_error
        return result + standard(k, p) * self.graph_variance.sqrt() if self.graph_variance.any() else result
