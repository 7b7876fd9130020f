"""How often unrelated levers do the same thing, as two knock-outs in one complex or two settings of one sensor do."""

from typing import NamedTuple

import torch
from torch import Tensor

# Before any data, one pair of levers in so many is taken to be twins. That guess weighs as much as so many pairs.
_PRIOR_PAIRS = 20.0
# Likewise, one lever in so many is taken to do nothing.
_PRIOR_LEVERS = 10.0
# Two means are alike unless their squared distance passes that of pure noise by this many standard deviations.
_STANDARD_DEVIATIONS = 2.0


class TwinRates(NamedTuple):
    """The chances that an action does what another does.

    Attributes:
        of_control: That it does nothing.
        of_action: That it does the same as a given action with no lever in common, and that this is not nothing.
    """

    of_control: float
    of_action: float


def twin_rates(settings: Tensor, changes: Tensor, variances: Tensor) -> TwinRates:
    """Estimate those chances from the actions that were run.

    Args:
        settings: The `s x d` actions that were run.
        changes: Their `s x p` measured changes from the control, in coordinates in which a sample's noise is standard.
        variances: The `s` variances of their means' noise.
    """
    p = changes.shape[1]
    limit = p + _STANDARD_DEVIATIONS * (2 * p) ** 0.5
    is_active = changes.square().sum(-1) > limit * variances
    is_alike = torch.cdist(changes, changes).square() <= limit * (variances[:, None] + variances)
    is_applied = (settings != 0).to(changes)
    is_unrelated = (is_applied @ is_applied.mT == 0).triu(1)
    n_twins = (is_unrelated & is_alike & is_active & is_active[:, None]).sum()
    return TwinRates(
        of_control=(float((~is_active).sum()) + 1) / (len(settings) + _PRIOR_LEVERS),
        of_action=(float(n_twins) + 1) / (float(is_unrelated.sum()) + _PRIOR_PAIRS),
    )
