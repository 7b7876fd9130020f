"""How well a model predicts an Ax task from a few Sobol runs. It costs one fit, where a loop costs one a trial."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from ...harness.task import Row, Stopwatch, Streams, Task
from ...methods.ax import NoGraph, OneLine, Parameters, Predictions, Result
from .task import AxTask

_NEW_SETTINGS = 128
# In standard deviations: half of a 95% interval.
_HALF_WIDTH = 1.96


def _scale(config: Any, values: Any) -> np.ndarray:
    """A range parameter's values on its own scale."""
    return np.log(values) if config.scaling == "log" else np.asarray(values, dtype=float)


def _value(config: Any, share: float) -> Any:
    """A parameter's value at this share of the way through its range or its choices."""
    if hasattr(config, "values"):
        return config.values[int(share * len(config.values))]
    lower, upper = _scale(config, config.bounds)
    scaled = lower + share * (upper - lower)
    value = float(np.exp(scaled) if config.scaling == "log" else scaled)
    return round(value) if config.parameter_type == "int" else value


def _columns(config: Any, value: Any) -> list[float]:
    """A parameter's value as one column from 0 to 1, or one-hot if it is an unordered choice."""
    if not hasattr(config, "values"):
        lower, upper = _scale(config, config.bounds)
        return [float((_scale(config, value) - lower) / (upper - lower))]
    if config.is_ordered:
        return [config.values.index(value) / (len(config.values) - 1)]
    return [float(value == option) for option in config.values]


def sobol_settings(task: AxTask, n: int, rng: np.random.Generator) -> list[Parameters]:
    """Scrambled Sobol settings in the task's search space, without regard to its parameter constraints."""
    configs = task.parameter_configs()
    engine = torch.quasirandom.SobolEngine(len(configs), scramble=True, seed=int(rng.integers(2**31)))
    rows = engine.draw(n, dtype=torch.float64).tolist()
    return [{config.name: _value(config, share) for config, share in zip(configs, row, strict=True)} for row in rows]


class StockGP:
    """A `SingleTaskGP` with BoTorch's defaults, from the parameters to the objective and the limited metrics."""

    def __init__(self, task: AxTask, seed: int) -> None:
        self._configs = task.parameter_configs()
        self._metrics = [task.objective, *task.limits()]
        self._settings: list[Parameters] = []
        self._results: list[list[Any]] = []

    def attach(self, parameters: Parameters) -> None:
        self._settings.append(parameters)

    def tell(self, result: Result) -> None:
        self._results.append([result[metric] for metric in self._metrics])

    def predict(self, settings: list[Parameters]) -> Predictions:
        model = SingleTaskGP(self._encoded(self._settings), torch.tensor(self._results, dtype=torch.float64))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        with torch.no_grad():
            posterior = model.posterior(self._encoded(settings))
            moments = torch.stack([posterior.mean, posterior.variance.sqrt()], dim=-1)
        return [dict(zip(self._metrics, map(tuple, row), strict=True)) for row in moments.tolist()]

    def _encoded(self, settings: list[Parameters]) -> Tensor:
        rows = [[x for config in self._configs for x in _columns(config, one[config.name])] for one in settings]
        return torch.tensor(rows, dtype=torch.float64)


@dataclass(frozen=True, eq=False)
class Prediction(Task):
    """Predict a task's objective and limited metrics at new settings, from the settings alone.

    A method is given as many Sobol runs as there are steps. Both measures are means over those metrics.
    """

    task: AxTask

    kind = "prediction"

    def known_methods(self) -> Mapping[str, Any]:
        return {"auto": OneLine, "no-graph": NoGraph, "stock-gp": StockGP}

    def content(self) -> Any:
        return [self.kind, self.task.content()]

    def runs(self, name: str, method: Any, runs: int) -> int:
        return runs if hasattr(method, "predict") else 0

    def play(self, method: Any, steps: int, streams: Streams) -> list[Row]:
        task = self.task
        model = method(task, streams.seed)
        for step, parameters in enumerate(sobol_settings(task, steps, streams.rng("runs")), 1):
            model.attach(parameters)
            model.tell(task.measure(parameters, step, streams.rng("noise", step)))
        settings = sobol_settings(task, _NEW_SETTINGS, streams.rng("new settings"))
        watch = Stopwatch()
        with watch:
            predictions = model.predict(settings)
        metrics = [task.objective, *task.limits()]
        truth = pd.DataFrame(map(task.truth, settings))[metrics].to_numpy()
        moments = np.array([[predicted[metric] for metric in metrics] for predicted in predictions])
        errors, stds = moments[..., 0] - truth, moments[..., 1]
        relative_errors = np.sqrt(np.square(errors).mean(axis=0)) / truth.std(axis=0)
        return [
            {
                "step": steps,
                "prediction_error": float(relative_errors.mean()),
                "coverage": float((np.abs(errors) <= _HALF_WIDTH * stds).mean()),
                "cpu_seconds": watch.cpu_seconds,
            }
        ]
