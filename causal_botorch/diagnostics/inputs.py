"""Tell the columns that an experimenter set from those that were measured."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

_MOST_LEVELS, _LEAST_ROWS = 12, 4


def set_columns(samples: pd.DataFrame, candidates: Sequence[Any]) -> list[Any]:
    """The `candidates` that have a few levels, as in a factorial design, or that fill their ranges evenly."""
    n, distinct = len(samples), samples.nunique()
    names = [name for name in candidates if samples[name].count() == n and distinct[name] > 1]
    finest = distinct.drop(list(candidates)).max()
    if n < _LEAST_ROWS or not names:
        return []
    # Low counts have few levels too, but then so have the other variables.
    stepped = [name for name in names if distinct[name] <= min(_MOST_LEVELS, 0.6 * n, 0.6 * finest)]
    rest = [name for name in names if name not in stepped]
    evidence = sum(_evenness(samples[name].to_numpy()) for name in rest)
    # The other reading shifts variables by at most 1, which is no experiment on a column that varies by far more.
    is_wide = bool(rest) and samples[rest].std().max() > 5
    return names if evidence > (1 if is_wide or stepped else 2.5) else stepped


def _evenness(x: np.ndarray) -> float:
    """The log Bayes factor of a uniform against a normal distribution, with flat priors on location and log scale."""
    n = len(x)
    uniform = -(n - 1) * math.log(np.ptp(x)) - math.log(n * (n - 1))
    normal = math.lgamma((n - 1) / 2) - (n - 1) / 2 * math.log(math.pi * n * x.var()) - math.log(4 * n) / 2
    return uniform - normal
