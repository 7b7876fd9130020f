"""A BoTorch `Model` that learns the graph as well as its weights."""

import copy
import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self, cast

import networkx as nx
import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.sampling import MCSampler
from torch import Tensor

from .. import checks
from ..checks import Names
from ..errors import InputError
from ..levers import Levers, LeverSpec
from ..models.base import CausalModel, Components
from ..models.dag_blr import DAGBLRModel
from ..models.posterior import DAGPosterior
from ..models.prior import Prior
from .mixture_posterior import MixturePosterior, average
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
    models: list[DAGBLRModel]


class DAGMixtureModel(CausalModel):
    """A weighted set of causal graphs, each with its `DAGBLRModel`.

    The graphs are drawn from their posterior under the interventional BGe score, as in the appendix of
    Zhang et al. (2023). They are found when first needed, from the sufficient statistics and `seed` alone.

    Args:
        graph: The variables, and what is known about their edges.
        train_X: `n x d` settings, a column for each lever. `n` may be 0, or both tensors left out.
        train_Y: `n x p` samples, with columns in the order of `graph.variables`. NaN is a missing value.
        levers, intercept, learn_effects: As for `DAGBLRModel`.
        noise_variance, prior: As for `DAGBLRModel`. They apply within each graph, and not to its score.
        seed: Of the search for graphs.

    Example:
        >>> model = DAGMixtureModel(UnknownGraph(["raf", "mek", "erk"]), train_X, train_Y)
        >>> model.edge_probability
        >>> model.posterior(X).variance
    """

    # The model with no edges. It checks new data, and keeps the statistics that are the same for every graph.
    _edgeless: DAGBLRModel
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
        self._graph, self._prior, self._seed = graph, prior, checks.whole("seed", seed, least=0)
        self._options: dict[str, Any] = {"intercept": intercept, "learn_effects": learn_effects}
        empty = as_digraph(graph, as_matrix([0] * len(graph)))
        edgeless = DAGBLRModel(
            empty,
            train_X,
            train_Y,
            levers=levers,
            noise_variance=noise_variance,
            prior=_prior_on(prior, empty),
            **self._options,
        )
        if edgeless.batch_shape:
            raise InputError("train_X and train_Y must have no batch dimensions: graphs are learned from one table.")
        if train_X is None:
            train_X, train_Y = torch.empty(0, len(edgeless.levers)), torch.empty(0, len(graph))
        self._set(edgeless, _pool(edgeless._levers, train_X, train_Y, 1))

    def _set(self, edgeless: DAGBLRModel, pooled: Pooled | None, found: _Found | None = None) -> Self:
        # These are never changed in place, so copies share them and torch must not treat them as submodules.
        self.__dict__.update(_edgeless=edgeless, _pooled=pooled, _cached=found)
        return self

    def _copy(self) -> Self:
        model = copy.copy(self)
        vars(model).update({name: part.copy() for name, part in vars(self).items() if isinstance(part, dict | set)})
        return model

    @property
    def _found(self) -> _Found:
        if self._cached is None:
            assert self._pooled is not None
            graphs = find_graphs(self._graph, self._levers, self._pooled, seed=self._seed, **self._options)
            weights, edges = map(list, zip(*graphs.thinned(_COMPONENTS), strict=True))
            models = [self._component(matrix, self._pooled) for matrix in edges]
            self._cached = _Found(graphs.edge_probability, weights, edges, models)
        return self._cached

    def _component(self, edges: np.ndarray, pooled: Pooled) -> DAGBLRModel:
        graph, edgeless = as_digraph(self.variables, edges), self._edgeless
        model = DAGBLRModel(
            graph,
            levers=self._levers.spec,
            noise_variance=edgeless._known_noise,
            prior=_prior_on(self._prior, graph),
            **self._options,
        ).to(edgeless._like)
        model._set(pooled.statistics(model._structure, edgeless._data.columns, edgeless._data.joint))
        return model

    @property
    def _components(self) -> Components:
        return [(w, model._belief) for w, model in zip(self._found.weights, self._found.models, strict=True)]

    def _expect_doses(self, doses: Tensor) -> None:
        self._edgeless._expect_doses(doses)

    @property
    def _levers(self) -> Levers:
        return self._edgeless._levers

    @property
    def batch_shape(self) -> torch.Size:
        return self._edgeless.batch_shape

    @property
    def edge_probability(self) -> Tensor:
        """The `p x p` probability of each edge, indexed `[child, parent]`, over all the graphs sampled."""
        return torch.tensor(self._found.edge_probability).to(self._edgeless._like)

    @property
    def graphs(self) -> list[tuple[float, nx.DiGraph]]:
        """The weight and the graph of each component, the heaviest first."""
        pairs = zip(self._found.weights, self._found.edges, strict=True)
        return [(weight, as_digraph(self.variables, edges)) for weight, edges in pairs]

    def _mean_of(self, name: str) -> Tensor:
        return average(self._found.weights, [getattr(model, name) for model in self._found.models])

    @property
    def weight_mean(self) -> Tensor:
        """The `batch x p x p` posterior mean of `B`, indexed `[child, parent]`. An absent edge is 0."""
        return self._mean_of("weight_mean")

    @property
    def intercept_mean(self) -> Tensor:
        """The `batch x p` posterior mean of `c`."""
        return self._mean_of("intercept_mean")

    @property
    def effect_mean(self) -> Tensor:
        """The `batch x p x d` posterior mean of `D`, indexed `[variable, lever]`."""
        return self._mean_of("effect_mean")

    @property
    def noise_variance(self) -> Tensor:
        """The `batch x p` noise variances: as given, or their posterior mean."""
        return self._mean_of("noise_variance")

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """As `DAGBLRModel.posterior` at `batch x q x d` settings, with the doubt about the graph included."""
        exact = posterior_transform if type(posterior_transform) is ScalarizedPosteriorTransform else None
        parts = [model.posterior(X, output_indices, observation_noise, exact) for model in self._found.models]
        posterior = MixturePosterior(self._found.weights, cast(list[DAGPosterior], parts))
        if posterior_transform is None or exact is not None:
            return posterior
        return posterior_transform(GPyTorchPosterior(posterior.distribution), X=X)

    def condition_on_observations(self, X: Tensor, Y: Tensor, *, n_samples: int | Tensor = 1, **kwargs: Any) -> Self:
        """Return the model after new data, with its graphs learned anew. This one is unchanged.

        Args:
            X: `batch x n x d` settings.
            Y: `batch x n x p` samples. Batch dimensions give a batch of models, which keep this one's graphs.
            n_samples: How many samples each row is the mean of: one number, or `n`.
        """
        edgeless = self._edgeless.condition_on_observations(X, Y, n_samples=n_samples, **kwargs)
        if self._pooled is None or edgeless.batch_shape:
            return self._held(lambda model: model.condition_on_observations(X, Y, n_samples=n_samples))
        return self._copy()._set(edgeless, self._pooled + _pool(self._levers, X, Y, n_samples))

    def fantasize(self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **kwargs: Any) -> Self:
        """Condition on a sample at each of `batch x q x d` settings, with the graphs and their weights held.

        Returns:
            A model with batch shape `sampler.sample_shape x batch`.
        """
        if observation_noise is not None or kwargs.get("evaluation_mask") is not None:
            raise InputError("A fantasy is of whole samples, without observation_noise or evaluation_mask.")
        Y = sampler(self.posterior(X, observation_noise=True))
        return self._held(lambda model: model._updated(model._summarize(X, Y, 1), model._scales or model._data))

    def _held(self, update: Callable[[DAGBLRModel], DAGBLRModel]) -> Self:
        found = replace(self._found, models=[update(model) for model in self._found.models])
        return self._copy()._set(update(self._edgeless), None, found)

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
            **self._edgeless.state_dict(prefix="edgeless_"),
        }
        destination.update({prefix + key: value for key, value in state.items()})

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        def read(key: str) -> Tensor:
            if prefix + key not in state_dict:
                raise InputError(f"The state is not a whole DAGMixtureModel's: it lacks {key!r}.")
            return state_dict[prefix + key].cpu()

        if (version := int(read("format_version"))) > FORMAT_VERSION:
            raise InputError(f"The state has format version {version}. Upgrade causal_botorch to load it.")
        if not torch.equal(read("fingerprint"), self._fingerprint().cpu()):
            raise InputError("The state is from a model with other variables, constraints or prior.")
        pooled = Pooled(*(read(f"pooled_{field.name}").numpy().copy() for field in fields(Pooled)))
        edgeless = copy.deepcopy(self._edgeless)
        edgeless._load_from_state_dict(state_dict, prefix + "edgeless_")
        self._seed = int(bytes(read("seed").tolist()))
        self._set(edgeless, pooled)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def moved(model: DAGBLRModel) -> DAGBLRModel:
            model = copy.copy(model)
            model._buffers = model._buffers.copy()
            return model._apply(fn)

        found = self._cached and replace(self._cached, models=[moved(model) for model in self._cached.models])
        return self._set(moved(self._edgeless), self._pooled, found)


def _pool(levers: Levers, X: Any, Y: Any, n_samples: Any) -> Pooled:
    X, Y = levers.check("X", X).cpu(), checks.tensor("Y", levers.variables.columns(Y), allow_nan=True).cpu()
    return Pooled.of(levers, X, Y, checks.tensor("n_samples", n_samples).cpu().expand(len(X)))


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
