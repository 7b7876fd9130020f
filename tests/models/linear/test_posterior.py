import numpy as np
import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.sampling import SobolQMCNormalSampler
from numpy.testing import assert_allclose

import causal_botorch as cb
from causal_botorch.models.linear import covariance
from causal_botorch.models.linear.sparse_variance import sparse_variance

from ...reference import T, pair, random_data, random_graph


def assert_same_moments(samples, mean, matrix, tolerance=0.03):
    std = np.sqrt(np.diag(matrix)) + 1e-9
    assert_allclose((samples.mean(0) - mean) / std, 0, atol=tolerance)
    assert_allclose((np.cov(samples.T) - matrix) / np.outer(std, std), 0, atol=2 * tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(("known", "noisy"), [(True, False), (False, False), (False, True)])
def test_moments_and_samples_agree_with_monte_carlo(known, noisy):
    model, reference, rng = pair(3, p=4, n=14, known=known, density=0.9)
    X = rng.normal(size=(2, 4))
    B, c, variance = reference.draw(rng, 60_000)
    inflow = c[:, None] + X + noisy * rng.normal(size=(60_000, 2, 4)) * np.sqrt(variance)[:, None]
    theirs = np.linalg.solve(np.eye(4) - B, inflow.swapaxes(1, 2)).swapaxes(1, 2).reshape(-1, 8)
    posterior = model.posterior(T(X), observation_noise=noisy)
    mean, matrix = posterior.mean.flatten().numpy(), posterior.distribution.covariance_matrix.numpy()
    assert_same_moments(theirs, mean, matrix)
    assert_same_moments(posterior.rsample(torch.Size([30_000])).flatten(1).numpy(), mean, matrix)
    assert_allclose(posterior.variance.flatten(), np.diag(matrix))


@pytest.mark.parametrize("in_slices", [False, True])
def test_covariance_with_clamps_and_learned_effects_agrees_with_samples(in_slices, monkeypatch):
    if in_slices:
        monkeypatch.setattr(covariance, "_SLICE", 1)
    rng = np.random.default_rng(0)
    graph = random_graph(rng, 4, 1.0)
    X = T(rng.integers(2, size=(30, 3)))
    levers = {"a": {0: 1.0}, "b": {1: cb.Clamp(2.0)}, "c": {}}
    model = cb.DAGBLRModel(graph, X, T(random_data(rng, graph, 30)[1]), levers=levers, learn_effects=True)
    posterior = model.posterior(T([[1, 0, 2], [0.5, 1, 0]]))
    matrix = posterior.distribution.covariance_matrix.numpy()
    samples = posterior.rsample(torch.Size([30_000])).flatten(1).numpy()
    assert_same_moments(samples, posterior.mean.flatten().numpy(), matrix)
    assert_allclose(posterior.variance.flatten(), np.diag(matrix))
    assert posterior.variance[1, 1] == 0 and posterior.mean[1, 1] == 2


def test_any_batch_shape_matches_one_setting_at_a_time():
    model, _, rng = pair(0)
    X = T(rng.normal(size=(2, 3, 4, 5)))
    sampler = SobolQMCNormalSampler(torch.Size([8]), seed=0)
    whole, part = model.posterior(X), model.posterior(X[1, 2])
    assert whole.rsample(torch.Size([6, 7])).shape == (6, 7, 2, 3, 4, 5)
    assert_allclose(whole.variance[1, 2], part.variance)
    assert_allclose(sampler(whole)[:, 1, 2], sampler(part))


def test_samples_and_variance_are_differentiable():
    model, _, rng = pair(0, p=3)
    X = T(rng.normal(size=(2, 3))).requires_grad_()
    sampler = SobolQMCNormalSampler(torch.Size([4]), seed=0)
    assert torch.autograd.gradcheck(lambda X: sampler(model.posterior(X, observation_noise=True)), X)
    assert torch.autograd.gradcheck(lambda X: model.posterior(X).variance, X)


def test_scalarized_and_selected_outputs_are_exact():
    model, _, rng = pair(1)
    X, weights = T(rng.normal(size=(1, 5))), T(rng.normal(size=5))
    whole = model.posterior(X)
    mixed = model.posterior(X, posterior_transform=ScalarizedPosteriorTransform(weights, offset=2.0))
    assert_allclose(mixed.mean[0, 0], whole.mean[0] @ weights + 2)
    assert_allclose(mixed.variance[0, 0], weights @ whole.distribution.covariance_matrix @ weights)
    assert_allclose(model.posterior(X, output_indices=[3, 0]).variance, whole.variance[:, [3, 0]])


@pytest.mark.parametrize("learn_effects", [False, True])
def test_batched_conditioning_matches_one_model_at_a_time(learn_effects):
    rng = np.random.default_rng(0)
    graph = random_graph(rng, 4)
    model = cb.DAGBLRModel(graph, *map(T, random_data(rng, graph, 8)), learn_effects=learn_effects)
    X, Y = T(rng.normal(size=(3, 2, 4))), T(rng.normal(size=(5, 3, 2, 4)))
    batch, one = model.condition_on_observations(X, Y), model.condition_on_observations(X[1], Y[4, 1])
    assert batch.batch_shape == (5, 3)
    assert_allclose(batch.posterior(X).mean[4, 1], one.posterior(X[1]).mean)
    assert_allclose(batch.posterior(X).variance[4, 1], one.posterior(X[1]).variance)


def test_fantasies_average_to_the_present_weights():
    rng = np.random.default_rng(0)
    graph = random_graph(rng, 3, 1.0)
    model = cb.DAGBLRModel(graph, *map(T, random_data(rng, graph, 10)))
    weights = model.fantasize(T([[2, -1, 1]]), SobolQMCNormalSampler(torch.Size([4096]), seed=0)).weight_mean
    assert weights.std(0).max() > 0.05
    assert_allclose(weights.mean(0), model.weight_mean, atol=0.01)


@pytest.mark.parametrize("density", [0.0, 0.2, 0.8])
@pytest.mark.parametrize("learn_effects", [False, True])
def test_the_sparse_route_gives_the_same_variances(density, learn_effects):
    rng = np.random.default_rng(0)
    graph = random_graph(rng, 25, density)
    X, Y = T(rng.integers(2, size=(30, 2))), T(random_data(rng, graph, 30)[1])
    model = cb.DAGBLRModel(graph, X, Y, levers={"a": {3: 1.0}, "b": {7: cb.Clamp(2.0)}}, learn_effects=learn_effects)
    for setting, noisy in ((T([2, 0]), False), (T([1, 1]), True)):
        expected = model.posterior(setting[None], observation_noise=noisy).variance[0]
        assert_allclose(sparse_variance(model._fit.belief, setting, float(noisy)), expected, rtol=1e-7)
