"""Simulators that other people wrote, with doses from -1 to 1 and the control at 0."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import redirect_stderr, redirect_stdout
from functools import cache
from importlib import import_module
from importlib.resources import files
from io import StringIO
from itertools import pairwise
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from scipy.stats import qmc

from ....campaign.problem import Problem
from ....definition.criteria import Minimize
from ....errors import InputError
from ....spaces.continuous import Box
from .scenario import Scenario


def _simulator(module: str, package: str) -> Any:
    try:
        # One of them greets whoever imports it.
        with redirect_stdout(StringIO()), redirect_stderr(StringIO()):
            return import_module(module)
    except ImportError:
        raise InputError(f'This task needs {package}: install the extra "benchmark", or leave the task out.') from None


class Simulator(ABC):
    """A system for a `Scenario`, whose doses and means are arrays in the order of `levers` and `variables`."""

    levers: Mapping[str, Any]
    variables: list[str]
    noise: float | np.ndarray = 0.0

    @abstractmethod
    def means(self, doses: np.ndarray) -> np.ndarray:
        """The `p` true means under `d` doses."""

    def samples(self, doses: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
        """`n x p`. By default the means, with normal errors whose standard deviations are `noise`."""
        return rng.normal(self.means(doses), self.noise, (n, len(self.variables)))

    def _doses(self, setting: Mapping[Any, float]) -> np.ndarray:
        return np.array([setting.get(name, 0.0) for name in self.levers])

    def mean(self, setting: Mapping[Any, float]) -> pd.Series:
        return pd.Series(self.means(self._doses(setting)), index=self.variables)

    def sample(self, setting: Mapping[Any, float], n: int = 1, *, seed: Any = None) -> pd.DataFrame:
        return pd.DataFrame(self.samples(self._doses(setting), n, np.random.default_rng(seed)), columns=self.variables)

    def posed(self, edges: Any, doses: np.ndarray, n_samples: int, control: int, **options: Any) -> Scenario:
        """The scenario whose target is the mean under `d` doses."""
        graph = nx.empty_graph(self.variables, nx.DiGraph)
        graph.add_edges_from(edges)
        target = pd.Series(self.means(doses), index=self.variables)
        return Scenario(
            self, Problem(graph, target, self.levers, Box(-1, 1), n_samples, **options), control=control, claims=True
        )


class LightTunnel(Simulator):
    """The light tunnel of Gamella, Peters and Bühlmann's causal chambers, with its makers' calibration, rounded."""

    levers = {name: {} for name in ("red", "green", "blue", "pol_1", "pol_2")}
    variables = ["ir_1", "vis_1", "ir_2", "vis_2", "ir_3", "vis_3", "current", "angle_1", "angle_2"]

    def __init__(self) -> None:
        self._tunnel = _simulator("causalchamber.simulators.lt", "causalchamber").Deterministic(
            S=np.array([[4.342, 2.859, 1.916], [0.894, 1.587, 2.685]]),
            Ts=np.array([0.427, 0.412, 0.467]),
            Tp=np.array([0.291, 0.296, 0.305]),
            Tc=np.array([0.0043, 0.0145, 0.0204]),
            Q=np.array([0.1283, 0.1287, 0.1308]),
            d1=0.1,
            d2=0.17,
            d3=0.25,
            C0=58.13,
            A=1.4226,
            a1=506.8,
            a2=511,
        )
        self.scale = self._run(2 * qmc.Sobol(5, seed=0).random(4096) - 1).std(0)
        self.noise = 0.1 * self.scale

    def _run(self, doses: np.ndarray) -> np.ndarray:
        inputs = pd.DataFrame([128, 128, 128, 0, 45] + doses * [127, 127, 127, 45, 45], columns=list(self.levers))
        fixed = {"v_": 5.0, "t_": 3.0, "diode_ir": 2.0, "diode_vis": 1.0}
        for start, value in fixed.items():
            inputs = inputs.assign(**{name: value for name in self._tunnel.inputs_names if name.startswith(start)})
        return np.stack(self._tunnel.simulate_from_inputs(inputs), -1)

    def means(self, doses: np.ndarray) -> np.ndarray:
        return self._run(doses[None])[0]


def light_tunnel(rng: np.random.Generator) -> Scenario:
    tunnel = LightTunnel()
    return tunnel.posed([], rng.uniform(-0.8, 0.8, 5), 10, 10, scale=tunnel.scale)


# By lever, the rate constants that it multiplies, and their published values.
_RATES = [
    {("MAPKKK activation", "V1"): 2.5},
    {("phosphorylation of MAPKK", "k3"): 0.025, ("phosphorylation of MAPKK-P", "k4"): 0.025},
    {("phosphorylation of MAPK", "k7"): 0.025},
    {("phosphorylation of MAPK-P", "k8"): 0.025},
]
_CELL_SPREAD = 0.1


@cache
def _cascade() -> tuple[Any, Any]:
    # One for each process, since COPASI's objects cannot be sent to a worker.
    basico = _simulator("basico", "copasi-basico")
    return basico, basico.load_model(str(files("basico") / "data" / "BIOM10-fit.cps"))


class Mapk(Simulator):
    """Kholodenko's MAPK cascade, which oscillates. A sample is one cell's log mean over an hour.

    A dose `u` multiplies rates by `2^u`, and each cell's rates vary.
    """

    levers = {"V1": {"MAPKKK-P": 0.7}, "k3": ["MAPKK-P", "MAPKK-PP"], "k7": ["MAPK-P"], "k8": ["MAPK-PP"]}
    variables = ["MAPKKK-P", "MAPKK-P", "MAPKK-PP", "MAPK-P", "MAPK-PP"]

    def _cell(self, logs: np.ndarray) -> np.ndarray:
        basico, model = _cascade()
        for rates, factor in zip(_RATES, np.exp(logs), strict=True):
            for (reaction, name), value in rates.items():
                model.getModel().getReaction(reaction).setParameterValue(name, value * factor)
        # COPASI ignores a changed rate until this is called.
        model.getModel().updateInitialValues(basico.COPASI.CCore.Framework_Concentration)
        course = basico.run_time_course(duration=3600, intervals=120, model=model)
        return np.log(course[self.variables].to_numpy().mean(0))

    def means(self, doses: np.ndarray) -> np.ndarray:
        # Eight cells that have the first three moments of all cells.
        cells = np.log(2) * doses + 2 * _CELL_SPREAD * np.vstack([np.eye(4), -np.eye(4)])
        return np.mean([self._cell(logs) for logs in cells], 0)

    def samples(self, doses: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
        cells = np.log(2) * doses + _CELL_SPREAD * rng.normal(size=(n, 4))
        return np.array([self._cell(logs) for logs in cells]) + 0.02 * rng.normal(size=(n, 5))


def mapk(rng: np.random.Generator) -> Scenario:
    top, single, double, last_single, last = Mapk.variables
    edges = [(top, single), (top, double), (single, double), (double, last_single), (double, last), (last_single, last)]
    return Mapk().posed(edges, rng.uniform(-0.8, 0.8, 4), 10, 10)


class Epidemic(Simulator):
    """The calibration problem of Astudillo and Frazier (2021): the percentage infected, of two groups in three periods.

    The doses set the contact rates `b[t, i, j]` and the recovery rate `g`, from 0 to 1.
    """

    variables = [f"I{t}_{i}" for t in range(3) for i in range(2)]
    levers = {f"b{t}_{i}{j}": {f"I{t}_{i}": 0.5} for t, i, j in np.ndindex(3, 2, 2)} | {
        "g": dict.fromkeys(variables, -0.5)
    }

    def means(self, doses: np.ndarray) -> np.ndarray:
        rates, path = (doses + 1) / 2, [np.array([0.01, 0.01])]
        for contacts in rates[:-1].reshape(3, 2, 2):
            path.append((1 - rates[-1]) * path[-1] + (1 - path[-1]) * (contacts @ path[-1]))
        return 100 * np.concatenate(path[1:])


def epidemic(rng: np.random.Generator) -> Scenario:
    rates = np.array([0.3, 0.05, 0.1, 0.7, 0.6, 0.05, 0.1, 0.8, 0.2, 0.05, 0.1, 0.2, 0.5])
    edges = [(f"I{t}_{j}", f"I{t + 1}_{i}") for t, i, j in np.ndindex(2, 2, 2)]
    return Epidemic().posed(edges, 2 * rates - 1, 1, 1)


class Minimized(Simulator):
    """A function network whose last variable is to be minimized. Its edges start at the levers, which are inputs."""

    edges: list[tuple[str, str]]
    least: float

    def scenario(self, n_samples: int = 1) -> Scenario:
        problem = Problem(
            nx.DiGraph(self.edges), {self.variables[-1]: Minimize()}, list(self.levers), Box(-1, 1), n_samples
        )
        return Scenario(self, problem, control=n_samples, best=self.least)


class Rosenbrock(Minimized):
    """As in Astudillo and Frazier (2021): five inputs from -2 to 2, and a chain of four partial sums."""

    levers = {f"x{k}": {} for k in range(5)}
    variables = [f"y{k}" for k in range(4)]
    edges = [(f"x{k + j}", f"y{k}") for k in range(4) for j in range(2)] + [*pairwise(variables)]
    least = 0.0

    def means(self, doses: np.ndarray) -> np.ndarray:
        x = 2 * doses
        return np.cumsum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


class Dropwave(Minimized):
    """From the same authors: two inputs from -5.12 to 5.12, their distance from `center`, and a wave of that."""

    def __init__(self, center: np.ndarray) -> None:
        self.levers, self.variables, self.least = {"x0": {}, "x1": {}}, ["radius", "wave"], -1.0
        self.edges, self._center = [("x0", "radius"), ("x1", "radius"), ("radius", "wave")], center

    def means(self, doses: np.ndarray) -> np.ndarray:
        radius = 5.12 * np.linalg.norm(doses - self._center)
        return np.array([radius, -(1 + np.cos(12 * radius)) / (2 + radius**2 / 2)])


class ToyGraph(Minimized):
    """Of Aglietti et al. (2020): `X -> Z -> Y` with standard normal noises, where `Z` is held from -5 to 20."""

    noise = 1.0

    def __init__(self) -> None:
        self.levers, self.variables, self.edges = {"Z": {}}, ["X", "Y"], [("X", "Z"), ("Z", "Y")]
        self.least = float(min(self.means(np.array([dose]))[1] for dose in np.linspace(-1, -0.7, 3001)))

    def means(self, doses: np.ndarray) -> np.ndarray:
        z = 7.5 + 12.5 * doses[0]
        return np.array([0.0, np.cos(z) - np.exp(-z / 20)])


def dropwave(rng: np.random.Generator) -> Scenario:
    # The published optimum is the middle, which the control would give away.
    return Dropwave(rng.uniform(-0.5, 0.5, 2)).scenario()
