"""States that a release saved open in every later one. The files in `fixtures/` are never rewritten."""

import json
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import causal_botorch as cb

LEVERS = {"drug": {"a": -1.0}, "hold": {"b": cb.Clamp(0.5)}, "other": {}}
GRAPH = nx.DiGraph([("a", "b"), ("a", "c"), ("b", "c")])
MODELS = {
    "plain": lambda *data: cb.DAGBLRModel(GRAPH, *data, prior="paper", noise_variance=0.5, intercept=False),
    "effects": lambda *data: cb.DAGBLRModel(GRAPH, *data, levers=LEVERS, learn_effects=True),
    "mixture": lambda *data: cb.DAGMixtureModel(cb.UnknownGraph(list(GRAPH)), *data, levers=LEVERS),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_state_of_format_1_opens_whole(name):
    saved = json.loads((Path(__file__).parents[1] / "fixtures" / "states_v1.json").read_text())
    X, Y = np.array(saved["X"]), np.array(saved["Y"])
    loaded = MODELS[name]()
    loaded.load_state_dict(
        {
            key: torch.tensor(values, dtype=getattr(torch, dtype)).reshape(shape)
            for key, (dtype, shape, values) in saved["states"][name].items()
        }
    )
    found, expected = (model.posterior(torch.tensor(X)) for model in (loaded, MODELS[name](X, Y)))
    assert_allclose(found.mean, expected.mean, atol=1e-9)
    assert_allclose(found.variance, expected.variance, atol=1e-9)
