"""Weigh two posteriors of a variable by their held-out predictions of `k` results.

The loss is the continuous ranked probability score (Gneiting and Raftery, 2007), which needs only draws.
"""

import torch
from torch import Tensor

from ..mechanisms.gp.posterior import Draws

# A worse posterior gets about this share by chance, so that much is taken off.
_BY_CHANCE = 0.15
# Among few results, a black box can predict held-out ones well by luck. So the first posterior keeps the share of so
# many further results.
_RESULTS_FOR_FIRST = 3
_TINY = 1e-100


def log_odds_of_second(first: Draws, second: Draws, measured: Tensor) -> Tensor:
    """The log odds that the second posterior is the better one, if errors are Laplace about their mean size."""
    one, other, results = _with_results(first, second, measured)
    log_odds = results.shape[1] * ((_loss(one, results) + _TINY) / (_loss(other, results) + _TINY)).log()
    return log_odds.nan_to_num()


def share_of_second(first: Draws, second: Draws, measured: Tensor) -> float:
    """The share of the second posterior in the mixture with the least loss (Yao et al., 2018).

    That loss is `(1 - w) L1 + w L2 - w (1 - w) D`, where `D` is the loss of either as a forecast of the other.
    """
    one, other, results = _with_results(first, second, measured)
    share = 0.5 - (_loss(other, results) - _loss(one, results)) / (2 * _loss(one, other) + _TINY)
    return float(((share - _BY_CHANCE) / (1 - _BY_CHANCE)).nan_to_num().clamp(0, 1))


def discounted(share: float, measured: Tensor) -> float:
    """The part of the second posterior's share that so many results can vouch for."""
    count = int((~measured.isnan()).sum())
    return share * count / (count + _RESULTS_FOR_FIRST)


def _with_results(first: Draws, second: Draws, measured: Tensor) -> list[Tensor]:
    """The two sets of draws and then the results as one draw, in the experiments that have a result."""
    is_known = ~measured.isnan()
    return [part[:, is_known] for part in (first.measured, second.measured, measured[None])]


def _loss(one: Tensor, other: Tensor) -> Tensor:
    """The mean over `k` experiments of the integrated squared difference between two sets of draws' distributions."""

    def gap(left: Tensor, right: Tensor) -> Tensor:
        return (left[:, None] - right).abs().mean()

    return torch.relu(gap(one, other) - (gap(one, one) + gap(other, other)) / 2)
