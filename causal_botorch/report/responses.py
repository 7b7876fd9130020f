"""The picture of dose-response curves."""

from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from . import style
from .findings import Findings
from .listings import Z
from .style import BLUE, GREEN, LITERAL, ORANGE, short
from .words import number

_MOST_LEVERS, _MOST_VARIABLES, _POINTS, _SWEPT = 3, 4, 41, 24


def responses(found: Findings) -> Figure:
    title, levers, (lower, upper) = "Dose-response curves", found.levers, found.domain.bounds
    best, varies = levers.row(found.best.setting), (lower < upper).index_fill(0, levers.clamps[0], False)
    if not varies.any():
        return style.note(title, "No lever has a range of doses.")
    candidates = (best.abs() / (upper - lower)).where(varies, -1.0).argsort(descending=True, stable=True)
    candidates = candidates[: min(_SWEPT, int(varies.sum()))]
    X = best.repeat(len(candidates), _POINTS, 1)
    for sweep, j in zip(X, candidates, strict=True):
        spaced = np.geomspace if int(j) in found.domain.log else np.linspace
        sweep[:, j] = torch.from_numpy(spaced(float(lower[j]), float(upper[j]), _POINTS))
    model: Any = found.campaign.surrogate
    means = torch.stack([weight * belief.mean(X) for weight, belief in model.beliefs]).sum(0).numpy()
    swing = np.ptp(means, axis=1) / found.scale * found.targeted
    columns = np.sort(np.argsort(-np.square(swing).sum(1), kind="stable")[:_MOST_LEVERS])
    order = np.argsort(-swing[columns].max(0), kind="stable")
    rows = np.sort(order[found.targeted[order]][:_MOST_VARIABLES])

    shown = f" ({len(columns)} of {len(levers):,} levers)" if len(columns) < len(levers) else ""
    figure, grid = style.grid(title + shown, 1.3 + 1.35 * len(rows), len(rows), len(columns))
    for panels, k in zip(grid.T, columns, strict=True):
        j, posterior = int(candidates[k]), model.posterior(X[k, :, None], output_indices=rows.tolist())
        mean, error = posterior.mean[:, 0].numpy(), Z * posterior.variance[:, 0].sqrt().numpy()
        for r, axes in enumerate(panels):
            axes.fill_between(
                X[k, :, j], mean[:, r] - error[:, r], mean[:, r] + error[:, r], color=BLUE, alpha=0.2, lw=0
            )
            axes.plot(X[k, :, j], mean[:, r], color=BLUE, label="mean, 95% band")
            if not np.isnan(found.target[rows[r]]):
                axes.axhline(found.target[rows[r]], color=ORANGE, linewidth=1, label="target")
            for limit in filter(np.isfinite, (float(found.goal.lower[rows[r]]), float(found.goal.upper[rows[r]]))):
                axes.axhline(limit, color=ORANGE, linestyle=":", linewidth=1.4, label="limit")
            axes.axvline(float(best[j]), color=GREEN, linestyle="--", linewidth=1, label="recommended")
        if j in found.domain.log:
            panels[-1].set_xscale("log")
            panels[-1].minorticks_off()
            panels[-1].set_xticks(ticks := np.geomspace(float(lower[j]), float(upper[j]), 3), map(number, ticks))
        panels[-1].set_xlabel(short(levers.names[j], 14), size=9, **LITERAL)
    for axes, i in zip(grid[:, 0], rows, strict=True):
        axes.set_ylabel(short(found.variables[i], 14), size=9, **LITERAL)
    handles = {line.get_label(): line for axes in grid[:, 0] for line in axes.lines}
    return style.legend(figure, handles=list(handles.values()), ncols=2 if len(handles) > 3 else 3, columnspacing=1.0)
