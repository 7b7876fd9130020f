"""The posterior of the means under any actions, and of the blocks' offsets. `fit` states the model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from ...definition.observations import Observation
from ...models.base import Beliefs, predicted
from ...models.by_setting import distinct
from .fit import fitted
from .groups import Groups
from .noise import Noise
from .nominal import propagated_effects
from .twins import TwinRates, twin_rates

# With fewer degrees of freedom than this, the scatter within groups says too little of the noise.
_LEAST_REPLICATES = 3


def combined(doses: Tensor, additivity: float) -> Tensor:
    """Scale `k x d` doses so that a pair does `additivity` times the sum of its levers, and one lever is unchanged.

    The factor applies again with each doubling of the levers. A lever counts by its share of the largest dose, so a
    trace of a second one changes little.
    """
    sizes = doses.abs()
    n_levers = (sizes.sum(-1, keepdim=True) / sizes.amax(-1, keepdim=True)).nan_to_num(1.0)
    return doses * n_levers ** math.log2(additivity)


class Screen:
    """A belief about what `d` levers do to `p` variables, from observations and from the linear model's graph.

    Args:
        observations: With at least one row.
        beliefs: Of the linear model, which carries the nominal effects downstream.
        doses: The `d` typical doses.
        bounds: The `2 x d` least and largest doses.
        unit: The `p` units in which the variables are comparable.

    Attributes:
        groups: The data, by setting and block.
        baseline: The `d` doses of the control. They are zero, unless a lever cannot be.
        center: The `p` means of all samples.
        has_replicates: Whether the noise is measured. If not, `noise` gives only the variables' scales.
        noise: The covariance of one sample.
        nominal: The `d x p` nominal effects at the typical doses, in coordinates in which the noise is standard.
        nominal_variance: The `d x p` variances that the graph's errors give them, in the variables' units.
        applied: Which of the `d` levers have been applied.
        fit: The posterior of the effects.
    """

    def __init__(
        self, observations: Sequence[Observation], beliefs: Beliefs, doses: Tensor, bounds: Tensor, unit: Tensor
    ) -> None:
        groups = Groups.of(observations, partial(predicted, beliefs))
        # A lever that is never at zero, such as a temperature, counts from its bound that is nearest to zero.
        lower, upper = bounds
        self.baseline = torch.zeros_like(doses).clamp(lower, upper) * (groups.settings.all(0) & (lower < upper))
        doses = doses.where(self.baseline == 0, (upper - lower) / 2)
        self.doses = doses.where(doses > 0, 1.0)
        self._shares = groups.counts / groups.counts.sum()
        self.center = self._shares @ groups.means
        contrasts = groups.contrasts @ (groups.means - self.center)
        nominal, self.nominal_variance = propagated_effects(beliefs, self.doses, self.baseline)
        self.has_replicates = float(groups.dof.mean()) >= _LEAST_REPLICATES
        if self.has_replicates:
            self.noise = Noise.of_replicates(groups.residuals, groups.dof, unit)
        elif len(contrasts) or groups.dof.any():
            self.noise = Noise.of_actions(torch.cat([contrasts, groups.residuals]), groups.dof + len(contrasts), unit)
        else:
            # One row has no spread, so only the nominal effects suggest a scale.
            self.noise = Noise.of_actions(nominal, groups.dof + len(nominal), unit)
        # The residuals are as large as the data, and are not needed again.
        self.groups = replace(groups, residuals=groups.residuals[:0].clone())
        self.nominal = self.noise.whiten(nominal)
        is_applied = groups.settings != self.baseline
        self.applied = is_applied.any(0)
        self._own_settings = self._same_setting(groups.settings)
        self.fit = fitted(
            lambda additivity: groups.contrasts @ self._features_of_groups(additivity),
            self.noise.whiten(contrasts),
            self.nominal[self.applied],
            n_blocks=len(groups.blocks),
            factors=self.noise.axes[0] if self.has_replicates else None,
            has_combinations=bool((is_applied.sum(-1) > 1).any()),
        )
        self._typical_features = self._shares @ self._features_of_groups(self.fit.additivity)

    def _relative(self, X: Tensor) -> Tensor:
        """Return `k x d` settings as multiples of the typical doses, which are all zero for the control."""
        return (X - self.baseline) / self.doses

    def _same_setting(self, X: Tensor) -> Tensor:
        """Return a `k x s` mask of which observed setting each of `k x d` settings is. The control is none."""
        seen = self.groups.settings
        _, position = distinct(torch.cat([seen, X]))
        return (position[len(seen) :, None] == position[: len(seen)]) & self._relative(X).any(-1, keepdim=True)

    def _features(self, doses: Tensor, same_setting: Tensor) -> Tensor:
        """Return the `k x f` features of `k x d` combined doses, in the average block."""
        n_blocks = len(self.groups.blocks)
        is_treated = doses.any(-1, keepdim=True)
        blocks = doses.new_full((len(doses), n_blocks), 1 / n_blocks)
        return torch.cat([doses[:, self.applied], is_treated.to(doses), same_setting.to(doses), blocks], -1)

    def _features_of_groups(self, additivity: float) -> Tensor:
        """Return the `g x f` features of the groups, each in its own block."""
        groups = self.groups
        n_settings = len(groups.settings)
        by_setting = self._features(combined(self._relative(groups.settings), additivity), self._own_settings)
        features = groups.design[:, :n_settings] @ by_setting
        features[:, -len(groups.blocks) :] = groups.design[:, n_settings:]
        return features

    @cached_property
    def offsets(self) -> Tensor:
        """The `b x p` posterior means of the blocks' offsets from their average."""
        fit = self.fit
        cross = (fit.rotated * fit.variances)[:, -len(self.groups.blocks) :]
        offsets = fit.scaled(cross.mT @ fit.weighted, fit.gains)
        return self.noise.color(offsets - offsets.mean(0))

    @cached_property
    def twin_rates(self) -> TwinRates:
        """How often levers with no nominal effect do nothing, or the same thing, by those that were tried."""
        groups = self.groups
        n_settings = len(groups.settings)
        weights = groups.design[:, :n_settings].mT * groups.counts
        counts = weights.sum(-1)
        means = weights @ (groups.means - groups.design[:, n_settings:] @ self.offsets) / counts[:, None]
        control = self.at(self.baseline[None]).mean
        settings = groups.settings - self.baseline
        has_nominal_effect = settings[:, self.nominal.any(-1)].any(-1)
        chosen = settings.any(-1) & ~has_nominal_effect
        changes = self.noise.whiten(means[chosen] - control)
        return twin_rates(settings[chosen], changes, self.fit.noise / counts[chosen])

    def at(self, X: Tensor) -> "Means":
        """Return the joint posterior of the means at `k x d` different settings."""
        doses = combined(self._relative(X), self.fit.additivity)
        same_setting = self._same_setting(X)
        features = self._features(doses, same_setting) - self._typical_features
        return Means(self, doses, features, is_new=doses.any(-1) & ~same_setting.any(-1))


@dataclass(frozen=True)
class Means:
    """The means under `k` actions. A variance is a multiple of the noise's, for each of the fit's `c + 1` gains.

    Attributes:
        screen: The belief.
        doses: The `k x d` doses as multiples of the typical ones, after the factor for combinations.
        features: `k x f`, less those of the average sample.
        is_new: Which of the `k` actions are treatments that were never run.
    """

    screen: Screen
    doses: Tensor
    features: Tensor
    is_new: Tensor

    @cached_property
    def _cross(self) -> Tensor:
        """The `k x r` prior covariances with the independent contrasts, at a gain of 1."""
        fit = self.screen.fit
        return self.features * fit.variances @ fit.rotated.mT

    @cached_property
    def _untried_doses(self) -> Tensor:
        """The `k x u` doses of the levers that were never applied."""
        return self.doses[:, ~self.screen.applied]

    @property
    def _untried_nominal(self) -> Tensor:
        """Those levers' `u x p` nominal effects."""
        return self.screen.nominal[~self.screen.applied]

    @cached_property
    def mean(self) -> Tensor:
        """The `k x p` posterior means, in the variables' units."""
        screen = self.screen
        fit = screen.fit
        efficacy = fit.efficacies.mean
        # Each action's change is a sum of these vectors, which are far fewer than the actions of a pool of pairs.
        vectors = torch.cat([fit.nominal, self._untried_nominal, fit.scaled(fit.weighted, fit.gains)])
        of_applied = self.features[:, : fit.n_levers] * efficacy[:-1]
        weights = torch.cat([of_applied, self._untried_doses * efficacy[-1], self._cross], -1)
        return torch.addmm(screen.center, weights, screen.noise.color(vectors))

    @cached_property
    def untried(self) -> Tensor:
        """The `k` variances, at a gain of 1, of the effects of levers and settings that were never applied."""
        fit = self.screen.fit
        return self._untried_doses.square().sum(-1) * fit.off_target + self.is_new.to(self.doses) * fit.departure

    @cached_property
    def has_unknown_lever(self) -> Tensor:
        """Which of the `k` actions apply a lever that has neither data nor a nominal effect."""
        return self._untried_doses[:, ~self._untried_nominal.any(-1)].any(-1)

    @property
    def has_nominal_effect(self) -> Tensor:
        """Which of the `k` actions apply a lever that has a nominal effect."""
        return self.doses[:, self.screen.nominal.any(-1)].any(-1)

    @property
    def _level_variance(self) -> float:
        """The variance of the mean of all samples, which every prediction shares."""
        return self.screen.fit.noise / float(self.screen.groups.counts.sum())

    @cached_property
    def variance(self) -> Tensor:
        """The `k x (c + 1)` posterior variances, apart from what the efficacies and the graph add."""
        fit = self.screen.fit
        prior = self.features.square() @ fit.variances
        explained = self._cross.square() @ fit.precisions * fit.gains
        of_seen = ((prior[:, None] - explained) * fit.gains).clamp_min(0)
        return of_seen + self.untried[:, None] * fit.new_gains + self._level_variance

    def untried_covariance(self, actions: Tensor) -> Tensor:
        """Return the `n x k` covariances of `untried`, between the actions at `n` positions and all."""
        fit = self.screen.fit
        covariance = self._untried_doses[actions] @ self._untried_doses.mT * fit.off_target
        covariance[torch.arange(len(actions)), actions] = self.untried[actions]
        return covariance

    def covariance(self, actions: Tensor) -> Tensor:
        """Return the `n x k x (c + 1)` covariances of `variance`, between the actions at `n` positions and all."""
        fit = self.screen.fit
        prior = self.features[actions] * fit.variances @ self.features.mT
        explained = self._cross @ (self._cross[actions, :, None] * fit.precisions * fit.gains)
        of_untried = self.untried_covariance(actions)[..., None] * fit.new_gains
        return (prior[..., None] - explained) * fit.gains + of_untried + self._level_variance

    @cached_property
    def _efficacy_variance(self) -> Tensor:
        """The `k` total variances that the efficacies add, in coordinates in which the noise is standard."""
        fit = self.screen.fit
        t = fit.n_levers
        covariance = fit.efficacies.covariance
        # How far each applied lever's efficacy still moves each mean, once the other effects adapt to it.
        doses = self.features[:, :t] - self._cross * fit.precisions[:, -1] @ fit.rotated[:, :t]
        of_applied = (doses @ (covariance[:-1, :-1] * (fit.nominal @ fit.nominal.mT)) * doses).sum(-1)
        untried = self._untried_doses
        nominal = self._untried_nominal
        of_shared = (untried @ nominal).square().sum(-1) * covariance[-1, -1]
        of_own = untried.square() @ nominal.square().sum(-1) * fit.efficacy_spread
        return (of_applied + of_shared + of_own).clamp_min(0)

    @cached_property
    def efficacy_error(self) -> Tensor:
        """The `k x p` error that the efficacies add, as one standard deviation along each action's nominal effect."""
        direction = torch.nn.functional.normalize(self.doses @ self.screen.nominal, dim=-1)
        return self.screen.noise.color(direction.mul_(self._efficacy_variance.sqrt()[:, None]))

    @cached_property
    def graph_variance(self) -> Tensor:
        """The `k x p` variances that the graph's error adds for untried levers, in the variables' units."""
        mean, covariance = self.screen.fit.efficacies
        square_of_efficacy = mean[-1] ** 2 + covariance[-1, -1]
        return self._untried_doses.square() @ (self.screen.nominal_variance[~self.screen.applied] * square_of_efficacy)

    @cached_property
    def programmes(self) -> Tensor:
        """The `c x p` programmes, in the variables' units."""
        return self.screen.noise.color(self.screen.fit.programmes.mT)

    @property
    def std(self) -> Tensor:
        """The `k x p` posterior standard deviations, in the variables' units."""
        rest = self.variance[:, -1:]
        along = self.variance[:, :-1] - rest
        of_effects = rest * self.screen.noise.variance + along @ self.programmes.square()
        return (of_effects + self.efficacy_error.square() + self.graph_variance).sqrt()
