"""What the user wants, seen through a model: the target, and the setting that comes nearest to it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model
from scipy.sparse.linalg import LinearOperator
from torch import Tensor

from ..checks import Names, tensor
from ..errors import InputError
from ..models.base import components
from ..models.belief import Belief
from ..models.mechanism import Mechanism
from ..models.structure import require_room
from ..spaces.base import checked_space
from ..spaces.continuous import Ball, Continuous
from ..spaces.nearest import nearest, nearest_by_ascent
from ..spaces.pool import Pool
from ..spaces.region import Array, Region

# Up to this many variables or levers, the levers' effect on the target is held as a matrix.
DENSE = 400
# Beyond that, each variable's influence is estimated from this many random mixtures of the target.
_PROBES = 64


def read_target(variables: Names, target: Any, scale: Any) -> tuple[Tensor, Tensor]:
    """The `p` target values, NaN where a variable is free, and the `p` units of the distance."""
    if not hasattr(target, "items") and len(variables) > 1 and not tensor("target", target, allow_nan=True).dim():
        raise InputError(
            f"target must have a value for each variable, or be a {{variable: value}} dict, got {target!r}."
        )
    values = variables.vector("target", target, default=torch.nan, allow_nan=True)
    if values.isnan().all():
        raise InputError("target is empty: give a value for at least one variable.")
    units = torch.ones_like(values) if scale is None else variables.positive_vector("scale", scale, default=1.0)
    return values, units.to(values.device)


@dataclass(frozen=True)
class Goal:
    """Where a model must be right: at `p` means, which `d` doses are expected to give, by `p` shifts."""

    mean: Tensor
    setting: Tensor
    shift: Tensor


class Aim:
    """A target, its units and a space, checked against a model.

    Attributes:
        target: `p` values, 0 where a variable is free.
        weight: `p` factors of the distance: one over the scale, and 0 where a variable is free.
        region: The space by position, or None for a pool.
    """

    def __init__(self, model: Model, target: Any, space: Any, scale: Any, user: str) -> None:
        self.components = components(model, user)
        self.structure = self.components[0][1].structure
        self.levers, self.device = self.structure.levers, self.structure.device
        self.space = checked_space(Ball() if space is None else space, self.levers)
        values, self.scale = (x.to(self.device) for x in read_target(self.levers.variables, target, scale))
        self.known = ~values.isnan()
        self.is_full = bool(self.known.all())
        self.target, self.weight = values.nan_to_num(), self.known / self.scale
        self.region = self.space._region(self.levers) if isinstance(self.space, Continuous) else None

    @cached_property
    def choices(self) -> Tensor:
        """A pool's `k x d` settings."""
        assert isinstance(self.space, Pool)
        return self.space._choices(self.levers).to(self.device)

    def distance(self, means: Tensor) -> Tensor:
        """The distance of `... x p` means to the target."""
        return ((means - self.target) * self.weight).norm(dim=-1)

    def reach(self, mechanism: Mechanism) -> Tensor:
        """The `m x p` effects of a shift of each variable on the `m` targeted ones, in their units."""
        targeted = self.known.nonzero()[:, 0]
        require_room(len(targeted) * self.structure.p * 10, f"the paths to {len(targeted):,} targeted variables")
        return mechanism.propagate.transposed(torch.nn.functional.one_hot(targeted, self.structure.p) * self.weight)

    def influence(self, mechanism: Mechanism) -> Tensor:
        """The `p` squared distances by which a unit shift of each variable moves the mean."""
        return mechanism.propagate.transposed(self.probes(self.known) * self.weight).square().sum(0)

    def probes(self, chosen: Tensor) -> Tensor:
        """`r x p` rows whose Gram matrix is the identity on the `chosen` variables: exactly, or on average."""
        if chosen.sum() <= DENSE:
            return torch.nn.functional.one_hot(chosen.nonzero()[:, 0], len(chosen)).to(self.target)
        signs = np.random.default_rng(0).integers(2, size=(_PROBES, len(chosen))) * 2.0 - 1
        return self.tensor(signs) * chosen / _PROBES**0.5

    def tensor(self, values: Array) -> Tensor:
        """An array on the model's device."""
        return torch.from_numpy(values).to(self.device)

    def drawn_settings(self, belief: Belief, count: int) -> Tensor:
        """The `count x d` best settings of systems drawn from the posterior, in opposite pairs, the same each time."""
        normals = self.tensor(np.random.default_rng(0).normal(size=(count // 2, belief.draw_size)))
        drawn = (belief.draw(row)[0] for row in torch.cat([normals, -normals]))
        return torch.stack([self.nearest([(1.0, mechanism, self.target)]) for mechanism in drawn])

    @staticmethod
    def goal_at(belief: Belief, setting: Tensor) -> Goal:
        """The goal of being right at `d` doses."""
        mean = belief.mean(setting[None])
        return Goal(mean[0], setting, belief.mean.needed_shift(mean)[0])

    def goal(self, belief: Belief, *, reachable: bool = False) -> Goal:
        """The target, completed by the least shift, if `reachable`; otherwise the nearest allowed mean."""
        mechanism = belief.mean
        if not reachable:
            return self.goal_at(belief, self.nearest([(1.0, mechanism, self.target)]))
        mean = self.target[None]
        if not self.is_full:
            control = mechanism.propagate(mechanism.intercept[None])
            miss = ((self.target - control[0]) * self.weight)[self.known]
            least = self.scale * (torch.linalg.pinv(self.reach(mechanism) * self.scale) @ miss)
            mean = control + mechanism.propagate(least[None])
        shift = mechanism.needed_shift(mean)[0]
        setting = self._doses(shift) if self.levers.one_to_one else self.nearest([(1.0, mechanism, self.target)])
        return Goal(mean[0], setting, shift)

    @cached_property
    def is_papers_case(self) -> bool:
        """Whether the levers are known and can give any shift, so that the model must be right at the target."""
        if self.structure.learn_effects or not self.levers.spans:
            return False
        if self.region is None:
            return self.is_full
        return self.region.is_whole_ball

    def allowed(self, setting: Tensor) -> Tensor:
        """Allowed doses that are close to these `d`."""
        if self.region is None:
            return self.choices[(self.choices - setting).square().sum(-1).argmin()]
        return self.tensor(self.region.repair(setting.detach().cpu().numpy()))

    def _doses(self, shift: Tensor) -> Tensor:
        if self.levers.is_default:
            return shift
        return self.levers.pull(shift) / self.levers.pull(self.levers.shift(shift.new_ones(len(self.levers))))

    def nearest(self, wishes: Sequence[tuple[float, Mechanism, Tensor]], region: Region | None = None) -> Tensor:
        """The `d` allowed doses that minimize a weighted sum of mechanisms' squared distances to `p` means."""
        region = region or self.region
        if region is None:
            losses = [w * ((m(self.choices) - mean) * self.weight).square().sum(-1) for w, m, mean in wishes]
            return self.choices[torch.stack(losses).sum(0).argmin()]
        start = np.zeros(self.structure.d)
        if self.is_full and self.levers.one_to_one:
            start = self._doses(wishes[0][1].needed_shift(wishes[0][2][None])[0]).detach().cpu().numpy()
            exact = len(wishes) == 1 and self.levers.spans and not self.structure.learn_effects
            if exact and region.contains(start):
                return self.tensor(start)
        misses = [w**0.5 * (mean - m.propagate(m.intercept[None])[0]) * self.weight for w, m, mean in wishes]
        wanted = torch.stack(misses)[:, self.known].flatten().detach().cpu().numpy()
        if min(int(self.known.sum()), self.structure.d) <= DENSE:
            effect = torch.cat([w**0.5 * self.effect(m) for w, m, _ in wishes])
            return self.tensor(nearest(region, effect.detach().cpu().numpy(), wanted))
        return self.tensor(nearest_by_ascent(region, self._operator(wishes), wanted, start))

    def effect(self, mechanism: Mechanism) -> Tensor:
        """The `m x d` effects of a unit dose of each lever on the `m` targeted variables, in their units."""
        if self.known.sum() <= self.structure.d:
            return mechanism.pull(self.reach(mechanism))
        eye = torch.eye(self.structure.d, dtype=torch.float64, device=self.device)
        return (mechanism.propagate(mechanism.shift(eye)) * self.weight)[:, self.known].mT

    def _operator(self, wishes: Sequence[tuple[float, Mechanism, Tensor]]) -> LinearOperator:
        def forward(doses: Array) -> Array:
            X = self.tensor(doses.reshape(1, -1))
            parts = [w**0.5 * m.propagate(m.shift(X)) * self.weight for w, m, _ in wishes]
            return torch.cat(parts)[:, self.known].flatten().detach().cpu().numpy()

        def backward(misses: Array) -> Array:
            Y = self.target.new_zeros(len(wishes), self.structure.p)
            Y[:, self.known] = self.tensor(misses.reshape(len(wishes), -1))
            rows = zip(wishes, Y * self.weight, strict=True)
            parts = [w**0.5 * m.pull(m.propagate.transposed(y[None])) for (w, m, _), y in rows]
            return torch.cat(parts).sum(0).detach().cpu().numpy()

        shape = len(wishes) * int(self.known.sum()), self.structure.d
        return LinearOperator(shape, forward, backward, dtype=np.float64)
