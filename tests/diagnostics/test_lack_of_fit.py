"""The tests of straight lines, against plain least squares, and what the model check makes of them."""

import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import causal_botorch as cb
from causal_botorch.models.by_setting import BySetting
from causal_botorch.models.lack_of_fit import LackOfFit

from .. import labs


def lack_of_fit(graph, levers, X, Y, learn_effects=False):
    X, Y = torch.as_tensor(X), torch.as_tensor(Y)
    belief = cb.DAGBLRModel(graph, X, Y, levers=levers, learn_effects=learn_effects).beliefs[0][1]
    data = BySetting.of(belief.dag, belief.levers, X, Y, torch.ones(len(X), dtype=torch.float64))
    return LackOfFit(data, belief, learn_effects=learn_effects)


def found(campaign):
    with warnings.catch_warnings(action="ignore"):
        return campaign.check().warnings


@pytest.mark.parametrize("gaps", [False, True])
def test_the_test_between_settings_is_the_textbook_one(gaps):
    rng, group = np.random.default_rng(0), np.repeat(np.arange(6), [3, 5, 4, 2, 6, 4])
    x = rng.normal(size=6)[group]
    a = x + rng.normal(size=24)
    b = a + 0.8 * x**2 + rng.normal(size=24)
    a[[1, 7]] = np.nan if gaps else a[[1, 7]]
    used = ~np.isnan(a)
    line, cells = (
        np.linalg.lstsq(np.c_[a, rest][used], b[used], rcond=None)[1][0] for rest in (np.ones(24), np.eye(6)[group])
    )
    dof = used.sum() - 7
    test = lack_of_fit(nx.DiGraph([("a", "b")]), {"x": {"a": 1.0}}, x[:, None], np.c_[a, b])
    assert test.between()[1] == pytest.approx(stats.f.sf((line - cells) / 5 / (cells / dof), 5, dof), rel=1e-6)


@pytest.mark.parametrize(("settings", "n"), [(25, 1), (12, 3)])
def test_a_linear_system_has_uniform_chances(settings, n):
    # Each of 400 variables is a trial of its own.
    rng, graph = np.random.default_rng(0), nx.DiGraph([("root", i) for i in range(400)])
    X = rng.uniform(-1, 1, (settings, 1)).repeat(n, 0)
    root = X + rng.normal(size=X.shape)
    test = lack_of_fit(
        graph, {"x": dict.fromkeys(graph, 1.0)}, X, np.c_[root, root + X + rng.normal(size=(len(X), 400))]
    )
    assert (test.overall() < 0.05).mean() < 0.075 and (test.curvature() < 0.05).mean() < 0.075
    assert n == 1 or stats.kstest(test.between(), "uniform").pvalue > 0.01


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rounding_in_noise_free_lines_is_no_evidence(dtype):
    x = np.linspace(-1, 1, 15).repeat(2)
    Y = np.c_[x / 3 + 100, (x / 3 + 100) * 0.7 - 3, 0 * x + 0.1].astype(dtype).astype(float)
    assert lack_of_fit(nx.path_graph("abc", nx.DiGraph), {"x": {"a": 1 / 3}}, x[:, None], Y).overall().min() > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("mechanisms", ["linear", "auto"])
@pytest.mark.parametrize(("n", "noise"), [(30, 0.3), (1, 0.0)])
def test_curvature_is_named_as_curvature_and_as_nothing_else(n, noise, mechanisms):
    problem = labs.saturating_problem(n_samples=n, mechanisms=mechanisms)
    (text,) = found(labs.explored(problem, lambda *a, **k: labs.saturating(*a, noise=noise, **k), 20))
    assert text.startswith("The response of 'b' is nonlinear") and ("Nonlinear mechanisms are in use" in text) == (
        mechanisms == "auto"
    )


def test_curvature_that_was_asked_for_is_no_finding():
    assert found(labs.explored(labs.reactor_problem(mechanisms="curved"), labs.reactor, 15)) == []


def linear_campaign(labels, *, drop=(), drift=0.0, variables=4):
    graph = nx.path_graph(range(variables), nx.DiGraph)
    nx.set_edge_attributes(graph, 0.9, "weight")
    system, rng = (
        cb.LinearGaussianSystem(graph, levers={"x": {0: 2.0}, "y": {2: -2.0}}, seed=0),
        np.random.default_rng(0),
    )
    graph.remove_edges_from(drop)
    campaign = cb.Campaign(cb.Problem(graph, {3: 1.0}, labels, cb.Box(-1, 1)), seed=0)
    for x, y in rng.uniform(-1, 1, (15, 2)):
        offset = pd.Series({3: drift * rng.normal()}).reindex(list(graph), fill_value=0.0)
        campaign.observe({"x": x, "y": y}, system.sample({"x": x, "y": y}, 30) + offset)
    return campaign


@pytest.mark.slow
@pytest.mark.parametrize("labels", [{"x": {}, "y": {}}, {"x": [0], "y": [2]}, {"x": {0: 2.0}, "y": {}}])
def test_an_unlabelled_lever_may_have_an_effect(labels):
    assert found(linear_campaign(labels)) == []


def test_an_effect_away_from_where_a_lever_acts_is_named():
    (warning,) = found(linear_campaign({"x": [0], "y": [1]}))
    assert warning.startswith("2 seems to depend on 'y', which the graph does not show.")


def test_a_missing_edge_and_drift_are_not_called_curved():
    labels = {"x": {0: 2.0}, "y": {2: -2.0}}
    text = " ".join(found(linear_campaign(labels, drop=[(0, 1)])))
    assert "0 and 1 move together" in text and "nonlinear" not in text
    assert "lack of fit to the means of 3 " in found(linear_campaign(labels, drift=1.0))[0]


def test_many_faults_give_few_warnings_with_the_largest_of_each_kind_first():
    texts = found(
        linear_campaign({"x": {0: 1.0}, "y": {2: 2.0}}, drop=[(k, k + 1) for k in range(3, 11)], variables=12)
    )
    assert len(texts) == 6 and texts[-1].startswith("There are ")
    assert texts[0].startswith("Lever 'y' is meant") and "move together" in texts[1]
