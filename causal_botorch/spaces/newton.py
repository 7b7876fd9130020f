"""Newton steps in a ball. They need a few iterations where gradient steps need dozens, as in dense graphs."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dposv

from .region import Array

# The `d` gradient, and two positive semidefinite `d x d` matrices whose difference is about the Hessian.
Expansion = tuple[Array, Array, Array]
# Maps `d` doses to the share of a loss that remains, in (0, 1], and the function that expands it there.
SecondOrder = Callable[[Array], tuple[float, Callable[[], Expansion]]]

# After a warm-up, starts whose cosine is above this are on one hill.
_NEAR = 0.5
_MOST_DAMPING = 1e6


def descend(loss: SecondOrder, S: Array, radius: float, steps: int, tolerance: float) -> tuple[Array, Array, bool]:
    """Improve `r x 1 x d` feasible starts in turn, leaving those in line with an earlier one.

    Returns the settings, minus the logs of their shares, and whether each search has settled: its last step
    expected to gain less than `tolerance` of the share that is removed, and of the share that remains.
    """
    ends, shares, settled = S.copy(), np.empty(len(S)), True
    seen: list[Array] = []
    for k, start in enumerate(S[:, 0]):
        if any((start @ other) ** 2 > _NEAR**2 * (start @ start) * (other @ other) for other in seen):
            shares[k] = loss(start)[0]
            continue
        ends[k, 0], shares[k], done = _newton(loss, start, radius * (1 - 1e-14), steps, tolerance)
        seen += [start, ends[k, 0]]
        settled &= done
    return ends, -np.log(shares), settled


def _newton(loss: SecondOrder, s: Array, radius: float, steps: int, tolerance: float) -> tuple[Array, float, bool]:
    (share, expand), damping = loss(s), 0.0
    for _ in range(steps):
        gradient, convex, concave = expand()
        normal = s / radius
        # The surface's multiplier, where the descent presses against it.
        pressure = max(-float(gradient @ normal), 0.0) if normal @ normal > 0.999999 else 0.0
        gradient = gradient + pressure * normal
        slope = math.sqrt(gradient @ gradient)
        while True:
            # Damping fades out the concave part, which leaves a bound from above, and then shortens the step.
            hessian = convex - concave / (1 + damping)
            hessian.flat[:: len(s) + 1] += (pressure + damping * slope + 1e-12 * share / radius) / radius
            if pressure:
                bent = hessian @ normal
                coupling = (bent - normal * ((bent @ normal + pressure / radius) / 2))[:, None] * normal
                hessian -= coupling + coupling.T
            _, step, indefinite = dposv(hessian, gradient)
            if not indefinite:
                trial = s - step
                length = math.sqrt(trial @ trial)
                trial *= radius / (length if pressure else max(length, radius))
                found = loss(trial)
                if (1 + damping) ** 2 * (gradient @ step) <= tolerance * min(share, abs(1 - share)):
                    return (trial, found[0], True) if found[0] < share else (s, share, True)
                if found[0] < share:
                    break
            damping = max(4 * damping, 0.02)
            if damping > _MOST_DAMPING:
                return s, share, False
        s, (share, expand), damping = trial, found, damping / 4
    return s, share, False
