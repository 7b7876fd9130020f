"""The samples of several variables' Gaussian processes, evaluated side by side."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ...tensors import dot_products, of_picked
from ..layer import Layer, Points, Prediction
from ..protocol import MechanismData
from .inputs import table_of
from .kernel import Kernel
from .paths import PriorPaths, path_size
from .samples import Conditioned, Samples
from .training import Scaling

# A variance is kept above this share of the jitter, below which it is only rounding.
_LEAST_SHARE_OF_JITTER = 1e-3


class _Grouping:
    """Makes all the points of each of `c` processes the rows of one matrix, so that no matrix is copied for a batch.

    Args:
        process: The position of the process in each place of a `... x b` batch.
    """

    def __init__(self, process: Tensor, c: int) -> None:
        self._shape = process.shape
        process = process.flatten()
        order = process.argsort(stable=True)
        counts = process.bincount(minlength=c)
        ranks = order.argsort() - (counts.cumsum(0) - counts)[process]
        self._slots = int(counts.max())
        self._c = c
        self._slot_of = process * self._slots + ranks
        self._place_of = process.new_zeros(c * self._slots).index_copy(
            0, self._slot_of, torch.arange(len(order)).to(order)
        )

    def rows(self, values: Tensor) -> Tensor:
        """Turn `... x b x q x k` values into `c x rows x k`."""
        q, k = values.shape[-2:]
        by_place = values.expand(*self._shape, q, k).reshape(len(self._slot_of), q, k)
        return by_place.index_select(0, self._place_of).view(self._c, self._slots * q, k)

    def places(self, rows: Tensor) -> Tensor:
        """The inverse of `rows`."""
        by_slot = rows.unflatten(1, (self._slots, -1)).flatten(0, 1)
        return by_slot.index_select(0, self._slot_of).unflatten(0, self._shape)


class _EveryProcess:
    """The same for a `... x c` batch that has every process in turn, which needs no copy."""

    def __init__(self, shape: torch.Size) -> None:
        self._shape = shape

    def rows(self, values: Tensor) -> Tensor:
        return values.expand(*self._shape, -1, -1).movedim(-3, 0).flatten(1, -2)

    def places(self, rows: Tensor) -> Tensor:
        return rows.unflatten(1, (*self._shape[:-1], -1)).movedim(0, -3)


class Processes(Layer):
    """A layer with a component for each sample of each variable, or for the one that each draw has picked.

    Args:
        data, samples: Those of each of the `b` variables.
        conditioned: Their samples, conditioned on their rows.
        noise: The `c` variances of one further sample, on the latent scales.
    """

    def __init__(
        self, data: Sequence[MechanismData], samples: Sequence[Samples], conditioned: Conditioned, noise: Tensor
    ) -> None:
        self._all_kernels = self.kernel = Kernel.joined([one.kernel for one in samples])
        self._scaling = Scaling.joined([one.scaling for one in samples])
        self._conditioned = conditioned
        self._lever_units = data[0].lever_units
        self._has_parents = bool((self._scaling.inputs.columns >= len(self._lever_units.half)).any())
        self._picked: Tensor | None = None
        self._shared: tuple[Processes, Tensor] | None = None
        self._groupings: dict[torch.Size, _Grouping] = {}

        self.noise = noise
        self.jitter = self.kernel.jitter
        self.variables = self.noise.new_tensor([one.wiring.variable for one in data]).long()
        counts = self.noise.new_tensor([len(one) for one in samples])
        self.owner = torch.repeat_interleave(counts.long())
        self.weights = 1 / counts[self.owner]
        # A draw takes one sample of each variable, so a variable's samples can share their normals.
        self._path_size = path_size(self.kernel.linear.shape[-1])
        self.draw_size = len(data) * (self._path_size + self._conditioned.noise_root.shape[-1])

    def for_draws(self, picks: Tensor) -> Layer:
        if len(self.owner) == len(self.variables):
            return self
        picked = self.picked(picks)
        layer = copy.copy(self)
        vars(layer).update(_picked=picked, _groupings={}, _scaling=self._scaling[picked], kernel=self.kernel[picked])
        # With no parent, all draws share each sample's prediction.
        vars(layer).update(_shared=None if self._has_parents else (self, picked))
        layer.owner = torch.arange(len(self.variables), device=picked.device)
        layer.weights = torch.ones_like(self.weights[layer.owner])
        layer.noise = self.noise[picked]
        layer.jitter = self.jitter[picked]
        return layer

    def to_values(self, latent: Tensor) -> Tensor:
        return self._scaling.to_values(latent)

    def to_latent(self, values: Tensor) -> Tensor:
        return self._scaling.to_latent(values)

    def _grouping(self, shape: torch.Size) -> _Grouping | _EveryProcess:
        if self._picked is None:
            return _EveryProcess(shape)
        if shape not in self._groupings:
            with torch.inference_mode(False):
                self._groupings[shape] = _Grouping(self._picked.expand(shape), len(self._conditioned.z))
        return self._groupings[shape]

    def at(self, points: Points) -> Prediction:
        if self._shared is None:
            return self._at(points)
        whole, picked = self._shared
        prediction = whole.at(points)
        return _PickedPrediction(prediction, picked, of_picked(prediction.mean, picked, 1))

    def factor(self, prediction: Any) -> Tensor:
        if self._shared is None:
            return super().factor(prediction)
        whole, picked = self._shared
        return of_picked(whole.factor(prediction.whole), picked, 2)

    def _at(self, points: Points) -> "_ProcessPrediction":
        z = self._scaling.inputs(table_of(points, self._lever_units, has_parents=self._has_parents))
        grouping = self._grouping(z.shape[:-2])
        # The many points come last, where products and sums are several times as quick.
        cross = self._all_kernels(self._conditioned.z, grouping.rows(z))
        mean = self._scaling.trend(z) + grouping.places((self._conditioned.alpha[:, None] @ cross).mT)[..., 0]
        return _ProcessPrediction(self.kernel, self._conditioned.root, grouping, z, cross, mean)

    def draw(self, normals: Tensor) -> Callable[[Points], Tensor]:
        """By Matheron's rule: a draw from the prior, less what the posterior mean would make of it and its noise."""
        if self._shared is not None:
            whole, picked = self._shared
            of_every_sample = whole.draw(normals)
            return lambda points: of_picked(of_every_sample(points), picked, 1)
        conditioned = self._conditioned
        normals = normals.unflatten(-1, (len(self.variables), -1))[..., self.owner, :]
        for_prior, for_noise = normals.tensor_split([self._path_size], -1)
        prior = PriorPaths(self.kernel, for_prior)
        at_rows = prior(conditioned.z if self._picked is None else conditioned.z[self._picked])[..., None, :]
        grouping = self._grouping(at_rows.shape[:-2])
        noise = grouping.rows(for_noise[..., None, :]) @ conditioned.noise_root.mT
        correction = grouping.places((grouping.rows(at_rows) @ conditioned.root + noise) @ conditioned.root.mT)

        def function(points: Points) -> Tensor:
            prediction = self._at(points)
            cross = prediction.grouping.places(prediction.cross.mT)
            return (
                prediction.mean + prior(prediction.z) - torch.einsum("...qn,...n->...q", cross, correction[..., 0, :])
            )

        return function


@dataclass(eq=False)
class _ProcessPrediction(Prediction):
    """`z` is `... x c x q x m`, and `cross` has the `c x n x points` prior covariances with the `n` rows."""

    kernel: Kernel
    root: Tensor
    grouping: _Grouping | _EveryProcess
    z: Tensor
    cross: Tensor
    mean: Tensor

    @cached_property
    def _whitened(self) -> Tensor:
        return self.root.mT @ self.cross

    @cached_property
    def whitened(self) -> Tensor:
        """`... x c x q x n` vectors, whose dot products are what the data remove of the prior covariances."""
        return self.grouping.places(self._whitened.mT.contiguous())

    def variance(self) -> Tensor:
        removed = self.grouping.places(self._whitened.square().sum(-2)[..., None])[..., 0]
        return (self.kernel.diagonal(self.z) - removed).clamp_min(
            _LEAST_SHARE_OF_JITTER * self.kernel.jitter[..., None]
        )

    def covariance(self, other: "_ProcessPrediction") -> Tensor:
        return self.kernel(self.z, other.z) - dot_products(self.whitened, other.whitened)


@dataclass(eq=False)
class _PickedPrediction(Prediction):
    """The `... x b` picked components of a prediction by all."""

    whole: Prediction
    picked: Tensor
    mean: Tensor

    def variance(self) -> Tensor:
        return of_picked(self.whole.variance(), self.picked, 1)

    def covariance(self, other: "_PickedPrediction") -> Tensor:
        return of_picked(self.whole.covariance(other.whole), self.picked, 2)
