"""The systems of the built-in suites: drawn from a seed, or read from the data folder."""

import os
from collections.abc import Callable
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from ....atomic import PathLike, as_path
from ....campaign.problem import Problem
from ....errors import InputError
from ....simulation import LinearGaussianSystem
from ....spaces.continuous import Ball, Box
from ...harness.store import read_json
from .scenario import Published, Scenario

_HUB = 150
MOST_WRONG = 3


def data_path(data: PathLike | None, name: str) -> Path:
    """The path of a data set in the given folder, or else in CAUSAL_BOTORCH_DATA."""
    folder = os.environ.get("CAUSAL_BOTORCH_DATA") if data is None else data
    if not folder:
        raise InputError(
            f"This suite needs the data set {name}. Name the folder that holds it with --data (data= in Python) "
            "or CAUSAL_BOTORCH_DATA. docs/data.md says where to get it."
        )
    if not (path := as_path(folder) / name).exists():
        raise InputError(f"The data folder {folder} has no {name}. docs/data.md says where to get it.")
    return path


def _seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**31))


def posed(system: LinearGaussianSystem, optimum: Any, *, control: int = 0, **problem: Any) -> Scenario:
    """The scenario whose target is the mean at `optimum`, by default with no intercept, as in the paper."""
    options: dict[str, Any] = {"target": system.mean(optimum), "intercept": False} | problem
    return Scenario(system, Problem(system.graph, **options), optimum=optimum, control=control)


def papers(
    rng: np.random.Generator,
    variables: int,
    shifted: int,
    *,
    downstream: bool = False,
    edges: float | None = 1.0,
    **options: Any,
) -> Scenario:
    """A system of the paper's appendix. `edges` is their probability, or None for a path."""
    shape: dict[str, Any] = {"kind": "path"} if edges is None else {"edge_probability": edges}
    system = LinearGaussianSystem.random(variables, seed=_seed(rng), **shape)
    optimum = system.random_setting(shifted, downstream=downstream, seed=_seed(rng))
    if downstream and shifted == 1:
        # A shifted sink can be read off the target, so the paper takes the last variable that has a child.
        inner = [name for name in nx.topological_sort(system.graph) if system.graph.out_degree(name)]
        optimum = {inner[-1]: next(iter(optimum.values()))}
    return posed(system, optimum, **options)


def misspecified(rng: np.random.Generator, fault: str, count: int) -> Scenario:
    """Five variables, of whose edges `count` are "missing", "excess" or "reversed" in what the methods are told."""
    while True:
        scenario = papers(rng, 5, 3, edges=0.5)
        truth = scenario.system.graph
        absent = [pair for pair in combinations(nx.topological_sort(truth), 2) if not truth.has_edge(*pair)]
        if min(len(absent), len(truth.edges)) >= MOST_WRONG:
            break
    candidates = absent if fault == "excess" else list(truth.edges)
    while True:
        graph = nx.DiGraph(truth)
        chosen = [candidates[k] for k in rng.choice(len(candidates), count, replace=False)]
        graph.remove_edges_from(chosen)
        graph.add_edges_from({"excess": chosen, "reversed": [pair[::-1] for pair in chosen]}.get(fault, []))
        if nx.is_directed_acyclic_graph(graph):
            return replace(scenario, problem=replace(scenario.problem, graph=graph))


def constrained(
    rng: np.random.Generator, *, box: tuple[float, float] | None = None, levers: int = 15, targeted: int = 15
) -> Scenario:
    """Fifteen variables, with a box in place of the ball, levers on only some, or a target for the last few."""
    drawn = LinearGaussianSystem.random(15, edge_probability=0.5, seed=_seed(rng))
    order = list(nx.topological_sort(drawn.graph))
    spec = {order[k]: {order[k]: 1.0} for k in sorted(rng.choice(15, levers, replace=False))} if levers < 15 else None
    system = LinearGaussianSystem(drawn.graph, noise_variance=drawn.noise_variance, levers=spec)
    optimum = system.random_setting(min(levers, 5), seed=_seed(rng))
    if box is not None:
        optimum = {lever: float(rng.uniform(*box)) for lever in optimum}
    space = Ball() if box is None else Box(*box)
    scenario = posed(system, optimum, levers=spec, space=space, target=system.mean(optimum)[order[-targeted:]])
    # Many settings reach a partial target.
    return scenario if targeted == 15 else replace(scenario, optimum=None)


def frozen(path: Path) -> list[Published]:
    """The systems of a file, with the distances that the authors' code reached on them."""
    scenarios = []
    for entry in read_json(path):
        graph = nx.empty_graph(len(entry["target"]), nx.DiGraph)
        graph.add_weighted_edges_from(entry["edges"])
        system = LinearGaussianSystem(graph, noise_variance=entry["noise_variance"])
        scenario = posed(system, dict(enumerate(entry["optimum"])), target=dict(enumerate(entry["target"])))
        scenarios.append(Published(**vars(scenario), authors=entry["authors"]))
    return scenarios


def network(data: PathLike | None, name: str) -> Callable[..., Scenario]:
    """A gene network with its intercepts. The function that is returned draws a target on the surface of a ball."""
    nodes = pd.read_csv(data_path(data, f"networks/{name}_nodes.csv"), dtype={"node": str})
    edges = pd.read_csv(data_path(data, f"networks/{name}_edges.csv"), dtype={"source": str, "target": str})
    graph = nx.empty_graph(nodes["node"].tolist(), nx.DiGraph)
    graph.add_weighted_edges_from(edges[["source", "target", "weight"]].itertuples(index=False))
    system = LinearGaussianSystem(
        graph, noise_variance=nodes["variance"].tolist(), intercept=nodes["intercept"].tolist()
    )

    def draw(rng: np.random.Generator, shifted: int = 10, radius: float = 1.0) -> Scenario:
        optimum = system.random_setting(shifted, radius=radius, seed=_seed(rng))
        scenario = posed(system, optimum, control=20, intercept=True, n_samples=10, space=Ball(radius))
        return replace(scenario, coverage=True)

    return draw


def sparse_system(rng: np.random.Generator, variables: int, *, levers: Any = None) -> LinearGaussianSystem:
    """Three parents each, and one hub with 150 if there is room. Nothing of size `p x p` is built."""
    graph = nx.empty_graph((f"x{i}" for i in range(variables)), nx.DiGraph)
    hub = variables // 2 if variables >= 2 * _HUB else None
    for child in range(1, variables):
        count = min(child, _HUB if child == hub else 3)
        # Weights this small keep the variances bounded at any depth.
        weights = rng.uniform(0.25, 1, count) * rng.choice([-1, 1], count) / count**0.5
        parents = rng.choice(child, count, replace=False)
        graph.add_weighted_edges_from((f"x{k}", f"x{child}", w) for k, w in zip(parents, weights.tolist(), strict=True))
    return LinearGaussianSystem(graph, levers=levers)
