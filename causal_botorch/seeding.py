"""Randomness that depends on a seed alone, and leaves the user's generator as it was."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


@contextmanager
def seeded(*keys: int) -> Iterator[None]:
    """Run a block with torch's CPU generator seeded by these non-negative integers."""
    state = torch.get_rng_state()
    torch.default_generator.manual_seed(int(np.random.SeedSequence(keys).generate_state(1)[0]))
    try:
        yield
    finally:
        torch.set_rng_state(state)


def balanced_normals(count: int, size: int) -> torch.Tensor:
    """The same `count x size` standard normals each time, in opposite pairs.

    Their variances are exactly 1, and with `count >= 2 * size` they are exactly uncorrelated.
    """
    half = np.random.default_rng(0).normal(size=(count // 2, size))
    half = np.linalg.qr(half).Q if len(half) >= size else half / np.linalg.norm(half, axis=0)
    return torch.from_numpy(np.vstack([half, -half]) * len(half) ** 0.5)
