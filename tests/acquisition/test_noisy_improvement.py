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


@pytest.mark.slow
@pytest.mark.parametrize("kind", [cb.DAGGPModel, cb.DAGBLRModel])
@pytest.mark.parametrize("pending", [None, torch.tensor([[0.55]], dtype=torch.float64)])
def test_it_is_botorchs_criterion_within_a_tightened_limit_times_the_share_learned(monkeypatch, kind, pending):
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
    # The variance of one sample is what `observation_noise` adds to the posterior's, at the leading setting.
    leader = ours.incumbents[:1]
    noise = model.posterior(leader, observation_noise=True).variance - model.posterior(leader).variance
    ratio = (model.posterior(new).variance[:, 0] / noise)[:, 1:].amax(-1)
    assert_close(ours(new).exp(), stock(new).exp() * (1 - (1 + ratio).rsqrt()), rtol=0.2, atol=0)


def test_a_well_measured_setting_is_worth_more_to_an_experiment_with_more_samples():
    X = torch.linspace(0, 1, 40, dtype=torch.float64)[:, None]
    Y = (3 * X).sin() + 0.1 * torch.randn_like(X)
    model = cb.DAGGPModel(nx.DiGraph([("x", "y")]), X, Y, levers=["x"])
    case = Case(model, {"y": cb.Maximize()}, cb.Box(0, 1), None, "")
    new = torch.tensor([[[0.5]]], dtype=torch.float64)
    values = []
    for n_samples in (1, 10_000):
        torch.manual_seed(0)
        values.append(noisy_improvement.NoisyImprovement(model, case, X, None, n_samples=n_samples)(new).exp())
    assert values[0] < 0.15 * values[1]
