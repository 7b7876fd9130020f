"""Whether what was asked for fits the data: the target, knock-outs, doses and the graph."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import scipy.special

from ..definition.criteria import Change, limits_of, parts_of
from ..definition.levers import Setting
from ..validation import listing

_LEAST_ROWS = 6
# Counts are seldom this low throughout, and their logarithms never higher.
LARGEST_LOG = 20.0


def _levels(entry: Any, column: pd.Series) -> Iterable[float]:
    """The means that an entry of a target asks a variable to reach."""
    for part in parts_of(entry):
        if isinstance(part, Change):
            yield column.median() + part.value
        elif limits := limits_of(part):
            yield np.clip(column.median(), *limits)
        elif isinstance(part, int | float):
            yield part


def target_doubts(samples: pd.DataFrame, target: Mapping[Any, Any], predicted: pd.Series | None = None) -> list[str]:
    """Warn of a target far outside the samples.

    Given the means `predicted` for the best setting, a nearer one counts too, but only if that falls well short of it.
    """
    far = []
    lows, highs = samples.min().to_dict(), samples.max().to_dict()
    for name, entry in target.items():
        if isinstance(entry, int | float) and lows[name] <= entry <= highs[name]:
            continue
        column = samples[name].dropna()
        if len(column) < _LEAST_ROWS or not (spread := column.std()) > 0:
            continue
        low, high = column.min(), column.max()
        for level in _levels(entry, column):
            beyond, away = max(low - level, level - high), abs(level - column.mean())
            if predicted is None:
                is_far = beyond > 5 * (high - low)
            else:
                is_far = beyond > 2 * spread and abs(level - predicted[name]) > max(3 * spread, away / 2)
            if is_far or beyond > 30 * (high - low):
                far.append((beyond / spread, f"{name!r} is to be {level:.4g}, but was {low:.4g} to {high:.4g}"))
    if not far:
        return []
    shown = [text for _, text in sorted(far, reverse=True)[:3]] + [f"and {len(far) - 3:,} more"] * (len(far) > 3)
    return [
        f"The target is far outside the data: {'; '.join(shown)}. Is it in other units, on another scale, "
        "or a change from the control written as a level?"
    ]


def are_counts(samples: pd.DataFrame) -> bool:
    values = samples.to_numpy()[:10_000]
    values = values[~np.isnan(values)]
    return len(values) >= _LEAST_ROWS and values.min() >= 0 and values.max() > 5 and not (values % 1).any()


def count_doubts(samples: pd.DataFrame, target: Mapping[Any, Any], layers: Sequence[str]) -> list[str]:
    """Warn of raw counts beside a target that looks like logarithms. `layers` are the file's other matrices."""
    levels = pd.Series({name: value for name, value in target.items() if isinstance(value, int | float)}, dtype=float)
    if levels.empty or levels.abs().max() > LARGEST_LOG or not are_counts(samples[levels.index]):
        return []
    means = samples[levels.index].mean()
    is_off = 2 * (means > 3 * levels.abs()).sum() >= len(levels) and samples[levels.index].max().max() > LARGEST_LOG
    if not (is_off or (layers and (levels % 1).any())) or not (layers or (levels % 1).any()):
        return []
    name = (means - levels).abs().idxmax()
    look = "is far off their scale" if is_off else "like logarithms"
    advice = f"Choose normalized values with layer=: the file also has {listing(layers)}." if layers else ""
    return [
        f"The samples look like raw counts, and the target {look}: "
        f"{name!r} is to be {levels[name]:.4g}, and averages {means[name]:.4g}. "
        + (advice or "Normalize the counts, and put both on one scale.")
    ]


def knockout_doubts(groups: Sequence[tuple[Setting, pd.DataFrame]], control: pd.DataFrame) -> list[str]:
    """Warn if a lever that takes its variable from the control's mean to zero makes no sense on these data."""
    means, spreads, moves = control.mean(), control.std(), {}
    for setting, rows in groups:
        if len(setting) == 1 and (name := next(iter(setting))) in means.index and setting[name] > 0:
            error = spreads[name] * math.sqrt(1 / max(1, rows[name].count()) + 1 / max(1, control[name].count()))
            moves[name] = (rows[name].mean() - means[name]) / error if error > 0 else 0.0
    limit = -scipy.special.stdtrit(max(1, len(control) - 1), 0.005)
    raised = [name for name, move in moves.items() if move > limit]
    is_centred = (means < spreads / 4) & (control.min() < 0)
    if raised and len(raised) > sum(move < -limit for move in moves.values()) and 3 * len(raised) >= len(moves):
        cause = (
            f"the tried levers move the wrong way, and raise {listing(raised)}. Are these Ct values, which rise as "
            "expression falls, or is this an activation screen?"
        )
    elif 2 * is_centred.sum() > len(means):
        cause = (
            f"the control's mean is near or below zero for {listing(means.index[is_centred])}. "
            "Are the values centred, scaled or log ratios?"
        )
    elif not any(move < -limit for move in moves.values()) and ((means > 12) & (means < 40) & (spreads < 1.5)).all():
        cause = (
            f"the control's means are {means.min():.3g} to {means.max():.3g}. Are these Ct values or log intensities?"
        )
    else:
        return []
    return [
        f"--knockouts does not fit these data, since it takes each lever to lower its variable to zero: {cause} "
        "Give the real shifts with --levers, or values in which zero means absent."
    ]


def dose_doubts(
    tried: Sequence[Setting], proposed: Sequence[Setting], *, widths: float, log: Iterable[Hashable] = ()
) -> list[str]:
    """Warn of doses that pass those tried by more than so many `widths` of their range."""
    doses, far = pd.DataFrame(list(tried)).fillna(0.0), []
    # Runs in a ball dose many levers at once, with either sign. Those share a unit, so what one had, any may have.
    is_free = (doses < 0).any(axis=None) or ((doses != 0).sum(axis=1) > 1).sum() in (1, 2)
    reach = np.linalg.norm(doses, axis=1).max(initial=0)
    for lever, column in doses.items():
        low, high, asked = column.min(), column.max(), np.array([setting.get(lever, 0.0) for setting in proposed])
        start, stop, places = low, high, asked
        if lever in log and column.any():
            start, stop, places = np.log(column[column > 0].min()), np.log(high), np.log(asked.clip(1e-300))
        elif is_free and (low <= 0 <= high or len(column.unique()) < 3):
            start, stop = -reach, reach
        beyond = np.maximum(start - places, places - stop)
        if start < stop and beyond.max() > widths * (stop - start):
            far.append(f"{lever!r} at {asked[beyond.argmax()]:.4g}, which was run from {low:.4g} to {high:.4g}")
    if not far:
        return []
    return [
        f"The advice goes far outside what was run: {'; '.join(far[:4])}{'; and more' * (len(far) > 4)}. "
        "Check that this is safe, or give each lever a lower and an upper bound in the levers file."
    ]


def reaching(graph: nx.DiGraph, levers: Mapping[Any, Iterable[Any]], wanted: Iterable[Hashable]) -> list[Any]:
    """The levers with a path to one of the `wanted` variables. One that names no variable may act on any."""
    causes = {name for layer in nx.bfs_layers(graph.reverse(copy=False), list(wanted)) for name in layer}
    return [lever for lever, names in levers.items() if not names or not causes.isdisjoint(names)]
