"""The interface of a model: all that the layers above may ask of it, for `p` variables and `d` levers."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self, cast

import torch
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.models.model import Model
from botorch.models.utils import fantasize as fantasize_flag
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.sampling import MCSampler
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from torch import Tensor

from .. import validation
from ..definition.graph import Dag
from ..definition.levers import Levers
from ..definition.observations import checked_rows
from ..errors import InputError
from ..seeding import balanced_normals, normals, stratified_normals
from .attribution import Attribution, Comparison
from .contracts import BotorchModel, Unsupported
from .equations import Equations
from .paths import SystemPaths
from .posterior import Outputs, float_dtype, output_by_output
from .subset import OutputSubset

# Maps `batch x q x d` settings to `batch x q x p` means, or to samples if also given each mechanism's noise.
System = Callable[..., Tensor]
# A network's predictions, and all that is claimed of its recommendation, come from the same fixed draws: so many.
POINTWISE_DRAWS = 256
# A very large linear model takes only as many pairs of draws as fit a budget of numbers, down to the fewest.
_NUMBERS_IN_PAIRS = 2_000_000
_FEWEST_PAIRS = 64


@dataclass(frozen=True)
class Goal:
    """Where a model must be right: at `p` means, which `d` doses are expected to give, by `p` shifts."""

    mean: Tensor
    setting: Tensor
    shift: Tensor


class LookAhead(ABC):
    """`u`: each mechanism's relative variance at a goal, before and after experiments of `n_samples` each."""

    belief: Any
    goal: Goal
    n_samples: int
    now: Tensor

    @abstractmethod
    def after(self, X: Tensor, *, shared: int = 0) -> Tensor:
        """The `batch x p` values of `u` after experiments at `batch x q x d` settings, at their predicted means.

        The first `shared` settings are the same across the batch.
        """

    def one_step(self, pending: Tensor | None) -> Any:
        """The closed form for one more setting after `m x d` pending ones, or None where there is none."""
        return None


class Belief(ABC):
    """The posterior over the mechanisms of one graph, in float64.

    Attributes:
        mean: The system of the mechanisms' posterior means.
        noise_variance: The `p` variances of one sample about its mechanism.
        dof: The `p` degrees of freedom of the mechanisms' Student-t posteriors.
        draw_size: How many standard normal numbers one `draw` takes.
        nodes: The mechanisms that were fitted one by one, as a network's are.
        learns_from_means: Whether an update takes the mean of each experiment, and not its single samples.
    """

    dag: Dag
    levers: Levers
    learns_effects: bool
    mean: System
    noise_variance: Tensor
    dof: Tensor
    draw_size: int
    nodes: Sequence[Any] = ()
    learns_from_means = False

    @abstractmethod
    def draw(self, normals: Tensor) -> tuple[System, Tensor]:
        """Turn `... x draw_size` standard normals into systems, and `... x p` noise standard deviations."""

    def pointwise_draws(self, count: int) -> System:
        """The same `count` draws each time, as one system from `r x d` settings to `count x r x p` means.

        They are right at each setting alone, which is all that an average or a chance there needs.
        """
        count = min(count, 2 * max(_FEWEST_PAIRS, _NUMBERS_IN_PAIRS // self.draw_size))
        system, _ = self.draw(balanced_normals(count, self.draw_size).to(self.noise_variance))
        return system

    def draws_beside(self, anchors: Tensor, count: int) -> tuple[Tensor, System]:
        """Make `count` new draws from `generator()` that are jointly right at `k x d` anchors and one more setting.

        Returns:
            Their `count x k x p` means at the anchors, and a system from `r x d` settings to `count x r x p` means.
        """
        half = normals(math.ceil(count / 2), self.draw_size).to(anchors)
        system, _ = self.draw(torch.cat([half, -half])[:count])
        return system(anchors), system

    def repeats(self, setting: Tensor, count: int) -> Tensor:
        """The same `count x p` noisy samples each time, at `d` values, with each mechanism at its posterior mean."""
        noise = stratified_normals(count, len(self.dag)).to(setting) * self.noise_variance.sqrt()
        return self.mean(setting.expand(count, -1), noise)

    @abstractmethod
    def relative_variance(self, means: Tensor, X: Tensor) -> Tensor:
        """Each mechanism's posterior variance over its noise's, at `batch x q x p` means and `batch x q x d` doses."""

    @abstractmethod
    def look_aheads(self, goals: list[Goal], n_samples: int) -> list[LookAhead]:
        """What planned experiments leave of the relative variances at each goal."""

    @abstractmethod
    def tangent(self, setting: Tensor) -> Equations:
        """How a shift of each variable, and a change of each dose, moves the mean near `d` doses."""

    @abstractmethod
    def attribution(self, comparison: Comparison, wanted: Sequence[int]) -> Attribution:
        """Split the changes of the `wanted` variables: in the one mean system if that is exact, and else in draws."""

    def training_inputs(self) -> Tensor:
        """The `k x d` tried settings, if the posterior is unusually sure there. A search should consider them."""
        return self.noise_variance.new_empty(0, len(self.levers))

    def outliers(self) -> tuple[Tensor, Tensor]:
        """The `k x d` settings of experiments, and their `k x p` means that were set aside. The others are NaN."""
        return self.noise_variance.new_empty(0, len(self.levers)), self.noise_variance.new_empty(0, len(self.dag))

    def simulation_size(self, n: int) -> int:
        """How many standard normals `simulated` takes for the system behind `n` rows."""
        return self.draw_size

    def simulated(self, X: Tensor, normals: Tensor, noise: Tensor) -> Tensor:
        """Simulate `s x n x p` rows at `n x d` settings, from `s` systems and `s x n x p` multiples of the noise."""
        system, noise_std = self.draw(normals)
        return system(X, noise * noise_std[..., None, :])

    def noise_after(self, samples: int) -> tuple[Tensor, Tensor | None]:
        """The `p` noise variances expected after further samples, and their inverse-gamma shapes unless known."""
        return self.noise_variance, None

    def goals_at(self, settings: Tensor) -> list[Goal]:
        """The goals of being right at each of `k x d` settings."""
        return [self.goal_at(setting) for setting in settings]

    def goal_at(self, setting: Tensor) -> Goal:
        """The goal of being right at `d` doses."""
        mean = self.mean(setting[None])
        return Goal(mean[0], setting, self.tangent(setting).needed_shift(mean)[0])


# Each graph's weight and posterior, the heaviest first. The weights sum to 1.
Beliefs = list[tuple[float, Any]]


def predicted(beliefs: Beliefs, X: Tensor) -> Tensor:
    """The `k x p` means that are predicted at `k x d` settings, over the graphs."""
    return torch.stack([weight * belief.mean(X) for weight, belief in beliefs]).sum(0)


def _counts(beliefs: Beliefs, count: int) -> list[tuple[int, Belief]]:
    """Share about `count` draws among the graphs by their weights, in pairs. A graph that gets none is left out."""
    pairs = [round(weight * count / 2) for weight, _ in beliefs]
    pairs[0] = max(pairs[0], 1)
    return [(2 * own, belief) for own, (_, belief) in zip(pairs, beliefs, strict=True) if own]


def _joined(systems: Sequence[System], X: Tensor) -> Tensor:
    return torch.cat([system(X) for system in systems])


def pointwise_draws(beliefs: Beliefs, count: int) -> System:
    """`Belief.pointwise_draws` over all graphs. The draws have equal weights, and there are about `count`."""
    return partial(_joined, [belief.pointwise_draws(own) for own, belief in _counts(beliefs, count)])


def draws_beside(beliefs: Beliefs, anchors: Tensor, count: int) -> tuple[Tensor, System]:
    """`Belief.draws_beside` over all graphs, likewise."""
    means, systems = zip(*(belief.draws_beside(anchors, own) for own, belief in _counts(beliefs, count)), strict=True)
    return torch.cat(means), partial(_joined, systems)


class CausalModel(BotorchModel):
    """A BoTorch model of a causal system, whose graph is known or not."""

    # An empty tensor that follows `.to()`, and gives results their dtype.
    _like: Tensor

    @property
    @abstractmethod
    def beliefs(self) -> Beliefs:
        """The `Belief` of each graph, with its weight."""

    @property
    @abstractmethod
    def lever_table(self) -> Levers:
        """The levers as labelled."""

    def expect_doses(self, doses: Tensor, bounds: Tensor | None = None) -> None:
        """Before any data, say what `d` doses are typical, and give their `2 x d` bounds.

        A lever's prior needs the first until it is applied, and the second until its dose has varied.
        """

    @property
    @abstractmethod
    def _is_empty(self) -> bool:
        """Whether it has no data."""

    @abstractmethod
    def _posterior(self, X: Tensor, outputs: Outputs) -> Any:
        """The posterior at checked `batch x q x d` settings."""

    @abstractmethod
    def _updated(self, X: Tensor, Y: Tensor, counts: Tensor, *, fantasy: bool) -> Self:
        """A copy after checked rows."""

    @property
    def variables(self) -> tuple[Hashable, ...]:
        """The names of the `p` columns of `Y`."""
        return self.lever_table.variables.names

    @property
    def levers(self) -> tuple[Hashable, ...]:
        """The names of the `d` columns of `X`."""
        return self.lever_table.names.names

    @property
    def num_outputs(self) -> int:
        return len(self.lever_table.variables)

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

        Raises:
            InputError: If a shape or a position does not fit the model.
        """
        settings = self.lever_table.check("X", X)
        p = self.num_outputs
        validation.broadcast("X", settings.shape[:-2], "the model", self.batch_shape)
        readout = None
        if output_indices is not None:
            positions = torch.tensor(self._positions("output_indices", output_indices))
            readout = torch.nn.functional.one_hot(positions, p).to(settings)
        extra = observation_noise.to(settings) if isinstance(observation_noise, Tensor) else None
        m = p if readout is None else len(readout)
        if extra is not None:
            validation.broadcast("observation_noise", extra.shape, "the outputs", torch.Size([*settings.shape[:-1], m]))
            if not (extra >= 0).all():
                raise InputError("observation_noise must be True, False or variances that are not negative.")
        offset: float | Tensor = 0.0
        if type(posterior_transform) is ScalarizedPosteriorTransform:
            row = cast(Tensor, posterior_transform.weights).to(settings)[None]
            if row.shape[1] != m:
                raise InputError(f"posterior_transform has {row.shape[1]} weights for {m} variables.")
            readout = row if readout is None else row @ readout
            extra = None if extra is None else (extra * row.square()).sum(-1, keepdim=True)
            offset = posterior_transform.offset
            posterior_transform = None
        share = float(extra is None and bool(observation_noise))
        posterior = self._posterior(settings, Outputs(float_dtype(X), share, readout, offset, extra))
        if posterior_transform is None:
            return posterior
        return posterior_transform(GPyTorchPosterior(output_by_output(posterior.distribution)), X=X)

    def condition_on_observations(self, X: Tensor, Y: Tensor, *, n_samples: int | Tensor = 1, **kwargs: Any) -> Self:
        """Return the model after new data. This one is unchanged.

        Args:
            X: `batch x n x d` settings.
            Y: `batch x n x p` samples. Batch dimensions give a batch of models, which keep this one's graphs.
            n_samples: How many samples each row is the mean of: one number, or `n`.

        Returns:
            A new model of the earlier data and these.

        Raises:
            InputError: If a shape does not fit the model.
            UnsupportedError: If one of BoTorch's other options is given.
        """
        self._refuse_options(kwargs)
        rows = checked_rows(self.lever_table, X, Y, n_samples, self._like.device)
        # Entropy search sets this flag for its sampled optima, which must not change the prior as real data do.
        return self._in_dtype_of(self._updated(*rows, fantasy=fantasize_flag.on()), X, Y)

    def _refuse_options(self, options: dict[str, Any]) -> None:
        if unusable := [name for name, value in options.items() if value is not None]:
            raise Unsupported(
                f"{type(self).__name__} cannot use {validation.listing(unusable)}: its noise flows through the graph. "
                "For a row that is a mean, pass n_samples. To qJointEntropySearch, pass condition_noiseless=False."
            )

    def _needed_beside(self, measured: set[int], *, is_batch: bool) -> set[int]:
        """The other variables without which new rows of these would teach the model nothing about some of them."""
        parents = {parent for _, belief in self.beliefs for child in measured for parent in belief.dag.parents[child]}
        return parents - measured

    def _in_dtype_of(self, updated: Self, X: Any, Y: Any) -> Self:
        # Empty tensors are float32 unless told otherwise, which must not round the real data's results.
        if float_dtype(X, Y) == torch.float64 != self._like.dtype and self._is_empty:
            return updated.double()
        return updated

    def subset_output(self, idcs: list[int]) -> Model:
        """Return a model of the variables at these positions. Their causes still take part in its predictions.

        Args:
            idcs: Positions in `variables`.

        Returns:
            A BoTorch model with those outputs.

        Raises:
            InputError: If there is no position, or one is out of range.
        """
        return OutputSubset(self, self._positions("idcs", idcs))

    def fantasize(self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **kwargs: Any) -> Self:
        """Condition on a sample drawn at each setting, with the prior and the graphs held fixed.

        Args:
            X: `batch x q x d` settings.
            sampler: The BoTorch sampler that draws the samples.
            observation_noise: It must be None, since the noise flows through the graph.

        Returns:
            A model with batch shape `sampler.sample_shape x batch`.

        Raises:
            UnsupportedError: If `observation_noise` or an `evaluation_mask` is given.
        """
        if observation_noise is not None or kwargs.get("evaluation_mask") is not None:
            raise Unsupported(
                "A fantasy takes no observation_noise or evaluation_mask: it is a sample of all variables, whose noise "
                "flows through the graph."
            )
        Y = sampler(self.posterior(X, observation_noise=True))
        return self._updated(*checked_rows(self.lever_table, X, Y, 1, self._like.device), fantasy=True)

    def _copy(self, **changes: Any) -> Self:
        model = copy.copy(self)
        # A Module keeps its buffers and hooks in containers, which the two must not share.
        vars(model).update({k: v.copy() for k, v in vars(self).items() if isinstance(v, dict | set)})
        for name, value in changes.items():
            setattr(model, name, value)
        return model


@DrawMatheronPaths.register((CausalModel, OutputSubset))
def _draw_paths(model: CausalModel | OutputSubset, *, sample_shape: torch.Size, **unused: Any) -> SystemPaths:
    if isinstance(model, OutputSubset):
        return SystemPaths(cast(CausalModel, model.whole).beliefs, sample_shape + model.batch_shape, model.indices)
    return SystemPaths(model.beliefs, sample_shape + model.batch_shape, list(range(model.num_outputs)))


def with_weighted_rows(model: CausalModel, X: Tensor, Y: Tensor, weights: Tensor) -> CausalModel:
    """A linear model of one graph after checked rows, whose `n` or `n x p` weights need not be whole numbers."""
    return model._updated(X, Y, weights, fantasy=False)  # noqa: SLF001


def with_fantasy_rows(model: CausalModel, X: Tensor, Y: Tensor, n_samples: Tensor) -> CausalModel:
    """A model after `batch x n x p` simulated rows at `n x d` settings. Its priors, graphs and scales are held."""
    return model._updated(X.expand(*Y.shape[:-1], -1), Y, n_samples, fantasy=True)  # noqa: SLF001


def beliefs_of(model: Model, user: str) -> Beliefs:
    """The beliefs of a single causal model. `user` names who needs them, for the error."""
    if not isinstance(model, CausalModel):
        raise InputError(f"{user} needs a model of a causal graph, such as DAGBLRModel, got {type(model).__name__}.")
    if model.batch_shape:
        raise InputError(f"{user} needs one model, got a batch of shape {tuple(model.batch_shape)}.")
    return model.beliefs
