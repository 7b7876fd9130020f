"""How far a lever is expected to depart from its label."""

import torch
from torch import Tensor

from .effects import update_with_effects
from .prior import BlockPrior, column_scales
from .regression import noise_beta
from .statistics import Statistics
from .structure import Structure

# The prior standard deviation of a labelled effect, as a share of it.
_LABEL_DOUBT = 0.5
# Candidate variances of an off-target effect, in noise variances, for a lever's typical dose.
_OFF_TARGET = torch.logspace(-3, 2, 11, dtype=torch.float64)
# Their own prior is log-normal, and decides only while few levers have been tried.
_OFF_TARGET_LOG_PRIOR = -((_OFF_TARGET / 0.1).log() / 2.5).square() / 2


def effect_variances(
    structure: Structure, priors: list[BlockPrior], data: Statistics, noise_variance: Tensor | None
) -> list[Tensor]:
    """For each block, the `batch x b x d` prior variance of the departures, per unit of noise variance.

    The off-target variance is one number for the whole system, averaged in logs by its evidence.
    """
    p, d, device = structure.p, structure.d, structure.device
    lever, variable, amount = (column.to(device) for column in structure.levers.shifts)
    doubt = torch.zeros(p, d, dtype=torch.float64, device=device)
    doubt[variable, lever] = (_LABEL_DOUBT * amount).square()
    typical_dose = column_scales(data.columns, centered=False)[..., None, 2 * p :]
    spread = column_scales(data.columns, centered=structure.intercept)[..., p : 2 * p]
    grid = _OFF_TARGET.to(device)

    labelled, log_evidence = [], _OFF_TARGET_LOG_PRIOR.to(device)
    for block, prior, moments, doses in zip(structure.blocks, priors, data.blocks, data.doses, strict=True):
        own = doubt[block.variables]
        if noise_variance is None:
            # A label's doubt is in the variable's units and a conjugate prior in the noise's: a pilot fit converts.
            pilot = own / spread[..., block.variables, None] + 1 / typical_dose
            regression, _ = update_with_effects(prior, pilot, moments, doses, data.joint)
            noise = noise_beta(regression) / (regression.alpha - 1)
        else:
            noise = noise_variance[block.variables]
        labelled.append(own / noise[..., None])
        terms = []
        for off_target in grid:
            variance = labelled[-1] + off_target / typical_dose
            regression, effects = update_with_effects(prior, variance, moments, doses, data.joint)
            if noise_variance is None:
                misfit = regression.alpha * noise_beta(regression).log()
            else:
                misfit = regression.beta / noise
            terms.append(-(misfit + regression.log_volume + effects.log_volume).sum(-1))
        log_evidence = log_evidence + torch.stack(terms, -1)
    off_target = (log_evidence.softmax(-1) @ grid.log()).exp()
    return [own + off_target[..., None, None] / typical_dose for own in labelled]
