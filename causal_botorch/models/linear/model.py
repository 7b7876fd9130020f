"""The DAG-BLR model as a BoTorch `Model`."""

from collections.abc import Callable
from typing import Any, Self

import networkx as nx
import torch
from torch import Tensor

from ... import validation
from ...definition.levers import Levers, LeverSpec, system_of
from ...definition.observations import training_rows
from ..base import Beliefs, CausalModel
from ..posterior import Outputs, float_dtype
from .belief import ConjugateBelief
from .fit import Fit
from .posterior import LinearPosterior
from .prior import Prior, fixed_prior
from .statistics import Statistics
from .structure import Structure


def average(weights: list[float], values: list[Tensor]) -> Tensor:
    """Return the weighted mean of tensors of one shape, for weights that sum to 1."""
    return torch.stack([weight * value for weight, value in zip(weights, values, strict=True)]).sum(0)


class LinearModel(CausalModel):
    """A model with linear mechanisms, on one graph or averaged over several."""

    # With several graphs, this is the fit of the graph with no edges, whose statistics are the same for all.
    _fit: Fit

    def _start(
        self, graph: nx.DiGraph, X: Any, Y: Any, levers: Any, noise: Any, prior: str | Prior, **flags: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Check the arguments, which are those of `DAGBLRModel`, and set `_fit`.

        Returns:
            The checked `n x d` settings, the `n x p` rows, and the `n` numbers of samples behind the rows.
        """
        dag, lever_table = system_of(graph, levers)
        settings, rows, counts = training_rows(lever_table, X, Y)
        flags = {name: validation.flag(name, value) for name, value in flags.items()}
        structure = Structure(dag, lever_table, device=settings.device, **flags)
        if noise is not None:
            noise = dag.variables.positive_vector("noise_variance", noise, default=None).to(structure.device)
        prior_values = fixed_prior(prior, structure)
        self._fit = Fit(structure, prior_values, noise, Statistics.of(structure, settings, rows, counts))
        self._like = torch.empty(0, dtype=float_dtype(X, Y), device=structure.device)
        return settings, rows, counts

    @property
    def lever_table(self) -> Levers:
        return self._fit.structure.levers

    @property
    def batch_shape(self) -> torch.Size:
        return self._fit.batch_shape

    @property
    def _is_empty(self) -> bool:
        return not self._fit.data.columns.rows.any()

    def expect_doses(self, doses: Tensor, bounds: Tensor | None = None) -> None:
        # The doses are the last columns. A mean of no rows has no weight, so the first real dose replaces it.
        self._fit.data.columns.mean[-len(doses) :, 0] = doses
        if bounds is not None:
            self._fit.data.dose_range[:] = bounds[1] - bounds[0]

    def _averaged(self, read: Callable[[ConjugateBelief], Tensor]) -> Tensor:
        """Average over the graphs what `read` takes from each one's posterior, in the model's dtype."""
        weights = [weight for weight, _ in self.beliefs]
        values = [read(belief) for _, belief in self.beliefs]
        return average(weights, values).to(self._like)

    @property
    def weight_mean(self) -> Tensor:
        """The `batch x p x p` posterior mean of `B`, indexed `[child, parent]`. An absent edge is 0."""

        def matrix(belief: ConjugateBelief) -> Tensor:
            result = belief.beta.new_zeros(*belief.beta.shape, self.num_outputs)
            result[..., belief.structure.edge_child, belief.structure.edge_parent] = belief.mean.weights
            return result

        return self._averaged(matrix)

    @property
    def intercept_mean(self) -> Tensor:
        """The `batch x p` posterior mean of `c`."""
        return self._averaged(lambda belief: belief.mean.intercept)

    @property
    def effect_mean(self) -> Tensor:
        """The `batch x p x d` posterior mean of `D`, indexed `[variable, lever]`."""
        eye = torch.eye(len(self.levers), dtype=torch.float64, device=self._like.device)
        return self._averaged(lambda belief: belief.mean.shift(eye).mT)

    @property
    def noise_variance(self) -> Tensor:
        """The `batch x p` noise variances: as given, or their posterior mean."""
        return self._averaged(lambda belief: belief.noise_variance)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # `Module.to` and its kin call this. The statistics follow the device, and stay in float64.
        self._like = fn(self._like)
        self._fit = self._fit.to(self._like.device)
        return self


class DAGBLRModel(LinearModel):
    """A Bayesian linear regression of each variable on its parents in a causal graph.

    The system is `x = c + B x + D s + e` with `e ~ N(0, diag(sigma^2))`, for a setting `s`. Each row of
    `(c, B)` with its `sigma^2` has a normal-inverse-gamma posterior: Lemma 1 of Zhang et al., "Active learning
    for optimal intervention design in causal models" (2023). There is nothing to fit. The model keeps
    sufficient statistics in float64, whatever its dtype, and never the rows.

    Args:
        graph: A `networkx.DiGraph`, with edges from cause to effect.
        train_X: `n x d` settings, a column for each lever. `n` may be 0, or both tensors left out.
        train_Y: `n x p` samples, with a column for each of `variables`: the graph's nodes in their order, without
            the inputs. NaN is a missing value.
        levers: As in `Problem`. By default there is one lever for each variable.
        noise_variance: The known `sigma^2`, as one number, `p` numbers or a dict. It is learned if None.
        prior: "auto", which is free of units; "paper"; or a `Prior`.
        intercept: Whether to learn `c`. If not, it is zero. With the prior "auto" and known effects, the data also show
            whether it is zero or small.
        learn_effects: Whether to learn `D`, with the nominal effects as its prior mean. It is always learned if a lever
            only lists its variables.

    Raises:
        InputError: If the graph has a cycle, a name is not in it, or the tensors do not fit it.

    Example:
        >>> lab = cb.LinearGaussianSystem.random(3, seed=0)
        >>> X = torch.eye(3, dtype=torch.float64)
        >>> model = cb.DAGBLRModel(lab.graph, X, lab(X))
        >>> model = model.condition_on_observations(-X, lab(-X))
        >>> model.posterior(X[:2]).mean.shape
        torch.Size([2, 3])
    """

    def __init__(
        self,
        graph: nx.DiGraph,
        train_X: Tensor | None = None,
        train_Y: Tensor | None = None,
        *,
        levers: LeverSpec | None = None,
        noise_variance: Any = None,
        prior: str | Prior = "auto",
        intercept: bool = True,
        learn_effects: bool = False,
    ) -> None:
        super().__init__()
        self.register_buffer("_like", None, persistent=False)
        self._start(
            graph, train_X, train_Y, levers, noise_variance, prior, intercept=intercept, learn_effects=learn_effects
        )

    @property
    def beliefs(self) -> Beliefs:
        return [(1.0, self._fit.belief)]

    def _posterior(self, X: Tensor, outputs: Outputs) -> LinearPosterior:
        return LinearPosterior(self._fit.belief, X, outputs)

    def _updated(self, X: Tensor, Y: Tensor, counts: Tensor, *, fantasy: bool) -> Self:
        return self._copy(_fit=self._fit.updated(X, Y, counts, fantasy=fantasy))

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        destination.update({prefix + key: value for key, value in self._fit.saved().items()})

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        self._fit = self._fit.loaded(state_dict, prefix)
