"""The picture of the graph."""

import math
from dataclasses import dataclass, replace
from enum import Enum
from functools import partial
from itertools import pairwise
from typing import Any, cast

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch, Patch, Polygon
from matplotlib.path import Path

from ..discovery.mixture import DAGMixtureModel
from ..models.equations import Equations
from . import style, words
from .findings import Findings, applied
from .layers import lay_out
from .style import BLUE, GREEN, GREY, INK, LITERAL, ORANGE, PURPLE
from .words import percent

_MOST_VARIABLES, _MOST_EDGES, _MOST_NUMBERS = 30, 50, 20
_MOST_INPUTS = 15
# An input's arrow is as thick as what this share of its range does: the standard deviation of an even spread.
_TYPICAL_SHARE = 12**-0.5
_LEAST_PROBABILITY, _SURE_DIRECTION = 0.2, 0.8
# In inches, which are also the axes' units.
_BOX_HEIGHT, _LETTER = 0.26, 0.085
_LINE = 0.17
_SCORES = "The variation that is predicted at held-out settings"
_CONTEXT_BOX: dict[str, Any] = {"facecolor": "white", "edgecolor": GREEN, "linestyle": "--", "zorder": 2}


class _Kind(Enum):
    """What is special about an edge, in the legend's words."""

    UNSURE = "direction unsure"
    LOOP = "closes a loop"
    ADDED = "added"
    DOUBTED = "doubted"


_LOOKS: dict[_Kind | None, dict[str, Any]] = {
    None: {},
    _Kind.UNSURE: {"linestyle": "--"},
    _Kind.LOOP: {"linestyle": "--"},
    _Kind.ADDED: {"color": PURPLE, "linestyle": "-.", "linewidth": 2.0, "alpha": 1.0},
    _Kind.DOUBTED: {"color": INK, "linestyle": ":", "linewidth": 1.3, "alpha": 0.8},
}


@dataclass(frozen=True)
class _Arrow:
    cause: int
    effect: int
    sign: float = 0
    strength: float = 0.0
    label: str = ""
    kind: _Kind | None = None
    weight: float = np.nan
    probability: float = np.nan

    @property
    def color(self) -> str:
        by_sign = BLUE if self.sign > 0 else ORANGE if self.sign < 0 else GREY
        return _LOOKS[self.kind].get("color", by_sign)

    @property
    def is_repair(self) -> bool:
        return self.kind in (_Kind.ADDED, _Kind.DOUBTED)


def _inputs(found: Findings) -> dict[int, Any]:
    """The inputs and contexts that are drawn, by their numbers as nodes, which follow those of the variables."""
    levers = found.levers
    are_inputs = (found.has_inputs or levers.choices) and not found.mixes_graphs
    names = [name for name in levers.inputs if are_inputs or name in levers.contexts]
    names = [name for name in names if isinstance(levers.spec[levers.names[levers.inputs[name][0]]], tuple)]
    # Any lever is drawn if the data have news of it, and those are the last to be cut.
    news = {edge.cause for edge in found.edges if edge.is_added or edge.is_doubted} - set(found.variables)
    kept = list(dict.fromkeys([*(name for name in levers.inputs if name in news), *names]))[:_MOST_INPUTS]
    return dict(enumerate((name for name in levers.inputs if name in kept), len(found.variables)))


def _from_inputs(found: Findings, equations: Equations) -> list[_Arrow]:
    """An arrow from each input to each variable that it may act on. A choice has no slope, so its arrows are grey."""
    levers = found.levers
    arrows = []
    for node, name in _inputs(found).items():
        columns = levers.inputs[name]
        units = torch.nn.functional.one_hot(torch.tensor(columns), len(levers)).to(found.best_row)
        slopes = equations.shift(units).numpy()
        # A Gaussian process may read any input.
        may_act = levers.acts_on[:, columns[0]] | found.is_curved
        for child in may_act.nonzero()[:, 0].tolist():
            slope = slopes[0, child]
            if name in levers.choices:
                swing = np.ptp(slopes[:, child]) if len(columns) > 1 else abs(slope)
                arrows.append(_Arrow(node, child, strength=_TYPICAL_SHARE * swing / found.spread[child]))
            else:
                strength = _TYPICAL_SHARE * abs(slope) * found.widths[columns[0]] / found.spread[child]
                arrows.append(_Arrow(node, child, np.sign(slope), strength, f"{slope:.2g}", weight=slope))
    return arrows


def _weighted(found: Findings) -> list[_Arrow]:
    """An arrow for each slope of the model at the recommendation."""
    equations = found.campaign.surrogate.beliefs[0][1].tangent(found.best_row)
    parts = *equations.edges, equations.weights
    return _from_inputs(found, equations) + [
        _Arrow(a, b, np.sign(weight), abs(weight) * found.spread[a] / found.spread[b], f"{weight:.2g}", weight=weight)
        for a, b, weight in zip(*(part.tolist() for part in parts), strict=True)
    ]


def _judged(found: Findings) -> list[_Arrow]:
    """An arrow for each drawn or added edge of a nonlinear model, with its slope if the model has one."""
    nodes = {name: node for node, name in [*_inputs(found).items(), *enumerate(found.variables)]}
    sloped = {(arrow.cause, arrow.effect): arrow for arrow in _weighted(found)}
    arrows = []
    for edge in found.edges:
        # A lever that is no input has no box, and may have the name of its variable.
        if edge.cause not in nodes or edge.cause == edge.effect:
            continue
        ends = nodes[edge.cause], nodes[edge.effect]
        arrow = replace(sloped.get(ends, _Arrow(*ends)), probability=edge.probability)
        if edge.is_doubted:
            arrow = replace(arrow, label=percent(edge.probability), kind=_Kind.DOUBTED)
        elif edge.is_added:
            # With no graph, every edge is an added one.
            arrow = replace(arrow, label=percent(edge.probability), kind=None if found.learns_graph else _Kind.ADDED)
        arrows.append(arrow)
    return arrows


def _feedback(found: Findings) -> list[_Arrow]:
    """The edges that the model leaves out, which have no weight."""
    place = {name: i for i, name in enumerate(found.variables)}
    return [_Arrow(place[a], place[b], strength=0.4, kind=_Kind.LOOP) for a, b in found.feedback_edges if a != b]


def _probable(found: Findings) -> list[_Arrow]:
    """One arrow for each pair that may be joined, in its likelier direction."""
    model = cast(DAGMixtureModel, found.campaign.model)
    odds, weights = model.edge_probability.numpy(), model.weight_mean.numpy()
    arrows = []
    for a, b in np.argwhere(np.triu(odds + odds.T >= _LEAST_PROBABILITY)).tolist():
        a, b = (a, b) if odds[b, a] >= odds[a, b] else (b, a)
        joined, sign = odds[b, a] + odds[a, b], np.sign(weights[b, a] or weights[a, b])
        kind = None if odds[b, a] >= _SURE_DIRECTION * joined else _Kind.UNSURE
        arrows.append(_Arrow(a, b, sign, min(joined, 1.0), percent(joined), kind, probability=min(joined, 1.0)))
    return arrows


def _arrows(found: Findings) -> list[_Arrow]:
    if found.mixes_graphs:
        return _probable(found)
    return _judged(found) if found.is_curved else _weighted(found)


def edge_table(found: Findings) -> pd.DataFrame:
    """The "cause" and "effect" of every edge, with its "weight", its "probability", or both in a nonlinear model."""
    names = dict(enumerate(found.variables)) | _inputs(found)
    rows = [(names[arrow.cause], names[arrow.effect], arrow.weight, arrow.probability) for arrow in _arrows(found)]
    table = pd.DataFrame(rows, columns=["cause", "effect", "weight", "probability"])
    if found.is_curved:
        return table
    return table.drop(columns="weight" if found.mixes_graphs else "probability")


def _acted_on(found: Findings) -> set[int]:
    """The variables of the recommended levers, apart from those with a negligible dose."""
    levers = found.levers
    drawn = _inputs(found).values()
    setting = found.best.setting
    doses = applied(levers.as_numbers({name: v for name, v in setting.items() if name not in {*drawn, *found.holds}}))
    least = 0.1 * max(map(abs, doses.values()), default=0)
    names = {name for lever, dose in doses.items() if abs(dose) >= least for name in levers.spec[lever]}
    names |= {name for lever in found.holds & setting.keys() for name in levers.spec[lever]}
    return {i for i, name in enumerate(found.variables) if name in names}


def _chosen(found: Findings, acted_on: set[int]) -> list[int]:
    """The variables that matter most: those acted on, a few targeted ones, and those that move or should."""
    moved = abs(found.predicted["mean"].to_numpy() - found.control)
    score = np.fmax(moved, abs(found.target - found.control)) / found.spread
    first = found.targeted & (found.targeted.sum() <= _MOST_VARIABLES // 2)
    first[sorted(acted_on, key=lambda i: -score[i])[: _MOST_VARIABLES // 2]] = True
    return sorted(np.lexsort((-score, ~first))[:_MOST_VARIABLES].tolist())


def graph(found: Findings, room: float = style.WIDTH, *, with_scores: bool = True) -> Figure:
    """The figure is `room` inches wide, or more if its rows need it."""
    acted_on = _acted_on(found)
    labels = {i: style.short(found.variables[i], 18) for i in _chosen(found, acted_on)}
    inputs = _inputs(found)
    n_variables = len(labels)
    labels |= {node: style.short(name, 18) for node, name in inputs.items()}
    contexts = {node for node, name in inputs.items() if name in found.levers.contexts}
    acted_on |= inputs.keys() - contexts
    every = _arrows(found)
    arrows = [arrow for arrow in every if arrow.cause in labels and arrow.effect in labels]
    closing = _feedback(found)
    loops = [arrow for arrow in closing if arrow.cause in labels and arrow.effect in labels][: _MOST_EDGES // 2]
    kept = sorted(arrows, key=lambda arrow: (not arrow.is_repair, -arrow.strength))[: _MOST_EDGES - len(loops)]
    # Doubted edges and loops come last, so that in a cycle they are the ones that run upwards.
    arrows = sorted(kept, key=lambda arrow: arrow.kind is _Kind.DOUBTED) + loops
    widths = {i: 0.2 + _LETTER * sum(1 + (ord(char) > 0x2E80) for char in label) for i, label in labels.items()}
    boxes, routes = lay_out(widths, [(arrow.cause, arrow.effect) for arrow in arrows], room - 0.4)

    depth = max(row for _, row in boxes.values())
    step = float(np.clip(6.5 / max(depth, 1), 0.5, 0.95))
    reach = [abs(x) + widths[i] / 2 for i, (x, _) in boxes.items()] + [abs(x) for r in routes.values() for x, _ in r]
    handles = _handles(found, inputs, arrows, has_green=bool(acted_on))
    width = max(room, 2 * max(reach) + 0.2)
    columns = 3 if width < style.WIDTH else 6
    has_scores = with_scores and found.is_curved and len(found.skill)
    scores = [_SCORES, *words.scores(found, partial(style.short, most=14))] if has_scores else []
    top = 0.65 + _LINE * len(scores)
    bottom = 0.95 + _LINE * max(0, math.ceil(len(handles) / columns) - 2)
    height = top + depth * step + bottom
    figure = Figure(figsize=(width, height), facecolor="white")
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-width / 2, width / 2), ylim=(height - top, -top))
    axes.set_axis_off()
    figure.suptitle(
        _title(found, n_variables, len(arrows), len(every) + len(closing)),
        x=0.01,
        y=1 - 0.08 / height,
        ha="left",
        color=INK,
        size=11,
        weight="bold",
        wrap=True,
    )
    for k, line in enumerate(scores):
        figure.text(0.01, 1 - (0.45 + _LINE * k) / height, line, size=8.5, color=INK, **LITERAL)
    is_partial = not found.targeted.all()
    for i, (x, row) in boxes.items():
        corner = x - widths[i] / 2, row * step - _BOX_HEIGHT / 2
        look = (
            _CONTEXT_BOX if i in contexts else _box(i in acted_on, is_partial and i not in inputs and found.targeted[i])
        )
        axes.add_patch(FancyBboxPatch(corner, widths[i], _BOX_HEIGHT, "round,pad=0,rounding_size=0.06", **look))
        color = "white" if i in acted_on else INK
        axes.text(x, row * step, labels[i], ha="center", va="center_baseline", size=9, color=color, **LITERAL)
    paths = {edge: np.array(route) * (1, step) for edge, route in routes.items()}
    _spread_ends(paths, widths)
    for arrow in arrows:
        _draw(axes, arrow, paths[arrow.cause, arrow.effect], fades=found.mixes_graphs)
    numbered = arrows if len(arrows) <= _MOST_NUMBERS else [arrow for arrow in arrows if arrow.is_repair]
    _write_numbers(axes, numbered[:_MOST_NUMBERS], paths)
    return style.legend(figure, handles=handles, loc="lower center", ncols=columns, columnspacing=1, handlelength=2.2)


def _handles(found: Findings, inputs: dict[int, Any], arrows: list[_Arrow], *, has_green: bool) -> list[Any]:
    """The legend's entries."""
    handles: list[Any] = [Line2D([], [], color=BLUE, label="raises"), Line2D([], [], color=ORANGE, label="lowers")]
    for kind in _Kind:
        if any(arrow.kind is kind for arrow in arrows):
            look: dict[str, Any] = {"color": GREY} | _LOOKS[kind]
            handles.append(Line2D([], [], label=kind.value, **look))
    if any(name in found.levers.choices for name in inputs.values()):
        handles.append(Line2D([], [], color=GREY, label="by option"))
    if has_green:
        handles.append(Patch(label="input" if found.has_inputs and inputs else "acted on", **_box(True, False)))
    if any(name in found.levers.contexts for name in inputs.values()):
        handles.append(Patch(label="context", **_CONTEXT_BOX))
    if not found.targeted.all():
        handles.append(Patch(label="has a target", **_box(False, True)))
    return handles


def _title(found: Findings, variables: int, edges: int, all_edges: int) -> str:
    title = "The graph and its weights"
    if found.learns_graph:
        title = "Edges by their probability" if found.mixes_graphs else "The graph that was learned"
    counts = {"variables": (variables, len(found.variables)), "edges": (edges, all_edges)}
    cuts = [f"{shown} of {total:,} {noun}" for noun, (shown, total) in counts.items() if shown < total]
    return f"{title} ({', '.join(cuts)})" if cuts else title


def _box(is_acted_on: bool, is_targeted: bool) -> dict[str, Any]:
    return {
        "facecolor": GREEN if is_acted_on else "#f3f5f7",
        "edgecolor": INK if is_targeted else GREY,
        "linewidth": 2 if is_targeted else 0.7,
        "zorder": 2,
    }


def _spread_ends(paths: dict[tuple[int, int], np.ndarray], widths: dict[int, float]) -> None:
    """Move the ends of the edges from a box's centre to its side, next to one another."""
    sides: dict[tuple[int, float], list[tuple[float, np.ndarray]]] = {}
    for (cause, effect), path in paths.items():
        for node, end, near in ((cause, path[0], path[1]), (effect, path[-1], path[-2])):
            sides.setdefault((node, np.sign(near[1] - end[1])), []).append((near[0], end))
    for (node, side), ends in sides.items():
        gap = min(0.13, 0.9 * widths[node] / len(ends))
        for k, (_, end) in enumerate(sorted(ends, key=lambda item: item[0])):
            end += (k - (len(ends) - 1) / 2) * gap, side * _BOX_HEIGHT / 2


def _curves(path: np.ndarray) -> list[np.ndarray]:
    """The `4 x 2` control points of each piece. An edge crosses a row steeply, to stay clear of its boxes."""
    slopes = np.diff(path[:, 0]) / np.diff(path[:, 1])
    passing = [np.clip(min(a, b, key=abs), -0.6, 0.6) if a * b > 0 else 0.0 for a, b in pairwise(slopes)]
    tangents = np.column_stack([[0.0, *passing, 0.0], np.ones(len(path))])
    return [
        np.array([a, a + leaving * (b[1] - a[1]) / 2, b - arriving * (b[1] - a[1]) / 2, b])
        for (a, b), (leaving, arriving) in zip(pairwise(path), pairwise(tangents), strict=True)
    ]


def _draw(axes: Axes, arrow: _Arrow, path: np.ndarray, *, fades: bool) -> None:
    # The last stretch is straight, so that the head points into its box.
    tip, path = path[-1], path.copy()
    path[-1, 1] -= 0.07 * np.sign(path[-1, 1] - path[-2, 1])
    curves, strength = _curves(path), min(arrow.strength, 1.0)
    codes = [Path.MOVETO, *([Path.CURVE4] * 3 + [Path.LINETO]) * len(curves)]
    look: dict[str, Any] = {
        "color": arrow.color,
        "alpha": strength if fades else 0.45 + 0.5 * strength,
        "linewidth": 0.6 + 1.6 * strength,
        "zorder": 1,
    } | _LOOKS[arrow.kind]
    line = Path(np.vstack([*curves, path[-1:]]), codes)
    axes.add_patch(FancyArrowPatch(path=line, arrowstyle="-", **look))
    head = [tip, path[-1] + (0.04, 0), path[-1] - (0.04, 0)]
    axes.add_patch(Polygon(head, color=arrow.color, alpha=look["alpha"], linewidth=0, zorder=1))


def _write_numbers(axes: Axes, arrows: list[_Arrow], paths: dict[tuple[int, int], np.ndarray]) -> None:
    """Write on each edge where it is farthest from the other edges and their numbers."""
    t = np.linspace(0, 1, 21)[:, None]
    basis = np.hstack([(1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3])
    lines = {edge: basis @ np.array(_curves(path)) for edge, path in paths.items()}
    taken = np.empty((0, 2))
    for arrow in arrows:
        own = arrow.cause, arrow.effect
        places = lines[own][:, [10, 8, 12, 6, 14, 4, 16]].reshape(-1, 2)
        others = np.vstack([np.empty((0, 2)), *(line.reshape(-1, 2) for edge, line in lines.items() if edge != own)])
        # In sizes of a number, so that 1 is clear.
        to_edges, to_numbers = (
            abs((places[:, None] - near) / size).max(-1).min(-1, initial=1)
            for near, size in ((others, (0.2, 0.08)), (taken, (0.4, 0.15)))
        )
        x, y = places[np.argmax(to_edges + 3 * to_numbers)]
        taken = np.vstack([taken, (x, y)])
        patch = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 0.8}
        if arrow.label:
            axes.text(x, y, arrow.label, ha="center", va="center", size=8, color=arrow.color, bbox=patch)
