"""The findings as tables of text, for the report and the terminal."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..definition.levers import Setting
from .findings import Assessed, Findings, Score
from .words import dose, more, name_of, number, percent, shown, span, spell, spell_in, value_of

Z = 1.96
# A table of settings has columns for so many of the targeted variables, the objectives and limits first.
_MOST_RESULTS = 6


@dataclass(frozen=True)
class Listing:
    """A table of text. `more` says what was left off it."""

    header: list[str]
    rows: list[list[str]]
    more: str = ""


def _listing(columns: Sequence[tuple[str, Sequence[str]]], rest: str = "") -> Listing:
    """The table of these headings and their cells."""
    rows = zip(*(cells for _, cells in columns), strict=True)
    return Listing([heading for heading, _ in columns], list(map(list, rows)), rest)


def wanted(found: Findings, most: int) -> Listing:
    """Each variable's prediction, beside its target, its baseline and the best run. The targeted ones come first."""
    mean, std = (found.predicted[column].to_numpy() for column in ("mean", "std"))
    scores = list(map(Score, mean, mean - Z * std, mean + Z * std))
    direction = found.goal.direction.numpy()
    if np.count_nonzero(direction) == 1 and abs(direction).max() == 1:
        scores[abs(direction).argmax()] = found.lead  # It is the objective, which must not have two intervals.
    # Of very many variables, those are kept whose criteria or wanted changes count most.
    sizes = np.nan_to_num(abs(found.target - found.control) / found.scale, nan=np.inf)
    kept = sorted(found.leading, key=lambda i: -sizes[i] if found.targeted[i] else np.inf)[:most]
    places = sorted(kept, key=lambda i: (not found.targeted[i], i))
    columns = [
        ("variable", [shown(found.variables[i]) for i in places]),
        (found.baseline_name.replace("middle of the space", "mid-range"), [number(found.control[i]) for i in places]),
        ("target", [_wish(found, i) for i in places]),
        ("best so far", [number(scores[i].value) for i in places]),
        ("95% interval", [span(scores[i]) for i in places]),
    ]
    columns += [(f"{name_of(found, run)}, measured", list(map(number, run.mean[places]))) for run in found.ranked[:1]]
    return _listing(columns, more(len(found.variables) - most, "variable"))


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
    if (actions := found.best.actions) is not None:
        top = actions.head(most)
        columns = [("action", [spell(setting, holds=found.holds) for setting in top["setting"]])]
        if found.has_inputs:
            columns = [("rank", [str(k + 1) for k in range(len(top))]), *_setting_columns(found, list(top["setting"]))]
        columns.append(("chance best", list(map(percent, top["probability_best"]))))
        if found.goal.has_limits:
            columns.append(("keeps limits", list(map(percent, top["probability_feasible"]))))
        if found.measure != "violation":
            scores = [Score(*row) for row in top[[found.measure, "lower", "upper"]].to_numpy()]
            columns += [(found.measure, [number(s.value) for s in scores]), ("95% interval", list(map(span, scores)))]
        columns.append(("samples", [f"{found.samples_of(setting):,}" for setting in top["setting"]]))
        return _listing(columns, more(len(actions) - most, "candidate" if found.has_inputs else "action"))
    if found.has_inputs:
        return inputs(found)
    doses = found.best.doses.sort_values("dose", key=abs, ascending=False, kind="stable")
    top = doses.head(most)
    columns = [
        ("lever", list(map(shown, top.index))),
        ("dose", [value_of(found, name, value) for name, value in top["dose"].items()]),
        ("95% interval", [_dose_interval(row.lower, row.upper) for row in top.itertuples()]),
    ]
    if may_be_off(found):
        columns.append(("chance needed", list(map(percent, top["probability_needed"]))))
    return _listing(columns, more(len(doses) - most, "lever"))


def measured(found: Findings, most: int) -> Listing:
    """What each of a screen's conditions measured, the best first. The control is always among them."""
    top = [one for k, one in enumerate(found.ranked) if k < most or not one.setting]
    columns = [("action", [name_of(found, one) for one in top]), ("samples", [f"{one.n_samples:,}" for one in top])]
    columns += [(shown(found.variables[i]), [number(one.mean[i]) for one in top]) for i in sorted(found.explained)]
    if found.measure == "distance":
        columns.append(("measured distance", [number(round(found.score(one.mean), 12)) for one in top]))
    return _listing(columns, more(len(found.conditions) - len(top), "condition"))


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


def inputs(found: Findings) -> Listing:
    """Each input's recommended value and where its best one may lie, beside its value in the best run."""
    names = [*found.chosen, *found.levers.contexts]
    best = found.in_full(found.best.setting) | found.context

    def interval(name: Any) -> str:
        if name in found.levers.contexts or name in found.fidelity.spec or best[name] is None:
            return "-"
        if name in found.levers.choices:
            return " or ".join(map(shown, plausible_options(found, name)))
        return _dose_interval(*found.best.doses.loc[[name], ["lower", "upper"]].iloc[0])

    columns = [("input", list(map(shown, names))), ("best so far", [value_of(found, n, best.get(n)) for n in names])]
    if found.candidates is None:
        columns.append(("95% interval", list(map(interval, names))))
    for run in found.ranked[:1]:
        values = found.levers.setting(run.row)
        columns.append((name_of(found, run), [value_of(found, name, values.get(name)) for name in names]))
    return _listing(columns)


def _setting_columns(found: Findings, settings: Sequence[Setting]) -> list[tuple[str, list[str]]]:
    """A column for each input, and for each context that the settings give. Doses share one column."""
    if not (found.spells_all or found.has_inputs):
        return [("setting", [spell_in(found, setting) for setting in settings])]
    full = [setting | found.in_full(setting) for setting in settings]
    names = [*found.chosen, *(name for name in found.levers.contexts if any(name in one for one in settings))]
    return [(shown(name), [value_of(found, name, setting.get(name)) for setting in full]) for name in names]


def _settings_table(found: Findings, assessed: Assessed, labels: Sequence[str]) -> Listing:
    """A row for each setting: its label, its inputs, its predicted results, and the chances that matter."""
    columns = [("#", list(labels)), *_setting_columns(found, assessed.settings)]
    results = sorted(np.flatnonzero(found.targeted), key=lambda i: not np.isnan(found.target[i]))[:_MOST_RESULTS]
    for i in sorted(results):
        # A lever may be named like the variable that it shifts.
        mark = " (result)" * (found.variables[i] in found.levers.inputs)
        columns.append((shown(found.variables[i]) + mark, list(map(number, assessed.means[:, i]))))
    if found.goal.has_limits:
        columns.append(("keeps limits", list(map(percent, assessed.feasible))))
    if (assessed.success < 1).any():
        columns.append(("gives result", list(map(percent, assessed.success))))
    return _listing(columns)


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
