"""With no graph, and with one that leaves something out."""

import math

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from ax.adapter.cross_validation import cross_validate
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, DerivedParameterConfig

import causal_botorch as cb
from causal_botorch.ax import (
    CausalGraphAnalysis,
    attach_samples,
    campaign_from_client,
    causal_generation_strategy,
    load_client,
    samples_metadata,
    save_client,
)
from causal_botorch.campaign.metrics import MOST_METRICS

from . import lab

pytestmark = [lab.quiet_ax, lab.quiet_sql]
XY = lab.ranges({"x": (0.0, 1.0), "y": (0.0, 1.0)})
PART = nx.DiGraph([("x", "inner"), ("inner", "gain")])
MISSPELLED = nx.DiGraph([*PART.edges, ("Y", "gain")])
MIDDLE = {"x": 0.5, "y": 0.5}


def experiment(graph=None, objective="gain", outcomes=None, configs=XY, storage=None, **options):
    client = Client(storage_config=storage)
    client.configure_experiment(configs, name="learning")
    client.configure_optimization(objective, outcomes)
    client.set_generation_strategy(causal_generation_strategy(graph, seed=0, **options))
    return client


def with_results(client, count, logged=lambda index: {}):
    for index, (x, y) in enumerate(np.random.default_rng(0).random((count, 2)).tolist()):
        client.complete_trial(client.attach_trial({"x": x, "y": y}), {"inner": x, "gain": 2 * x + y} | logged(index))
    return client


def reloaded(client, storage, folder):
    save_client(client, folder / "x.json")
    return Client.load_from_json_file(folder / "x.json"), load_client("learning", storage)


def test_whatever_is_logged_is_modelled_in_silence_and_the_same_after_a_load(storage, tmp_path):
    def logged(index):
        odd = {"time": 1.7123456789123e18 + 1e12 * index, "x": [math.inf, 1e300, 1 / 3][index % 3], "nan": math.nan}
        return odd | ({"late": 1.0} if index == 5 else {})

    client = experiment(storage=storage)
    assert campaign_from_client(client).problem.variables == ("gain",)
    with_results(client, 7, logged)
    client.attach_data(failed := client.attach_trial(MIDDLE), {"crash": 1.0})
    client.mark_trial_failed(failed)
    campaign = campaign_from_client(client)
    assert campaign.problem.variables == ("gain", "inner", "late", "time", "x_")
    assert (campaign.n_samples, len(campaign.dataset.failures)) == (7, 1)
    assert client.predict([MIDDLE])[0].keys() == {"gain", "inner", "late", "time", "x"}
    for result in cross_validate(client._generation_strategy.adapter, folds=2):
        assert set(result.observed.data.metric_signatures) <= set(result.predicted.metric_signatures)
    from_file, from_database = reloaded(client, storage, tmp_path)
    rows = pd.concat(rows for _, rows in campaign.observations)
    for loaded in from_file, from_database:
        assert pd.concat(rows for _, rows in campaign_from_client(loaded).observations).equals(rows)
    assert lab.ask(from_file) == lab.ask(client)


@pytest.mark.parametrize("graph", [None, PART])
def test_of_many_metrics_the_useful_are_kept_with_one_warning(graph):
    noise = np.random.default_rng(1)
    client = with_results(experiment(graph), 10, lambda _: {f"a{k}": noise.normal() for k in range(60)})
    with pytest.warns(cb.CausalBotorchWarning, match=f"t most {MOST_METRICS} metrics"):
        variables = campaign_from_client(client).problem.variables
    assert {"gain", "inner"} <= set(variables) and len(variables) == MOST_METRICS + (2 if graph else 0)
    with_results(client, 3, lambda _: {f"a{k}": noise.normal() for k in range(70)})
    assert campaign_from_client(client).problem.variables != variables


def test_an_unknown_graph_keeps_its_constraints_under_the_experiments_names():
    configs = [
        *XY,
        ChoiceParameterConfig("kind", list("pqr"), "str", is_ordered=False),
        DerivedParameterConfig("total", "x + y", "float"),
    ]
    graph = cb.UnknownGraph(
        ["K", "total", "I", "gain"], [("total", "I")], [("K", "gain")], [["I"], ["gain"]], max_parents=3
    )
    client = experiment(graph, "gain, -cost", configs=configs, parameters={"kind": "K"}, metrics={"inner": "I"})
    problem = campaign_from_client(client).problem
    nodes = ["x", "y", "kind", "I", "gain", "cost", "total"]
    edges = [("total", "I")], [("kind", "gain")]
    assert problem.graph == cb.UnknownGraph(nodes, *edges, [["I"], ["gain"]], max_parents=3) and problem.pareto
    assert all(client._experiment.search_space.check_membership(arm) for arm in client.get_next_trials(2).values())


def test_what_a_graph_leaves_out_has_no_drawn_edges():
    client = with_results(experiment(PART, "profit", ["cost <= 1"]), 2, lambda _: {"profit": 1, "cost": 0, "log": 2})
    problem = campaign_from_client(client).problem
    assert problem.variables == ("inner", "gain", "cost", "profit", "log")
    assert list(problem.graph.edges) == [("inner", "gain")] and problem.levers == {"x": ("inner",), "y": ()}


@pytest.mark.parametrize("options", [{"trust_graph": True}, {"mechanisms": "linear"}, {"prior": "paper"}])
def test_a_graph_that_is_trusted_or_linear_is_all_there_is(options, storage, tmp_path):
    with pytest.raises(cb.InputError, match="'y' is no node of the graph"):
        lab.ask(experiment(PART, **options))
    graph = nx.DiGraph([*PART.edges, ("y", "gain")])
    client = with_results(experiment(graph, storage=storage, **options), 1, lambda _: {"log": 2})
    for loaded in reloaded(client, storage, tmp_path):
        problem = campaign_from_client(loaded).problem
        assert (problem.variables, problem.trust_graph) == (("inner", "gain"), "trust_graph" in options)


@pytest.mark.parametrize(
    ("graph", "objective", "results", "message"),
    [
        (MISSPELLED, "gain", 0, "Parameter 'y' is no node of the graph. Is 'Y' meant"),
        (MISSPELLED, "gain", 1, "metric 'Y', but no result has it. Is 'y' meant"),
        (PART, "gains", 0, "Metric 'gains' is no node of the graph. Is 'gain' meant"),
        (None, "gains", 1, "metric 'gains', but no result has it. Is 'gain' meant"),
    ],
)
def test_a_near_miss_is_pointed_out(graph, objective, results, message):
    client = with_results(experiment(graph, objective), results)
    with pytest.warns(cb.CausalBotorchWarning) as caught:
        lab.ask(client)
    assert any(message in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("graph", "variables"), [(None, ("gain", "inner", "time", "well")), (PART, ("inner", "gain", "time"))]
)
def test_samples_stay_whole_beside_logged_metrics(graph, variables):
    client = experiment(graph)
    samples = pd.DataFrame({"x": 0.5, "inner": [1.0, 2.0], "gain": [3.0, 5.0], "well": [1, 2], "plate": "I"})
    for seconds in (7.0, 8.0):
        attach_samples(client, MIDDLE, samples, raw_data={"time": seconds})
    _, rows = campaign_from_client(client).observations[-1]
    assert tuple(rows) == variables
    assert (rows["gain"].tolist(), rows["time"].dropna().tolist()) == ([3, 5], [8])
    assert samples_metadata(None, samples)["causal_botorch"]["variables"] == ["x", "inner", "gain", "well"]


def test_the_graphs_card_has_added_and_doubted_edges_and_both_scores(monkeypatch):
    rows = [
        ("x", "inner", True, 0.9),
        ("inner", "gain", True, 0.2),
        ("y", "<b>", False, 0.8),
        ("y", "gain", False, 0.4),
    ]
    edges = pd.DataFrame(rows, columns=["cause", "effect", "drawn", "probability"])
    skill = pd.DataFrame({"r2": [0.75], "r2_without_graph": [0.5], "coverage": [0.9]}, index=["gain"])
    monkeypatch.setattr(cb.Campaign, "edges", lambda _: edges)
    monkeypatch.setattr("causal_botorch.diagnostics.graph_check.GraphCheck.skill", skill)
    client = with_results(experiment(PART), 5, lambda index: {"<b>": index})
    [card] = client.compute_analyses([CausalGraphAnalysis()], display=False)
    assert "likely: y -&gt; &lt;b&gt; (80%)." in card.blob and "unlikely: inner -&gt; gain (20%)." in card.blob
    assert "gain: 75% with the graph, 50% from" in card.blob
    assert card.df[edges.columns].equals(edges[:3])


@pytest.mark.parametrize(
    "options",
    [{"trust_graph": True}, {"mechanisms": "linear"}, {"prior": "paper"}, {"metrics": {"assay": "A"}}],
)
def test_what_needs_a_graph_is_refused_without_one(options):
    with pytest.raises(cb.InputError, match=r"drawn graph|nodes of a graph"):
        causal_generation_strategy(**options)
