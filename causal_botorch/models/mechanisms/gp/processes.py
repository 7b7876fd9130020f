"""The posteriors of several variables' Gaussian processes, evaluated side by side."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ....validation import broadcast_shapes
from ..layer import Layer, Points, Prediction, padded_stack
from .component import Component
from .kernel import Kernel
from .log_inputs import LogInputs
from .paths import PriorFeatures
from .training import input_units
from .warps import Warps

if TYPE_CHECKING:
    from .posterior import GPPosterior

# A variance is kept above this share of the jitter, below which it is only rounding.
_LEAST_SHARE_OF_JITTER = 1e-3


class _Member(NamedTuple):
    owner: int
    posterior: "GPPosterior"
    weight: float
    component: Component


class Processes(Layer):
    """A layer with a component for each explanation of each variable."""

    def __init__(self, posteriors: Sequence["GPPosterior"]) -> None:
        members = [
            _Member(owner, posterior, weight, component)
            for owner, posterior in enumerate(posteriors)
            for weight, component in zip(posterior.weights, posterior.components, strict=True)
        ]
        members.sort(key=lambda member: member.component.explanation.is_rough)
        explanations = [member.component.explanation for member in members]
        like = members[0].component.alpha
        smooth = sum(not explanation.is_rough for explanation in explanations)
        self.kernel = Kernel(padded_stack([explanation.hyperparameters for explanation in explanations]), smooth)

        self.variables = torch.tensor([posterior.data.wiring.variable for posterior in posteriors], device=like.device)
        self.owner = torch.tensor([member.owner for member in members], device=like.device)
        self.weights = like.new_tensor([member.weight for member in members])
        self.noise = like.new_tensor([member.posterior.latent_noise(member.component) for member in members])
        self.jitter = self.kernel.jitter

        # The inputs are columns of a table that has the `d` scaled levers, and then the `p` variables.
        self._lever_units = posteriors[0].data.lever_units
        d = len(self._lever_units.half)
        wirings = [posterior.data.wiring for posterior in posteriors]
        columns = [like.new_tensor([d + j for j in wiring.parents] + list(wiring.levers)) for wiring in wirings]
        units = [input_units(posterior.data) for posterior in posteriors]
        self._has_parents = any(wiring.parents for wiring in wirings)
        self._columns = padded_stack(columns).long()[self.owner]
        self._center = padded_stack([center for center, _ in units])[self.owner, None]
        self._per_half = padded_stack([1 / half for _, half in units])[self.owner, None]
        self._logs = LogInputs.stack([explanation.scaling.logs for explanation in explanations], self._center[0, 0])

        self._slopes = padded_stack([explanation.scaling.slopes for explanation in explanations])[..., None]
        self._latent_center = like.new_tensor([[explanation.scaling.center] for explanation in explanations])
        self._latent_unit = like.new_tensor([[explanation.scaling.unit] for explanation in explanations])
        self._warps = Warps([explanation.scaling.warp for explanation in explanations], like)

        points = [member.component.points() for member in members]
        self._z = padded_stack([z for z, _ in points])
        self._u = padded_stack([u for _, u in points])
        self._alpha = padded_stack([member.component.alpha for member in members])[..., None]
        self.root = padded_stack([member.component.root for member in members])
        self._noise_roots = [member.component.noise_root for member in members]

    def to_values(self, latent: Tensor) -> Tensor:
        return self._warps.inverse(self._latent_center.addcmul(self._latent_unit, latent))

    def to_latent(self, values: Tensor) -> Tensor:
        return (self._warps.forward(values) - self._latent_center) / self._latent_unit

    def at(self, points: Points) -> "_ProcessPrediction":
        # All points become rows of one matrix for each component, so that no matrix is copied for a batch. The
        # levers' terms need no parent, so they are worked out once for all draws of the parents.
        u = self._lever_units.scaled(points.settings)
        table = u
        if self._has_parents:
            shape = broadcast_shapes(u.shape[:-1], points.variables.shape[:-1])
            table = torch.cat([u.expand(*shape, -1), points.variables.expand(*shape, -1)], -1)
        shape = table.shape[:-1]
        z = (table.flatten(0, -2).mT[self._columns].mT - self._center) * self._per_half
        if self._logs is not None:
            z = self._logs(z)

        of_inputs = self.kernel.of_inputs(z, self._z)
        of_levers = self.kernel.of_levers(u.flatten(0, -2)[None], self._u)
        levers_shape = (1,) * (table.dim() - u.dim()) + u.shape[:-1]
        cross = (of_inputs.unflatten(1, shape) + of_levers.unflatten(1, levers_shape)).flatten(1, -2)
        mean = (z @ self._slopes).baddbmm(cross, self._alpha)
        return _ProcessPrediction(self, _unfolded(z, shape), u[..., None, :, :], cross, _unfolded(mean, shape)[..., 0])

    @cached_property
    def _features(self) -> PriorFeatures:
        with torch.inference_mode(False):
            return PriorFeatures(self.kernel, self._u.shape[-1])

    @property
    def draw_size(self) -> int:  # type: ignore[override]
        # A draw takes one component for each variable, so a variable's components can share their normals.
        return len(self.variables) * (self._features.size + max(root.shape[1] for root in self._noise_roots))

    def draw(self, normals: Tensor) -> Callable[[Points], Tensor]:
        """By Matheron's rule: a draw from the prior, less what the posterior mean would make of it and its noise."""
        normals = normals.unflatten(-1, (len(self.variables), -1))[..., self.owner, :]
        for_prior, for_noise = normals.tensor_split([self._features.size], -1)
        at_rows = self._features.evaluate(for_prior, self._z, self._u)
        noise = torch.einsum("ckj,...cj->...ck", padded_stack(self._noise_roots), for_noise)
        whitened = torch.einsum("cnk,...cn->...ck", self.root, at_rows) + noise
        correction = torch.einsum("cnk,...ck->...cn", self.root, whitened)

        def function(points: Points) -> Tensor:
            prediction = self.at(points)
            cross = _unfolded(prediction.cross, prediction.shape)
            prior = self._features.evaluate(for_prior, prediction.z, prediction.u)
            return prediction.mean + prior - torch.einsum("...cqn,...cn->...cq", cross, correction)

        return function


def _unfolded(values: Tensor, shape: torch.Size) -> Tensor:
    """View `c x rows x k` values as `... x c x q x k`, where `shape` is `... x q`."""
    return values.unflatten(1, shape).movedim(0, -3)


@dataclass(eq=False)
class _ProcessPrediction(Prediction):
    """`z` is `... x c x q x m`, `u` is `... x 1 x q x d`, and `cross` has the `c x rows x n` prior covariances."""

    processes: Processes
    z: Tensor
    u: Tensor
    cross: Tensor
    mean: Tensor

    @property
    def shape(self) -> torch.Size:
        return self.z.shape[:-3] + self.z.shape[-2:-1]

    @cached_property
    def whitened(self) -> Tensor:
        """`... x c x q x n` vectors, whose dot products are what the data remove of the prior covariances."""
        return _unfolded(self.cross @ self.processes.root, self.shape)

    def variance(self) -> Tensor:
        kernel = self.processes.kernel
        remaining = kernel.diagonal(self.z, self.u) - torch.linalg.vecdot(self.whitened, self.whitened)
        return remaining.clamp_min(_LEAST_SHARE_OF_JITTER * kernel.jitter[:, None])

    def covariance(self, other: "_ProcessPrediction") -> Tensor:
        prior = self.processes.kernel(self.z, self.u, other.z, other.u)
        return prior - torch.einsum("...qn,...kn->...qk", self.whitened, other.whitened)
