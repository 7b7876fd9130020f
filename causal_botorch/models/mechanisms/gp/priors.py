"""What is expected of a Gaussian process before any data. Inputs span about [-1, 1], and values have a variance of 1.

The priors are wide, since they are sampled and not optimized. Those of the edges are in `network.graph_prior`.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from ..protocol import MechanismData
from ..units import causes_of


class Shape(NamedTuple):
    """A kind of response: 1 for a Matérn 5/2 or 0 for an RBF, what it adds to the log lengthscales, and its chance."""

    is_rough: float
    log_length: float
    chance: float


# A Matérn needs a longer lengthscale to fit the same data. The last two shapes are for narrow peaks and cliffs.
SHAPES = Shape(0.0, 0.0, 0.47), Shape(1.0, 0.4, 0.47), Shape(1.0, -2.0, 0.03), Shape(1.0, -4.0, 0.03)
# The chance that a variable is a straight line in one of its causes, which then interacts with no other.
STRAIGHT_CHANCE = 0.2
# The chance that a result is a slip, and how many times as widely as the other results a slip lies.
SLIP_CHANCE = 0.005
SLIP_LOG_ODDS = math.log(SLIP_CHANCE / (1 - SLIP_CHANCE))
SLIP_WIDTH = 3.0
# All variances share a factor, which is an inverse chi-square with so many degrees of freedom. Its tail is long, since
# a very smooth response needs a huge amplitude. It is integrated out, which spares the sampler that narrow ridge.
FACTOR_DOF = 1.0
# The prior variance of a mechanism's level. The latent values have a variance of about 1, so this is all but flat.
LEVEL_VARIANCE = 10.0
# The log odds of each scale against the variable's own. The asinh fits any long tail, so it must show more.
SCALE_LOG_ODDS = {"plain": 0.0, "log": -1.0, "negative log": -1.0, "logit": -1.0, "asinh": -2.0}
# Passes and fails say little about hyperparameters, so a few fixed ones are averaged. Each row has the variances of the
# linear and the rough part of the log odds, the lengthscale for one cause, and its chance.
PASS_OR_FAIL_SHAPES = (
    (0.01, 0.01, 2.0, 0.35),  # A constant chance.
    (3.0, 0.3, 1.0, 0.15),  # A gentle slope.
    (100.0, 1.0, 1.0, 0.15),  # A steep one.
    (1.0, 6.0, 0.8, 0.15),  # Gentle patches.
    (10.0, 100.0, 1.0, 0.1),  # Steep ones.
    (1.0, 40.0, 0.3, 0.1),  # Small ones.
)

# The rest are the means and standard deviations of logs. Slopes and lengthscales are for a single cause.
# The curve is expected to explain more than the slopes, but either may be nearly all.
_LINEAR = (-2.5, 2.0)
_AMPLITUDE = (-1.0, 1.0)
# The noise runs from a simulator's, which is none, to much of the variable's spread.
_NUGGET = (-9.0, 4.0)
# The blocks' offsets may be negligible, or as large as the effects.
_BLOCKS = (-3.0, 3.0)
# A response usually bends once or twice across the range of a cause.
_LENGTH = (-0.05, 0.7)
# A reported error includes what the variable inherits from its parents. This is the share that is its own.
_OWN_SHARE = (-0.3, 1.0)
# How much the logs of each cause's own lengthscale, and of its slope's variance, differ from the shared ones.
_OWN_LENGTH_STD = 0.7
_OWN_LINEAR_STD = 1.0
# Each option of a choice is an input at -1 or 1. How alike the options are is the choice's own lengthscale, which is
# less certain than that of a range, and from which each option departs a little. Its slope spans two such inputs.
_CHOICE_LENGTH = (0.0, 1.0)
_OPTION_LENGTH_STD = 0.4
_OPTION_LINEAR = math.log(1 / 4)


class Column(IntEnum):
    """The first log hyperparameters. Each input's slope variance and lengthscale follow them, in turn."""

    AMPLITUDE = 0
    NUGGET = 1
    BLOCKS = 2
    OWN_SHARE = 3


LINEAR = slice(len(Column), None, 2)
LENGTHS = slice(len(Column) + 1, None, 2)


def hyperparameters(data: MechanismData) -> tuple[Tensor, Tensor]:
    """The `h` means of the log hyperparameters, and the `j x h` loadings of those on `j` standard normals."""
    positions, marks = causes_of(data.wiring.parents, data.wiring.levers, data.lever_units)
    cause = torch.tensor(positions, dtype=torch.long)
    is_option = torch.tensor(marks, dtype=torch.bool)
    m = len(cause)
    options = is_option.double()
    membership = (cause == cause.unique()[:, None]).double()
    own_share = _OWN_SHARE if data.wiring.parents else (0.0, 0.0)
    means, stds = torch.tensor([_AMPLITUDE, _NUGGET, _BLOCKS, own_share], dtype=torch.float64).mT

    def block(count: int, columns: slice, loadings: Tensor | float) -> Tensor:
        result = means.new_zeros(count, len(Column) + 2 * m)
        result[:, columns] = loadings
        return result

    mean = block(1, slice(len(Column)), means)[0]
    mean[LINEAR] = _LINEAR[0] + _OPTION_LINEAR * options
    mean[LENGTHS] = _LENGTH[0] + _CHOICE_LENGTH[0] * options
    shared_length = block(1, LENGTHS, _LENGTH[1])
    # A smoother response needs a larger amplitude to bend as much.
    shared_length[0, Column.AMPLITUDE] = _LENGTH[1]
    loadings = [
        block(len(Column), slice(len(Column)), stds.diag()),
        shared_length,
        block(1, LINEAR, _LINEAR[1]),
        block(len(membership), LENGTHS, membership * (_CHOICE_LENGTH[1] * options + _OWN_LENGTH_STD * (1 - options))),
        block(len(membership), LINEAR, membership * _OWN_LINEAR_STD),
        block(int(options.sum()), LENGTHS, options.diag()[is_option] * _OPTION_LENGTH_STD),
    ]
    return mean.to(data.values), torch.cat(loadings).to(data.values)
