"""How linear equations move the `m` targeted variables, in the units of the distance.

For the equations `x = c + B x + D s`, the matrix `A = (I - B)^-1` carries shifts through the graph.
"""

import torch
from torch import Tensor

from ..definition.target import Target
from ..models.equations import Equations, probes
from ..validation import require_room

# The memory check allows for this many arrays the size of `reach`'s result.
_WORKING_COPIES = 10


def reach(target: Target, equations: Equations) -> Tensor:
    """Return the `m x p` effects of a unit shift of each variable: the targeted rows of `A`."""
    p = len(target.known)
    require_room(target.count * p * _WORKING_COPIES, f"the paths to {target.count:,} targeted variables")
    targeted = target.known.nonzero()[:, 0]
    readout = torch.nn.functional.one_hot(targeted, p) * target.weight
    return equations.propagate.transposed(readout)


def influence(target: Target, equations: Equations) -> Tensor:
    """Return the `p` squared distances by which a unit shift of each variable moves the mean: `|A[:, i]|^2`.

    Variables with limits count as targeted. Where there are very many, the result is a random estimate: see `probes`.
    """
    readout = probes(target.involved) * (target.involved / target.scale)
    return equations.propagate.transposed(readout).square().sum(0)


def effect(target: Target, equations: Equations) -> Tensor:
    """Return the `m x d` effects of a unit dose of each lever: the targeted rows of `A D`."""
    d = len(equations.levers)
    # The graph is solved once for each targeted variable or once for each lever, whichever are fewer.
    if target.count <= d:
        return equations.pull(reach(target, equations))
    unit_doses = torch.eye(d).to(target.values)
    moves = equations.propagate(equations.shift(unit_doses)) * target.weight
    return moves[:, target.known].mT
