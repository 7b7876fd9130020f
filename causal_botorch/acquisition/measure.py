"""The measures over settings that CIV and CIV-OW integrate against, as second moments of `a - b`.

`a` is a setting's shift of the variables, and `b` the shift that the goal needs. A measure enters the
acquisition only through the `p x p` matrix `W = E[(a - b) (a - b)']`.
"""

import math
from dataclasses import dataclass
from functools import singledispatch
from typing import Any

import torch
from torch import Tensor

from ..models.base import LookAhead
from ..models.equations import Equations
from ..spaces.actions import Actions
from ..spaces.base import Domain

# Below this concentration the closed form of `_langevin_share` cancels badly, and its Taylor series takes over.
_SMALL_KAPPA = 1e-3
# This stands in for zero under a log.
_TINY = 1e-300


@dataclass(frozen=True)
class Measure:
    """The matrix `W = rows' diag(weights) rows + D diag(doses) D' + diag(shifts)`, held as its parts.

    Attributes:
        equations: The linear equations at the goal, whose `p x d` lever effects are `D`.
        rows: `k x p` vectors of shifts.
        weights: Their `k` weights.
        doses: The `d` variances of the doses, or None for zeros.
        shifts: The `p` variances of the shifts, or None for zeros.
    """

    equations: Equations
    rows: Tensor
    weights: Tensor
    doses: Tensor | None = None
    shifts: Tensor | None = None

    def diagonal(self) -> Tensor:
        """Return the `p` entries `W_ii`."""
        result = self.weights @ self.rows.square()
        if self.doses is not None:
            result = result + self.equations.squared_shift(self.doses)
        if self.shifts is not None:
            result = result + self.shifts
        return result

    def projected(self, basis: Tensor) -> Tensor:
        """Return the `m x m` matrix `basis W basis'`, for an `m x p` basis."""
        parts = [(basis @ self.rows.mT, self.weights)]
        if self.doses is not None:
            parts.append((self.equations.pull(basis), self.doses))
        if self.shifts is not None:
            parts.append((basis, self.shifts))
        return torch.stack([(factor * weights) @ factor.mT for factor, weights in parts]).sum(0)


@singledispatch
def uniform(domain: Any, look: LookAhead) -> Measure:
    """Return CIV's measure, which is uniform on a ball's surface, in a box, or over a pool.

    Args:
        domain: The allowed settings.
        look: The look-ahead whose goal gives `b`.
    """
    goal = look.goal
    equations = look.belief.tangent(goal.setting)
    mean, variance, coupling = domain.moments
    center = equations.shift(goal.shift.new_tensor(mean)[None])
    rows = torch.cat([center - goal.shift, center])
    return Measure(equations, rows, weights=rows.new_tensor([1.0, coupling]), doses=goal.shift.new_tensor(variance))


@uniform.register
def _over_actions(domain: Actions, look: LookAhead) -> Measure:
    equations = look.belief.tangent(look.goal.setting)
    # The shifts are read off the predicted means, so that a clamp counts as the shift that it amounts to.
    rows = equations.needed_shift(equations(domain.choices.to(look.goal.shift))) - look.goal.shift
    return Measure(equations, rows, weights=rows.new_full((len(rows),), 1 / len(rows)))


def output_weighted(domain: Domain, look: LookAhead, *, exact: bool, kappa: float) -> Measure:
    """Return CIV-OW's measure, which favours the goal's direction and its opposite.

    It lies on the sphere of the space's root mean square norm. With fewer than three levers, or a goal that has no
    direction, it is the uniform measure.

    Args:
        domain: The allowed settings.
        look: The look-ahead whose goal gives `b`.
        exact: With more than three levers, whether to use the exact moments or the paper's approximation.
        kappa: With three levers, the concentration of the von Mises-Fisher measure.
    """
    goal = look.goal
    d = len(goal.setting)
    length = goal.setting.norm()
    if d <= 2 or length == 0 or not goal.shift.any():
        return uniform(domain, look)
    equations = look.belief.tangent(goal.setting)
    b = goal.shift[None]
    squared_radius = domain.mean_square_norm
    if d > 3 and not exact:
        return Measure(equations, b, weights=b.new_zeros(1), shifts=_papers_weights(goal.shift, squared_radius, d))

    # This is the mean square of a unit direction on each axis across the goal's. Past three levers the cosine is
    # uniform, so 1/3 lies along the goal and the other `d - 1` axes share the rest.
    across = 2 / (3 * (d - 1)) if d > 3 else _langevin_share(kappa)
    extra_along = squared_radius * (1 - d * across)
    direction = equations.shift(goal.setting[None] / length)
    return Measure(
        equations,
        rows=torch.cat([b, direction]),
        weights=b.new_tensor([1.0, extra_along]),
        doses=torch.full_like(goal.setting, squared_radius * across),
    )


def _langevin_share(kappa: float) -> float:
    """Return the mean square of a three-dimensional von Mises-Fisher direction on an axis across its mean.

    That is `coth(kappa) / kappa - 1 / kappa^2`.
    """
    if kappa < _SMALL_KAPPA:
        return 1 / 3 - kappa**2 / 45
    return 1 / (kappa * math.tanh(kappa)) - 1 / kappa**2


def _papers_weights(b: Tensor, squared_radius: float, d: int) -> Tensor:
    """Return the paper's approximation of the `p` entries `W_ii`.

    They sum to `r^2 + |b|^2`, and are proportional to `t_i (1 - t_i)^((4 - d) / 2)` with `t_i = b_i^2 / |b|^2`.
    """
    t = b.square() / b.square().sum()
    # The power overflows, so this is done in logs.
    logs = t.log() + (4 - d) / 2 * (1 - t).clamp_min(_TINY).log()
    return (squared_radius + b.square().sum()) * logs.softmax(-1)
