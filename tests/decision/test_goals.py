"""Objectives, limits, changes and stepped doses, against linear programs and enumeration."""

from itertools import product

import networkx as nx
import numpy as np
import pytest
from scipy.optimize import linprog

import causal_botorch as cb

GRAPH = nx.DiGraph([("A", "B", {"weight": 0.8}), ("B", "C", {"weight": -0.5}), ("A", "C", {"weight": 0.9})])
SYSTEM = cb.LinearGaussianSystem(GRAPH)
# By variable and lever.
SLOPES = np.array([SYSTEM.mean({name: 1.0}) for name in "ABC"]).T


def informed(target, space, n=20_000, seed=0, offset=0.0, acquisition="auto", **options):
    campaign = cb.Campaign(cb.Problem(GRAPH, target, space=space, **options), acquisition, seed=0)
    campaign.observe({}, SYSTEM.sample({}, n, seed=seed) + offset)
    return campaign


def doses(best):
    return np.array([best.setting.get(name, 0.0) for name in "ABC"])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_objectives_under_limits_solve_the_linear_program(seed):
    weight, top, low = np.random.default_rng(seed).uniform([0.1, 0.2, -0.6], [0.4, 0.8, -0.1])
    target = {"C": cb.Maximize(), "A": [cb.Minimize(weight), cb.AtMost(top)], "B": cb.Between(low, 0.3)}
    gains = SLOPES[2] - weight * SLOPES[0]
    exact = linprog(-gains, [SLOPES[0], SLOPES[1], -SLOPES[1]], [top, 0.3, -low], bounds=(-1, 1))
    best = informed(target, cb.Box(-1, 1)).recommend()
    assert gains @ doses(best) == pytest.approx(-exact.fun, abs=0.04)
    assert best.objective.lower < best.objective < best.objective.upper
    assert best.objective == pytest.approx(gains @ doses(best), abs=0.04)
    assert best.probability_feasible > 0.9 and np.isnan(best.distance)


@pytest.mark.slow
def test_the_chance_of_keeping_a_limit_comes_true():
    target = {"C": cb.Maximize(), "B": cb.AtLeast(0.5)}
    found = [informed(target, cb.Box(-1, 1), 30, seed).recommend() for seed in range(40)]
    kept = np.mean([SLOPES[1] @ doses(best) >= 0.5 for best in found])
    assert kept >= 0.85 and np.mean([best.probability_feasible for best in found]) == pytest.approx(kept, abs=0.1)


def test_limits_that_cannot_be_kept_are_said_to_be():
    with pytest.warns(cb.CausalBotorchWarning, match="No setting is likely to keep the limits"):
        best = informed({"A": cb.AtLeast(2.0)}, cb.Box(-1, 1)).recommend()
    assert (best.setting["A"], best.probability_feasible) == (pytest.approx(1), 0)


def test_a_change_is_measured_from_the_control():
    best = informed({"A": cb.Change(-0.5), "B": 7.2, "C": cb.Change(0)}, cb.Box(-1, 1), offset=7.0).recommend()
    np.testing.assert_allclose(SLOPES @ doses(best), [-0.5, 0.2, 0], atol=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("space", [cb.Pool(), cb.Ball(), cb.Box(-1, 1, max_active=1)])
def test_every_space_takes_an_objective_and_a_limit(space):
    campaign = informed({"C": cb.Maximize(), "A": cb.AtMost(0.1)}, space, learn_effects=False)
    best = campaign.recommend()
    assert doses(best)[0] <= 0.1 and doses(best).argmax() == 2
    assert len(campaign.suggest(2)) == 2


@pytest.mark.parametrize("seed", range(4))
def test_stepped_doses_are_the_best_of_their_grid(seed):
    wanted = SLOPES @ np.random.default_rng(seed).uniform(-2, 2, 3)
    campaign = informed(dict(zip("ABC", wanted, strict=True)), cb.Box(-2, 2, step={"A": 1, "B": 0.5, "C": 2}))
    grid = np.array(list(product(range(-2, 3), np.arange(-2, 2.1, 0.5), (-2, 0, 2))))
    distance = np.linalg.norm(SLOPES @ doses(campaign.recommend()) - wanted)
    assert distance == pytest.approx(np.linalg.norm(grid @ SLOPES.T - wanted, axis=1).min(), abs=0.03)
    assert all(list(setting.values()) in grid.tolist() for setting in campaign.suggest(2))


@pytest.mark.slow
def test_a_log_scale_is_explored_and_modelled_as_one():
    problem = cb.Problem(nx.DiGraph([("dose", "y")]), {"y": cb.Maximize()}, ["dose"], cb.Box(1e-6, 1, log=["dose"]))
    campaign = cb.Campaign(problem, seed=0)
    for _ in range(10):
        (setting,) = campaign.suggest()
        campaign.observe(setting, {"y": -((np.log10(setting["dose"]) + 4) ** 2)})
    assert np.log10(campaign.recommend().setting["dose"]) == pytest.approx(-4, abs=0.1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cb.Problem(GRAPH, {"A": 1.0, "B": cb.Maximize()}), "never both|not both"),
        (lambda: cb.Between(2, 1), "must be below"),
        (lambda: cb.Maximize(-1), "weight"),
        (lambda: cb.Problem(GRAPH, {"A": 1}, space=cb.Box(0, 1, log=["A"])), "log"),
        (lambda: cb.Problem(GRAPH, {"A": 1}, space=cb.Box(0, 1, step={"D": 1})), "'D'"),
        (lambda: informed({"A": cb.Maximize()}, cb.Ball(), 5, acquisition="civ"), "steers to values"),
        (lambda: informed({"A": cb.AtMost(1)}, cb.Ball(), 5, acquisition="ucb"), "cannot keep limits"),
    ],
)
def test_what_makes_no_sense_is_refused(make, message):
    with pytest.raises(cb.InputError, match=message):
        make()
