"""Our noisy expected improvement, against BoTorch's."""

import networkx as nx
import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.sampling import SobolQMCNormalSampler
from torch.testing import assert_close

import causal_botorch as cb
from causal_botorch.acquisition import noisy_improvement
from causal_botorch.acquisition.improvement import constraints_of, utility_of
from causal_botorch.decision.case import Case

GRAPH = nx.DiGraph([("x", "m"), ("m", "y"), ("x", "z")])


@pytest.mark.parametrize("kind", [cb.DAGGPModel, cb.DAGBLRModel])
@pytest.mark.parametrize("pending", [None, torch.tensor([[0.55]], dtype=torch.float64)])
def test_it_is_botorchs_criterion_within_a_tightened_limit(monkeypatch, kind, pending):
    monkeypatch.setattr(noisy_improvement, "_DRAWS", 4096)
    monkeypatch.setattr(noisy_improvement, "_LIMIT_SMOOTHING", 0.05)
    X = torch.tensor([0.0, 0.05, 0.1, 0.2, 0.25, 0.35, 0.4, 1.0], dtype=torch.float64)[:, None]
    Y = torch.cat([(2 * X).sin(), (2 * X).sin() ** 2, X], -1) + 0.03 * torch.randn(8, 3, dtype=torch.float64)
    model = kind(GRAPH, X, Y, levers=["x"])
    case = Case(model, {"y": cb.Maximize(), "z": cb.AtMost(0.7)}, cb.Box(0, 1), None, "")
    ours = noisy_improvement.NoisyImprovement(model, case, X, pending)
    margin = float(ours._margin)
    std = model.posterior(ours.incumbents[:3, None]).variance[..., 2].sqrt()
    assert margin == pytest.approx(1.5 * float(std.min()), rel=0.4)
    tightened = Case(model, {"y": cb.Maximize(), "z": cb.AtMost(0.7 - margin)}, cb.Box(0, 1), None, "")
    stock = qLogNoisyExpectedImprovement(
        model,
        X,
        SobolQMCNormalSampler(torch.Size([2048]), seed=0),
        utility_of(case.target),
        constraints=constraints_of(tightened.target, torch.ones(1)),
        prune_baseline=False,
        cache_root=False,
        X_pending=pending,
    )
    new = torch.tensor([0.6, 0.64, 0.67], dtype=torch.float64)[:, None, None]
    assert_close(ours(new).exp(), stock(new).exp(), rtol=0.1, atol=0)
