"""The measures over settings that CIV and CIV-OW integrate against, as second moments of `a - b`.

`a` is a setting's shift of the variables, and `b` the shift that the goal needs.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..models.base import LookAhead
from ..models.equations import Equations
from ..spaces.actions import Actions
from ..spaces.base import Domain


@dataclass(frozen=True)
class Measure:
    """`W = rows' diag(weights) rows + D diag(doses) D' + diag(shifts)`.

    Attributes:
        rows, weights: `k x p` and `k`.
        doses: `d` variances of the doses.
        shifts: `p` variances of the shifts.
    """

    equations: Equations
    rows: Tensor
    weights: Tensor
    doses: Tensor | None = None
    shifts: Tensor | None = None

    def diagonal(self) -> Tensor:
        """The `p` entries `W_ii`."""
        result = self.weights @ self.rows.square()
        if self.doses is not None:
            result = result + self.equations.squared_shift(self.doses)
        return result if self.shifts is None else result + self.shifts

    def projected(self, basis: Tensor) -> Tensor:
        """The `m x m` matrix `basis W basis'`, for `m x p` rows."""
        parts = (
            (basis @ self.rows.mT, self.weights),
            (self.equations.pull(basis), self.doses),
            (basis, self.shifts),
        )
        return torch.stack([(part * weights) @ part.mT for part, weights in parts if weights is not None]).sum(0)


def uniform(domain: Domain, look: LookAhead) -> Measure:
    """Uniform on a ball's surface, in a box, or over a pool."""
    goal, equations = look.goal, look.belief.tangent(look.goal.setting)
    if isinstance(domain, Actions):
        # Read off the predicted means, so that a clamp counts as the shift that it amounts to.
        rows = equations.needed_shift(equations(domain.choices.to(goal.shift))) - goal.shift
        return Measure(equations, rows, rows.new_full((len(rows),), 1 / len(rows)))
    mean, variance, coupling = domain.moments
    center = equations.shift(goal.shift.new_tensor(mean)[None])
    rows = torch.cat([center - goal.shift, center])
    return Measure(equations, rows, rows.new_tensor([1.0, coupling]), goal.shift.new_tensor(variance))


def output_weighted(domain: Domain, look: LookAhead, *, exact: bool, kappa: float) -> Measure:
    """On the sphere of the space's typical radius, weighted towards the goal's direction and its opposite."""
    goal, equations = look.goal, look.belief.tangent(look.goal.setting)
    d, length = len(goal.setting), goal.setting.norm()
    if d <= 2 or length == 0 or not goal.shift.any():
        return uniform(domain, look)
    b, radius2 = goal.shift[None], domain.mean_square_norm
    if d > 3 and not exact:
        return Measure(equations, b, b.new_zeros(1), shifts=_papers_weights(goal.shift, radius2, d))
    across = 2 / (3 * (d - 1)) if d > 3 else _langevin_share(kappa)
    rows = torch.cat([b, equations.shift(goal.setting[None] / length)])
    along = radius2 * (1 - d * across)
    return Measure(equations, rows, b.new_tensor([1.0, along]), torch.full_like(goal.setting, radius2 * across))


def _langevin_share(kappa: float) -> float:
    """The mean square of a von Mises-Fisher direction in three dimensions, across its axis."""
    return 1 / 3 - kappa**2 / 45 if kappa < 1e-3 else 1 / (kappa * math.tanh(kappa)) - 1 / kappa**2


def _papers_weights(b: Tensor, radius2: float, d: int) -> Tensor:
    share = b.square() / b.square().sum()
    # The power overflows, so this is done in logs.
    logs = share.log() + (4 - d) / 2 * (1 - share).clamp_min(1e-300).log()
    return (radius2 + b.square().sum()) * logs.softmax(-1)
