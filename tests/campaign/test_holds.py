"""Levers that hold a variable at their dose, and the cost of experiments."""

import math
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.acquisition.objective import LinearMCObjective
from botorch.optim import optimize_acqf

import causal_botorch as cb

GRAPH = nx.DiGraph([("a", "b"), ("b", "y"), ("c", "y")])
LEVERS = {f"hold {name}": {name: cb.Clamp()} for name in "abc"}
BOX = cb.Box([-2, -1, 1], [2, 1, 2])


def run(setting, n, rng, noise=0.2):
    def value(name, mean):
        return np.full(n, setting[f"hold {name}"]) if f"hold {name}" in setting else mean + noise * rng.normal(size=n)

    a = value("a", 0.0)
    b = value("b", 1 + 2 * a)
    c = value("c", 0.0)
    return pd.DataFrame({"a": a, "b": b, "c": c, "y": b + c + noise * rng.normal(size=n)})


def campaign_of(target=None, space=BOX, n=20, **options):
    problem = cb.Problem(GRAPH, target or {"y": cb.Minimize()}, LEVERS, space, n_samples=n, **options)
    campaign = cb.Campaign(problem, seed=0)
    rng = np.random.default_rng(0)
    for setting in [{}, {"hold a": 1.0}, {"hold a": -2.0, "hold c": 2.0}, {"hold b": 0.0}, {"hold c": 1.0}]:
        campaign.observe(setting, run(setting, n, rng))
    return campaign


@pytest.mark.slow
@pytest.mark.parametrize("mechanisms", ["linear", "auto", "curved"])
def test_the_best_holds_are_found_and_zero_is_a_dose(mechanisms):
    campaign = campaign_of(mechanisms=mechanisms)
    assert campaign.predict({})["mean"]["y"] == pytest.approx(1, abs=0.25)
    assert campaign.predict({"hold b": 0})["mean"]["y"] == pytest.approx(0, abs=0.25)
    assert campaign.predict({"hold b": 0}).loc["b"].tolist() == [0, 0]
    # Holding b gives -1 at best, and holding c only raises y.
    assert campaign.recommend().setting == pytest.approx({"hold a": -2})
    assert campaign.observations[3][0] == {"hold b": 0}


def test_a_lever_that_is_left_alone_has_an_empty_dose():
    doses = campaign_of(mechanisms="linear").recommend().doses
    assert doses.index.tolist() == list(LEVERS)
    assert doses["dose"].isna().tolist() == [False, True, True]
    assert doses["probability_needed"].tolist() == pytest.approx([1, 0, 0])


def test_a_hold_that_another_cuts_off_is_left_alone():
    space = cb.Box([-0.5, -5, 1], [0.5, 5, 2])
    assert campaign_of(space=space, mechanisms="linear").recommend().setting == pytest.approx({"hold b": -5})


@pytest.mark.slow
@pytest.mark.parametrize("mechanisms", ["linear", "auto"])
def test_a_target_of_values_is_reached(mechanisms):
    campaign = campaign_of({"b": 2.5, "y": 4.0}, mechanisms=mechanisms)
    assert campaign.recommend().setting == pytest.approx({"hold a": 0.75, "hold c": 1.5}, abs=0.2)
    assert campaign.suggest()[0].keys() <= LEVERS.keys()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"max_active": 1},
        {"constraints": ["`use_hold a` + `use_hold b` + `use_hold c` <= 1"]},
        {"max_active": 1, "step": {"hold c": 0.5}, "log": ["hold c"]},
    ],
)
@pytest.mark.parametrize("acquisition", ["auto", "random"])
def test_settings_stay_in_their_space(options, acquisition):
    space = cb.Box(BOX.lower, BOX.upper, **options)
    known = campaign_of({"y": cb.Maximize()}, space, mechanisms="linear")
    campaign = cb.Campaign(known.problem, acquisition, seed=1, dataset=known.dataset)
    best = campaign.recommend().setting
    assert best == pytest.approx({"hold a": 2})
    for setting in campaign.suggest(4):
        assert len(setting) <= 1
        for lever, lower, upper in zip(LEVERS, BOX.lower, BOX.upper, strict=True):
            assert lower <= setting.get(lever, lower) <= upper


def test_a_pool_tells_a_hold_at_zero_from_none():
    pool = cb.Pool([{}, {"hold b": 0}, {"hold b": 3}])
    best = campaign_of(space=pool).recommend()
    assert best.setting == {"hold b": 0}
    assert set(best.actions.index) == {"control", "hold b=0", "hold b=3"}


def test_a_tensor_has_the_switches_last_and_ignores_an_idle_dose():
    model = campaign_of(mechanisms="linear").model
    X = torch.tensor([[1.0, 0.7, 0, 1, 0, 0], [1.0, -0.3, 0, 1, 0, 0], [1.0, 0.7, 0, 1, 1, 0]], dtype=torch.float64)
    means = model.posterior(X).mean
    assert torch.equal(means[0], means[1])
    assert means[:, 1].tolist() == pytest.approx([3, 3, 0.7], abs=0.15)
    acqf = qLogExpectedImprovement(model, 0.0, objective=LinearMCObjective(X.new_tensor([0, 0, 1, 0])))
    found, _ = optimize_acqf(acqf, q=1, **BOX.optimize_kwargs(acqf))
    assert found[0].tolist() == pytest.approx([2, 0, 2, 1, 0, 1])


def test_a_table_and_a_saved_file_keep_what_was_left_alone(tmp_path):
    campaign = campaign_of(cost={"hold a": 2})
    campaign.observe_table(pd.DataFrame({"hold a": [0, None], "a": 0.0, "b": 1.0, "c": 0.0, "y": 1.0}))
    campaign.save(tmp_path / "campaign.json")
    loaded = cb.Campaign.load(tmp_path / "campaign.json")
    assert [setting for setting, _ in loaded.observations[-2:]] == [{"hold a": 0}, {}]
    assert loaded.problem == campaign.problem
    assert loaded.problem.cost == {"hold a": 2, "hold b": 1, "hold c": 1}


def twins(cost):
    """Two levers that teach equally much of one slope."""
    graph = nx.DiGraph([("x", "y")])
    pool = cb.Pool([{"left": 1}, {"right": 1}])
    levers = {"left": {"x": -1.0}, "right": {"x": 1.0}}
    problem = cb.Problem(graph, {"y": cb.Maximize()}, levers, pool, learn_effects=False, cost=cost)
    campaign = cb.Campaign(problem, seed=0)
    campaign.observe({}, pd.DataFrame({"x": [-0.1, 0.1, -0.1, 0.1], "y": [1.0, 1.0, -1.0, -1.0]}))
    return campaign


@pytest.mark.parametrize(
    ("cost", "cheap"),
    [
        ({"left": 1e4}, "right"),
        ({"right": 1e4}, "left"),
        (cb.Formula("1 + 1e4 * left"), "right"),
        (cb.Formula("1 + 1e4 * right"), "left"),
    ],
)
def test_cost_steers_experiments_and_not_the_recommendation(cost, cheap):
    campaign = twins(cost)
    assert campaign.suggest() == [{cheap: 1}]
    assert campaign.recommend().setting == twins(None).recommend().setting


def test_cost_keeps_experiments_from_a_dear_hold():
    def uses(cost):
        campaign = campaign_of(n=2, mechanisms="linear", cost=cost)
        return sum("hold a" in setting for setting in campaign.suggest(2))

    assert uses(None) > uses({"hold a": 1e30}) == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"space": cb.Ball()}, "needs bounds"),
        ({"space": cb.Pool()}, "must list its settings"),
        ({"space": cb.Box(0, 1, constraints=["`hold a` + `hold b` <= 1"])}, "no dose when it is left alone"),
        ({"levers": {"x": {"a": cb.Clamp(), "b": 1.0}}}, "cannot also shift 'b'"),
        ({"levers": {"x": {"a": cb.Clamp()}, "z": {"a": cb.Clamp()}}}, "Two levers hold 'a'"),
        ({"levers": {"x": {"a": cb.Clamp()}, "use_x": {"b": 1.0}}}, "named like the switch"),
        ({"cost": {"hold z": 1}}, "hold z"),
        ({"cost": {"hold a": -1}}, "not negative"),
        ({"cost": {"hold a": math.inf}}, "finite"),
        ({"cost": cb.Formula("`hold a` - 1")}, "not negative"),
        ({"cost": cb.Formula("price")}, "price"),
        ({"cost": 3}, "dict or a Formula"),
    ],
)
def test_bad_problems_are_refused_by_name(change, message):
    with pytest.raises(cb.InputError, match=message):
        cb.Problem(GRAPH, {"y": cb.Minimize()}, **{"levers": LEVERS, "space": cb.Box(0, 1)} | change)


@pytest.mark.slow
def test_the_check_names_a_hold_that_does_not_hold():
    campaign = campaign_of()
    assert campaign.check().warnings == []
    rng = np.random.default_rng(1)
    for dose in (-1.0, 3.0):
        campaign.observe({"hold b": dose}, run({}, 100, rng))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert any("'hold b' is meant to clamp 'b' at its dose" in text for text in campaign.check().warnings)
