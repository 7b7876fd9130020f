"""A process may see the logs of those inputs that are positive amounts.

Amounts often act by their ratios. In logs a power law is a plane, and a time and a concentration trade off along a
straight ridge. Whether that holds of a variable is weighed by the evidence, like its own scale.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from ..layer import padded_stack
from ..protocol import MechanismData
from ..units import PARENT_RANGE

# With fewer rows than this, no scale can be told from another.
_LEAST_ROWS = 4
# An input that changes by less than this factor is as good as its log.
_LEAST_RATIO = 2.0
# A draw of a parent can be tiny or negative. So an input counts as at least these shares of its least and its largest.
_SHARE_OF_LEAST = 0.1
_SHARE_OF_LARGEST = 1e-3


@dataclass(frozen=True, eq=False)
class LogInputs:
    """Takes `m` scaled inputs `z` to `(log(max(z - zero, floor)) - center) / half`, where `is_logged`.

    The other inputs stay as they are. Each attribute has the shape `m`, or `c x 1 x m` for a stack.

    Attributes:
        zero: The scaled input that stands for an amount of 0.
    """

    is_logged: Tensor
    zero: Tensor
    floor: Tensor
    center: Tensor
    half: Tensor

    @classmethod
    def of(cls, data: MechanismData) -> "LogInputs | None":
        """The map for one mechanism, or None if it has no input whose log is worth weighing."""
        if len(data) < _LEAST_ROWS:
            return None
        parents = len(data.wiring.parents)
        # A lever is known to be positive from its bounds, and a parent from its values so far.
        ends = torch.cat([torch.stack(data.inputs[:, :parents].aminmax(dim=0)), data.bounds[:, parents:]], -1)
        is_logged = (ends[0] > 0) & (ends[1] > _LEAST_RATIO * ends[0])
        if data.lever_units.log is not None:
            is_logged[parents:] &= ~data.lever_units.log[list(data.wiring.levers)]
        if not is_logged.any():
            return None

        lower, upper = data.bounds
        unit = ((upper - lower) / 2).where(is_logged, 1.0)
        zero = -(lower + upper) / 2 / unit
        least, largest = ends / unit
        floor = torch.maximum(_SHARE_OF_LEAST * least, _SHARE_OF_LARGEST * largest).where(is_logged, 1.0)
        of_parents = (data.inputs / unit).maximum(floor).log()[:, :parents]
        bottom, top = (ends / unit).maximum(floor).log()[:, parents:]
        center = torch.cat([of_parents.mean(0), (bottom + top) / 2])
        spread = (of_parents - center[:parents]).square().mean(0).sqrt()
        half = torch.cat([PARENT_RANGE * spread, (top - bottom) / 2]).where(is_logged, 1.0)
        return cls(is_logged, zero, floor, center, half)

    @classmethod
    def stack(cls, members: Sequence["LogInputs | None"], like: Tensor) -> "LogInputs | None":
        """One map for `c` processes, some of which may have none. `like` has the most inputs that any has."""
        if not any(members):
            return None
        ones = torch.ones_like(like)
        unchanged = cls(torch.zeros_like(like, dtype=torch.bool), ones, ones, ones, ones)
        columns = []
        for field in fields(cls):
            filler = getattr(unchanged, field.name)
            rows = [filler, *(getattr(member or unchanged, field.name) for member in members)]
            columns.append(padded_stack(rows, filler[0].item())[1:, None])
        return cls(*columns)

    def __call__(self, z: Tensor) -> Tensor:
        """Map `... x m` scaled inputs, or `... x c x q x m` for a stack."""
        logs = ((z - self.zero).maximum(self.floor).log() - self.center) / self.half
        return logs.where(self.is_logged, z)

    @property
    def per_unit(self) -> Tensor:
        """The `m` changes of `z` that one unit of the result stands for, in the middle of its range."""
        return (self.half * self.center.exp()).where(self.is_logged, 1.0)
