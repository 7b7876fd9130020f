"""What the levers' nominal effects promise downstream, and how far the graph's weights leave that in doubt."""

import torch
from torch import Tensor

from ...models.base import Beliefs
from ...models.capabilities import LinearBelief
from ...models.equations import DENSE


def propagated_effects(beliefs: Beliefs, doses: Tensor, baseline: Tensor) -> tuple[Tensor, Tensor]:
    """Carry each lever's nominal effect through the graphs.

    Args:
        beliefs: Each graph's weight and linear posterior.
        doses: The `d` doses at which each lever is applied alone.
        baseline: The `d` doses of the control.

    Returns:
        The `d x p` changes of the means, averaged over the graphs, and their `d x p` variances.
    """
    X = torch.diag(doses)
    mean = X.new_zeros(len(doses), len(beliefs[0][1].dag))
    square = torch.zeros_like(mean)
    for weight, belief in beliefs:
        control = belief.mean(baseline[None])
        clamp = belief.levers.clamp(X)
        if clamp is not None:
            is_held, values = clamp
            clamp = (is_held, values - control)
        changes = belief.mean.propagate(belief.levers.shift(X), clamp)
        mean += weight * changes
        square += weight * (changes.square() + _variance(belief, baseline, control, changes))
    return mean, (square - mean.square()).clamp_min(0)


def _variance(belief: LinearBelief, baseline: Tensor, control: Tensor, changes: Tensor) -> Tensor | float:
    """Return the variances that the weights' errors give to `d x p` changes from the `1 x p` control."""
    if not len(belief.mean.weights):
        return 0.0
    X = baseline.expand(len(changes), -1)
    up, down, middle = (belief.relative_variance(control + sign * changes, X) for sign in (1, -1, 0))
    # A mechanism's variance is quadratic in its parents, so this second difference is that of its change.
    direct = ((up + down) / 2 - middle).clamp_min(0) * belief.noise_variance
    p = control.shape[-1]
    if p > DENSE:
        # The errors are not followed further down a large graph.
        return direct
    return direct @ belief.mean.propagate(torch.eye(p, dtype=control.dtype)).square()
