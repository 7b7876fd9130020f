"""The search within limits, on systems whose best setting is known."""

from dataclasses import replace

import networkx as nx
import pytest
import torch

import causal_botorch as cb
from causal_botorch.decision.case import Case


@pytest.mark.parametrize("seed", range(4))
def test_experiments_just_past_a_limit_lead_to_a_setting_just_inside_it(seed):
    generator = torch.Generator().manual_seed(seed)
    tried = 0.3 + 0.4 * torch.rand(1, 4, generator=generator, dtype=torch.float64)
    tried[0, 0] = 0.51

    def two_draws(X):
        # Tar is only known near what was tried, and there the limit allows a first dose of up to 0.5.
        away = (X - tried)[:, 1:].square().sum(-1)
        tar, doubt = (6 * X[:, 0] - 3).exp(), 0.001 + 0.45 * (1 - (-away / 0.005).exp())
        return torch.stack([torch.stack([X[:, 0], tar + sign * doubt], -1) for sign in (1, -1)])

    model = cb.DAGBLRModel(nx.empty_graph(["made", "tar"], nx.DiGraph), levers={k: {"made": 1.0} for k in "abcd"})
    solver = Case(model, {"made": cb.Maximize(), "tar": cb.AtMost(1.0)}, cb.Box(0, 1), None, "").solver
    best = replace(solver, tried=tried).for_system(two_draws)
    assert 0.49 < best[0] <= 0.5


@pytest.mark.parametrize("space", [cb.Box(0, 1), cb.Box(0, 1, step={"y": 0.01})])
def test_the_recommendation_keeps_a_margin_from_the_limit(space):
    graph, target = nx.empty_graph(["y"], nx.DiGraph), {"y": [cb.Maximize(), cb.AtMost(5.6)]}
    Y = torch.linspace(4.5, 5.5, 21, dtype=torch.float64)[:, None]
    case = Case(cb.DAGBLRModel(graph, torch.zeros_like(Y), Y), target, space, None, "")
    assert 0.4 < case.solver.on_average(case.beliefs) < 0.52


def test_where_no_setting_is_safe_a_fair_chance_beats_a_hopeless_one_with_a_long_tail():
    normals = torch.special.ndtri((torch.arange(64, dtype=torch.float64) + 0.5) / 64)[:, None]

    def draws(X):
        # At 0 the waste is just over its limit and well known. At 1 it is surely far over, by an unknown factor.
        waste = 1.02 + 0.02 * normals + 3 * X[:, 0] * (1.5 * normals).exp()
        return torch.stack([X[:, 0].expand_as(waste), waste], -1)

    model = cb.DAGBLRModel(nx.empty_graph(["made", "waste"], nx.DiGraph), levers={"a": {"made": 1.0}})
    solver = Case(model, {"made": cb.Maximize(), "waste": cb.AtMost(1.0)}, cb.Box(0, 1), None, "").solver
    assert solver.for_system(draws)[0] < 0.05
