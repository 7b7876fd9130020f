"""What the figures share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.optimize import isotonic_regression

from .words import shown

WIDTH = 7.0
# From Okabe and Ito's palette, which readers with colour blindness can tell apart.
BLUE, ORANGE, GREEN = "#0072b2", "#d55e00", "#007a58"
PURPLE = "#a8488a"
INK, GREY, PALE = "#1d2733", "#7b8591", "#e4e8ec"
# For any text that holds a user's name, so that `$x$` is not typeset.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
# Names in a margin are at least this share of the chart's height apart.
_LABEL_GAP = 0.06


def short(name: object, most: int = 24) -> str:
    """A name cut in the middle, since similar names tend to differ at their ends."""
    text = shown(name)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-(most - most // 2 - 1) :]}"


def titled(title: str, height: float) -> Figure:
    """An empty figure with a title."""
    figure = Figure(figsize=(WIDTH, height), layout="constrained", facecolor="white")
    figure.suptitle(title, x=0.01, ha="left", color=INK, size=11, weight="bold")
    return figure


def plain(axes: Axes, ticks: int) -> None:
    """Give a chart two grey axes, with about so many ticks."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(color=GREY, labelcolor=INK, labelsize=9)
    axes.locator_params(nbins=ticks)
    axes.set_axisbelow(True)


def grid(title: str, height: float, rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    """`rows x columns` charts, which share an axis along each row and each column."""
    figure = titled(title, height)
    panels = figure.subplots(rows, columns, sharex="col", sharey="row", squeeze=False)
    for axes in panels.flat:
        plain(axes, ticks=5 if panels.size == 1 else 3)
    return figure, panels


def canvas(title: str, height: float) -> tuple[Figure, Axes]:
    figure, panels = grid(title, height, 1, 1)
    return figure, panels[0, 0]


def rows(title: str, labels: Sequence[str], xlabel: str) -> tuple[Figure, Axes, np.ndarray]:
    """A chart with a labelled row for each item, the first on top, and the rows' positions."""
    figure, axes = canvas(title, 1.6 + 0.25 * len(labels))
    y = label_rows(axes, labels)
    axes.set_xlabel(xlabel, size=9, **LITERAL)
    return figure, axes, y


def label_rows(axes: Axes, labels: Sequence[str]) -> np.ndarray:
    """Give a chart a row for each label, the first on top, and return the rows' positions."""
    y = np.arange(len(labels))
    axes.set_yticks(y, labels, **LITERAL)
    axes.set_ylim(len(labels) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    axes.grid(axis="y", color=PALE)
    return y


def beside(axes: Axes, y: np.ndarray, texts: list[str], meaning: str) -> None:
    """Write a text at the right of each row."""
    side = axes.secondary_yaxis("right")
    side.set_yticks(y, texts, **LITERAL)
    side.tick_params(length=0, labelsize=9, labelcolor=INK)
    side.spines["right"].set_visible(False)
    side.set_ylabel(meaning, size=9)


def legend(figure: Figure, **options: Any) -> Figure:
    box = figure.legend(**{"loc": "outside lower center", "ncols": 2, "frameon": False, "fontsize": 9} | options)
    for text in box.get_texts():
        text.set(**LITERAL)
    return figure


def legend_of_panels(figure: Figure) -> Figure:
    """Add a legend that has each label of the panels once."""
    handles = {}
    for axes in figure.axes:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            handles[label] = handle
    if not handles:
        return figure
    return legend(
        figure, handles=list(handles.values()), ncols=2 if len("".join(handles)) > 45 else 3, columnspacing=1.0
    )


def note(title: str, reason: str) -> Figure:
    """A figure that says why there is nothing to draw."""
    figure, axes = canvas(title, 1.0)
    axes.set_axis_off()
    axes.text(0, 0.5, reason, color=INK, size=9, transform=axes.transAxes)
    return figure


def name_points(axes: Axes, points: np.ndarray, names: Sequence[str]) -> None:
    """Name `n x 2` points in the right margin, where no label can cover a dot, each with a line to its point."""
    axes.autoscale_view()
    order = np.argsort(points[:, 1], kind="stable")
    gaps = _LABEL_GAP * np.arange(len(order))
    heights = isotonic_regression(axes.transLimits.transform(points[order])[:, 1] - gaps).x
    heights = heights.clip(0, 1 - gaps.max(initial=0)) + gaps
    line = {"arrowstyle": "-", "color": GREY, "linewidth": 0.5, "relpos": (0, 0.5), "shrinkB": 3}
    for k, height in zip(order, heights, strict=True):
        look: dict[str, Any] = {"va": "center", "size": 8.5, "color": INK, "arrowprops": line}
        axes.annotate(names[k], points[k], (1.03, height), textcoords="axes fraction", **look, **LITERAL)


def mark_runs(axes: Axes, x: np.ndarray, y: np.ndarray, breaks: np.ndarray, size: float) -> None:
    """Draw `n` measured runs, with a cross for each that `breaks` a limit."""
    for some, marker, label in ((~breaks, "o", "an experiment, measured"), (breaks, "x", "one that broke a limit")):
        if some.any():
            axes.scatter(x[some], y[some], s=size, marker=marker, color=GREY, alpha=0.8, label=label)


def mark_failures(axes: Axes, x: Sequence[float]) -> None:
    """Runs that gave no result have no height, so they are drawn on the axis."""
    if len(x):
        look: dict[str, Any] = {"color": ORANGE, "clip_on": False, "zorder": 4, "label": "failed"}
        axes.plot(x, np.zeros(len(x)), "X", markersize=6, transform=axes.get_xaxis_transform(), **look)
