"""Graph learners side by side: ours and causal-learn's."""

import contextlib
import io
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from ...definition.levers import LeverSpec, Setting
from ...discovery.learning import learn_graph
from ...errors import InputError
from ..harness.probes import timed
from ..harness.task import Row, Streams, Task
from .replay import Recorded, Recording
from .scenarios.scenario import Simulation
from .scenarios.systems import papers

_CONTROL_ROWS = 1000
_ACTION_ROWS = 50
_ACTIONS = 20

Groups = list[tuple[Setting, pd.DataFrame]]


def equivalence_class(graph: np.ndarray) -> np.ndarray:
    """The class of a `p x p` DAG, indexed `[cause, effect]`, with an edge both ways where its members differ."""
    joined = graph | graph.T
    apart = ~joined & ~np.eye(len(graph), dtype=bool)
    directed = graph & (apart @ graph)
    while True:
        loose = joined & ~directed & ~directed.T
        # Meek's rules: no new collider, no cycle, and the kite that would force one of them.
        forced = (directed.T @ apart) | (directed @ directed)
        for a, b in np.argwhere(loose & ~forced):
            between = loose[a] & directed[:, b]
            forced[a, b] = apart[between][:, between].any()
        if not (forced & loose).any():
            return directed | loose
        directed = directed | (forced & loose)


def graph_errors(found: np.ndarray, truth: np.ndarray) -> Row:
    """Count the wrong pairs of a DAG or a class. "errors" compares classes, and the rest the edges as they are."""
    is_dag = nx.is_directed_acyclic_graph(nx.DiGraph(found))
    wrong = (equivalence_class(found) if is_dag else found) != equivalence_class(truth)
    joined = found | found.T
    counts = {
        "errors": np.triu(wrong | wrong.T),
        "missing": truth & ~joined,
        "extra": np.triu(joined & ~truth & ~truth.T),
        "reversed": truth & found.T & ~found,
        "undirected": truth & found & found.T,
    }
    return {name: float(pairs.sum()) for name, pairs in counts.items()}


@dataclass(frozen=True)
class _Ours:
    search: str
    interventions: bool = False

    def __call__(self, groups: Groups, levers: LeverSpec | None, seed: int) -> np.ndarray:
        groups = groups if self.interventions else groups[:1]
        samples = pd.concat([rows for _, rows in groups], ignore_index=True)
        settings = [setting for setting, rows in groups for _ in range(len(rows))] if self.interventions else None
        graph = learn_graph(
            samples, settings, levers=levers if self.interventions else None, method=self.search, seed=seed
        )
        return nx.to_numpy_array(graph, list(samples), weight=None) > 0


@dataclass(frozen=True)
class _CausalLearn:
    """One of causal-learn's searches on the control rows, with its default settings for Gaussian data."""

    module: str
    function: str

    def load(self) -> Any:
        return getattr(import_module(f"causallearn.search.{self.module}"), self.function)

    def __call__(self, groups: Groups, levers: LeverSpec | None, seed: int) -> np.ndarray:
        with contextlib.redirect_stdout(io.StringIO()):
            quiet = {"show_progress": False} if self.function == "pc" else {}
            result = self.load()(groups[0][1].to_numpy(copy=True), **quiet)
        marks = (result["G"] if isinstance(result, dict) else getattr(result, "G", result)).graph
        # An entry is the mark at the row's end of an edge: -1 for a tail, 1 for a head.
        return (marks == -1) | ((marks == 1) & (marks.T == 1))


METHODS: dict[str, Any] = {
    "score": _Ours("score", interventions=True),
    "score-control": _Ours("score"),
    "gsp": _Ours("gsp"),
    "causal-learn-pc": _CausalLearn("ConstraintBased.PC", "pc"),
    "causal-learn-ges": _CausalLearn("ScoreBased.GES", "ges"),
    "causal-learn-grasp": _CausalLearn("PermutationBased.GRaSP", "grasp"),
    "causal-learn-boss": _CausalLearn("PermutationBased.BOSS", "boss"),
}


@dataclass(frozen=True, eq=False)
class GraphTask(Task):
    """Learn the graph from up to 1,000 control rows and, for a learner that can use them, 50 rows of each action."""

    source: Simulation | Recorded

    kind = "graphs"

    def known_methods(self) -> Mapping[str, Any]:
        return METHODS

    def content(self) -> Any:
        return self.source.content()

    def runs(self, name: str, method: Any, runs: int) -> int:
        if isinstance(method, _CausalLearn) and find_spec("causallearn") is None:
            raise InputError(f"The method {name!r} needs causal-learn: pip install causal-learn, or leave it out.")
        return runs

    def _data(self, streams: Streams) -> tuple[Groups, LeverSpec | None, nx.DiGraph]:
        source, rng = self.source, streams.rng("rows")
        if isinstance(source, Recorded):
            tables: list[tuple[Setting, np.ndarray, int]] = [({}, source.control, _CONTROL_ROWS)]
            tables += [(action, rows, _ACTION_ROWS) for action, rows in zip(source.actions, source.rows, strict=True)]
            groups = [(setting, source.draw(rows, min(n, len(rows)), rng)) for setting, rows, n in tables]
            return groups, source.levers, source.graph
        plan = [({}, _CONTROL_ROWS), *((source.random_setting(streams, k), _ACTION_ROWS) for k in range(_ACTIONS))]
        return [(setting, source.system.sample(setting, n, seed=rng)) for setting, n in plan], None, source.system.graph

    def play(self, method: Any, steps: int, streams: Streams, first: int = 1) -> list[Row]:
        groups, levers, truth = self._data(streams)
        row: Row = {"step": 1}
        if isinstance(method, _CausalLearn):
            method.load()
        with timed(row, "seconds"):
            found = method(groups, levers, streams.seed)
        return [row | graph_errors(found, nx.to_numpy_array(truth, weight=None) > 0)]


def simulated(rng: np.random.Generator, variables: int, edges: float) -> GraphTask:
    """The task of one of the paper's systems, whose edges have this probability."""
    return GraphTask(Simulation(papers(rng, variables, 1, edges=edges)))


def recorded(edges: Path) -> list[GraphTask]:
    """The one task of the recording whose true graph is in this file."""
    return [GraphTask(next(iter(Recording.read(edges.parent))).recording)]
