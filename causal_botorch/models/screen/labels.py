"""What the levers' labels promise downstream, and how far the graph's weights leave that in doubt."""

import torch
from torch import Tensor

from ..base import Beliefs
from ..capabilities import LinearBelief
from ..equations import DENSE


def propagated_labels(beliefs: Beliefs, doses: Tensor) -> tuple[Tensor, Tensor]:
    """For each lever alone at its one of `d` doses, the `d x p` changes over the graphs, and their variances."""
    X = torch.diag(doses)
    mean, square = X.new_zeros(2, len(doses), len(beliefs[0][1].dag))
    for weight, belief in beliefs:
        control, clamp = belief.mean(X[:1] * 0), belief.levers.clamp(X)
        changes = belief.mean.propagate(belief.levers.shift(X), clamp and (clamp[0], clamp[1] - control))
        mean += weight * changes
        square += weight * (changes.square() + _variance(belief, control, changes))
    return mean, (square - mean.square()).clamp_min(0)


def _variance(belief: LinearBelief, control: Tensor, changes: Tensor) -> Tensor | float:
    if not len(belief.mean.weights):
        return 0.0
    none = control.new_zeros(len(changes), len(belief.levers))
    up, down, middle = (belief.relative_variance(control + sign * changes, none) for sign in (1, -1, 0))
    # A mechanism's variance is quadratic in its parents, so this second difference is that of its change.
    direct = ((up + down) / 2 - middle).clamp_min(0) * belief.noise_variance
    if (p := control.shape[-1]) > DENSE:
        # The errors are not followed further down a large graph.
        return direct
    return direct @ belief.mean.propagate(torch.eye(p, dtype=control.dtype)).square()
