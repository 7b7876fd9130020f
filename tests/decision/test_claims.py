"""How sure a recommendation says it is, against the truth."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import causal_botorch as cb

from .. import labs


@pytest.mark.slow
@pytest.mark.parametrize("shifted", [4, 12])
def test_the_expected_distance_of_linear_systems_is_true(shifted):
    true, claimed, chances = [], [], []
    for seed in range(60):
        system = cb.LinearGaussianSystem.random(12, edge_probability=0.3, seed=seed)
        target = system.mean(system.random_setting(shifted, seed=seed))
        campaign = cb.Campaign(cb.Problem(system.graph, target, space=cb.Ball(2.0)), seed=0)
        campaign.observe({}, system.sample({}, 500))
        best = campaign.recommend()
        true.append(np.linalg.norm(system.mean(best.setting) - target))
        claimed.append(best.expected_distance)
        chances.append(best.probability_within(true[-1]))
    assert 0.8 < np.linalg.norm(true) / np.linalg.norm(claimed) < 1.25
    assert stats.kstest(chances, "uniform").pvalue > 0.01


def test_the_chance_of_being_near_is_gaussian_for_one_variable():
    system = cb.LinearGaussianSystem.random(1, seed=0)
    campaign = cb.Campaign(cb.Problem(system.graph, {"x0": 1.2}, noise_variance=1.0), seed=0)
    campaign.observe({}, np.zeros((25, 1)))
    best = campaign.recommend(shrink=False)
    for limit in (0.1, 0.3, 0.6):
        expected = np.diff(stats.norm(0.2, 0.2).cdf([-limit, limit]))[0]
        assert best.probability_within(limit) == pytest.approx(expected, abs=0.025)
    with pytest.raises(cb.InputError, match="must not be negative"):
        best.probability_within(-1)


def test_a_pool_and_an_unknown_graph_have_chances_too():
    system = cb.LinearGaussianSystem.random(3, seed=0)
    for graph, space in ((system.graph, cb.Pool()), (cb.UnknownGraph(list(system.graph)), cb.Ball(2.0))):
        campaign = cb.Campaign(cb.Problem(graph, system.mean({"x1": 1.0}), space=space), seed=0)
        for setting in ({}, {"x1": 1.0}):
            campaign.observe(setting, system.sample(setting, 100))
        best, limits = campaign.recommend(), np.linspace(0, 2, 400)
        chances = [best.probability_within(limit) for limit in limits]
        assert np.sqrt(np.diff(chances) @ limits[1:] ** 2) == pytest.approx(best.expected_distance, rel=0.08)


def test_a_line_through_a_curve_owns_up_to_its_misses():
    problem = labs.saturating_problem(mechanisms="linear")
    best = labs.explored(problem, labs.saturating, 12).recommend()
    true = np.linalg.norm(labs.saturating(best.setting, noise=0).iloc[0] - list(problem.target.values()))
    assert true > 0.2 and true < 1.5 * best.expected_distance and best.probability_within(true / 4) < 0.5
    assert best.is_leap and "is_leap=True" in repr(best)
    assert not labs.explored(labs.saturating_problem(), labs.saturating, 12).recommend().is_leap


@pytest.mark.slow
@pytest.mark.parametrize(("runs", "width", "is_leap"), [(24, 0.015, True), (40, 0.5, False)])
def test_an_objective_that_is_hardly_known_at_the_recommendation_is_a_leap(runs, width, is_leap):
    table = pd.DataFrame(stats.qmc.LatinHypercube(2, seed=1).random(runs), columns=["a", "b"])
    squares = (table["a"] - 0.8) ** 2 + (table["b"] - 0.25) ** 2
    table["y"] = 2 + 80 * np.exp(-squares / width) + np.random.default_rng(1).normal(0, 0.3, runs)
    problem = cb.Problem(nx.DiGraph([("a", "y"), ("b", "y")]), {"y": cb.Maximize()}, ["a", "b"], cb.Box(0, 1))
    campaign = cb.Campaign(problem, seed=0)
    campaign.observe_table(table)
    assert campaign.recommend().is_leap == is_leap


def test_a_setting_that_was_measured_is_no_leap():
    campaign = cb.Campaign(labs.saturating_problem(space=cb.Box(-1, 0), mechanisms="linear"), seed=0)
    for dose in np.linspace(-1, 0, 6):
        campaign.observe({"x": dose}, labs.saturating({"x": dose}, 50))
    best = campaign.recommend()
    assert best.setting == {"x": 0.0} and not best.is_leap


@pytest.mark.slow
def test_a_target_far_out_of_reach_is_not_explained_away():
    problem = labs.saturating_problem(mechanisms="curved")
    target = {**problem.target, "c": problem.target["c"] + 1}
    best = labs.explored(
        cb.Problem(problem.graph, target, problem.levers, problem.space, 10, mechanisms="curved"), labs.saturating, 12
    ).recommend()
    true = np.linalg.norm(labs.saturating(best.setting, noise=0).iloc[0] - list(target.values()))
    assert best.expected_distance == pytest.approx(true, rel=0.05)
