"""A causal graph in which the question is which variables to hold, and at what values."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import scipy.special
import scipy.stats

from ...campaign.loop import Campaign
from ...campaign.problem import Problem
from ...definition.criteria import Minimize
from ...definition.levers import Clamp, Setting
from ...spaces.continuous import Box
from ..harness.task import Row, Streams, Task, objective_covered, trials
from ..methods.ax import StockAxLearner

_EDGES = ["FA", "BC", "CD", "AE", "CE", "DY", "EY"]
_BOUNDS = {"B": (-5.0, 4.0), "D": (-5.0, 5.0), "E": (-6.0, 3.0)}
_BEST = {"hold B": -5.0, "hold D": 3.343}
_SAMPLES = 100
# The noises of F, A, B, C, D, E and Y, the two hidden causes, and Y's own copies of those.
_NOISES = 11
# A true mean is the average over 2 to this power of quasi-random samples.
_LOG_TRUE_SAMPLES = 16


def _simulated(setting: Mapping[Any, float], normals: np.ndarray, *, confounded: bool) -> dict[str, np.ndarray]:
    """The variables of `n` samples, given their `n x 11` standard normals."""
    noise = dict(zip(["F", "A", "B", "C", "D", "E", "Y", "U1", "U2", "V1", "V2"], normals.T, strict=True))

    def unless_held(name: str, mean: np.ndarray) -> np.ndarray:
        held = setting.get(f"hold {name}")
        return mean + noise[name] if held is None else np.full(len(normals), held)

    F = noise["F"]
    A = F**2 + noise["U1"] + noise["A"]
    B = unless_held("B", noise["U2"])
    C = np.exp(-B) + noise["C"]
    D = unless_held("D", np.exp(-C) / 10)
    E = unless_held("E", np.cos(A) + C / 10)
    hidden = noise["U1"] + np.exp(-noise["U2"]) if confounded else noise["V1"] + np.exp(-noise["V2"])
    Y = np.cos(D) - D / 5 + np.sin(E) - E / 4 + hidden + noise["Y"]
    return {"F": F, "A": A, "B": B, "C": C, "D": D, "E": E, "Y": Y}


@cache
def _quasi_normals() -> np.ndarray:
    return scipy.special.ndtri(scipy.stats.qmc.Sobol(_NOISES, seed=0).random_base2(_LOG_TRUE_SAMPLES))


def true_mean(setting: Mapping[Any, float]) -> float:
    """The mean of Y under a setting. Hidden causes make no difference to it."""
    return float(_simulated(setting, _quasi_normals(), confounded=False)["Y"].mean())


@dataclass(frozen=True)
class HeldGraph(Task):
    """The synthetic graph of Aglietti et al. (2020). The mean of Y is minimized by holding any of B, D and E.

    It is best to hold B and D, and to leave E alone. Regret is in the units of Y.

    Attributes:
        logged: How many samples of the untouched system are there at the start.
        experiments: How many a run has, if the suite has at least so many steps.
        confounded: Whether two hidden causes act on Y and on its ancestors. Otherwise Y has copies of its own.
    """

    kind = "process"
    logged: int
    experiments: int
    confounded: bool = True

    @property
    def problem(self) -> Problem:
        """What a method is told."""
        levers = {f"hold {name}": {name: Clamp()} for name in _BOUNDS}
        lower, upper = zip(*_BOUNDS.values(), strict=True)
        space = Box(lower, upper)
        return Problem(nx.DiGraph(map(tuple, _EDGES)), {"Y": Minimize()}, levers, space, n_samples=_SAMPLES)

    def sample(self, setting: Mapping[Any, float], count: int, rng: np.random.Generator) -> pd.DataFrame:
        """So many samples under a setting."""
        return pd.DataFrame(_simulated(setting, rng.normal(size=(count, _NOISES)), confounded=self.confounded))

    def known_methods(self) -> Mapping[str, Any]:
        return {"auto": Campaign, "stock-ax": StockAxLearner}

    def runs(self, name: str, method: Any, runs: int) -> int:
        return runs if method in (Campaign, StockAxLearner) else 0

    def play(self, method: Any, steps: int, streams: Streams, first: int = 1) -> list[Row]:
        def measure(setting: Setting, step: int) -> pd.DataFrame:
            return self.sample(setting, _SAMPLES, streams.rng("noise", step))

        learner = method(self.problem, seed=streams.seed)
        learner.observe({}, self.sample({}, self.logged, streams.rng("noise", 0)))
        return trials(learner, measure, _scores, min(steps, self.experiments), min(first, self.experiments))


def _scores(recommendation: Any) -> Row:
    truth = true_mean(recommendation.setting)
    row = {"regret": truth - true_mean(_BEST), "right_holds": float(recommendation.setting.keys() == _BEST.keys())}
    return row | objective_covered(recommendation, truth)
