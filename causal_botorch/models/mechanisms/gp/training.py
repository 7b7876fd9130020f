"""A mechanism's data in the units of its process, in which inputs and latent values span about [-1, 1]."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from ..layer import padded_stack
from ..protocol import MechanismData
from .kernel import Column
from .log_inputs import LogInputs
from .warps import Warp

# A spread under this share of the squared mean is what rounding leaves of a constant.
_ROUNDING = 1e-27


def input_units(data: MechanismData) -> tuple[Tensor, Tensor]:
    """The `m` centers and half widths of the inputs. The levers come scaled already, so theirs are 0 and 1."""
    parents = len(data.wiring.parents)
    levers = len(data.wiring.levers)
    lower, upper = data.bounds[:, :parents]
    center = torch.constant_pad_nd((lower + upper) / 2, (0, levers), 0.0)
    half = torch.constant_pad_nd((upper - lower) / 2, (0, levers), 1.0)
    return center, half


def scaled_inputs(data: MechanismData, logs: LogInputs | None = None) -> tuple[Tensor, Tensor]:
    """The `n x m` scaled inputs `z`, after any logs, and the `n x d` scaled levers `u`."""
    u = data.lever_units.scaled(data.settings)
    center, half = input_units(data)
    inputs = torch.cat([data.inputs[:, : len(data.wiring.parents)], u[:, list(data.wiring.levers)]], -1)
    z = (inputs - center) / half
    return z if logs is None else logs(z), u


@dataclass(frozen=True)
class Scaling:
    """The variable is `warp.inverse(center + unit * (slopes . z + g(z)))`, for a process `g` of mean zero.

    Attributes:
        slopes: `m` slopes, from the nominal effects and from the scatter within experiments.
        usual_count: The number of samples in an ordinary experiment, whose variance is the nugget.
        logs: How the inputs `z` are turned into logs, if some are.
    """

    warp: Warp
    center: float
    unit: float
    slopes: Tensor
    usual_count: float
    logs: LogInputs | None = None

    @classmethod
    def of(cls, data: MechanismData, warp: Warp, logs: LogInputs | None = None) -> "Scaling":
        """Standardize the warped values of these data."""
        parents = len(data.wiring.parents)
        per_unit = input_units(data)[1].clone()
        per_unit[parents:] = data.lever_units.per_unit[list(data.wiring.levers)]
        if logs is not None:
            per_unit = per_unit * logs.per_unit
        slopes = data.slopes * per_unit
        if not len(data):
            unit = float(slopes.norm()) or 1.0
            return cls(warp, 0.0, unit, slopes / unit, 1.0)

        warped = warp(data.values)
        stretch = warp.slope(data.values.median())
        slopes = stretch * slopes
        # Until there are several experiments, the nominal effects and the noise must say how much a variable moves.
        expected = slopes[parents:].square().sum() + stretch**2 * data.sample_variance.median()
        variance = float(warped.var(correction=0) + expected / len(data) ** 2)
        mean = float(warped.mean())
        unit = variance**0.5 if variance > _ROUNDING * mean**2 else abs(mean) or 1.0
        center = mean - float((scaled_inputs(data, logs)[0] @ slopes).mean())
        return cls(warp, center, unit, slopes / unit, float(data.counts.median()), logs)

    def slope(self, values: Tensor) -> Tensor:
        """The derivative of the latent value in the variable's."""
        return self.warp.slope(values) / self.unit

    def to_values(self, process: Tensor, z: Tensor) -> Tensor:
        """The variable's values, given those of the process at `n x m` scaled inputs."""
        return self.warp.inverse(self.center + self.unit * (process + z @ self.slopes))


@dataclass(frozen=True)
class Training:
    """The `n` rows of one process, or of a batch of them.

    A row's noise variance is `known_noise + reported_share * reported_noise + nugget * nugget_share`.

    Attributes:
        z, u: `... x n x m` scaled inputs and `... x n x d` scaled levers.
        y: The `... x n` values of the process.
        is_used: `... x n`, 1 for a row that counts and 0 for an outlier or for padding.
        known_noise: The variances that the scatter within experiments shows.
        reported_noise: Those that the user gave.
        nugget_share: An ordinary experiment's samples over each row's. It is 0 where the user gave the whole error.
        blocks: `... x n x B` indicators of the blocks, less their mean, so that the offsets sum to zero.
    """

    z: Tensor
    u: Tensor
    y: Tensor
    is_used: Tensor
    known_noise: Tensor
    reported_noise: Tensor
    nugget_share: Tensor
    blocks: Tensor

    @classmethod
    def of(cls, data: MechanismData, scaling: Scaling, is_outlier: Tensor) -> "Training":
        """Express the data in these units. `is_outlier` marks the rows to leave out."""
        z, u = scaled_inputs(data, scaling.logs)
        y = (scaling.warp(data.values) - scaling.center) / scaling.unit - z @ scaling.slopes
        # To first order, a warp multiplies an error by its slope.
        stretch = scaling.slope(data.values).square()
        is_unreported = data.reported_variance.isnan()
        return cls(
            z=z,
            u=u,
            y=y,
            is_used=(~is_outlier).to(y),
            known_noise=is_unreported * stretch * data.sample_variance / data.counts,
            reported_noise=stretch * data.reported_variance.nan_to_num(),
            nugget_share=is_unreported * scaling.usual_count / data.counts,
            blocks=block_contrasts(data.blocks).to(y),
        )

    @classmethod
    def stack(cls, members: Sequence["Training"]) -> "Training":
        """A batch, padded with inputs that are 0 and with rows that are not used."""
        return cls(*(padded_stack([getattr(member, field.name) for member in members]) for field in fields(cls)))

    def __getitem__(self, index: Tensor | slice | None) -> "Training":
        """Some members of a batch, or some rows of a single process."""
        return Training(*(getattr(self, field.name)[index] for field in fields(self)))

    def noise(self, hyperparameters: Tensor) -> Tensor:
        """The `... x n` noise variances under `... x h` log hyperparameters."""
        nugget = hyperparameters[..., Column.NUGGET, None].exp()
        share = hyperparameters[..., Column.REPORTED_SHARE, None].exp()
        return self.known_noise + share * self.reported_noise + nugget * self.nugget_share


def block_contrasts(blocks: Tensor) -> Tensor:
    """Turn `n` positions of blocks into `n x B` indicators that sum to zero. With one block, `B` is 0."""
    present = blocks.unique()
    if len(present) < 2:
        return torch.empty(len(blocks), 0, device=blocks.device)
    return (blocks[:, None] == present).double() - 1 / len(present)
