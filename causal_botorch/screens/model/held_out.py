"""What a fit's programmes leave of effects that it has not seen, found by hiding part of the data from it.

The fit takes its programmes as known, and all other directions as independent. But the programmes were chosen to suit
the data, so a new effect has more outside them. And that part lies in fewer directions than there are variables, so it
is less evidence than as many independent values would be.
"""

from statistics import median
from typing import NamedTuple

import torch
from torch import Tensor

from .noise import spikes

# Each fold is hidden in turn. More folds leave more to learn from, but fewer pairs within a fold to compare.
_FOLDS = 4
# Before any data, effects are taken to span this many dimensions. That guess weighs as much as so many pairs.
_PRIOR_DIMENSION = 10.0
_PRIOR_PAIRS = 2.0
_TINY = 1e-300


class HeldOut(NamedTuple):
    """What hidden effects have outside the programmes.

    Attributes:
        inflation: Their variance there, over that of the effects from which the programmes were found. At least 1.
        redundancy: The number of variables over their effective dimension there, less 1.
    """

    inflation: float
    redundancy: float


def held_out(rows: Tensor, signal: Tensor) -> HeldOut:
    """Find the programmes without each fold of the rows, and look at what they leave of that fold.

    Two independent vectors have a mean squared cosine of one over their effective dimension, so pairs of hidden rows
    measure that dimension.

    Args:
        rows: `r x p` independent contrasts, each scaled to a variance of about 1.
        signal: The `r` shares of their variances that are effects. The rest is noise, which is white.
    """
    r, p = rows.shape
    alignment = _PRIOR_PAIRS * max(p / _PRIOR_DIMENSION - 1, 0.0)
    pairs = _PRIOR_PAIRS
    ratios: list[float] = []
    n_folds = min(_FOLDS, r // 2)
    for fold in range(n_folds):
        is_hidden = torch.arange(r) % n_folds == fold
        n_seen = r - int(is_hidden.sum())
        programmes = spikes(rows[~is_hidden], n_seen, n_seen).vectors
        rank = programmes.shape[1]
        left = rows - rows @ programmes @ programmes.mT
        directions = torch.nn.functional.normalize(left[is_hidden], dim=-1)
        alignment += float(((p - rank) * (directions @ directions.mT).square() - 1).triu(1).sum())
        pairs += float(signal[is_hidden].outer(signal[is_hidden]).triu(1).sum())
        squares = left.square().sum(-1).clamp_min(_TINY)
        typical = squares[~is_hidden].median() * n_seen / (n_seen - rank)
        ratios += (squares[is_hidden] / typical).tolist() if rank else [1.0] * len(directions)
    # The median, since a few levers may do far more than all the others.
    inflation = max(median(ratios or [1.0]), 1.0)
    return HeldOut(inflation, min(max(alignment / pairs, 0.0), p - 1.0))
