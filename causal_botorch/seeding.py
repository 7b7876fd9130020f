"""Randomness that depends on a seed alone, and leaves the user's generator as it was."""

import secrets
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache

import numpy as np
import torch

from . import validation

_LOCAL: ContextVar[torch.Generator | None] = ContextVar("generator", default=None)
_GLOBAL_TURN = threading.RLock()


def chosen_seed(seed: int | None) -> int:
    """The user's, checked, or else a new one."""
    return secrets.randbits(31) if seed is None else validation.whole("seed", seed, least=0)


def generator() -> torch.Generator | None:
    """The CPU generator that this package draws from: that of this thread's `seeded` block, or else torch's own."""
    return _LOCAL.get()


def normals(*shape: int, dtype: torch.dtype = torch.float64) -> torch.Tensor:
    """Standard normals from `generator()`, on the CPU."""
    return torch.randn(shape, dtype=dtype, device="cpu", generator=generator())


def uniform(*shape: int) -> np.ndarray:
    """Numbers between 0 and 1 from `generator()`, as an array."""
    return torch.rand(shape, dtype=torch.float64, device="cpu", generator=generator()).numpy()


def whole_below(limit: int) -> int:
    """One of `range(limit)`, from `generator()`."""
    return int(torch.randint(limit, (), device="cpu", generator=generator()))


@contextmanager
def seeded(*keys: int) -> Iterator[None]:
    """Run a block with a `generator()` of its own, seeded by these non-negative integers."""
    token = _LOCAL.set(torch.Generator().manual_seed(int(np.random.SeedSequence(keys).generate_state(1)[0])))
    try:
        yield
    finally:
        _LOCAL.reset(token)


@contextmanager
def seeded_globally(*keys: int) -> Iterator[None]:
    """The same for other people's code, which draws from torch's own generator. Threads take turns with that."""
    with _GLOBAL_TURN, seeded(*keys):
        state, local = torch.get_rng_state(), generator()
        assert local is not None
        torch.set_rng_state(local.get_state())
        _LOCAL.set(None)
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


def stratified_normals(count: int, size: int) -> torch.Tensor:
    """As `balanced_normals`, but each column has evenly spaced quantiles. The columns are nearly uncorrelated."""
    quantiles = _normal_quantiles(count)
    return (quantiles / quantiles.square().mean().sqrt())[_balanced_ranks(count, size)]


# A search asks for the same ones at every step.
@lru_cache(maxsize=4)
def _balanced_ranks(count: int, size: int) -> torch.Tensor:
    return balanced_normals(count, size).argsort(0).argsort(0)


def stratified_picks(count: int, size: int) -> torch.Tensor:
    """`count x size` standard normals that are equal within the opposite pairs of those, and evenly spaced between."""
    ranks = np.random.default_rng(1).random((count // 2, size)).argsort(0)
    return _normal_quantiles(count // 2)[ranks].repeat(2, 1)


def _normal_quantiles(count: int) -> torch.Tensor:
    return torch.special.ndtri((torch.arange(count, dtype=torch.float64) + 0.5) / count)
