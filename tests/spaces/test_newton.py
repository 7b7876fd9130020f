import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import causal_botorch as cb
from causal_botorch.models.linear import structure
from causal_botorch.spaces import search
from causal_botorch.spaces.newton import descend
from causal_botorch.spaces.region import Region

from ..reference import T, random_data, random_graph


def quadratic(convex, concave, linear, radius):
    """A share that is quadratic in the doses over the radius."""

    def loss(s):
        y = s / radius
        gradient = (convex - concave) @ y + linear
        return 0.5 + y @ (gradient + linear) / 2, lambda: (gradient / radius, convex / radius**2, concave / radius**2)

    return loss


def least_in_the_unit_ball(hessian, linear):
    """The trust-region problem, by its secular equation."""
    values, vectors = np.linalg.eigh(hessian)

    def at(multiplier):
        return -vectors @ (vectors.T @ linear / (values + multiplier))

    least = max(-values[0], 0) + 1e-13
    return at(0) if at(least) @ at(least) < 1 else at(brentq(lambda m: at(m) @ at(m) - 1, least, 1, xtol=1e-15))


@pytest.mark.parametrize("radius", [1e-40, 1.0, 1e40])
@pytest.mark.parametrize("kind", ["inside", "surface", "indefinite"])
@pytest.mark.parametrize("d", [1, 2, 7])
def test_quadratics_are_solved_at_any_scale(kind, radius, d):
    rng = np.random.default_rng(d)
    convex, concave = (root @ root.T / 500 + np.eye(d) / 100 for root in rng.normal(size=(2, d, d)))
    concave *= kind == "indefinite"
    linear = rng.normal(size=d) * (1e-3 if kind == "inside" else 0.07)
    best = least_in_the_unit_ball(convex - concave, linear)
    assert (best @ best < 0.99) == (kind == "inside")
    loss = quadratic(convex, concave, linear, radius)
    ends, values, settled = descend(loss, np.zeros((1, 1, d)), radius, 30, 1e-9)
    assert settled and np.linalg.norm(ends) <= radius
    assert_allclose(ends[0, 0] / radius, best, atol=1e-6)
    assert_allclose(values, -np.log(loss(best * radius)[0]), rtol=1e-10)


def test_only_starts_in_another_direction_are_improved():
    loss = quadratic(np.zeros((2, 2)), np.diag([0.2, 0.1]), np.zeros(2), 1.0)
    starts = np.array([[[0.96, 0.28]], [[-0.96, -0.28]], [[0.28, -0.96]]])
    ends, values, _ = descend(loss, starts, 1.0, 30, 1e-9)
    assert_allclose(ends[:, 0], [[1, 0], [-0.96, -0.28], [1, 0]], atol=1e-6)
    assert_allclose(values, [-np.log(loss(end[0])[0]) for end in ends])


def test_a_loss_that_is_not_finite_leaves_the_start_and_is_not_settled():
    def loss(s):
        return 0.5 if s[0] == 0.3 else np.nan, lambda: (np.ones(1), np.ones((1, 1)), np.zeros((1, 1)))

    ends, _, settled = descend(loss, np.full((1, 1, 1), 0.3), 1.0, 30, 1e-3)
    assert ends.item() == 0.3 and not settled


@pytest.mark.parametrize("pending", [0, 2])
@pytest.mark.parametrize("blocks", ["one", "many"])
def test_the_expansion_of_a_linear_loss_is_that_of_autograd(pending, blocks, monkeypatch):
    if blocks == "many":
        monkeypatch.setattr(structure, "_FREE_PADDING", 0)
    rng = np.random.default_rng(pending)
    graph = random_graph(rng, 8)
    X, Y = map(T, random_data(rng, graph, 12))
    acqf = cb.ErrorReduction(cb.DAGBLRModel(graph, X, Y), Y[0], n_samples=3, X_pending=X[:pending])

    def share(s):
        return 1 - acqf(s[None, None])[0]

    value, expand = acqf.search_guide(1).second_order(X[5].numpy())
    gradient, convex, concave = expand()
    assert_allclose(value, share(X[5]), rtol=1e-9)
    assert_allclose(gradient, torch.autograd.functional.jacobian(share, X[5]), atol=1e-10)
    assert_allclose(convex - concave, torch.autograd.functional.hessian(share, X[5]), atol=1e-10)


@pytest.mark.parametrize("intercept", [False, True])
def test_a_dense_graph_needs_no_second_solver(intercept, monkeypatch):
    system, space = cb.LinearGaussianSystem.random(15, edge_probability=1.0, seed=0), cb.Ball()
    target = system.mean(system.random_setting(5, seed=0))
    campaign = cb.Campaign(cb.Problem(system.graph, target, intercept=intercept), "civ", seed=0)
    with monkeypatch.context() as patch:
        patch.delattr(search, "ascend")
        for step in range(20):
            [setting] = campaign.suggest()
            campaign.observe(setting, system.sample(setting, 1, seed=step))
        acqf = cb.CIV(campaign.model, target)
        value = space.optimize(acqf)[1]
    assert value >= 0.995 * space.optimize(acqf, num_restarts=16, raw_samples=128, options={"ftol": 1e-10})[1]


def test_a_ball_keeps_the_direction_of_a_setting_outside_it():
    region = Region.of(np.full(2, -5.0), np.full(2, 5.0), 5.0, None)
    assert_allclose(region.repair(np.array([[30.0, -40.0], [1.0, 2.0], [0.0, 0.0]])), [[3, -4], [1, 2], [0, 0]])
