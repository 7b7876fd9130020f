"""The unit-free prior lets the data show that intercepts are zero or small."""

import itertools

import networkx as nx
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal, multivariate_t

import causal_botorch as cb
from causal_botorch.models.base import with_fantasy_rows
from causal_botorch.models.linear import intercepts

from ...reference import T, random_graph, regress

GRAPH = nx.DiGraph([(0, 1), (0, 2), (1, 2), (2, 3)])


def samples(graph, c, n, seed=0):
    """The settings and samples of a system with these intercepts, and noise of variance 1."""
    rng = np.random.default_rng(seed)
    p = len(graph)
    B = nx.to_numpy_array(graph).T * rng.uniform(-0.6, 0.6, (p, p))
    X = rng.normal(size=(n, p))
    return X, np.linalg.solve(np.eye(p) - B, (c + X + rng.normal(size=(n, p))).T).T


class OneVariable:
    """A variable's regression on all rows at once, under each prior of its intercept."""

    def __init__(self, parents, response, noise):
        self.parents, self.y, self.noise = parents, response, noise
        self.ridge = 0.02 * parents.var(0)
        self.beta = (0.01 + len(response) ** -2.0) * response.var()

    def evidence(self, parents, y, width):
        covariance = np.eye(len(y)) + width**2 + parents / self.ridge @ parents.T
        if self.noise is not None:
            return multivariate_normal(cov=self.noise * covariance).pdf(y)
        return multivariate_t(shape=self.beta / 2 * covariance, df=4).pdf(y)

    def mean(self, width):
        F = np.c_[np.ones(len(self.y)), self.parents]
        return regress(F, self.y, np.diag([1 / max(width, 1e-9) ** 2, *self.ridge]))[0]

    def tied(self, width):
        return self.evidence(self.parents, self.y, width), self.mean(width)

    def free(self):
        # The evidence of a wide prior falls as one over its width.
        wide = self.evidence(self.parents - self.parents.mean(0), self.y - self.y.mean(), 1e3)
        return wide * 1e3 / intercepts._FREE_WIDTH, self.mean(1e6)


@pytest.mark.parametrize("noise", [None, 1.0])
@pytest.mark.parametrize("c", [[0, 0, 0, 0], [0.4, -0.5, 0.3, 0.6], [0, 0, 6, 0]])
def test_the_mean_is_that_of_an_enumeration_of_all_priors(c, noise):
    X, Y = samples(GRAPH, c, 12)
    variables = [OneVariable(Y[:, sorted(GRAPH.pred[i])], Y[:, i] - X[:, i], noise) for i in GRAPH]
    shares = zip(intercepts._FREE_SHARES.tolist(), intercepts._SHARE_PRIOR.tolist(), strict=True)
    odds, means = [], []
    for width, (share, share_prior) in itertools.product(intercepts._WIDTHS.tolist(), shares):
        options = [[(1 - share, *one.tied(width)), (share, *one.free())] for one in variables]
        for choice in itertools.product(*options):
            odds.append(share_prior * np.prod([prior * evidence for prior, evidence, _ in choice]))
            means.append(np.concatenate([mean for *_, mean in choice]))

    model = cb.DAGBLRModel(GRAPH, T(X), T(Y), noise_variance=noise)
    found = [[model.intercept_mean[i], *model.weight_mean[i, sorted(GRAPH.pred[i])]] for i in GRAPH]
    assert_allclose(np.concatenate(found), np.average(means, 0, odds), atol=1e-4)


def test_the_posterior_is_a_direct_regression_with_one_precision_and_a_fantasy_holds_it():
    X, Y = samples(GRAPH, 0.3, 15)
    model = cb.DAGBLRModel(GRAPH, T(X[:12]), T(Y[:12]))
    data = model._fit.data
    precision = intercepts.intercept_precision(
        model._fit.structure, model._fit.belief._updated_on(data), data.columns, None
    )
    fantasy = with_fantasy_rows(model, T(X[12:]), T(Y[12:]), torch.ones(3).double())
    real = OneVariable(Y[:12, :2], Y[:12, 2] - X[:12, 2], None)
    for fitted, n in [(model, 12), (fantasy, 15)]:
        F = np.c_[np.ones(n), Y[:n, :2]]
        m, M, alpha, beta = regress(F, Y[:n, 2] - X[:n, 2], np.diag([precision[2], *real.ridge]), beta=real.beta)
        assert_allclose([fitted.intercept_mean[2], *fitted.weight_mean[2, :2]], m, atol=1e-4)
        assert_allclose(fitted.noise_variance[2], beta / (alpha - 1), rtol=1e-4)
        assert_allclose(fitted._fit.belief.relative_variance(T(Y[:1]), T(X[:1]))[0, 2], F[0] @ M @ F[0], rtol=1e-4)


def test_many_variables_show_that_intercepts_are_zero_and_one_large_one_stays():
    graph = random_graph(np.random.default_rng(0), 30, 0.1)
    c = 5 * np.eye(30)[7]
    X, Y = map(T, samples(graph, c, 20))
    errors = cb.DAGBLRModel(graph, X, Y).intercept_mean.numpy() - c
    free = cb.DAGBLRModel(graph, X, Y, prior=cb.Prior(intercept_precision=1e-9, weight_precision=0.02))
    free_errors = free.intercept_mean.numpy() - c
    assert np.median(np.abs(errors)) < 0.2 * np.median(np.abs(free_errors))
    assert errors[7] == pytest.approx(free_errors[7], abs=0.05)


def test_units_change_no_prediction_where_intercepts_are_small():
    X, Y = map(T, samples(GRAPH, 0.2, 10))
    unit = T([1e-3, 1, 50, 1e4])
    plain = cb.DAGBLRModel(GRAPH, X, Y).posterior(X)
    scaled = cb.DAGBLRModel(GRAPH, X * unit, Y * unit).posterior(X * unit)
    assert_allclose(scaled.mean / unit, plain.mean)
    assert_allclose(scaled.variance / unit**2, plain.variance)


def test_each_member_of_a_batch_has_its_own_width():
    X, Y = map(T, samples(GRAPH, 0.0, 10))
    both = cb.DAGBLRModel(GRAPH).condition_on_observations(X.expand(2, -1, -1), torch.stack([Y, Y + 9]))
    assert_allclose(both.intercept_mean, [cb.DAGBLRModel(GRAPH, X, rows).intercept_mean for rows in (Y, Y + 9)])
