"""A network of mechanisms as a BoTorch `Model`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import networkx as nx
import torch
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.models import GP as GPyTorchModule
from torch import Tensor

from ... import validation
from ...definition.graph import Dag
from ...definition.levers import Levers, LeverSpec, system_of
from ...definition.observations import Observation, checked_rows, training_rows
from ...errors import InputError
from ..base import Belief, Beliefs, CausalModel, with_weighted_rows
from ..contracts import Unsupported
from ..linear.model import DAGBLRModel
from ..mechanisms.choice import ExactVariables, declared_mechanisms
from ..mechanisms.gp.mechanism import GP
from ..mechanisms.gp.samples import MOST_EXACT_ROWS
from ..mechanisms.protocol import IsExact, Mechanism, traits
from ..mechanisms.units import LeverUnits
from ..posterior import CausalPosterior, Outputs, float_dtype
from ..saving import SavedState, system_digest
from ..weights import row_weights
from . import state
from .belief import ConditionedNetwork, Network, Update
from .graph_prior import GraphPrior
from .posterior import NetworkPosterior, StackedPosterior
from .repair import repaired
from .rows import Experiments, Rows
from .trainer import Trainer


@dataclass(frozen=True, eq=False)
class _Specification:
    """All that one network follows from. It is fitted when it is first needed.

    Attributes:
        bounds: The `2 x d` least and largest settings of interest, if given.
        log: The positions of the levers on a log scale.
        known_noise: The `p` variances of one sample, if given.
        offsets: The `B x p` offsets of the first `B` blocks, for the mechanisms that do not learn their own.
        prior: What is known of the edges.
        choices: Groups of levers of which exactly one is at 1, and the others at 0.
    """

    dag: Dag
    levers: Levers
    mechanisms: tuple[Mechanism, ...]
    log: list[int]
    intercept: bool
    learn_effects: bool
    bounds: Tensor | None
    known_noise: Tensor | None
    rows: Rows
    offsets: Tensor
    prior: GraphPrior
    choices: tuple[tuple[int, ...], ...] = ()

    def __post_init__(self) -> None:
        if not math.isfinite(self.rows.Y.square().nansum() + self.rows.X.square().sum()):
            raise InputError("The data are too large for float64 to hold their squares. Use larger units.")

    @cached_property
    def exact(self) -> ExactVariables:
        return ExactVariables(self.dag, self.levers, self.mechanisms)

    @cached_property
    def _filled(self) -> Rows:
        return replace(self.rows, Y=self.exact.filled(self.rows.X, self.rows.Y))

    @cached_property
    def network(self) -> Network:
        # The result is kept, so it must not depend on the mode of whoever asks first.
        with torch.inference_mode(False):
            experiments = Experiments.of(self._filled)
            units = LeverUnits.of(self.bounds, experiments.settings, self.log, self.choices, self.levers)
            offsets = self._offsets_of(self.rows.blocks[experiments.first_rows])
            trainer = Trainer(
                self.dag, self.levers, experiments, units, self.known_noise, offsets, self.linear, self.prior
            )
            return Network(trainer, repaired(trainer, trainer.fit(self.mechanisms)))

    def _offsets_of(self, blocks: Tensor) -> Tensor:
        """The `n x p` offsets of `n` blocks. That of a later block is not known, and is taken as zero."""
        return torch.constant_pad_nd(self.offsets, (0, 0, 0, 1))[blocks.clamp_max(len(self.offsets))]

    def linear(self) -> Belief:
        """The conjugate posterior of the whole graph, of which the linear mechanisms each take their part."""
        return self._linear_model.beliefs[0][1]

    @cached_property
    def _linear_model(self) -> CausalModel:
        rows = self._filled
        options: dict[str, Any] = {"intercept": self.intercept, "learn_effects": self.learn_effects}
        model = DAGBLRModel(self.dag.as_digraph(), levers=self.levers.spec, noise_variance=self.known_noise, **options)
        model = model.to(rows.X.device)
        if self.bounds is not None and (self.learn_effects or len(self.levers.sites[0])):
            largest = self.bounds.abs().amax(0)
            model.expect_doses(largest.where(largest > 0, 1.0) / 2, self.bounds)
        weights = row_weights(rows.n_samples, rows.Yvar, self.known_noise)
        return with_weighted_rows(model, rows.X, rows.Y - self._offsets_of(rows.blocks), weights)

    def __getstate__(self) -> dict[str, Any]:
        # What is cached follows from the rest, so a copy or a pickle leaves it out.
        return {name: value for name, value in vars(self).items() if name in self.__dataclass_fields__}


class DAGGPModel(CausalModel, GPyTorchModule):
    """A network of mechanisms: each variable of a causal graph is a function of its parents and its levers.

    By default each mechanism is a Gaussian process, which learns its causes too, from the experiments' means. There is
    no need to fit the model or to scale the data: it is fitted when first used, from the data alone, and again after
    `condition_on_observations`. A fantasy, or conditioning on a batch, keeps the hyperparameters.

    It takes up to `MOST_VARIABLES` variables and levers. A process is exact up to `MOST_SETTINGS` experiments, and
    uses inducing points beyond that.

    Args:
        graph: A `networkx.DiGraph`, with edges from cause to effect. Its `p` variables are the nodes but the inputs.
        train_X: `batch x n x d` settings, a column for each lever. `n` may be 0, or both tensors left out. Each member
            of a batch is fitted apart.
        train_Y: `batch x n x p` samples, with columns in the order of `variables`. NaN is a missing value.
        levers: As in `Problem`. By default one lever per variable.
        bounds: The `2 x d` least and largest settings of interest. By default those of the data.
        noise_variance: Each variable's own, if known: one number, `p` numbers or a dict.
        log: The levers whose values matter by their ratios.
        mechanisms: As in `Problem`. Here "auto", and a variable that a mapping leaves out, mean `GP()`.
        train_Yvar: The `batch x n x p` variances of the errors of `train_Y`, with NaN where one is not known.
        intercept, learn_effects: As in `DAGBLRModel`, for the linear mechanisms.
        trust_graph: Whether a Gaussian process has no cause but those that are drawn. By default drawn edges are
            likely, and others are possible.

    Raises:
        InputError: If the graph has a cycle or is too large, a name is not in it, or the tensors do not fit it.

    Example:
        >>> graph = nx.DiGraph([("heat", "conversion"), ("conversion", "tar")])
        >>> heat = torch.linspace(0, 1, 6, dtype=torch.float64)[:, None]
        >>> model = cb.DAGGPModel(graph, heat, torch.cat([heat.sin(), heat.sin() ** 2], -1), levers=["heat"])
        >>> model.variables
        ('conversion', 'tar')
        >>> model.posterior(heat[:3]).mean.shape
        torch.Size([3, 2])
    """

    MOST_VARIABLES = 120
    MOST_SETTINGS = MOST_EXACT_ROWS

    def __init__(
        self,
        graph: nx.DiGraph,
        train_X: Tensor | None = None,
        train_Y: Tensor | None = None,
        levers: LeverSpec | None = None,
        bounds: Tensor | None = None,
        *,
        noise_variance: Any = None,
        log: Sequence[Any] = (),
        mechanisms: Any = "curved",
        train_Yvar: Tensor | None = None,
        intercept: bool = True,
        learn_effects: bool = False,
        trust_graph: bool = False,
    ) -> None:
        super().__init__()
        dag, table = system_of(graph, levers)
        if reason := self.beyond_limits(len(dag), len(table), 0):
            raise InputError(f"{reason} Use the linear model.")
        X, Y, n_samples = training_rows(table, train_X, train_Y)
        Yvar = _checked_variances("train_Yvar", train_Yvar, Y)
        if not isinstance(log, list | tuple):
            raise InputError(f"log must be a list of levers, got {log!r}.")
        if noise_variance is not None:
            noise_variance = dag.variables.positive_vector("noise_variance", noise_variance, default=None).to(X)
        chosen = tuple(mechanism or GP() for mechanism in declared_mechanisms(mechanisms, table))
        ExactVariables(dag, table, chosen)

        def spec_of(member: tuple[int, ...]) -> _Specification:
            return _Specification(
                dag=dag,
                levers=table,
                mechanisms=chosen,
                log=sorted({table.names.index(name, "log") for name in log}),
                intercept=validation.flag("intercept", intercept),
                learn_effects=validation.flag("learn_effects", learn_effects),
                bounds=None if bounds is None else _checked_bounds(bounds, len(table)).to(X),
                known_noise=noise_variance,
                rows=Rows.of(X[member], Y[member], n_samples, None if Yvar is None else Yvar[member]),
                offsets=Y.new_zeros(0, len(dag)),
                prior=GraphPrior(is_trusted=validation.flag("trust_graph", trust_graph)),
            )

        self._train_batch = X.shape[:-2]
        self._specs = [spec_of(tuple(member)) for member in torch.ones(self._train_batch).nonzero().tolist()]
        # A fantasy has a network of its own, and `_specs` is that of the model that it came from.
        self._fantasy: Network | None = None
        self.register_buffer("_like", torch.empty(0, dtype=float_dtype(train_X, train_Y), device=X.device), False)

    @classmethod
    def beyond_limits(cls, variables: int, levers: int, settings: int) -> str | None:
        """Which limit a problem of these sizes passes, in words, if any. There is none on the settings."""
        for what, size in (("variables", variables), ("inputs", levers)):
            if size > cls.MOST_VARIABLES:
                return f"Nonlinear mechanisms take at most {cls.MOST_VARIABLES} {what}, and there are {size:,}."
        return None

    @property
    def _spec(self) -> _Specification:
        if self._train_batch:
            raise Unsupported("A batch of models that were fitted apart only predicts. Make each one by itself.")
        return self._specs[0]

    @property
    def _network(self) -> Network:
        return self._fantasy or self._spec.network

    @property
    def beliefs(self) -> Beliefs:
        return [(1.0, self._network)]

    @property
    def lever_table(self) -> Levers:
        return self._specs[0].levers

    @property
    def batch_shape(self) -> torch.Size:
        return self._train_batch if self._fantasy is None else self._fantasy.batch_shape

    @property
    def noise_variance(self) -> Tensor:
        """The `p` variances of one sample about its mechanism."""
        return self._network.noise_variance.to(self._like, copy=True)

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The `batch x n x d` settings of all rows, a fantasy's too, in a tuple as GPyTorch has them."""
        return (self._all_rows("X"),)

    @property
    def train_targets(self) -> Tensor:
        """Their `batch x p x n` values, or `batch x n` if there is one variable. NaN is a missing value."""
        return self._specs[0].exact.filled(self._all_rows("X"), self._all_rows("Y")).mT.squeeze(-2)

    def _all_rows(self, name: str) -> Tensor:
        given = torch.stack([getattr(spec.rows, name) for spec in self._specs])
        parts = [given.reshape(self._train_batch + given.shape[1:])]
        if self._fantasy is not None:
            parts += [getattr(update, name) for update in self._fantasy.updates]
        return torch.cat([part.expand(*self.batch_shape, -1, -1) for part in parts], -2).to(self._like)

    @property
    def likelihood(self) -> GaussianLikelihood:
        """BoTorch's cross-validation asks for this. It has no effect: each mechanism has its own noise."""
        return GaussianLikelihood()

    def custom_fit(self, mll: Any, **options: Any) -> Any:
        """What `fit_gpytorch_mll` calls. It fits the model now, which would otherwise happen at its first use."""
        for spec in self._specs:
            _ = spec.network
        return mll.eval()

    @property
    def _is_empty(self) -> bool:
        return not len(self._specs[0].rows) and self._fantasy is None

    def _posterior(self, X: Tensor, outputs: Outputs) -> CausalPosterior:
        if self._train_batch:
            return StackedPosterior([spec.network for spec in self._specs], self._train_batch, X, outputs)
        return NetworkPosterior(self._network, X, outputs)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, *, n_samples: int | Tensor = 1, noise: Tensor | None = None, **kwargs: Any
    ) -> Self:
        """Return the model after new data. This one is unchanged.

        Args:
            X: `batch x n x d` settings.
            Y: `batch x n x p` samples. Batch dimensions give a batch of models, which keep the hyperparameters.
            n_samples: How many samples each row is the mean of: one number, or `n`.
            noise: The `batch x n x p` variances of the errors of `Y`, with NaN where one is not known.

        Returns:
            A new model of the earlier data and these, which is fitted anew when it is first used.

        Raises:
            InputError: If a shape does not fit the model.
            UnsupportedError: If one of BoTorch's other options is given.
        """
        self._refuse_options(kwargs)
        settings, values, counts = checked_rows(self.lever_table, X, Y, n_samples, self._like.device)
        Yvar = _checked_variances("noise", noise, values)
        return self._in_dtype_of(self._updated(settings, values, counts, fantasy=False, Yvar=Yvar), X, Y)

    def _updated(self, X: Tensor, Y: Tensor, counts: Tensor, *, fantasy: bool, Yvar: Tensor | None = None) -> Self:
        if fantasy or self._fantasy is not None or X.dim() > 2:
            validation.broadcast("the new data", Y.shape[:-2], "the model", self.batch_shape)
            update = Update(X, Y if fantasy else self._spec.exact.filled(X, Y), Yvar, counts)
            return self._copy(_fantasy=ConditionedNetwork(self._network, update))
        rows = self._spec.rows
        # Among several blocks, the new rows are one more.
        new_block = int(rows.blocks.max()) + 1 if rows.blocks.any() else 0
        return self._copy(_specs=[replace(self._spec, rows=rows + Rows.of(X, Y, counts, Yvar, new_block))])

    def _needed_beside(self, measured: set[int], *, is_batch: bool) -> set[int]:
        mechanisms = self._spec.mechanisms
        if is_batch or self._fantasy is not None:
            dag = self._network.dag
            children = measured
        else:
            # A new fit gives a missing parent its prediction, except in a regression or a formula.
            dag = self._spec.dag
            children = {i for i in measured if traits(mechanisms[i]).is_straight or isinstance(mechanisms[i], IsExact)}
        known = set(measured)
        for variable in (variable for level in dag.levels for variable in level):
            if isinstance(mechanisms[variable], IsExact) and known.issuperset(dag.parents[variable]):
                known.add(variable)
        return {parent for child in children for parent in dag.parents[child]} - known

    def _fingerprint(self) -> Tensor:
        spec = self._spec
        options: list[Any] = ["curved", spec.log]
        # Format 2 knows only the default process, and its digests must still match.
        if any(mechanism != GP() for mechanism in spec.mechanisms):
            options += [
                [state.describe(mechanism) for mechanism in spec.mechanisms],
                spec.intercept,
                spec.learn_effects,
            ]
        return system_digest(spec.dag, spec.levers, options)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        if self._fantasy is not None or self._train_batch:
            raise InputError("A fantasy or a batch of models cannot be saved. Save the model that it came from.")
        spec = self._spec
        saved = state.flatten(
            state.Data(spec.rows, spec.offsets, spec.bounds, spec.known_noise, spec.choices, spec.prior, spec.levers),
            self._fingerprint(),
        )
        destination.update({prefix + key: value for key, value in saved.items()})

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        saved = SavedState(state_dict, prefix, "DAGGPModel", state.FORMAT_VERSION)
        data = state.unflatten(saved, self._fingerprint(), self.lever_table, self._like.device)
        # Whether to trust the graph is this model's argument, so any state can be tried either way.
        data = data._replace(prior=replace(data.prior, is_trusted=self._spec.prior.is_trusted))
        self._specs = [replace(self._spec, **data._asdict())]
        self._fantasy = None

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # `Module.to` and its kin call this. The data follow the device, and stay in float64.
        like = fn(self._like)
        if like.device != self._like.device:
            saved = self.state_dict()
            self._like = like
            self._load_from_state_dict(saved, "")
        self._like = like
        return self


def for_campaign(
    model: DAGGPModel,
    observations: Sequence[Observation],
    offsets: Tensor | None,
    choices: tuple[tuple[int, ...], ...],
    prior: GraphPrior,
) -> DAGGPModel:
    """Give an empty model what only a campaign knows.

    Args:
        observations: The data, with their blocks and standard errors.
        offsets: The `B x p` offsets of the blocks, for the mechanisms that do not learn their own.
        choices: Groups of levers of which exactly one is at 1, and the others at 0.
        prior: What is known of the edges, and which variables are targeted.
    """
    spec = replace(model._spec, choices=choices, prior=prior)  # noqa: SLF001
    if observations:
        spec = replace(spec, rows=Rows.of_observations(observations))
    return model._copy(_specs=[spec if offsets is None else replace(spec, offsets=offsets)])  # noqa: SLF001


def _checked_variances(what: str, variances: Any, Y: Tensor) -> Tensor | None:
    if variances is None:
        return None
    variances = validation.tensor(what, variances, allow_nan=True).to(Y)
    if validation.broadcast(what, variances.shape, "the values", Y.shape) != Y.shape:
        raise InputError(f"{what} must have the values' shape, {tuple(Y.shape)}, got {tuple(variances.shape)}.")
    if (variances < 0).any():
        raise InputError(f"{what} must hold variances, which are not negative.")
    return variances.expand_as(Y)


def _checked_bounds(bounds: Any, d: int) -> Tensor:
    bounds = validation.tensor("bounds", bounds).detach().clone()
    if bounds.shape != (2, d):
        raise InputError(f"bounds must have shape 2 x {d}, a column for each lever, got {tuple(bounds.shape)}.")
    if (bounds[0] > bounds[1]).any():
        raise InputError("bounds must have the least values in its first row, and the largest in its second.")
    return bounds
