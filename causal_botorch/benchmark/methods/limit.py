"""The limit: the best design for an unbiased estimate of the shifts, chosen with the true weights."""

import numpy as np
from scipy.integrate import quad

_TOLERANCE = 2e-3
_MOST_STEPS = 2000


def limit(weights: np.ndarray, noise: np.ndarray, target: np.ndarray, *, radius: float = 1.0) -> float:
    """The expected distance to the target, times the root of the number of samples, under the best design.

    A design enters only by `W = E[a a']`, whose trace is `radius^2`. Least squares then misses variable `i`'s
    shift with variance `noise_i z_i' S_i^-1 z_i` per sample, where `S_i` is the second moment of its parents and
    `z_i` their target. Frank-Wolfe steps on `W` minimize the mean squared distance that follows.

    Args:
        weights: `p x p`, indexed `[child, parent]`.
        noise: The `p` noise variances.
        target: `p` values.
    """
    p = len(target)
    total = np.linalg.inv(np.eye(p) - weights)
    control = (total * noise) @ total.T
    cost = noise * np.square(total).sum(0)
    parents = weights != 0
    pairs = parents[:, :, None] & parents[:, None, :]
    goals = parents * target
    # Each variable's block is padded to p x p with an identity.
    fixed = pairs * control + np.eye(p) * ~parents[:, None, :]
    moment = total @ total.T * radius**2 / p
    for _ in range(_MOST_STEPS):
        inverse = np.linalg.inv(fixed + pairs * moment)
        solved = np.einsum("ijk,ik->ij", inverse, goals)
        doubt = (solved * goals).sum(1)
        slope = (solved.T * cost) @ solved
        best = radius * total @ np.linalg.eigh(total.T @ slope @ total).eigenvectors[:, -1]
        towards = np.outer(best, best) - moment
        gain = (slope * towards).sum()
        if gain <= _TOLERANCE * (cost @ doubt):
            break
        # Newton's step along the line. The cap keeps every direction of the design alive.
        bent = (solved @ towards) * parents
        curvature = 2 * cost @ np.einsum("ij,ijk,ik->i", bent, inverse, bent)
        moment += min(gain / curvature, 0.5) * towards
    return _mean_norm(np.linalg.eigvalsh((total * (noise * doubt)) @ total.T).clip(0))


def _mean_norm(variances: np.ndarray) -> float:
    """The mean length of a centered Gaussian vector with these principal variances."""
    if not (size := variances.sum()):
        return 0.0

    def integrand(s: float) -> float:
        return -np.expm1(-np.log1p(2 * s * s * variances / size).sum() / 2) / (s * s)

    return float(np.sqrt(size / np.pi) * quad(integrand, 0, np.inf)[0])
