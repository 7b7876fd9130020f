"""A state of each format opens in every later release. Their files are never rewritten."""

import json
from pathlib import Path

import networkx as nx
import pytest
import torch
from numpy.testing import assert_allclose

import causal_botorch as cb
from causal_botorch.models.network.graph_prior import GraphPrior
from causal_botorch.models.network.model import for_campaign

GRAPH = nx.DiGraph([("heat", "a"), ("dose", "b"), ("a", "b")])
OPTIONS = {"levers": ["heat", "dose"], "log": ["dose"]}


def read(version):
    saved = json.loads((Path(__file__).parents[1] / "fixtures" / f"states_v{version}.json").read_text())
    state = {
        key: torch.tensor(values, dtype=getattr(torch, dtype)).reshape(shape)
        for key, (dtype, shape, values) in saved["state"].items()
    }
    return saved, state


def model_of_format_3():
    """A campaign's network, whose state uses every field."""
    graph = nx.DiGraph([("kind", "a"), ("heat", "a"), ("a", "b"), ("b", "c")])
    mechanisms = {"a": cb.GP(None), "b": "linear", "c": cb.Formula("2 * b")}
    space = cb.Box(0, 1, choices={"kind": list("pqr")})
    campaign = cb.Campaign(cb.Problem(graph, {"c": 1.0}, ["kind", "heat"], space, mechanisms=mechanisms))
    for k in range(6):
        results = {"a": k * k / 8, "b": k / 4 + k % 2}
        campaign.observe({"kind": "pqr"[k % 3], "heat": k / 8}, results, block=k % 2, sem={"a": 0.25} if k else None)
    return campaign.surrogate


@pytest.mark.slow
def test_a_state_of_format_3_opens_whole():
    expected, (_, state) = model_of_format_3(), read(3)
    # The blocks' offsets are an estimate, which a later release may improve. A loaded state keeps its own.
    expected = for_campaign(expected, [], state["offsets"], ((0, 1, 2),), GraphPrior())
    variables = nx.path_graph("abc", nx.DiGraph)
    levers = {name: ["a"] for name in expected.levers}
    mechanisms = {"a": cb.GP(None), "b": "linear", "c": cb.Formula("2 * b")}
    loaded = cb.DAGGPModel(variables, levers=levers, mechanisms=mechanisms, learn_effects=True)
    loaded.load_state_dict(state)
    X = state["X"]
    assert_allclose(loaded.posterior(X).mean, expected.posterior(X).mean, atol=1e-5)
    assert_allclose(loaded.posterior(X).variance, expected.posterior(X).variance, atol=1e-5)


def test_a_state_of_format_2_opens_whole():
    saved, state = read(2)
    X, Y, bounds = (torch.tensor(saved[key], dtype=torch.float64) for key in ("X", "Y", "bounds"))
    loaded = cb.DAGGPModel(GRAPH, **OPTIONS)
    loaded.load_state_dict(state)
    expected = cb.DAGGPModel(GRAPH, X, Y, bounds=bounds, noise_variance=0.01, **OPTIONS)
    assert_allclose(loaded.posterior(X).mean, expected.posterior(X).mean, atol=1e-9)
    assert_allclose(loaded.posterior(X).variance, expected.posterior(X).variance, atol=1e-9)


def model_of_format_4():
    """A network of an unknown graph, with a conditional input. Running this module prints its state."""
    graph = cb.UnknownGraph(["kind", "heat", "a", "b"], forbidden=[("b", "a")], max_parents=2)
    space = cb.Box(1, 2, choices={"kind": ["p", "q"]}, when={"heat": {"kind": ["q"]}})
    campaign = cb.Campaign(cb.Problem(graph, {"b": cb.Maximize()}, ["kind", "heat"], space))
    for k in range(7):
        setting = {"kind": "q", "heat": 1 + k / 8} if k % 3 else {"kind": "p"}
        campaign.observe(setting, {"a": k * k / 8, "b": k / 4 + k % 2})
    return campaign.surrogate


@pytest.mark.slow
def test_a_state_of_format_4_opens_whole():
    expected, (_, state) = model_of_format_4(), read(4)
    loaded = cb.DAGGPModel(nx.empty_graph("ab", nx.DiGraph), levers={"kind": [], "heat": []}, learn_effects=True)
    loaded.load_state_dict(state)
    X = torch.tensor([[0, 0], [0, 1.7], [1, 1.7]], dtype=torch.float64)
    assert_allclose(loaded.posterior(X).mean, expected.posterior(X).mean, atol=1e-9)
    assert_allclose(*loaded.posterior(X).mean[:2], atol=1e-9)


if __name__ == "__main__":
    entries = model_of_format_4().state_dict().items()
    state = {key: [str(one.dtype).removeprefix("torch."), one.shape, one.tolist()] for key, one in entries}
    print(json.dumps({"state": state}))
