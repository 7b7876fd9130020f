"""A search that ends a hair past a limit."""

import warnings

import networkx as nx
import pandas as pd
import pytest

import causal_botorch as cb
from causal_botorch.decision.draws.solver import DrawSolver


def test_the_recommendation_steps_back_and_does_not_flee_to_the_surest_setting(monkeypatch):
    search = DrawSolver.search
    monkeypatch.setattr(DrawSolver, "search", lambda *arguments: search(*arguments) * 1.00005)
    target = {"y": cb.Maximize(), "u": cb.AtMost(0.5)}
    problem = cb.Problem(nx.DiGraph(["xy", "xu"]), target, ["x"], cb.Box(0, 1), mechanisms="linear")
    campaign = cb.Campaign(problem, seed=0)
    for x in (0, 0.2, 0.4, 0.6, 0.8, 1):
        campaign.observe({"x": x}, {"y": x, "u": x})
    best = campaign.recommend()
    assert 0.45 < best.setting["x"] < 0.5 and best.probability_feasible >= 0.95


def test_a_limit_that_was_never_measured_is_named_as_the_cause_of_doubt():
    target = {"y": cb.Maximize(), "biter": cb.AtMost(0.0)}
    graph = cb.UnknownGraph(["x", "y", "bitter", "biter"])
    campaign = cb.Campaign(cb.Problem(graph, target, ["x"], cb.Box(0, 1)), seed=0)
    with warnings.catch_warnings(action="ignore", category=cb.CausalBotorchWarning):
        campaign.observe_table(pd.DataFrame({"x": [0, 1], "y": [0, 1], "bitter": [1, 2], "biter": None}))
    with pytest.warns(cb.CausalBotorchWarning, match="No result has 'biter'.*Did you mean 'bitter'"):
        campaign.recommend()
