import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize

import causal_botorch as cb
from causal_botorch.decision import problem as decision_problem
from causal_botorch.decision.closed_form import estimate, shifts
from causal_botorch.models import equations, sparsity

from ..reference import Reference, random_data, random_graph


def observed(system, n=200, seed=0, prior="auto", **problem):
    campaign = cb.Campaign(cb.Problem(system.graph, **problem), prior=prior, seed=seed)
    campaign.observe({}, system.sample({}, n, seed=seed))
    return campaign


def test_the_papers_estimate_and_its_interval():
    rng = np.random.default_rng(0)
    graph = random_graph(rng, 5)
    Y, target = random_data(rng, graph, 9)[1], rng.normal(size=5)
    reference = Reference(graph, 0 * Y, Y)
    campaign = cb.Campaign(cb.Problem(graph, target, space=cb.Ball(100)), prior="paper")
    campaign.observe({}, Y)
    best = campaign.recommend()
    alpha, beta = np.array([(fit.alpha, fit.beta) for fit in reference.fits]).T
    interval = stats.t(2 * alpha, reference.needed(target), np.sqrt(beta / alpha * reference.u(target))).interval(0.95)
    assert_allclose(best.doses[["dose", "lower", "upper"]].T, [reference.needed(target), *interval])
    assert best.distance < 1e-12 and best.actions is None
    variance = np.square(reference.A).sum(0) @ (beta / (alpha - 1) * reference.u(target))
    assert_allclose(best.expected_distance, variance**0.5)


@pytest.mark.slow
@pytest.mark.parametrize("iterative", [False, True])
@pytest.mark.parametrize("space", [cb.Ball(0.5), cb.Box(0, 0.2)])
@pytest.mark.parametrize("free", [0, 2])
def test_a_target_out_of_reach_gets_the_nearest_setting(space, free, iterative, monkeypatch):
    if iterative:
        for module in (decision_problem, equations, estimate, shifts):
            monkeypatch.setattr(module, "DENSE", 0)
    system = cb.LinearGaussianSystem.random(5, seed=3)
    target = pd.Series([3.0, -2.0, 1.0, 4.0, 0.0], index=list(system.graph))[free:]
    scale = pd.Series([1.0, 2.0, 0.5, 3.0, 1.0], index=list(system.graph))
    levers = {"a": {"x0": 1.0, "x3": -2.0}, "b": {"x1": 0.5}, "c": {"x4": 1.0}}
    campaign = observed(system, target=target, scale=scale, levers=levers, space=space)

    def distance(s):
        return np.linalg.norm(((campaign.predict(dict(zip("abc", s, strict=True)))["mean"] - target) / scale).dropna())

    limits = {"bounds": [(0, 0.2)] * 3}
    if isinstance(space, cb.Ball):
        limits = {"constraints": {"type": "ineq", "fun": lambda s: 0.25 - s @ s}}
    expected, best = (
        minimize(distance, np.zeros(3), method="SLSQP", tol=1e-9, **limits),
        campaign.recommend(shrink=False),
    )
    assert_allclose(best.doses["dose"], expected.x, atol=1e-3)
    assert_allclose(best.distance, expected.fun, rtol=1e-6)
    assert_allclose(campaign.recommend().distance, expected.fun, rtol=0.01)


def test_the_prior_mass_at_zero_agrees_with_numerical_integration(monkeypatch):
    monkeypatch.setattr(sparsity, "_SHARES", np.array([0.5, 1.0]))
    monkeypatch.setattr(sparsity, "_SHARE_LOG_PRIOR", np.log([0.7, 0.3]))
    monkeypatch.setattr(sparsity, "_WIDTHS", np.array([1.0]))
    m, std, grid = np.array([2.0, 0.3, -0.1]), np.array([0.3, 0.2, 0.4]), np.linspace(-8, 8, 20_001)
    total, moments = 0.0, np.zeros((3, 3))
    for share, odds in ((0.5, 0.7), (1.0, 0.3)):
        slab = (
            share
            * stats.norm.pdf(grid, 0, np.sqrt(np.mean(m**2) / share))
            * stats.norm.pdf(m[:, None], grid, std[:, None])
        )
        parts = np.array([np.trapezoid(slab * grid**power, grid) for power in range(3)])
        evidence = parts[0] + (1 - share) * stats.norm.pdf(m, 0, std)
        total, moments = total + odds * evidence.prod(), moments + odds * evidence.prod() * parts / evidence
    probability, mean, square = moments / total
    result = sparsity.shrink(m, std**2, np.ones(3))
    assert_allclose(
        [result.probability, result.mean, result.variance], [probability, mean, square - mean**2], rtol=1e-6
    )


@pytest.mark.slow
def test_needed_levers_stand_out_and_intervals_cover():
    covered, needed, errors = [], {True: [], False: []}, []
    for seed in range(20):
        system = cb.LinearGaussianSystem.random(12, edge_probability=0.3, seed=seed)
        truth = pd.Series(dict.fromkeys(list(system.graph)[:3], 0.6)).reindex(list(system.graph), fill_value=0.0)
        campaign = observed(system, seed=seed, target=system.mean(truth), space=cb.Ball(3))
        table = campaign.recommend().doses
        covered += list(truth.between(table["lower"], table["upper"]))
        for name, probability in table["probability_needed"].items():
            needed[truth[name] != 0].append(probability)
        errors.append([np.linalg.norm(t["dose"] - truth) for t in (table, campaign.recommend(shrink=False).doses)])
    assert 0.91 < np.mean(covered) < 0.99
    assert np.mean(needed[True]) > 0.99 and np.mean(needed[False]) < 0.2
    assert np.mean(errors, 0)[0] < 0.7 * np.mean(errors, 0)[1]


def test_units_and_origins_change_no_recommendation_where_the_data_show_intercepts():
    system, rng = cb.LinearGaussianSystem.random(6, seed=0), np.random.default_rng(0)
    unit, origin = 10 ** rng.uniform(-3, 3, 6), rng.normal(size=6) * 100
    target, samples, results = system.mean(system.random_setting(2, seed=0)), system.sample({}, 30), []
    for a, b in ((1.0, 1000.0), (unit, origin + 1000 * unit)):
        campaign = cb.Campaign(cb.Problem(system.graph, target * a + b, space=cb.Ball(1e6)))
        campaign.observe({}, samples * a + b)
        results.append(campaign.recommend().doses["dose"] / a)
    assert_allclose(*results, atol=1e-4)


def test_out_of_reach_the_needed_levers_are_those_of_the_nearest_setting():
    system = cb.LinearGaussianSystem(nx.DiGraph({"a": {"b": {"weight": 0.8}}, "d": {}}), noise_variance=0.2)
    table = observed(system, 2000, target=system.mean({"b": 3, "d": -1}), space=cb.Box(0, 1)).recommend().doses
    assert_allclose(table["dose"][["a", "b", "d"]], [0.976, 1, 0], atol=0.03)
    assert list(table["probability_needed"][["a", "b", "d"]] > 0.5) == [True, True, False]


@pytest.mark.slow
@pytest.mark.parametrize("acquisition", ["auto", "civ"])
def test_a_lever_of_unknown_effect_is_tried_and_found(acquisition):
    graph = nx.DiGraph([("a", "c", {"weight": 1.0}), ("d", "c", {"weight": -0.5})])
    system = cb.LinearGaussianSystem(graph, noise_variance=0.2, levers={"x": {"a": 1}, "u": {"d": 1}}, seed=0)
    target, labels = system.mean({"x": 0.5, "u": 0.7}), {"x": {"a": 1}, "u": {}}
    problem = cb.Problem(graph, target, labels, cb.Box(0, 1), n_samples=20, learn_effects=True)
    campaign = cb.Campaign(problem, acquisition, seed=0)
    campaign.observe({}, system.sample({}, 50))
    assert campaign.recommend().doses["upper"]["u"] > 0.7
    for _ in range(5):
        (setting,) = campaign.suggest()
        campaign.observe(setting, system.sample(setting, 20))
    assert_allclose(campaign.recommend().doses["dose"], [0.5, 0.7], atol=0.15)


def test_max_active_limits_the_recommendation():
    system = cb.LinearGaussianSystem.random(6, edge_probability=0.3, seed=0)
    target = system.mean({"x0": 2.0, "x1": -2.0, "x2": 0.3})
    setting = observed(system, 2000, target=target, space=cb.Ball(5, max_active=2)).recommend().setting
    assert {name for name, dose in setting.items() if dose} == {"x0", "x1"}


def test_the_moved_variable_of_a_real_device_is_found(data_dir):
    folder = data_dir / "light_tunnel"
    table, graph = pd.read_csv(folder / "samples.csv", index_col="condition"), nx.DiGraph()
    graph.add_nodes_from(table)
    graph.add_edges_from(pd.read_csv(folder / "edges.csv").to_numpy())
    control = table.loc["control"]
    table = (table - control.mean()) / control.std()
    levers = pd.read_csv(folder / "levers.csv")
    assert len(levers) == 16
    for lever, variable, shift in levers.itertuples(index=False):
        campaign = cb.Campaign(cb.Problem(graph, table.loc[lever].mean(), space=cb.Ball(10)))
        campaign.observe({}, table.loc["control"].sample(500, random_state=0))
        doses = pd.Series(campaign.recommend().setting)
        assert doses.abs().idxmax() == variable
        assert_allclose(doses[variable], shift / control[variable].std(), rtol=0.15)
        # The sensors bend slightly, which is no reason to give up the linear model's zeros.
        assert campaign.mechanisms == "linear"
