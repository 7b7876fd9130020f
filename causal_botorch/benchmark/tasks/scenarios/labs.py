"""Simulated labs that each break one assumption of the linear model, or none, or all."""

import networkx as nx
import numpy as np

from ....simulation import LinearGaussianSystem
from .outside import Simulator
from .scenario import Scenario

FAULTS = ("edges", "feedback", "labels", "saturation", "hidden-causes", "meter-noise", "drift", "outliers")
_VARIABLES, _LEVERS, _CONTROLS, _SAMPLES = 12, 4, 100, 20


class Lab(Simulator):
    """Twelve variables of variance 1 in a random graph, four of which have a lever labelled with a shift of 2.

    The same generator gives the same lab, whatever its `faults`.
    """

    def __init__(self, rng: np.random.Generator, faults: tuple[str, ...]) -> None:
        p, system = (
            _VARIABLES,
            LinearGaussianSystem.random(_VARIABLES, edge_probability=0.3, seed=int(rng.integers(2**31))),
        )
        self.variables, self.faults = list(system.graph), faults
        self._weights, self._noise = nx.to_numpy_array(system.graph).T, np.sqrt([*system.noise_variance.values()])
        shifted, efficacy = rng.choice(p, _LEVERS, replace=False), rng.uniform(0.5, 1.3, _LEVERS)
        self.levers = {f"lever{j}": {self.variables[i]: 2.0} for j, i in enumerate(shifted)}
        self._effects = 2 * np.eye(p)[:, shifted] * (efficacy if "labels" in faults else 1.0)
        self._hidden = 0.5 * self._noise[:, None] * rng.normal(size=(p, 2)) * ("hidden-causes" in faults)
        self.graph, edges = nx.DiGraph(system.graph), list(system.graph.edges)
        for k, place in enumerate(rng.permutation(len(edges))[: round(len(edges) * 2 / 7) * ("edges" in faults)]):
            self.graph.remove_edge(*edges[place])
            if k % 2 and not nx.has_path(self.graph, *edges[place]):
                self.graph.add_edge(*edges[place][::-1])
        paths = np.argwhere(nx.to_numpy_array(nx.transitive_closure_dag(system.graph), weight=None))
        for (cause, effect), sign in zip(rng.permutation(paths)[:3], rng.choice([-1, 1], 3), strict=False):
            self._weights[cause, effect] += 0.2 * sign * ("feedback" in faults)
        # The true mean of a curved lab is that of these cells.
        cells = self._inflow(1000, rng)
        self._cells = np.vstack([cells, -cells]) if "saturation" in faults else np.zeros((1, p))

    def _inflow(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return self._noise * rng.normal(size=(n, _VARIABLES)) + rng.normal(size=(n, 2)) @ self._hidden.T

    def _settle(self, inflow: np.ndarray) -> np.ndarray:
        if "saturation" not in self.faults:
            return np.linalg.solve(np.eye(_VARIABLES) - self._weights, inflow.T).T
        values = inflow
        for _ in range(40 if "feedback" in self.faults else _VARIABLES):
            values = inflow + 2 * np.tanh(values / 2) @ self._weights.T
        return values

    def means(self, doses: np.ndarray) -> np.ndarray:
        return self._settle(self._cells + self._effects @ doses).mean(0)

    def samples(self, doses: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
        values = self._settle(self._inflow(n, rng) + self._effects @ doses)
        errors = {
            "meter-noise": 0.3 * rng.normal(size=values.shape),
            "drift": 0.1 * rng.normal(size=_VARIABLES),
            "outliers": 5 * rng.normal(size=values.shape) * (rng.random(values.shape) < 0.01),
        }
        return values + sum(error for fault, error in errors.items() if fault in self.faults)


def lab(rng: np.random.Generator, *faults: str) -> Scenario:
    system = Lab(rng, faults)
    return system.posed(system.graph.edges, rng.uniform(-0.8, 0.8, _LEVERS), _SAMPLES, _CONTROLS)
