"""What a user waits for, in CPU time. What a wait is compared with runs in the same process."""

from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import networkx as nx
import torch
from botorch.acquisition import GenericMCObjective, qLogNoisyExpectedImprovement
from botorch.optim import optimize_acqf

from ....models.network.model import DAGGPModel
from ...harness.probes import Row, cpu_timed, timed_command
from ...harness.task import Streams
from ...methods.ax import OneLine, StockAx
from ...methods.parameter_gp import sobol_settings
from ...methods.stock import fitted_gp
from ..ax.engineering import TensionSpring
from ..ax.processes import Reactor
from ..ax.tuning import Digits
from .speed import Timing

_PREDICTED_SETTINGS = 100
# Only a clone of the repository has the examples.
REACTION = Path(__file__).parents[4] / "examples" / "reaction"
_REACTION_OPTIONS = {
    "constraint": "amine + base + water == 1",
    "formula": "profit=2 * yield - 30 * amine - temperature / 10",
    "context": "humidity=55",
    "safety": 0.9,
    "seed": 0,
}


class _TwoLimits(TensionSpring):
    """The spring with only the two limits that bind at its optimum."""

    limits = {"deflection_shortfall": 0.0, "excess_stress": 0.0}


class _TwoObjectives(Reactor):
    """The reactor with its tar as a second objective."""

    objective = "recovered, -tar"
    limits = {}


def _beside(row: Row, other: Row, name: str = "stock") -> Row:
    """The seconds of `row`, and each over those of `other`."""
    return row | {key.replace("seconds", f"times_{name}"): row[key] / other[key] for key in row}


@dataclass(frozen=True)
class AxWaits(Timing):
    """An Ax loop of `size` trials with its recommendation; that recommendation; the same again; and `predict`."""

    task: str = "digits"

    def _time(self, method: Any, steps: int, streams: Streams) -> list[Row]:
        return [_beside(self._waits(OneLine, streams), self._waits(StockAx, streams))]

    def _waits(self, method: type[OneLine | StockAx], streams: Streams) -> Row:
        task = Digits.drawn(streams.rng("system")) if self.task == "digits" else _TwoLimits()
        optimizer = method(task, streams.seed)
        row: Row = {}
        for step in range(1, self.size + 1):
            with cpu_timed(row, "seconds"):
                [parameters] = optimizer.suggest()
            result = task.measure(parameters, step, streams.rng("noise", step))
            with cpu_timed(row, "seconds"):
                optimizer.observe(parameters, result)
        with cpu_timed(row, "seconds"), cpu_timed(row, "recommend_seconds"):
            optimizer.recommend()
        with cpu_timed(row, "again_seconds"):
            optimizer.recommend()
        # Stock Ax has had this call, which brings its adapter up to date.
        optimizer.client.get_best_parameterization()
        settings = sobol_settings(task, _PREDICTED_SETTINGS, streams.seed)
        with cpu_timed(row, "predict_seconds"):
            optimizer.predict(settings)
        return row


@dataclass(frozen=True)
class RunningTrials(Timing):
    """A suggestion for two objectives, with its fit, beside `size` running trials and beside two: three times."""

    completed: int = 20

    def _time(self, method: Any, steps: int, streams: Streams) -> list[Row]:
        repeats = range(min(steps, 3))
        return [_beside(self._wait(self.size, streams, k), self._wait(2, streams, k), "two_running") for k in repeats]

    def _wait(self, running: int, streams: Streams, repeat: int) -> Row:
        task = _TwoObjectives.drawn(streams.rng("system"))
        optimizer = OneLine(task, streams.seed)
        settings = sobol_settings(task, self.completed + running, streams.integer("runs", repeat))
        for step, parameters in enumerate(settings[: self.completed], 1):
            optimizer.observe(parameters, task.measure(parameters, step, streams.rng("noise", step)))
        for parameters in settings[self.completed :]:
            optimizer.client.attach_trial(parameters)
        row: Row = {}
        with cpu_timed(row, "seconds"):
            optimizer.suggest()
        return row


@dataclass(frozen=True)
class HandWrittenStep(Timing):
    """Fit a chain of `size` variables with an input each, and optimize qLogNEI on its last: three times.

    The stock step has a `SingleTaskGP` from the inputs to that last variable.
    """

    experiments: int = 20

    def _time(self, method: Any, steps: int, streams: Streams) -> list[Row]:
        inputs, variables = ([f"{letter}{k}" for k in range(self.size)] for letter in "xy")
        graph = nx.DiGraph([*zip(inputs, variables, strict=True), *pairwise(variables)])
        bounds = torch.tensor([[0.0], [1.0]], dtype=torch.float64).repeat(1, self.size)
        last = GenericMCObjective(lambda samples, X: samples[..., -1])
        rows = []
        for _ in range(min(steps, 3)):
            X = torch.rand(self.experiments, self.size, dtype=torch.float64)
            Y = (3 * X).sin().cumsum(-1) + 0.05 * torch.randn_like(X)
            ours: Row = {}
            stock: Row = {}
            for row in (ours, stock):
                with cpu_timed(row, "seconds"):
                    model = DAGGPModel(graph, X, Y, inputs, bounds) if row is ours else fitted_gp(X, Y[:, -1:])
                    acquisition = qLogNoisyExpectedImprovement(model, X, objective=last)
                    optimize_acqf(acquisition, bounds, q=1, num_restarts=10, raw_samples=512)
            rows.append(_beside(ours, stock))
        return rows


@dataclass(frozen=True)
class ReactionCommand(Timing):
    """The documented command on `examples/reaction`, for a batch of `size` and with its report: once."""

    def _time(self, method: Any, steps: int, streams: Streams) -> list[Row]:
        files = {"graph": "edges.csv", "data": "runs.csv", "target": "target.csv", "levers": "levers.csv"}
        options = {option: REACTION / name for option, name in files.items()} | _REACTION_OPTIONS
        with TemporaryDirectory() as folder:
            options |= {"batch": self.size, "out": Path(folder, "next.csv"), "report": Path(folder, "report.html")}
            return [timed_command("suggest", *(f"--{option}={value}" for option, value in options.items()))[0]]


CASES: dict[str, list[Timing]] = {
    "waits-digits": [AxWaits(20, ("auto",))],
    "waits-two-limits": [AxWaits(20, ("auto",), "two-limits")],
    "waits-running": [RunningTrials(20, ("auto",))],
    "waits-qlognei": [HandWrittenStep(size, ("auto",)) for size in (2, 5)],
    "waits-reaction": [ReactionCommand(6, ("auto",))],
}
