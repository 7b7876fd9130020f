"""The findings as tables of text, for the report and the terminal."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..definition.levers import Setting
from .findings import Assessed, Findings, Score
from .words import dose, more, number, percent, shown, span, spell, spell_in, value_of

Z = 1.96
# A table of settings has columns for so many of the targeted variables, the objectives and limits first.
_MOST_RESULTS = 6


@dataclass(frozen=True)
class Listing:
    """A table of text. `more` says what was left off it."""

    header: list[str]
    rows: list[list[str]]
    more: str = ""


def wanted(found: Findings, most: int) -> Listing:
    """Each variable's target beside its control and its prediction: the criteria first, then the largest changes."""
    mean, std = (found.predicted[column].to_numpy() for column in ("mean", "std"))
    sizes = np.nan_to_num(abs(found.target - found.control) / found.scale, nan=np.inf)
    places = np.flatnonzero(found.targeted)
    rows, direction = [], found.goal.direction.numpy()
    for i in sorted(places[np.argsort(-sizes[places], kind="stable")][:most]):
        score = Score(mean[i], mean[i] - Z * std[i], mean[i] + Z * std[i])
        if abs(direction[i]) == 1 and np.count_nonzero(direction) == 1:
            score = found.lead  # It is the objective, which must not have two intervals.
        name, before = shown(found.variables[i]), number(found.control[i])
        rows.append([name, before, _wish(found, i), number(score.value), span(score)])
    baseline = found.baseline_name.replace("middle of the space", "mid-range")
    header = ["variable", baseline, "target", "best so far", "95% interval"]
    return Listing(header, rows, more(len(places) - most, "variable"))


def _wish(found: Findings, i: int) -> str:
    lower, upper, direction = (
        float(values[i]) for values in (found.goal.lower, found.goal.upper, found.goal.direction)
    )
    parts = ["max" if direction > 0 else "min"] * bool(direction)
    if not math.isnan(value := found.target[i]):
        change = value - found.control[i]
        parts.append(f"{number(value)} ({'up' if change > 0 else 'down'} {number(abs(change))})")
    if math.isfinite(lower) and math.isfinite(upper):
        parts.append(f"{dose(lower)} to {dose(upper)}")
    elif math.isfinite(lower) or math.isfinite(upper):
        parts.append(f"at least {dose(lower)}" if math.isfinite(lower) else f"at most {dose(upper)}")
    return ", ".join(parts)


def may_be_off(found: Findings) -> bool:
    """Whether some lever may have the dose 0, so that one can ask if it is needed."""
    lower, upper = found.domain.bounds
    return not found.has_inputs and bool(((lower <= 0) & (upper >= 0)).any())


def ranking(found: Findings, most: int) -> Listing:
    """A pool's best actions, or every input, or else the largest doses."""
    if found.has_inputs:
        return _inputs(found)
    if (actions := found.best.actions) is not None:
        top = actions.head(most)
        columns = {
            "action": [spell(setting, holds=found.holds) for setting in top["setting"]],
            "chance best": list(map(percent, top["probability_best"])),
        }
        if found.goal.has_limits:
            columns["keeps limits"] = list(map(percent, top["probability_feasible"]))
        if found.measure != "violation":
            scores = [Score(*row) for row in top[[found.measure, "lower", "upper"]].to_numpy()]
            columns |= {found.measure: [number(s.value) for s in scores], "95% interval": list(map(span, scores))}
        columns["samples"] = [f"{found.samples_of(setting):,}" for setting in top["setting"]]
        rest = more(len(actions) - most, "action")
    else:
        doses = found.best.doses.sort_values("dose", key=abs, ascending=False, kind="stable")
        top = doses.head(most)
        columns = {"lever": list(map(shown, top.index))}
        columns["dose"] = [value_of(found, name, value) for name, value in top["dose"].items()]
        columns["95% interval"] = [_dose_interval(row.lower, row.upper) for row in top.itertuples()]
        if may_be_off(found):
            columns["chance needed"] = list(map(percent, top["probability_needed"]))
        rest = more(len(doses) - most, "lever")
    return Listing(list(columns), list(map(list, zip(*columns.values(), strict=True))), rest)


def _dose_interval(lower: float, upper: float) -> str:
    """A lever that is left alone has none."""
    return "-" if math.isnan(lower) else f"{dose(lower)} to {dose(upper)}"


def plausible_options(found: Findings, name: Any) -> list[Any]:
    """The options of a choice that may be the best, the recommended one first."""
    choice = found.levers.choices[name]
    doses = found.best.doses.loc[[found.levers.names[j] for j in choice.levers]]
    lower, upper = doses[["lower", "upper"]].to_numpy().round().T
    options = [
        value for value in choice.values if np.all((lower <= choice.doses(value)) & (choice.doses(value) <= upper))
    ]
    return list(dict.fromkeys([found.best.setting[name], *options]))


def _inputs(found: Findings) -> Listing:
    """Each input's recommended value, and where its best one may lie."""
    intervals = found.best.doses[["lower", "upper"]].to_dict("index")
    rows = []
    for name in found.chosen:
        if name in found.levers.choices:
            interval = " or ".join(map(shown, plausible_options(found, name)))
        else:
            interval = _dose_interval(**intervals[name])
        rows.append([shown(name), value_of(found, name, found.best.setting.get(name)), interval])
    return Listing(["input", "value", "95% interval"], rows)


def _settings_table(found: Findings, assessed: Assessed, labels: Sequence[str]) -> Listing:
    """A row for each setting: its label, its inputs, its predicted results, and the chances that matter."""
    settings = assessed.settings
    columns = [("#", list(labels))]
    if found.spells_all or found.has_inputs:
        for name in found.levers.inputs:
            if any(name in setting for setting in settings) or name in found.chosen:
                absent = value_of(found, name, None) if name in found.holds else "-"
                cells = [value_of(found, name, setting[name]) if name in setting else absent for setting in settings]
                columns.append((shown(name), cells))
    else:
        columns.append(("setting", [spell_in(found, setting) for setting in settings]))
    results = sorted(np.flatnonzero(found.targeted), key=lambda i: not np.isnan(found.target[i]))[:_MOST_RESULTS]
    for i in sorted(results):
        # A lever may be named like the variable that it shifts.
        mark = " (result)" * (found.variables[i] in found.levers.inputs)
        columns.append((shown(found.variables[i]) + mark, list(map(number, assessed.means[:, i]))))
    if found.goal.has_limits:
        columns.append(("keeps limits", list(map(percent, assessed.feasible))))
    if (assessed.success < 1).any():
        columns.append(("gives result", list(map(percent, assessed.success))))
    rows = zip(*(cells for _, cells in columns), strict=True)
    return Listing([heading for heading, _ in columns], list(map(list, rows)))


def next_runs(found: Findings, suggestions: Sequence[Setting]) -> Listing | None:
    """The suggestions with what is predicted of them, or None where they are only listed."""
    if (assessed := found.assessed(suggestions)) is None:
        return None
    return _settings_table(found, assessed, [str(k + 1) for k in range(len(suggestions))])


def frontier(found: Findings, most: int) -> Listing:
    """Settings evenly along the frontier, with its ends and the recommendation among them."""
    total = len(found.frontier.settings)
    best = found.best_on_frontier
    table = _settings_table(found, found.frontier, ["best" if k == best else str(k + 1) for k in range(total)])
    places = range(total) if total <= most else sorted({best, *np.linspace(0, total - 1, most - 1).round().astype(int)})
    return Listing(table.header, [table.rows[k] for k in places], more(total - len(places), "setting"))


def fit(found: Findings, most: int) -> Listing:
    """The model check by variable, the worst coverage first."""
    table = found.check.variables.sort_values("coverage", kind="stable")
    rows = [
        [
            shown(name),
            f"{row.rows:,.0f}",
            f"{row.left_out:,.0f}",
            "-" if row.r2 != row.r2 else f"{round(row.r2, 2) + 0.0:.2f}",
            "-" if row.coverage != row.coverage else f"{row.coverage:.0%}",
        ]
        for name, row in table.head(most).iterrows()
    ]
    header = ["variable", "rows", "left out", "R²", "coverage"]
    if found.is_curved:
        header += ["mechanism", "scale", "outliers"]
        for cells, (_, row) in zip(rows, table.iterrows(), strict=False):
            cells += [shown(row["mechanism"]), shown(row["scale"]), f"{row['outliers']:,}"]
    return Listing(header, rows, more(len(table) - most, "variable"))
