"""Linear Gaussian systems to try the library on."""

from collections.abc import Hashable, Mapping
from typing import Any, Literal

import networkx as nx
import numpy as np
import pandas as pd
import torch
from scipy.linalg import solve_triangular
from torch import Tensor

from . import validation
from .definition.graph import Dag
from .definition.levers import Levers, LeverSpec, Setting
from .definition.observations import index_of
from .errors import InputError
from .models.propagation import Propagator, plan_stages


def _generator(seed: Any) -> np.random.Generator:
    if seed is None or isinstance(seed, np.random.Generator):
        return np.random.default_rng(seed)
    return np.random.default_rng(validation.whole("seed", seed, least=0))


class LinearGaussianSystem:
    """The system `x = intercept + B x + D s + noise`, with its true parameters.

    Args:
        graph: A `networkx.DiGraph` whose edges have a "weight".
        noise_variance, intercept: One number, one for each variable in order, or a dict.
        levers: What the levers really do, as in `Problem`. By default one lever per variable.
        seed: The seed of the noise in `sample`.

    Attributes:
        graph: The true graph, with its weights.

    Raises:
        InputError: If the graph has a cycle or an edge with no weight, or a lever's effect has no size.

    Example:
        >>> lab = cb.LinearGaussianSystem(nx.DiGraph([("raf", "mek", {"weight": 0.5})]), seed=0)
        >>> lab.mean({"raf": 2.0}).to_dict()
        {'raf': 2.0, 'mek': 1.0}
        >>> lab.sample({"raf": 2.0}, 20).shape
        (20, 2)
    """

    def __init__(
        self,
        graph: nx.DiGraph,
        *,
        noise_variance: Any = 1.0,
        intercept: Any = 0.0,
        levers: LeverSpec | None = None,
        seed: int | np.random.Generator | None = None,
    ) -> None:
        dag = Dag(graph)
        names, edges = dag.variables, [(dag.variables[a], dag.variables[b]) for a, b in dag.edges]
        weights = [validation.number(f"The weight of {a!r} -> {b!r}", graph[a][b].get("weight")) for a, b in edges]
        self.graph = nx.freeze(nx.DiGraph(graph))
        self.lever_table, self._order = Levers(names, levers), [i for level in dag.levels for i in level]
        if len(self.lever_table.sites[0]):
            raise InputError("A simulated lever needs the size of each effect: give it as {variable: shift}.")
        self._columns = index_of(names).rename(None)
        self._noise = names.positive_vector("noise_variance", noise_variance, default=None)
        self._intercept = names.vector("intercept", intercept, default=0.0)
        stages = plan_stages(dag, set(self.lever_table.clamps[1].tolist()), self._noise.device)
        self._propagate = Propagator(stages, self._noise.new_tensor(weights))
        self._rng = _generator(seed)

    @classmethod
    def random(
        cls,
        variables: int,
        *,
        kind: Literal["erdos-renyi", "path"] = "erdos-renyi",
        edge_probability: float = 1.0,
        seed: int | None = None,
    ) -> "LinearGaussianSystem":
        """Draw a system as in the appendix of Zhang et al. (2023), with the variables "x0", "x1", ...

        The edges follow a random order. Weights are uniform on +-[0.25, 1] and the noise variances are 1. Then each
        variable is rescaled to variance 1. The default is a complete graph.

        Args:
            variables: The number of variables.
            kind: "erdos-renyi", or "path" for a graph whose edges form one path.
            edge_probability: For "erdos-renyi", the chance that two variables are joined.
            seed: The seed of the system, and of its noise.

        Returns:
            A system with one lever for each variable.

        Raises:
            InputError: If an argument is out of range, or the graph is so large and dense that its noise underflows.
        """
        p, rng = validation.whole("variables", variables), _generator(seed)
        if not 0 <= validation.number("edge_probability", edge_probability) <= 1:
            raise InputError(f"edge_probability must be between 0 and 1, got {edge_probability}.")
        if kind not in ("erdos-renyi", "path"):
            raise InputError(f'kind must be "erdos-renyi" or "path", got {kind!r}.')
        present = np.tril(rng.random((p, p)) < edge_probability, -1)
        if kind == "path":
            along, present = rng.permutation(p), np.zeros((p, p), dtype=bool)
            present[np.maximum(along[1:], along[:-1]), np.minimum(along[1:], along[:-1])] = True
        B = present * rng.uniform(0.25, 1, (p, p)) * rng.choice([-1, 1], (p, p))
        with np.errstate(over="ignore", invalid="ignore"):
            std = np.linalg.norm(solve_triangular(np.eye(p) - B, np.eye(p), lower=True), axis=1)
        if not (std < 1e100).all():
            raise InputError(f"A graph of {p} variables this dense has noise too small for float64 to hold.")
        B, noise = B * std / std[:, None], std**-2
        names = [f"x{i}" for i in rng.permutation(p)]
        graph = nx.empty_graph((f"x{i}" for i in range(p)), nx.DiGraph)
        graph.add_weighted_edges_from((names[k], names[i], float(B[i, k])) for i, k in np.argwhere(present))
        return cls(graph, noise_variance=dict(zip(names, noise, strict=True)), seed=rng)

    @property
    def noise_variance(self) -> dict[Hashable, float]:
        """Each variable's own noise variance."""
        return dict(zip(self.graph, self._noise.tolist(), strict=True))

    @property
    def intercept(self) -> dict[Hashable, float]:
        """Each variable's intercept."""
        return dict(zip(self.graph, self._intercept.tolist(), strict=True))

    def random_setting(
        self, active: int, *, radius: float = 1.0, downstream: bool = False, seed: int | None = None
    ) -> Setting:
        """Draw a setting, such as the optimum of a simulated problem.

        Args:
            active: How many levers it uses.
            radius: The Euclidean norm of its doses.
            downstream: Whether to use the levers of the most downstream variables, in place of random ones.
            seed: The seed of the draw.

        Returns:
            `{lever: dose}`.

        Raises:
            InputError: If there are too few levers, one of them clamps, or `downstream` is asked of levers of your own.
        """
        levers, rng = self.lever_table, _generator(seed)
        if validation.whole("active", active) > len(levers):
            raise InputError(f"active is {active}, but the system has {len(levers)} levers.")
        if levers.has_clamps or (downstream and not levers.is_default):
            raise InputError("random_setting needs levers that shift, and with downstream the default ones.")
        chosen = self._order[-active:] if downstream else rng.choice(len(levers), active, replace=False).tolist()
        doses = rng.normal(size=active)
        doses *= validation.positive("radius", radius) / np.linalg.norm(doses)
        return {levers.names[j]: dose for j, dose in sorted(zip(chosen, doses.tolist(), strict=True))}

    def _values(self, X: Tensor, normals: Tensor | None = None) -> Tensor:
        inflow = self._intercept + self.lever_table.shift(X)
        return self._propagate(
            inflow if normals is None else inflow + normals * self._noise.sqrt(), self.lever_table.clamp(X)
        )

    def mean(self, setting: Mapping[Any, float]) -> pd.Series:
        """Work out the true mean under a setting.

        Args:
            setting: `{lever: dose}`, where an absent lever is 0.

        Returns:
            The mean of each variable.

        Raises:
            InputError: If a name is no lever.
        """
        return pd.Series(self._values(self.lever_table.row(setting)[None])[0].numpy(), index=self._columns)

    def sample(
        self, setting: Mapping[Any, float], n: int = 1, *, seed: int | np.random.Generator | None = None
    ) -> pd.DataFrame:
        """Simulate an experiment.

        Args:
            setting: `{lever: dose}`, where an absent lever is 0.
            n: The number of samples.
            seed: The seed or generator of the noise. With none, the noise goes on from the last call.

        Returns:
            A row for each sample, and a column for each variable.

        Raises:
            InputError: If a name is no lever.
        """
        rng = self._rng if seed is None else _generator(seed)
        X = self.lever_table.row(setting)[None]
        normals = torch.from_numpy(rng.normal(size=(validation.whole("n", n), len(self._columns))))
        return pd.DataFrame(self._values(X, normals).numpy(), columns=self._columns)

    def __call__(self, X: Tensor) -> Tensor:
        """Simulate one sample at each setting.

        Args:
            X: `n x d` settings.

        Returns:
            `n x p` samples.
        """
        settings = self.lever_table.check("X", X)
        normals = torch.from_numpy(self._rng.normal(size=(*settings.shape[:-1], len(self._columns))))
        return self._values(settings.cpu(), normals).to(settings.device)
