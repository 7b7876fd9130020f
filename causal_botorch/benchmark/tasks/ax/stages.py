"""A process of three random stages, and the slips that people make in drawing its graph."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.stats import qmc

from ...methods.ax import Parameters
from .equations import Equations

_INPUTS = [f"x{i}" for i in range(6)]
_CAUSES = {"a": ["x0", "x1"], "b": ["a", "x2", "x3"], "c": ["x4", "x5"], "y": ["a", "b", "c"]}
# What the methods are told. A stage that a graph lacks is not reported to them either.
GRAPHS = {
    "right": _CAUSES,
    "misplaced": _CAUSES | {"a": ["x0"], "c": ["x1", "x4", "x5"]},
    "dead-end": _CAUSES | {"y": ["a", "b"]},
    "unmeasured": {"a": ["x0", "x1", "x4", "x5"], "b": _CAUSES["b"], "y": ["a", "b"]},
    "reversed": _CAUSES | {"a": ["b", "x0", "x1"], "b": ["x2", "x3"]},
    "flat": {"y": _INPUTS},
}
_COSINES = 30
# In standard deviations of a stage's causes.
_LENGTHSCALE = 1.5
_NOISE = 0.02
_STANDARDIZING_SETTINGS = 4096


@dataclass(frozen=True, eq=False)
class _Stage:
    """A sum of random cosines of `k` causes."""

    frequencies: np.ndarray
    phases: np.ndarray
    weights: np.ndarray
    level: float = 0.0
    spread: float = 1.0

    @classmethod
    def drawn(cls, rng: np.random.Generator, causes: np.ndarray) -> "_Stage":
        """One with a mean of 0 and a spread of 1 over these `n x k` causes."""
        frequencies = rng.normal(size=(causes.shape[-1], _COSINES)) / _LENGTHSCALE
        stage = cls(frequencies, rng.uniform(0, 2 * np.pi, _COSINES), rng.normal(size=_COSINES))
        values = stage(causes)
        return replace(stage, level=values.mean(), spread=values.std())

    def __call__(self, causes: np.ndarray) -> np.ndarray:
        return (np.cos(causes @ self.frequencies + self.phases) @ self.weights - self.level) / self.spread


def _standardized(x: Parameters) -> dict[str, Any]:
    return {name: (x[name] - 0.5) * np.sqrt(12) for name in _INPUTS}


def _causes_of(metric: str, values: Mapping[str, Any]) -> np.ndarray:
    return np.stack([values[cause] for cause in _CAUSES[metric]], axis=-1)


@dataclass(frozen=True, eq=False)
class Stages(Equations):
    """Maximize `y = f(a, b, c)`, where `a = f(x0, x1)`, `b = f(a, x2, x3)` and `c = f(x4, x5)`.

    Attributes:
        stages: The function of each metric.
        told: The name of the graph in `GRAPHS` that the methods get.
        sensor_noise: The error in measuring `a`, `b` and `c`. It does not flow downstream.
    """

    stages: Mapping[str, _Stage]
    told: str
    sensor_noise: float

    objective = "y"
    parameters = dict.fromkeys(_INPUTS, (0.0, 1.0))

    @classmethod
    def drawn(cls, rng: np.random.Generator, told: str = "right", sensor_noise: float = _NOISE) -> "Stages":
        settings = qmc.Sobol(len(_INPUTS), seed=0).random(_STANDARDIZING_SETTINGS)
        values = _standardized(dict(zip(_INPUTS, settings.T, strict=True)))
        stages = {}
        for metric in _CAUSES:
            causes = _causes_of(metric, values)
            stages[metric] = _Stage.drawn(rng, causes)
            values[metric] = stages[metric](causes)
        return cls(stages, told, sensor_noise)

    def content(self) -> Any:
        return [type(self).__name__, self.told, self.sensor_noise, [stage.weights for stage in self.stages.values()]]

    @cached_property
    def parents(self) -> Mapping[str, list[str]]:  # type: ignore[override]
        return GRAPHS[self.told]

    def truth(self, x: Parameters) -> dict[str, Any]:
        values = _standardized(x)
        for metric, stage in self.stages.items():
            values[metric] = stage(_causes_of(metric, values))
        return {metric: values[metric] for metric in self.stages}

    @cached_property
    def errors(self) -> Mapping[str, float]:  # type: ignore[override]
        return dict.fromkeys(self.stages, self.sensor_noise) | {self.objective: _NOISE}
