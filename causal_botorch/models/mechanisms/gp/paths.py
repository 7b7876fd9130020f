"""Functions drawn from the prior of a batch of processes, as sums of Fourier features."""

import math
from functools import cache

import numpy as np
import scipy.special
import torch
from torch import Tensor

from .kernel import Kernel

# Each frequency has a sine and a cosine.
_FREQUENCIES = 128
# Dense data leave only high frequencies in doubt, which plain sampling would miss. So a third of the frequencies are
# spread over the spectrum's tail, from the first of these shares of its mass down to the second, with weights to match.
_TAIL = (0.05, 1e-12)
# The spectrum of a Matérn 5/2 is a Student t with five degrees of freedom.
_MATERN_DOF = 5


@cache
def _spectrum(dimensions: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For `f` frequencies: `f x dimensions` directions, their `2 x f` radii if smooth and if rough, and `f` masses."""
    in_tail = _FREQUENCIES // 3
    edges = np.r_[np.linspace(1, _TAIL[0], _FREQUENCIES - in_tail + 1), np.geomspace(*_TAIL, in_tail + 1)[1:]]
    beyond = (edges[:-1] + edges[1:]) / 2
    size = max(1, dimensions)
    squared_radii = [scipy.special.chdtri(size, beyond), size * scipy.special.fdtri(size, _MATERN_DOF, 1 - beyond)]
    # Neighbouring radii get orthogonal directions, which covers the sphere more evenly than chance does.
    frames = np.linalg.qr(np.random.default_rng(0).normal(size=(math.ceil(_FREQUENCIES / size), size, size))).Q
    return frames.reshape(-1, size)[:_FREQUENCIES, :dimensions], np.sqrt(squared_radii), -np.diff(edges)


def path_size(m: int) -> int:
    """How many standard normals a function of `m` inputs takes."""
    return 2 * _FREQUENCIES + m + 1


class PriorPaths:
    """The functions that `... x c x path_size` standard normals stand for, under a `Kernel` of `c` processes."""

    def __init__(self, kernel: Kernel, normals: Tensor) -> None:
        self._directions, radii, masses = map(normals.new_tensor, _spectrum(kernel.linear.shape[-1]))
        self._per_length = kernel.per_length[..., None, :]
        self._radii = radii[kernel.is_rough.long()][..., None, :]
        variances = torch.cat(
            [kernel.amplitude[..., None] * masses.repeat(2), kernel.linear, kernel.constant[..., None]], -1
        )
        self._weights = normals * variances.sqrt()

    def __call__(self, z: Tensor) -> Tensor:
        """The `... x c x q` values at `... x c x q x m` scaled inputs."""
        angles = (z * self._per_length) @ self._directions.mT * self._radii
        features = torch.cat([angles.cos(), angles.sin(), z.expand(*angles.shape[:-1], -1)], -1)
        return torch.einsum("...cqf,...cf->...cq", features, self._weights[..., :-1]) + self._weights[..., -1:]
