"""The picture of the paths by which the recommendation works."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..campaign.explaining import POOLED
from . import style
from .findings import Findings
from .style import BLUE, GREY, INK, LITERAL, ORANGE, short
from .words import number

_TITLE = "The paths behind the change"
# One variable has a bar for so many of its paths. Each of several has fewer.
_MOST_BARS = 8
_MOST_BARS_EACH = 5
# The other paths have no bar if together they are under this share of the largest.
_INVISIBLE = 1e-3
# A label has lines of about so many letters, so that a phone has room for the bars. Its names are cut to the second.
_LINE = 24
_NAME = 14
# A path through more variables than this shows only its first and its last ones.
_MOST_STEPS = 3
# In inches: the height of a bar's row, and that of what a panel has around its rows.
_ROW = 0.34
_MARGIN = 0.65


def paths(found: Findings) -> Figure:
    """Draw the largest contributions to each of the variables that `Findings.paths` explains."""
    if found.paths.empty:
        return style.note(_TITLE, f"Nothing is predicted to change from the {found.baseline_name}.")
    tables = [own for _, own in found.paths.groupby("variable", sort=False)]
    most = _MOST_BARS if len(tables) == 1 else _MOST_BARS_EACH
    bars = [_bars(table, most) for table in tables]
    heights = [len(own) for own in bars]
    total = int(found.targeted.sum())
    title = _TITLE + f" ({len(tables)} of {total:,} variables)" * (len(tables) < total)
    figure = style.titled(title, 0.8 + _ROW * sum(heights) + _MARGIN * len(bars))
    panels = figure.subplots(len(bars), 1, squeeze=False, height_ratios=heights)[:, 0]
    for axes, table, own in zip(panels, tables, bars, strict=True):
        _draw(axes, own)
        axes.set_xlabel(f"change in {short(table['variable'].iloc[0], _NAME)}", size=9, **LITERAL)
    return style.legend_of_panels(figure)


def _bars(table: pd.DataFrame, most: int) -> pd.DataFrame:
    """One variable's largest paths, then the sum of all others, and then the whole change."""
    is_pool = np.array([through == POOLED for through in table["through"]])
    is_shown = ~is_pool & (np.cumsum(~is_pool) <= most)
    bars = [
        (
            _label(row.lever, row.through),
            row.contribution,
            row.lower,
            row.upper,
            BLUE if row.contribution > 0 else ORANGE,
        )
        for row in table[is_shown].itertuples()
    ]
    rest = table["contribution"][~is_shown].sum()
    if abs(rest) > _INVISIBLE * table["contribution"].abs().max():
        bars.append(("other paths", rest, np.nan, np.nan, GREY))
    bars.append(("in all", table["contribution"].sum(), np.nan, np.nan, INK))
    return pd.DataFrame(bars, columns=["label", "contribution", "lower", "upper", "color"])


def _label(lever: object, through: tuple[object, ...]) -> str:
    """A path such as "heat → rate → yield", in lines. A lever that is named like its variable is named once."""
    names = [short(name, _NAME) for name in through]
    if len(names) > _MOST_STEPS + 1:
        names = [*names[: _MOST_STEPS - 1], "…", names[-1]]
    if lever != through[0] or len(through) == 1:
        names.insert(0, short(lever, _NAME))
    lines = names[:1]
    for name in names[1:]:
        if len(lines) == 1 and len(f"{lines[0]} → {name}") > _LINE:
            lines.append(f"→ {name}")
        else:
            lines[-1] += f" → {name}"
    return "\n".join(short(line, _LINE + _NAME // 2) for line in lines)


def _draw(axes: Axes, bars: pd.DataFrame) -> None:
    y = np.arange(len(bars))
    axes.barh(y, bars["contribution"], height=0.55, color=list(bars["color"]), alpha=0.75)
    if bars["lower"].notna().any():
        axes.hlines(y, bars["lower"], bars["upper"], color=INK, linewidth=1, label="95% interval")
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.use_sticky_edges = False
    style.plain(axes, ticks=4)
    style.label_rows(axes, list(bars["label"]))
    axes.tick_params(axis="y", labelsize=8.5)
    style.beside(axes, y, list(map(number, bars["contribution"])), "")
