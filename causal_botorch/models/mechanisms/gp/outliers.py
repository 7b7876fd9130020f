"""The model of a slip: which rows may have one, and what is then written down."""

import math

import torch
from torch import Tensor

from ...by_setting import distinct
from ..protocol import MechanismData
from . import priors
from .warps import MAD_TO_STD

# With fewer rows than this, one value cannot be told from the rest.
_LEAST_ROWS = 6
# A value is wild from so many robust standard deviations on, if no more than this share of all are that far out.
_FAR = 4.0
_MOST_SHARE = 0.3
# Two repeats agree if they differ by less than this share of their distance from the median.
_AGREEMENT = 0.25


def may_slip(data: MechanismData) -> Tensor:
    """Mark those of the `n` rows that can be outliers.

    A row cannot if it is exact or if a repeat agrees with it, since a slip does not happen twice in the same way. Nor
    can the only row with some option, of which any value may be true.
    """
    values = data.values
    if len(values) < _LEAST_ROWS:
        return torch.zeros_like(values, dtype=torch.bool)
    is_taken = data.settings[:, [lever for choice in data.lever_units.choices for lever in choice]] == 1
    is_alone = (is_taken & (is_taken.sum(0) == 1)).any(-1)

    # Sorted by setting and then by value, a row's nearest repeat is its neighbour.
    position = distinct(data.settings)[1]
    order = values.argsort(stable=True)
    order = order[position[order].argsort(stable=True)]
    distances = (values[order] - values.median()).abs()
    agrees = (position[order].diff() == 0) & (
        values[order].diff() <= _AGREEMENT * distances[1:].minimum(distances[:-1])
    )
    is_borne_out = torch.zeros_like(is_alone).index_fill(0, torch.cat([order[1:][agrees], order[:-1][agrees]]), True)
    return ~(is_alone | is_borne_out | (data.reported_variance == 0))


def far_from_median(values: Tensor) -> Tensor:
    """Mark those few of `n` values that stand far apart from the others."""
    distances = (values - values.nanmedian()).abs()
    spread = MAD_TO_STD * distances.nanmedian()
    is_far = distances > _FAR * spread
    return is_far & (spread > 0) & (is_far.sum() <= _MOST_SHARE * len(values))


def log_density(values: Tensor) -> Tensor:
    """The log density of each of `n` values if it is a slip.

    It is a Cauchy that is wider than the usual values. That lies about their median or, since a lab repeats its slips,
    about the next lower wild value.
    """
    is_far = far_from_median(values)
    usual = values[~is_far]
    width = priors.SLIP_WIDTH * (usual - usual.mean()).square().mean().sqrt().clamp_min(1e-150)

    def cauchy(deviations: Tensor) -> Tensor:
        return -(math.pi * width).log() - (deviations / width).square().log1p()

    result = cauchy(values - values.nanmedian())
    wild = is_far.nonzero()[:, 0]
    wild = wild[values[wild].argsort(stable=True)]
    result[wild[1:]] = result[wild[1:]].logaddexp(cauchy(values[wild].diff())) - math.log(2)
    return result
