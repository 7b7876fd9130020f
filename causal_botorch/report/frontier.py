"""The picture of the trade-off between objectives."""

import numpy as np
from matplotlib.figure import Figure

from . import style
from .findings import Findings
from .style import BLUE, GREEN, LITERAL, ORANGE, short
from .words import dose

# The first objective is drawn against so many others, each in a panel of its own.
_MOST_PANELS = 3


def _label(found: Findings, variable: int) -> str:
    better = "higher" if found.goal.direction[variable] > 0 else "lower"
    return f"{short(found.variables[variable], 20)} ({better} is better)"


def frontier(found: Findings) -> Figure:
    """Draw the frontier's predicted means among the measured ones."""
    title = "The frontier of the objectives"
    objectives = np.flatnonzero(found.goal.direction.numpy()).tolist()
    if len(objectives) < 2:
        return style.note(title, "This needs two variables to maximize or minimize.")
    first, *others = objectives[: 1 + _MOST_PANELS]
    if len(objectives) > 1 + _MOST_PANELS:
        title += f" ({1 + _MOST_PANELS} of {len(objectives)})"
    predicted = found.frontier.means
    best = predicted[found.best_on_frontier]
    measured = np.array([one.mean for one in found.ranked]).reshape(-1, len(found.variables))
    breaks = found.breaks_a_limit(measured)

    figure, grid = style.grid(title, 1.6 + 2.4 * len(others), len(others), 1)
    for axes, other in zip(grid[:, 0], others, strict=True):
        pair = [first, other]
        style.mark_runs(axes, measured[:, first], measured[:, other], breaks, 20)
        # With more objectives, neighbours in one panel need not be neighbours on the frontier, so no line joins them.
        line = "-" if len(objectives) == 2 else ""
        axes.plot(*predicted[:, pair].T, f"o{line}", color=BLUE, markersize=4, lw=1, label="frontier, predicted")
        axes.scatter(*best[pair], s=170, marker="*", color=GREEN, edgecolor="white", zorder=4, label="best so far")
        for variable, draw_line in ((first, axes.axvline), (other, axes.axhline)):
            for limit in filter(np.isfinite, (float(found.goal.lower[variable]), float(found.goal.upper[variable]))):
                draw_line(limit, color=ORANGE, linestyle=":", linewidth=1.4, label=f"limit {dose(limit)}")
        axes.set_ylabel(_label(found, other), size=9, **LITERAL)
    grid[-1, 0].set_xlabel(_label(found, first), size=9, **LITERAL)
    return style.legend_of_panels(figure)
