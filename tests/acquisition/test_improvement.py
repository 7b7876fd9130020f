"""Our expected improvement and hypervolume improvement, against BoTorch's."""

import networkx as nx
import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.multi_objective.box_decompositions.dominated import DominatedPartitioning
from torch.testing import assert_close

import causal_botorch as cb
from causal_botorch.acquisition import improvement
from causal_botorch.acquisition.stock import constraints_of, objective_of
from causal_botorch.definition.target import Target

GRAPH = nx.DiGraph([("x", "m"), ("m", "y"), ("x", "z")])


def column(*values):
    return torch.tensor(values, dtype=torch.float64)[:, None]


def ours(model, target, X, pending=None, kind=improvement.Improvement, **options):
    return kind(model, target=target, space=cb.Box(0, 1), scale=None, X_pending=pending, X_baseline=X, **options)


@pytest.mark.parametrize("kind", [cb.DAGGPModel, cb.DAGBLRModel])
@pytest.mark.parametrize("pending", [None, column(0.55)])
def test_it_is_botorchs_criterion_times_the_share_learned(monkeypatch, kind, pending):
    monkeypatch.setattr(improvement, "_DRAWS", 4096)
    X = column(0.0, 0.05, 0.1, 0.2, 0.25, 0.35, 0.4, 1.0)
    Y = torch.cat([(2 * X).sin(), (2 * X).sin() ** 2, X], -1) + 0.03 * torch.randn(8, 3, dtype=torch.float64)
    model = kind(GRAPH, X, Y, levers=["x"])
    wanted = {"y": cb.Maximize(), "z": cb.AtMost(0.7)}
    target = Target(model.lever_table.variables, wanted, None, X.device)
    leader = X[-2:-1]
    sampler = SobolQMCNormalSampler(torch.Size([2048]), seed=0)
    best = model.posterior(leader).mean[0, 1]
    stock = qLogExpectedImprovement(model, best, sampler, objective_of(target), constraints=constraints_of(target))

    new = column(0.6, 0.64, 0.67)[:, None]
    expected = stock(new).exp()
    if pending is not None:
        expected = stock(torch.cat([pending.expand(3, 1, 1), new], 1)).exp() - stock(pending[None]).exp()
    # The variance of one sample is what `observation_noise` adds to the posterior's.
    noise = model.posterior(leader, observation_noise=True).variance - model.posterior(leader).variance
    variance = model.posterior(new).variance[:, 0]
    if pending is not None:
        pairs = model.posterior(torch.cat([pending.expand(3, 1, 1), new], 1)).rsample(torch.Size([4096]))
        variance = variance.minimum(pairs.diff(dim=-2).var(0)[:, 0])
    ratio = (variance / noise)[:, 1:].amax(-1)
    found = ours(model, wanted, X, pending, repeats=True)(new).exp()
    assert_close(found, expected * (1 - (1 + ratio).rsqrt()), rtol=0.25, atol=0)


def test_a_well_measured_setting_is_worth_more_to_an_experiment_with_more_samples():
    X = torch.linspace(0, 1, 40, dtype=torch.float64)[:, None]
    model = cb.DAGGPModel(nx.DiGraph([("x", "y")]), X, (3 * X).sin() + 0.1 * torch.randn_like(X), levers=["x"])
    few, many = (ours(model, {"y": cb.Maximize()}, X, n_samples=n)(column(0.5)[None]).exp() for n in (1, 10_000))
    assert few < 0.15 * many


@pytest.mark.parametrize("pending", [None, column(0.3, 0.6)])
def test_the_hypervolume_improvement_is_in_proportion_to_botorchs_exact_one(monkeypatch, pending):
    monkeypatch.setattr(improvement, "_DIRECTIONS", 256)
    monkeypatch.setattr(improvement.Improvement, "_log_share_learned", lambda self, means: 0.0)

    def truth(X):
        return torch.cat([X, 1 - X**2], -1)

    def volume(X):
        return DominatedPartitioning(torch.zeros(2, dtype=X.dtype), truth(X)).compute_hypervolume()

    X = torch.linspace(0, 1, 15, dtype=torch.float64)[:, None]
    model = cb.DAGGPModel(nx.DiGraph([("x", "a"), ("x", "b")]), X, truth(X), levers=["x"])
    target = {name: [cb.Maximize(), cb.AtLeast(0)] for name in "ab"}
    tried = column(0.1, 0.9)
    new = column(0.2, 0.45, 0.75)
    found = ours(model, target, tried, pending, improvement.HypervolumeImprovement)(new[:, None]).exp()
    known = tried if pending is None else torch.cat([tried, pending])
    exact = torch.stack([volume(torch.cat([known, x[None]])) - volume(known) for x in new])
    assert_close(found / found.sum(), exact / exact.sum(), rtol=0.1, atol=0)
