"""BoTorch's own acquisition functions and optimizer, on our model and in our spaces."""

import networkx as nx
import numpy as np
import pytest
import torch
from botorch import acquisition as stock
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.objective import IdentityMCMultiOutputObjective
from botorch.generation import MaxPosteriorSampling
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from numpy.testing import assert_allclose

import causal_botorch as cb

from ..reference import T

BEST = T([0.6, 0.0, -0.5])
QUICK = {"num_restarts": 2, "raw_samples": 32, "options": {"maxiter": 30}}


def sampler(size=32):
    return SobolQMCNormalSampler(torch.Size([size]), seed=0)


@pytest.fixture(scope="module")
def case():
    graph = nx.DiGraph([(0, 1, {"weight": 2.0}), (1, 2, {"weight": 0.5})])
    system = cb.LinearGaussianSystem(graph, noise_variance=0.05, seed=0)
    X = T(np.random.default_rng(0).normal(size=(40, 3)) / 3)
    return cb.DAGBLRModel(graph, X, system(X)), X, T(system.mean(dict(enumerate(BEST.tolist()))))


@pytest.mark.parametrize("space", [cb.Ball(1.0), cb.Box(-1, 1), cb.Pool(torch.stack([-BEST, BEST, 0 * BEST]))])
@pytest.mark.parametrize("name", ["ei", "nei", "ucb"])
def test_monte_carlo_acquisitions_find_the_target(case, space, name):
    model, X, target = case
    common = {"objective": cb.NegativeDistance(target), "sampler": sampler()}
    acqf = {
        "ei": lambda: stock.qLogExpectedImprovement(model, best_f=-0.5, **common),
        "nei": lambda: stock.qLogNoisyExpectedImprovement(model, X, cache_root=False, **common),
        "ucb": lambda: stock.qUpperConfidenceBound(model, beta=0.1, **common),
    }[name]()
    found, _ = space.optimize(acqf, **{} if isinstance(space, cb.Pool) else QUICK)
    assert_allclose(found[0], BEST, atol=0.2)


def test_noisy_expected_improvement_runs_with_its_defaults(case):
    model, X, target = case
    acqf = stock.qLogNoisyExpectedImprovement(model, X, objective=cb.NegativeDistance(target))
    assert acqf(BEST[None]) > acqf(-BEST[None])


@pytest.mark.parametrize("kind", [stock.PosteriorMean, stock.UpperConfidenceBound, stock.LogExpectedImprovement])
def test_analytic_acquisitions_maximize_one_variable(case, kind):
    options = {stock.UpperConfidenceBound: {"beta": 0.1}, stock.LogExpectedImprovement: {"best_f": 1.0}}.get(kind, {})
    acqf = kind(case[0], posterior_transform=stock.ScalarizedPosteriorTransform(T([0, 0, 1])), **options)
    found, _ = optimize_acqf(acqf, q=1, **cb.Ball().optimize_kwargs(acqf) | QUICK)
    assert_allclose(found[0], np.array([1, 0.5, 1]) / 1.5, atol=0.08)


def test_knowledge_gradient(case):
    model, _, target = case
    objective = cb.NegativeDistance(target)
    acqf = stock.qKnowledgeGradient(model, num_fantasies=4, objective=objective, inner_sampler=sampler(8))
    found, value = cb.Ball().optimize(acqf, q=2, **QUICK)
    assert found.shape == (2, 3) and (found.norm(dim=-1) <= 1).all() and value > -0.3
    with pytest.raises(cb.InputError, match="needs a Ball or a Box"):
        cb.Pool().optimize(acqf)


def test_hypervolume_improvement(case):
    model, X, _ = case
    objective = IdentityMCMultiOutputObjective([0, 2])
    acqf = qLogNoisyExpectedHypervolumeImprovement(model, [-1.0, -1.0], X[:6], sampler=sampler(8), objective=objective)
    found, _ = cb.Ball().optimize(acqf, **QUICK)
    assert found.norm() <= 1 and found[0, 0] > 0.5


def test_max_posterior_sampling(case):
    model, X, target = case
    choose = MaxPosteriorSampling(model, objective=cb.NegativeDistance(target))
    assert_allclose(choose(torch.cat([-X.abs(), BEST[None]]), num_samples=3), BEST.expand(3, 3))


def test_a_stock_gp_is_searched_in_our_spaces():
    X = torch.rand(20, 2, dtype=torch.float64)
    acqf = stock.PosteriorMean(SingleTaskGP(X, X.sum(-1, keepdim=True)))
    assert_allclose(cb.Ball(1.0).optimize(acqf, **QUICK)[0][0], [0.707, 0.707], atol=0.2)
    assert_allclose(cb.Pool([[0.1, 0.1], [0.8, 0.9]]).optimize(acqf)[0][0], [0.8, 0.9])


def test_negative_distance_scales_and_frees_outputs():
    objective = cb.NegativeDistance([1.0, torch.nan, 0.0], scale=[2.0, 1.0, 0.5])
    assert_allclose(objective(T([[[7, 99, 2]]])), [[-5.0]])
    with pytest.raises(cb.InputError, match="2 outputs"):
        objective(T([[[7, 99]]]))


@pytest.mark.parametrize("kind", [cb.CIV, cb.CIVOW, cb.ErrorReduction, cb.CV, cb.MaxV])
def test_input_constructors(case, kind):
    model, X, target = case
    construct = get_acqf_input_constructor(kind)
    inputs = construct(model=model, target=target, n_samples=3, X_pending=X[:2], training_data=None, bounds=None)
    assert kind(**inputs)(X[2:3]) == kind(model, target, n_samples=3, X_pending=X[:2])(X[2:3])
    with pytest.raises(cb.InputError, match="needs a model of a causal graph"):
        construct(model=SingleTaskGP(torch.rand(3, 1, dtype=torch.float64), X[:3, :1]), target=target)
