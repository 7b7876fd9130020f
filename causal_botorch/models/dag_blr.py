"""The DAG-BLR model as a BoTorch `Model`."""

import copy
import math
from collections.abc import Callable
from typing import Any, Self, cast

import networkx as nx
import torch
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.sampling import MCSampler
from torch import Tensor

from .. import checks
from ..errors import InputError
from ..levers import Levers, LeverSpec
from . import state
from .base import CausalModel, Components
from .belief import Belief
from .posterior import DAGPosterior
from .prior import Prior, fixed_prior
from .statistics import Statistics
from .structure import Structure, dag_for_model


def _float_dtype(*values: Any) -> torch.dtype:
    dtypes = {v.dtype for v in values if isinstance(v, Tensor) and v.is_floating_point()}
    return dtypes.pop() if len(dtypes) == 1 else torch.float64


class DAGBLRModel(CausalModel):
    """A Bayesian linear regression of each variable on its parents in a causal graph.

    The system is `x = c + B x + D s + e` with `e ~ N(0, diag(sigma^2))`, for a setting `s`. Each row of
    `(c, B)` with its `sigma^2` has a normal-inverse-gamma posterior: Lemma 1 of Zhang et al., "Active learning
    for optimal intervention design in causal models" (2023). There is nothing to fit. The model keeps
    sufficient statistics in float64, whatever its dtype, and never the rows.

    Args:
        graph: A `networkx.DiGraph` of `p` variables, with edges from cause to effect.
        train_X: `n x d` settings, a column for each lever. `n` may be 0, or both tensors left out.
        train_Y: `n x p` samples, with columns in the order of `list(graph)`. NaN is a missing value.
        levers: `{lever: {variable: shift per unit dose, or a Clamp}}`. By default one lever per variable.
        noise_variance: The known `sigma^2`, as one number, `p` numbers or a dict. Learned if None.
        prior: "auto", which is free of units; "paper"; or a `Prior`.
        intercept: Whether to learn `c`. If not, it is zero.
        learn_effects: Whether to learn `D`, with `levers` as its prior mean.

    Example:
        >>> model = DAGBLRModel(graph, train_X, train_Y)
        >>> model = model.condition_on_observations(X, Y)
        >>> model.posterior(X).mean
    """

    _like: Tensor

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
        if (train_X is None) != (train_Y is None):
            raise InputError("Give both train_X and train_Y, or neither.")
        dag = dag_for_model(graph)
        device = train_Y.device if isinstance(train_Y, Tensor) else torch.get_default_device()
        self._structure = Structure(
            dag,
            Levers(dag.variables, levers),
            intercept=checks.flag("intercept", intercept),
            learn_effects=checks.flag("learn_effects", learn_effects),
            device=device,
        )
        self._prior = fixed_prior(prior, self._structure)
        self._known_noise = None
        if noise_variance is not None:
            self._known_noise = dag.variables.positive_vector("noise_variance", noise_variance, default=None).to(device)
        # The only buffer: it follows `.to()`, and gives results their dtype.
        self.register_buffer("_like", torch.empty(0, dtype=_float_dtype(train_X, train_Y), device=device), False)
        if train_X is None:
            train_X, train_Y = (torch.empty(0, n, device=device) for n in (self._structure.d, len(dag)))
        self._set(self._summarize(train_X, train_Y, 1, names=("train_X", "train_Y")))

    def _set(self, data: Statistics, scales: Statistics | None = None) -> None:
        if not all(math.isfinite(moments.scatter.detach().sum()) for moments in [*data.blocks, data.columns]):
            raise InputError("The data are too large for float64 to hold their squares. Use larger units.")
        self.__dict__.update(_data=data, _scales=scales, _cached_belief=None)

    _data: Statistics
    _scales: Statistics | None
    _cached_belief: Belief | None

    @property
    def _belief(self) -> Belief:
        if self._cached_belief is None:
            # The result is kept, so it must not depend on the mode of whoever asks first.
            with torch.inference_mode(False), torch.enable_grad():
                scales = self._scales or self._data
                self._cached_belief = Belief(self._structure, self._data, scales, self._prior, self._known_noise)
        return self._cached_belief

    def _summarize(self, X: Any, Y: Any, n_samples: Any, names: tuple[str, str] = ("X", "Y")) -> Statistics:
        X = self._structure.levers.check(names[0], X).to(self._like.device)
        Y = checks.tensor(names[1], self._levers.variables.columns(Y), allow_nan=True).to(X.device)
        n, p = X.shape[-2], self._structure.p
        if Y.shape[-2:] != (n, p):
            raise InputError(
                f"{names[1]} must have shape {n} x {p}, a row for each row of {names[0]} and a column per "
                f"variable, got {tuple(Y.shape)}."
            )
        batch = _broadcast(names[0], X.shape[:-2], names[1], Y.shape[:-2])
        weights = checks.tensor("n_samples", n_samples).to(X.device)
        counts = weights.numpy(force=True)
        if weights.shape not in ((), (n,)) or (counts < 1).any() or (counts % 1).any():
            raise InputError(f"n_samples must be a positive whole number, or one for each row, got {n_samples!r}.")
        return Statistics.of(self._structure, X.expand(*batch, -1, -1), Y.expand(*batch, -1, -1), weights.expand(n))

    @property
    def _components(self) -> Components:
        return [(1.0, self._belief)]

    def _expect_doses(self, doses: Tensor) -> None:
        # A mean of no rows has no weight, so the first real dose replaces it.
        self._data.columns.mean[-len(doses) :, 0] = doses

    @property
    def _levers(self) -> Levers:
        return self._structure.levers

    @property
    def batch_shape(self) -> torch.Size:
        return self._data.columns.rows.shape[:-1]

    @property
    def weight_mean(self) -> Tensor:
        """The `batch x p x p` posterior mean of `B`, indexed `[child, parent]`."""
        structure, weights = self._structure, self._belief.mean.weights
        matrix = weights.new_zeros(*weights.shape[:-1], structure.p, structure.p)
        matrix[..., structure.edge_child, structure.edge_parent] = weights
        return matrix.to(self._like)

    @property
    def intercept_mean(self) -> Tensor:
        """The `batch x p` posterior mean of `c`."""
        return self._belief.mean.intercept.to(self._like, copy=True)

    @property
    def effect_mean(self) -> Tensor:
        """The `batch x p x d` posterior mean of `D`, indexed `[variable, lever]`."""
        eye = torch.eye(self._structure.d, dtype=torch.float64, device=self._like.device)
        return self._belief.mean.shift(eye).mT.to(self._like)

    @property
    def noise_variance(self) -> Tensor:
        """The `batch x p` noise variances: as given, or their posterior mean."""
        return self._belief.noise_variance.to(self._like, copy=True)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint posterior of the variables' means.

        Args:
            X: `batch x q x d` settings.
            output_indices: The positions of the variables to return. All by default.
            observation_noise: True for the posterior of one sample, whose noise flows through the graph.
                A `batch x q x m` tensor of variances instead adds independent noise to the outputs.
            posterior_transform: A `ScalarizedPosteriorTransform` is applied exactly. Any other is given the
                Gaussian with the same mean and covariance.

        Returns:
            A posterior over `batch x q x m` outputs, in the dtype of `X`.
        """
        settings = self._structure.levers.check("X", X)
        _broadcast("X", settings.shape[:-2], "the model", self.batch_shape)
        readout = None
        if output_indices is not None:
            if not len(output_indices) or not all(-self.num_outputs <= i < self.num_outputs for i in output_indices):
                raise InputError(f"output_indices must list positions below {self.num_outputs}, got {output_indices}.")
            chosen = torch.as_tensor(output_indices, device=settings.device) % self.num_outputs
            readout = torch.nn.functional.one_hot(chosen, self.num_outputs).to(settings)
        extra = observation_noise.to(settings) if isinstance(observation_noise, Tensor) else None
        outputs = self.num_outputs if readout is None else len(readout)
        if extra is not None:
            _broadcast("observation_noise", extra.shape, "the outputs", torch.Size([*settings.shape[:-1], outputs]))
            if not (extra >= 0).all():
                raise InputError("observation_noise must be True, False or variances that are not negative.")
        share = float(extra is None and bool(observation_noise))
        posterior = DAGPosterior(self._belief, settings, _float_dtype(X), share, readout, extra_variance=extra)
        if posterior_transform is None:
            return posterior
        if type(posterior_transform) is not ScalarizedPosteriorTransform:
            return posterior_transform(GPyTorchPosterior(posterior.distribution), X=X)
        weights = cast(Tensor, posterior_transform.weights)
        if len(weights) != outputs:
            raise InputError(f"posterior_transform has {len(weights)} weights for {outputs} variables.")
        return posterior.scalarized(weights, posterior_transform.offset)

    def condition_on_observations(self, X: Tensor, Y: Tensor, *, n_samples: int | Tensor = 1, **kwargs: Any) -> Self:
        """Return the model after the conjugate update. This one is unchanged.

        Args:
            X: `batch x n x d` settings.
            Y: `batch x n x p` samples. Batch dimensions give a batch of models.
            n_samples: How many samples each row is the mean of: one number, or `n`.
        """
        if unusable := [name for name, value in kwargs.items() if value is not None]:
            raise InputError(
                f"DAGBLRModel cannot use {checks.listing(unusable)}: its noise flows through the graph. "
                "For a row that is a mean, pass n_samples."
            )
        model = self._updated(self._summarize(X, Y, n_samples), self._scales)
        if _float_dtype(X, Y) == torch.float64 != self._like.dtype and not self._data.columns.rows.any():
            # Empty tensors are float32 unless told otherwise, which must not round the real data's results.
            model._like = self._like.double()
        return model

    def fantasize(self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **kwargs: Any) -> Self:
        """Condition on a sample drawn at each of `batch x q x d` settings, with the prior held as it is.

        Returns:
            A model with batch shape `sampler.sample_shape x batch`.
        """
        if observation_noise is not None or kwargs.get("evaluation_mask") is not None:
            raise InputError("DAGBLRModel fantasizes whole samples, without observation_noise or evaluation_mask.")
        Y = sampler(self.posterior(X, observation_noise=True))
        return self._updated(self._summarize(X, Y, 1), self._scales or self._data)

    def _updated(self, new: Statistics, scales: Statistics | None) -> Self:
        _broadcast("the new data", new.columns.rows.shape[:-1], "the model", self.batch_shape)
        model = copy.copy(self)
        # A Module keeps its buffers and hooks in containers, which the two must not share.
        model.__dict__.update({k: v.copy() for k, v in vars(self).items() if isinstance(v, dict | set)})
        model._set(self._data + new, scales)
        return model

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_cached_belief": None}

    def _state(self) -> dict[str, Tensor]:
        structure, empty = self._structure, self._like.double()
        result = {
            "format_version": torch.tensor(state.FORMAT_VERSION),
            "fingerprint": state.fingerprint(structure, self._prior),
            "known_noise": empty if self._known_noise is None else self._known_noise.clone(),
        }
        for name, statistics in (("data", self._data), ("scales", self._scales)):
            if statistics is not None:
                result |= {f"{name}_{key}": value for key, value in state.flatten(structure, statistics).items()}
        return result

    def _restore(self, saved: dict[str, Tensor]) -> None:
        def read(name: str) -> Statistics:
            return state.unflatten(self._structure, {k.removeprefix(f"{name}_"): v for k, v in saved.items()})

        data, scales = read("data"), read("scales") if "scales_joint" in saved else None
        noise = saved["known_noise"].to(self._like.device, torch.float64, copy=True)
        self._set(data, scales)
        self._known_noise = noise if len(noise) else None

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        destination.update({prefix + key: value for key, value in self._state().items()})

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        saved = {key.removeprefix(prefix): value for key, value in state_dict.items() if key.startswith(prefix)}
        try:
            if (version := int(saved["format_version"])) > state.FORMAT_VERSION:
                raise InputError(f"The state has format version {version}. Upgrade causal_botorch to load it.")
            if not torch.equal(saved["fingerprint"].cpu(), state.fingerprint(self._structure, self._prior).cpu()):
                raise InputError(
                    "The state is from a model with another graph, levers, prior, intercept or learn_effects."
                )
            self._restore(saved)
        except KeyError as error:
            raise InputError(f"The state is not a whole DAGBLRModel's: it lacks {error}.") from None

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        if (device := self._like.device) != self._structure.device:
            saved = self._state()
            self._structure = self._structure.to(device)
            self._prior = self._prior and self._prior.to(device)
            self._restore(saved)
        return self


def _broadcast(a: str, a_shape: torch.Size, b: str, b_shape: torch.Size) -> torch.Size:
    if a_shape == b_shape or not b_shape:
        return a_shape
    try:
        return torch.broadcast_shapes(a_shape, b_shape)
    except RuntimeError:
        raise InputError(f"The batch shapes of {a}, {tuple(a_shape)}, and {b}, {tuple(b_shape)}, differ.") from None
