"""Lay a graph out in rows, causes above their effects, with edges that pass between the boxes."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import networkx as nx
import numpy as np
from scipy.optimize import isotonic_regression

Edge = tuple[int, int]
Point = tuple[float, int]

_BOX_GAP, _LANE, _SWEEPS = 0.14, 0.07, 12


def lay_out(
    widths: Mapping[int, float], edges: Sequence[Edge], room: float
) -> tuple[dict[int, Point], dict[Edge, list[Point]]]:
    """Place boxes of these widths about `x = 0`, in about `room`.

    Returns each box's `(x, row)` and the points that each edge passes. An edge that closes a cycle with
    earlier ones runs upwards.
    """
    dag = nx.empty_graph(widths, nx.DiGraph)
    for a, b in edges:
        dag.add_edge(*((b, a) if nx.has_path(dag, b, a) else (a, b)))
    row = _rows(dag, widths, room)
    size = {node: width + _BOX_GAP for node, width in widths.items()}
    links, chains = nx.empty_graph(widths), {}
    for a, b in edges:
        step = 1 if row[b] > row[a] else -1
        chain = chains[a, b] = [a]
        for level in range(row[a] + step, row[b], step):
            lane = -1 - len(row)
            row[lane], size[lane] = level, _LANE
            chain.append(lane)
        chain.append(b)
        links.add_edges_from(pairwise(chain))
    x = _columns(links, row, size)
    reach = max(abs(x[node]) + size[node] / 2 for node in x)
    stretch = float(np.clip(room / 2 / reach, 1, 2.2))
    point = {node: (x[node] * stretch, row[node]) for node in x}
    return {node: point[node] for node in widths}, {edge: [point[n] for n in chain] for edge, chain in chains.items()}


def _rows(dag: nx.DiGraph, widths: Mapping[int, float], room: float) -> dict[int, int]:
    """The first row below a box's causes that has room. Boxes with no edges come last."""
    row: dict[int, int] = {}
    used: dict[int, float] = {}
    joined = [node for level in nx.topological_generations(dag) for node in sorted(level) if dag.degree(node)]
    for node in [*joined, *nx.isolates(dag)]:
        level = max((row[cause] + 1 for cause in dag.pred[node]), default=0)
        if not dag.degree(node):
            level = max((row[other] + 1 for other in joined), default=0)
        while level in used and used[level] + widths[node] > 0.85 * room:
            level += 1
        row[node], used[level] = level, used.get(level, 0) + widths[node] + _BOX_GAP
    for node in reversed(joined):  # A box moves down to its effects if that shortens its edges.
        if dag.out_degree(node) > dag.in_degree(node):
            lower = range(min(row[effect] for effect in dag[node]) - 1, row[node], -1)
            level = next((k for k in lower if used[k] + widths[node] <= 0.85 * room), row[node])
            used[row[node]] -= widths[node] + _BOX_GAP
            row[node], used[level] = level, used[level] + widths[node] + _BOX_GAP
    rank = {level: k for k, level in enumerate(sorted(set(row.values())))}
    return {node: rank[level] for node, level in row.items()}


def _columns(links: nx.Graph, row: dict[int, int], size: dict[int, float]) -> dict[int, float]:
    """Sweep down and up, moving each item as near to its neighbours as the others in its row allow."""
    levels = [[node for node in row if row[node] == level] for level in range(max(row.values()) + 1)]
    x = dict.fromkeys(row, 0.0)
    for sweep in range(_SWEEPS):
        is_down = sweep % 2 == 0
        for level in levels if is_down else levels[::-1]:
            wanted = {}
            for node in level:
                near = [x[n] for n in links[node] if sweep >= _SWEEPS - 4 or (row[n] < row[node]) == is_down]
                wanted[node] = sum(near) / len(near) if near else x[node]
            level.sort(key=wanted.__getitem__)
            sizes = np.array([size[node] for node in level])
            packed = sizes.cumsum() - sizes / 2
            places = isotonic_regression(np.array([wanted[node] for node in level]) - packed).x + packed
            x.update(zip(level, places.tolist(), strict=True))
    middle = (min(x[n] - size[n] / 2 for n in x) + max(x[n] + size[n] / 2 for n in x)) / 2
    return {node: place - middle for node, place in x.items()}
