"""How a process sees its inputs: scaled to about [-1, 1], and perhaps as the logs of those that are positive amounts.

Amounts often act by their ratios. In logs a power law is a plane, and a time and a concentration trade off along a
straight ridge. Whether that holds of a variable is sampled, like its own scale.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ....validation import broadcast_shapes
from ..layer import Points
from ..protocol import MechanismData
from ..units import PARENT_RANGE, LeverUnits
from .batched import Batched

# With fewer rows than this, no scale can be told from another.
_LEAST_ROWS = 4
# An input that changes by less than this factor is as good as its log.
_LEAST_RATIO = 2.0
# A draw of a parent can be tiny or negative. So an input counts as at least these shares of its least and its largest.
_SHARE_OF_LEAST = 0.1
_SHARE_OF_LARGEST = 1e-3


def table_of(points: Points, units: LeverUnits, *, has_parents: bool = True) -> Tensor:
    """The `... x q x (d + p)` table from which inputs are read: the scaled levers, and then any variables."""
    levers = units.scaled(points.settings)
    if not has_parents:
        return levers
    shape = broadcast_shapes(levers.shape[:-1], points.variables.shape[:-1])
    return torch.cat([levers.expand(*shape, -1), points.variables.expand(*shape, -1)], -1)


def raw_inputs(data: MechanismData) -> Tensor:
    """A mechanism's `n x m` inputs as that table has them."""
    levers = data.lever_units.scaled(data.settings)[:, list(data.wiring.levers)]
    return torch.cat([data.inputs[:, : len(data.wiring.parents)], levers], -1)


@dataclass(frozen=True, eq=False)
class Inputs(Batched):
    """Takes `m` columns `x` of the table to `z = (x - center) * per_half`. Each attribute is `m`, or `c x m`.

    Attributes:
        columns: The positions in the table.
        zero: The `x` that stands for an amount of 0.
        floor: Where this is positive, `x` is first replaced by `log(max(x - zero, floor))`.
    """

    columns: Tensor
    zero: Tensor
    floor: Tensor
    center: Tensor
    per_half: Tensor

    @classmethod
    def plain(cls, data: MechanismData) -> "Inputs":
        """The map with no logs. The levers come scaled already."""
        wiring = data.wiring
        d = data.settings.shape[1]
        lower, upper = data.bounds[:, : len(wiring.parents)]
        columns = torch.tensor([*(d + j for j in wiring.parents), *wiring.levers], device=lower.device).long()
        center = torch.constant_pad_nd((lower + upper) / 2, (0, len(wiring.levers)), 0.0)
        per_half = torch.constant_pad_nd(2 / (upper - lower), (0, len(wiring.levers)), 1.0)
        return cls(columns, 0 * center, 0 * center, center, per_half)

    def in_logs(self, data: MechanismData) -> "Inputs | None":
        """This plain map with the logs of the positive inputs, or None if no log is worth weighing."""
        if len(data) < _LEAST_ROWS:
            return None
        units = data.lever_units
        levers = list(data.wiring.levers)
        parents = len(data.wiring.parents)
        values = data.inputs[:, :parents]
        # A lever is known to be positive from its bounds, and a parent from its values so far.
        ends = torch.cat([torch.stack(values.aminmax(dim=0)), data.bounds[:, parents:] / units.half[levers]], -1)
        is_logged = (ends[0] > 0) & (ends[1] > _LEAST_RATIO * ends[0])
        if units.log is not None:
            is_logged[parents:] &= ~units.log[levers]
        if not is_logged.any():
            return None

        floor = torch.maximum(_SHARE_OF_LEAST * ends[0], _SHARE_OF_LARGEST * ends[1])
        of_parents = values.maximum(floor[:parents]).log()
        bottom, top = ends.maximum(floor).log()[:, parents:]
        center = torch.cat([of_parents.mean(0), (bottom + top) / 2])
        spread = (of_parents - center[:parents]).square().mean(0).sqrt()
        half = torch.cat([PARENT_RANGE * spread, (top - bottom) / 2])
        zero = torch.constant_pad_nd(-(units.middle / units.half)[levers], (parents, 0))
        return Inputs(
            columns=self.columns,
            zero=zero,
            floor=floor.where(is_logged, 0.0),
            center=center.where(is_logged, self.center),
            per_half=(1 / half).where(is_logged, self.per_half),
        )

    @property
    def per_unit(self) -> Tensor:
        """The changes of `x` that one unit of `z` stands for, in the middle of its range."""
        return self.center.exp().where(self.floor > 0, 1.0) / self.per_half

    def scaled(self, x: Tensor) -> Tensor:
        """Map `... x q x m` columns, or `... x c x q x m` for `c` processes."""
        floor = self.floor[..., None, :]
        if (is_logged := floor > 0).any():
            x = (x - self.zero[..., None, :]).maximum(floor.where(is_logged, 1.0)).log().where(is_logged, x)
        return (x - self.center[..., None, :]) * self.per_half[..., None, :]

    def __call__(self, table: Tensor) -> Tensor:
        """The `... x c x q x m` scaled inputs of `c` processes, from a `... x q x (d + p)` table."""
        columns = self.columns[..., None, :]
        table = table[..., None, :, :]
        shape = broadcast_shapes(table.shape[:-1], columns.shape[:-1])
        return self.scaled(table.expand(*shape, -1).gather(-1, columns.expand(*shape, -1)))
