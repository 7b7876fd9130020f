"""The setting with which a recommendation is compared, unless the user names one."""

from typing import NamedTuple

import torch

from ..definition.levers import Setting
from .plan import Plan


class Baseline(NamedTuple):
    """A setting without the contexts, and what it is called."""

    setting: Setting
    name: str


def default_baseline(plan: Plan) -> Baseline:
    """The control, or the middle of the space if the control is neither allowed nor was ever run."""
    if not plan.indexed.target.relative.any() and _has_no_control(plan):
        return Baseline(_middle(plan), "middle of the space")
    return Baseline({}, "control")


def _has_no_control(plan: Plan) -> bool:
    """Whether the space does not allow every lever to be 0, and no such run was made."""
    levers = plan.indexed.levers
    domain = plan.indexed.domain
    # A lever that holds a variable is off if its switch is, whatever the bounds of its dose are.
    chosen = [own for name, own in levers.inputs.items() if name not in levers.contexts]
    columns = [levers.switches.get(j, j) for own in chosen for j in own]
    if not (levers.has_inputs or plan.observations):
        return False
    if not all(seen.setting[columns].any() for seen in plan.observations) and not levers.choices:
        return False
    lower, upper = domain.bounds[:, columns]
    if ((lower > 0) | (upper < 0)).any():
        return True
    zero = torch.zeros_like(domain.bounds[:1])
    nearest = domain.project(zero) if len(domain.rows) or domain.nonlinear else domain.grid.snap(zero.numpy())
    return bool(levers.required_choices or nearest[0, columns].any())


def _middle(plan: Plan) -> Setting:
    """The middle of each range, moved to where it keeps any constraints, with the options that were run most.

    A lever that would hold a variable is left alone, and a fidelity is the full one. In a list of candidates it is
    the nearest one.
    """
    levers = plan.indexed.levers
    domain = plan.indexed.domain
    lower, upper = domain.bounds
    middle = (lower + upper) / 2
    log = list(domain.log)
    middle[log] = (lower[log] * upper[log]).sqrt()
    switches = list(levers.switches.values())
    middle[switches] = lower[switches]
    for name, choice in levers.choices.items():
        run = [levers.setting(seen.setting).get(name) for seen in plan.observations]
        middle[list(choice.levers)] = middle.new_tensor(choice.doses(max(choice.values, key=run.count)))
    is_listed = levers.has_inputs and domain.by_label
    if len(domain.rows) or domain.nonlinear or domain.grid.conditions or is_listed:
        middle = domain.project(middle[None])[0]
    setting = levers.setting(plan.indexed.fidelity.at_full(middle))
    return {name: value for name, value in setting.items() if name not in levers.contexts}
