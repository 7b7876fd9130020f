"""The figures of a run, with a panel for each case."""

import math
from collections.abc import Callable
from inspect import signature
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from .summary import curve, units

Styles = dict[str, dict[str, Any]]
Panel = Callable[[Axes, pd.DataFrame, str, Styles], None]
_COLORS = [*mpl.color_sequences["tab10"], *mpl.color_sequences["tab20b"][::2]]
_SIZES = {"pool": "knock-outs", "rows": "samples", "ax": "trial", "curved-light-tunnel": "experiments"}
# The claimed chances are pooled in so many bins.
_BINS = 5
_LOGARITHMIC = ("relative_distance", "shift_error", "squared_distance", "regret", "seconds")


def _logarithmic(axis: Axis, values: Any) -> None:
    """A log scale with plain numbers, where the values allow one."""
    positive = np.asarray(values, dtype=float)[np.asarray(values) > 0]
    if not len(positive) or len(positive) < len(values) or positive.max() < 3 * positive.min():
        return
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if positive.max() < 300 * positive.min() else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}" if value >= 1 else f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def _by_step(axes: Axes, rows: pd.DataFrame, measure: str, styles: Styles) -> None:
    """The mean, and a band of one standard error."""
    means: list[float] = []
    for method, own in rows.groupby("method", sort=False):
        style, mean = styles[method], curve(own, measure)
        axes.plot(mean.index, mean, **dict(style, marker=style.get("marker", "." if len(mean) == 1 else "")))
        if style["linestyle"] == "-":
            error = pd.Series({step: units(part, measure).sem() for step, part in own.groupby("step")})
            band = np.maximum(mean - error, mean / 4), mean + error
            axes.fill_between(mean.index, *band, color=style["color"], alpha=0.13, linewidth=0)
        means += mean.tolist()
    if measure in _LOGARITHMIC:
        _logarithmic(axes.yaxis, means)
    if measure == "hit":
        axes.set_ylim(-0.02, 1.02)
    if measure == "coverage":
        axes.axhline(0.95, color="black", linewidth=0.8, linestyle=":")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.set_xlabel("experiments")


def _spread(axes: Axes, rows: pd.DataFrame, measure: str, styles: Styles) -> None:
    """A box for each method, over all its rows."""
    groups = {method: own[measure].to_numpy() for method, own in rows.groupby("method", sort=False)}
    options: dict[str, Any] = {"medianprops": {"color": "black"}, "flierprops": {"markersize": 2}, "widths": 0.6}
    # Matplotlib 3.10 renamed this option.
    options |= {"orientation": "horizontal"} if "orientation" in signature(axes.boxplot).parameters else {"vert": False}
    parts = axes.boxplot(list(groups.values()), patch_artist=True, **options)
    for box, method in zip(parts["boxes"], groups, strict=True):
        box.set(facecolor=styles[method]["color"], alpha=0.65)
    axes.set_yticks(range(1, len(groups) + 1), [styles[method]["label"] for method in groups])
    axes.invert_yaxis()
    if measure in _LOGARITHMIC:
        _logarithmic(axes.xaxis, rows[measure])
        axes.tick_params("x", labelrotation=45)


def _by_size(axes: Axes, rows: pd.DataFrame, measure: str, styles: Styles) -> None:
    medians = rows.groupby(["method", "size"], sort=False)[measure].median()
    for method, own in medians.groupby("method", sort=False):
        axes.plot(own.index.get_level_values("size"), own, marker="o", **styles[method])
    _logarithmic(axes.xaxis, rows["size"])
    _logarithmic(axes.yaxis, medians)
    sizes = rows["size"].unique()
    axes.set_xticks(sizes, [f"{size:,.0f}" for size in sizes])
    axes.set_xlabel(_SIZES.get(rows["case"].iloc[0], "variables"))


def _styles(settings: dict[str, Any], failures: pd.DataFrame) -> Styles:
    styles: Styles = {}
    for place, method in enumerate(name for name in settings["methods"] if name not in settings["references"]):
        styles[method] = {"color": _COLORS[place % len(_COLORS)], "linestyle": "-", "linewidth": 1.3 if place else 2.2}
    for method in settings["references"]:
        # The authors' figure has the color of the method that reproduces it.
        twin = styles.get(method.replace("authors-", "paper-"), {"color": "gray"})
        dots = {"color": twin["color"], "linestyle": "", "marker": "D", "markersize": 4, "markeredgecolor": "black"}
        styles[method] = dots if method.startswith("authors-") else {"color": "black", "linestyle": "--"}
    for method, style in styles.items():
        failed = (failures["method"] == method).sum()
        style["label"] = f"{method} ({failed} failed)" if failed else method
    return styles


def _figure(rows: pd.DataFrame, measure: str, label: str, panel: Panel, styles: Styles) -> Figure:
    cases = list(rows.groupby("case", sort=False))
    across = 2 if len(cases) == 4 else min(len(cases), 3)
    down, boxes = math.ceil(len(cases) / across), panel is _spread
    height = max(3.5, 1 + 0.22 * rows["method"].nunique())
    figure = Figure((4.6 * across + (1.2 if boxes else 2.2), height * down), layout="constrained")
    for place, (case, own) in enumerate(cases, 1):
        axes = figure.add_subplot(down, across, place, title=case)
        panel(axes, own, measure, styles)
        axes.set(**{"xlabel" if boxes else "ylabel": label})
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    if not boxes:
        shown = [style for method, style in styles.items() if method in set(rows["method"])]
        figure.legend(handles=[Line2D([], [], **style) for style in shown], loc="outside right upper", frameon=False)
    return figure


def calibration(rows: pd.DataFrame) -> Figure:
    """Plot the leader's claimed chance against the share of hits: pooled in bins of the claim, and for each case."""
    figure = Figure((7.0, 4.4), layout="constrained")
    axes = figure.add_subplot(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02), aspect="equal")
    axes.plot([0, 1], [0, 1], color="black", linewidth=0.8, linestyle=":")
    bins = rows.groupby(pd.cut(rows["claimed"], np.linspace(0, 1, _BINS + 1), include_lowest=True), observed=True)
    pooled = bins[["claimed", "hit"]].mean()
    errors = bins["hit"].sem().fillna(0)
    axes.errorbar(pooled["claimed"], pooled["hit"], errors, color="black", marker=".", label="all, by claim")
    for case, own in rows.groupby("case", sort=False):
        axes.plot(own["claimed"].mean(), own["hit"].mean(), marker="o", linestyle="", label=case)
    axes.set(xlabel="the leader's claimed chance", ylabel="share of hits")
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def draw(settings: dict[str, Any], table: pd.DataFrame, failures: pd.DataFrame) -> dict[str, Figure]:
    """Every figure that the table has the measures for."""
    table = table[table["step"] <= settings["steps"]]
    last = table[table["step"] == settings["steps"]]
    timed = "seconds" if settings["kind"] in ("graphs", "speed") else "seconds per step"
    plans: list[tuple[str, pd.DataFrame, str, str, Panel]] = [
        ("distance", table, "relative_distance", "relative distance", _by_step),
        ("spread", last, "relative_distance", f"relative distance after {settings['steps']}", _spread),
        ("shift_error", table, "shift_error", "squared error of the shifts", _by_step),
        ("coverage", table, "coverage", "coverage of 95% intervals", _by_step),
        ("hits", table, "hit", "share of hits", _by_step),
        ("squared_distance", table, "squared_distance", "squared distance to the target", _by_step),
        ("regret", table, "regret", "regret", _by_step),
        ("prediction_error", table, "prediction_error", "error over the spread", _spread),
        ("errors", table, "errors", "wrong pairs of variables", _spread),
    ]
    if "size" in table:
        several = table.groupby("case")["size"].transform("nunique") > 1
        plans.append(("time_by_size", table[several], "seconds", "median seconds", _by_size))
        table = table[~several]
    plans.append(("time", table, "seconds", timed, _spread))
    styles, result = _styles(settings, failures), {}
    # Names are text, even with dollar signs.
    with mpl.rc_context({"text.parse_math": False}):
        for name, rows, measure, label, panel in plans:
            if measure in rows and len(rows := rows.dropna(subset=measure)):
                result[name] = _figure(rows, measure, label, panel, styles)
        claims = last.dropna(subset="claimed") if "claimed" in last else last[:0]
        if settings["kind"] == "replay" and claims["case"].nunique() > 1:
            result["calibration"] = calibration(claims[claims["method"] == claims["method"].iloc[0]])
    return result
