import copy
import io
import random

import networkx as nx
import numpy as np
import pytest
import torch
from botorch.acquisition.logei import qLogNoisyExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective, ScalarizedPosteriorTransform
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from torch.testing import assert_close

import causal_botorch as cb
from causal_botorch.discovery.mixture import DAGMixtureModel
from causal_botorch.discovery.unknown import UnknownGraph
from tests.discovery.systems import all_dags, bge, enumerated, simulate
from tests.reference import T


def fitted(seed=0, p=4, n=15, **options):
    _, X, Y = simulate(seed, p, n, dose=0.4, density=0.6)
    return DAGMixtureModel(UnknownGraph(range(p)), T(X), T(Y), **options), T(X), T(Y)


@pytest.mark.slow
def test_edge_probabilities_agree_with_an_enumeration():
    model, X, Y = fitted()
    assert_close(model.edge_probability, T(enumerated(list(all_dags(4)), bge(X.numpy(), Y.numpy()))))
    weights = [weight for weight, _ in model.graphs]
    assert weights == sorted(weights, reverse=True) and sum(weights) == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("learn_effects", [False, True])
@pytest.mark.parametrize("options", [{}, {"intercept": False, "prior": "paper", "noise_variance": 0.7}])
def test_each_component_is_the_known_graph_model_on_the_same_rows(options, learn_effects):
    _, X, Y = simulate(1, 4, 60, dose=1.0)
    rng = np.random.default_rng(0)
    X = np.c_[X[:, :2], rng.random((60, 2)) < 0.25]
    Y[X[:, 2] == 1, 3] = 2.0
    Y[rng.random(Y.shape) < 0.08] = np.nan
    levers = {"a": {0: 1.0, 2: -0.5}, "b": {1: 1.0}, "hold": {3: cb.Clamp(2.0)}, "other": {}}
    X, Y, counts = T(X), T(Y), torch.tensor(rng.integers(1, 4, 60))
    options = {**options, "levers": levers, "learn_effects": learn_effects}
    model = DAGMixtureModel(UnknownGraph(range(4)), **options)
    for rows in torch.arange(60).split(25):
        model = model.condition_on_observations(X[rows], Y[rows], n_samples=counts[rows])
    known = [
        (w, cb.DAGBLRModel(graph, **options).condition_on_observations(X, Y, n_samples=counts))
        for w, graph in model.graphs
    ]
    for (_, single), part in zip(known, model.posterior(X[:6]).parts, strict=True):
        assert_close(part.mean, single.posterior(X[:6]).mean)
        assert_close(part.variance, single.posterior(X[:6]).variance)
    for name in ("weight_mean", "intercept_mean", "effect_mean", "noise_variance"):
        assert_close(getattr(model, name), sum(w * getattr(single, name) for w, single in known))


@pytest.mark.slow
@pytest.mark.parametrize("noise", [False, True])
def test_samples_have_the_stated_mean_and_covariance(noise):
    model, X, _ = fitted()
    posterior = model.posterior(4 * X[:2], output_indices=[3, 0], observation_noise=noise)
    samples = posterior.rsample(torch.Size([60_000])).flatten(1)
    covariance, std = posterior.distribution.covariance_matrix, posterior.variance.flatten().sqrt()
    assert_close(covariance.diagonal().sqrt(), std)
    assert ((samples.mean(0) - posterior.mean.flatten()).abs() < 0.02 * std).all()
    assert ((samples.T.cov() - covariance).abs() < 0.05 * std * std[:, None]).all()


def test_scalarizing_is_exact_and_a_batch_shares_its_draws():
    model, X, _ = fitted()
    weights, settings = T([1, -2, 0, 0.5]), X[:2].expand(3, 2, 4)
    whole = model.posterior(settings)
    scalar = model.posterior(settings, posterior_transform=ScalarizedPosteriorTransform(weights, 1.0))
    assert_close(scalar.mean[..., 0], whole.mean @ weights + 1)
    assert_close(scalar.variance[0, 0, 0], weights @ whole.distribution.covariance_matrix[0, :4, :4] @ weights)
    samples = SobolQMCNormalSampler(torch.Size([4, 8]), seed=0)(whole)
    assert samples.shape == (4, 8, 3, 2, 4)
    assert_close(samples[:, :, 0], samples[:, :, 2])


def test_stock_noisy_expected_improvement_finds_the_setting():
    model, X, _ = fitted(n=150)
    wanted = T([[1.5, -1.5, 1.0, 0.0]])
    target = model.posterior(wanted).mean
    objective = GenericMCObjective(lambda Y, X=None: -(Y - target).square().sum(-1))
    acqf = qLogNoisyExpectedImprovement(model, X[:5], SobolQMCNormalSampler(torch.Size([32])), objective)
    best, _ = optimize_acqf(acqf, T([[-2] * 4, [2] * 4]), q=1, num_restarts=1, raw_samples=32)
    assert_close(best, wanted, atol=0.4, rtol=0)


def test_fantasies_keep_the_graphs_and_narrow_the_posterior():
    model, X, Y = fitted()
    settings = (3 * X[:2, None]).requires_grad_()
    fantasy = model.fantasize(settings, SobolQMCNormalSampler(torch.Size([16]), seed=0))
    assert fantasy.batch_shape == (16, 2) and fantasy.weight_mean.shape == (16, 2, 4, 4)
    assert [(w, g.edges) for w, g in fantasy.graphs] == [(w, g.edges) for w, g in model.graphs]
    after = fantasy.posterior(settings)
    assert after.variance.mean(0).sum() < model.posterior(settings).variance.sum()
    assert torch.autograd.grad(after.rsample(torch.Size([3])).sum(), settings)[0].abs().min() > 0
    assert model.condition_on_observations(X[:1], Y[:3, None]).batch_shape == (3,)
    with pytest.raises(cb.InputError, match="cannot be saved"):
        fantasy.state_dict()


def test_graphs_depend_on_the_data_and_the_seed_alone():
    model, X, Y = fitted(p=6, n=40)
    states = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    expected = model.edge_probability
    assert torch.equal(states[0], torch.get_rng_state()) and states[2] == random.getstate()
    assert (states[1] == np.random.get_state()[1]).all()
    late = DAGMixtureModel(UnknownGraph(range(6)), X[25:], Y[25:])
    before = late.edge_probability
    whole = late.condition_on_observations(X[:25], Y[:25])
    assert_close(whole.edge_probability, expected)
    assert_close(whole.weight_mean, model.weight_mean)
    assert torch.equal(late.edge_probability, before)
    order = [4, 2, 5, 0, 1, 3]
    shuffled = DAGMixtureModel(UnknownGraph(order), X[:, order], Y[:, order] + 1e6)
    assert_close(shuffled.edge_probability, expected[order][:, order])
    assert not torch.equal(DAGMixtureModel(UnknownGraph(range(6)), X, Y, seed=1).edge_probability, expected)


@pytest.mark.slow
def test_saving_copying_and_casting():
    model, X, _ = fitted(p=5, seed=3, learn_effects=True)
    file = io.BytesIO()
    torch.save(model.state_dict(), file)
    file.seek(0)
    state = torch.load(file, weights_only=True)
    loaded = DAGMixtureModel(UnknownGraph(range(5)), learn_effects=True, seed=9)
    loaded.load_state_dict(state)
    for other in (loaded, copy.deepcopy(model)):
        assert torch.equal(other.posterior(X).variance, model.posterior(X).variance)
    child = model.condition_on_observations(X[:0], X[:0])
    assert model.to(torch.float32).weight_mean.dtype == model.edge_probability.dtype == torch.float32
    assert child.weight_mean.dtype == torch.float64
    with pytest.raises(cb.InputError, match="format version 2"):
        loaded.load_state_dict({**state, "format_version": torch.tensor(2)})
    with pytest.raises(cb.InputError, match="constraints"):
        DAGMixtureModel(UnknownGraph(range(5), [(0, 1)]), learn_effects=True).load_state_dict(state)
    with pytest.raises(cb.InputError, match="lacks 'pooled_root'"):
        loaded.load_state_dict({key: value for key, value in state.items() if key != "pooled_root"})


@pytest.mark.slow
@pytest.mark.parametrize("learn_effects", [False, True])
@pytest.mark.parametrize(("p", "n"), [(1, 0), (1, 5), (5, 0), (5, 1), (5, 3)])
def test_too_few_samples_give_wide_uncertainty(p, n, learn_effects):
    model, _, _ = fitted(p=p, n=n, learn_effects=learn_effects)
    variance = model.posterior(torch.ones(1, p, dtype=torch.float64)).variance
    assert variance.isfinite().all() and (variance > 0).all()
    others = model.edge_probability[~torch.eye(p, dtype=torch.bool)]
    assert ((others > 0.02) & (others < 0.7)).all()


def test_constant_and_unmeasured_variables_leave_the_other_edges_alone():
    _, X, Y = simulate(0, 2, 200, density=1, dose=1.0)
    X, Y = np.c_[X, np.zeros((200, 3))], np.c_[Y, np.full((200, 3), [0.1, 7.0, np.nan])]
    probability = DAGMixtureModel(UnknownGraph(range(5)), T(X), T(Y)).edge_probability
    assert probability[:2, :2].max() > 0.99
    assert 0.1 < probability[2, 3] < 0.4 and 0.1 < probability[3, 2] < 0.4
    assert not probability[:, 4].any()


def test_a_prior_on_an_edge_applies_in_the_graphs_that_have_it():
    prior = cb.Prior(weight_mean={("a", "b"): 3.0})
    model = DAGMixtureModel(UnknownGraph(["a", "b"]), prior=prior)
    assert_close(model.weight_mean, T([[0, 0], [3 / 4, 0]]))
    with pytest.raises(cb.InputError, match="unknown variable 'b'"):
        DAGMixtureModel(UnknownGraph(["a", "c"]), prior=prior)


def test_bad_input():
    model, X, Y = fitted()
    with pytest.raises(cb.InputError, match="must be an UnknownGraph"):
        DAGMixtureModel(nx.DiGraph([(0, 1)]))
    with pytest.raises(cb.InputError, match="no batch dimensions"):
        DAGMixtureModel(UnknownGraph(range(4)), X, Y[None])
    with pytest.raises(cb.InputError, match="Y must have shape 15 x 4"):
        model.condition_on_observations(X, Y[:, :3])


def test_a_campaign_orients_what_control_samples_cannot():
    truth = nx.DiGraph([("c", "b", {"weight": 0.8}), ("b", "a", {"weight": -0.9})])
    system = cb.LinearGaussianSystem(truth, noise_variance=0.2, seed=0)
    target = system.mean({"c": 0.5, "b": 0.6})
    campaign = cb.Campaign(cb.Problem(cb.UnknownGraph(["a", "b", "c"]), target, n_samples=50), seed=0)
    campaign.observe({}, system.sample({}, 500))
    before = campaign.predict({"b": 1.0})["std"]
    for _ in range(4):
        [setting] = campaign.suggest()
        campaign.observe(setting, system.sample(setting, 50))
    assert before["a"] > 0.3 > 0.1 > campaign.predict({"b": 1.0})["std"]["a"]
    assert set(campaign.model.graphs[0][1].edges) == set(truth.edges)
    assert np.linalg.norm(system.mean(campaign.recommend().setting) - target) < 0.2
