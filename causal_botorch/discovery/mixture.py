"""A BoTorch `Model` that learns the graph as well as its weights."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import networkx as nx
import numpy as np
import torch
from torch import Tensor

from .. import validation
from ..definition.graph import Dag
from ..definition.levers import Levers, LeverSpec
from ..errors import InputError
from ..models.base import Beliefs
from ..models.linear.fit import Fit
from ..models.linear.model import LinearModel
from ..models.linear.posterior import LinearPosterior
from ..models.linear.prior import Prior, fixed_prior
from ..models.linear.structure import Structure
from ..models.posterior import Outputs
from ..models.saving import SavedState
from ..validation import Names
from .mixture_posterior import MixturePosterior
from .pooled import Pooled
from .rules import Rules, as_digraph, as_matrix
from .search import find_graphs
from .unknown import UnknownGraph

FORMAT_VERSION = 1
_COMPONENTS = 10


@dataclass(frozen=True)
class _Found:
    """The graphs that a model averages over."""

    edge_probability: np.ndarray
    weights: list[float]
    edges: list[np.ndarray]
    fits: list[Fit]


class DAGMixtureModel(LinearModel):
    """A weighted set of causal graphs, each with its `DAGBLRModel`.

    The graphs are drawn from their posterior under the interventional BGe score, as in the appendix of
    Zhang et al. (2023). They are found anew after new data, from the sufficient statistics and `seed` alone.

    Args:
        graph: The variables, and what is known about their edges.
        train_X: `n x d` settings, a column for each lever. `n` may be 0, or both tensors left out.
        train_Y: `n x p` samples, with columns in the order of `graph.variables`. NaN is a missing value.
        levers, intercept, learn_effects: As for `DAGBLRModel`.
        noise_variance, prior: As for `DAGBLRModel`. They apply within each graph, and not to its score.
        seed: The seed of the search for graphs.

    Raises:
        InputError: If the graph is not an `UnknownGraph`, a lever is an input, or the tensors have batch dimensions
            or do not fit the variables.

    Example:
        >>> lab = cb.LinearGaussianSystem.random(3, seed=0)
        >>> X = torch.eye(3, dtype=torch.float64).repeat(20, 1)
        >>> model = cb.DAGMixtureModel(cb.UnknownGraph(["x0", "x1", "x2"]), X, lab(X))
        >>> model.edge_probability.shape
        torch.Size([3, 3])
    """

    # None once the graphs are held fixed, in a fantasy or a batch.
    _pooled: Pooled | None
    _cached: _Found | None

    def __init__(
        self,
        graph: UnknownGraph,
        train_X: Tensor | None = None,
        train_Y: Tensor | None = None,
        *,
        levers: LeverSpec | None = None,
        noise_variance: Any = None,
        prior: str | Prior = "auto",
        intercept: bool = True,
        learn_effects: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not isinstance(graph, UnknownGraph):
            raise InputError(
                f"graph must be an UnknownGraph, got {type(graph).__name__}. Use DAGBLRModel for a known one."
            )
        self._graph, self._prior, self._seed = graph, prior, validation.whole("seed", seed, least=0)
        self._options: dict[str, Any] = {"intercept": intercept, "learn_effects": learn_effects}
        Levers(Names("variable", graph), levers)  # Refuses inputs, whose children only a known graph tells.
        empty = as_digraph(graph, as_matrix([0] * len(graph)))
        rows = self._start(empty, train_X, train_Y, levers, noise_variance, _prior_on(prior, empty), **self._options)
        self._options["learn_effects"] = self._fit.structure.learn_effects
        if self.batch_shape:
            raise InputError("train_X and train_Y must have no batch dimensions: graphs are learned from one table.")
        self._pooled, self._cached = Pooled.of(self.lever_table, *rows), None

    @property
    def _found(self) -> _Found:
        if self._cached is None:
            assert self._pooled is not None
            graphs = find_graphs(self._graph, self.lever_table, self._pooled, seed=self._seed, **self._options)
            weights, edges = map(list, zip(*graphs.thinned(_COMPONENTS), strict=True))
            fits = [self._component(matrix, self._pooled) for matrix in edges]
            self._cached = _Found(graphs.edge_probability, weights, edges, fits)
        return self._cached

    def _component(self, edges: np.ndarray, pooled: Pooled) -> Fit:
        graph, shared = as_digraph(self.variables, edges), self._fit
        structure = Structure(Dag(graph), self.lever_table, device=self._like.device, **self._options)
        data = pooled.statistics(structure, shared.data)
        return Fit(structure, fixed_prior(_prior_on(self._prior, graph), structure), shared.known_noise, data)

    @property
    def beliefs(self) -> Beliefs:
        return [(w, fit.belief) for w, fit in zip(self._found.weights, self._found.fits, strict=True)]

    @property
    def edge_probability(self) -> Tensor:
        """The `p x p` probability of each edge, indexed `[child, parent]`, over all the graphs sampled."""
        return torch.tensor(self._found.edge_probability).to(self._like)

    @property
    def graphs(self) -> list[tuple[float, nx.DiGraph]]:
        """The weight and the graph of each component, the heaviest first."""
        pairs = zip(self._found.weights, self._found.edges, strict=True)
        return [(weight, as_digraph(self.variables, edges)) for weight, edges in pairs]

    def _posterior(self, X: Tensor, outputs: Outputs) -> MixturePosterior:
        return MixturePosterior(self._found.weights, [LinearPosterior(b, X, outputs) for _, b in self.beliefs])

    def _updated(self, X: Tensor, Y: Tensor, counts: Tensor, *, fantasy: bool) -> Self:
        shared = self._fit.updated(X, Y, counts, fantasy=fantasy)
        if self._pooled is None or shared.batch_shape or fantasy:
            fits = [fit.updated(X, Y, counts, fantasy=fantasy) for fit in self._found.fits]
            return self._copy(_fit=shared, _pooled=None, _cached=replace(self._found, fits=fits))
        return self._copy(_fit=shared, _pooled=self._pooled + Pooled.of(self.lever_table, X, Y, counts), _cached=None)

    def _fingerprint(self) -> Tensor:
        """A digest of the arguments that the edgeless model's own does not cover."""
        rules = Rules.of(self._graph, np.arange(len(self._graph)))
        text = repr([rules.required.tolist(), rules.allowed.tolist(), rules.max_parents])
        if isinstance(self._prior, Prior):
            text += repr([self._prior.weight_mean, self._prior.weight_precision])
        return torch.tensor(list(hashlib.sha256(text.encode()).digest()), dtype=torch.uint8)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        if self._pooled is None:
            raise InputError("A fantasy or a batch of models cannot be saved. Save the model that it came from.")
        state = {
            "format_version": torch.tensor(FORMAT_VERSION),
            "fingerprint": self._fingerprint(),
            "seed": torch.tensor(list(str(self._seed).encode()), dtype=torch.uint8),
            **{f"pooled_{name}": torch.tensor(values) for name, values in vars(self._pooled).items()},
            **{f"edgeless_{name}": values for name, values in self._fit.saved().items()},
        }
        destination.update({prefix + key: value for key, value in state.items()})

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        saved = SavedState(state_dict, prefix, "DAGMixtureModel", FORMAT_VERSION)
        saved.require(self._fingerprint(), "a model with other variables, constraints or prior")
        pooled = Pooled(*(saved[f"pooled_{field.name}"].numpy(force=True).copy() for field in fields(Pooled)))
        shared, seed = self._fit.loaded(state_dict, prefix + "edgeless_"), int(bytes(saved["seed"].tolist()))
        self._fit, self._seed, self._pooled, self._cached = shared, seed, pooled, None

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn)
        if self._cached is not None:
            self._cached = replace(self._cached, fits=[fit.to(self._like.device) for fit in self._cached.fits])
        return self


def _prior_on(prior: str | Prior, graph: nx.DiGraph) -> str | Prior:
    """The prior without what it says of edges that this graph lacks."""
    if not isinstance(prior, Prior):
        return prior
    names = Names("variable", graph)
    changes: dict[str, Any] = {}
    for field in ("weight_mean", "weight_precision"):
        if isinstance(values := getattr(prior, field), Mapping):
            kept = changes[field] = {}
            for key, value in values.items():
                if not isinstance(key, tuple) or len(key) != 2:
                    raise InputError(f"The prior's {field} must be by (parent, child), got the key {key!r}.")
                edge = tuple(names[names.index(end, f"The prior's {field}")] for end in key)
                if graph.has_edge(*edge):
                    kept[edge] = value
    return replace(prior, **changes)
