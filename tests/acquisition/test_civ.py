import copy
import json

import networkx as nx
import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from numpy.testing import assert_allclose
from scipy.stats import vonmises_fisher

import causal_botorch as cb
from causal_botorch.models.linear import closed_form, structure

from ..reference import Reference, T, pair, random_data, random_graph


def share_removed(reference, z, settings, n, w, scale=1.0):
    """The paper's formula, with every block inverted anew. `w` is in the variables' own units."""
    if reference.noise is None:
        alpha = np.array([fit.alpha for fit in reference.fits]) + n * len(settings) / 2
        e = np.array([fit.beta for fit in reference.fits]) / (alpha - 1) / scale**2
        k = e**2 * (2 * alpha - 1) / (alpha - 2)
    else:
        e = reference.noise / scale**2
        k = 2 * e**2
    after, now = reference.u(z, settings, n), reference.u(z)
    h = [np.sum(k * (u**2 + 2 * u / n) + 4 * e * w / scale**2 * u) for u in (after, now)]
    return 1 - h[0] / h[1]


def sphere(rng, count, p):
    points = rng.normal(size=(count, p))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def test_values_agree_with_the_authors_code(data_dir):
    for case in json.loads((data_dir / "reference_values.json").read_text()):
        graph = nx.empty_graph(case["variables"], nx.DiGraph)
        graph.add_edges_from(case["edges"])
        options = {"noise_variance": case["noise_variance"], "prior": "paper", "intercept": False}
        model = cb.DAGBLRModel(graph, T(case["train_X"]), T(case["train_Y"]), **options)
        X, target, expected = T(case["candidates"])[:, None], T(case["target"]), case["expected"]
        assert_allclose(cb.CIV(model, target)(X), expected["civ"], atol=1e-9, rtol=0)
        assert_allclose(-cb.CV(model, target)(X), expected["cv"], atol=1e-9, rtol=0)
        if set(case["noise_variance"]) == {1.0}:
            assert_allclose(-cb.MaxV(model, target)(X), expected["maxv"], atol=1e-9, rtol=0)


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize(("q", "pending", "n"), [(1, 0, 1), (3, 0, 5), (2, 2, 3)])
def test_batches_agree_with_brute_force_inversion(known, intercept, q, pending, n):
    model, reference, rng = pair(q, known=known, intercept=intercept)
    target, X, scale = rng.normal(size=5), rng.normal(size=(2, q + pending, 5)), rng.uniform(0.5, 2, 5)
    X[1, q:] = X[0, q:]
    acqf = cb.CIV(model, T(target), space=cb.Ball(2.0), n_samples=n, scale=scale, X_pending=T(X[0, q:]))
    w = reference.needed(target) ** 2 + 4 / 5
    assert_allclose(acqf(T(X[:, :q])), [share_removed(reference, target, x, n, w, scale) for x in X], rtol=1e-9)


def integrated_variance(rng, reference, z, Q, settings, n, points):
    """By Monte Carlo, the variance of the gap |Q (a - b + noise)|^2 over the measure, less its value at u = 0."""
    count, p = 400_000, reference.p
    if reference.noise is None:
        alpha = np.array([fit.alpha for fit in reference.fits]) + n / 2
        noise = np.array([fit.beta for fit in reference.fits]) / rng.gamma(alpha, size=(count, p))
    else:
        noise = reference.noise
    errors, misses = rng.normal(size=(count, p)), (points - reference.needed(z)) @ Q

    def variance(u):
        moved = (errors * np.sqrt(noise * (u + 1 / n))) @ Q
        # Var(|m + x|^2) for each point m, from the joint covariance of (x, |x|^2).
        ends = np.c_[2 * misses, np.ones(len(misses))]
        return np.mean(np.sum(ends @ np.cov(np.c_[moved, np.sum(moved**2, 1)].T) * ends, 1))

    floor = variance(np.zeros(p))
    return 1 - (variance(reference.u(z, settings, n)) - floor) / (variance(reference.u(z)) - floor)


@pytest.mark.slow
@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("targeted", [[0, 1, 2, 3, 4], [1, 4], [0, 2, 3]])
def test_closed_form_agrees_with_monte_carlo(known, targeted):
    model, reference, rng = pair(5, known=known, density=0.8)
    target, x = np.full(5, np.nan), rng.normal(size=5) * 3
    target[targeted] = rng.normal(size=len(targeted)) * 3
    reach, control = reference.A[targeted], reference.mean(np.zeros(5))
    z = control + reference.A @ np.linalg.pinv(reach) @ (target - control)[targeted]
    expected = integrated_variance(rng, reference, z, np.linalg.pinv(reach) @ reach, [x], 2, sphere(rng, 20_000, 5))
    assert expected > 0.05
    assert_allclose(cb.CIV(model, T(target), n_samples=2)(T([x])), expected, rtol=0.02)


@pytest.mark.parametrize("p", [3, 4, 7])
def test_output_weights_agree_with_samples_from_their_measure(p):
    model, reference, rng = pair(p, p=p, density=1.0)
    target, X = rng.normal(size=p), rng.normal(size=(4, 1, p))
    b = reference.needed(target)
    axis = b / np.linalg.norm(b)
    if p == 3:
        points = vonmises_fisher(axis, 5.0).rvs(200_000, random_state=rng)
    else:
        cosine, across = rng.uniform(-1, 1, (200_000, 1)), rng.normal(size=(200_000, p))
        across -= np.outer(across @ axis, axis)
        points = cosine * axis + np.sqrt(1 - cosine**2) * across / np.linalg.norm(across, axis=1, keepdims=True)
    w = np.mean((4 * np.r_[points, -points] - b) ** 2, 0)
    values = cb.CIVOW(model, T(target), space=cb.Ball(4.0), kappa=5.0)(T(X))
    assert_allclose(values, [share_removed(reference, target, x, 1, w) for x in X], rtol=3e-3)
    assert not np.allclose(values, cb.CIV(model, T(target), space=cb.Ball(4.0))(T(X)), rtol=1e-2)


def test_the_papers_output_weights():
    model, reference, rng = pair(0, p=6)
    target, x = rng.normal(size=6), rng.normal(size=(1, 6))
    b = reference.needed(target)
    terms = (b @ b - b**2) ** -1.0 * b**2
    expected = share_removed(reference, target, x, 1, (1 + b @ b) * terms / terms.sum())
    assert_allclose(cb.CIVOW(model, T(target), weighting="approximate")(T(x)), expected)


def test_the_papers_output_weights_do_not_overflow():
    model = cb.DAGBLRModel(nx.path_graph(300, nx.DiGraph), prior="paper", intercept=False)
    for target in (torch.full((300,), 1e-4), torch.eye(300)[0]):
        assert 0 < cb.CIVOW(model, target, weighting="approximate")(torch.ones(1, 300)) < 1


def test_output_weights_fall_back_on_civ():
    model, _, rng = pair(0, p=2, density=1.0)
    X = T(rng.normal(size=(3, 1, 2)))
    assert_allclose(cb.CIVOW(model, [1.0, 2.0])(X), cb.CIV(model, [1.0, 2.0])(X))
    model, X = cb.DAGBLRModel(nx.path_graph(5, nx.DiGraph), prior="paper"), T(rng.normal(size=(3, 1, 5)))
    assert_allclose(cb.CIVOW(model, torch.zeros(5))(X), cb.CIV(model, torch.zeros(5))(X))


@pytest.mark.parametrize("max_active", [None, 2])
def test_a_box_with_few_levers_has_its_own_measure_and_goal(max_active):
    rng = np.random.default_rng(0)
    graph, D = random_graph(rng, 5, 0.8), rng.normal(size=(5, 3))
    X, Y = rng.normal(size=(9, 3)), random_data(rng, graph, 9)[1]
    model = cb.DAGBLRModel(graph, T(X), T(Y), prior="paper", levers={j: dict(enumerate(D[:, j])) for j in range(3)})
    reference, best = Reference(graph, X, Y, D=D), np.array([0.5, 0.0, 2.0])
    # What no lever can move leaves the nearest setting as it is.
    target = reference.mean(best) + np.linalg.svd(reference.A @ D)[0][:, -1]
    points = rng.uniform([0, -1, 1], [1, 4, 3], (300_000, 3))
    lower = [0, -1, 1]
    if max_active:
        lower = [0, -1, 0]
        points = rng.uniform(lower, [1, 4, 3], (300_000, 3)) * (1 - np.eye(3))[rng.integers(3, size=300_000)]
    w = np.mean(((points - best) @ D.T) ** 2, 0)
    acqf = cb.CIV(model, T(target), space=cb.Box(lower, [1, 4, 3], max_active=max_active))
    assert_allclose(acqf(T(X[:1])), share_removed(reference, reference.mean(best), X[:1], 1, w), rtol=2e-3)


def test_a_clamp_cuts_its_variable_out_of_the_look_ahead():
    rng = np.random.default_rng(1)
    graph = random_graph(rng, 4, 1.0)
    X, Y = np.eye(3)[rng.integers(3, size=12)], random_data(rng, graph, 12)[1]
    levers = {"a": {1: cb.Clamp(2.0)}, "b": {2: cb.Clamp(-1.0)}, "c": {3: 1.0}}
    reference = Reference(graph, X, Y, D=np.c_[np.zeros((4, 2)), np.eye(4)[3]], clamps={0: (1, 2.0), 1: (2, -1.0)})
    model = cb.DAGBLRModel(graph, T(X), T(Y), levers=levers, prior="paper")
    z = reference.mean(np.eye(3)[2])
    w = np.mean([(reference.needed(reference.mean(x)) - reference.needed(z)) ** 2 for x in np.eye(3)], 0)
    values = cb.CIV(model, T(z), space=cb.Pool())(torch.eye(3, dtype=torch.float64)[:, None])
    assert_allclose(values, [share_removed(reference, z, [x], 1, w) for x in np.eye(3)])


@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_the_variables_changes_nothing(seed):
    rng = np.random.default_rng(seed)
    graph, order = random_graph(rng, 6), rng.permutation(6)
    X, Y = map(T, random_data(rng, graph, 9))
    shuffled = nx.empty_graph(order.tolist(), nx.DiGraph)
    shuffled.add_edges_from(graph.edges)
    models = cb.DAGBLRModel(graph, X, Y), cb.DAGBLRModel(shuffled, X[:, order], Y[:, order])
    assert_allclose(models[1].weight_mean, models[0].weight_mean[order][:, order], atol=1e-10)
    for kind in (cb.CIV, cb.CIVOW, cb.ErrorReduction, cb.CV, cb.MaxV):
        assert_allclose(kind(models[1], Y[0, order])(X[:2, order]), kind(models[0], Y[0])(X[:2]), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [cb.CIV, cb.CIVOW, cb.ErrorReduction, cb.CV, cb.MaxV, cb.MutualInformation])
@pytest.mark.parametrize("learn_effects", [False, True])
def test_gradients(kind, learn_effects):
    rng = np.random.default_rng(0)
    graph = random_graph(rng, 3, 1.0)
    X, Y = map(T, random_data(rng, graph, 6))
    acqf = kind(cb.DAGBLRModel(graph, X, Y, learn_effects=learn_effects), Y[0], n_samples=2, X_pending=X[:1])
    assert torch.autograd.gradcheck(acqf, X[None, 2:4].clone().requires_grad_())


@pytest.mark.slow
@pytest.mark.parametrize("kind", [cb.CIV, cb.ErrorReduction])
@pytest.mark.parametrize("free", [0, 4, 8])
@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("intercept", [False, True])
def test_the_optimizers_closed_form_is_the_same_function(kind, free, large, intercept, monkeypatch):
    if large:
        monkeypatch.setattr(closed_form, "_DENSE", 0)
        monkeypatch.setattr(structure, "_FREE_PADDING", 0)
    rng = np.random.default_rng(free)
    graph = random_graph(rng, 10)
    X, Y = map(T, random_data(rng, graph, 12))
    levers = {j: {j: 1.0, (j + 1) % 10: 0.5} for j in range(10)} if free else None
    target = Y[0].index_fill(0, torch.arange(free), torch.nan)
    acqf = kind(cb.DAGBLRModel(graph, X, Y, levers=levers, intercept=intercept), target, n_samples=3)
    for pending in (None, X[:2]):
        acqf.set_X_pending(pending)
        settings = X[5:8, None].clone().requires_grad_()
        expected = -(1 - acqf(settings)).log()
        values, gradients = acqf.search_guide(1).closed_form(settings.detach().numpy())
        assert_allclose(values, expected.detach(), rtol=1e-8)
        assert_allclose(gradients, torch.autograd.grad(expected.sum(), settings)[0], rtol=1e-6, atol=1e-10)
    assert_allclose(copy.deepcopy(acqf)(X[:1]), acqf(X[:1]))


@pytest.mark.parametrize("kind", [cb.CIV, cb.ErrorReduction])
def test_with_no_edge_and_no_intercept_there_is_nothing_to_learn(kind):
    model = cb.DAGBLRModel(nx.empty_graph(3, nx.DiGraph), T(np.eye(3)), T(np.ones((3, 3))), intercept=False)
    X, value = cb.Ball().optimize(kind(model, T([0.1, 0.2, 0.3])))
    assert value == 0 and X.norm() <= 1


def test_pending_settings_count_as_part_of_the_batch_with_learned_effects():
    rng = np.random.default_rng(0)
    graph = random_graph(rng, 4)
    X, Y = T(np.eye(4)[rng.integers(4, size=12)]), T(random_data(rng, graph, 12)[1])
    acqf = cb.CIV(cb.DAGBLRModel(graph, X, Y, learn_effects=True), Y[0], space=cb.Pool())
    new = X.reshape(3, 2, 2, 4)
    together = acqf(torch.cat([X[:3].expand(3, 2, -1, -1), new], -2))
    acqf.set_X_pending(X[:3])
    assert_allclose(acqf(new), together)


def test_a_subclass_is_optimized_by_its_own_forward():
    class Costly(cb.CIV):
        def forward(self, X):
            return super().forward(X) - 100 * X.square().sum((-2, -1))

    model, _, rng = pair(0)
    assert cb.Ball().optimize(Costly(model, T(rng.normal(size=5))))[0].norm() < 0.05


def test_loading_a_state_or_inference_mode_leaves_nothing_stale():
    model, _, rng = pair(0)
    X = T(rng.normal(size=(2, 5)))
    with torch.inference_mode():
        model.posterior(X).rsample(), model.posterior(X).mean
    old, new = cb.CIV(model, X[0]), cb.CIV(model.condition_on_observations(X, 3 * X), X[0])
    assert cb.Ball().optimize(old, q=2)[1] > 0 and old(X) != new(X)
    old.load_state_dict(new.state_dict())
    assert old(X) == new(X)


def test_nothing_to_learn_is_worth_zero():
    model = cb.DAGBLRModel(nx.empty_graph(3, nx.DiGraph), intercept=False)
    X, value = cb.Ball().optimize(cb.CIV(model, [1.0, 0.0, 0.0]))
    assert value == 0 and X.norm() <= 1


def test_bad_arguments_name_their_cause():
    model, _, _ = pair(0)
    gp = SingleTaskGP(torch.rand(3, 2, dtype=torch.float64), T([[0], [1], [3]]))
    for call, message in [
        (lambda: cb.CIV(gp, [0.0]), "CIV needs a model of a causal graph.*SingleTaskGP"),
        (lambda: cb.CIV(model, torch.zeros(4)), r"shape \(5,\)"),
        (lambda: cb.CIV(model, torch.full((5,), torch.nan)), "target is empty"),
        (lambda: cb.CIV(model, torch.full((5,), torch.inf)), "finite"),
        (lambda: cb.CIV(model, torch.zeros(5), n_samples=0), "n_samples"),
        (lambda: cb.CIV(model, torch.zeros(5), scale=-1), "scale must be positive"),
        (lambda: cb.CIV(model, torch.zeros(5), space=1.0), "space must be"),
        (lambda: cb.CIV(model, torch.zeros(5), X_pending=torch.zeros(1, 2)), "X_pending"),
        (lambda: cb.CIVOW(model, torch.zeros(5), weighting="paper"), "weighting"),
        (lambda: cb.Ball().optimize(cb.CIV(model, torch.zeros(5)), num_restart=3), "no option 'num_restart'"),
        (lambda: model.posterior(torch.zeros(1, 5), output_indices=[]), "output_indices"),
        (lambda: model.posterior(torch.zeros(1, 5), observation_noise=torch.ones(2, 2)), "observation_noise"),
        (lambda: model.posterior(torch.zeros(1, 5), observation_noise=-torch.ones(1, 5)), "not negative"),
    ]:
        with pytest.raises(cb.InputError, match=message):
            call()
