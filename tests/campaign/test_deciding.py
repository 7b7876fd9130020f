"""Safety from real runs, batches, failures, and work that is done once."""

import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import causal_botorch as cb
from causal_botorch.decision.draws.solver import DrawSolver

GRAPH = nx.DiGraph([("heat", "yield"), ("heat", "exotherm")])
TARGET = {"yield": cb.Maximize(), "exotherm": cb.AtMost(20)}


def with_cool_runs(space, graph=GRAPH, today=None, **options):
    campaign = cb.Campaign(cb.Problem(graph, TARGET, ["heat"], space, safety=0.9, **options), seed=0)
    rng = np.random.default_rng(0)
    for heat in (60, 62, 64, 66, 68, 70):
        results = {"yield": rng.normal(heat / 2, 0.1), "exotherm": rng.normal(5 + heat / 100, 0.05)}
        campaign.observe({"heat": heat, **(today or {})}, results)
    return campaign


@pytest.mark.parametrize("far", [cb.Box(150, 160), cb.Pool([{"heat": 150}, {"heat": 160}])])
def test_a_space_far_from_every_safe_run_asks_for_one(far):
    with pytest.raises(cb.InputError, match="Observe a safe run"):
        with_cool_runs(cb.Box(60, 160)).suggest(space=far)


@pytest.mark.filterwarnings("ignore::causal_botorch.CausalBotorchWarning")
def test_runs_outside_the_bounds_vouch_only_for_what_is_near_them():
    with pytest.raises(cb.InputError, match="Observe a safe run"):
        with_cool_runs(cb.Box(150, 160)).suggest()
    assert 72 <= with_cool_runs(cb.Box(72, 160)).suggest()[0]["heat"] < 105


def test_safe_runs_in_one_context_do_not_vouch_for_a_distant_one():
    graph = nx.DiGraph([*GRAPH.edges, ("ambient", "exotherm")])
    campaign = with_cool_runs(cb.Box(60, 160), graph, {"ambient": 20}, context=["ambient"])
    assert campaign.suggest(context={"ambient": 20})[0]["heat"] < 110
    with pytest.raises(cb.InputError, match="Observe a safe run"):
        campaign.suggest(context={"ambient": 45})


def test_a_limit_on_a_formula_of_the_inputs_needs_no_safe_run():
    known = {"exotherm": cb.Formula("heat / 5")}
    campaign = cb.Campaign(cb.Problem(GRAPH, TARGET, ["heat"], cb.Box(60, 160), mechanisms=known, safety=0.9), seed=0)
    heats = [setting["heat"] for setting in campaign.suggest(3)]
    assert max(heats) <= 100 and len(set(heats)) == 3


def test_a_control_that_keeps_failing_is_not_suggested_for_ever():
    campaign = cb.Campaign(cb.Problem(nx.DiGraph([("a", "b")]), {"b": cb.Change(1.0)}, space=cb.Box(0, 1)), seed=0)
    for _ in range(2):
        assert not any(campaign.suggest()[0].values())
        campaign.observe_failure({})
    assert any(campaign.suggest()[0].values())


def hill(seed, noise):
    rng = np.random.default_rng(seed)
    runs = pd.DataFrame(rng.uniform(size=(14, 2)), columns=["a", "b"])
    runs["made"] = runs.a + runs.b + rng.normal(0, noise, 14)
    runs["waste"] = runs.a**2 + runs.b**2 + rng.normal(0, noise, 14)
    graph = nx.DiGraph([(x, y) for x in "ab" for y in ("made", "waste")])
    problem = cb.Problem(graph, {"made": cb.Maximize(), "waste": cb.AtMost(0.5)}, ["a", "b"], cb.Box(0, 1))
    campaign = cb.Campaign(problem, seed=seed)
    campaign.observe_table(runs)
    return campaign


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "noise"), [(0, 0.05), (1, 0.01)])
def test_a_batch_has_no_near_duplicates_and_no_hopeless_runs(seed, noise):
    campaign = hill(seed, noise)
    batch = campaign.suggest(4)
    X = pd.DataFrame(batch).to_numpy()
    assert np.linalg.norm(X[:, None] - X, axis=-1)[np.triu_indices(4, 1)].min() > 0.005
    assert campaign.assess(batch)["probability_feasible"].min() > 0.03


def test_a_recommendation_is_worked_out_once_for_the_same_data(monkeypatch):
    searches = []
    search = DrawSolver.on_average
    monkeypatch.setattr(DrawSolver, "on_average", lambda *given: searches.append(1) or search(*given))
    campaign = hill(0, 0.05)
    best = campaign.recommend()
    assert campaign.recommend().setting == best.setting
    campaign.explain()
    assert len(searches) == 1
    assert campaign.assess([best.setting])["probability_feasible"][0] == best.probability_feasible >= 0.95
    campaign.observe({"a": 0.5, "b": 0.5}, {"made": 1.0, "waste": 0.5})
    campaign.recommend()
    assert len(searches) == 2


def test_the_linear_model_warns_where_curves_are_in_use():
    campaign = hill(0, 0.05)
    with pytest.warns(cb.CausalBotorchWarning, match="campaign.surrogate"):
        assert isinstance(campaign.model, cb.DAGBLRModel)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert isinstance(cb.Campaign(cb.Problem(GRAPH, {"yield": 1.0})).model, cb.DAGBLRModel)
