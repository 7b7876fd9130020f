"""Replay recorded experiments: which of the recorded actions lies behind a target?"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import pandas as pd

from ... import validation
from ...atomic import PathLike, as_path
from ...campaign.problem import IndexedProblem, Problem
from ...definition.graph import Dag
from ...definition.levers import Clamp, Levers, LeverSpec, Setting
from ...definition.observations import sample_rows
from ...discovery.unknown import UnknownGraph
from ...errors import InputError
from ...io import read_graph, read_levers, read_samples
from ...spaces.pool import Pool
from ...validation import Names
from ..harness.task import Row, Streams, Task, experiments
from ..methods.table import Paper, built_in


def samples_in(folder: Path) -> Path:
    """Return the folder's `samples.csv`, or `samples.csv.gz` if it has only that."""
    plain = folder / "samples.csv"
    packed = folder / "samples.csv.gz"
    return packed if packed.exists() and not plain.exists() else plain


class Recording:
    """Recorded samples of the control and of several actions, standardized by the control's.

    In a replay, each action's rows are split at random into halves. The target is the mean of one action's first
    half. A method gets control rows, and then rows from the second half of each action that it picks.

    Args:
        groups: Pairs of a setting and its samples, as from `read_samples(...).groups()`. `{}` is the control.
        graph: A `networkx.DiGraph`, or an `UnknownGraph`.
        levers: The labels, in the samples' units. By default one lever per variable.
        control: How many control rows a method gets first.
        n_samples: How many rows it gets in each experiment.

    Attributes:
        actions: The settings other than the control. A replay's "system" is the position of its target here.

    Raises:
        InputError: If there are fewer than two actions, too few rows of one or of the control, or a variable that does
            not vary in the control.
    """

    def __init__(
        self,
        groups: Iterable[tuple[Mapping[Any, float], pd.DataFrame]],
        graph: nx.DiGraph | UnknownGraph,
        *,
        levers: LeverSpec | None = None,
        control: int = 100,
        n_samples: int = 10,
    ) -> None:
        variables = Names("variable", graph.variables) if isinstance(graph, UnknownGraph) else Dag(graph).variables
        labels = Levers(variables, levers)
        control, n_samples = validation.whole("control", control), validation.whole("n_samples", n_samples)
        parts: dict[tuple[Any, ...], list[np.ndarray]] = {}
        for setting, samples in groups:
            key = tuple(labels.setting(labels.row(setting), sparse=True).items())
            parts.setdefault(key, []).append(sample_rows(variables, samples).numpy())
        rows = {key: np.vstack(tables) for key, tables in parts.items()}
        controls = pd.DataFrame(rows.pop((), None), columns=range(len(variables)))
        if len(controls) < control:
            raise InputError(f"A replay starts with {control} control rows, but there are {len(controls)}.")
        center, unit = controls.mean().to_numpy(), controls.std().to_numpy()
        if flat := [name for name, spread in zip(variables, unit, strict=True) if not spread > 0]:
            raise InputError(f"The control rows of {validation.listing(flat)} do not vary, so they give no unit.")
        if len(rows) < 2:
            raise InputError(f"A replay needs at least two actions, but there are {len(rows)}.")
        for key, values in rows.items():
            if len(values) < 2 * n_samples:
                raise InputError(
                    f"The action {dict(key)} has {len(values)} rows, but needs twice n_samples: {2 * n_samples}."
                )
        self.actions: list[Setting] = [dict(key) for key in rows]

        def standardized(variable: Any, effect: float | Clamp) -> float | Clamp:
            i = variables.index(variable, "levers")
            return Clamp((effect.value - center[i]) / unit[i]) if isinstance(effect, Clamp) else effect / unit[i]

        spec = {
            lever: {variable: standardized(variable, effect) for variable, effect in effects.items()}
            for lever, effects in labels.spec.items()
        }
        start, *rest = ((values - center) / unit for values in (controls.to_numpy(), *rows.values()))
        self._data = Recorded(graph, spec, self.actions, start, rest, control, n_samples)

    @classmethod
    def read(cls, folder: PathLike, *, control: int = 100, n_samples: int = 10) -> "Recording":
        """Read a recording from a folder.

        Args:
            folder: It holds `samples.csv`, `levers.csv` and `edges.csv`. Without the last, the graph is unknown.
            control, n_samples: As in `Recording`.

        Returns:
            The recording, which can be a case of a `Suite`.

        Raises:
            InputError: If a file cannot be read, or the rows are too few.
        """
        folder = as_path(folder)
        levers = read_levers(folder / "levers.csv")
        found = read_samples(samples_in(folder), levers=levers)
        graph: nx.DiGraph | UnknownGraph
        if (folder / "edges.csv").exists():
            graph = nx.empty_graph(list(found.samples), nx.DiGraph)
            graph.add_edges_from(read_graph(folder / "edges.csv").edges)
        else:
            graph = UnknownGraph(list(found.samples))
        return cls(found.groups(), graph, levers=levers, control=control, n_samples=n_samples)

    def __iter__(self) -> Iterator["Replay"]:
        """The tasks that a suite makes of it."""
        return (Replay(self._data, action) for action in range(len(self.actions)))


class Recorded(NamedTuple):
    """A recording's levers and rows, in the control's standard deviations."""

    graph: nx.DiGraph | UnknownGraph
    levers: LeverSpec
    actions: list[Setting]
    control: np.ndarray
    rows: list[np.ndarray]
    n_control: int
    n_samples: int

    def draw(self, rows: np.ndarray, n: int, rng: np.random.Generator) -> pd.DataFrame:
        return pd.DataFrame(rng.choice(rows, n, replace=False), columns=list(self.graph))

    def content(self) -> Any:
        return [self.graph if isinstance(self.graph, UnknownGraph) else set(self.graph.edges), *self[1:]]


class Judge:
    """Scores a recommendation from a pool, given the origin's position and the true means, with the control's last."""

    def __init__(self, problem: Problem, origin: int, means: np.ndarray) -> None:
        self.indexed, self._origin = IndexedProblem(problem), origin
        self._actions = list(self.indexed.domain.by_label.values())
        self._distances = np.sqrt(np.nansum((means - self.indexed.target.values.numpy()) ** 2, -1))

    def position(self, setting: Setting) -> int:
        action = self.indexed.levers.setting(self.indexed.levers.row(setting), sparse=True)
        if action not in self._actions:
            raise InputError(f"The method chose {action}, which was not recorded.")
        return self._actions.index(action)

    def __call__(self, recommendation: Any) -> Row:
        best, (*distances, control) = self.position(recommendation.setting), self._distances.tolist()
        row = {
            "hit": float(best == self._origin),
            "nearest": float(distances[best] == min(distances)),
            "regret": distances[best] / control,
            "squared_distance": distances[best] ** 2,
        }
        if (actions := getattr(recommendation, "actions", None)) is not None:
            truth = np.array([distances[self._actions.index(setting)] for setting in actions["setting"]])
            row["claimed"] = float(actions["probability_best"].iloc[0])
            is_covered = (actions["lower"] <= truth) & (truth <= actions["upper"])
            row["coverage"] = float(is_covered.mean())
            row["leader_coverage"] = float(is_covered.iloc[0])
        return row


@dataclass(frozen=True, eq=False)
class Replay(Task):
    """The replays whose target comes from one action."""

    recording: Recorded
    action: int

    kind = "replay"

    def known_methods(self) -> Mapping[str, Any]:
        methods = built_in()
        papers = {name: replace(method, centered=True) for name, method in methods.items() if isinstance(method, Paper)}
        # An intercept absorbs part of the labels' error, so that variant is a stronger rival.
        return {**methods, **papers, "paper-civ-intercept": Paper("civ")}

    def content(self) -> Any:
        return [self.recording.content(), self.action]

    def play(self, method: Any, steps: int, streams: Streams, first: int = 1) -> list[Row]:
        data, rng = self.recording, streams.rng("halves")
        held, second = zip(*(np.split(rng.permutation(rows), [len(rows) // 2]) for rows in data.rows), strict=True)
        target = pd.DataFrame(held[self.action], columns=list(data.graph))
        problem = Problem(data.graph, target, data.levers, Pool(data.actions), n_samples=data.n_samples)
        means = np.array([np.nanmean(rows, 0) for rows in (*second, data.control)])
        judge, pulls = Judge(problem, self.action, means), Counter[int]()

        def sample(setting: Setting, step: int) -> pd.DataFrame:
            # An action's k-th experiment gives every method the same rows.
            action = judge.position(setting)
            pulls[action] += 1
            return data.draw(second[action], data.n_samples, streams.rng("rows", action, pulls[action]))

        learner = method(problem, streams.seed)
        learner.observe({}, data.draw(data.control, data.n_control, streams.rng("control")))
        played = experiments(learner, judge.indexed, steps, sample)
        return [row | judge(learner.recommend()) for row in played if row["step"] >= first]


def without_edges(folder: Path) -> list[Replay]:
    """The replays of a folder's recording, in which the methods are told that its graph has no edges."""
    tasks = list(Recording.read(folder))
    data = tasks[0].recording._replace(graph=nx.empty_graph(list(tasks[0].recording.graph), nx.DiGraph))
    return [replace(task, recording=data) for task in tasks]
