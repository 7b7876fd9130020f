"""CIV as the Methods of Zhang et al. (2023) describe it, in NumPy: the baseline of the timings."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import networkx as nx
import numpy as np
import pandas as pd
from scipy.optimize import minimize

from ...campaign.problem import Problem
from ...definition.levers import Setting
from ..harness.task import Choice


class Recipe:
    """Dense `p x p x p` posterior blocks, and SLSQP with finite differences from the paper's two starts.

    It takes the paper's case: a unit lever on each variable, the unit ball, known noise and no intercept.

    Attributes:
        converge: If False, SLSQP has the unscaled objective and SciPy's default tolerances, as the authors run it,
            and often stops early. If True, it has the share that remains and a tight tolerance.
    """

    known_noise: ClassVar[bool] = True
    converge: ClassVar[bool] = False

    def __init__(self, problem: Problem, seed: int) -> None:
        self._names, self._n = list(problem.variables), problem.n_samples
        self._target = np.array([*problem.target.values()])
        self._noise = np.array([problem.noise_variance[name] for name in self._names])
        parents = nx.to_numpy_array(problem.graph, weight=None).T
        p = len(parents)
        self._weights, self._blocks = np.zeros((p, p)), parents[:, :, None] * np.eye(p)
        start = np.random.default_rng(seed).normal(size=p)
        self._last = start / np.linalg.norm(start)

    def observe(self, setting: Mapping[Any, float], samples: pd.DataFrame) -> None:
        """Lemma 1, a sample at a time. The columns are in the graph's order."""
        self._last = np.array([setting.get(name, 0.0) for name in self._names])
        for x in samples.to_numpy():
            gain = self._blocks @ x
            scaled = gain / (1 + gain @ x)[:, None]
            self._weights += scaled * (x - self._last - self._weights @ x)[:, None]
            self._blocks -= scaled[:, :, None] * gain[:, None, :]

    def _estimate(self) -> np.ndarray:
        return self._target - self._weights @ self._target

    def objective(self) -> Callable[[np.ndarray], float]:
        """The paper's `h` of a setting, with all that does not depend on the setting contracted once."""
        p, n, noise = len(self._target), self._n, self._noise
        total = np.linalg.inv(np.eye(p) - self._weights)
        towards = self._blocks @ self._target
        now = towards @ self._target
        square = 2 * noise**2
        linear = 2 * square / n + 4 * noise * (self._estimate() ** 2 + 1 / p)
        flat = self._blocks.reshape(p * p, p)

        def h(setting: np.ndarray) -> float:
            mean = total @ setting
            u = now - (towards @ mean) ** 2 / (1 / n + (flat @ mean).reshape(p, p) @ mean)
            return (square * u + linear) @ u

        return h

    def suggest(self) -> list[Setting]:
        h = self.objective()
        unit = (h(0 * self._last) or 1.0) if self.converge else 1.0
        options = {"ftol": 1e-9, "maxiter": 1000} if self.converge else {}
        ball = {"type": "ineq", "fun": lambda a: 1 - a @ a}
        ends = [
            minimize(lambda a: h(a) / unit, start, method="SLSQP", constraints=ball, options=options).x
            for start in (self._last, self._estimate())
        ]
        best = min((end / max(1.0, np.linalg.norm(end)) for end in ends), key=h)
        return [dict(zip(self._names, best.tolist(), strict=True))]

    def recommend(self) -> Choice:
        return Choice(dict(zip(self._names, self._estimate().tolist(), strict=True)))


class ConvergedRecipe(Recipe):
    """The recipe, run to convergence."""

    converge = True
