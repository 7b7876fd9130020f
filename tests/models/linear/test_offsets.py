"""A line with an intercept predicts the same wherever its doses and measurements have their zero."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import causal_botorch as cb
from causal_botorch.models.base import with_fantasy_rows

from ...reference import T, regress

INPUTS = {"graph": nx.DiGraph([("a", "m"), ("b", "m"), ("m", "y")]), "levers": ["a", "b"]}
NOMINAL = {"graph": nx.DiGraph([("m", "y")]), "levers": {"a": {"m": 1.5}, "b": {"m": -1.0}}, "learn_effects": True}
UNKNOWN = NOMINAL | {"graph": cb.UnknownGraph(["m", "y"])}


def rows(*, is_b_constant=False):
    rng = np.random.default_rng(0)
    X = rng.random((12, 2))
    if is_b_constant:
        X[:, 1] = 0.5
    m = X @ [2, -1] + 0.05 * rng.normal(size=12)
    return X, np.c_[m, 3 * m + 0.05 * rng.normal(size=12)]


def predicted(system, mechanisms, X, Y, dose_offset=0.0, value_offset=0.0, **columns):
    space = cb.Box(dose_offset, dose_offset + 1)
    campaign = cb.Campaign(cb.Problem(target={"y": cb.Maximize()}, space=space, mechanisms=mechanisms, **system))
    runs = pd.DataFrame(np.c_[X + dose_offset, Y + value_offset], columns=["a", "b", "m", "y"])
    campaign.observe_table(runs.assign(**columns))
    return campaign.predict({"a": 0.9 + dose_offset, "b": 0.1 + dose_offset}).loc["m"] - [value_offset, 0]


@pytest.mark.parametrize("is_b_constant", [False, True])
@pytest.mark.parametrize(
    ("system", "mechanisms"),
    [
        (INPUTS, "linear"),
        (INPUTS, {"m": "linear"}),
        (NOMINAL, "linear"),
        (NOMINAL, {"m": "linear"}),
    ],
)
def test_offsets_change_no_prediction(system, mechanisms, is_b_constant):
    X, Y = rows(is_b_constant=is_b_constant)
    plain = predicted(system, mechanisms, X, Y)
    assert plain["mean"] == pytest.approx(1.3 if is_b_constant and system is INPUTS else 1.7, abs=0.1)
    for offset in [{"dose_offset": 300}, {"dose_offset": 1e9}, {"value_offset": 1e9}]:
        assert_allclose(predicted(system, mechanisms, X, Y, **offset), plain, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:The blocks .* have no control")
@pytest.mark.parametrize("system", [INPUTS, NOMINAL])
def test_offsets_change_no_prediction_with_blocks(system):
    X, Y = rows()
    block = np.arange(12) % 2
    Y[:, 0] += block / 2
    plain = predicted(system, "linear", X, Y, block=block)
    assert_allclose(predicted(system, "linear", X, Y, 1e6, 1e6, block=block), plain, rtol=1e-3)


def test_offsets_change_no_prediction_with_an_unknown_graph():
    plain = predicted(UNKNOWN, "linear", *rows())
    assert_allclose(predicted(UNKNOWN, "linear", *rows(), 1e9, 1e9), plain, rtol=0.02)


@pytest.mark.parametrize("prior", ["auto", "paper"])
@pytest.mark.parametrize("last", [[], [[0, 0]], [[0, 5.0]]])
def test_doses_far_from_zero_are_a_direct_regression_row_by_row(prior, last):
    X, Y = rows()
    X = np.r_[X[len(last) :] + 5, np.reshape(last, (-1, 2))]
    model = cb.DAGBLRModel(**NOMINAL, prior=prior)
    for x, y in zip(X, Y, strict=True):
        model = model.condition_on_observations(T([x]), T([y]))
    belief = model._fit.belief
    precision = np.diag([1 if prior == "paper" else 1e-12, *1 / belief.effect_prior.variances[0][0]])
    m, M, _, _ = regress(np.c_[np.ones(12), X], Y[:, 0], precision, np.array([0, 1.5, -1]))
    assert_allclose([model.intercept_mean[0], *model.effect_mean[0]], m, atol=1e-3)
    at = T([[5.0, 0.0]])
    assert_allclose(belief.relative_variance(belief.mean(at), at)[0, 0], [1, 5, 0] @ M @ [1, 5, 0], rtol=1e-3)
    assert_allclose(belief.features(belief.mean(at), at)[0][0].square().sum(), [1, 5, 0] @ M @ [1, 5, 0], rtol=1e-3)


def test_levers_that_are_applied_in_turn_need_no_matrix():
    _, Y = rows()
    # With half of each variable missing, the first lever has more rows than any variable.
    Y[::2, 0] = Y[1::2, 1] = np.nan
    X = 5 * np.eye(2)[[0] * 9 + [1] * 3]
    model = cb.DAGBLRModel(**NOMINAL, train_X=T(X[:9]), train_Y=T(Y[:9]))
    model = model.condition_on_observations(T(X[9:]), T(Y[9:]))
    assert not len(model._fit.data.joint) and not model._fit.data.origin.any()
    assert_allclose(model.effect_mean, cb.DAGBLRModel(**NOMINAL, train_X=T(X), train_Y=T(Y)).effect_mean, atol=1e-9)


def test_draws_fantasies_and_saved_states_keep_their_digits():
    X, Y = map(T, rows())

    def summary(offset):
        model = cb.DAGBLRModel(**INPUTS)
        model.load_state_dict(cb.DAGBLRModel(**INPUTS, train_X=X[:10] + offset, train_Y=Y[:10]).state_dict())
        at = X[:2] + offset
        fantasies = with_fantasy_rows(model, X[10:] + offset, torch.stack([Y[10:], Y[10:] + 1]), X.new_ones(2))
        belief = model._fit.belief
        drawn, _ = belief.draw(torch.linspace(-1, 1, belief.draw_size).double()[None])
        return torch.cat([drawn(at), fantasies.posterior(at).mean, fantasies.posterior(at).variance])

    assert_allclose(summary(1e9), summary(0.0), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("offset", [0, 300, 1e6])
def test_a_pool_of_inputs_far_from_zero_finds_its_untried_best_action(offset):
    rng = np.random.default_rng(0)
    graph = nx.DiGraph([("a", "m"), ("b", "y"), ("m", "y")])
    pool = cb.Pool([{"a": offset + a, "b": offset + b} for a in (0, 0.5, 1) for b in (0, 0.5, 1)])
    campaign = cb.Campaign(cb.Problem(graph, {"m": 2.0, "y": 1.5}, ["a", "b"], pool, mechanisms="linear"), seed=0)
    for a, b in [(0, 0.5), (0.5, 0), (1, 1), (0, 1), (0.5, 0.5)]:
        m = 2 * a + 0.05 * rng.normal(size=4)
        campaign.observe({"a": offset + a, "b": offset + b}, {"m": m, "y": m - b + 0.05 * rng.normal(size=4)})
    assert dict(campaign.recommend().setting) == {"a": offset + 1, "b": offset + 0.5}
