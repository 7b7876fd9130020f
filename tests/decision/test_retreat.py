"""A search that ends a hair past a limit."""

import networkx as nx

import causal_botorch as cb
from causal_botorch.decision.draws.solver import DrawSolver


def test_the_recommendation_steps_back_and_does_not_flee_to_the_surest_setting(monkeypatch):
    search = DrawSolver.search
    monkeypatch.setattr(DrawSolver, "search", lambda *arguments: search(*arguments) * 1.002)
    target = {"y": cb.Maximize(), "u": cb.AtMost(0.5)}
    problem = cb.Problem(nx.DiGraph(["xy", "xu"]), target, ["x"], cb.Box(0, 1), mechanisms="linear")
    campaign = cb.Campaign(problem, seed=0)
    for x in (0, 0.2, 0.4, 0.6, 0.8, 1):
        campaign.observe({"x": x}, {"y": x, "u": x})
    best = campaign.recommend()
    assert 0.45 < best.setting["x"] < 0.5 and best.probability_feasible >= 0.95
