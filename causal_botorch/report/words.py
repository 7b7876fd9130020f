"""The findings as sentences and tables of text, for the report and the terminal."""

from collections.abc import Iterable
from dataclasses import dataclass

from ..definition.levers import Setting
from .findings import Findings, applied


@dataclass(frozen=True)
class Listing:
    """A table of text. `more` says what was left off it."""

    header: list[str]
    rows: list[list[str]]
    more: str = ""


def shown(name: object) -> str:
    """A name as text, with whatever cannot be printed spelled out."""
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in str(name))


def number(value: float) -> str:
    """Three significant digits, and whole numbers in full."""
    if value != value:
        return "-"
    return f"{value:,.0f}" if 999 < abs(value) < 1e9 else f"{value + 0.0:.3g}"


def percent(share: float) -> str:
    """A probability, never rounded to certainty."""
    return ">99%" if share > 0.99 else "<1%" if share < 0.01 else f"{share:.0%}"


def count(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'s' * (n != 1)}"


def some(names: Iterable[object], most: int = 8, joint: str = ", ", rest: str = "more") -> str:
    texts = list(map(shown, names))
    return joint.join(texts[:most]) + (f" and {len(texts) - most:,} {rest}" if len(texts) > most else "")


def spell(setting: Setting, most: int = 6) -> str:
    """A setting, such as "B2M + CD58", "pma at 2, u0126 at 0.5" or "control"."""
    doses = applied(setting)
    if set(doses.values()) <= {1}:
        return some(doses, most, " + ") or "control"
    return some((f"{name} at {number(dose)}" for name, dose in doses.items()), most, rest="at smaller doses")


def headline(found: Findings) -> str:
    setting = found.best.setting
    return f"Best so far: {spell(setting, 3) if applied(setting) else 'apply nothing'}"


def answer(found: Findings) -> list[str]:
    """What the recommendation does, and how sure that is."""
    best, before = found.best, found.control_distance
    sentences = [] if found.campaign.n_samples else ["There are no samples yet, so this rests on assumptions alone."]
    if best.expected_distance < min(best.distance, before):
        # The target itself has told more than the plain prediction knows.
        sentences.append(
            f"It is expected to cut the distance to the target from {number(before)} "
            f"to about {number(best.expected_distance)}."
        )
    elif best.distance < before * (1 - 1e-9):
        sentences.append(
            f"It is predicted to cut the distance to the target from {number(before)} to {number(best.distance)}. "
            f"Allowing for errors in the prediction, expect about {number(best.expected_distance)}."
        )
    else:
        sentences.append(
            f"It is predicted to come no nearer to the target than the {found.baseline_name}: "
            f"{number(best.distance)} against {number(before)}."
        )
    if (actions := best.actions) is not None and len(actions) > 1:
        odds = actions["probability_best"]
        sentences.append(f"The chance that it is the best of the {len(odds):,} actions is {percent(odds.iloc[0])}.")
        if odds.iloc[0] < 0.9:
            rival = 1 + int(odds.iloc[1:].argmax())
            sentences.append(
                f"That is not settled: {spell(actions['setting'].iloc[rival], 3)} has {percent(odds.iloc[rival])}."
            )
    if tried := found.samples_of(best.setting):
        sentences.append(f"It has been measured in {count(tried, 'sample')}.")
    elif best.is_leap:
        sentences.append("It is a leap: it has not been tried, and may be far worse than a setting that has. Test it.")
    else:
        sentences.append("It has not been tried: test it before you rely on it.")
    if found.learns_graph:
        sentences.append("The graph was learned from the samples, and the doubt about it is included.")
    return [*sentences, f"The model is {found.campaign.mechanisms}. {found.campaign.mechanisms_reason}"]


def ranking(found: Findings, most: int) -> Listing:
    """A pool's best actions, or else the largest doses."""
    if (actions := found.best.actions) is not None:
        rows = [
            [
                spell(row.setting),
                percent(row.probability_best),
                number(row.distance),
                f"{number(row.lower)} to {number(row.upper)}",
                f"{found.samples_of(row.setting):,}",
            ]
            for row in actions.head(most).itertuples()
        ]
        header = ["action", "chance best", "distance", "95% interval", "samples"]
        return Listing(header, rows, more(len(actions) - most, "action"))
    doses = found.best.doses.sort_values("dose", key=abs, ascending=False, kind="stable")
    rows = [
        [shown(name), number(row.dose), f"{number(row.lower)} to {number(row.upper)}", percent(row.probability_needed)]
        for name, row in doses.head(most).iterrows()
    ]
    return Listing(["lever", "dose", "95% interval", "chance needed"], rows, more(len(doses) - most, "lever"))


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
    return Listing(["variable", "rows", "left out", "R²", "coverage"], rows, more(len(table) - most, "variable"))


def more(n: int, noun: str) -> str:
    return f"and {count(n, f'more {noun}')}" if n > 0 else ""
