"""How far a lever is expected to depart from its label.

A labelled effect has a prior standard deviation of half its size. Every effect also has an off-target variance,
which differs between levers about a level that they share. Both are chosen by their evidence in a pilot fit.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .effects import effect_leverage, update_with_effects
from .prior import BundlePrior, column_scales
from .regression import noise_beta
from .statistics import Statistics
from .structure import Structure

_LABEL_ERROR = 0.5
# An effect of unknown size may well explain all of its variable's variance.
_SITE_VARIANCE = 4.0
# Candidate off-target variances, in noise variances, for a lever's typical dose.
OFF_TARGET = torch.logspace(-3.5, 2.5, 13, dtype=torch.float64)
_LOGS = OFF_TARGET.log()
# The shared level is log-normal about 0.1. A lever's own has heavy tails about it, in logs.
_SHARED = (-(((_LOGS + 2.3) / 2.5) ** 2) / 2).log_softmax(-1)
_OWN = (-2.5 * ((_LOGS - _LOGS[:, None]) ** 2 / 4).log1p()).log_softmax(-1)


@dataclass(frozen=True)
class EffectPrior:
    """The prior of the departures from the labels, per unit of noise variance.

    Attributes:
        variances: For each bundle, `batch x b x d`.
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
    """Choose the prior from the statistics alone, so that the order of the data does not matter."""
    p, d, device = structure.p, structure.d, structure.device
    lever, variable, amount = (column.to(device) for column in structure.levers.shifts)
    label_variance = torch.zeros(p, d, dtype=torch.float64, device=device)
    label_variance[variable, lever] = (_LABEL_ERROR * amount).square()
    unit = 1 / column_scales(data.columns, centered=False)[..., 2 * p :]
    spread = column_scales(data.columns, centered=structure.intercept)[..., p : 2 * p]
    lever, variable = (column.to(device) for column in structure.levers.sites)
    if len(lever):
        # What counts is how far such a dose varies, which may be little beside its distance from zero.
        unit[..., lever] = 1 / column_scales(data.columns, centered=structure.intercept)[..., 2 * p + lever]
        label_variance = label_variance.repeat(*unit.shape[:-1], 1, 1)
        label_variance[..., variable, lever] = _SITE_VARIANCE * spread[..., variable] * unit[..., lever]
    grid, logs, own_prior = OFF_TARGET.to(device), _LOGS.to(device), _OWN.to(device)
    untried = data.columns.rows[..., 2 * p :] == 0
    tried = (~untried).reshape(-1, d).any(0).nonzero()[:, 0]

    labelled, evidence = [], unit.new_zeros(*unit.shape[:-1], len(tried), len(grid))
    for bundle, prior, moments, doses in zip(structure.bundles, priors, data.bundles, data.doses, strict=True):
        pilot = label_variance[..., bundle.variables, :] / spread[..., bundle.variables, None] + unit[..., None, :]
        regression, effects = update_with_effects(prior, pilot, moments, doses, data.joint)
        noise = (
            noise_beta(regression) / (regression.alpha - 1)
            if noise_variance is None
            else noise_variance[bundle.variables]
        )
        # A label's error is in the variable's units, and a conjugate prior is in the noise's.
        labelled.append(label_variance[..., bundle.variables, :] / noise[..., None])
        # Dividing the pilot's prior out leaves what the data alone say of each effect.
        left = effect_leverage(regression, effects)[..., tried]
        precision = (1 / left - 1 / pilot[..., tried]).clamp_min(0)[..., None]
        pull = ((effects.mean[..., tried] / left).square() / noise[..., None])[..., None]
        variance = labelled[-1][..., tried, None] + unit[..., None, tried, None] * grid
        evidence = evidence + (pull / (precision + 1 / variance) - (precision * variance).log1p()).sum(-3) / 2

    joint = evidence[..., None, :] + own_prior
    shared = (joint.logsumexp(-1).sum(-2) + _SHARED.to(device)).softmax(-1)
    untried_odds = shared @ own_prior.exp()
    of_tried = (shared[..., None, :] * (joint.softmax(-1) @ logs)).sum(-1)
    off_target = (untried_odds @ logs)[..., None].expand_as(unit).index_copy(-1, tried, of_tried).exp() * unit
    return EffectPrior([own + off_target[..., None, :] for own in labelled], untried * unit, untried_odds)
