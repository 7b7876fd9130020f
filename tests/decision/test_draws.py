"""The recommender by draws, on systems whose best setting is known."""

from dataclasses import replace

import networkx as nx
import pytest
import torch

import causal_botorch as cb
from causal_botorch.decision.draws import solver as draws_solver
from causal_botorch.decision.feasibility import excess_at
from causal_botorch.decision.problem import DecisionProblem

NORMALS = torch.special.ndtri((torch.arange(256, dtype=torch.float64) + 0.5) / 256)[:, None]


@pytest.fixture
def best_by(monkeypatch):
    def best(draws, target, levers="a", tried=None):
        monkeypatch.setattr(draws_solver, "pointwise_draws", lambda beliefs, count: draws)
        model = cb.DAGBLRModel(nx.empty_graph(list(target), nx.DiGraph), levers={k: {"made": 1.0} for k in levers})
        problem = DecisionProblem(model, target, cb.Box(0, 1), None, "")
        solver = problem.solver if tried is None else replace(problem.solver, tried=tried)
        return solver.on_average(problem.beliefs)

    return best


@pytest.mark.parametrize("seed", range(4))
def test_experiments_just_past_a_limit_lead_to_a_setting_just_inside_it(best_by, seed):
    tried = 0.3 + 0.4 * torch.rand(1, 4, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    tried[0, 0] = 0.51

    def two_draws(X):
        # Tar is only known near what was tried, and there the limit allows a first dose of up to 0.5.
        away = (X - tried)[:, 1:].square().sum(-1)
        tar, doubt = (6 * X[:, 0] - 3).exp(), 0.001 + 0.45 * (1 - (-away / 0.005).exp())
        return torch.stack([torch.stack([X[:, 0], tar + sign * doubt], -1) for sign in (1, -1)])

    assert 0.49 < best_by(two_draws, {"made": cb.Maximize(), "tar": cb.AtMost(1.0)}, "abcd", tried)[0] <= 0.5


def test_where_no_setting_is_sure_a_fair_chance_beats_a_hopeless_one_with_a_long_tail(best_by):
    def draws(X):
        # At 0 the waste is just over its limit and well known. At 1 it is surely far over, by an unknown factor.
        waste = 1.02 + 0.02 * NORMALS + 3 * X[:, 0] * (1.5 * NORMALS).exp()
        return torch.stack([X[:, 0].expand_as(waste), waste], -1)

    assert best_by(draws, {"made": cb.Maximize(), "waste": cb.AtMost(1.0)})[0] < 0.05


def test_many_limits_are_kept_jointly_and_not_each_alone(best_by):
    errors = torch.stack([NORMALS[torch.randperm(256)] for _ in range(6)], -1)

    def draws(X):
        return torch.cat([X.expand(256, -1, -1), X + 0.1 * errors], -1)

    found = best_by(draws, {"made": cb.Maximize()} | {f"waste{k}": cb.AtMost(0.8) for k in range(6)})
    assert 0.95 <= (draws(found[None])[..., 1:] <= 0.8).all(-1).double().mean() < 0.985


def test_an_exactly_measured_setting_is_not_passed_over_for_a_slightly_better_guess(best_by):
    def draws(X):
        away = 1 - (-((X[:, 0] - 0.2) / 0.1).square()).exp()
        return (away * (0.01 + NORMALS))[..., None]

    tried = torch.tensor([[0.2]], dtype=torch.float64)
    assert best_by(draws, {"made": cb.Maximize()}, tried=tried)[0] == pytest.approx(0.2, abs=1e-3)


@pytest.mark.parametrize("space", [cb.Box(0, 1), cb.Box(0, 1, step={"y": 0.01})])
def test_the_recommendation_keeps_a_margin_from_the_limit(space):
    graph, target = nx.empty_graph(["y"], nx.DiGraph), {"y": [cb.Maximize(), cb.AtMost(5.6)]}
    Y = torch.linspace(4.5, 5.5, 21, dtype=torch.float64)[:, None]
    problem = DecisionProblem(cb.DAGBLRModel(graph, torch.zeros_like(Y), Y), target, space, None, "")
    assert 0.4 < problem.solver.on_average(problem.beliefs) < 0.52


@pytest.mark.parametrize("chance", [0.5, 0.95])
def test_no_excess_is_positive_exactly_where_the_joint_chance_is_reached(chance):
    violations = torch.randn(200, 300, 3).double() * torch.tensor([1, 100, 0.01]) - 3 * torch.rand(300, 1)
    violations[..., 1] -= 250
    is_reached = (violations <= 0).all(-1).double().mean(0) >= chance
    assert is_reached.any() and not is_reached.all()
    assert torch.equal((excess_at(chance, violations) <= 0).all(-1), is_reached)
