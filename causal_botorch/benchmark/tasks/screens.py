"""Screens of pairs with one row an experiment, and simulated screens of counts."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from ...campaign.problem import Problem
from ...definition.levers import Setting
from ...io import read_graph, read_levers, read_samples
from ...io.notes import on_trial
from ...spaces.pool import Pool
from ..harness.task import Row, Streams, Task
from ..methods.table import built_in
from .replay import Judge, samples_in


class _Screen(Task):
    kind = "replay"

    def known_methods(self) -> Mapping[str, Any]:
        return built_in()


@dataclass(frozen=True, eq=False)
class Pairs(_Screen):
    """The replays whose target is a row of one action, in the data's own units.

    With one plate, no row is run twice, and the target's row can be recommended but not run, unless the action has
    another row for that. With several, the target is from each in turn. The experiments alternate between the
    others, whose mean is the truth.

    Attributes:
        rows: `plates x (k + 1) x p`, with the control last.
        target: The `p` values of the action in other cells than those of `rows`, if the data have such a row.
    """

    graph: nx.DiGraph
    levers: Any
    actions: list[Setting]
    rows: np.ndarray
    action: int
    target: np.ndarray | None = None

    @classmethod
    def read(cls, folder: Path, *, pairs_only: bool = False) -> list["Pairs"]:
        """Make a task for each action of a folder's samples, or for each pair.

        The column `plate` is optional. So is `half`, which says of each row whether it is to `run` or a `target`.
        """
        levers = read_levers(folder / "levers.csv")
        path = samples_in(folder)
        table = pd.read_csv(path)
        variables = [name for name in table if name not in ("condition", "plate", "half")]
        with on_trial():  # With one row an action, a strong effect looks like an outlier.
            found = read_samples(path, variables, levers=levers, block="half" if "half" in table else None)
        groups = sorted(found.groups_by_block(), key=lambda group: not group[0])
        targets = [(setting, rows.to_numpy()[0]) for setting, rows, half in groups if half == "target"]
        to_run = [(setting, rows.to_numpy()) for setting, rows, half in groups if half != "target"]
        graph = nx.empty_graph(variables, nx.DiGraph)
        if (folder / "edges.csv").exists():
            graph.add_edges_from(read_graph(folder / "edges.csv", feedback=True).edges)
        rows = np.stack([values for _, values in to_run], 1)
        actions = [setting for setting, _ in to_run[:-1]]
        if targets:
            return [cls(graph, levers, actions, rows, actions.index(setting), row) for setting, row in targets]
        chosen = [k for k, setting in enumerate(actions) if len(setting) > 1 or not pairs_only]
        return [cls(graph, levers, actions, rows, action) for action in chosen]

    def runs(self, name: str, method: Any, runs: int) -> int:
        # With one plate, replays of an action differ only in the method's seed.
        return min(runs, 2) if len(self.rows) == 1 else runs

    def content(self) -> Any:
        content = [set(self.graph.edges), self.levers, self.actions, self.rows, self.action]
        return content if self.target is None else [*content, self.target]

    def play(self, method: Any, steps: int, streams: Streams, first: int = 1) -> list[Row]:
        own = streams.run % len(self.rows)
        plates = streams.rng("plates").permutation([j for j in range(len(self.rows)) if j != own] or [own]).tolist()

        def table(values: np.ndarray) -> pd.DataFrame:
            return pd.DataFrame(values[None], columns=list(self.graph))

        left = list(self.actions)
        target = self.target
        if target is None:
            target = self.rows[own, self.action]
            del left[self.action]
        problem = Problem(self.graph, table(target), self.levers, Pool(self.actions), feedback=True)
        judge = Judge(problem, self.action, self.rows[plates].mean(0))
        learner = method(problem, streams.seed)
        pulls = Counter[int]()
        results = []
        for plate in plates:
            learner.observe({}, table(self.rows[plate, -1]), block=plate)
        for step in range(1, steps + 1):
            start = perf_counter()
            action = judge.position(learner.suggest(space=Pool(left) if own in plates else None)[0])
            plate = plates[(action + pulls[action]) % len(plates)]
            learner.observe(self.actions[action], table(self.rows[plate, action]), block=plate)
            pulls[action] += 1
            left = [other for other in left if other is not self.actions[action]]
            # The recommendation is timed too, since it does much of the next suggestion's work.
            best = learner.recommend()
            results.append({"step": step, "seconds": perf_counter() - start} | judge(best))
        return results[first - 1 :]


@dataclass(frozen=True, eq=False)
class Counts(_Screen):
    """A simulated screen of knock-outs, as the logs of 1 plus Poisson counts. Half of them are run, at once.

    Cells vary in their size and along five programmes. A knock-out removes 10% to 95% of its gene, and moves the
    programmes. The target is 30 cells of any one knock-out.

    Attributes:
        plates: How many, each with its own controls and an offset of half a log unit in each gene.
            The target is from the first.
    """

    plates: int = 0
    genes: int = 500
    knock_outs: int = 100
    cells: int = 20
    controls: int = 300

    def content(self) -> Any:
        return list(vars(self).values())

    def play(self, method: Any, steps: int, streams: Streams, first: int = 1) -> list[Row]:
        rng, p, k = streams.rng("screen"), self.genes, self.knock_outs
        names, base = [f"g{i}" for i in range(p)], rng.normal(0.5, 1.0, p)
        loadings = 0.5 * rng.normal(size=(5, p)) * (rng.random((5, p)) < 0.2)
        efficacy = np.append(rng.uniform(0.1, 0.95, k), 0.0)
        moves = rng.uniform(0.3, 1.0) * rng.normal(size=(k + 1, 5)) * efficacy[:, None]
        offsets = 0.5 * streams.rng("plates").normal(size=(self.plates, p)) if self.plates else np.zeros((1, p))

        def cells(action: int, n: int) -> np.ndarray:
            rates = np.exp(base + (moves[action] + 0.5 * rng.normal(size=(n, 5))) @ loadings)
            rates[:, action] *= 1 - efficacy[action]
            return np.log1p(rng.poisson(rates * rng.lognormal(0.0, 0.2, (n, 1))))

        control, origin, tried = cells(k, self.controls), int(rng.integers(k)), rng.permutation(k)[: k // 2]
        levers = {names[j]: {names[j]: -control[:, j].mean()} for j in range(k)}
        target = pd.DataFrame(cells(origin, 30) + offsets[0], columns=names)
        problem = Problem(nx.empty_graph(names, nx.DiGraph), target, levers, Pool(), n_samples=self.cells)
        groups: list[Any] = [({}, part, b) for b, part in enumerate(np.array_split(control, len(offsets)))]
        groups += [({names[j]: 1.0}, cells(j, self.cells), n % len(offsets)) for n, j in enumerate(tried)]
        start, learner = perf_counter(), method(problem, streams.seed)
        for setting, rows, block in groups:
            learner.observe(setting, pd.DataFrame(rows + offsets[block], columns=names), block=block)
        best = learner.recommend()
        seconds = perf_counter() - start
        means = np.array([cells(action, 400).mean(0) for action in range(k + 1)]) + offsets.mean(0)
        return [{"step": 1, "seconds": seconds} | Judge(problem, origin, means)(best)]
