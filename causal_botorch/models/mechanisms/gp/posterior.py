"""One variable's posterior: samples of its process."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import scipy.special
import torch
from torch import Tensor

from ...by_setting import distinct
from ..layer import Layer, Points, Stackable
from ..protocol import HeldOut, MechanismData
from .inputs import table_of
from .processes import Processes
from .sampler import resampled
from .samples import MOST_EXACT_ROWS, Conditioned, Samples
from .training import spread_rows

# A 95% interval leaves this much on either side.
_TAIL = 0.025
# Data with no noise leave far less than their fitted variance, of which at least this share counts as left.
_LEAST_LEFT = 0.2


class Draws(NamedTuple):
    """`s x k` draws of a variable at `k` experiments: as it truly is, and as it is measured."""

    true: Tensor
    measured: Tensor


@dataclass(frozen=True, eq=False)
class GPPosterior(Stackable):
    """An even mixture of Gaussian processes, each with its own causes, scale, hyperparameters and outliers.

    Attributes:
        data: The variable's `n` rows.
        samples: The `c` processes.
        chances: For each of the `m` inputs, the probability that it is a cause.
        is_binary: Whether the processes' rows are the Gaussian sites of pass-or-fail results.
    """

    data: MechanismData
    samples: Samples
    chances: Tensor
    is_binary: bool = False

    @staticmethod
    def stack(posteriors: Sequence["GPPosterior"]) -> Layer:
        conditioned = Conditioned.joined([one.conditioned for one in posteriors])
        noise = torch.cat([one.latent_noise for one in posteriors])
        return Processes([one.data for one in posteriors], [one.samples for one in posteriors], conditioned, noise)

    @cached_property
    def conditioned(self) -> Conditioned:
        with torch.inference_mode(False):
            return self.samples.conditioned()

    @property
    def latent_noise(self) -> Tensor:
        """The `c` variances of one further sample, on the processes' latent scales."""
        samples = self.samples
        if self.is_binary:
            return torch.full_like(samples.nugget, 1 / self.noise_variance)
        if not len(self.data):
            return samples.nugget
        noise = (samples.noise * self.data.counts).where(samples.is_used, torch.nan)
        return noise.nanmedian(-1).values

    @cached_property
    def noise_variance(self) -> float:  # type: ignore[override]
        """The variance of one sample in the variable's own units, on average over the rows."""
        data = self.data
        samples = self.samples
        if self.is_binary:
            rate = float((data.values @ data.counts + 0.5) / (data.counts.sum() + 1))
            return rate * (1 - rate)
        if not len(data):
            return float((samples.nugget * samples.scaling.unit.square()).mean())
        variances = samples.noise * data.counts / samples.stretch.square()
        return float(variances.where(samples.is_used, torch.nan).nanmean(-1).median())

    @property
    def scale(self) -> str:
        """The scale that most samples have."""
        names = self.samples.scaling.warps.names
        return "pass or fail" if self.is_binary else max(names, key=names.count)

    @cached_property
    def is_outlier(self) -> Tensor:
        """Which of the `n` rows most samples set aside."""
        return 2 * self.samples.is_used.sum(0) < len(self.samples)

    @cached_property
    def _checked(self) -> Tensor:
        """The positions of the rows on which the processes are checked."""
        return spread_rows(self.samples.y[0], MOST_EXACT_ROWS)

    def _groups(self, settings: Tensor) -> tuple[Tensor, ...]:
        """Labels for the checked rows and for `k x d` settings, which are equal where the settings are."""
        labels = distinct(torch.cat([self.data.settings[self._checked], settings]))[1]
        return labels.tensor_split([len(self._checked)])

    @cached_property
    def _at_own_rows(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each sample's `c x n` predictions of the checked rows, without the rows under the same setting.

        Returns:
            The latent means less the prior's, their standard deviations with the noise, and the samples' weights. A
            sample was chosen with the help of every row. Weighing it by one over a row's density undoes that help.
        """
        samples = self.samples.on_rows(self._checked)
        mean, variance = samples.predict(samples.z, samples.offsets, *self._groups(self.data.settings[self._checked]))
        std = (variance + samples.noise).sqrt()
        surprise = ((samples.y - mean) / std).square() / 2 + (std / samples.stretch).log()
        surprise = surprise.where(samples.is_used, surprise.median(0).values)
        # The weights are truncated as by Ionides (2008), so that no one sample has them all.
        weights = surprise.softmax(0).clamp_max(len(samples) ** -0.5)
        return mean, std, weights / weights.sum(0)

    def held_out(self) -> HeldOut | None:
        """Predict each believed row from its measured inputs, and from the rows under all other settings."""
        if len(self.data) < 2:
            return None
        samples = self.samples.on_rows(self._checked)
        mean, std, weights = self._at_own_rows
        predicted = (weights * samples.scaling.to_values(mean + samples.scaling.trend(samples.z))).sum(0)
        below = (weights * torch.special.ndtr((samples.y - mean) / std)).sum(0)
        is_inside = ((below - 0.5).abs() <= 0.5 - _TAIL).to(below) * (torch.nan if self.is_binary else 1)
        is_believed = ~self.is_outlier[self._checked]
        return HeldOut(*(part[is_believed] for part in (self.data.values[self._checked], predicted, is_inside)))

    def held_out_draws(self, points: Points, experiments: Tensor, errors: Tensor, noise: Tensor) -> Draws:
        """Draw the variable in `k` experiments, each without the rows under its setting.

        Args:
            points: The `k x d` settings, and `s x k x p` draws of the variables.
            experiments: Their `k` positions among the network's.
            errors, noise: `s x k` standard normals for the process and for the measurement.
        """
        s, k = errors.shape
        c = len(self.samples)
        samples = self.samples.on_rows(self._checked)
        # The draws of the parents are dealt to the samples in turn.
        turns = torch.arange(c * math.ceil(s / c)).view(-1, c) % s
        table = table_of(points, self.data.lever_units)[turns]
        z = samples.scaling.inputs.scaled(table.take_along_dim(samples.scaling.inputs.columns[None, :, None], -1))
        no_offsets = samples.offsets.new_zeros(c, k, samples.offsets.shape[-1])
        mean, variance = samples.predict(z, no_offsets, *self._groups(points.settings))
        mean = mean + samples.scaling.trend(z)

        own = self.data.experiments[self._checked]
        row = torch.searchsorted(own, experiments).clamp_max(len(own) - 1)
        weights = self._at_own_rows[2][:, row].where(own[row] == experiments, 1.0)
        chosen = resampled(weights.log().mT.repeat(1, len(turns)), s).mT
        mean, variance = (part.flatten(0, 1).gather(0, chosen) for part in (mean, variance))
        latent = mean + variance.sqrt() * errors
        measured = latent + samples.noise[chosen % c, row].sqrt() * noise
        scaling = samples.scaling[chosen % c]
        return Draws(*(scaling.to_values(part[..., None])[..., 0] for part in (latent, measured)))

    def drift(self) -> tuple[float, float]:
        """A straight line in time, added to each process: the medians of its change over all rows, and its p-value."""
        rows = self._checked[~self.is_outlier[self._checked]]
        # A lever that was swept in step with time explains a trend as well as drift does, so the levers come first.
        levers = torch.constant_pad_nd(self.data.lever_units.scaled(self.data.settings[rows]), (0, 1), 1.0)
        dof = len(rows) - levers.shape[1] - 1
        if self.is_binary or dof < 1:
            return 0.0, 1.0
        samples = self.samples.on_rows(rows)
        time = self.data.experiments[rows].to(levers)
        time = (time - time.mean()) / (time.max() - time.min())
        whitening = samples.root().mT
        levers = whitening @ levers
        both = whitening @ torch.stack([time.expand_as(samples.y), samples.y], -1)
        own_time, own_y = (both - levers @ (torch.linalg.pinv(levers) @ both)).unbind(-1)
        if (own_time.norm(dim=-1) < 1e-6 * both[..., 0].norm(dim=-1)).any():
            return 0.0, 1.0
        slopes = (own_time * own_y).sum(-1) / own_time.square().sum(-1)
        explained = slopes.square() * own_time.square().sum(-1)
        # The sampled noise has absorbed any drift, so the test is relative to what the line leaves.
        left = (own_y.square().sum(-1) - explained).clamp_min(_LEAST_LEFT * dof)
        change = (slopes / samples.stretch.median(-1).values).median()
        return float(change), float(scipy.special.fdtrc(1, dof, dof * float((explained / left).median())))
