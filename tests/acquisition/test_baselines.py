import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import causal_botorch as cb
from causal_botorch.acquisition.proposals import Greedy, Random, Thompson

from ..reference import T, pair


def test_maxv_and_cv_agree_with_explicit_blocks():
    model, reference, rng = pair(2, known=True, density=0.8)
    target, X = rng.normal(size=5), rng.normal(size=(2, 5))
    norms = [np.linalg.norm(M[1:, 1:], 2) if len(M) > 1 else 0.0 for M in reference.after(X, 3)]
    assert_allclose(cb.MaxV(model, T(target), n_samples=3)(T(X)), -np.max(reference.noise * norms))
    variances = reference.noise * reference.u(target, X, 3)
    assert_allclose(cb.CV(model, T(target), n_samples=3)(T(X)), -variances.max())
    assert_allclose(cb.CV(model, T(target), n_samples=3, tie_break=0.5)(T(X)), -variances.max() - variances.mean() / 2)


def test_mutual_information_agrees_with_monte_carlo():
    model, reference, rng = pair(0, p=4, n=8, known=True, density=1.0)
    target, x = rng.normal(size=4), rng.normal(size=4)
    B, c, noise = reference.draw(rng, 20_000)
    samples = np.linalg.solve(np.eye(4) - B, (c + x + np.sqrt(noise) * rng.normal(size=c.shape))[..., None])[..., 0]
    expected = 0.0
    for i, fit in enumerate(reference.fits):
        F, z = np.c_[np.ones(len(samples)), samples[:, fit.parents]], reference.features(i, target)
        after = np.linalg.inv(np.linalg.inv(fit.M) + F[:, :, None] * F[:, None, :])
        expected += np.mean(np.log(z @ fit.M @ z / (after @ z @ z))) / 2
    assert_allclose(cb.MutualInformation(model, T(target), draws=20_000)(T([x])), expected, rtol=0.03)


def test_greedy_runs_the_estimate_scaled_to_the_surface():
    model, reference, rng = pair(0)
    target = rng.normal(size=5)
    b = reference.needed(target)
    for radius in (0.1, 50.0):
        space = cb.Ball(radius)
        X, _ = space.optimize(Greedy(model, T(target), space=space))
        assert_allclose(X[0], b * radius / np.linalg.norm(b), rtol=1e-6)


@pytest.mark.parametrize(
    ("space", "mean", "variance"),
    [(cb.Ball(2.0), 0.0, 4 / 3), (cb.Box(1, 4), 2.5, 0.75), (cb.Pool(), 1 / 3, 2 / 9)],
)
def test_random_is_uniform(space, mean, variance):
    acqf = Random(pair(0, p=3)[0], torch.zeros(3), space=space)
    X = torch.stack([acqf._proposal(place) for place in range(3000)])
    assert_allclose(X.mean(0), mean, atol=0.07)
    assert_allclose(X.var(0), variance, rtol=0.08)
    assert_allclose(space.optimize(acqf, q=2)[0], X[:2], atol=1e-2)


def test_thompson_draws_follow_the_posterior_of_the_best_setting():
    model, reference, rng = pair(0, p=3, known=True, density=1.0)
    target = rng.normal(size=3)
    acqf = Thompson(model, T(target), space=cb.Ball(100.0))
    X = torch.stack([acqf._proposal(place) for place in range(800)])
    std = np.sqrt(reference.noise * reference.u(target))
    assert_allclose((X.mean(0).numpy() - reference.needed(target)) / std, 0, atol=0.15)
    assert_allclose(X.std(0), std, rtol=0.1)
