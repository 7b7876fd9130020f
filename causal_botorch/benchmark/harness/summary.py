"""Means with intervals, paired differences, and medians of timings."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

_COLUMNS = ["case", "method", "measure", "step", "replications", "failed", "mean", "lower", "upper", "median"]
_COLUMNS += ["baseline", "difference", "difference_lower", "difference_upper", "rival", "steps_to_match"]
_COLUMNS += ["steps_to_match_lower", "steps_to_match_upper"]
# The interval of those steps is from so many bootstrap samples of the systems.
_RESAMPLES = 1000


def units(rows: pd.DataFrame, measure: str) -> pd.Series:
    """The independent values: each system's mean, or the runs if there is only one system."""
    return rows.groupby("system")[measure].mean() if rows["system"].nunique() > 1 else rows[measure]


def interval(values: pd.Series) -> tuple[float, float, float]:
    """The mean and the ends of its 95% Student interval."""
    mean, n = values.mean(), len(values)
    half = stdtrit(n - 1, 0.975) * values.std() / n**0.5 if n > 1 else np.nan
    return mean, mean - half, mean + half


def curve(rows: pd.DataFrame, measure: str) -> pd.Series:
    """By step, the mean of the systems' means."""
    return rows.groupby(["step", "system"])[measure].mean().groupby("step").mean()


def paired(
    settings: dict[str, Any],
    table: pd.DataFrame,
    failures: pd.DataFrame,
    measures: Mapping[str, str],
    step: int,
    baseline: str,
) -> pd.DataFrame:
    """See `Results.summary`. `measures` has the measure of each case."""
    failed, lines = failures.groupby(["case", "method"]).size(), []
    for case, measure in measures.items():
        measured = table.reindex(columns=["case", "system", "method", "run", "step", measure]).dropna()
        methods = {str(name): rows for name, rows in measured[measured["case"] == case].groupby("method")}
        now = {name: rows[rows["step"] == step] for name, rows in methods.items()}
        rival = _rival(methods, measure) if measure in ("relative_distance", "regret") else None
        for method in settings["methods"]:
            rows, lost = now.get(method, measured[:0]), int(failed.get((case, method), 0))
            if rows.empty and not lost:
                continue
            # A reference has one value for each system, which is paired with all its runs.
            on = ["system"] if {method, baseline} & set(settings["references"]) else ["system", "run"]
            pairs = rows.merge(now.get(baseline, rows[:0]) if method != baseline else rows[:0], on=on)
            pairs[measure] = pairs[f"{measure}_x"] - pairs[f"{measure}_y"]
            match: list[Any] = [None, np.nan, np.nan, np.nan]
            if rival and method in methods and method not in settings["references"]:
                last = methods[rival]["step"].max()
                match = [f"{rival} at {last}", *_steps_to_match(methods[method], methods[rival], measure)]
            own = [len(rows), lost, *interval(units(rows, measure)), rows[measure].median()]
            lines.append([case, method, measure, step, *own, baseline, *interval(units(pairs, measure)), *match])
    return pd.DataFrame(lines, columns=_COLUMNS)


def _rival(methods: dict[str, pd.DataFrame], measure: str) -> str | None:
    """The one that ends best of the authors' figures, or failing those of the paper's methods, or of stock Ax."""
    for prefix in ("authors-", "paper-", "stock-"):
        curves = {name: curve(rows, measure) for name, rows in methods.items() if name.startswith(prefix)}
        if curves:
            return min(curves, key=lambda name: curves[name].iloc[-1])
    return None


def _steps_to_match(rows: pd.DataFrame, rival: pd.DataFrame, measure: str) -> list[float]:
    """The first step from which the mean stays at or below the rival's last, and the ends of its 95% interval.

    Each is NaN where there is no such step. The interval is also NaN if the two share fewer than two systems.
    """
    by_system = rows.pivot_table(measure, "system", "step")
    bars = rival[rival["step"] == rival["step"].max()].groupby("system")[measure].mean()
    steps = by_system.columns.to_numpy(float)

    def first(means: np.ndarray, bar: Any) -> np.ndarray:
        worst_later = np.maximum.accumulate(means[..., ::-1], -1)[..., ::-1]
        return np.where(worst_later <= bar, steps, np.inf).min(-1)

    found: list[Any] = [first(by_system.mean().to_numpy(), bars.mean()), np.inf, np.inf]
    if len(shared := by_system.index.intersection(bars.index)) > 1:
        picks = np.random.default_rng(0).integers(len(shared), size=(_RESAMPLES, len(shared)))
        own, theirs = by_system.loc[shared].to_numpy()[picks], bars[shared].to_numpy()[picks]
        found[1:] = np.quantile(first(own.mean(1), theirs.mean(1, keepdims=True)), [0.025, 0.975], method="nearest")
    return [float(step) if np.isfinite(step) else np.nan for step in found]


def timings(table: pd.DataFrame, failures: pd.DataFrame, baseline: str | None) -> pd.DataFrame:
    """Medians over the steps, with each time's ratio to the baseline's and to that of the next smaller size."""
    keys = ["case", "system", "method"]
    table = table.reindex(columns=list(dict.fromkeys([*keys, "size", "seconds", *table]))).drop(columns=["run", "step"])
    groups = table.groupby(keys, sort=False)
    result = groups.median()
    result.insert(2, "mean_seconds", groups["seconds"].mean())
    if "share" in table:
        result["least_share"] = groups["share"].min()
    failed = failures.groupby(keys).size()
    result = result.reindex([*result.index, *(key for key in failed.index if key not in result.index)])
    result.insert(1, "failed", failed.reindex(result.index, fill_value=0))
    result = result.reset_index()
    seconds = result["seconds"]
    own = seconds if baseline is None else seconds.where(result["method"] == baseline)
    place = result.columns.get_loc("mean_seconds")
    result.insert(place, "times_smaller_size", seconds / result.groupby(["case", "method"])["seconds"].shift())
    result.insert(place, "times_baseline", seconds / own.groupby([result["case"], result["system"]]).transform("first"))
    return result.drop(columns="system")
