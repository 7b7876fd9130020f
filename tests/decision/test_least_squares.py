"""The search for the settings at which drawn systems come nearest to a target."""

import numpy as np
import pytest
import scipy.optimize
import torch

from causal_botorch.decision.least_squares import least_squares
from causal_botorch.spaces.region import Region


def box(d):
    return Region.of(-np.ones(d), np.ones(d), np.inf, None)


@pytest.mark.parametrize("size", [0.3, 5.0], ids=["inside", "beyond the bounds"])
@pytest.mark.parametrize(("m", "d"), [(5, 3), (2, 4)])
def test_linear_systems_end_where_scipys_bounded_least_squares_does(m, d, size):
    slopes = torch.randn(3, m, d, dtype=torch.float64)
    wanted = size * torch.randn(3, 1, m, dtype=torch.float64)

    def misses(X):
        return X @ slopes.mT - wanted

    ends = least_squares(misses, m, box(d), torch.zeros(3, d, dtype=torch.float64))
    least = [2 * scipy.optimize.lsq_linear(A, b[0], (-1, 1)).cost for A, b in zip(slopes, wanted, strict=True)]
    assert ends.abs().max() <= 1
    assert misses(ends[:, None]).square().sum((1, 2)).tolist() == pytest.approx(least, rel=0.01, abs=1e-6)


def test_no_system_ends_farther_than_it_started_where_its_tangent_misleads():
    starts = torch.linspace(-0.9, 0.9, 19, dtype=torch.float64)[:, None]

    def misses(X):
        return (9 * X).sin() + 1.2

    before, after = misses(starts), misses(least_squares(misses, 1, box(1), starts))
    assert (after <= before).all() and after.mean() < before.mean() / 2


def test_inference_mode_gives_the_starts_and_no_error():
    with torch.inference_mode():
        starts, slopes = torch.full((2, 1), 0.5).double(), torch.ones(1).double()
        assert torch.equal(least_squares(lambda X: slopes * X, 1, box(1), starts), starts)
