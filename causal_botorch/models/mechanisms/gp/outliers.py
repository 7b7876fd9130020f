"""Which rows may be outliers, and how likely their values are if they are."""

import math

import scipy.special
import torch
from torch import Tensor

from ..protocol import MechanismData
from .explanation import Explanation
from .warps import MAD_TO_STD

# The share of outliers has a beta prior with these parameters: 1 in 50, but more once some are found.
_SHARE_PRIOR = (0.5, 24.5)
# With fewer rows than this, one value cannot be told from the rest. No more than this share of rows is set aside.
LEAST_ROWS = 6
_MOST_SHARE = 0.3
# The values that are far from the median are suspects if they are this many robust standard deviations from it, and
# this many times as far as the next. At most so many such sets are tried.
_FAR = 3.0
_GAP = 1.5
_MOST_SETS = 3
# A row that the others mispredict by this many standard deviations is a suspect. One outlier among `n` rows inflates
# the fitted noise until it scores only about `sqrt(n)`, so this share of that will do too.
_SUSPECT = 3.3
_SUSPECT_SHARE = 0.7
# An outlier must miss its prediction by this many standard deviations, and on its scale by this share of the range of
# the other rows and that prediction. On a log scale this factor will do too. A smaller miss does little harm, and is
# more likely a fault of the kernel.
_CONVICTED = 4.0
_GROSS = 0.3
_GROSS_FACTOR = 4.0
# A repeat bears a value out if it is within this share of that value's distance from its prediction.
_BORNE_OUT = 0.25


def most_outliers(data: MechanismData) -> int:
    """How many rows may be set aside."""
    return int(_MOST_SHARE * len(data)) if len(data) >= LEAST_ROWS else 0


def must_be_believed(data: MechanismData, rows: Tensor, misses: Tensor) -> Tensor:
    """Whether each of these rows must be believed.

    It must if it is exact, if a repeat agrees with it far better than its prediction does, or if no other row has tried
    one of its options. Any value may be true of that option.
    """
    options = [lever for choice in data.lever_units.choices for lever in choice if lever in data.wiring.levers]
    is_taken = data.settings[:, options] == 1
    is_alone = (is_taken[rows] & (is_taken.sum(0) == 1)).any(-1)
    is_repeat = (data.settings[rows, None] == data.settings).all(-1)
    agrees = (data.values[rows, None] - data.values).abs() < _BORNE_OUT * misses.abs()[:, None]
    return ((is_repeat & agrees).sum(-1) > 1) | (data.reported_variance[rows] == 0) | is_alone


def far_from_median(data: MechanismData) -> list[Tensor]:
    """Nested sets of rows, as `n` marks each, whose values stand apart from all the others."""
    most = most_outliers(data)
    if not most:
        return []
    deviations = data.values - data.values.median()
    distances, order = deviations.abs().sort(descending=True, stable=True)
    spread = MAD_TO_STD * distances.median()
    gaps = distances[:most] / distances[1 : most + 1]
    gaps = gaps.where((distances[:most] > _FAR * spread) & gaps.isfinite(), 0.0)
    sets = []
    for last in gaps.argsort(descending=True, stable=True)[:_MOST_SETS].tolist():
        rows = order[: last + 1]
        rows = rows[~must_be_believed(data, rows, deviations[rows])]
        if gaps[last] > _GAP and len(rows):
            sets.append(torch.zeros_like(deviations, dtype=torch.bool).index_fill(0, rows, True))
    return sets


class Residuals:
    """How far each row of an explanation is from what the other rows predict."""

    def __init__(self, data: MechanismData, explanation: Explanation) -> None:
        errors, variances = explanation.held_out()
        training = explanation.training
        self._data = data
        self._is_outlier = explanation.is_outlier
        self._scores = errors.abs() / variances.sqrt()
        self._predicted = explanation.scaling.to_values(training.y - errors, training.z)
        self._misses = data.values - self._predicted
        self._warp = explanation.scaling.warp

    def _are_gross(self, rows: Tensor, others: Tensor, least_score: float) -> Tensor:
        least, largest = self._warp(others).aminmax()
        predicted = self._warp(self._predicted[rows])
        gross = _GROSS * (predicted.clamp_min(largest) - predicted.clamp_max(least))
        if self._warp.kind in ("log", "negative log"):
            gross = gross.clamp_max(math.log(_GROSS_FACTOR))
        is_far = (self._scores[rows] > least_score) & ((self._warp(self._data.values[rows]) - predicted).abs() > gross)
        return is_far & ~must_be_believed(self._data, rows, self._misses[rows])

    def convicted(self) -> Tensor:
        """The `n` marks of those rows that were set aside and that truly are outliers."""
        rows = self._is_outlier.nonzero()[:, 0]
        verdicts = self._are_gross(rows, self._data.values[~self._is_outlier], _CONVICTED)
        return self._is_outlier.index_put((rows,), verdicts)

    def with_next_suspect(self) -> Tensor | None:
        """The `n` marks of the outliers and of the believed row that fits worst, if that is a suspect."""
        believed = (~self._is_outlier).nonzero()[:, 0]
        least_score = min(_SUSPECT, _SUSPECT_SHARE * len(believed) ** 0.5)
        is_suspect = self._are_gross(believed, self._data.values[believed], least_score)
        if not is_suspect.any() or self._is_outlier.sum() >= most_outliers(self._data):
            return None
        worst = believed[(self._scores[believed] * is_suspect).argmax()]
        return self._is_outlier.index_fill(0, worst, True)


def outliers_log_density(values: Tensor, is_outlier: Tensor) -> float:
    """The log prior of this choice of outliers among `n` values, plus the log density of their values.

    An outlier is Cauchy, as wide as the believed rows. It lies about their median or, since a lab repeats its slips,
    about an earlier outlier.
    """
    count = int(is_outlier.sum())
    first, second = _SHARE_PRIOR
    total = float(scipy.special.betaln(first + count, second + len(values) - count))
    if not count:
        return total
    believed = values[~is_outlier]
    width = float(believed.std())
    if not width > 0:
        return -math.inf

    def cauchy(value: float, center: float) -> float:
        return 1 / (math.pi * width * (1 + ((value - center) / width) ** 2))

    outliers = values[is_outlier].tolist()
    for place, value in enumerate(outliers):
        density = cauchy(value, float(believed.median()))
        if place:
            density = (density + sum(cauchy(value, earlier) for earlier in outliers[:place]) / place) / 2
        total += math.log(max(density, 1e-300))
    return total
