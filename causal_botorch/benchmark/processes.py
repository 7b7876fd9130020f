"""Simulated processes with intermediate metrics and an outcome constraint, each run as an Ax experiment."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from time import perf_counter
from typing import Any, ClassVar

import networkx as nx
import numpy as np
from scipy.stats import qmc

from .task import Row, Streams, Task

Values = Mapping[str, Any]
# Of each metric's standard deviation over the space.
_NOISE = 0.02


def _ours(client: Any, graph: nx.DiGraph, seed: int) -> Callable[[], Values]:
    from ..ax import causal_generation_strategy, recommended_parameters

    client.set_generation_strategy(causal_generation_strategy(graph, seed=seed))
    return partial(recommended_parameters, client)


def _stock(client: Any, graph: nx.DiGraph, seed: int) -> Callable[[], Values]:
    client.configure_generation_strategy(initialization_random_seed=seed)
    return lambda: client.get_best_parameterization()[0]


@dataclass(frozen=True, eq=False)
class Process(Task):
    """Maximize the last metric and keep `limited` low. Its limit cuts off the best of all settings.

    A method is a function of a client, the graph and a seed. It gives the client a strategy, and returns a function
    that says which parameters to apply.

    Attributes:
        rates: Six factors near 1, which tell one system from the next.
    """

    rates: np.ndarray

    kind: ClassVar[str] = "process"
    parameters: ClassVar[dict[str, tuple[float, float, str]]]
    parents: ClassVar[dict[str, list[str]]]
    limited: ClassVar[str]

    @classmethod
    def drawn(cls, rng: np.random.Generator) -> "Process":
        return cls(np.exp(rng.uniform(-0.4, 0.4, 6)))

    @abstractmethod
    def means(self, **parameters: Any) -> tuple[Any, ...]:
        """The true metrics in the order of `parents`, for numbers or arrays."""

    def known_methods(self) -> Mapping[str, Any]:
        return {"auto": _ours, "stock-ax": _stock}

    def content(self) -> Any:
        return [type(self).__name__, self.rates]

    @cached_property
    def _survey(self) -> tuple[np.ndarray, float, float, float]:
        """Each metric's noise, the limit, and the best and the median objective within it."""
        doses = {}
        for (name, (low, high, kind)), u in zip(
            self.parameters.items(), qmc.Sobol(len(self.parameters), seed=0).random(2**19).T, strict=True
        ):
            scales = {"log": low * (high / low) ** u, "int": np.floor(low + (high + 1 - low) * u)}
            doses[name] = scales.get(kind, low + (high - low) * u)
        means = np.array(self.means(**doses))
        limited, objective = means[list(self.parents).index(self.limited)], means[-1]
        limit = round(float(min(0.6 * limited[objective.argmax()], np.median(limited))), 4)
        allowed = objective[limited <= limit]
        return _NOISE * means.std(1), limit, allowed.max(), float(np.median(allowed))

    def _client(self, seed: int) -> Any:
        from ax.api.client import Client
        from ax.api.configs import RangeParameterConfig

        client = Client(random_seed=seed)
        client.configure_experiment(
            [
                RangeParameterConfig(
                    name, (low, high), "int" if kind == "int" else "float", scaling="log" if kind == "log" else None
                )
                for name, (low, high, kind) in self.parameters.items()
            ]
        )
        client.configure_optimization(list(self.parents)[-1], [f"{self.limited} <= {self._survey[1]}"])
        return client

    def play(self, method: Any, steps: int, streams: Streams) -> list[Row]:
        (noise, limit, best, typical), client, rows = self._survey, self._client(streams.seed), []
        graph = nx.DiGraph((parent, metric) for metric, parents in self.parents.items() for parent in parents)
        recommend = method(client, graph, streams.seed)
        for step in range(1, steps + 1):
            start = perf_counter()
            ((index, arm),) = client.get_next_trials(1).items()
            seen = np.array(self.means(**arm)) + noise * streams.rng("noise", step).normal(size=len(noise))
            client.complete_trial(index, dict(zip(self.parents, seen.tolist(), strict=True)))
            seconds = perf_counter() - start
            # With no arm that keeps the limit, Ax names none and fails an assertion. The newest stands in.
            with suppress(AssertionError):
                arm = recommend()
            means = dict(zip(self.parents, self.means(**arm), strict=True))
            regret = max(0.0, best - list(means.values())[-1]) / (best - typical)
            feasible = float(means[self.limited] <= limit)
            rows.append({"step": step, "seconds": seconds, "regret": float(regret), "feasible": feasible})
        return rows


class Reactor(Process):
    """Heat, catalyst and more passes convert more of the feed, and also make tar. Each pass loses some product."""

    parameters: ClassVar = {"heat": (150, 220, "float"), "catalyst": (0.01, 1, "log"), "passes": (1, 6, "int")}
    parents: ClassVar = {
        "rate": ["heat", "catalyst"],
        "conversion": ["rate", "passes"],
        "tar": ["conversion", "heat"],
        "recovered": ["conversion", "tar", "passes"],
    }
    limited = "tar"

    def means(self, **parameters: Any) -> tuple[Any, ...]:
        (heat, catalyst, passes), r = (parameters[name] for name in self.parameters), self.rates
        # Too much catalyst clumps.
        rate = 0.6 * r[0] * np.exp(r[1] * (heat - 185) / 30) * catalyst / (0.1 * r[2] + catalyst + 4 * catalyst**2)
        conversion = 1 - np.exp(-rate * passes)
        tar = 0.08 * r[3] * conversion**2 * np.exp(r[4] * (heat - 185) / 35)
        return rate, conversion, tar, (conversion - tar) * (1 - 0.05 * r[5]) ** passes


class Culture(Process):
    """Feed and days grow cells, at their own pH. With little oxygen they make lactate, which lowers the titer."""

    parameters: ClassVar = {
        "feed": (0.1, 10, "log"),
        "days": (3, 12, "int"),
        "pH": (6.5, 7.5, "float"),
        "oxygen": (0.1, 0.9, "float"),
    }
    parents: ClassVar = {
        "growth": ["feed", "pH"],
        "biomass": ["growth", "days"],
        "lactate": ["biomass", "feed", "oxygen"],
        "titer": ["biomass", "lactate", "oxygen"],
    }
    limited = "lactate"

    def means(self, **parameters: Any) -> tuple[Any, ...]:
        (feed, days, ph, oxygen), r = (parameters[name] for name in self.parameters), self.rates
        growth = 0.7 * r[0] * feed / (r[1] + feed) * np.exp(-np.square((ph - 7 - 0.6 * np.log(r[2])) / 0.5))
        biomass = 10 / (1 + 20 * np.exp(-growth * days))
        lactate = 0.3 * r[3] * biomass * np.sqrt(feed) * (1.1 - oxygen)
        stress = np.exp(-np.square((oxygen - 0.4 * r[4]) / 0.5))
        return growth, biomass, lactate, biomass * stress / (1 + 0.1 * r[5] * lactate)
