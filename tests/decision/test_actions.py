"""Finding the best action of a pool."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import causal_botorch as cb

from ..reference import Reference, random_data, random_graph

GRAPH = cb.LinearGaussianSystem.random(8, edge_probability=0.3, seed=0).graph
LABELS = {f"ko{i}": {f"x{i}": -2.0} for i in range(8)}


def screen(target, effects=LABELS, levers=LABELS, seed=0, acquisition="auto", **problem):
    system = cb.LinearGaussianSystem(GRAPH, noise_variance=0.5, levers=effects, seed=seed)
    if not isinstance(target, pd.Series):
        target = system.sample(target, 50).mean()
    problem = cb.Problem(GRAPH, target, levers=levers, **{"space": cb.Pool(), "n_samples": 10, **problem})
    campaign = cb.Campaign(problem, acquisition, seed=seed)
    campaign.observe({}, system.sample({}, 100))
    return campaign, system


def run(campaign, system, steps):
    for _ in range(steps):
        (setting,) = campaign.suggest()
        campaign.observe(setting, system.sample(setting, 10))
    return campaign.recommend()


@pytest.mark.parametrize("free", [[], [0, 3]])
def test_probabilities_agree_with_monte_carlo(free):
    rng = np.random.default_rng(4)
    graph = random_graph(rng, 4, 0.9)
    Y, target = random_data(rng, graph, 8)[1], rng.normal(size=4) / 2
    target[free] = np.nan
    levers = {"a": {1: cb.Clamp(0.5)}, "b": {2: 0.5}, "c": {0: -0.5, 1: 0.3}}
    D = np.array([[0, 0, -0.5], [0, 0, 0.3], [0, 0.5, 0], [0, 0, 0]])
    reference = Reference(graph, np.zeros((8, 3)), Y, D=D, clamps={0: (1, 0.5)})
    B, c, _ = reference.draw(rng, 10_000)
    cut, held = B.copy(), c.copy()
    cut[:, 1], held[:, 1] = 0, 0.5
    means = [
        np.linalg.solve(np.eye(4) - b, i[..., None])[..., 0]
        for b, i in ((cut, held), (B, c + D[:, 1]), (B, c + D[:, 2]))
    ]
    distances = np.sqrt(np.nansum((np.array(means) - target) ** 2, -1))
    campaign = cb.Campaign(cb.Problem(graph, target, levers, cb.Pool(), learn_effects=False), prior="paper", seed=0)
    campaign.observe({}, Y)
    actions = campaign.recommend().actions
    assert actions["distance"].is_monotonic_increasing
    actions = actions.loc[list("abc")]
    assert_allclose(actions["probability_best"], np.bincount(distances.argmin(0), minlength=3) / 1e4, atol=0.05)
    assert_allclose(actions[["lower", "upper"]].T, np.quantile(distances, [0.025, 0.975], 1), rtol=0.2, atol=0.03)
    assert_allclose(actions["distance"], [np.sqrt(np.nansum((reference.mean(x) - target) ** 2)) for x in np.eye(3)])


@pytest.mark.parametrize("lever", ["ko1", "ko4", "ko6"])
def test_untried_actions_are_ranked_through_the_graph(lever):
    best = screen({lever: 1})[0].recommend()
    top = best.actions.iloc[0]
    assert best.setting == top["setting"] == {lever: 1} and top["probability_best"] > 0.8
    assert_allclose(best.distance, top["distance"])
    assert_allclose(best.actions["probability_best"].sum(), 1)
    assert best.doses["probability_needed"].idxmax() == lever


@pytest.mark.slow
@pytest.mark.parametrize("acquisition", ["auto", "thompson"])
def test_an_action_that_belies_its_label_is_found(acquisition):
    effects = {**LABELS, "ko2": {"x5": -2.0, "x0": 2.0}, "ko5": {"x5": -1.2}}
    assert screen({"ko2": 1}, effects, learn_effects=False)[0].recommend().setting != {"ko2": 1}
    steps = {"auto": 12, "thompson": 40}[acquisition]
    assert run(*screen({"ko2": 1}, effects, acquisition=acquisition), steps).setting == {"ko2": 1}


@pytest.mark.slow
def test_a_target_that_no_action_gives_gets_the_nearest_one():
    campaign, system = screen(pd.Series({"x3": -12.0, "x6": 1.0}))
    distances = {
        name: np.linalg.norm((system.mean({name: 1}) - pd.Series(campaign.problem.target)).dropna()) for name in LABELS
    }
    best = run(campaign, system, 15)
    assert best.setting == {min(distances, key=distances.get): 1}
    assert_allclose(best.distance, min(distances.values()), rtol=0.05)


def test_a_pool_says_how_much_distance_remains():
    system = cb.LinearGaussianSystem(GRAPH, noise_variance=0.5, levers=LABELS, seed=1)
    target = system.mean({"ko1": 0.7})
    campaign = screen(target)[0]
    for name in LABELS:
        campaign.observe({name: 1}, system.sample({name: 1}, 100))
    best, truth = campaign.recommend(), np.linalg.norm(system.mean({"ko1": 1}) - target)
    assert best.setting == {"ko1": 1} and best.actions["lower"].iloc[0] < truth < best.actions["upper"].iloc[0]
    assert (
        best.actions["lower"].iloc[0]
        < np.linalg.norm(campaign.predict(best.setting)["mean"] - target)
        < best.actions["upper"].iloc[0]
    )
    assert_allclose(best.distance, truth, rtol=0.25)


def test_with_no_data_the_labels_decide():
    assert cb.Campaign(cb.Problem(GRAPH, {"x4": -2.0}, LABELS, cb.Pool())).recommend().setting == {"ko4": 1}


@pytest.mark.parametrize("graph", [GRAPH, cb.UnknownGraph(["x0", "x1"])])
def test_the_unit_of_a_dose_changes_nothing(graph):
    results = []
    for k in (1e-3, 1e3):
        problem = cb.Problem(graph, {"x0": 1.0}, {"x": {"x0": 1 / k}, "u": {}}, cb.Pool([{"x": k}, {"u": k}]))
        campaign = cb.Campaign(problem, seed=0)
        for setting in ({}, {"x": k}):
            campaign.observe(setting, cb.LinearGaussianSystem(GRAPH).sample({}, 20, seed=len(setting)))
        results.append(campaign.predict({"u": k}))
    assert_allclose(*results, rtol=1e-6)


def test_a_batch_spreads_over_levers_with_no_known_target():
    campaign, _ = screen({"ko1": 1}, levers={name: {} for name in LABELS})
    batch = campaign.suggest(4)
    assert len({name for setting in batch for name in setting}) == 4
    assert campaign.suggest(2, pending=batch[:2]) == batch[2:]
    assert campaign.suggest(pending=[*batch, {}])[0] not in batch


def test_a_pool_allows_repeats_combinations_and_the_control():
    space = cb.Pool([{"ko1": 1, "ko4": 1}, {"ko1": 0.5}, {}, {"ko4": 1, "ko1": 1.0}])
    campaign, _ = screen({"ko1": 1, "ko4": 1}, space=space)
    best = campaign.recommend()
    assert best.setting == {"ko1": 1, "ko4": 1} and set(best.actions.index) == {"ko1+ko4", "ko1=0.5", "control"}
    assert all(setting in space.settings for setting in campaign.suggest(5))


def test_clamps_that_conflict_are_refused_in_a_pool():
    levers = {"off": {0: cb.Clamp(0)}, "on": {0: cb.Clamp(1)}}
    with pytest.raises(cb.InputError, match="'off', 'on' together"):
        cb.Problem(nx.DiGraph([(0, 1)]), {1: 1.0}, levers, cb.Pool([{"off": 1, "on": 1}]))
