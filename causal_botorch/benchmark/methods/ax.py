"""The methods that run through Ax's `Client`: our one line, and stock Ax.

Ax is imported only when one of them starts, since that takes seconds.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from ...campaign.problem import Problem
from ...definition.criteria import Maximize, Minimize
from ...definition.levers import Setting, holds_at_dose, switch_name
from ...errors import InputError
from ...spaces.continuous import Box
from ..harness.task import Choice

Parameters = Mapping[str, Any]
# By metric, a value or a (mean, sem) pair.
Result = Mapping[str, float | tuple[float, float]]
# For each setting, by metric, the predicted mean and its standard deviation.
Predictions = list[dict[str, tuple[float, float]]]


class Description:
    """What a method is told: to optimize one metric over some parameters, and keep others at or below their limits.

    Attributes:
        parameters: By name, a range or a choice. A range is a tuple of its ends, followed by "int" for whole numbers
            and "log" for a log scale. A choice is a list, which is ordered unless it is of text.
        parents: For each metric, the parameters and metrics that act on it.
        objective: The metric to optimize.
        minimize: Whether less of it is better.
        limits: The upper bound of each metric that has one.
        parameter_constraints: As `Client.configure_experiment` takes them.
        dependents: By a choice and then by its option, the parameters that apply only to that.
    """

    parameters: Mapping[str, Any]
    parents: Mapping[str, list[str]]
    objective: str = "objective"
    minimize: bool = False
    limits: Mapping[str, float] = {}
    parameter_constraints: Sequence[str] = ()
    dependents: Mapping[str, Mapping[Any, list[str]]] = {}

    def parameter_configs(self) -> list[Any]:
        """The search space, as `Client.configure_experiment` takes it."""
        return [_config(name, values, self.dependents.get(name)) for name, values in self.parameters.items()]

    def graph(self) -> nx.DiGraph:
        """The causal graph of the parameters and metrics."""
        return nx.DiGraph((parent, metric) for metric, parents in self.parents.items() for parent in parents)


def _config(name: str, values: Any, dependents: Any) -> Any:
    from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig

    if isinstance(values, list):
        kind: Any = type(values[0]).__name__
        return ChoiceParameterConfig(name, values, kind, is_ordered=kind != "str", dependent_parameters=dependents)
    kind = "int" if "int" in values else "float"
    return RangeParameterConfig(name, values[:2], kind, scaling="log" if "log" in values else None)


class Optimizer(ABC):
    """A method for a `Description`, which runs one trial at a time.

    Args:
        task: What it is told.
        seed: Of all its random choices.
    """

    def __init__(self, task: Description, seed: int) -> None:
        self._task = task
        # The metrics that it is told.
        self._metrics = [task.objective, *task.limits]

    @staticmethod
    def applies(task: Description) -> bool:
        """Whether it can state this task."""
        return True

    @abstractmethod
    def suggest(self) -> list[Parameters]:
        """The next trial's parameters, alone in a list."""

    @abstractmethod
    def observe(self, parameters: Parameters, result: Result | None) -> None:
        """Take a trial's result, which is None if the run failed. The trial need not have been suggested."""

    @abstractmethod
    def recommend(self) -> Parameters:
        """The parameters to apply, given the results so far."""

    def recommendation(self) -> Any:
        """The `Recommendation` behind `recommend`, or None if the method makes no claims."""
        return None


class _OnClient(Optimizer):
    """A loop of `get_next_trials` and `complete_trial`."""

    def __init__(self, task: Description, seed: int) -> None:
        from ax.api.client import Client

        super().__init__(task, seed)
        self.client = Client(random_seed=seed)
        self.client.configure_experiment(task.parameter_configs(), list(task.parameter_constraints) or None)
        objective = f"-{task.objective}" if task.minimize else task.objective
        self.client.configure_optimization(objective, [f"{name} <= {limit}" for name, limit in task.limits.items()])
        self._pending: int | None = None

    def suggest(self) -> list[Parameters]:
        ((self._pending, parameters),) = self.client.get_next_trials(1).items()
        return [parameters]

    def observe(self, parameters: Parameters, result: Result | None) -> None:
        trial = self.client.attach_trial(parameters) if self._pending is None else self._pending
        if result is None:
            self.client.mark_trial_failed(trial)
        else:
            self.client.complete_trial(trial, {metric: result[metric] for metric in self._metrics})
        self._pending = None
        self._newest = parameters

    def predict(self, settings: list[Parameters]) -> Predictions:
        """Every metric that it is told, at each of these settings."""
        return self.client.predict(settings)


class OneLine(_OnClient):
    """`causal_generation_strategy` on the task's graph. It is told every metric."""

    # Further arguments of the strategy.
    options: Mapping[str, Any] = {}

    def __init__(self, task: Description, seed: int) -> None:
        from ...ax import causal_generation_strategy

        super().__init__(task, seed)
        graph = self.graph(seed)
        self.client.set_generation_strategy(causal_generation_strategy(graph, seed=seed, **self.options))
        self._metrics = list(task.parents)

    def graph(self, seed: int) -> nx.DiGraph | None:
        """What it is told of the edges."""
        return self._task.graph()

    def recommend(self) -> Parameters:
        from ...ax import recommended_parameters

        return recommended_parameters(self.client)

    def recommendation(self) -> Any:
        from ...ax import campaign_from_client

        return campaign_from_client(self.client).recommend()


class NoGraph(OneLine):
    """`causal_generation_strategy` with no graph. It is told the same metrics."""

    def graph(self, seed: int) -> None:
        return None


class WrongEdge(OneLine):
    """`OneLine` with one random edge misplaced, among those on a path to the objective or to a limited metric."""

    def graph(self, seed: int) -> nx.DiGraph:
        task = self._task
        graph = task.graph()
        rng = np.random.default_rng(seed)
        targeted = {task.objective, *task.limits}
        edges = [edge for edge in graph.edges if targeted & {edge[1], *nx.descendants(graph, edge[1])}]
        cause, effect = edges[rng.integers(len(edges))]
        barred = {cause, *graph[cause], *nx.ancestors(graph, cause)}
        graph.remove_edge(cause, effect)
        # Where the edge has nowhere else to point, it is missing.
        if others := [metric for metric in task.parents if metric not in barred]:
            graph.add_edge(cause, others[rng.integers(len(others))])
        return graph


class SafeOneLine(OneLine):
    """`OneLine` with safe experiments."""

    options = {"safety": 0.9}


class StockAx(_OnClient):
    """Ax's default strategy and `get_best_parameterization`. It is told the objective and the limited metrics."""

    def __init__(self, task: Description, seed: int) -> None:
        super().__init__(task, seed)
        self.client.configure_generation_strategy(initialization_random_seed=seed)

    def recommend(self) -> Parameters:
        try:
            return self.client.get_best_parameterization()[0]
        except AssertionError:
            # With no result that keeps the limits, Ax names no arm and fails an assertion. The newest stands in.
            return self._newest


class StockAxLearner:
    """Stock Ax for a `Scenario` with an objective. It is told the objective's mean, and of several samples its sem.

    Args:
        problem: One to which it `applies`.
        seed: Of all its random choices.
    """

    @staticmethod
    def applies(problem: Problem) -> bool:
        """Whether the problem has an objective and nothing else as its target, and a box with no steps as its space."""
        space = problem.space
        is_plain_box = isinstance(space, Box) and space.max_active is None and space.step is None
        return is_plain_box and all(isinstance(goal, Maximize | Minimize) for goal in problem.target.values())

    def __init__(self, problem: Problem, seed: int) -> None:
        box = problem.space
        if not isinstance(box, Box):
            raise InputError("Stock Ax needs a Box.")
        levers = list(problem.levers or problem.variables)
        lower = pd.Series(box.lower, index=levers, dtype=float)
        upper = pd.Series(box.upper, index=levers, dtype=float)
        # A lever's own name need not be one that Ax accepts.
        self._levers = {f"x{position}": lever for position, lever in enumerate(levers)}
        holds = [name for name, lever in self._levers.items() if holds_at_dose(_effects(problem, lever))]
        self._switches = {name: switch_name(name) for name in holds}
        ranges = {
            name: (float(lower[lever]), float(upper[lever]), "log" if lever in box.log else "linear")
            for name, lever in self._levers.items()
        }
        task = Description()
        task.parameters = ranges | {switch: [False, True] for switch in self._switches.values()}
        self._ax = StockAx(task, seed)
        self._weights = {}
        for variable, goal in problem.target.items():
            sign = 1 if isinstance(goal, Maximize) else -1
            self._weights[variable] = sign * goal.weight / (problem.scale or {}).get(variable, 1.0)

    def observe(self, setting: Mapping[Any, float], samples: pd.DataFrame) -> None:
        parameters = {name: setting.get(lever, 0.0) for name, lever in self._levers.items()}
        parameters |= {switch: self._levers[name] in setting for name, switch in self._switches.items()}
        values = samples[list(self._weights)] @ pd.Series(self._weights)
        mean = float(values.mean())
        self._ax.observe(parameters, {Description.objective: (mean, float(values.sem())) if len(samples) > 1 else mean})

    def suggest(self) -> list[Setting]:
        return [self._setting(parameters) for parameters in self._ax.suggest()]

    def recommend(self) -> Choice:
        return Choice(self._setting(self._ax.recommend()))

    def _setting(self, parameters: Parameters) -> Setting:
        left_alone = [name for name, switch in self._switches.items() if not parameters[switch]]
        return {lever: float(parameters[name]) for name, lever in self._levers.items() if name not in left_alone}


def _effects(problem: Problem, lever: Any) -> Any:
    return problem.levers[lever] if isinstance(problem.levers, Mapping) else None
