"""Tables of changes from the control, and the levers that `--knockouts` and `--activations` stand for."""

from collections.abc import Sequence
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..definition.levers import Setting
from ..diagnostics.plausibility import knockout_doubts
from ..io.measurements.samples import TableSamples
from ..report.words import count, number, some

Groups = Sequence[tuple[Setting, pd.DataFrame]]

# With no lever tried, one is taken to move its variable by this many of the control's standard deviations.
_ASSUMED_DEVIATIONS = 2.0
# If the control has no spread either, the move is a doubling or a halving on a log2 scale.
_ASSUMED_CHANGE = 1.0
# Values lie about zero if the rarer sign has at least this share of those that are not zero.
_RARER_SIGN = 0.15
# The signs are counted in the first so many rows.
_ROWS_FOR_SIGNS = 2000


def lie_about_zero(samples: pd.DataFrame) -> bool:
    """Return whether these are log ratios, z-scores or the like, in which zero does not mean absent."""
    values = samples.to_numpy()[:: 1 + len(samples) // _ROWS_FOR_SIGNS]
    is_negative = values < 0
    is_positive = values > 0
    rarer = min(is_negative.sum(), is_positive.sum())
    if not rarer or rarer < _RARER_SIGN * (is_negative.sum() + is_positive.sum()):
        return False
    # Levels on a log scale have both signs too, but each variable keeps its own.
    has_both = is_negative.any(0) & is_positive.any(0)
    return len(values) == 1 or 2 * has_both.sum() >= len(has_both)


def are_changes(data: TableSamples) -> bool:
    """Return whether a table seems to hold each condition's change from the control.

    Such a table has about one row for each condition, values about zero, and no control but a row of zeros.
    """
    form = data.form
    if form.condition is None or form.is_added or form.doses or form.holds:
        return False
    groups = list(data.groups())
    sizes = [len(rows) for setting, rows in groups if setting]
    if any(rows.fillna(0).to_numpy().any() for setting, rows in groups if not setting):
        return False
    return bool(sizes) and median(sizes) < 2 and lie_about_zero(data.samples)


class OwnLevers(NamedTuple):
    """One lever for each variable, which moves that variable alone.

    Attributes:
        effects: The nominal effects, as `Problem` takes them.
        note: What they are, in a sentence.
        doubts: Why they may not suit the data.
    """

    effects: dict[Any, dict[Any, float]]
    note: str
    doubts: list[str]


def to_zero(groups: Groups, control: pd.DataFrame, means: pd.Series) -> OwnLevers:
    """Make knock-outs that take each variable from its mean in the control to zero."""
    effects = {name: {} if pd.isna(mean) else {name: -mean} for name, mean in means.items()}
    text = "a knock-out of each variable, which lowers it by its control mean"
    return OwnLevers(effects, text, knockout_doubts(groups, control))


def as_measured(groups: Groups, control: pd.DataFrame, means: pd.Series, *, raises: bool) -> OwnLevers:
    """Make levers that move their variables as far as the tried ones typically moved theirs.

    Args:
        groups: The settings that were run, with their rows.
        control: The control's rows.
        means: Their means.
        raises: Whether they are activations, and not knock-outs.
    """
    sign = 1.0 if raises else -1.0
    moves = sign * _own_moves(groups, means)
    if (size := float(moves.median())) > 0:
        source = f"the median of the {count(len(moves), 'tried one')}"
    else:
        spread = control.std()
        typical = spread[spread > 0].median()
        size = _ASSUMED_CHANGE if np.isnan(typical) else _ASSUMED_DEVIATIONS * float(typical)
        source = "a guess that the data will correct"
    doubts = []
    if moves.median() < 0:
        flag, way, other = (
            ("--activations", "lower", "--knockouts") if raises else ("--knockouts", "raise", "--activations")
        )
        doubts.append(
            f"{flag} does not fit these data: the tried levers move the wrong way, and {way} "
            f"{some(moves.index[moves < 0])}. Is this a screen of {other}?"
        )
    what = "an activation of each variable, which raises" if raises else "a knock-out of each variable, which lowers"
    effects = {name: {name: sign * size} for name in means.index}
    return OwnLevers(effects, f"{what} it by {number(size)}, {source}", doubts)


def _own_moves(groups: Groups, control: pd.Series) -> pd.Series:
    """Return by how much each tried lever moved its own variable, per unit dose, on average over its settings."""
    moves: dict[Any, list[float]] = {}
    for setting, rows in groups:
        for lever, dose in setting.items():
            if lever in control.index:
                moves.setdefault(lever, []).append((rows[lever].mean() - control[lever]) / dose)
    return pd.Series({lever: np.mean(own) for lever, own in moves.items()}, dtype=float).dropna()
