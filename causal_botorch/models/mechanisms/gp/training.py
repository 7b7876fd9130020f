"""A mechanism's data on each scale that its process may have, on which inputs and values span about [-1, 1]."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..protocol import MechanismData
from ..units import unit_of
from . import outliers, priors
from .batched import Batched
from .inputs import Inputs, raw_inputs
from .warps import Warp, Warps, declared_warp, plausible_warps


@dataclass(frozen=True, eq=False)
class Scaling(Batched):
    """For each of `c` processes `g`, the variable is `warps.inverse(center + unit * (slopes . z + g(z)))`.

    Attributes:
        inputs: The maps to the `m` scaled inputs `z`.
        slopes: `c x m` slopes, from the nominal effects and from the scatter within experiments.
    """

    inputs: Inputs
    warps: Warps
    center: Tensor
    unit: Tensor
    slopes: Tensor

    def to_values(self, latent: Tensor) -> Tensor:
        """Bring `... x c x q` latent values to the variable's own units."""
        return self.warps.inverse(self.center[..., None].addcmul(self.unit[..., None], latent))

    def to_latent(self, values: Tensor) -> Tensor:
        """The inverse of `to_values`."""
        return (self.warps.forward(values) - self.center[..., None]) / self.unit[..., None]

    def trend(self, z: Tensor) -> Tensor:
        """The `... x c x q` prior means at `... x c x q x m` scaled inputs."""
        return (z * self.slopes[..., None, :]).sum(-1)


@dataclass(frozen=True, eq=False)
class Scales(Batched):
    """A variable's `n` rows on each of `s` scales.

    Attributes:
        log_prior: The `s` logs of the scales' prior odds.
        in_logs: `s` marks of those that take logs of inputs.
        y: The `s x n` values of the process.
        stretch: The `s x n` derivatives of those in the variable's own.
        sets_aside: `s x n` marks of the rows that a scale has no place for, and that are outliers on it.
    """

    scaling: Scaling
    log_prior: Tensor
    in_logs: Tensor
    y: Tensor
    stretch: Tensor
    sets_aside: Tensor

    @classmethod
    def of(cls, data: MechanismData, transform: str | None, may_slip: Tensor) -> "Scales":
        """The scales that are worth weighing, given `n` marks of the rows that may be outliers."""
        plain = Inputs.plain(data)
        logs = plain.in_logs(data)
        x = raw_inputs(data)
        none = torch.zeros_like(may_slip)
        # A wild value distorts every scale, so the others get scales of their own too.
        wild = outliers.far_from_median(data.values) & may_slip
        members = []
        for aside in [none, wild] if wild.any() else [none]:
            believed = data.values[~aside]
            warps = plausible_warps(believed) if transform == "auto" else [declared_warp(transform, believed)]
            members.append(cls._on(data, warps, plain, x, aside))
            if logs is not None:
                # The asinh is there for long tails, and no law of amounts comes with it.
                members.append(cls._on(data, [warp for warp in warps if warp.kind != "asinh"], logs, x, aside))
        return cls.joined(members)

    @classmethod
    def _on(cls, data: MechanismData, kinds: list[Warp], inputs: Inputs, x: Tensor, aside: Tensor) -> "Scales":
        """Standardize the rows that are not set `aside`, under each warp."""
        s = len(kinds)
        warps = Warps.of(kinds, x)
        parents = len(data.wiring.parents)
        of_levers = torch.constant_pad_nd(data.lever_units.per_unit[list(data.wiring.levers)], (parents, 0), 1.0)
        slopes = (data.slopes * inputs.per_unit * of_levers).expand(s, -1)
        warped = warps.forward(data.values.expand(s, -1))
        z = inputs.scaled(x)
        mean = variance = x.new_zeros(s)
        expected = slopes.square().sum(-1)
        if count := int((~aside).sum()):
            typical = warps.slope(data.values[~aside].median().expand(s, 1))
            slopes = typical * slopes
            variance, mean = torch.var_mean(warped[:, ~aside], -1, correction=0)
            expected = slopes[:, parents:].square().sum(-1) + typical[:, 0] ** 2 * data.sample_variance.median()
        # Until there are several experiments, the nominal effects and the noise must say how much a variable moves.
        variance = variance + expected / max(1, count) ** 2
        unit = unit_of(mean, variance)
        trend = slopes @ z.mT
        center = mean - trend[:, ~aside].sum(-1) / max(1, count)
        copies = torch.zeros(s, dtype=torch.long, device=x.device)
        return cls(
            scaling=Scaling(inputs[None][copies], warps, center, unit, slopes / unit[:, None]),
            log_prior=x.new_tensor([priors.SCALE_LOG_ODDS[warp.kind] for warp in kinds]),
            in_logs=(inputs.floor > 0).any().expand(s),
            y=(warped - center[:, None] - trend) / unit[:, None],
            stretch=warps.slope(data.values.expand(s, -1)) / unit[:, None],
            sets_aside=aside.expand(s, -1),
        )


def noise_terms(data: MechanismData, stretch: Tensor) -> Tensor:
    """The `s x 3 x n` terms of the rows' noise variances, on `s` scales with these `s x n` slopes.

    The first is what the scatter within experiments shows. The second is what the user reported, of which a sampled
    share is the variable's own. The third multiplies the nugget, which is the variance of an ordinary experiment.
    """
    is_unreported = data.reported_variance.isnan()
    usual_count = data.counts.median() if len(data) else math.nan
    # To first order, a warp multiplies an error by its slope.
    known = stretch.square() * is_unreported * data.sample_variance / data.counts
    reported = stretch.square() * data.reported_variance.nan_to_num()
    return torch.stack([known, reported, (is_unreported * usual_count / data.counts).expand_as(known)], 1)


def block_contrasts(blocks: Tensor) -> Tensor:
    """Turn `n` positions of blocks into `n x B` indicators that sum to zero. With one block, `B` is 0."""
    present = blocks.unique()
    if len(present) < 2:
        return torch.empty(len(blocks), 0, dtype=torch.float64, device=blocks.device)
    return (blocks[:, None] == present).double() - 1 / len(present)


def spread_rows(values: Tensor, most: int) -> Tensor:
    """The positions of at most so many rows: the most extreme values, and others that are evenly spaced in time."""
    if len(values) <= most:
        return torch.arange(len(values), device=values.device)
    extremes = most // 20
    order = values.argsort(stable=True)
    even = torch.linspace(0, len(values) - 1, most - 2 * extremes, device=values.device).round().long()
    return torch.cat([even, order[:extremes], order[-extremes:]]).unique()
