"""The search within limits, on systems whose best setting is known."""

from dataclasses import replace

import networkx as nx
import pytest
import torch

import causal_botorch as cb
from causal_botorch.acquisition.improvement import improvement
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
    best = replace(solver, landmarks=tried).best_of([(1.0, two_draws)])
    assert 0.49 < best[0] <= 0.5


@pytest.mark.parametrize(("space", "has_margin"), [(cb.Box(0, 1), False), (cb.Box(0, 1, step={"y": 0.01}), True)])
def test_an_experiment_must_beat_the_edge_of_the_limit_if_doses_are_continuous(space, has_margin):
    graph, target = nx.empty_graph(["y"], nx.DiGraph), {"y": [cb.Maximize(), cb.AtMost(0.6)]}
    Y = torch.linspace(-0.5, 0.5, 21, dtype=torch.float64)[:, None]
    model = cb.DAGBLRModel(graph, torch.zeros_like(Y), Y)
    case = Case(model, target, space, None, "")
    safe, bold = case.solver.on_average(case.beliefs), case.solver.without_margin(case.beliefs)
    assert 0.4 < safe < 0.52 and bold == pytest.approx(safe if has_margin else 0.6, abs=0.005)
    acqf = improvement(model, target=target, space=space, scale=None, X_pending=None)
    assert acqf.best_f.item() == pytest.approx(acqf.objective(bold[None, None]).item(), rel=0.01)
