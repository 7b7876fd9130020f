"""Campaigns on curved systems: which model is in use, inputs, and the first experiments."""

import pickle
import warnings
from dataclasses import replace

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import causal_botorch as cb
from causal_botorch.acquisition.table import BUILT_IN
from causal_botorch.benchmark.tasks.scenarios import outside

from .. import labs

CHAIN = nx.DiGraph([("a", "b", {"weight": 0.8}), ("b", "c", {"weight": -1.2})])
LABELS = {"x": {"a": 1.0}, "y": {"c": 1.0}}


@pytest.mark.slow
def test_inputs_far_from_zero_are_steered_to_the_target():
    campaign = labs.run(cb.Campaign(labs.reactor_problem(), seed=0), labs.reactor, 13)
    best = campaign.recommend()
    assert campaign.problem.variables == ("conversion", "tar")
    assert (campaign.mechanisms, type(campaign.surrogate)) == ("curved", cb.DAGGPModel)
    assert campaign.observations[0][0] == {"heat": 175.0, "passes": 3.0}
    true = np.linalg.norm(labs.reactor(best.setting, noise=0).iloc[0] - pd.Series(campaign.problem.target))
    assert true < 0.02 and true < 3 * best.expected_distance < 0.06
    assert best.probability_within(0.05) > 0.95 and best.probability_within(0) == 0
    assert ((best.doses["lower"] <= pd.Series(labs.BEST)) & (best.doses["upper"] >= pd.Series(labs.BEST))).all()
    assert_allclose(campaign.predict(best.setting)["mean"], [*campaign.problem.target.values()], atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.0, 1e-3])
def test_the_linear_model_learns_inputs_far_from_zero(noise):
    graph, rng = nx.DiGraph([("heat", "a"), ("a", "b"), ("time", "b")]), np.random.default_rng(0)
    problem = cb.Problem(
        graph, {"a": 1.0, "b": 5.0}, ["heat", "time"], cb.Box([990, 1], [1010, 5]), mechanisms="linear"
    )
    campaign = cb.Campaign(problem, seed=0)
    for _ in range(16):
        (setting,) = campaign.suggest()
        a = 0.5 * (setting["heat"] - 1000) + noise * rng.normal()
        campaign.observe(setting, {"a": a, "b": 2 * a + setting["time"] + noise * rng.normal()})
    assert campaign.recommend().setting == pytest.approx({"heat": 1002, "time": 3}, abs=0.05)
    effects = campaign.effects().set_index(["lever", "variable"])
    assert effects["nominal"].isna().all() and effects["estimate"]["heat", "a"] == pytest.approx(0.5, abs=0.01)
    assert campaign.check().warnings == []


def linear_model_of(campaign):
    with pytest.warns(cb.CausalBotorchWarning, match="curves are in use"):
        return campaign.model


def test_an_input_is_cut_from_its_parents():
    problem = cb.Problem(CHAIN, {"c": 1.0}, ["b"], cb.Box(1, 2))
    assert problem.variables == ("a", "c") and problem.levers == ("b",) and replace(problem) == problem
    assert not linear_model_of(cb.Campaign(problem)).weight_mean.any()
    assert cb.DAGGPModel(CHAIN, levers=["b"]).lever_table.acts_on.tolist() == [[False], [True]]


@pytest.mark.slow
@pytest.mark.parametrize("acquisition", BUILT_IN)
@pytest.mark.parametrize("space", [cb.Box(0, 1), cb.Ball(max_active=1), cb.Pool([{}, {"x": 1}, {"y": 1}])], ids=repr)
def test_unlabelled_levers_are_all_tried(acquisition, space):
    system = cb.LinearGaussianSystem(CHAIN, noise_variance=0.01, levers=LABELS, seed=0)
    problem = cb.Problem(CHAIN, system.mean({"y": 1.0}), {"x": {}, "y": {}}, space, n_samples=5, mechanisms="linear")
    campaign, tried = cb.Campaign(problem, acquisition, seed=0), set()
    for _ in range(12):
        (setting,) = campaign.suggest()
        campaign.observe(setting, system.sample(setting, 5))
        tried |= {name for name, dose in setting.items() if dose}
        if tried == {"x", "y"}:
            return
    pytest.fail(f"Only {tried} were tried.")


def test_parameters_that_are_nodes_with_levers_of_their_own_do_not_stay_at_zero():
    problem = cb.Problem(nx.DiGraph([("dose", "y")]), {"y": 1.0}, {"dose": {"dose": 1.0}}, cb.Box(0, 2))
    campaign = cb.Campaign(problem, "civ", seed=0)
    for _ in range(8):
        (setting,) = campaign.suggest()
        campaign.observe(setting, {"dose": setting["dose"], "y": 2 * setting["dose"]})
    assert campaign.recommend().setting["dose"] == pytest.approx(0.5, abs=0.05)


def test_the_initial_design_is_the_same_in_a_batch_and_in_parts():
    campaign = cb.Campaign(labs.reactor_problem(), seed=0)
    batch = campaign.suggest(12)
    assert len({tuple(setting.values()) for setting in batch}) == 12
    assert campaign.suggest(7, pending=batch[:5]) == batch[5:]
    assert cb.Campaign(labs.reactor_problem(), seed=1).suggest(2)[1] != batch[1]


@pytest.mark.slow
@pytest.mark.parametrize("acquisition", ["auto", "civ", "civ-ow", "cv", "greedy", "thompson", "ucb"])
def test_acquisitions_give_batches_on_the_curved_model(acquisition):
    campaign = labs.explored(labs.reactor_problem(), labs.reactor, 7, acquisition)
    first, second = campaign.suggest(2)
    assert campaign.mechanisms == "curved" and all(150 <= s["heat"] <= 200 for s in (first, second))
    if acquisition in ("auto", "civ", "civ-ow"):
        assert first != second and pickle.loads(pickle.dumps(campaign)).suggest(pending=[first]) == [second]


@pytest.mark.slow
def test_the_same_data_give_the_same_suggestion_however_they_came():
    campaign = labs.run(cb.Campaign(labs.reactor_problem(), seed=0), labs.reactor, 7)
    again = cb.Campaign(campaign.problem, seed=0)
    for setting, rows in campaign.observations:
        again.observe(setting, rows)
    assert again.recommend().setting == campaign.recommend().setting and again.suggest() == campaign.suggest()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("n", [1, 10])
def test_auto_stays_linear_where_that_is_right(n, seed):
    system = cb.LinearGaussianSystem.random(6, edge_probability=0.5, seed=seed)
    problem = cb.Problem(system.graph, system.mean(system.random_setting(2, seed=seed)), n_samples=n)
    auto, linear = (cb.Campaign(replace(problem, mechanisms=name), seed=0) for name in ("auto", "linear"))
    for _ in range(20):
        (setting,) = auto.suggest()
        assert auto.surrogate is auto.model and linear.suggest() == [setting]
        rows = system.sample(setting, n)
        auto.observe(setting, rows), linear.observe(setting, rows)
    assert (auto.mechanisms, auto.mechanisms_reason) == ("linear", "The data do not contradict straight lines.")


@pytest.mark.slow
@pytest.mark.parametrize(("n", "noise"), [(10, 0.05), (1, 0.0)])
def test_auto_turns_curved_when_the_means_lack_fit(n, noise):
    campaign = labs.explored(
        labs.saturating_problem(n_samples=n), lambda *a, **k: labs.saturating(*a, noise=noise, **k), 14
    )
    assert campaign.mechanisms == "curved" and "do not fit the means of 'b'." in campaign.mechanisms_reason
    assert isinstance(linear_model_of(campaign), cb.DAGBLRModel) and isinstance(campaign.surrogate, cb.DAGGPModel)
    assert campaign.recommend().setting["x"] == pytest.approx(0.3, abs=0.06)


@pytest.mark.parametrize(
    ("changes", "method", "reason"),
    [
        ({"mechanisms": "linear"}, {}, "Linear mechanisms were asked for"),
        ({}, {"acquisition": "civ"}, 'other than "auto"'),
        ({}, {"prior": "paper"}, "prior is one of the linear model"),
        ({"space": cb.Pool([{"x": 1}])}, {}, "A pool keeps the linear model"),
        ({"graph": cb.UnknownGraph(["a", "b", "c"])}, {}, "need a list of inputs"),
    ],
)
def test_what_holds_the_linear_model_says_so_and_warns_of_the_lack_of_fit(changes, method, reason):
    campaign = cb.Campaign(replace(labs.saturating_problem(), **changes), seed=0, **method)
    for k, dose in enumerate(np.linspace(-1, 1, 9)):
        campaign.observe({"x": dose}, labs.saturating({"x": dose}, 10, seed=k))
    assert campaign.surrogate is campaign.model
    assert reason in campaign.mechanisms_reason and "do not fit" in campaign.mechanisms_reason
    with warnings.catch_warnings(action="ignore"):
        first = campaign.check().warnings[0]
    assert "nonlinear" in first and reason in first


def test_only_the_variable_that_lacks_fit_turns_curved():
    campaign = labs.explored(labs.saturating_problem(n_samples=10), labs.saturating, 14)
    with pytest.warns(cb.CausalBotorchWarning):
        assert campaign.check().variables["mechanism"].to_dict() == {"a": "linear", "b": "gp", "c": "linear"}
    X = torch.tensor([[0.7]], dtype=torch.float64)
    mixed, linear = (model.posterior(X, [0]) for model in (campaign.surrogate, linear_model_of(campaign)))
    assert_allclose([mixed.mean, mixed.variance], [linear.mean, linear.variance], rtol=1e-6)


def test_past_its_size_auto_stays_linear_and_warns():
    campaign = cb.Campaign(cb.Problem(nx.empty_graph(121, nx.DiGraph), {0: 1}, learn_effects=True))
    assert "at most 120 variables" in campaign.mechanisms_reason
    with pytest.warns(cb.CausalBotorchWarning, match="at most 120 variables.*Straight lines are used"):
        campaign.recommend()


@pytest.mark.slow
def test_a_pool_of_doses_can_be_curved():
    pool = cb.Pool([{"x": dose} for dose in np.linspace(-1, 1, 21)])
    campaign = labs.run(
        cb.Campaign(labs.saturating_problem(space=pool, mechanisms="curved"), seed=0), labs.saturating, 8
    )
    best = campaign.recommend()
    assert best.setting == {"x": pytest.approx(0.3)} and best.actions["probability_best"].iloc[0] > 0.8
    assert best.probability_within(0.3) > 0.9


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: cb.Problem(CHAIN, {"c": 1}, mechanisms="gp"), '"auto", "linear" or "curved"'),
        (lambda: cb.Problem(nx.empty_graph(121, nx.DiGraph), {0: 1}, mechanisms="curved"), "at most 120 variables"),
        (lambda: cb.Problem(CHAIN, {"c": 1}, ["A"]), "unknown node 'A'. Did you mean 'a'"),
        (lambda: cb.Problem(CHAIN, {"c": 1}, ["a", "a"]), "lists 'a' twice"),
        (lambda: cb.Problem(CHAIN, {"c": 1}, ["a", "b", "c"]), "leaves no variable"),
        (lambda: cb.Problem(CHAIN, {"a": 1}, ["a"]), "'a', which is an input"),
        (lambda: cb.Problem(CHAIN, {"c": 1}, {"x": ["d"]}), "unknown variable 'd'"),
        (lambda: cb.Problem(CHAIN, {"c": 1}, {"x": "a"}), "or a list of variables"),
        (lambda: cb.Problem(CHAIN, {"c": 1}, ["a"], learn_effects=False), "drop learn_effects=False"),
        (lambda: cb.Campaign(cb.Problem(CHAIN, {"c": 1}, mechanisms="curved"), "mi"), "'mi' needs the linear model"),
        (lambda: cb.Campaign(cb.Problem(CHAIN, {"c": 1}, mechanisms="curved"), prior="paper"), "prior"),
        (lambda: cb.LinearGaussianSystem(CHAIN, levers={"x": ["a"]}), "size of each effect"),
    ],
)
def test_bad_arguments_name_their_cause(build, cause):
    with pytest.raises(cb.InputError, match=cause):
        build()


def test_lines_are_not_presumed_of_untested_variables_once_many_lack_fit():
    scenario = outside.epidemic(np.random.default_rng(0))
    campaign = cb.Campaign(scenario.problem, seed=0)
    rng = np.random.default_rng(0)
    for _ in range(9):
        setting = {lever: rng.uniform(-1, 1) for lever in scenario.problem.levers}
        campaign.observe(setting, scenario.system.sample(setting, 1, seed=rng))
    assert "do not fit the means of 'I0_" in campaign.mechanisms_reason
    assert "not presumed of 'I1_0', 'I1_1', 'I2_0', 'I2_1'" in campaign.mechanisms_reason
    assert [one.kind for one in campaign._plan.surrogate.mechanisms] == ["gp"] * 6
