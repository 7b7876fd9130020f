"""What each mechanism takes as inputs, in which units, and the straight line that its process departs from."""

from dataclasses import dataclass, fields

import torch
from torch import Tensor

from ...definition.graph import Dag
from ...definition.levers import Levers
from ..by_setting import BySetting

# Uniform values lie within this many standard deviations, so parents span about [-1, 1], as doses do.
_SPAN = 1.7


@dataclass(frozen=True)
class Scaling:
    """Mechanism `i` is `level + slope . z + scale * g(z)` for a process `g`, and `z = (inputs - center) * factor`.

    Attributes:
        variables: The `b` mechanisms' positions.
        index: `b x m` positions of the inputs in a `table`: the parents, then the doses, then padding.
        center, factor, slope: `b x m`. The factor of padding is 0.
        level, scale: `b`.
    """

    variables: Tensor
    index: Tensor
    center: Tensor
    factor: Tensor
    slope: Tensor
    level: Tensor
    scale: Tensor

    def __getitem__(self, chosen: Tensor) -> "Scaling":
        return Scaling(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def inputs(self, table: Tensor) -> Tensor:
        """The `... x b x n x m` scaled inputs, from a `... x n x (p + 1 + d)` table."""
        return ((table[..., self.index] - self.center) * self.factor).transpose(-2, -3)

    def line(self, z: Tensor) -> Tensor:
        """The `... x b x n` prior means at scaled inputs."""
        return self.level[:, None] + (z * self.slope[:, None]).sum(-1)


def table(means: Tensor, X: Tensor) -> Tensor:
    """Join `... x p` means, a zero and `... x d` doses."""
    return torch.cat([torch.constant_pad_nd(means, (0, 1)), X], -1)


@dataclass(frozen=True)
class Training:
    """A row for each of `n` settings, in the processes' units.

    Attributes:
        z, doses: `batch x b x n x m` inputs, and `batch x 1 x n x d` doses in [-1, 1].
        y, counts: `batch x b x n` departures from the line, and their samples: 0 where the row is unusable.
    """

    z: Tensor
    doses: Tensor
    y: Tensor
    counts: Tensor

    def __getitem__(self, chosen: Tensor) -> "Training":
        return Training(self.z[..., chosen, :, :], self.doses, self.y[..., chosen, :], self.counts[..., chosen, :])


@dataclass(frozen=True)
class DoseUnits:
    """How `d` doses are brought to [-1, 1].

    Attributes:
        log: Which doses are first turned into their logs, with those under `floor`, such as 0, taken as that.
        middle, half: The middles and half widths of the ranges, after that.
    """

    log: Tensor | None
    floor: Tensor
    middle: Tensor
    half: Tensor

    @classmethod
    def of(cls, bounds: Tensor | None, log: Tensor | None, settings: Tensor) -> "DoseUnits":
        """For `2 x d` bounds, widened to hold `k x d` settings."""
        known = settings if bounds is None else torch.cat([bounds, settings])
        known = known if len(known) else known.new_zeros(1, known.shape[1])
        floor = known.where(known > 0, torch.inf).amin(0).nan_to_num(posinf=1.0) / 10
        lower, upper = cls(log, floor, floor, floor).warp(known).aminmax(dim=0)
        half = ((upper - lower) / 2).where(upper > lower, upper.abs().where(upper != 0, 1.0))
        return cls(log, floor, (lower + upper) / 2, half)

    def warp(self, X: Tensor) -> Tensor:
        return X if self.log is None else X.maximum(self.floor).log().where(self.log, X)

    def unwarp(self, W: Tensor) -> Tensor:
        return W if self.log is None else W.exp().where(self.log, W)

    def stretch(self, W: Tensor) -> Tensor:
        """The slopes of the doses in their warped values."""
        return torch.ones_like(W) if self.log is None else W.exp().where(self.log, 1.0)


def within_settings(data: BySetting) -> tuple[Tensor, Tensor]:
    """The parents' `p x m` weights and the `p` noise variances, from the scatter within settings. 0 with none."""
    s_xx, s_xy, dof = data.scatter[:, :-1, :-1], data.scatter[:, :-1, -1:], data.within_dof
    squares = s_xx.diagonal(dim1=-2, dim2=-1)
    spare = (dof - (squares > 0).sum(-1)).clamp_min(0)
    # With few rows to spare a weight is mostly noise, and the process does better from zero.
    ridge = squares * (1 + spare[:, None]) ** -2 + (squares == 0)
    weights = torch.linalg.solve(s_xx + torch.diag_embed(ridge), s_xy)
    residual = data.scatter[:, -1, -1] - (weights.mT @ (2 * s_xy - s_xx @ weights))[:, 0, 0]
    # Too small rather than too large, since the nugget can only add to it.
    return weights[..., 0], residual.clamp_min(0) / (spare + 2) * (spare > 0)


def prepare(
    dag: Dag, levers: Levers, data: BySetting, weights: Tensor, noise: Tensor, units: DoseUnits
) -> tuple[Scaling, Training]:
    """Choose the units and the lines, given `within_settings`, and express the data in them."""
    p, device, middle, half, settings = len(dag), noise.device, units.middle, units.half, units.warp(data.settings)
    used, labels = (data.counts > 0).double(), levers.shift(torch.eye(len(levers)).to(half)).mT
    rows = used.sum(-1).clamp_min(1)
    values, labels = data.means[..., -1] + labels @ data.settings.mT, labels * units.stretch(middle)
    mean = (used * values).sum(-1) / rows
    variance = (used * (values - mean[:, None]).square()).sum(-1) / rows
    # Until there are several settings, the labels and the noise have to say how much a variable moves.
    variance = variance + (noise + labels.square() @ half.square()) / rows**2
    scale = variance.where(variance > 1e-27 * mean.square(), mean.square().where(mean != 0, 1.0)).sqrt()

    acts = levers.acts_on.to(device)
    doses = (~acts).byte().argsort(dim=-1, stable=True)[:, : max(1, int(acts.sum(-1).max()))]
    index = torch.cat([dag.padded_parents.to(device), (p + 1 + doses).where(acts.gather(1, doses), p)], -1)
    center, unit, real = table(mean, middle)[index], table(_SPAN * scale, half)[index], index != p
    factor, slope = unit.reciprocal().where(real, 0.0), torch.cat([weights, labels.gather(1, doses)], -1) * unit
    z = (torch.cat([data.means[..., :-1], settings[:, doses].transpose(0, 1)], -1) - center[:, None]) * factor[:, None]
    z = z * used[..., None]
    rest = values - (z * slope[:, None]).sum(-1)
    level = (used * rest).sum(-1) / rows
    scaling = Scaling(torch.arange(p, device=device), index, center, factor, slope, level, scale)
    y = used * (rest - level[:, None]) / scale[:, None]
    return scaling, Training(z, ((settings - middle) / half)[None], y, data.counts)
