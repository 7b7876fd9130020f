"""How linear equations move the `m` targeted variables, in the units of the distance."""

import torch
from torch import Tensor

from ..definition.target import Target
from ..models.equations import Equations, probes
from ..validation import require_room


def reach(target: Target, equations: Equations) -> Tensor:
    """The `m x p` effects of a unit shift of each variable: the targeted rows of `A = (I - B)^-1`."""
    p = len(target.known)
    require_room(target.count * p * 10, f"the paths to {target.count:,} targeted variables")
    return equations.propagate.transposed(torch.nn.functional.one_hot(target.known.nonzero()[:, 0], p) * target.weight)


def influence(target: Target, equations: Equations) -> Tensor:
    """The `p` squared distances by which a unit shift of each variable moves the mean: `|A[:, i]|^2`.

    Variables with limits count as well.
    """
    return equations.propagate.transposed(probes(target.involved) * (target.involved / target.scale)).square().sum(0)


def effect(target: Target, equations: Equations) -> Tensor:
    """The `m x d` effects of a unit dose of each lever: `A D`."""
    if target.count <= len(equations.levers):
        return equations.pull(reach(target, equations))
    eye = torch.eye(len(equations.levers)).to(target.values)
    return (equations.propagate(equations.shift(eye)) * target.weight)[:, target.known].mT
