"""The posterior over the system's parameters."""

from functools import cached_property

import scipy.special
import torch
from torch import Tensor

from ...spaces.region import Array
from ..base import Goal, LookAhead
from ..capabilities import LinearBelief
from ..equations import Equations, probes
from ..propagation import Propagator
from ..sparsity import Shrunk, shrink
from .effect_prior import OFF_TARGET, effect_prior
from .effects import Effects, effect_leverage, update_with_effects
from .intercepts import intercept_precision
from .look_ahead import ConjugateLookAhead
from .prior import PriorValues, auto_prior, by_bundle
from .regression import Regression, conjugate_update, noise_beta, with_intercept_prior
from .statistics import Statistics, dose_origin
from .structure import Structure, pad

# The latest draws are kept for reuse if they took no more normals than this, which bounds their memory.
_MOST_REMEMBERED_NORMALS = 2_000_000
# Normals are cut off here before they become probabilities. Further out, one would round to 1, an infinite quantile.
_LARGEST_NORMAL = 8
# A few residuals can be small by chance. With this many degrees of freedom, what they show of the noise counts half.
_HALF_TRUSTED_DOF = 4


class ConjugateBelief(LinearBelief):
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
        self._last_draw: tuple[Tensor, tuple[Equations, Tensor]] | None = None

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

    def effect_variance(self) -> Tensor:
        pairs = zip(self.regressions, self.effects, strict=True)
        parts = [effect_leverage(regression, effects) for regression, effects in pairs]
        return self.structure.by_variable(parts, -2) * self.noise_variance[..., None]

    @property
    def dof(self) -> Tensor:  # type: ignore[override]
        """The `batch x p` degrees of freedom of the Student-t posteriors, which are infinite if the noise is known."""
        if self.known_noise is not None:
            return torch.full_like(self.alpha, torch.inf)
        return 2 * self.alpha

    def noise_after(self, samples: int) -> tuple[Tensor, Tensor | None]:
        if self.known_noise is not None:
            return self.known_noise, None
        # The look-ahead puts new samples at their predicted means, where they add nothing to `beta`.
        alpha = self.alpha + samples / 2
        return self.beta / (alpha - 1), alpha

    def look_aheads(self, goals: list[Goal], n_samples: int) -> list[LookAhead]:
        return [ConjugateLookAhead(self, goal, n_samples) for goal in goals]

    def needed_shifts(self, means: Tensor) -> tuple[Array, Shrunk]:
        shift = self.mean.needed_shift(means[None])[0].cpu().numpy()
        control = means.new_zeros(1, self.structure.d)
        variance = (self.noise_variance * self.relative_variance(means[None], control)[0]).cpu().numpy()
        # Each variable's spread in control samples is a unit that the design does not change.
        noise = probes(torch.ones_like(means, dtype=torch.bool)) * self.noise_variance.sqrt()
        spread = self.mean.propagate(noise).norm(dim=0).cpu().numpy()
        return variance, shrink(shift, variance, spread)

    def residual_share(self) -> Tensor:
        if self.known_noise is not None:
            return torch.ones_like(self.known_noise)
        shares = []
        for bundle, prior, regression in zip(self.structure.bundles, self.priors, self.regressions, strict=True):
            # Twice what the data add to beta is the residual sum of squares, plus the weights' penalty.
            penalty = (prior.precision * (regression.weights - prior.mean).square()).sum(-1)
            squares = 2 * (regression.beta - prior.beta) - penalty
            rows = 2 * (regression.alpha - prior.alpha)
            dof = (rows - bundle.real.sum(-1) - 1).clamp_min(0)
            residual_variance = squares.clamp_min(0) / dof.clamp_min(1)
            share = residual_variance * (regression.alpha - 1) / noise_beta(regression)
            distrust = 1 / (1 + (dof / _HALF_TRUSTED_DOF).square())
            shares.append(share.lerp(torch.ones_like(share), distrust))
        return self.structure.by_variable(shares)

    def untried_variances(self, X: Tensor) -> tuple[Tensor, Tensor]:
        prior = self.effect_prior
        untried_doses = X.square() @ prior.untried
        beyond_assumed = OFF_TARGET.to(X) - prior.untried_variance
        return untried_doses[:, None] * beyond_assumed, prior.untried_odds

    def draw(self, normals: Tensor) -> tuple[Equations, Tensor]:
        # An optimizer passes the same base samples at every step.
        if self._last_draw is not None and not normals.requires_grad:
            last_normals, last_result = self._last_draw
            if torch.equal(last_normals, normals):
                return last_result
        result = self._draw(normals)
        # A result that is tied to an autograd graph, or was made in inference mode, would not serve a later caller.
        is_reusable = not (normals.requires_grad or self.beta.requires_grad or torch.is_inference_mode_enabled())
        if is_reusable and normals.numel() <= _MOST_REMEMBERED_NORMALS:
            self._last_draw = (normals.clone(), result)
        return result

    def _draw(self, normals: Tensor) -> tuple[Equations, Tensor]:
        """Draw the noise variances, then the levels and weights given those, and then the effects given both."""
        structure = self.structure
        for_weights, for_levels, for_noise, for_effects = normals.split(self._draw_sizes, -1)
        variance = self.beta / self._gamma_quantiles(for_noise) if self.known_noise is None else self.known_noise
        noise_std = variance.sqrt()
        for_weights = pad(for_weights)
        levels = []
        weights = []
        departures = []
        for n, (bundle, regression) in enumerate(zip(structure.bundles, self.regressions, strict=True)):
            std = noise_std[..., bundle.variables, None]
            level_error = std * (regression.level_root * for_levels[..., bundle.variables])[..., None]
            weight_error = std * torch.einsum("...bkj,...bj->...bk", regression.root, for_weights[..., bundle.edges])
            levels.append(regression.level + level_error[..., 0])
            weights.append(regression.weights + weight_error)
            if self.effects:
                effects = self.effects[n]
                effect_normals = for_effects.unflatten(-1, (structure.p, structure.d))[..., bundle.variables, :, None]
                own_error = effects.root.times(effect_normals)
                errors = torch.cat([level_error, weight_error], -1)
                made_up = torch.einsum("...bdm,...bm->...bd", effects.loading, errors)
                departures.append(effects.mean - made_up + std * own_error[..., 0])
        return self._equations(levels, weights, departures), noise_std

    def _gamma_quantiles(self, normals: Tensor) -> Tensor:
        """Turn `... x p` standard normals into `Gamma(alpha, 1)` draws, by the inverse distribution function."""
        alpha = self.alpha.detach()
        # The inverse is slow, and the models of a batch mostly share their counts.
        for dim, size in enumerate(self.batch_shape):
            if size > 1 and (alpha == alpha.narrow(dim, 0, 1)).all():
                alpha = alpha.narrow(dim, 0, 1)
        probability = torch.special.ndtr(normals.detach().clamp(-_LARGEST_NORMAL, _LARGEST_NORMAL))
        quantiles = scipy.special.gammaincinv(alpha.cpu().numpy(), probability.cpu().numpy())
        return torch.from_numpy(quantiles).to(normals)


def _about_anchor(data: Statistics, *, is_free: bool) -> Statistics:
    """Measure the doses from those of the intercept's pseudo-sample: among the data if it is free, and else zero."""
    d = data.origin.shape[-1]
    return data.about(dose_origin(data.columns, data.joint, d) if is_free else data.origin.new_zeros(d))
