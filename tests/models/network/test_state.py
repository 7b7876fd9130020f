"""A state of format 2 opens in every later release. Its file is never rewritten."""

import json
from pathlib import Path

import networkx as nx
import torch
from numpy.testing import assert_allclose

import causal_botorch as cb

GRAPH = nx.DiGraph([("heat", "a"), ("dose", "b"), ("a", "b")])
OPTIONS = {"levers": ["heat", "dose"], "log": ["dose"]}


def test_a_state_of_format_2_opens_whole():
    saved = json.loads((Path(__file__).parents[1] / "fixtures" / "states_v2.json").read_text())
    X, Y, bounds = (torch.tensor(saved[key], dtype=torch.float64) for key in ("X", "Y", "bounds"))
    loaded = cb.DAGGPModel(GRAPH, **OPTIONS)
    loaded.load_state_dict(
        {
            key: torch.tensor(values, dtype=getattr(torch, dtype)).reshape(shape)
            for key, (dtype, shape, values) in saved["state"].items()
        }
    )
    expected = cb.DAGGPModel(GRAPH, X, Y, bounds=bounds, noise_variance=0.01, **OPTIONS)
    assert_allclose(loaded.posterior(X).mean, expected.posterior(X).mean, atol=1e-9)
    assert_allclose(loaded.posterior(X).variance, expected.posterior(X).variance, atol=1e-9)
