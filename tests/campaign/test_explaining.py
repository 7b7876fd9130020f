"""`Campaign.explain`, against products of weights and against paths that are known."""

import math
from itertools import pairwise

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch

import causal_botorch as cb
from tests import process
from tests.campaign import test_holds

OTHER = ("other",)
DIAMOND = nx.DiGraph()
DIAMOND.add_weighted_edges_from([("a", "b", 2.0), ("a", "c", -1.0), ("b", "y", 0.5), ("c", "y", 3.0)])


def observed(system, problem, settings, n=30, **options):
    campaign = cb.Campaign(problem, seed=0, **options)
    for seed, setting in enumerate(settings):
        campaign.observe(setting, system.sample(setting, n, seed=seed))
    return campaign


def by_path(table, variable):
    return {(row.lever, row.through): row.contribution for row in table.itertuples() if row.variable == variable}


def assert_adds_up(campaign, table, setting, baseline):
    change = campaign.predict(setting)["mean"] - campaign.predict(baseline)["mean"]
    targeted = list(campaign.problem.target)
    totals = table.groupby("variable")["contribution"].sum().reindex(targeted, fill_value=0.0)
    assert totals.to_numpy() == pytest.approx(change[targeted].to_numpy(), abs=1e-9)
    assert (table["lower"] <= table["contribution"]).all() and (table["contribution"] <= table["upper"]).all()


def weight_graph(campaign):
    names = campaign.problem.variables
    matrix = pd.DataFrame(campaign.model.weight_mean.numpy().T, names, names)
    return nx.from_pandas_adjacency(matrix, nx.DiGraph)


def all_paths(graph, setting, variable):
    """Each path's contribution, for levers that shift the variable of their own name."""
    result = {}
    for lever, dose in setting.items():
        for path in [[variable]] if lever == variable else nx.all_simple_paths(graph, lever, variable):
            result[lever, tuple(path)] = dose * math.prod(graph[a][b]["weight"] for a, b in pairwise(path))
    return result


def test_a_linear_path_contributes_the_product_of_its_weights():
    system = cb.LinearGaussianSystem.random(5, seed=0)
    campaign = observed(system, cb.Problem(system.graph, system.mean(system.random_setting(3, seed=0))), [{}])
    setting = campaign.recommend(shrink=False).setting
    table = campaign.explain(setting)
    assert list(table) == ["variable", "lever", "through", "contribution", "lower", "upper"]
    for variable in system.graph:
        assert by_path(table, variable) == pytest.approx(all_paths(weight_graph(campaign), setting, variable))
    assert_adds_up(campaign, campaign.explain(), campaign.recommend().setting, {})


def test_the_interval_of_one_edge_is_that_of_its_regression():
    system = cb.LinearGaussianSystem(DIAMOND.subgraph("ab"), seed=0)
    samples = system.sample({}, 400)
    campaign = cb.Campaign(cb.Problem(system.graph, {"b": 1.0}), seed=0)
    campaign.observe({}, samples)
    (slope, _), covariance = np.polyfit(samples["a"], samples["b"], 1, cov=True)
    [row] = campaign.explain({"a": 3.0}).itertuples()
    half_width = 3 * 1.96 * covariance[0, 0] ** 0.5
    assert [row.lower, row.upper] == pytest.approx([3 * slope - half_width, 3 * slope + half_width], abs=half_width / 6)


def test_a_dense_graph_lists_its_largest_paths_and_pools_the_rest_by_lever():
    system = cb.LinearGaussianSystem.random(10, seed=1)
    first, second, *_, last = nx.topological_sort(system.graph)
    campaign = observed(system, cb.Problem(system.graph, {last: 1.0}), [{}], n=200)
    setting = {first: 0.5, second: -0.3}
    found = by_path(campaign.explain(setting), last)
    paths = all_paths(weight_graph(campaign), setting, last)
    largest = sorted(paths, key=lambda key: -abs(paths[key]))[:32]
    expected = {key: paths.pop(key) for key in largest}
    expected |= {(lever, OTHER): sum(v for (own, _), v in paths.items() if own == lever) for lever in setting}
    assert found == pytest.approx(expected) and list(found)[:32] == largest


def test_very_many_levers_share_one_pool():
    system = cb.LinearGaussianSystem.random(70, edge_probability=0.5, seed=0)
    *_, last = nx.topological_sort(system.graph)
    campaign = observed(system, cb.Problem(system.graph, {last: 1.0}), [{}], n=200)
    setting = system.random_setting(70, seed=0)
    table = campaign.explain(setting)
    assert len(table) == 33 and table.iloc[-1][["lever", "through"]].tolist() == ["other", OTHER]
    assert_adds_up(campaign, table, setting, {})


@pytest.mark.parametrize("mechanisms", ["linear", {"y": cb.Formula("0.5 * b + 3 * c"), "b": "linear", "c": "linear"}])
def test_a_held_variable_is_cut_off_from_its_parents(mechanisms):
    levers = {"push": {"a": 1.0}, "hold": {"b": cb.Clamp(4.0)}}
    system = cb.LinearGaussianSystem(DIAMOND, levers=levers)
    pool = cb.Pool([{"push": 1.0}, {"push": 1.0, "hold": 1.0}])
    problem = cb.Problem(DIAMOND, {"y": 1.0}, levers, pool, learn_effects=False, mechanisms=mechanisms)
    campaign = observed(system, problem, [{}, {"push": 1.0}, {"push": -1.0}], n=3000)
    both = {"push": 1.0, "hold": 1.0}
    expected = {("push", ("a", "c", "y")): -3.0, ("hold", ("b", "y")): 2.0}
    assert by_path(campaign.explain(both), "y") == pytest.approx(expected, rel=0.1)
    released = campaign.explain({}, both)
    assert by_path(released, "y") == pytest.approx({key: -value for key, value in expected.items()}, rel=0.1)
    assert_adds_up(campaign, released, {}, both)


def formulas(texts, inputs, space, **options):
    graph = nx.DiGraph(
        (word, name) for name, text in texts.items() for word in [*inputs, *texts] if word in text.split()
    )
    mechanisms = {name: cb.Formula(text) for name, text in texts.items()}
    return cb.Campaign(cb.Problem(graph, {"y": cb.Maximize()}, inputs, space, mechanisms=mechanisms, **options), seed=0)


def test_nonlinear_paths_are_the_integrated_gradients_of_each_mechanism():
    texts = {"a": "u ** 2", "b": "exp( u ) + 3 * v", "y": "a * b"}
    campaign = formulas(texts, ["u", "v"], cb.Box(0, 2))
    table = campaign.explain({"u": 2.0, "v": 1.0}, {"u": 1.0, "v": 0.0})
    # Along a straight line, a product's mean slope in one factor is the mean of the other.
    mean_a = (1 + 4) / 2
    mean_b = (math.e + math.e**2 + 3) / 2
    expected = {
        ("u", ("a", "y")): 3 * mean_b,
        ("u", ("b", "y")): (math.e**2 - math.e) * mean_a,
        ("v", ("b", "y")): 3 * mean_a,
    }
    assert by_path(table, "y") == pytest.approx(expected)


def test_a_kink_and_a_log_scale_are_integrated():
    space = cb.Box([1e-6, -1], [1, 2], log=["u"])
    campaign = formulas({"a": "abs( v )", "y": "log( u ) + a"}, ["u", "v"], space)
    table = campaign.explain({"u": 1.0, "v": 2.0}, {"u": 1e-6, "v": -1.0})
    assert by_path(table, "y") == pytest.approx({("u", ("y",)): math.log(1e6), ("v", ("a", "y")): 1.0})


@pytest.mark.slow
def test_processes_recover_known_paths():
    def run(heat):
        product = math.sin(2 * heat)
        return {"product": product, "tar": heat**2, "y": 2 * product - heat**2}

    graph = nx.DiGraph([("heat", "product"), ("heat", "tar"), ("product", "y"), ("tar", "y")])
    campaign = cb.Campaign(cb.Problem(graph, {"y": cb.Maximize()}, ["heat"], cb.Box(0, 1.5)), seed=0)
    rng = np.random.default_rng(0)
    for heat in np.linspace(0, 1.5, 25):
        # Each variable's own noise reaches y, which tells its two causes apart.
        errors = rng.normal(scale=0.03, size=2)
        result = pd.Series(run(heat)).add([*errors, 2 * errors[0] - errors[1]])
        campaign.observe({"heat": heat}, result.to_dict())
    table = campaign.explain({"heat": 1.0}, {"heat": 0.1})
    change = pd.Series(run(1.0)) - pd.Series(run(0.1))
    expected = {("product", "y"): 2 * change["product"], ("tar", "y"): -change["tar"]}
    for row, (through, value) in zip(table.itertuples(), expected.items(), strict=False):
        assert row.through == through and row.contribution == pytest.approx(value, abs=0.1)
        assert row.lower < value < row.upper and row.upper - row.lower < 0.4
    assert_adds_up(campaign, table, {"heat": 1.0}, {"heat": 0.1})


@pytest.mark.slow
def test_a_choice_is_one_lever_and_a_context_counts_only_where_it_differs():
    campaign = process.campaign()
    baseline = {"solvent": "toluene", "a": 0.2, "b": 0.4, "c": 0.4, "heat": 100}
    setting = baseline | {"solvent": "MeCN"}
    table = campaign.explain(setting, baseline)
    assert set(table["lever"]) == {"solvent"} and by_path(table, "y") == pytest.approx(
        {("solvent", ("y",)): 2}, rel=0.1
    )
    assert_adds_up(campaign, table, setting, baseline)

    setting |= {"humidity": 35}
    baseline |= {"humidity": 50}
    table = campaign.explain(setting, baseline)
    assert by_path(table, "y") == pytest.approx({("solvent", ("y",)): 2, ("humidity", ("y",)): -0.25}, abs=0.1)
    middle = {"solvent": "THF", "a": 1 / 3, "b": 1 / 3, "c": 1 / 3, "heat": 100, "humidity": 35}
    assert_adds_up(campaign, campaign.explain(setting), setting, middle)


def test_an_unknown_graph_averages_each_path_over_the_graphs():
    system = cb.LinearGaussianSystem(DIAMOND)
    campaign = observed(system, cb.Problem(cb.UnknownGraph(list(DIAMOND)), {"y": 1.0}), [{}, {"a": 1.0}], n=12)
    expected = {}
    names = campaign.problem.variables
    for weight, belief in campaign.model.beliefs:
        graph = nx.empty_graph(names, nx.DiGraph)
        edges = zip(belief.dag.edges, belief.mean.weights.tolist(), strict=True)
        graph.add_weighted_edges_from((names[a], names[b], value) for (a, b), value in edges)
        for key, value in all_paths(graph, {"a": 2.0}, "y").items():
            expected[key] = expected.get(key, 0.0) + weight * value
    table = campaign.explain({"a": 2.0})
    assert len(campaign.model.beliefs) > 1 and by_path(table, "y") == pytest.approx(expected)
    assert_adds_up(campaign, table, {"a": 2.0}, {})


@pytest.mark.parametrize("setting", [{"a": 1.0}, {"a": 1.0, "c": 1.0}])
def test_a_screen_adds_up_to_its_own_prediction(setting):
    system = cb.LinearGaussianSystem(DIAMOND)
    problem = cb.Problem(DIAMOND, system.mean({"a": 1.0}), space=cb.Pool())
    campaign = observed(system, problem, [{}, {"a": 1.0}, {"b": 1.0}], n=100)
    table = campaign.explain(setting)
    assert_adds_up(campaign, table, setting, {})
    assert by_path(table, "y")["a", ("a", "c", "y")] == pytest.approx(-3, rel=0.2)


def test_nothing_changes_between_equal_settings_and_the_generator_is_left_alone():
    campaign = observed(cb.LinearGaussianSystem(DIAMOND), cb.Problem(DIAMOND, {"y": 1.0}), [{}])
    state = torch.get_rng_state()
    assert campaign.explain({}).empty and campaign.explain().equals(campaign.explain())
    assert torch.equal(state, torch.get_rng_state())
    assert formulas({"y": "u ** 2"}, ["u"], cb.Box(0, 1)).explain({"u": 1}, {"u": 1}).empty


def test_bad_settings_are_named():
    campaign = formulas({"y": "log( u )"}, ["u"], cb.Box(1, 2))
    with pytest.raises(cb.InputError, match="baseline must be a"):
        campaign.explain(baseline=3)
    with pytest.raises(cb.InputError, match="'w'"):
        campaign.explain({"w": 1})


@pytest.mark.parametrize("mechanisms", ["linear", "auto"])
def test_a_hold_at_zero_is_a_change_that_belongs_to_its_lever(mechanisms):
    campaign = test_holds.campaign_of(mechanisms=mechanisms)
    setting = {"hold a": 1.0, "hold b": 0.0, "hold c": 1.5}
    table = campaign.explain(setting)
    expected = {("hold b", ("b", "y")): -1.0, ("hold c", ("c", "y")): 1.5}
    assert by_path(table[table["contribution"].abs() > 0.05], "y") == pytest.approx(expected, abs=0.2)
    assert_adds_up(campaign, table, setting, {})


def test_holding_a_noisy_parent_at_its_mean_changes_a_curve_through_that_parent():
    rng = np.random.default_rng(0)
    levers = {f"hold {name}": {name: cb.Clamp()} for name in "ab"}
    problem = cb.Problem(nx.DiGraph(["ay", "by"]), {"y": cb.Maximize()}, levers, cb.Box(-2, 2))
    campaign = cb.Campaign(problem, seed=0)
    a, b, noise = rng.normal(size=(3, 1000))
    campaign.observe({}, pd.DataFrame({"a": a, "b": b, "y": a**2 + b + noise / 10}))
    found = by_path(campaign.explain({"hold a": 0.0, "hold b": 1.0}), "y")
    assert [found["hold a", ("a", "y")], found["hold b", ("b", "y")]] == pytest.approx([-1, 1], abs=0.2)


def test_paths_that_the_model_goes_past_get_a_warning(monkeypatch):
    monkeypatch.setattr("causal_botorch.models.network.stacking.share_of_second", lambda *_: 1.0)
    graph = nx.DiGraph([("heat", "yield"), ("yield", "profit"), ("heat", "profit")])
    campaign = cb.Campaign(cb.Problem(graph, {"profit": cb.Maximize()}, ["heat"], cb.Box(0, 2)), seed=0)
    rng = np.random.default_rng(0)
    for heat in np.linspace(0, 2, 8):
        made = rng.normal(np.tanh(heat), 0.05)
        campaign.observe({"heat": heat}, {"yield": made, "profit": 3 * made - heat})
    with pytest.warns(cb.CausalBotorchWarning, match="'profit' mostly from the inputs alone"):
        paths = campaign.explain({"heat": 0.8}, baseline={"heat": 1.5})
    assert paths["contribution"].sum() == pytest.approx(3 * (np.tanh(0.8) - np.tanh(1.5)) + 0.7, abs=0.15)
