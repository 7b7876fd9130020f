"""Contrastive PCA of the treated samples against the control ones."""

from itertools import compress

import numpy as np
from matplotlib.figure import Figure

from . import style
from .experiments import Experiment
from .findings import Findings, applied
from .style import BLUE, GREEN, GREY, INK, ORANGE
from .words import name_of

_MOST_VARIABLES, _MOST_DOTS, _MOST_LABELS = 1000, 1000, 8


def directions(treated: np.ndarray, control: np.ndarray) -> np.ndarray:
    """The `p x 2` directions in which `n x p` treated rows vary most beyond `m x p` control rows.

    Both are taken about the control's mean, so that a shift counts even if there is only one condition.
    """
    treated, control = treated - control.mean(0), control - control.mean(0)
    kept = np.argsort(-np.square(treated).mean(0), kind="stable")[:_MOST_VARIABLES]
    a, b = treated[:, kept], control[:, kept]
    vectors = np.linalg.eigh(a.T @ a / len(a) - b.T @ b / len(b))[1][:, ::-1][:, :2]
    result = np.zeros((treated.shape[1], 2))
    result[kept, : vectors.shape[1]] = vectors
    return result * np.where(treated.mean(0) @ result < 0, -1, 1)


def can_draw(found: Findings) -> bool:
    return {bool(one.setting) for one in found.experiments} == {True, False}


def _thinned(points: np.ndarray) -> np.ndarray:
    return points[np.random.default_rng(0).permutation(len(points))[:_MOST_DOTS]]


def contrastive_pca(found: Findings) -> Figure:
    title = "Conditions against the control"
    if not can_draw(found):
        return style.note(title, "This needs both control and treated samples.")
    [untreated] = [one for one in found.conditions if not one.setting]
    others = [one for one in found.conditions if one.setting]
    centre = np.where(np.isnan(untreated.mean), found.control, untreated.mean)

    def scaled(one: Experiment) -> np.ndarray:
        """Its rows in units of the spread, with its mean for a missing value."""
        return np.nan_to_num((np.where(np.isnan(one.rows), one.mean, one.rows) - centre) / found.spread)

    control = scaled(untreated)
    groups = list(map(scaled, others))
    treated = np.vstack(groups)
    basis = directions(treated, control)

    figure, axes = style.canvas(title, 4.8)
    is_best = [one.setting == applied(found.best.setting, found.holds) for one in others]
    clouds = [(treated, BLUE, "treated"), (control, GREY, "control")]
    clouds += [(rows, GREEN, "recommended") for rows in compress(groups, is_best)]
    dot = 24 if len(treated) + len(control) < 300 else 9
    for cloud, color, label in clouds:
        x, y = (_thinned(cloud) @ basis).T
        axes.scatter(x, y, s=dot, color=color, alpha=0.45, linewidth=0, label=label, rasterized=True)
    centres = np.nan_to_num((np.array([one.mean for one in others]) - centre) / found.spread) @ basis
    size = 50 if len(centres) < 60 else 12
    x, y = centres.T
    axes.scatter(x, y, s=size, color=INK, edgecolor="white", linewidth=0.6, label="a condition's mean")
    if not np.isnan(found.target).any():
        x, y = (found.target - centre) / found.spread @ basis
        axes.scatter(x, y, s=190, marker="*", facecolor="none", edgecolor=ORANGE, linewidth=1.4, label="target")
    axes.set_xlabel("the main way in which treated samples differ", size=9)
    axes.set_ylabel("the second way", size=9)
    order = np.lexsort((np.hypot(*centres.T), is_best))[::-1][:_MOST_LABELS]
    style.name_points(axes, centres[order], [style.short(name_of(found, others[k]), 18) for k in order])
    return style.legend(figure, ncols=3, columnspacing=0.8, handletextpad=0.1)
