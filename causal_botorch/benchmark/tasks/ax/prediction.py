"""How well a model predicts an Ax task from a few Sobol runs. It costs one fit, where a loop costs one a trial."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...harness.probes import cpu_timed
from ...harness.task import Row, Streams, Task
from ...methods.ax import NoGraph, OneLine
from ...methods.parameter_gp import TableGP, sobol_settings
from .task import AxTask

_NEW_SETTINGS = 128
# In standard deviations: half of a 95% interval.
_HALF_WIDTH = 1.96


@dataclass(frozen=True, eq=False)
class Prediction(Task):
    """Predict a task's objective and limited metrics at new settings, from the settings alone.

    A method is given as many Sobol runs as there are steps. Both measures are means over those metrics.
    """

    task: AxTask

    kind = "prediction"

    def known_methods(self) -> Mapping[str, Any]:
        return {"auto": OneLine, "no-graph": NoGraph, "stock-gp": TableGP}

    def content(self) -> Any:
        return [self.kind, self.task.content()]

    def runs(self, name: str, method: Any, runs: int) -> int:
        return runs if hasattr(method, "predict") else 0

    def play(self, method: Any, steps: int, streams: Streams, first: int = 1) -> list[Row]:
        task = self.task
        model = method(task, streams.seed)
        for step, parameters in enumerate(sobol_settings(task, steps, streams.integer("runs")), 1):
            model.observe(parameters, task.measure(parameters, step, streams.rng("noise", step)))
        settings = sobol_settings(task, _NEW_SETTINGS, streams.integer("new settings"))
        times: Row = {}
        with cpu_timed(times, "cpu_seconds"):
            predictions = model.predict(settings)
        metrics = [task.objective, *task.limits]
        truth = pd.DataFrame(map(task.truth, settings))[metrics].to_numpy()
        moments = np.array([[predicted[metric] for metric in metrics] for predicted in predictions])
        errors, stds = moments[..., 0] - truth, moments[..., 1]
        relative_errors = np.sqrt(np.square(errors).mean(axis=0)) / truth.std(axis=0)
        coverage = float((np.abs(errors) <= _HALF_WIDTH * stds).mean())
        return [{"step": steps, "prediction_error": float(relative_errors.mean()), "coverage": coverage} | times]
