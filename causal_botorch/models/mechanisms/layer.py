"""The posteriors of mechanisms side by side, in the one form that the network evaluates."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...validation import broadcast_shapes
from ..cholesky import cholesky
from ..tensors import dot_products
from .protocol import MechanismPosterior, Wiring

# The least variance, so that a square root keeps a finite gradient.
LEAST_VARIANCE = 1e-200


class Points(NamedTuple):
    """Where mechanisms are evaluated. The batch shapes of the two tensors broadcast.

    Attributes:
        settings: `... x q x d` values of the levers.
        variables: `... x q x p` values of the variables, of which a mechanism reads its parents.
        scatter: If those are the means of experiments, the `... x q x s x p` deviations of `s` samples from them. A
            layer that `takes_scatter` then gives its mean over those samples. `Network.points` works them out.
    """

    settings: Tensor
    variables: Tensor
    scatter: Tensor | None = None


class Prediction(ABC):
    """The Gaussian posteriors of a layer's `c` components at `... x q` points. `mean` is `... x c x q`."""

    mean: Tensor

    @abstractmethod
    def variance(self) -> Tensor:
        """The `... x c x q` variances."""

    @abstractmethod
    def covariance(self, other: Any) -> Tensor:
        """The `... x c x q x k` covariances with the same layer's prediction at `... x k` points."""


@dataclass(eq=False)
class FeaturePrediction(Prediction):
    """The prediction of mechanisms that are linear in their weights."""

    mean: Tensor
    make_features: Callable[[], Tensor]

    @cached_property
    def features(self) -> Tensor:
        """The `... x b x q x f` whitened features, whose dot products are the covariances."""
        return self.make_features()

    def variance(self) -> Tensor:
        return self.features.square().sum(-1).clamp_min(LEAST_VARIANCE)

    def covariance(self, other: "FeaturePrediction") -> Tensor:
        return dot_products(self.features, other.features)


class Layer(ABC):
    """The mechanisms of `b` variables, as `c` Gaussian components.

    A variable's posterior is a weighted mixture of its components. Each is Gaussian on a latent scale of its own.
    Most mechanisms have one component, whose latent scale is the variable's.

    Attributes:
        variables: The `b` positions of the variables.
        owner: For each of the `c` components, its variable's place among those.
        weights: The `c` probabilities of the components, which sum to 1 for each variable.
        noise: The `c` variances of one sample, on the latent scales.
        jitter: The `c` variances that rounding calls for on the diagonal of a covariance matrix.
        draw_size: How many standard normals one `draw` takes.
        takes_scatter: Whether its mechanisms are functions of single samples, and not of experiments' means.
    """

    takes_scatter = False
    variables: Tensor
    owner: Tensor
    weights: Tensor
    noise: Tensor
    jitter: Tensor
    draw_size: int

    @abstractmethod
    def at(self, points: Points) -> Prediction:
        """The posterior of every component."""

    @abstractmethod
    def draw(self, normals: Tensor) -> Callable[[Points], Tensor]:
        """Turn `... x draw_size` standard normals into functions, which give `... x c x q` latent values."""

    def mean(self, points: Points) -> Tensor:
        """The `... x b x q` values of the variables, if each component is its posterior mean on its own scale."""
        return self.average(self.to_values(self.at(points).mean))

    def factor(self, prediction: Prediction) -> Tensor:
        """The `... x c x q x q` Cholesky factors of the covariances within one of its predictions."""
        covariance = prediction.covariance(prediction)
        return cholesky(covariance + torch.diag_embed(self.jitter[..., None].expand(covariance.shape[:-1])))

    def to_values(self, latent: Tensor) -> Tensor:
        """Bring `... x c x q` latent values to the variables' own scales."""
        return latent

    def to_latent(self, values: Tensor) -> Tensor:
        """The inverse of `to_values`."""
        return values

    def by_component(self, values: Tensor) -> Tensor:
        """Give each component its variable's entry of `... x q x p` values. Returns `... x c x q`."""
        return values.index_select(-1, self.variables[self.owner]).mT

    @cached_property
    def _membership(self) -> Tensor:
        """`b x c`, the weight of each component in each variable."""
        with torch.inference_mode(False):
            return self.weights * (self.owner == torch.arange(len(self.variables)).to(self.owner)[:, None])

    def average(self, values: Tensor) -> Tensor:
        """Turn `... x c x q` values into their `... x b x q` weighted means."""
        if len(self.owner) == len(self.variables):
            return values
        return torch.einsum("bc,...cq->...bq", self._membership, values)

    def picked(self, picks: Tensor) -> Tensor:
        """The `... x b` positions of the components that `... x p` standard normals pick, one for each variable."""
        shares = torch.special.ndtr(picks.index_select(-1, self.variables))[..., None].clamp(1e-9, 1 - 1e-9)
        return (self._membership.cumsum(-1) < shares).sum(-1)

    def for_draws(self, picks: Tensor) -> "Layer":
        """The layer of the components that draws with these `... x p` picks take, one for each variable.

        Its `noise` and `jitter` are `... x b`. A layer with more components than variables must override this.
        """
        return self

    def _set_single_components(self, variables: Sequence[int], noise: Tensor) -> None:
        """Set the attributes of a layer that has one component for each variable."""
        self.variables = torch.tensor(variables, device=noise.device)
        self.owner = torch.arange(len(variables), device=noise.device)
        self.weights = torch.ones_like(noise)
        self.noise = noise
        self.jitter = 1e-10 * noise + LEAST_VARIANCE


class Stackable(ABC):
    """A fitted mechanism that is evaluated in one layer with the others of its class.

    Attributes:
        noise_variance: The variance of one sample about the mechanism.
    """

    noise_variance: float

    @staticmethod
    @abstractmethod
    def stack(posteriors: Sequence[Any]) -> Layer:
        """The layer of several posteriors of this class."""


def inputs_of(wiring: Wiring, points: Points) -> Tensor:
    """The `... x q x m` inputs of one mechanism."""
    levers = points.settings[..., list(wiring.levers)]
    if not wiring.parents:
        return levers
    parents = points.variables[..., list(wiring.parents)]
    shape = broadcast_shapes(parents.shape[:-1], levers.shape[:-1])
    return torch.cat([parents.expand(*shape, -1), levers.expand(*shape, -1)], -1)


class SingleLayer(Layer):
    """The layer of one `MechanismPosterior`."""

    def __init__(self, wiring: Wiring, posterior: MechanismPosterior, like: Tensor) -> None:
        self._wiring = wiring
        self._posterior = posterior
        self.draw_size = posterior.draw_size
        self._set_single_components([wiring.variable], like.new_tensor([posterior.noise_variance]))

    def at(self, points: Points) -> Prediction:
        inputs = inputs_of(self._wiring, points)
        mean, variance = self._posterior.moments(inputs)
        return _SinglePrediction(self._posterior, inputs, mean[..., None, :], variance[..., None, :])

    def draw(self, normals: Tensor) -> Callable[[Points], Tensor]:
        function = self._posterior.draw(normals)
        # An exact mechanism ignores the normals, but its values must have their batch shape all the same.
        zeros = normals.new_zeros(*normals.shape[:-1], 1, 1)
        return lambda points: function(inputs_of(self._wiring, points))[..., None, :] + zeros


@dataclass(eq=False)
class _SinglePrediction(Prediction):
    posterior: MechanismPosterior
    inputs: Tensor
    mean: Tensor
    variances: Tensor

    def variance(self) -> Tensor:
        return self.variances.clamp_min(LEAST_VARIANCE)

    def covariance(self, other: "_SinglePrediction") -> Tensor:
        return self.posterior.covariance(self.inputs, other.inputs)[..., None, :, :]


def layers_of(wirings: Sequence[Wiring], posteriors: Sequence[Any], like: Tensor) -> list[Layer]:
    """Put these fitted mechanisms in as few layers as their kinds allow."""
    layers: list[Layer] = []
    by_class: dict[type[Stackable], list[Stackable]] = {}
    for wiring, posterior in zip(wirings, posteriors, strict=True):
        if isinstance(posterior, Layer):
            layers.append(posterior)
        elif isinstance(posterior, Stackable):
            by_class.setdefault(type(posterior), []).append(posterior)
        else:
            layers.append(SingleLayer(wiring, posterior, like))
    return layers + [kind.stack(members) for kind, members in by_class.items()]
