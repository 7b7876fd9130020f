"""The findings as tables of text, for the report and the terminal."""

import math
from dataclasses import dataclass

import numpy as np

from .findings import Findings, Score
from .words import dose, more, number, percent, shown, span, spell

Z = 1.96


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
    baseline = "control" if found.baseline_name == "control" else "mid-range"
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
    return bool(((lower <= 0) & (upper >= 0)).any())


def ranking(found: Findings, most: int) -> Listing:
    """A pool's best actions, or else the largest doses."""
    if (actions := found.best.actions) is not None:
        top = actions.head(most)
        columns = {
            "action": list(map(spell, top["setting"])),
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
        columns = {"lever": list(map(shown, top.index)), "dose": list(map(dose, top["dose"]))}
        columns["95% interval"] = [f"{dose(row.lower)} to {dose(row.upper)}" for row in top.itertuples()]
        if may_be_off(found):
            columns["chance needed"] = list(map(percent, top["probability_needed"]))
        rest = more(len(doses) - most, "lever")
    return Listing(list(columns), list(map(list, zip(*columns.values(), strict=True))), rest)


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
