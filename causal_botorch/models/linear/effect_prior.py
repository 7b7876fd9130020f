"""How far a lever is expected to depart from its nominal effect.

A nominal effect has a prior standard deviation of half its size. Every effect also has an off-target variance,
which differs between levers about a level that they share. Both are chosen by their evidence in a pilot fit.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .effects import Effects, effect_leverage, update_with_effects
from .prior import BundlePrior, column_scales, has_spread
from .regression import Regression, noise_beta
from .statistics import Statistics, always_applied
from .structure import Structure

# The prior standard deviation of a nominal effect, as a share of its size.
_NOMINAL_ERROR = 0.5
# The prior variance of an effect of unknown size, in its variable's variances: it may well explain all of that.
_SITE_VARIANCE = 4.0

# The `g` candidate off-target variances, in noise variances, for a lever's typical dose.
OFF_TARGET = torch.logspace(-3.5, 2.5, 13, dtype=torch.float64)
_LOGS = OFF_TARGET.log()
# The level that the levers share is log-normal, about 0.1.
_SHARED_LOG_MEAN = -2.3
_SHARED_LOG_STD = 2.5
_SHARED_LOG_PRIOR = (-(((_LOGS - _SHARED_LOG_MEAN) / _SHARED_LOG_STD) ** 2) / 2).log_softmax(-1)
# In logs, a lever's own variance is Student's t about that level. The heavy tails let one lever differ from the rest.
_OWN_DOF = 4
# This `g x g` table is indexed `[shared, own]`.
_OWN_LOG_PRIOR = (-(_OWN_DOF + 1) / 2 * ((_LOGS - _LOGS[:, None]) ** 2 / _OWN_DOF).log1p()).log_softmax(-1)


@dataclass(frozen=True)
class EffectPrior:
    """The prior of the departures from the nominal effects, per unit of noise variance.

    Attributes:
        variances: For each bundle, the `batch x b x d` prior variances.
        untried: `batch x d`, one over a typical squared dose for a lever that was never applied, and otherwise 0.
        untried_odds: `batch x g`, the probability of each of `OFF_TARGET` for such a lever.
    """

    variances: list[Tensor]
    untried: Tensor
    untried_odds: Tensor

    @property
    def untried_variance(self) -> Tensor:
        """The off-target variance that `variances` give a lever that was never applied."""
        return (self.untried_odds @ _LOGS.to(self.untried_odds)).exp()


def effect_prior(
    structure: Structure, priors: list[BundlePrior], data: Statistics, noise_variance: Tensor | None
) -> EffectPrior:
    """Choose the prior from the statistics alone, so that the order of the data does not matter.

    Args:
        structure: The graph and the levers.
        priors: Each bundle's prior of its weights, intercepts and noise.
        data: The statistics that give the scales and the evidence.
        noise_variance: The `p` known noise variances, or None to take those of the pilot fit.
    """
    p = structure.p
    spread = column_scales(data.columns, centered=structure.intercept)[..., p : 2 * p]
    unit = _dose_units(structure, data)
    on_target = _on_target_variances(structure, spread, unit)
    untried = data.columns.rows[..., 2 * p :] == 0
    tried = (~untried).reshape(-1, structure.d).any(0).nonzero()[:, 0]
    grid = OFF_TARGET.to(structure.device)

    relative_on_target = []
    evidence = unit.new_zeros(*unit.shape[:-1], len(tried), len(grid))
    for bundle, prior, moments, doses in zip(structure.bundles, priors, data.bundles, data.doses, strict=True):
        # The pilot takes each variable's whole spread for its noise, and an off-target variance of 1.
        pilot = on_target[..., bundle.variables, :] / spread[..., bundle.variables, None] + unit[..., None, :]
        regression, effects = update_with_effects(prior, pilot, moments, doses, data.joint)
        if noise_variance is None:
            noise = noise_beta(regression) / (regression.alpha - 1)
        else:
            noise = noise_variance[bundle.variables]
        # A nominal effect's error is in the variable's units, and a conjugate prior is in the noise's.
        relative = on_target[..., bundle.variables, :] / noise[..., None]
        relative_on_target.append(relative)

        precision, pull = _likelihood(regression, effects, pilot, noise, tried)
        candidates = relative[..., tried, None] + unit[..., None, tried, None] * grid
        twice_log_evidence = pull / (precision + 1 / candidates) - (precision * candidates).log1p()
        evidence = evidence + twice_log_evidence.sum(-3) / 2

    untried_odds, log_of_untried, logs_of_tried = _off_target_posterior(evidence)
    log_off_target = log_of_untried[..., None].expand_as(unit).index_copy(-1, tried, logs_of_tried)
    off_target = log_off_target.exp() * unit
    return EffectPrior(
        variances=[relative + off_target[..., None, :] for relative in relative_on_target],
        untried=untried * unit,
        untried_odds=untried_odds,
    )


def _dose_units(structure: Structure, data: Statistics) -> Tensor:
    """Return one over the square of each lever's typical dose, as a `batch x d` tensor."""
    first_dose = 2 * structure.p
    scale = column_scales(data.columns, centered=False)[..., first_dose:]
    if not structure.intercept:
        return 1 / scale
    # If zero is not among a dose's values, or its effect is of unknown size, what counts is how far it varies. That may
    # be little beside its mean. Until it has varied at all, only its range can say.
    is_always_applied = always_applied(data.columns, structure.d)
    scale = (data.dose_range / 2).square().where(is_always_applied & (data.dose_range > 0), scale)
    counts_by_spread = is_always_applied.index_fill(-1, structure.levers.sites[0].to(structure.device), True)
    spread = column_scales(data.columns, centered=True)[..., first_dose:]
    return 1 / spread.where(counts_by_spread & has_spread(data.columns)[..., first_dose:], scale)


def _on_target_variances(structure: Structure, spread: Tensor, unit: Tensor) -> Tensor:
    """Return the prior variances of the effects that the levers declare, in the variables' own units.

    Args:
        structure: The graph and the levers.
        spread: The `batch x p` variances of the variables, less their nominal shifts.
        unit: The `batch x d` result of `_dose_units`.

    Returns:
        A tensor that broadcasts to `batch x p x d`, and is zero where a lever declares nothing.
    """
    variance = torch.zeros(structure.p, structure.d, dtype=torch.float64, device=structure.device)
    lever, variable, amount = (column.to(structure.device) for column in structure.levers.shifts)
    variance[variable, lever] = (_NOMINAL_ERROR * amount).square()
    lever, variable = (column.to(structure.device) for column in structure.levers.sites)
    if len(lever):
        variance = variance.repeat(*unit.shape[:-1], 1, 1)
        variance[..., variable, lever] = _SITE_VARIANCE * spread[..., variable] * unit[..., lever]
    return variance


def _likelihood(
    regression: Regression, effects: Effects, pilot: Tensor, noise: Tensor, tried: Tensor
) -> tuple[Tensor, Tensor]:
    """Divide the pilot's prior out of its posterior, which leaves what the data alone say of each departure.

    Args:
        regression, effects: One bundle's posterior in the pilot fit.
        pilot: The `batch x b x d` prior variances of that fit.
        noise: The `batch x b` noise variances.
        tried: The `t` levers that were ever applied.

    Returns:
        Each Gaussian likelihood's precision, and the square of its precision times its mean. Both are in units of the
        noise, with the shape `batch x b x t x 1`.
    """
    posterior_variance = effect_leverage(regression, effects)[..., tried]
    precision = (1 / posterior_variance - 1 / pilot[..., tried]).clamp_min(0)[..., None]
    pull = ((effects.mean[..., tried] / posterior_variance).square() / noise[..., None])[..., None]
    return precision, pull


def _off_target_posterior(evidence: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Infer the off-target variances from the `batch x t x g` log evidence of each candidate for each tried lever.

    Returns:
        For a lever that was never applied, the candidates' `batch x g` probabilities and the `batch` expected logs of
        its variance. Then the `batch x t` expected logs for the tried levers.
    """
    logs = _LOGS.to(evidence.device)
    own_log_prior = _OWN_LOG_PRIOR.to(evidence.device)
    # The dimensions are `batch x t x shared x own`.
    log_joint = evidence[..., None, :] + own_log_prior
    shared = (log_joint.logsumexp(-1).sum(-2) + _SHARED_LOG_PRIOR.to(evidence.device)).softmax(-1)
    untried_odds = shared @ own_log_prior.exp()
    logs_of_tried = (shared[..., None, :] * (log_joint.softmax(-1) @ logs)).sum(-1)
    return untried_odds, untried_odds @ logs, logs_of_tried
