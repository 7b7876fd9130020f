"""How each mechanism's noise is distributed, as a fixed set of draws that can be carried through the graph."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ...seeding import stratified_normals
from ..by_setting import means_by
from ..mechanisms.features.summary import evenly
from ..mechanisms.layer import Points

if TYPE_CHECKING:
    from .belief import Network

# A setting's samples are simulated by so many particles.
PARTICLES = 64
# The noise is read from at most so many rows. With fewer residuals than the second number, it is taken as Gaussian.
_MOST_ROWS = 4096
_LEAST_RESIDUALS = 16


def particle_noise(network: "Network") -> Tensor:
    """`PARTICLES x p` values of the noise. Each column has mean zero, and the columns are nearly uncorrelated."""
    normals = stratified_normals(PARTICLES, len(network.dag)).to(network.noise_variance)
    noise = normals * network.noise_variance.sqrt()
    for variable, residuals in enumerate(_residuals(network).mT):
        residuals = residuals[~residuals.isnan()]
        if len(residuals) >= _LEAST_RESIDUALS:
            # The mean of each equal share keeps more of a long tail than its middle would.
            shares = residuals.sort().values.repeat_interleave(PARTICLES).view(PARTICLES, -1).mean(-1)
            noise[normals[:, variable].argsort(), variable] = shares - shares.mean()
    return noise


def _residuals(network: "Network") -> Tensor:
    """What the mechanisms leave of `n x p` single samples, within their experiments. NaN is where that is unknown."""
    experiments = network.experiments
    rows = experiments.rows
    single = (rows.n_samples == 1).nonzero()[:, 0]
    single = single[evenly(len(single), _MOST_ROWS)]
    X = rows.X[single]
    Y = rows.Y[single]
    if not len(single):
        return Y
    Y, is_held = network.levers.with_held_values(X, Y)
    parents, children = network.dag.edge_ends(X.device)
    is_used = ~(Y.isnan().index_add(-1, children, Y.isnan()[:, parents]) | is_held)

    points = Points(X, Y.nan_to_num())
    residuals = Y - network.by_variable([layer.mean(points) for layer in network.side_by_side])
    is_used &= residuals.isfinite()
    position = experiments.position[single]
    counts, _, deviations = means_by(position, len(experiments), residuals.where(is_used, 0.0), is_used.to(Y))
    counts = counts[position]
    return (deviations * (counts / (counts - 1)).sqrt()).where(is_used & (counts > 1), torch.nan)
