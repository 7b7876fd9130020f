"""A search that ends a hair past a limit."""

import networkx as nx

import causal_botorch as cb
from causal_botorch.decision.draws.solver import DrawSolver


def test_the_recommendation_steps_back_and_does_not_flee_to_the_surest_setting(monkeypatch):
    search = DrawSolver.search
    monkeypatch.setattr(DrawSolver, "search", lambda *arguments: search(*arguments) + 1e-6)
    target = {"y": [cb.Maximize(), cb.AtMost(0.5)]}
    problem = cb.Problem(nx.DiGraph(["xy"]), target, ["x"], cb.Box(0, 1), mechanisms={"y": cb.Formula("x")})
    assert 0.499 < cb.Campaign(problem, seed=0).recommend().setting["x"] <= 0.5
