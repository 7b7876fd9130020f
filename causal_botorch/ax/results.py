"""From samples to Ax's metrics, and from an arm's samples and metrics to one observation."""

import math
from collections.abc import Iterable, Sequence
from decimal import Decimal

import numpy as np
import torch
from ax.core.data import DataRow
from torch import Tensor

from ..definition.observations import Observation
from ..definition.target import Target
from ..validation import listing
from .goals import progression
from .translation import Translation

# Ax's storage rounds a metric to this many decimal places.
_DECIMALS = 10
TINY = 1e-6
# From here on it keeps as many significant digits instead.
_HUGE = 1e16
# A logged value beyond this stands for infinity, and the sums of its square would overflow.
LARGEST = 1e100
# How far standard errors must be from what n_samples implies, as a ratio of variances, to be worth a warning.
_CONTRADICTION = 5


def _mean_and_error(rows: Tensor) -> tuple[Tensor, Tensor]:
    count, mean = (~rows.isnan()).sum(0), rows.nanmean(0)
    variance = (rows - mean).square().nansum(0) / (count - 1)
    return mean, (variance / count).sqrt().nan_to_num(math.nan, math.nan)


def means_of(names: Sequence[str], rows: Tensor) -> dict[str, tuple[float, float]]:
    """The mean and its standard error for each of `k` metrics that `n x k` samples have a value of."""
    mean, error = _mean_and_error(rows)
    found = zip(names, mean.tolist(), error.tolist(), strict=True)
    return {name: (value, sem) for name, value, sem in found if math.isfinite(value)}


def distance_of(rows: Tensor, target: Target | None) -> tuple[float, float] | None:
    """The distance or objective of the mean of `n x p` samples, and its standard error. None if it has no value."""
    if target is None:
        return None
    mean = rows.nanmean(0)
    with torch.enable_grad():
        value = target.sense * target.utility(point := mean.clone().requires_grad_())
        (slope,) = torch.autograd.grad(value, point)
    # To first order it varies as the samples do along its gradient.
    along = (rows - mean)[:, slope != 0] @ slope[slope != 0]
    return (value.item(), float(_mean_and_error(along[:, None])[1])) if value.isfinite() else None


def _last_places(values: np.ndarray) -> np.ndarray:
    """For an arm's reported values, the unit to which each may have been rounded."""
    written = [Decimal(repr(as_saved(value))).normalize().as_tuple() for value in np.nan_to_num(values).tolist()]
    units = np.array([10.0 ** int(number.exponent) for number in written])
    finest = units[~np.isnan(values)].min(initial=1.0)
    # A bare 0 or 5 is as likely to be a correction, so it is judged by the other values.
    is_bare = np.array([len(number.digits) == 1 for number in written])
    return np.where(is_bare, np.maximum(finest, units / 10 * (values != 0)), units)


def as_saved(value: float) -> float:
    """A value rounded so far that it is the same before and after Ax has stored it."""
    digits = _DECIMALS if abs(value) >= _HUGE else 12
    return float(f"{round(value, _DECIMALS):.{digits}g}")


def rounding_note(names: Iterable[str]) -> str:
    """What to say of metrics whose values are tiny."""
    return (
        f"Ax's storage rounds metrics to {_DECIMALS} decimal places, too few for {listing(names)}. "
        "Change the unit, or pass samples to complete_trial_with_samples, which keeps them exactly."
    )


def as_of(rows: Iterable[DataRow], step: float = math.inf) -> dict[str, DataRow]:
    """By metric, the latest of an arm's values up to a progression."""
    return {row.metric_name: row for row in sorted(rows, key=progression) if progression(row) <= step}


def observation(
    translation: Translation,
    setting: Tensor,
    rows: Tensor | None,
    reported: dict[str, DataRow],
    copies: int,
    uses_errors: bool,
) -> tuple[Observation | None, list[str]]:
    """What an arm teaches, if anything, and what the user should be told about it.

    Args:
        setting: Its `d` doses.
        rows: Its `n x p` stored samples, if any.
        reported: Its latest value of each metric.
        copies: How many suggestions were merged into it.
        uses_errors: Whether the model takes the standard errors of plain metrics.
    """
    names, notes = np.array(translation.metric_names, dtype=object), []
    values = np.array([reported[name].mean if name in reported else math.nan for name in names], dtype=np.float64)
    is_optional = np.array([name in translation.optional for name in names])
    is_logged = np.array(translation.is_logged)
    if (infinite := np.isinf(values) & ~is_logged).any():
        notes.append(f"An infinite value of {listing(names[infinite])} is taken as missing.")
    values[infinite | (is_logged & (abs(values) > LARGEST))] = math.nan
    if rows is None:
        counts = [row.n for name in names if (row := reported.get(name)) and row.n is not None and row.n >= 1]
        count, kept = int(min(counts, default=translation.problem.n_samples * copies)), np.full(len(names), math.nan)
        changed = ~np.isnan(values)
    else:
        rows = _with_single_values(rows, np.where(is_optional, values, math.nan))
        count, (kept, error) = len(rows), (part.numpy() for part in _mean_and_error(rows))
        slack = 10.0**-_DECIMALS + 1e-6 * abs(kept) + 1e-4 * np.nan_to_num(error) + _last_places(values) / 2
        changed = ~np.isnan(values) & ~(abs(values - kept) <= slack)
        if not changed.any():
            return (None if rows.isnan().all() else Observation(setting, rows, 1)), notes
        notes.append(
            f"The metric {listing(names[changed])} disagrees with the stored samples, and is taken as a "
            f"correction: the {count} samples now count as their one mean. To keep every sample, pass the corrected "
            "ones to complete_trial_with_samples with replace=True."
        )
    if not changed.any():
        return None, notes
    # Rounding as the storage will makes a reload change nothing, but would wipe out a tiny value.
    tiny = (abs(values) < TINY) & (values != 0) & ~is_logged
    if (tiny := tiny & changed).any():
        notes.append(rounding_note(names[tiny]))
    values = np.where(tiny, values, [as_saved(value) for value in values.tolist()])
    sem = _usable(standard_errors(translation, reported), values) if uses_errors and rows is None else None
    return Observation(setting, torch.from_numpy(np.where(changed, values, kept))[None], count, sem=sem), notes


def _with_single_values(rows: Tensor, values: np.ndarray) -> Tensor:
    """`n x p` samples in which a column without any has its one of `p` values, as a single measurement."""
    is_single = rows.isnan().all(0).numpy() & ~np.isnan(values)
    if not is_single.any():
        return rows
    rows = rows.clone()
    rows[0, is_single] = rows.new_tensor([as_saved(value) for value in values[is_single].tolist()])
    return rows


def standard_errors(translation: Translation, reported: dict[str, DataRow]) -> np.ndarray:
    """The `p` standard errors that came with an arm's values, with NaN where there is none."""
    return np.array([reported[name].se if name in reported else None for name in translation.metric_names], dtype=float)


def _usable(given: np.ndarray, values: np.ndarray) -> Tensor | None:
    """Of `p` standard errors, those that belong to a value, as Ax will store them. None if there is none."""
    is_known = np.isfinite(given) & (given >= 0) & ~np.isnan(values)
    if not is_known.any():
        return None
    errors = np.where(given < TINY, given, [as_saved(error) for error in np.where(is_known, given, 0).tolist()])
    return torch.from_numpy(np.where(is_known, errors, math.nan))


def count_note(translation: Translation, errors: list[np.ndarray], observations: list[Observation]) -> list[str]:
    """What to say if the `p` standard errors of plain results contradict the problem's `n_samples`.

    A standard error includes the parents' variance, so it cannot serve as the noise of a regression. It is
    compared with the spread of the largest set of samples, or else with the known noise of a root variable.
    """
    problem, dag = translation.problem, translation.indexed.dag
    rows = max((seen.rows for seen in observations), key=len)
    variance, n = np.full(len(problem.variables), np.nan), problem.n_samples
    if len(rows) >= 10:
        variance = (_mean_and_error(rows)[1].square() * (~rows.isnan()).sum(0)).numpy()
    elif problem.noise_variance is not None and dag is not None:
        variance = np.where([bool(parents) for parents in dag.parents], math.nan, [*problem.noise_variance.values()])
    ratios = np.square(errors) / np.where(variance > 0, variance, np.nan)
    ratios = ratios[ratios > 0]
    if not len(ratios) or 0 < len(ratios) * (n - 1) < 12 or 1 / _CONTRADICTION < n * ratios.mean() < _CONTRADICTION:
        return []
    return [
        f"Each plain result counts as the mean of n_samples={n} samples, but the standard errors are those of means of "
        f"about {1 / ratios.mean():.2g}. Set the problem's n_samples, or pass the samples themselves."
    ]
