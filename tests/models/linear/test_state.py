"""States that a release saved open in every later one. The files in `fixtures/` are never rewritten."""

import json
from dataclasses import replace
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
@pytest.mark.parametrize("file", ["states_v1.json", "linear_states_v2.json"])
def test_a_stored_state_opens_whole(file, name):
    saved = json.loads((Path(__file__).parents[1] / "fixtures" / file).read_text())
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


def test_a_state_of_format_1_with_doses_far_from_zero_opens_whole():
    X, Y = torch.rand(2, 8, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    model = cb.DAGBLRModel(GRAPH, X + 300, Y, learn_effects=True)
    # Format 1 measures the doses from zero.
    state = replace(model._fit, data=model._fit.data.about(torch.zeros(3))).saved()
    state["format_version"] = torch.tensor(1)
    del state["data_origin"], state["data_dose_range"]
    loaded = cb.DAGBLRModel(GRAPH, learn_effects=True)
    loaded.load_state_dict(state)
    assert_allclose(loaded.posterior(X + 300).mean, model.posterior(X + 300).mean, atol=1e-6)
