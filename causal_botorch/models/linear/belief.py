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
from .look_ahead import ConjugateLookAhead
from .prior import PriorValues, auto_prior, by_bundle
from .regression import Regression, conjugate_update, noise_beta
from .statistics import Statistics
from .structure import Structure, pad

# The latest draws are kept if they took no more numbers than this.
_REMEMBERED = 2_000_000


class ConjugateBelief(LinearBelief):
    """One normal-inverse-gamma regression for each variable, in float64.

    Args:
        structure: The graph and the levers.
        data: The statistics to update on.
        scales: The statistics from which priors take their scales: `data`, except in a fantasy.
        prior: A fixed prior, or None for the unit-free one.
        known_noise: `p` noise variances, or None to learn them.
    """

    def __init__(
        self,
        structure: Structure,
        data: Statistics,
        scales: Statistics,
        prior: PriorValues | None,
        known_noise: Tensor | None,
    ) -> None:
        self.structure, self.known_noise = structure, known_noise
        self.dag, self.levers, self.learns_effects = structure.dag, structure.levers, structure.learn_effects
        self.draw_size = structure.num_edges + structure.p * (2 + structure.d * structure.learn_effects)
        self.priors = by_bundle(structure, prior or auto_prior(structure, scales.columns))
        self.regressions: list[Regression] = []
        self.effects: list[Effects] = []
        if structure.learn_effects:
            self.effect_prior = effect_prior(structure, self.priors, scales, known_noise)
            for parts in zip(self.priors, self.effect_prior.variances, data.bundles, data.doses, strict=True):
                regression, effects = update_with_effects(*parts, data.joint)
                self.regressions.append(regression)
                self.effects.append(effects)
        else:
            self.regressions = [conjugate_update(*parts) for parts in zip(self.priors, data.bundles, strict=True)]
        self.joint = data.joint
        self.alpha = structure.by_variable([r.alpha for r in self.regressions])
        self.beta = structure.by_variable([noise_beta(r) for r in self.regressions])
        self.batch_shape = self.beta.shape[:-1]
        self.noise_variance = self.beta / (self.alpha - 1) if known_noise is None else known_noise
        self._drawn: tuple[Tensor, tuple[Equations, Tensor]] | None = None

    @cached_property
    def mean(self) -> Equations:  # type: ignore[override]
        """The parameters' posterior mean. Its prediction is also the posterior mean of the variables."""
        regressions = self.regressions
        departures = [effects.mean for effects in self.effects]
        with torch.inference_mode(False), torch.enable_grad():
            return self._equations([r.level for r in regressions], [r.weights for r in regressions], departures)

    def _equations(self, levels: list[Tensor], weights: list[Tensor], departures: list[Tensor]) -> Equations:
        structure = self.structure
        intercepts = [
            level - (w * r.center).sum(-1) for level, w, r in zip(levels, weights, self.regressions, strict=True)
        ]
        by_edge = structure.by_edge(weights)
        return Equations(
            self.levers,
            structure.edges,
            by_edge,
            structure.by_variable(intercepts),
            structure.by_variable(departures, -2) if departures else None,
            Propagator(structure.stages, by_edge),
        )

    def levers_in(self, *settings: Tensor) -> Tensor:
        """The levers whose effects' uncertainty matters at any of these `... x d` settings."""
        if not self.effects:
            return self.joint
        applied = [((X != 0) | X.requires_grad).reshape(-1, X.shape[-1]).any(0).nonzero()[:, 0] for X in settings]
        return torch.cat([self.joint, *applied]).unique()

    def features(self, means: Tensor, X: Tensor, levers: Tensor | None = None) -> list[Tensor]:
        """Whiten each regression's features, so that `f' M g` becomes a dot product.

        Args:
            means: `batch x q x p` values of the variables.
            X: `batch x q x d` settings. A regression that one clamps gets zeros.
            levers: From `levers_in`. Features are comparable only if they were given the same.

        Returns:
            For each bundle, a `batch x b x q x m` tensor: the level, then the weights, then the levers.
        """
        levers = self.levers_in(X) if levers is None else levers
        result = self._graph_features(means, X, levers)
        for n, effects in enumerate(self.effects):
            doses = effects.root.whiten(X, levers).expand(*result[n].shape[:-1], -1)
            result[n] = torch.cat([result[n], doses], -1)
        if (clamp := self.levers.clamp(X)) is not None:
            bundles = zip(result, self.structure.bundles, strict=True)
            result = [part * ~clamp[0][..., bundle.variables].mT[..., None] for part, bundle in bundles]
        return result

    def _graph_features(self, means: Tensor, X: Tensor, levers: Tensor) -> list[Tensor]:
        result = []
        for n, (r, parents) in enumerate(zip(self.regressions, self.structure.gather(means), strict=True)):
            centered = parents.transpose(-2, -3) - r.center[..., None, :]
            level = r.level_root[..., None, None].expand(*centered.shape[:-1], 1)
            if self.effects:
                loading = self.effects[n].loading[..., levers, :]
                through = torch.einsum("...ql,...blm->...bqm", X[..., levers], loading)
                level, centered = level * (1 - through[..., :1]), centered - through[..., 1:]
            # A batch of settings must not copy the roots, as a broadcast product would.
            whitened = (
                centered @ r.root if centered.dim() == 3 else torch.einsum("...qk,...kj->...qj", centered, r.root)
            )
            result.append(torch.cat([level, whitened], -1))
        return result

    def relative_variance(self, means: Tensor, X: Tensor) -> Tensor:
        """The `batch x q x p` squared lengths of `features`, without a column for each lever."""
        parts = [f.square().sum(-1) for f in self._graph_features(means, X, self.levers_in(X))]
        for n, effects in enumerate(self.effects):
            solo = effects.root.diagonal.index_fill(-1, self.joint, 0.0).square() @ X.square().mT
            parts[n] = parts[n] + solo + effects.root.whiten(X, self.joint).square().sum(-1)
        result = self.structure.by_variable([part.mT for part in parts])
        clamp = self.levers.clamp(X)
        return result if clamp is None else result * ~clamp[0]

    def effect_variance(self) -> Tensor:
        parts = [effect_leverage(*pair) for pair in zip(self.regressions, self.effects, strict=True)]
        return self.structure.by_variable(parts, -2) * self.noise_variance[..., None]

    @property
    def dof(self) -> Tensor:  # type: ignore[override]
        return 2 * self.alpha if self.known_noise is None else torch.full_like(self.alpha, torch.inf)

    def noise_after(self, samples: int) -> tuple[Tensor, Tensor | None]:
        if self.known_noise is not None:
            return self.known_noise, None
        alpha = self.alpha + samples / 2
        return self.beta / (alpha - 1), alpha

    def look_aheads(self, goals: list[Goal], n_samples: int) -> list[LookAhead]:
        return [ConjugateLookAhead(self, goal, n_samples) for goal in goals]

    def needed_shifts(self, means: Tensor) -> tuple[Array, Shrunk]:
        variance = self.noise_variance * self.relative_variance(means[None], means.new_zeros(1, self.structure.d))[0]
        # Each variable's spread in control samples is a unit that the design does not change.
        spread = self.mean.propagate(probes(torch.ones_like(means) > 0) * self.noise_variance.sqrt()).norm(dim=0)
        shift, variances, units = (x.cpu().numpy() for x in (self.mean.needed_shift(means[None])[0], variance, spread))
        return variances, shrink(shift, variances, units)

    def residual_share(self) -> Tensor:
        if self.known_noise is not None:
            return torch.ones_like(self.known_noise)
        shares = []
        for bundle, prior, fit in zip(self.structure.bundles, self.priors, self.regressions, strict=True):
            # Twice what the data add to beta is the residual sum of squares, plus the weights' penalty.
            squares = 2 * (fit.beta - prior.beta) - (prior.precision * (fit.weights - prior.mean).square()).sum(-1)
            dof = (2 * (fit.alpha - prior.alpha) - bundle.real.sum(-1) - 1).clamp_min(0)
            share = squares.clamp_min(0) / dof.clamp_min(1) * (fit.alpha - 1) / noise_beta(fit)
            # A few residuals can be small by chance.
            shares.append(share.lerp(torch.ones_like(share), 1 / (1 + (dof / 4).square())))
        return self.structure.by_variable(shares)

    def untried_variances(self, X: Tensor) -> tuple[Tensor, Tensor]:
        prior = self.effect_prior
        return (X.square() @ prior.untried)[:, None] * (OFF_TARGET.to(X) - prior.untried_variance), prior.untried_odds

    def draw(self, normals: Tensor) -> tuple[Equations, Tensor]:
        # An optimizer passes the same base samples at every step.
        if self._drawn is not None and torch.equal(self._drawn[0], normals) and not normals.requires_grad:
            return self._drawn[1]
        result = self._draw(normals)
        if normals.numel() <= _REMEMBERED and not (
            normals.requires_grad or self.beta.requires_grad or torch.is_inference_mode_enabled()
        ):
            self._drawn = normals.clone(), result
        return result

    def _draw(self, normals: Tensor) -> tuple[Equations, Tensor]:
        s = self.structure
        sizes = [s.num_edges, s.p, s.p, s.p * s.d * s.learn_effects]
        for_weights, for_levels, for_noise, for_effects = normals.split(sizes, -1)
        variance = self.beta / self._gamma_quantiles(for_noise) if self.known_noise is None else self.known_noise
        noise, for_weights = variance.sqrt(), pad(for_weights)
        levels, weights, departures = [], [], []
        for n, (bundle, r) in enumerate(zip(s.bundles, self.regressions, strict=True)):
            unit = noise[..., bundle.variables, None]
            level_error = unit * (r.level_root * for_levels[..., bundle.variables])[..., None]
            weight_error = unit * torch.einsum("...bkj,...bj->...bk", r.root, for_weights[..., bundle.edges])
            levels.append(r.level + level_error[..., 0])
            weights.append(r.weights + weight_error)
            if self.effects:
                effects = self.effects[n]
                own = effects.root.times(for_effects.unflatten(-1, (s.p, s.d))[..., bundle.variables, :, None])
                errors = torch.cat([level_error, weight_error], -1)
                through = torch.einsum("...bdm,...bm->...bd", effects.loading, errors)
                departures.append(effects.mean - through + unit * own[..., 0])
        return self._equations(levels, weights, departures), noise

    def _gamma_quantiles(self, normals: Tensor) -> Tensor:
        alpha = self.alpha.detach()
        # The inverse is slow, and the models of a batch mostly share their counts.
        for dim, size in enumerate(self.batch_shape):
            if size > 1 and (alpha == alpha.narrow(dim, 0, 1)).all():
                alpha = alpha.narrow(dim, 0, 1)
        share = torch.special.ndtr(normals.detach().clamp(-8, 8))
        return torch.from_numpy(scipy.special.gammaincinv(alpha.cpu().numpy(), share.cpu().numpy())).to(normals)
