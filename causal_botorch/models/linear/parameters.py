"""The posterior of a linear system's parameters: its mean, and the features in which its covariance is white."""

from functools import cached_property

import torch
from torch import Tensor

from ..capabilities import LinearBelief
from ..equations import Equations
from ..propagation import Propagator
from .effect_prior import effect_prior
from .effects import Effects, update_with_effects
from .intercepts import intercept_precision
from .prior import PriorValues, auto_prior, by_bundle
from .regression import Regression, conjugate_update, noise_beta, with_intercept_prior
from .statistics import Statistics, dose_origin
from .structure import Structure


class ConjugateParameters(LinearBelief):
    """One normal-inverse-gamma regression for each variable, in float64.

    Args:
        structure: The graph and the levers.
        data: The statistics to update on.
        scales: The statistics from which priors take their scales: `data`, except in a fantasy.
        prior: A fixed prior, or None for the unit-free one.
        known_noise: `p` noise variances, or None to learn them.

    Attributes:
        priors: Each bundle's prior, before the data draw its intercepts towards zero.
        regressions: Each bundle's posterior.
        effects: Each bundle's posterior of the learned effects. It is empty if effects are known.
        joint: The levers that were ever applied beside another, if effects are learned.
        origin: The `batch x d` doses at which the regressions' levels hold, and from which learned effects count.
        alpha, beta: The `batch x p` parameters of the noise variances' inverse-gamma posteriors.
    """

    def __init__(
        self,
        structure: Structure,
        data: Statistics,
        scales: Statistics,
        prior: PriorValues | None,
        known_noise: Tensor | None,
    ) -> None:
        self.structure = structure
        self.known_noise = known_noise
        self.dag = structure.dag
        self.levers = structure.levers
        self.learns_effects = structure.learn_effects
        self.joint = data.joint
        # A draw takes one normal for each weight, each level, each noise variance and each learned effect.
        learned_effects = structure.p * structure.d if structure.learn_effects else 0
        self._draw_sizes = [structure.num_edges, structure.p, structure.p, learned_effects]
        self.draw_size = sum(self._draw_sizes)

        self.priors = by_bundle(structure, prior or auto_prior(structure, scales.columns))
        has_free_intercepts = prior is None and structure.intercept
        self.regressions: list[Regression] = []
        self.effects: list[Effects] = []
        if structure.learn_effects:
            data, scales = (_about_anchor(part, is_free=has_free_intercepts) for part in (data, scales))
            self.effect_prior = effect_prior(structure, self.priors, scales, known_noise)
            bundles = zip(self.priors, self.effect_prior.variances, data.bundles, data.doses, strict=True)
            for bundle_prior, variance, moments, doses in bundles:
                regression, effects = update_with_effects(bundle_prior, variance, moments, doses, data.joint)
                self.regressions.append(regression)
                self.effects.append(effects)
        else:
            self.regressions = self._updated_on(data)
            if has_free_intercepts:
                of_real_rows = self.regressions if scales is data else self._updated_on(scales)
                precision = intercept_precision(structure, of_real_rows, scales.columns, known_noise)
                self.regressions = [
                    with_intercept_prior(free, structure.of_bundle(precision, bundle))
                    for bundle, free in zip(structure.bundles, self.regressions, strict=True)
                ]

        self.origin = data.origin
        self.alpha = structure.by_variable([regression.alpha for regression in self.regressions])
        self.beta = structure.by_variable([noise_beta(regression) for regression in self.regressions])
        self.batch_shape = self.beta.shape[:-1]
        self.noise_variance = self.beta / (self.alpha - 1) if known_noise is None else known_noise

    def _updated_on(self, data: Statistics) -> list[Regression]:
        """Return each bundle's posterior under `priors`, with known effects."""
        return [conjugate_update(prior, moments) for prior, moments in zip(self.priors, data.bundles, strict=True)]

    @cached_property
    def mean(self) -> Equations:  # type: ignore[override]
        """The parameters' posterior mean. Its prediction is also the posterior mean of the variables."""
        levels = [regression.level for regression in self.regressions]
        weights = [regression.weights for regression in self.regressions]
        departures = [effects.mean for effects in self.effects]
        # The result is kept, so it must not depend on the mode of whoever asks first.
        with torch.inference_mode(False), torch.enable_grad():
            return self._equations(levels, weights, departures)

    def _equations(self, levels: list[Tensor], weights: list[Tensor], departures: list[Tensor]) -> Equations:
        """Join each bundle's `... x b` levels, `... x b x k` weights and `... x b x d` departures into one system."""
        structure = self.structure
        intercepts = [
            level - (slopes * regression.center).sum(-1)
            for level, slopes, regression in zip(levels, weights, self.regressions, strict=True)
        ]
        for n, departure in enumerate(departures):
            intercepts[n] = intercepts[n] - torch.einsum("...bd,...d->...b", departure, self.origin)
        edge_weights = structure.by_edge(weights)
        return Equations(
            levers=self.levers,
            edges=structure.edges,
            weights=edge_weights,
            intercept=structure.by_variable(intercepts),
            departures=structure.by_variable(departures, -2) if departures else None,
            propagate=Propagator(structure.stages, edge_weights),
        )

    def _from_origin(self, X: Tensor) -> Tensor:
        """Measure `batch x q x d` settings from `origin`."""
        return X - self.origin[..., None, :]

    def levers_in(self, *settings: Tensor) -> Tensor:
        """Return, ascending, the levers whose effects' uncertainty matters at any of these `... x d` settings."""
        if not self.effects:
            return self.joint
        applied = []
        for X in settings:
            # A dose of zero still has a gradient.
            matters = (self._from_origin(X) != 0) | X.requires_grad
            applied.append(matters.reshape(-1, X.shape[-1]).any(0).nonzero()[:, 0])
        return torch.cat([self.joint, *applied]).unique()

    def features(self, means: Tensor, X: Tensor, levers: Tensor | None = None) -> list[Tensor]:
        """Whiten each regression's features, so that `f' M g` becomes a dot product.

        `M` is the posterior covariance of the regression's coefficients, per unit of noise variance.

        Args:
            means: `batch x q x p` values of the variables.
            X: `batch x q x d` settings. A regression that one clamps gets zeros.
            levers: The result of `levers_in`. Features are comparable only if they were given the same.

        Returns:
            For each bundle, a `batch x b x q x m` tensor: the level, then the weights, then the levers.
        """
        if levers is None:
            levers = self.levers_in(X)
        result = self._graph_features(means, X, levers)
        for n, effects in enumerate(self.effects):
            doses = effects.root.whiten(self._from_origin(X), levers).expand(*result[n].shape[:-1], -1)
            result[n] = torch.cat([result[n], doses], -1)
        clamp = self.levers.clamp(X)
        if clamp is not None:
            is_clamped, _ = clamp
            for n, bundle in enumerate(self.structure.bundles):
                result[n] = result[n] * ~is_clamped[..., bundle.variables].mT[..., None]
        return result

    def _graph_features(self, means: Tensor, X: Tensor, levers: Tensor) -> list[Tensor]:
        """Return the level's and the weights' part of `features`: a `batch x b x q x (1 + k)` tensor per bundle."""
        result = []
        for n, (regression, parents) in enumerate(zip(self.regressions, self.structure.gather(means), strict=True)):
            centered = parents.transpose(-2, -3) - regression.center[..., None, :]
            level = regression.level_root[..., None, None].expand(*centered.shape[:-1], 1)
            if self.effects:
                # An error in the level or a weight is partly made up for by the effects that were fitted with it.
                loading = self.effects[n].loading[..., levers, :]
                made_up = torch.einsum("...ql,...blm->...bqm", self._from_origin(X)[..., levers], loading)
                level = level * (1 - made_up[..., :1])
                centered = centered - made_up[..., 1:]
            if centered.dim() == 3:
                whitened = centered @ regression.root
            else:
                # A batch of settings must not copy the roots, as a broadcast product would.
                whitened = torch.einsum("...qk,...kj->...qj", centered, regression.root)
            result.append(torch.cat([level, whitened], -1))
        return result

    def relative_variance(self, means: Tensor, X: Tensor) -> Tensor:
        """Return the `batch x q x p` squared lengths of `features`, without forming a column for each lever."""
        parts = [features.square().sum(-1) for features in self._graph_features(means, X, self.levers_in(X))]
        for n, effects in enumerate(self.effects):
            doses = self._from_origin(X)
            of_lone_levers = effects.root.diagonal.index_fill(-1, self.joint, 0.0).square() @ doses.square().mT
            parts[n] = parts[n] + of_lone_levers + effects.root.whiten(doses, self.joint).square().sum(-1)
        result = self.structure.by_variable([part.mT for part in parts])
        clamp = self.levers.clamp(X)
        if clamp is None:
            return result
        is_clamped, _ = clamp
        return result * ~is_clamped


def _about_anchor(data: Statistics, *, is_free: bool) -> Statistics:
    """Measure the doses from those of the intercept's pseudo-sample: among the data if it is free, and else zero."""
    d = data.origin.shape[-1]
    return data.about(dose_origin(data.columns, data.joint, d) if is_free else data.origin.new_zeros(d))
