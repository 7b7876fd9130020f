"""The pictures of means, actions, effects and progress."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..definition.levers import Setting
from ..spaces.continuous import Box
from . import style
from .findings import Findings
from .listings import Z, may_be_off, plausible_options
from .style import BLUE, GREEN, GREY, INK, ORANGE, short
from .words import dose, name_of, percent, quantity, spell_in, value_of

_MOST_ROWS, _MOST_ACTIONS = 24, 15
_MOST_PANELS = 3
_MARK: dict[str, Any] = {"facecolor": "none", "edgecolor": ORANGE, "zorder": 4}


def _unit(found: Findings) -> str:
    return "" if found.problem.scale is None else ", scaled"


def _quantity(found: Findings) -> str:
    better = "" if found.measure != "objective" else f" ({'higher' if found.goal.sense > 0 else 'lower'} is better)"
    return short(quantity(found), 40) + (better or _unit(found))


def _label(found: Findings, setting: Setting, most: int) -> str:
    return short(spell_in(found, setting).replace(" at ", " "), most)


def _of(shown: int, total: int) -> str:
    return f" ({shown} of {total:,})" if shown < total else ""


def _intervals(axes: Axes, y: np.ndarray, table: pd.DataFrame, column: str, label: str, color: Any = BLUE) -> None:
    ends = table[["lower", column]].min(axis=1), table[["upper", column]].max(axis=1)
    axes.hlines(y, *ends, color=color, linewidth=3, alpha=0.4)
    axes.scatter(table[column], y, s=28, color=color, zorder=3, clip_on=False, label=f"{label}, 95% interval")


def means(found: Findings) -> Figure:
    change = (found.predicted["mean"].to_numpy() - found.control) / found.scale
    error = Z * found.predicted["std"].to_numpy() / found.scale
    columns = {
        "name": [
            short(name) + (" (max)" if way > 0 else " (min)" if way < 0 else "")
            for name, way in zip(found.variables, found.goal.direction.tolist(), strict=True)
        ],
        "at least": (found.goal.lower.numpy() - found.control) / found.scale,
        "at most": (found.goal.upper.numpy() - found.control) / found.scale,
        "wanted": (found.target - found.control) / found.scale,
        "change": change,
        "lower": change - error,
        "upper": change + error,
    }
    table, title = pd.DataFrame(columns)[found.targeted], "Predicted against target means"
    if table["wanted"].count() > _MOST_ROWS:
        table = table.dropna(subset="wanted")
        figure, axes = style.canvas(title, 4.6)
        axes.axline((0, 0), slope=1, color=ORANGE, linewidth=1, label="on target")
        axes.vlines(table["wanted"], table["lower"], table["upper"], color=BLUE, alpha=0.15, linewidth=1)
        axes.scatter(table["wanted"], table["change"], s=12, color=BLUE, label="a variable, 95% interval")
        axes.set_xlabel(f"wanted change from the {found.baseline_name}{_unit(found)}", size=9)
        axes.set_ylabel("predicted change", size=9)
        sizes = (table["change"] - table["wanted"], table["wanted"])
        named = table.loc[[row for size in sizes for row in size.abs().nlargest(4).index]].drop_duplicates()
        style.name_points(axes, named[["wanted", "change"]].to_numpy(), named["name"].tolist())
        return style.legend(figure)
    title += _of(_MOST_ROWS, len(table))
    table = table.sort_values("wanted", kind="stable").head(_MOST_ROWS)
    figure, axes, y = style.rows(title, table["name"].tolist(), f"change from the {found.baseline_name}{_unit(found)}")
    axes.axvline(0, color=GREY, linewidth=0.8)
    for column, marker in (("wanted", "D"), ("at least", ">"), ("at most", "<")):
        if (has := np.isfinite(table[column].to_numpy())).any():
            label = column.replace("wanted", "target")
            axes.scatter(table[column][has], y[has], s=70, marker=marker, label=label, **_MARK)
    _intervals(axes, y, table, "change", "predicted")
    return style.legend(figure)


def actions(found: Findings) -> Figure:
    if (ranked := found.best.actions) is None:
        return _doses(found)
    table = ranked.head(_MOST_ACTIONS)
    labels = [_label(found, setting, 28) for setting in table["setting"]]
    figure, axes, y = style.rows(f"Ranked actions{_of(len(table), len(ranked))}", labels, _quantity(found))
    _intervals(axes, y, table, found.measure, "predicted", [GREEN] + [BLUE] * (len(table) - 1))
    axes.axvline(found.score(found.control), color=GREY, linestyle="--", linewidth=1, label=found.baseline_name)
    if found.measure == "distance":
        axes.set_xlim(left=0)
    if found.goal.has_limits:
        style.beside(axes, y, list(map(percent, table["probability_feasible"])), "chance to keep the limits")
    else:
        style.beside(axes, y, list(map(percent, table["probability_best"])), "chance best")
    return style.legend(figure)


def _place_in_range(found: Findings, name: Any) -> tuple[str, np.ndarray]:
    """A lever's range in words, and where in it the recommendation and its interval's ends lie, from 0 to 1."""
    (j,) = found.levers.inputs[name]
    bounds = found.domain.bounds[:, j].numpy()
    values = np.r_[found.best.doses.loc[[name], ["dose", "lower", "upper"]].to_numpy()[0], bounds]
    if j in found.domain.log:
        values = np.log(values.clip(1e-300))
    *places, lowest, highest = values
    shares = (np.array(places) - lowest) / max(highest - lowest, 1e-300)
    return " to ".join(map(dose, bounds)), shares.clip(0, 1)


def _draw_options(axes: Axes, found: Findings, name: Any, row: int) -> None:
    """Write the options that may be the best along a choice's row, the recommended one first."""
    best, *others = (short(option, 16) for option in plausible_options(found, name))
    text = f"{best}, or perhaps {' or '.join(others)}" if others else best
    look: dict[str, Any] = {"va": "center", "size": 9, "color": BLUE, "backgroundcolor": "white", "in_layout": False}
    axes.text(0, row, short(text, 30), **look, **style.LITERAL)


def _along_ranges(found: Findings, names: list[Any], title: str) -> Figure:
    """Each lever has a unit of its own, so each is drawn along its range."""
    choices = found.levers.choices
    ranges = {name: _place_in_range(found, name) for name in names if name not in choices}
    texts = {name: f"{len(choice.values)} options" for name, choice in choices.items()}
    texts |= {name: text for name, (text, _) in ranges.items()}
    labels = [f"{short(name, 16)}\n{texts[name]}" for name in names]
    figure, axes, y = style.rows(title, labels, "place in the allowed range")
    figure.set_figheight(1.5 + 0.42 * len(y))
    noun = "value" if found.has_inputs else "dose"
    shares = pd.DataFrame([shares for _, shares in ranges.values()], columns=[noun, "lower", "upper"])
    _intervals(axes, y[[name in ranges for name in names]], shares, noun, noun)
    for row, name in enumerate(names):
        if name in choices:
            _draw_options(axes, found, name, row)
    axes.set_xticks([0, 0.5, 1], ["lowest", "middle", "highest"])
    axes.set_xlim(-0.03, 1.03)
    style.beside(axes, y, [short(value_of(found, name, found.best.setting.get(name)), 12) for name in names], noun)
    return style.legend(figure)


def _doses(found: Findings) -> Figure:
    if found.has_inputs:
        names = [name for name in found.chosen if name in found.best.setting or name in found.holds][:_MOST_ROWS]
        return _along_ranges(found, names, f"Recommended inputs{_of(len(names), len(found.chosen))}")
    doses, (lower, upper) = found.best.doses, found.domain.bounds.numpy()
    order = np.argsort(-doses["dose"].abs().to_numpy(), kind="stable")[:_MOST_ACTIONS]
    title, table = f"Recommended doses{_of(len(order), len(doses))}", doses.iloc[order]
    if found.holds or (isinstance(found.space, Box) and (np.ptp(lower) or np.ptp(upper))):
        return _along_ranges(found, table.index.tolist(), title)
    figure, axes, y = style.rows(title, [short(name) for name in table.index], "dose")
    _intervals(axes, y, table, "dose", "dose")
    if may_be_off(found):
        axes.axvline(0, color=GREY, linewidth=0.8)
        style.beside(axes, y, list(map(percent, table["probability_needed"])), "chance needed")
    return style.legend(figure)


def effects(found: Findings) -> Figure:
    table = found.effects.dropna(subset="estimate")
    title = "What the inputs do directly" if found.has_inputs else "What the levers should do, and really do"
    unit = "over the input's range" if found.has_inputs else "per unit dose"
    if table.empty:
        return style.note(title, "No lever shifts a variable.")
    if found.has_inputs:
        # A degree and a whole fraction cannot share an axis, but their ranges can.
        widths = dict(zip(found.levers.names, found.widths, strict=True))
        sizes = np.array([widths[name] for name in table["lever"]])
        table = table.assign(**{column: table[column] * sizes for column in ("estimate", "lower", "upper")})
    position = {name: i for i, name in enumerate(found.variables)}
    places, total = [position[name] for name in table["variable"]], len(table)
    surprise = (table["estimate"] - table["nominal"].fillna(0)).abs().to_numpy() / found.spread[places]
    order = np.argsort(-surprise, kind="stable")[:_MOST_ROWS]
    values = table[["nominal", "estimate", "lower", "upper"]].div(found.scale[places], axis=0).iloc[order]
    labels = [f"{short(row.lever, 16)} → {short(row.variable, 12)}" for row in table.iloc[order].itertuples()]
    figure, axes, y = style.rows(title + _of(len(order), total), labels, f"shift {unit}{_unit(found)}")
    axes.axvline(0, color=GREY, linewidth=0.8)
    if values["nominal"].notna().any():
        axes.scatter(values["nominal"], y, s=70, marker="D", label="nominal", **_MARK)
    _intervals(axes, y, values, "estimate", "learned")
    return style.legend(figure)


def progress(found: Findings) -> Figure:
    title = "Progress over experiments"
    if not found.experiments:
        return style.note(title, "There are no samples yet.")
    measured = np.array(list(map(found.score, found.measured)))
    breaks = found.breaks_a_limit(found.measured)
    places = np.array([*(one.places[0] for one in found.experiments), *found.numbering.failures])
    settings = [*(one.setting for one in found.experiments), *map(found.levers.setting, found.plan.dataset.failures)]
    names = [_label(found, setting, 22) for setting in settings]
    is_named = not found.has_inputs and len(names) <= _MOST_ACTIONS and not any("…" in name for name in names)
    # Conditions that are named stand side by side.
    places = places.argsort().argsort() + 1 if is_named else places
    x, failed = np.split(places, [len(measured)])
    figure, axes = style.canvas(title, 3.4 + 0.03 * max(map(len, names)) * is_named)
    is_full = np.array([bool(found.fidelity.is_full(one.row)) for one in found.experiments])
    size = 24 if len(measured) < 100 else 6
    style.mark_runs(axes, x[is_full], measured[is_full], breaks[is_full], size)
    if not is_full.all():
        axes.scatter(x[~is_full], measured[~is_full], s=size, facecolor="none", edgecolor=GREY, label="lower fidelity")
    if found.measure != "violation":
        steps = x[np.array(list(found.history)) - 1] if len(found.history) > 1 else [places.max() + 1]
        value, lower, upper = np.array(list(found.history.values())).T
        axes.plot(steps, value, "o-", color=GREEN, markersize=4, label="best so far, 95% band")
        # The band after the first few experiments may be so wide that it would flatten the rest.
        axes.update_datalim([(steps[-1], lower[-1]), (steps[-1], upper[-1])])
        limits = axes.dataLim.frozen()
        axes.fill_between(steps, lower, upper, color=GREEN, alpha=0.12, linewidth=0)
        axes.dataLim.set(limits)
        if len(steps) == 1:
            axes.vlines(steps, lower, upper, color=GREEN, alpha=0.3, linewidth=3)
            sense = found.goal.sense
            record = sense * np.fmax.accumulate(np.where(breaks | ~is_full, np.nan, sense * measured))
            axes.step(x, record, where="post", color=GREY, linewidth=1, label="best measured by then")
    axes.axhline(found.score(found.control), color=GREY, linestyle="--", linewidth=1, label=found.baseline_name)
    style.mark_failures(axes, failed.tolist())
    if found.measure == "distance":
        axes.set_ylim(bottom=0)
    axes.set_xlabel("run" if found.has_inputs else "experiments, in the order of the data", size=9)
    axes.set_ylabel(_quantity(found).replace(" (", "\n("), size=9, **style.LITERAL)
    if is_named:
        axes.set_xticks(places, names, rotation=40, ha="right", rotation_mode="anchor", **style.LITERAL)
    else:
        rounded = MaxNLocator(6, integer=True).tick_values(places.min(), places.max())
        rounded = rounded[(places.min() <= rounded) & (rounded <= places.max())]
        ticks = np.unique(places[abs(places - rounded[:, None]).argmin(1)]).tolist()
        slant = 30 if found.numbering.names else 0
        axes.set_xticks(ticks, [short(found.numbering.name(k), 10) for k in ticks], rotation=slant, **style.LITERAL)
    if found.has_inputs and found.ranked:
        best = found.ranked[0]
        ring = axes.scatter(best.places[0], found.score(best.mean), s=110, facecolor="none", edgecolor=INK)
        ring.set_label(f"best: {short(name_of(found, best), 14)}")
    return style.legend(figure)


def held_out(found: Findings) -> Figure | None:
    """Draw each experiment's prediction from the others against its measurement. None if there are too few."""
    if found.held_out is None:
        return None
    wanted = found.leading if found.has_inputs else found.explained
    tables = {found.variables[i]: found.held_out.predictions(i) for i in wanted[:_MOST_PANELS]}
    if not (tables := {name: table for name, table in tables.items() if len(table)}):
        return None
    figure = style.titled("Held-out predictions against measurements", 2.9)
    panels = figure.subplots(1, len(tables), squeeze=False)[0]
    for axes, (name, table) in zip(panels, tables.items(), strict=True):
        style.plain(axes, ticks=3)
        x = table["measured"]
        axes.vlines(x, table["lower"], table["upper"], color=BLUE, alpha=0.3, linewidth=1)
        axes.scatter(x, table["predicted"], s=12, color=BLUE, zorder=3, label="predicted, 95% interval")
        ends = table[["measured", "predicted"]].stack().agg(["min", "max"]).tolist()
        axes.plot(ends, ends, color=GREY, linewidth=0.8, label="as measured")
        axes.set_title(short(name, 14), size=9, **style.LITERAL)
        axes.set_xlabel("measured", size=9)
    panels[0].set_ylabel("predicted", size=9)
    return style.legend_of_panels(figure)
