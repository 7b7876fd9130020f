"""Functions drawn from the prior of a batch of processes, as sums of Fourier features."""

import math
from functools import cache

import numpy as np
import scipy.special
import torch
from torch import Tensor

from .kernel import CONSTANT, Kernel

# The number of frequencies for the inputs' term, and for that of all levers. Each has a sine and a cosine.
_INPUT_FREQUENCIES = 128
_LEVER_FREQUENCIES = 64
# Dense data leave only high frequencies in doubt, which plain sampling would miss. So a third of the frequencies are
# spread over the spectrum's tail, from the first of these shares of its mass down to the second, with weights to match.
_TAIL = (0.05, 1e-12)
# The spectrum of a Matérn 5/2 is a Student t with five degrees of freedom.
_MATERN_DOF = 5


@cache
def _spectrum(count: int, dimensions: int, is_rough: bool) -> tuple[np.ndarray, np.ndarray]:
    """`count x dimensions` frequencies for a unit lengthscale, and the `count` masses that they stand for."""
    in_tail = count // 3
    edges = np.r_[np.linspace(1, _TAIL[0], count - in_tail + 1), np.geomspace(*_TAIL, in_tail + 1)[1:]]
    beyond = (edges[:-1] + edges[1:]) / 2
    size = max(1, dimensions)
    if is_rough:
        squared_radii = size * scipy.special.fdtri(size, _MATERN_DOF, 1 - beyond)
    else:
        squared_radii = scipy.special.chdtri(size, beyond)
    # Neighbouring radii get orthogonal directions, which covers the sphere more evenly than chance does.
    frames = np.linalg.qr(np.random.default_rng(0).normal(size=(math.ceil(count / size), size, size))).Q
    directions = frames.reshape(-1, size)[:count, :dimensions]
    return np.sqrt(squared_radii)[:, None] * directions, -np.diff(edges)


class PriorFeatures:
    """Features whose dot products approximate a `Kernel` of `c` processes, with `m` inputs and `d` levers.

    Attributes:
        size: The number of features.
    """

    def __init__(self, kernel: Kernel, d: int) -> None:
        c, _, m = kernel.lengths.shape
        like = kernel.lengths
        of_inputs = [_spectrum(_INPUT_FREQUENCIES, m, k >= kernel.smooth) for k in range(c)]
        of_levers, masses = _spectrum(_LEVER_FREQUENCIES, d, False)
        linear, nonlinear, levers_linear, levers_nonlinear = kernel.amplitudes
        self._input_frequencies = (like.new_tensor(np.stack([part[0] for part in of_inputs])) / kernel.lengths).mT
        self._lever_frequencies = (like.new_tensor(of_levers) / kernel.levers_length).mT
        input_masses = like.new_tensor(of_inputs[0][1]).repeat(2)
        levers_masses = like.new_tensor(masses).repeat(2)
        input_variances = torch.cat([nonlinear * input_masses, linear.expand(c, 1, m)], -1)
        constant = like.new_full((c, 1, 1), CONSTANT)
        lever_variances = torch.cat([levers_nonlinear * levers_masses, levers_linear.expand(c, 1, d), constant], -1)
        self._sizes = [input_variances.shape[-1], lever_variances.shape[-1]]
        self._stds = torch.cat([input_variances, lever_variances], -1)[:, 0].sqrt()
        self.size = sum(self._sizes)

    def evaluate(self, normals: Tensor, z: Tensor, u: Tensor) -> Tensor:
        """The `... x c x q` values of the functions that `... x c x size` standard normals stand for.

        Args:
            z: `... x c x q x m` scaled inputs.
            u: `... x (c or 1) x q x d` scaled levers.
        """
        input_weights, lever_weights = (normals * self._stds).split(self._sizes, -1)
        of_inputs = _series(z, self._input_frequencies, input_weights)
        of_levers = _series(u, self._lever_frequencies, lever_weights[..., :-1])
        return of_inputs + of_levers + lever_weights[..., -1:]


def _series(x: Tensor, frequencies: Tensor, weights: Tensor) -> Tensor:
    angles = x @ frequencies
    features = torch.cat([angles.cos(), angles.sin(), x.expand(*angles.shape[:-1], -1)], -1)
    return torch.einsum("...cqf,...cf->...cq", features, weights)
