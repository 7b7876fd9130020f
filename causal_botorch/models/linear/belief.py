"""What the layers above ask of a linear system's posterior."""

import scipy.special
import torch
from torch import Tensor

from ...spaces.region import Array
from ..base import Goal, LookAhead
from ..equations import Equations, probes
from ..sparsity import Shrunk, shrink
from .effect_prior import OFF_TARGET
from .effects import effect_leverage
from .look_ahead import ConjugateLookAhead
from .parameters import ConjugateParameters
from .regression import noise_beta
from .structure import pad

# The latest draws are kept for reuse if they took no more normals than this, which bounds their memory.
_MOST_REMEMBERED_NORMALS = 2_000_000
# Normals are cut off here before they become probabilities. Further out, one would round to 1, an infinite quantile.
_LARGEST_NORMAL = 8
# A few residuals can be small by chance. With this many degrees of freedom, what they show of the noise counts half.
_HALF_TRUSTED_DOF = 4


class ConjugateBelief(ConjugateParameters):
    """The linear model's `Belief`: what follows from that posterior for draws, planned experiments and shifts."""

    _last_draw: tuple[Tensor, tuple[Equations, Tensor]] | None = None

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
