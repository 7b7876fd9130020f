"""The graph is a prior: the data repair it or supply it, and the check says so."""

import warnings
from functools import cache

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models.deterministic import GenericDeterministicModel
from scipy.stats import qmc

import causal_botorch as cb

pytestmark = pytest.mark.slow

INPUTS = list("pqrs")
TRUE = ["pa", "qa", "rb", "sb", "ay", "by"]
NODES = [*INPUTS, "a", "b", "y"]


def truth(n, seed=0):
    runs = pd.DataFrame(qmc.LatinHypercube(4, seed=seed).random(n), columns=INPUTS)
    a = np.sin(3 * runs["p"]) - 2 * runs["q"] ** 2
    b = 4 * (runs["r"] - 0.5) * (runs["s"] - 0.2)
    return runs.assign(a=a, b=b, y=np.sin(2 * a + b) + np.cos(2 * b))


def measured(n=24, **errors):
    rng = np.random.default_rng(1)
    runs = truth(n)
    return runs.assign(**{name: rng.normal(runs[name], errors.get(name, 0.01)) for name in "aby"})


def graph_of(edges):
    graph = nx.empty_graph(NODES, nx.DiGraph)
    graph.add_edges_from(edges)
    return graph


def campaign_of(graph, runs, **options):
    campaign = cb.Campaign(cb.Problem(graph, {"y": cb.Maximize()}, INPUTS, cb.Box(0, 1), **options), seed=0)
    campaign.observe_table(runs)
    return campaign


@cache
def drawn(*edges, **options):
    return campaign_of(graph_of(edges), measured(), **options)


def without(edge):
    return [one for one in TRUE if one != edge]


def r2(campaign):
    new = truth(100, seed=5)
    predicted = campaign.surrogate.posterior(torch.tensor(new[INPUTS].to_numpy())[:, None]).mean[:, 0]
    return 1 - np.mean((predicted[:, campaign.surrogate.variables.index("y")].numpy() - new["y"]) ** 2) / new["y"].var()


def likely(campaign):
    return {cause + effect for cause, effect, _, chance in campaign.edges().itertuples(index=False) if chance > 0.8}


def checked(campaign):
    with warnings.catch_warnings(action="ignore", category=cb.CausalBotorchWarning):
        return campaign.check()


def test_a_right_graph_stands_and_gets_no_warning():
    campaign = drawn(*TRUE)
    edges, check = campaign.edges(), campaign.check()
    assert list(edges) == ["cause", "effect", "drawn", "probability"]
    assert edges["drawn"].all() and likely(campaign) == set(TRUE) and check.warnings == []
    skill = check.skill.loc["y"]
    assert list(skill.index) == ["r2", "r2_without_graph", "coverage"]
    assert skill["r2"] == pytest.approx(r2(campaign), abs=0.1)
    assert skill["r2"] > skill["r2_without_graph"] + 0.2 and skill["coverage"] > 0.85


@pytest.mark.parametrize("edge", ["by", "qa"])
def test_a_missing_edge_is_learned_named_and_explained(edge):
    campaign = drawn(*without(edge))
    assert r2(campaign) > r2(drawn(*TRUE)) - 0.05 and likely(campaign) == set(TRUE)
    assert not campaign.edges().set_index(["cause", "effect"])["drawn"][tuple(edge)]
    (warning,) = checked(campaign).warnings
    assert warning.startswith(f"{edge[1]!r} seems to depend on {edge[0]!r}, which the graph does not show")
    paths = campaign.explain(dict.fromkeys(INPUTS, 0.9), dict.fromkeys(INPUTS, 0.3))
    assert {("q", ("a", "y")), ("r", ("b", "y"))} <= set(zip(paths["lever"], paths["through"], strict=True))


@pytest.mark.parametrize("edge", ["by", "qa"])
def test_a_trusted_graph_has_no_other_cause(edge):
    campaign = drawn(*without(edge), trust_graph=True)
    lever = {"by": "r", "qa": "q"}[edge]
    low, high = (campaign.predict(dict.fromkeys(INPUTS, 0.5) | {lever: dose})["mean"]["y"] for dose in (0.1, 0.9))
    assert low == pytest.approx(high) and (campaign.edges()["probability"] == 1).all()
    assert any("no edge from 'q'" in text for text in checked(campaign).warnings) == (edge == "qa")


def test_a_needless_edge_is_doubted():
    edges = campaign_of(graph_of([*TRUE, "ra"]), truth(40)).edges().set_index(["cause", "effect"])
    assert edges["drawn"]["r", "a"] and edges["probability"]["r", "a"] < 0.5


def test_a_reversed_edge_is_turned_round():
    graph = nx.DiGraph(["pa", "qa", "rb", "sb", "by", "ya"])
    campaign = campaign_of(graph, truth(36))
    assert likely(campaign) == set(TRUE) and r2(campaign) > 0.9


def test_with_no_graph_noise_constants_and_copies_do_no_harm():
    runs = measured()
    rng = np.random.default_rng(2)
    runs = runs.assign(n=rng.normal(size=24), m=1e18 * rng.random(24), k=1.0, c=2 * runs["y"] + 1, o=np.nan)
    runs.loc[0, "o"] = 3.0
    with warnings.catch_warnings(action="ignore", category=cb.CausalBotorchWarning):
        campaign = campaign_of(cb.UnknownGraph(list(runs)), runs)
    assert r2(campaign) > r2(drawn(*TRUE)) - 0.05
    assert {edge for edge in likely(campaign) if edge[1] in "aby"} == set(TRUE)
    assert not any("'y'" in text for text in checked(campaign).warnings)


def test_what_is_known_of_an_unknown_graph_holds():
    known = {"required": [("s", "a")], "forbidden": [("a", "y"), ("p", "b")], "tiers": [["b"], ["a"]], "max_parents": 3}
    campaign = campaign_of(cb.UnknownGraph(NODES, **known), measured())
    network = campaign.surrogate.beliefs[0][1]
    for fitted in network.nodes:
        samples = fitted.posterior.samples
        for columns, is_cause in zip(samples.scaling.inputs.columns, samples.is_cause, strict=True):
            edges = {NODES[column] + fitted.data.wiring.name for column in columns[is_cause]}
            assert len(edges) <= 3 and not edges & {"ay", "pb", "ab"} and ("sa" in edges or fitted.variable)

    levers = {name: [] for name in INPUTS} | {"s": ["a"]}
    loaded = cb.DAGGPModel(nx.empty_graph("aby", nx.DiGraph), levers=levers)
    loaded.load_state_dict(campaign.surrogate.state_dict())
    X = torch.full((1, 4), 0.3, dtype=torch.float64)
    assert torch.equal(loaded.posterior(X).mean, campaign.surrogate.posterior(X).mean)


def test_max_parents_holds_among_many_inputs():
    inputs = [f"x{j}" for j in range(30)]
    runs = pd.DataFrame(np.random.default_rng(0).random((20, 30)), columns=inputs)
    graph = cb.UnknownGraph([*inputs, "y"], max_parents=1)
    campaign = cb.Campaign(cb.Problem(graph, {"y": cb.Maximize()}, inputs, cb.Box(0, 1)))
    campaign.observe_table(runs.assign(y=3 * runs["x7"] + runs["x8"]))
    assert campaign.edges().to_numpy().tolist() == [["x7", "y", False, 1.0]]


def test_a_graph_through_noise_is_no_worse_than_a_black_box_and_is_named():
    runs = measured().assign(y=lambda runs: runs["a"], a=np.random.default_rng(3).normal(size=24))
    graph = graph_of(["pa", "qa", "rb", "sb", "ay"])
    check = checked(campaign_of(graph, runs))
    assert check.skill["r2"]["y"] > 0.98 and any(text.startswith("Nothing predicts 'a'") for text in check.warnings)
    trusted = checked(campaign_of(graph, runs, trust_graph=True))
    assert trusted.skill["r2"]["y"] < 0.1 < 0.98 < trusted.skill["r2_without_graph"]["y"]
    assert any(text.startswith("The graph does not help to predict 'y'") for text in trusted.warnings)


@pytest.mark.parametrize("is_real", [False, True], ids=["a sensor's", "the process's"])
def test_a_parents_noise_reaches_its_child_only_if_it_is_real(is_real):
    x = torch.linspace(0, 1, 40, dtype=torch.float64)[:, None]
    true = (4 * x).sin()
    reading = true + 0.2 * torch.randn_like(x)
    y = 2 * (reading if is_real else true) + 0.02 * torch.randn_like(x)
    model = cb.DAGGPModel(nx.DiGraph(["xm", "my"]), x, torch.cat([reading, y], -1), ["x"])
    noise = model.posterior(x[10:11], observation_noise=True).variance - model.posterior(x[10:11]).variance
    assert noise[0].sqrt().tolist() == pytest.approx([0.2, 0.4 if is_real else 0.02], abs=0.08)


def test_the_skill_of_lines_is_end_to_end():
    rng = np.random.default_rng(0)
    runs = pd.DataFrame({"x": rng.random(30)}).assign(m=lambda runs: runs["x"] + 0.3 * rng.normal(size=30))
    runs["y"] = 2 * runs["m"] + 0.01 * rng.normal(size=30)
    problem = cb.Problem(nx.DiGraph(["xm", "my"]), {"y": 1.0}, ["x"], cb.Box(0, 1), mechanisms="linear")
    campaign = cb.Campaign(problem)
    campaign.observe_table(runs)
    errors = [
        runs["y"][i] - np.polyval(np.polyfit(*runs.drop(i)[["x", "y"]].T.to_numpy(), 1), runs["x"][i])
        for i in runs.index
    ]
    check = campaign.check()
    assert check.variables["r2"]["y"] > 0.99 and check.skill["coverage"]["y"] > 0.85
    assert check.skill["r2"]["y"] == pytest.approx(1 - np.mean(np.square(errors)) / runs["y"].var(ddof=0), abs=0.03)
    assert campaign.edges().to_numpy().tolist() == [["x", "m", True, 1.0], ["m", "y", True, 1.0]]


def test_a_users_model_keeps_its_drawn_columns_beside_an_input_with_no_edge():
    widths = []

    def own(X, Y, Yvar):
        widths.append(X.shape[-1])
        return GenericDeterministicModel(lambda inputs: inputs.sum(-1, keepdim=True))

    campaign_of(graph_of(without("qa")), measured(4), mechanisms={"y": own}).predict(dict.fromkeys(INPUTS, 0.5))
    assert set(widths) == {2}
