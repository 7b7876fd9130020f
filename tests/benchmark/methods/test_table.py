from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import causal_botorch as cb
from causal_botorch.acquisition.table import BUILT_IN
from causal_botorch.benchmark import Scenario
from causal_botorch.benchmark.harness.runner import _alone
from causal_botorch.benchmark.harness.task import Streams, _require_allowed
from causal_botorch.benchmark.methods.table import built_in
from causal_botorch.benchmark.tasks.scenarios.scenario import Simulation
from causal_botorch.campaign.problem import IndexedProblem

from ..small import chain

METHODS = built_in()
STREAMS = Streams(0, 0, 0)
FOR_POOLS = ("bandit", "efficacy", "additive", "additive-plus", "ridge")


@pytest.mark.parametrize("name", FOR_POOLS)
def test_a_method_for_pools_refuses_a_ball(name):
    with pytest.raises(cb.InputError, match="needs a Pool"):
        METHODS[name](chain().problem, 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name in METHODS if not name.startswith(("gp-", "stock-")) and name not in FOR_POOLS]
)
def test_each_method_plays(name):
    assert set(BUILT_IN) <= set(METHODS)
    with _alone(0):
        (row,) = Simulation(replace(chain(), control=200)).play(METHODS[name], 1, STREAMS)
    # With two variables, control samples cannot tell which way the edge points, and a surface or a curve needs
    # more than one experiment.
    is_early = name.startswith(("sobol", "unknown", "learned", "curved", "no-edges")) or name.endswith("surface")
    assert row["relative_distance"] < (np.inf if is_early else 0.2)


def test_the_papers_estimate_is_plain_ridge_regression_even_outside_the_ball():
    learner = Simulation(chain()).start(METHODS["paper-civ"], STREAMS)
    learner.observe({"b": 1.0}, pd.DataFrame({"a": [1.0, 2.0], "b": [9.0, 11.0]}))
    weight = (1 * 8 + 2 * 10) / (1 + 1 + 4)
    assert learner.recommend().setting == pytest.approx({"a": 0.6, "b": 0.4 - weight * 0.6})
    assert learner.campaign.problem.noise_variance == {"a": 1.0, "b": 0.25}


def test_the_paper_fixes_the_noise_after_its_warm_up_and_believes_the_labels():
    system = cb.LinearGaussianSystem.random(4, kind="path", seed=0)
    learner = METHODS["paper-civ-complete"](cb.Problem(system.graph, system.mean({"x0": 1}), space=cb.Pool()), 0)
    learner.observe({}, system.sample({}, 4000))
    problem = learner.campaign.problem
    assert problem.noise_variance == pytest.approx(system.noise_variance, rel=0.1)
    assert not problem.learn_effects
    assert len(problem.graph.edges) == 6 and set(system.graph.edges) <= set(problem.graph.edges)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "space"),
    [
        ("gp-logei", cb.Box({"a": 0.0, "b": -1.0}, {"a": 1.0, "b": 0.0})),
        ("gp-ucb", cb.Pool([{"a": a / 5, "b": -b / 5} for a in range(5) for b in range(5)])),
        ("gp-composite", cb.Ball()),
    ],
)
def test_stock_baselines_find_an_easy_optimum_inside_the_space(name, space):
    base = chain(0.5, space=space)
    scenario = Scenario(cb.LinearGaussianSystem(base.system.graph, noise_variance=1e-4), base.problem)
    with _alone(0):
        learner, design = METHODS[name](scenario.problem, 0), METHODS["sobol"](scenario.problem, 0)
        for step in range(20):
            setting = design.suggest()[0]
            _require_allowed(IndexedProblem(scenario.problem), setting)
            learner.observe(setting, Simulation(scenario).sample(STREAMS, setting, step))
        _require_allowed(IndexedProblem(scenario.problem), learner.suggest()[0])
        best = learner.recommend().setting
    _require_allowed(IndexedProblem(scenario.problem), best)
    assert Simulation(scenario).distance(best) < 0.25 * Simulation(scenario).distance({})


def test_the_bandit_tries_every_action_and_then_keeps_to_the_best():
    actions = [{"a": 0.6, "b": -0.8}, {"a": -1.0}, {"b": 2.0}]
    scenario = chain(space=cb.Pool(actions), n_samples=400)
    bandit, picks = METHODS["bandit"](scenario.problem, 0), []
    for step in range(6):
        picks += bandit.suggest()
        bandit.observe(picks[-1], Simulation(scenario).sample(STREAMS, picks[-1], step))
    assert all(action in picks[:3] for action in actions)
    assert [*picks[3:], bandit.recommend().setting] == [actions[0]] * 4
