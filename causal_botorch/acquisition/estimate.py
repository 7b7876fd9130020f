"""The best continuous setting so far, and how sure each of its doses is."""

import numpy as np
import scipy.special
import torch
from torch import Tensor

from ..models.belief import Belief
from ..models.sparsity import Shrunk, shrink
from ..models.student import half_width
from ..spaces.nearest import nearest, nearest_separately
from ..spaces.region import Array
from .aim import DENSE, Aim

# A target counts as out of reach once a miss as large as the best one is this unlikely.
_UNREACHABLE = 0.002
_DRAWS = 128


def can_shrink(aim: Aim) -> bool:
    """Whether each variable's needed shift has a posterior of its own: the target is full, and the levers known."""
    return aim.is_full and not aim.structure.learn_effects


def needed_shifts(aim: Aim, belief: Belief) -> tuple[Array, Shrunk]:
    """The `p` variances of the shifts that a full target needs, and their posterior with the mass at zero."""
    target, mechanism = aim.target[None], belief.mean
    variance = belief.noise_variance * belief.leverage(target, target.new_zeros(1, aim.structure.d))[0]
    # Each variable's spread in control samples is a unit that the design does not change.
    spread = mechanism.propagate(aim.probes(torch.ones_like(aim.known)) * belief.noise_variance.sqrt()).norm(dim=0)
    shift, variances, units = (x.cpu().numpy() for x in (mechanism.needed_shift(target)[0], variance, spread))
    return variances, shrink(shift, variances, units)


def reaching_setting(aim: Aim, shift: Array, variance: Array) -> Tensor | None:
    """The allowed doses that most likely give the `p` needed shifts, unless the data say that none does."""
    assert aim.region is not None
    region, levers = aim.region, aim.levers
    std = np.sqrt(variance + (1e-6 * np.sqrt(variance.max()) + 1e-12 * np.abs(shift).max()) ** 2 + 1e-200)
    if levers.one_to_one and region.max_active is None and (region.is_ball or region.is_box):
        variable, amount = (column[levers.shifts[0].argsort()].cpu().numpy() for column in levers.shifts[1:])
        setting = nearest_separately(region, amount / std[variable], (shift / std)[variable])
    elif len(shift) <= DENSE:
        effect = levers.shift(torch.eye(len(levers), dtype=torch.float64)).mT.cpu().numpy()
        setting = nearest(region, effect / std[:, None], shift / std)
    else:
        return None
    misses = (levers.shift(aim.tensor(setting)).cpu().numpy() - shift) / std
    inside = (region.lower < setting) & (setting < region.upper) & (setting != 0)
    constraints = max(len(shift) - inside.sum(), 0) + 1
    return aim.tensor(setting) if misses @ misses <= scipy.special.chdtri(constraints, _UNREACHABLE) else None


def best_setting(aim: Aim, *, sparse: bool) -> Tensor:
    """The `d` allowed doses nearest to the target.

    If `sparse`, each needed shift has a prior mass at zero, and the target is taken to be within the space
    unless the data say otherwise.
    """
    wishes = []
    for weight, belief in aim.components:
        mechanism, mean = belief.mean, aim.target
        if sparse and can_shrink(aim):
            variance, shrunk = needed_shifts(aim, belief)
            setting = reaching_setting(aim, shrunk.mean, variance)
            if setting is not None and len(aim.components) == 1:
                return setting
            shift = aim.tensor(shrunk.mean) if setting is None else mechanism.shift(setting[None])[0]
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
    if aim.structure.learn_effects:
        # The best dose is far from linear in an effect that may be near zero.
        drawn = aim.drawn_settings(belief, max(8, _DRAWS // len(aim.components) // (1 + len(levers) // 50) ** 2))
        variance = (drawn - goal.setting).square().mean(0)
    elif direct or aim.known.sum() * min(aim.structure.d, int(aim.known.sum())) > 25 * DENSE**2:
        # Each lever answers for the variables that it shifts: exact if `direct`, and all that is affordable if not.
        lever, variable, amount = (column.to(aim.device) for column in levers.shifts)
        size = errors.new_zeros(len(levers)).index_add(0, lever, amount.square())
        variance = torch.zeros_like(size).index_add(0, lever, amount.square() * errors[variable]) / size.square()
        variance = variance.nan_to_num(nan=torch.inf)
    else:
        reach = aim.tensor(aim.region.unit * aim.region.free)
        solve = reach[:, None] * torch.linalg.pinv(aim.effect(mechanism) * reach)
        on_targeted = solve.new_zeros(len(levers), aim.structure.p)
        on_targeted[:, aim.known] = solve
        variance = mechanism.propagate.transposed(on_targeted * aim.weight).square() @ errors
    dose, unit = goal.setting.cpu().numpy(), aim.region.unit
    spread = variance.cpu().numpy().clip(0, (1e3 * unit) ** 2) * aim.region.free
    needed = shrink(dose, spread, unit).probability
    if direct:
        shift_variance, shrunk = needed_shifts(aim, belief)
        # Out of reach, the nearest setting uses other levers than the target's own shifts would.
        if reaching_setting(aim, shrunk.mean, shift_variance) is not None:
            needed = shrunk.probability[levers.shifts[1][levers.shifts[0].argsort()].cpu().numpy()]
    return dose, spread, np.where(aim.region.forced, 1.0, needed * aim.region.free)
