import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import causal_botorch as cb

from ...reference import T, random_data, random_graph, regress

LEVERS = {"a": {0: 2.0}, "b": {1: -1.0, 2: 0.5}, "c": {}, "unused": {3: 1.0}}
NOMINAL = np.array([[2, 0, 0, 0], [0, -1, 0, 0], [0, 0.5, 0, 0], [0, 0, 0, 1.0]])


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("combined", [True, False])
def test_learned_effects_are_a_regression_on_parents_and_doses(intercept, combined):
    rng = np.random.default_rng(0)
    graph = random_graph(rng, 4, 0.8)
    X, Y = np.eye(4)[rng.integers(3, size=15)] * rng.uniform(0.5, 2, (15, 1)), random_data(rng, graph, 15)[1]
    X[:3, :2] += combined
    model = cb.DAGBLRModel(graph, T(X), T(Y), levers=LEVERS, prior="paper", intercept=intercept, learn_effects=True)
    belief, new = model._fit.belief, np.array([[1.0, 0, 0.5, 2.0]])
    look = cb.CIV(model, T(Y[0]), n_samples=3)._look_aheads[0][1]
    for i, variances in enumerate(belief.effect_prior.variances[0].numpy()):
        parents = sorted(graph.pred[i])

        def features(means, doses, parents=parents):
            return np.c_[np.ones((len(means), int(intercept))), np.asarray(means)[:, parents], doses]

        ones = np.ones(intercept + len(parents))
        m, M, alpha, beta = regress(
            features(Y, X), Y[:, i], np.diag(np.r_[ones, 1 / variances]), np.r_[0 * ones, NOMINAL[i]]
        )
        assert_allclose([*model.weight_mean[i, parents], *model.effect_mean[i]], m[int(intercept) :], atol=1e-10)
        assert_allclose(belief.effect_variance()[i], beta / (alpha - 1) * np.diag(M)[-4:])
        f, z = (
            features(model.posterior(T(new)).mean, new)[0],
            features(look.goal.mean[None], look.goal.setting[None])[0],
        )
        assert_allclose(belief.relative_variance(belief.mean(T(new)), T(new))[0, i], f @ M @ f)
        assert_allclose(look.after(T(new))[i], z @ np.linalg.inv(np.linalg.inv(M) + 3 * np.outer(f, f)) @ z)


def test_a_label_is_the_prior_with_half_of_it_as_the_doubt():
    graph = random_graph(np.random.default_rng(0), 4)
    model = cb.DAGBLRModel(graph, levers=LEVERS, noise_variance=1e-6, learn_effects=True)
    assert_allclose(model.effect_mean, NOMINAL)
    assert_allclose(model._fit.belief.effect_variance().sqrt(), np.abs(NOMINAL) / 2, atol=1e-3)


def test_each_lever_gets_the_off_target_variance_that_its_data_show():
    rng = np.random.default_rng(0)
    graph = random_graph(rng, 30, 0.0)
    X = np.eye(3)[np.arange(300) % 3][:, :2]
    Y = rng.normal(size=(300, 30)) + np.outer(X[:, 1], 2 * rng.normal(size=30))
    model = cb.DAGBLRModel(graph, T(X), T(Y), levers={"quiet": {}, "loud": {}}, learn_effects=True)
    quiet, loud = torch.cat(model._fit.belief.effect_prior.variances).mean(0)
    assert quiet < 0.02 and 2 < loud < 12
