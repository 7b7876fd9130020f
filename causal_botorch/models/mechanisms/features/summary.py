"""A mechanism's samples as sufficient statistics: the experiments' means, and the scatter within them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...tensors import thinned
from ..protocol import MechanismData, SingleSamples
from .basis import Basis, lever_features

# Features are made for so many samples at a time, which bounds the memory.
_SLICE = 8192
# An input's range leaves out this share of the samples at each end, so that a long tail does not blur the rest.
_TAIL = 0.005
# An input's core is at least this share of its range, which is about what the features can resolve.
_LEAST_CORE = 0.1
# So many samples show the inputs' ranges, and so many show how the samples behind a reported mean scatter.
_SAMPLES_FOR_RANGE = 10_000
_SAMPLES_FOR_SCATTER = 1024


@dataclass(frozen=True, eq=False)
class Design:
    """One variable's samples in the units of its regression.

    The variable is `center + unit * y`, plus the nominal effects of its levers.

    Attributes:
        samples: `n` rows. Their inputs have the levers scaled, and their values are `y`.
    """

    data: MechanismData
    samples: SingleSamples
    basis: Basis
    center: float
    unit: float

    @classmethod
    def of(cls, data: MechanismData) -> "Design":
        """Standardize the samples of these data."""
        samples = data.samples()
        parents = len(data.wiring.parents)
        levers = list(data.wiring.levers)
        scaled = data.lever_units.scaled(data.settings)[:, levers]
        inputs = torch.cat([samples.inputs[:, :parents], scaled[samples.position]], -1)
        values = samples.values - samples.inputs[:, parents:] @ inputs.new_tensor(data.wiring.nominal_effects)

        # Each experiment counts alike, so that many logged samples do not set the unit alone.
        shares = samples.counts / (_totals(samples, len(data))[samples.position] * max(1, len(data)))
        center = float(shares @ values)
        unit = float(shares @ (values - center).square()) ** 0.5 or abs(center) or 1.0
        of_levers = inputs.new_tensor([[-1.0], [1.0]]).expand(2, len(levers))
        ranges = _parents_ranges(data, samples)
        core = torch.constant_pad_nd(_core_shares(data, samples, ranges), (0, len(levers)), 1.0)
        basis = Basis.over(torch.cat([ranges, of_levers], -1), core)
        return cls(data, samples._replace(inputs=inputs, values=(values - center) / unit), basis, center, unit)

    def slices(self) -> Iterator[tuple[SingleSamples, Tensor]]:
        """Some `r` of the samples at a time, with their `r x (f + 1)` features and values."""
        for start in range(0, len(self.samples.values), _SLICE):
            some = self.samples.taken(slice(start, start + _SLICE))
            features = self.basis(some.inputs)
            is_mean = some.counts > 1
            if is_mean.any() and some.inputs.shape[1]:
                # Such a row is the mean of samples that were not kept. They scattered as those that were kept did.
                shares = (1 - 1 / some.counts).sqrt()[:, None] * ~some.is_held
                for share in shares[is_mean].unique(dim=0):
                    rows = is_mean & (shares == share).all(-1)
                    features[rows] = self.basis(some.inputs[rows], self._usual_scatter() * share)
            yield some, torch.cat([features, some.values[:, None]], -1)

    def _usual_scatter(self) -> Tensor:
        """The `s x m` deviations of some samples' inputs from their mean, in the experiment that has most rows."""
        samples = self.samples
        inputs = samples.inputs[samples.position == samples.position.mode().values]
        inputs = thinned(inputs, _SAMPLES_FOR_SCATTER)
        return inputs - inputs.mean(0)


def _totals(samples: SingleSamples, k: int) -> Tensor:
    return samples.counts.new_zeros(k).index_add(0, samples.position, samples.counts)


def _parents_ranges(data: MechanismData, samples: SingleSamples) -> Tensor:
    """The `2 x parents` ranges that take in most samples, all experiments' means, and all values of a hold."""
    parents = len(data.wiring.parents)
    if not (parents and len(data)):
        return data.bounds[:, :parents]
    ends = torch.cat([_without_tails(samples.inputs[:, :parents]), data.inputs[:, :parents]])
    return _with_holds(data, ends)


def _core_shares(data: MechanismData, samples: SingleSamples, ranges: Tensor) -> Tensor:
    """The shares of the parents' `2 x parents` ranges that the largest experiment's samples and any hold span."""
    parents = len(data.wiring.parents)
    if not (parents and len(data)):
        return ranges.new_ones(parents)
    largest = samples.inputs[samples.position == samples.position.mode().values, :parents]
    lower, upper = _with_holds(data, _without_tails(largest))
    shares = (upper - lower) / (ranges[1] - ranges[0])
    return shares.where(upper > lower, 1.0).clamp(_LEAST_CORE, 1.0)


def _without_tails(values: Tensor) -> Tensor:
    """The `2 x c` ends of the bulk of `n x c` values."""
    return thinned(values, _SAMPLES_FOR_RANGE).quantile(values.new_tensor([_TAIL, 1 - _TAIL]), 0)


def _with_holds(data: MechanismData, values: Tensor) -> Tensor:
    """The `2 x parents` least and largest of `n x parents` values, and of the bounds of any holds."""
    values = torch.cat([values, data.held_bounds.where(~data.held_bounds.isnan(), values[0])])
    return torch.stack(values.aminmax(dim=0))


@dataclass(frozen=True, eq=False)
class Summary:
    """What `n` samples in `k` experiments say of `f` features. The last column of a matrix is that of the values.

    Attributes:
        means: The `k x (f + 1)` means of each experiment's features and values.
        levers: The `k x g` features of its setting.
        counts: Its number of samples.
        rows: Its number of rows.
        relative_noise: The variance of one of its samples, over the usual one.
        reported_noise: The variance of its mean, where the user gave one, and otherwise NaN.
        scatter: The `(f + 1) x (f + 1)` products of the deviations from those means, weighted by their noise.
    """

    means: Tensor
    levers: Tensor
    counts: Tensor
    rows: Tensor
    relative_noise: Tensor
    reported_noise: Tensor
    scatter: Tensor

    @classmethod
    def of(cls, design: Design) -> "Summary":
        """Summarize samples that are all equally noisy."""
        data = design.data
        counts = _totals(design.samples, len(data))
        sums = counts.new_zeros(len(data), len(design.basis) + 1)
        for some, columns in design.slices():
            sums.index_add_(0, some.position, some.counts[:, None] * columns)
        unweighted = cls(
            means=sums / counts[:, None],
            levers=lever_features(data.lever_units.scaled(data.settings)),
            counts=counts,
            rows=design.samples.position.bincount(minlength=len(data)).to(counts),
            relative_noise=torch.ones_like(counts),
            reported_noise=data.reported_variance / design.unit**2,
            scatter=sums.new_zeros(sums.shape[1], sums.shape[1]),
        )
        return unweighted.reweighted(design, unweighted.relative_noise)

    def reweighted(self, design: Design, relative_noise: Tensor) -> "Summary":
        """The same with these `k` relative variances of the experiments' samples."""
        scatter = torch.zeros_like(self.scatter)
        for some, deviations in self._deviations(design):
            scatter += deviations.mT @ (deviations / relative_noise[some.position, None])
        return replace(self, relative_noise=relative_noise, scatter=scatter)

    def residual_squares(self, design: Design, weights: Tensor) -> Tensor:
        """The `k` sums of squares that `f` weights leave of the scatter within each experiment."""
        squares = torch.zeros_like(self.counts)
        for some, deviations in self._deviations(design):
            squares.index_add_(0, some.position, (deviations[:, -1] - deviations[:, :-1] @ weights).square())
        return squares

    def _deviations(self, design: Design) -> Iterator[tuple[SingleSamples, Tensor]]:
        for some, columns in design.slices():
            yield some, (columns - self.means[some.position]) * some.counts.sqrt()[:, None]
