"""The pictures of means, actions, effects and progress."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from . import style
from .findings import Findings
from .style import BLUE, GREEN, GREY, INK, ORANGE, short
from .words import percent, spell

_MOST_ROWS, _MOST_ACTIONS = 24, 15
_Z = 1.96


def _unit(found: Findings) -> str:
    return "" if found.problem.scale is None else ", scaled"


def _of(shown: int, total: int) -> str:
    return f" ({shown} of {total:,})" if shown < total else ""


def _intervals(axes: Axes, y: np.ndarray, table: pd.DataFrame, column: str, label: str, color: Any = BLUE) -> None:
    # Not error bars: a predicted distance can lie outside the interval of the true one.
    axes.hlines(y, table["lower"], table["upper"], color=color, linewidth=3, alpha=0.4)
    axes.scatter(table[column], y, s=28, color=color, zorder=3, clip_on=False, label=f"{label}, 95% interval")


def means(found: Findings) -> Figure:
    change = (found.predicted["mean"].to_numpy() - found.control) / found.scale
    error = _Z * found.predicted["std"].to_numpy() / found.scale
    columns = {
        "name": [short(name) for name in found.variables],
        "wanted": (found.target - found.control) / found.scale,
        "change": change,
        "lower": change - error,
        "upper": change + error,
    }
    table, title = pd.DataFrame(columns)[found.targeted], "Predicted against target means"
    if len(table) > _MOST_ROWS:
        figure, axes = style.canvas(title, 4.6)
        axes.axline((0, 0), slope=1, color=ORANGE, linewidth=1, label="on target")
        axes.vlines(table["wanted"], table["lower"], table["upper"], color=BLUE, alpha=0.15, linewidth=1)
        axes.scatter(table["wanted"], table["change"], s=12, color=BLUE, label="a variable, 95% interval")
        axes.set_xlabel(f"wanted change from the {found.baseline_name}{_unit(found)}", size=9)
        axes.set_ylabel("predicted change", size=9)
        sizes = (table["change"] - table["wanted"], table["wanted"])
        named = table.loc[[row for size in sizes for row in size.abs().nlargest(4).index]]
        style.name_points(axes, named[["wanted", "change"]].to_numpy(), named["name"].tolist(), 8)
        return style.legend(figure)
    table = table.sort_values("wanted", kind="stable")
    figure, axes, y = style.rows(title, table["name"].tolist(), f"change from the {found.baseline_name}{_unit(found)}")
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.scatter(table["wanted"], y, s=70, marker="D", facecolor="none", edgecolor=ORANGE, zorder=4, label="target")
    _intervals(axes, y, table, "change", "predicted")
    return style.legend(figure)


def actions(found: Findings) -> Figure:
    if (ranked := found.best.actions) is not None:
        table = ranked.head(_MOST_ACTIONS)
        labels = [short(spell(setting)) for setting in table["setting"]]
        title = f"Ranked actions{_of(len(table), len(ranked))}"
        figure, axes, y = style.rows(title, labels, f"distance to the target{_unit(found)}")
        _intervals(axes, y, table, "distance", "predicted", [GREEN] + [BLUE] * (len(table) - 1))
        axes.axvline(found.control_distance, color=GREY, linestyle="--", linewidth=1, label=found.baseline_name)
        axes.set_xlim(left=0)
        odds, meaning = table["probability_best"], "chance best"
    else:
        doses = found.best.doses
        table = doses.sort_values("dose", key=abs, ascending=False, kind="stable").head(_MOST_ACTIONS)
        title = f"Recommended doses{_of(len(table), len(doses))}"
        figure, axes, y = style.rows(title, [short(name) for name in table.index], "dose")
        _intervals(axes, y, table, "dose", "dose")
        axes.axvline(0, color=GREY, linewidth=0.8)
        odds, meaning = table["probability_needed"], "chance needed"
    side = axes.secondary_yaxis("right")
    side.set_yticks(y, [percent(share) for share in odds])
    side.tick_params(length=0, labelsize=9, labelcolor=INK)
    side.spines["right"].set_visible(False)
    side.set_ylabel(meaning, size=9)
    return style.legend(figure)


def effects(found: Findings) -> Figure:
    table, title = found.effects.dropna(subset="estimate"), "Nominal and learned effects"
    if table.empty:
        return style.note(title, "No lever shifts a variable.")
    position = {name: i for i, name in enumerate(found.variables)}
    places, total = [position[name] for name in table["variable"]], len(table)
    surprise = (table["estimate"] - table["nominal"].fillna(0)).abs().to_numpy() / found.spread[places]
    order = np.argsort(-surprise, kind="stable")[:_MOST_ROWS]
    values = table[["nominal", "estimate", "lower", "upper"]].div(found.scale[places], axis=0).iloc[order]
    labels = [f"{short(row.lever, 16)} → {short(row.variable, 12)}" for row in table.iloc[order].itertuples()]
    figure, axes, y = style.rows(title + _of(len(order), total), labels, f"shift per unit dose{_unit(found)}")
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.scatter(values["nominal"], y, s=70, marker="D", facecolor="none", edgecolor=ORANGE, zorder=4, label="nominal")
    _intervals(axes, y, values, "estimate", "learned")
    return style.legend(figure)


def progress(found: Findings) -> Figure:
    title = "Progress over experiments"
    if not found.experiments:
        return style.note(title, "There are no samples yet.")
    figure, axes = style.canvas(title, 3.6)
    measured = [found.distance(rows.mean().to_numpy()) for _, rows in found.experiments]
    size = 24 if len(measured) < 100 else 6
    x = np.arange(len(measured)) + 1
    axes.scatter(x, measured, s=size, color=GREY, clip_on=False, label="an experiment, measured")
    history = found.history
    axes.plot(list(history), list(history.values()), "o-", color=GREEN, markersize=4, label="best so far, expected")
    axes.axhline(found.control_distance, color=GREY, linestyle="--", linewidth=1, label=found.baseline_name)
    axes.set_ylim(bottom=0)
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
    axes.set_xlabel("experiments", size=9)
    axes.set_ylabel(f"distance to the target{_unit(found)}", size=9)
    return style.legend(figure)
