"""The best continuous setting so far, and how sure each of its doses is."""

import numpy as np
import torch
from torch import Tensor

from ..models.belief import Belief
from ..models.sparsity import Shrunk, shrink
from ..models.student import half_width
from ..spaces.region import Array
from .aim import DENSE, Aim


def shrunk_shifts(aim: Aim, belief: Belief) -> Shrunk:
    """The posterior of the `p` shifts that a full target needs, in the units of `aim.scale`."""
    target = aim.target[None]
    control = target.new_zeros(1, aim.structure.d)
    shift = belief.mean.needed_shift(target)[0] / aim.scale
    variance = belief.noise_variance * belief.leverage(target, control)[0] / aim.scale.square()
    return shrink(shift.cpu().numpy(), variance.cpu().numpy(), belief.dof.cpu().numpy())


def best_setting(aim: Aim, *, sparse: bool) -> Tensor:
    """The `d` allowed doses nearest to the target. If `sparse`, needed shifts have a prior mass at zero."""
    wishes = []
    for weight, belief in aim.components:
        mechanism, mean = belief.mean, aim.target
        if sparse and aim.is_full:
            shift = aim.tensor(shrunk_shifts(aim, belief).mean) * aim.scale
            mean = mechanism.propagate((mechanism.intercept + shift)[None])[0]
        wishes.append((weight, mechanism, mean))
    return aim.nearest(wishes)


def dose_doubt(aim: Aim, level: float) -> tuple[Array, Array, Array]:
    """For each of `d` levers, the ends of its best dose's interval, and the probability that it is needed.

    The best dose is linearized in the errors of the regressions. Graphs add their disagreement.
    """
    weights = np.array([weight for weight, _ in aim.components])
    doses, variances, needed = (np.stack(x) for x in zip(*(_one_graph(aim, b) for _, b in aim.components), strict=True))
    center = weights @ doses
    dof = float(aim.components[0][1].dof.min())
    half = np.sqrt(weights @ (variances + (doses - center) ** 2)) * half_width(dof, level)
    return center - half, center + half, weights @ needed


def _one_graph(aim: Aim, belief: Belief) -> tuple[Array, Array, Array]:
    assert aim.region is not None
    goal, mechanism, levers = aim.goal(belief), belief.mean, aim.levers
    errors = belief.noise_variance * belief.leverage(goal.mean[None], goal.setting[None])[0]
    direct = aim.is_full and levers.one_to_one and levers.spans and not aim.structure.learn_effects
    if direct or aim.known.sum() * min(aim.structure.d, int(aim.known.sum())) > 25 * DENSE**2:
        # Each lever answers for the variables that it shifts: exact if `direct`, and all that is affordable if not.
        lever, variable, amount = (column.to(aim.device) for column in levers.shifts)
        size = errors.new_zeros(len(levers)).index_add(0, lever, amount.square())
        variance = torch.zeros_like(size).index_add(0, lever, amount.square() * errors[variable]) / size.square()
        variance = variance.nan_to_num(nan=torch.inf)
    else:
        unit = aim.tensor(aim.region.unit * aim.region.free)
        solve = unit[:, None] * torch.linalg.pinv(aim.effect(mechanism) * unit)
        on_targeted = solve.new_zeros(len(levers), aim.structure.p)
        on_targeted[:, aim.known] = solve
        variance = mechanism.propagate.transposed(on_targeted * aim.weight).square() @ errors
    dose, unit = goal.setting.cpu().numpy(), aim.region.unit
    spread = variance.cpu().numpy().clip(0, (1e3 * unit) ** 2) * aim.region.free
    if direct:
        lever, variable, _ = levers.shifts
        needed = shrunk_shifts(aim, belief).probability[variable[lever.argsort()].cpu().numpy()]
    else:
        needed = shrink(dose / unit, spread / unit**2, np.full(len(dose), float(belief.dof.min()))).probability
    return dose, spread, np.where(aim.region.forced, 1.0, needed * aim.region.free)
