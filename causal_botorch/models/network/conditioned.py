"""A layer after further observations, with its hyperparameters and the weights of its components held."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..cholesky import inverse_factor
from ..mechanisms.layer import LEAST_VARIANCE, Layer, Points, Prediction
from ..tensors import dot_products, of_picked, times


def whitening(layer: Layer, prediction: Prediction, noise: Tensor | float, is_used: Tensor | None = None) -> Tensor:
    """Return `... x c x k x k` matrices `R`, for which `R' R` inverts the covariance of `k` noisy observations.

    Args:
        layer: The layer that made the prediction.
        prediction: At the `k` observed points.
        noise: The `... x c x k` latent variances of the observations.
        is_used: `... x c x k` marks of those that count, or None if all do. `R` is zero for the others.
    """
    matrix = prediction.covariance(prediction)
    diagonal = noise + layer.jitter[..., None].expand(matrix.shape[:-1])
    if is_used is None:
        return inverse_factor(matrix + torch.diag_embed(diagonal))
    both_used = is_used[..., None] & is_used[..., None, :]
    return both_used * inverse_factor(both_used * matrix + torch.diag_embed(diagonal.where(is_used, 1.0)))


@dataclass(frozen=True, eq=False)
class Evidence:
    """Observations of a layer's components at `k` points.

    Attributes:
        points: Where they were made.
        prediction: What was predicted there.
        root: The result of `whitening`.
        surprise: `... x c x k`, that root times the observations' differences from the prediction.
        noise: The `... x c x k` latent variances of the observations.
    """

    points: Points
    prediction: Prediction
    root: Tensor
    surprise: Tensor
    noise: Tensor


class ConditionedLayer(Layer):
    """Each component of another layer, conditioned on some evidence."""

    def __init__(self, prior: Layer, evidence: Evidence) -> None:
        self._prior = prior
        self._evidence = evidence
        self.variables = prior.variables
        self.owner = prior.owner
        self.weights = prior.weights
        self.noise = prior.noise
        self.jitter = prior.jitter
        self.takes_scatter = prior.takes_scatter

    @property
    def draw_size(self) -> int:  # type: ignore[override]
        return self._prior.draw_size + len(self.variables) * self._evidence.root.shape[-1]

    def for_draws(self, picks: Tensor) -> Layer:
        prior = self._prior.for_draws(picks)
        if prior is self._prior:
            return self
        evidence = self._evidence
        picked = self.picked(picks)
        root = of_picked(evidence.root, picked, 2)
        surprise, noise = (of_picked(part, picked, 1) for part in (evidence.surprise, evidence.noise))
        return ConditionedLayer(prior, Evidence(evidence.points, prior.at(evidence.points), root, surprise, noise))

    def to_values(self, latent: Tensor) -> Tensor:
        return self._prior.to_values(latent)

    def to_latent(self, values: Tensor) -> Tensor:
        return self._prior.to_latent(values)

    def at(self, points: Points) -> "_ConditionedPrediction":
        evidence = self._evidence
        before = self._prior.at(points)
        gain = dot_products(evidence.root, evidence.prediction.covariance(before).mT).mT
        return _ConditionedPrediction(
            before, gain, before.mean + dot_products(evidence.surprise[..., None, :], gain)[..., 0, :]
        )

    def draw(self, normals: Tensor) -> Callable[[Points], Tensor]:
        """By Matheron's rule: a draw from before, moved by how far it misses the evidence."""
        evidence = self._evidence
        for_prior, for_noise = normals.tensor_split([self._prior.draw_size], -1)
        before = self._prior.draw(for_prior)
        noise = evidence.noise.sqrt() * for_noise.unflatten(-1, (len(self.variables), -1))[..., self.owner, :]
        miss = evidence.surprise - times(evidence.root, before(evidence.points) + noise - evidence.prediction.mean)
        return lambda points: before(points) + times(self.at(points).gain, miss)


def drawn_and_conditioned(layer: Layer, points: Points, normals: Tensor) -> tuple[Tensor, Layer]:
    """Draw a layer jointly at `k` points, from `... x k x p` standard normals.

    Returns:
        The `... x c x k` values, and the layer given those. Its draws at other points are joint with them.
    """
    prediction = layer.at(points)
    factor = layer.factor(prediction)
    root = torch.linalg.solve_triangular(factor, torch.eye(factor.shape[-1]).to(factor), upper=False)
    normals = layer.by_component(normals)
    evidence = Evidence(points, prediction, root, normals, layer.jitter[..., None])
    return layer.to_values(prediction.mean + times(factor, normals)), ConditionedLayer(layer, evidence)


@dataclass(eq=False)
class _ConditionedPrediction(Prediction):
    """`gain` has the `... x c x q x k` covariances with the whitened observations."""

    before: Prediction
    gain: Tensor
    mean: Tensor

    def variance(self) -> Tensor:
        return (self.before.variance() - self.gain.square().sum(-1)).clamp_min(LEAST_VARIANCE)

    def covariance(self, other: "_ConditionedPrediction") -> Tensor:
        return self.before.covariance(other.before) - dot_products(self.gain, other.gain)
