"""The methods that run through Ax's `Client`: our one line, and stock Ax.

Ax is imported only when one of them starts, since that takes seconds.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import networkx as nx
import pandas as pd

from ...campaign.problem import Problem
from ...definition.criteria import Maximize, Minimize
from ...definition.levers import Setting, holds_at_dose, switch_name
from ...errors import InputError
from ...spaces.continuous import Box
from ..harness.task import Choice

if TYPE_CHECKING:
    from ax.api.client import Client

Parameters = Mapping[str, Any]
# By metric, a value or a (mean, sem) pair.
Result = Mapping[str, float | tuple[float, float]]
# For each setting, by metric, the predicted mean and its standard deviation.
Predictions = list[dict[str, tuple[float, float]]]


def range_parameter(name: str, lower: float, upper: float, kind: str = "float") -> Any:
    """The config of an Ax range parameter, whose `kind` is "float", "int", or "log" for a float on a log scale."""
    from ax.api.configs import RangeParameterConfig

    if kind == "log":
        return RangeParameterConfig(name, (lower, upper), "float", scaling="log")
    return RangeParameterConfig(name, (lower, upper), "int" if kind == "int" else "float")


def _new_client(
    parameters: list[Any], objective: str, limits: Mapping[str, float], seed: int, constraints: list[str] | None = None
) -> "Client":
    """A client that maximizes `objective` under upper limits on other metrics, and has no strategy yet."""
    from ax.api.client import Client

    client = Client(random_seed=seed)
    client.configure_experiment(parameters, constraints or None)
    client.configure_optimization(objective, [f"{metric} <= {limit}" for metric, limit in limits.items()])
    return client


class Description(ABC):
    """What a method is told: to optimize one metric over Ax's parameters, and keep others at or below their limits.

    Attributes:
        objective: The metric to optimize.
        minimize: Whether less of it is better.
    """

    objective: ClassVar[str]
    minimize: ClassVar[bool] = False

    @abstractmethod
    def parameter_configs(self) -> list[Any]:
        """The search space, as `Client.configure_experiment` takes it."""

    @abstractmethod
    def parents(self) -> Mapping[str, list[str]]:
        """For each metric, the parameters and metrics that act on it."""

    def parameter_constraints(self) -> list[str]:
        """As `Client.configure_experiment` takes them."""
        return []

    def limits(self) -> Mapping[str, float]:
        """The upper bound of each metric that has one."""
        return {}

    def graph(self) -> nx.DiGraph:
        """The causal graph of the parameters and metrics."""
        return nx.DiGraph((parent, metric) for metric, parents in self.parents().items() for parent in parents)


class Optimizer(ABC):
    """A method for an `AxTask`, which runs one trial at a time.

    Args:
        task: What it is told.
        seed: Of all its random choices.
    """

    def __init__(self, task: Description, seed: int) -> None:
        self._task = task

    @abstractmethod
    def ask(self) -> Parameters:
        """The next trial's parameters."""

    @abstractmethod
    def tell(self, result: Result | None) -> None:
        """Take that trial's result, which is None if the run failed."""

    @abstractmethod
    def recommend(self) -> Parameters:
        """The parameters to apply, given the results so far."""

    def attach(self, parameters: Parameters) -> None:
        """Take a trial that it did not ask for. Its result follows by `tell`."""
        raise NotImplementedError(f"{type(self).__name__} cannot start from earlier runs.")

    def recommendation(self) -> Any:
        """The `Recommendation` behind `recommend`, or None if the method makes no claims."""
        return None


class _OnClient(Optimizer):
    """A loop of `get_next_trials` and `complete_trial`."""

    def __init__(self, task: Description, seed: int) -> None:
        super().__init__(task, seed)
        objective = f"-{task.objective}" if task.minimize else task.objective
        self._client = _new_client(
            task.parameter_configs(), objective, task.limits(), seed, task.parameter_constraints()
        )
        self._metrics = list(task.parents())

    def ask(self) -> Parameters:
        ((self._trial, self._newest),) = self._client.get_next_trials(1).items()
        return self._newest

    def attach(self, parameters: Parameters) -> None:
        self._trial = self._client.attach_trial(parameters)
        self._newest = parameters

    def tell(self, result: Result | None) -> None:
        if result is None:
            self._client.mark_trial_failed(self._trial)
        else:
            self._client.complete_trial(self._trial, {metric: result[metric] for metric in self._metrics})


class OneLine(_OnClient):
    """`causal_generation_strategy` on the task's graph. It is told every metric."""

    safety: float | None = None

    def __init__(self, task: Description, seed: int) -> None:
        super().__init__(task, seed)
        self._client.set_generation_strategy(self._strategy(seed))

    def _strategy(self, seed: int) -> Any:
        from ...ax import causal_generation_strategy

        return causal_generation_strategy(self._task.graph(), seed=seed, safety=self.safety)

    def predict(self, settings: list[Parameters]) -> Predictions:
        """Every metric at each of these settings."""
        return self._client.predict(settings)

    def recommend(self) -> Parameters:
        from ...ax import recommended_parameters

        return recommended_parameters(self._client)

    def recommendation(self) -> Any:
        from ...ax import campaign_from_client

        return campaign_from_client(self._client).recommend()


class NoGraph(OneLine):
    """`causal_generation_strategy` with no graph. It is told the same metrics."""

    def _strategy(self, seed: int) -> Any:
        from ...ax import causal_generation_strategy

        return causal_generation_strategy(seed=seed)


class SafeOneLine(OneLine):
    """`OneLine` with safe experiments."""

    safety = 0.9


class StockAx(_OnClient):
    """Ax's default strategy and `get_best_parameterization`. It is told the objective and the limited metrics."""

    def __init__(self, task: Description, seed: int) -> None:
        super().__init__(task, seed)
        self._client.configure_generation_strategy(initialization_random_seed=seed)
        self._metrics = [task.objective, *task.limits()]

    def recommend(self) -> Parameters:
        try:
            return self._client.get_best_parameterization()[0]
        except AssertionError:
            # With no result that keeps the limits, Ax names no arm and fails an assertion. The newest stands in.
            return self._newest


class StockAxLearner:
    """Stock Ax for a `Scenario` with an objective. It is told the objective's mean, and of several samples its sem.

    Args:
        problem: One to which it `applies`.
        seed: Of all its random choices.
    """

    _METRIC = "objective"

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
        parameters = [
            range_parameter(name, float(lower[lever]), float(upper[lever]), "log" if lever in box.log else "float")
            for name, lever in self._levers.items()
        ]
        holds = [name for name, lever in self._levers.items() if holds_at_dose(_effects(problem, lever))]
        self._switches = {name: switch_name(name) for name in holds}
        parameters += [_switch_parameter(switch) for switch in self._switches.values()]
        self._client = _new_client(parameters, self._METRIC, {}, seed)
        self._client.configure_generation_strategy(initialization_random_seed=seed)
        self._pending: int | None = None
        self._weights = {}
        for variable, goal in problem.target.items():
            sign = 1 if isinstance(goal, Maximize) else -1
            self._weights[variable] = sign * goal.weight / (problem.scale or {}).get(variable, 1.0)

    def observe(self, setting: Mapping[Any, float], samples: pd.DataFrame) -> None:
        if self._pending is None:
            parameters = {name: setting.get(lever, 0.0) for name, lever in self._levers.items()}
            parameters |= {switch: self._levers[name] in setting for name, switch in self._switches.items()}
            self._pending = self._client.attach_trial(parameters)
        values = samples[list(self._weights)] @ pd.Series(self._weights)
        mean = float(values.mean())
        result = (mean, float(values.sem())) if len(samples) > 1 else mean
        self._client.complete_trial(self._pending, {self._METRIC: result})
        self._pending = None

    def suggest(self) -> list[Setting]:
        ((self._pending, parameters),) = self._client.get_next_trials(1).items()
        return [self._setting(parameters)]

    def recommend(self) -> Choice:
        return Choice(self._setting(self._client.get_best_parameterization()[0]))

    def _setting(self, parameters: Parameters) -> Setting:
        left_alone = [name for name, switch in self._switches.items() if not parameters[switch]]
        return {lever: float(parameters[name]) for name, lever in self._levers.items() if name not in left_alone}


def _effects(problem: Problem, lever: Any) -> Any:
    return problem.levers[lever] if isinstance(problem.levers, Mapping) else None


def _switch_parameter(name: str) -> Any:
    from ax.api.configs import ChoiceParameterConfig

    return ChoiceParameterConfig(name, [False, True], "bool", is_ordered=True)
