"""Contrastive PCA of the treated samples against the control ones."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from . import style
from .findings import Experiment, Findings, applied
from .style import BLUE, GREEN, GREY, INK, ORANGE
from .words import spell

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


def _mean(experiments: list[Experiment]) -> np.ndarray:
    """Of all their samples, also of those that have no row."""
    means, counts = np.array([one.mean for one in experiments]), np.array([one.n_samples for one in experiments])
    totals = counts @ ~np.isnan(means)
    return counts @ np.nan_to_num(means) / np.where(totals, totals, np.nan)


def contrastive_pca(found: Findings) -> Figure:
    title = "Conditions against the control"
    if not can_draw(found):
        return style.note(title, "This needs both control and treated samples.")
    frames: dict[frozenset, list[Experiment]] = {}
    labels: dict[frozenset, str] = {}
    for k, one in enumerate(found.experiments, 1):
        setting, key = one.setting, frozenset(one.setting.items())
        frames.setdefault(key, []).append(one)
        label = style.short(spell(setting, holds=found.holds))
        labels.setdefault(key, label if len(setting) < 3 else f"experiment {k}")
    means = {key: _mean(parts) for key, parts in frames.items()}
    centre = means[frozenset()]
    centre = np.where(np.isnan(centre), found.control, centre)
    groups = {}
    for key, parts in frames.items():
        table = (pd.concat([one.rows for one in parts]) - centre) / found.spread
        means[key] = np.nan_to_num((means[key] - centre) / found.spread)
        groups[key] = np.where(table.isna(), means[key], table)
    control = groups.pop(frozenset())
    treated = np.vstack(list(groups.values()))
    basis = directions(treated, control)

    figure, axes = style.canvas(title, 4.8)
    best = frozenset(applied(found.best.setting, found.holds).items())
    clouds = [(treated, BLUE, "treated"), (control, GREY, "control")]
    clouds += [(groups[best], GREEN, "recommended")] if best in groups else []
    dot = 24 if len(treated) + len(control) < 300 else 9
    for cloud, color, label in clouds:
        x, y = (_thinned(cloud) @ basis).T
        axes.scatter(x, y, s=dot, color=color, alpha=0.45, linewidth=0, label=label, rasterized=True)
    centres = np.array([means[key] for key in groups]) @ basis
    size = 50 if len(centres) < 60 else 12
    x, y = centres.T
    axes.scatter(x, y, s=size, color=INK, edgecolor="white", linewidth=0.6, label="a condition's mean")
    if not np.isnan(found.target).any():
        x, y = (found.target - centre) / found.spread @ basis
        axes.scatter(x, y, s=190, marker="*", facecolor="none", edgecolor=ORANGE, linewidth=1.4, label="target")
    axes.set_xlabel("the main way in which treated samples differ", size=9)
    axes.set_ylabel("the second way", size=9)
    keys = list(groups)
    order = sorted(range(len(keys)), key=lambda k: (keys[k] != best, -np.hypot(*centres[k])))[: 3 * _MOST_LABELS]
    names = [labels[keys[k]] for k in order]
    style.name_points(axes, centres[order], names, _MOST_LABELS)
    return style.legend(figure, ncols=3, columnspacing=0.8, handletextpad=0.1)
