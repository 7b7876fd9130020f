"""All that is unknown about one mechanism's process, in the sampler's terms, and what a sample of it stands for."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...cholesky import inverse_factor
from ..protocol import MechanismData
from ..units import causes_of
from . import outliers, priors
from .inputs import raw_inputs
from .kernel import Kernel
from .priors import LENGTHS, LINEAR, Column
from .sampler import Unknowns
from .training import Scales, spread_rows

# The choices of a sample: its scale, its shape, the role of each cause, and then whether each row is an outlier.
SCALE = 0
SHAPE = 1
FIRST_CAUSE = 2
ABSENT, STRAIGHT, BENT = range(3)
# How often the sampler tries to change the scale, the shape, some cause and some row.
_ATTENTION = (1.0, 0.7, 4.0, 0.7)
_SHAPES = torch.tensor(priors.SHAPES, dtype=torch.float64)
# With so many degrees of freedom, a factor is 1.
_FIXED = 1e9
# The sampler sees at most so many rows, since its time grows with their cube.
MOST_SAMPLED_ROWS = 100


@dataclass(frozen=True, eq=False)
class Task:
    """One variable's `n` rows, and what is allowed of its process.

    Attributes:
        data: Its `m` inputs are all that may be causes.
        transform: "auto" to weigh several scales, or else the one that was asked for.
        has_outliers: Whether rows may be set aside.
    """

    data: MechanismData
    transform: str | None
    has_outliers: bool

    @cached_property
    def cause_of(self) -> Tensor:
        """For each input, the position of its cause. The options of a choice are one cause."""
        wiring = self.data.wiring
        return self.data.chances.new_tensor(causes_of(wiring.parents, wiring.levers, self.data.lever_units)[0]).long()

    @cached_property
    def causes(self) -> int:
        return len(self.cause_of.unique())

    @cached_property
    def share(self) -> Tensor:
        """For each input, one over the number of inputs that its cause has."""
        return 1 / self.cause_of.bincount()[self.cause_of].to(self.data.values)

    @cached_property
    def may_slip(self) -> Tensor:
        return outliers.may_slip(self.data) & self.has_outliers

    @cached_property
    def scales(self) -> Scales:
        return Scales.of(self.data, self.transform, self.may_slip)

    @cached_property
    def x(self) -> Tensor:
        """The `n x m` inputs before their scaling."""
        return raw_inputs(self.data)

    @cached_property
    def rows(self) -> Tensor:
        """The positions of the rows that the sampler sees. They go by value, so that their order changes nothing."""
        rows = spread_rows(self.data.values, MOST_SAMPLED_ROWS)
        return rows[self.data.values[rows].argsort(stable=True)]

    @cached_property
    def dof(self) -> float:
        """The degrees of freedom of the factor that all variances share. Known errors cannot share one."""
        has_known_errors = (self.data.reported_variance > 0).any() or self.data.sample_variance.any()
        return _FIXED if has_known_errors else priors.FACTOR_DOF

    @cached_property
    def hyperparameters(self) -> tuple[Tensor, Tensor]:
        return priors.hyperparameters(self.data)

    @cached_property
    def unknowns(self) -> Unknowns:
        like = self.data.chances
        # An input that is known to move the variable is a cause.
        chances = like.where(self.data.slopes == 0, 1.0)
        is_cause = like.new_zeros(self.causes).scatter_reduce(0, self.cause_of, chances, "amax")
        slip = priors.SLIP_CHANCE * self.may_slip[self.rows].to(like)
        parts = [
            self.scales.log_prior.softmax(0)[None],
            like.new_tensor([[shape.chance for shape in priors.SHAPES]]),
            torch.stack([1 - is_cause, is_cause * priors.STRAIGHT_CHANCE, is_cause * (1 - priors.STRAIGHT_CHANCE)], -1),
            torch.stack([1 - slip, slip], -1),
        ]
        width = max(part.shape[1] for part in parts)
        table = torch.cat([torch.constant_pad_nd(part, (0, width - part.shape[1])) for part in parts])
        rates = [
            like.new_ones(1),
            like.new_ones(1),
            (is_cause * (1 - is_cause)).sqrt() + 0.1 * is_cause,
            self._suspicion() * (slip > 0),
        ]
        attention = [total * rate / rate.sum().clamp_min(1e-300) for total, rate in zip(_ATTENTION, rates, strict=True)]
        return Unknowns(len(self.hyperparameters[1]), table.cpu(), torch.cat(attention).cpu())

    def _suspicion(self) -> Tensor:
        """How badly a typical process predicts each sampled row from the others. It only guides the sampler."""
        if not self.may_slip.any():
            return torch.zeros_like(self.rows).to(self.data.chances)
        z = self.scales.scaling.inputs[0].scaled(self.x[self.rows])
        share = self.data.chances / self.data.chances.sum().clamp_min(1)
        kernel = Kernel(z.new_ones(()), share, share.sqrt(), z.new_ones(()), z.new_ones(()))
        root = inverse_factor(kernel(z, z) + 0.05 * torch.eye(len(z)).to(z))
        return (root.mT @ (root @ self.scales.y[0, self.rows])).square() / root.square().sum(0) + 1e-100


def kernel_of(logs: Tensor, shape: Tensor, roles: Tensor, share: Tensor) -> Kernel:
    """The kernels of `... x h` log hyperparameters.

    Args:
        shape: The `...` positions of their shapes.
        roles: The `... x m` roles of the inputs' causes.
        share: As in `Task`.
    """
    is_cause = (roles != ABSENT).to(logs)
    is_bent = (roles == BENT).to(logs)
    # Variances and squared distances add up over the causes, so each has its share of the whole.
    linear = logs[..., LINEAR].exp() * is_cause / (is_cause * share).sum(-1, keepdim=True).clamp_min(1)
    bent = (is_bent * share).sum(-1, keepdim=True).clamp_min(1)
    is_rough, log_length, _ = _SHAPES.to(logs)[shape].unbind(-1)
    per_length = (-log_length[..., None] - logs[..., LENGTHS]).exp() * is_bent * bent.rsqrt()
    amplitude = logs[..., Column.AMPLITUDE].exp()
    return Kernel(torch.full_like(amplitude, priors.LEVEL_VARIANCE), linear, per_length, amplitude, is_rough)
