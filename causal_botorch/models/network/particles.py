"""How each mechanism's noise is distributed, as a fixed set of draws that can be carried through the graph."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...definition.graph import Dag
from ...definition.levers import Levers
from ...seeding import stratified_normals
from ..by_setting import means_by
from ..mechanisms.layer import Points
from ..tensors import thinned
from .rows import Experiments

# A setting's samples are simulated by so many particles.
PARTICLES = 64
# The noise is read from at most so many rows. With fewer residuals than the second number, it is taken as Gaussian.
_MOST_ROWS = 4096
_LEAST_RESIDUALS = 16


def particle_noise(variances: Tensor, residuals: Tensor) -> Tensor:
    """`PARTICLES x p` values of a noise with `p` variances, or with these `n x p` residuals where there are enough.

    Each column has mean zero, and the columns are nearly uncorrelated.
    """
    normals = stratified_normals(PARTICLES, len(variances)).to(variances)
    noise = normals * variances.sqrt()
    for variable, column in enumerate(residuals.mT):
        own = column[~column.isnan()]
        if len(own) >= _LEAST_RESIDUALS:
            # The mean of each equal share keeps more of a long tail than its middle would.
            shares = own.sort().values.repeat_interleave(PARTICLES).view(PARTICLES, -1).mean(-1)
            noise[normals[:, variable].argsort(), variable] = shares - shares.mean()
    return noise


def residuals(experiments: Experiments, levers: Levers, dag: Dag, predict: Callable[[Points], Tensor]) -> Tensor:
    """What the mechanisms leave of `n x p` single samples, within their experiments. NaN is where that is unknown."""
    rows = experiments.rows
    single = thinned((rows.n_samples == 1).nonzero()[:, 0], _MOST_ROWS)
    X = rows.X[single]
    Y = rows.Y[single]
    if not len(single):
        return Y
    Y, is_held = levers.with_held_values(X, Y)
    parents, children = dag.edge_ends(X.device)
    is_used = ~(Y.isnan().index_add(-1, children, Y.isnan()[:, parents]) | is_held)

    errors = Y - predict(Points(X, Y.nan_to_num()))
    is_used &= errors.isfinite()
    position = experiments.position[single]
    counts, _, deviations = means_by(position, len(experiments), errors.where(is_used, 0.0), is_used.to(Y))
    counts = counts[position]
    return (deviations * (counts / (counts - 1)).sqrt()).where(is_used & (counts > 1), torch.nan)
