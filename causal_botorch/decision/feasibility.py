"""The one meaning of feasible: the joint chance that the means keep every limit.

A search needs that chance in two other forms: as a constraint with a slope, and as a smooth factor.
"""

import math

import torch
from torch import Tensor

from ..definition.target import Target
from ..models.base import POINTWISE_DRAWS, Beliefs, pointwise_draws

# A setting is sure to keep the limits if it has this chance.
SURE = 0.95
# A limit is smoothed over this share of the standard deviation of its draws.
_SMOOTHING = 0.1
# Where a limit is known exactly, this share of the distance to it stands for that deviation.
_LEAST_DEVIATION = 1e-3
_TINY = 1e-100


@torch.no_grad()
def probability_feasible(beliefs: Beliefs, target: Target, X: Tensor) -> Tensor:
    """The `r` chances that the means at `r x d` settings keep every limit."""
    if not target.has_limits:
        return X.new_ones(len(X))
    return keeps_limits(target, pointwise_draws(beliefs, POINTWISE_DRAWS)(X)).to(X).mean(0)


def keeps_limits(target: Target, means: Tensor) -> Tensor:
    """Which of `... x p` means keep every limit."""
    return (target.violations(means) <= 0).all(-1)


def excess_at(chance: float, violations: Tensor) -> Tensor:
    """Turn `s x ... x l` draws of the violations into `... x l` amounts that say whether this joint chance is reached.

    Each is a limit's worst violation in that share of the draws which comes nearest to keeping all limits. So none is
    positive exactly if that share keeps them all.
    """
    if not violations.shape[-1]:
        return violations[0]
    worst = (violations / deviation(violations)).amax(-1, keepdim=True)
    kept = worst.topk(math.ceil(chance * len(violations)), 0, largest=False).indices
    return violations.take_along_dim(kept, 0).amax(0)


def log_feasible(violations: Tensor) -> Tensor:
    """The `s x ...` logs of a smooth mark of the draws that keep every limit, from `s x ... x l` violations.

    BoTorch's smoothing has long tails, by which a large gain far past a limit can outweigh every gain within it.
    """
    return torch.nn.functional.logsigmoid(-violations / (_SMOOTHING * deviation(violations))).sum(-1)


def deviation(violations: Tensor) -> Tensor:
    """The standard deviation of a Gaussian that fits the lower half of `s x ...` draws, kept above zero.

    A long upper tail, as a ratio has, says nothing about the chance of staying under a limit.
    """
    center = violations.median(0).values
    variance = 2 * (center - violations).relu().square().mean(0)
    return (variance + (_LEAST_DEVIATION * center).square() + _TINY).sqrt()
