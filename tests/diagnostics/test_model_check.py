import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import causal_botorch as cb
from causal_botorch.diagnostics import model_check

GRAPH = nx.DiGraph([("a", "b", {"weight": 1.0}), ("b", "c", {"weight": -2.0}), ("a", "d", {"weight": 0.5})])
LABELS = {"up": {"a": 2.0}, "down": {"b": -2.0}, "hold": {"c": cb.Clamp(3.0)}}


def campaign(effects=LABELS, graph=GRAPH, n=150, seed=0, **options):
    system = cb.LinearGaussianSystem(GRAPH, levers=effects, seed=seed)
    result = cb.Campaign(cb.Problem(graph, {"c": 1.0}, LABELS, cb.Pool(), **options), seed=0)
    for setting in ({}, {"up": 1}, {"down": 1}, {"hold": 1}):
        result.observe(setting, system.sample(setting, n))
    return result


def warned(result):
    with pytest.warns(cb.CausalBotorchWarning) as caught:
        messages = result.check().warnings
    assert messages == [str(warning.message) for warning in caught]
    return "\n".join(messages)


@pytest.mark.parametrize("learn_effects", [True, False])
def test_a_true_model_passes(learn_effects):
    check = campaign(n=1000, learn_effects=learn_effects).check()
    assert check.warnings == []
    assert check.variables["rows"].to_dict() == {"a": 4000, "b": 4000, "c": 3000, "d": 4000}
    assert not check.variables["left_out"].any()
    assert_allclose(check.variables["coverage"], 0.95, atol=0.012)
    # The lever adds a variance of 3/4 to a, and d inherits a quarter of a's.
    assert_allclose(check.variables["r2"][["a", "d"]], [0.75 / 1.75, 1 - 1 / (1 + 1.75 / 4)], atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_few_samples_raise_no_false_alarm(seed):
    assert campaign(n=seed + 2, seed=seed).check().warnings == []


@pytest.mark.parametrize("learn_effects", [True, False])
def test_a_false_label_is_named_and_shown_beside_the_estimate(learn_effects):
    result = campaign({**LABELS, "down": {"b": 1.0, "d": 2.0}}, learn_effects=learn_effects)
    text = warned(result)
    assert "'down' is meant to shift 'b' by -2" in text and "'down' moves 'd'" in text and "'up'" not in text
    table = result.effects().set_index(["lever", "variable"])
    assert table["nominal"].to_dict() == {("up", "a"): 2, ("down", "b"): -2, ("down", "d"): 0}
    assert_allclose(table["estimate"], [2, 1, 2], atol=0.25)
    assert ((table["lower"] < table["estimate"]) & (table["upper"] - table["lower"] < 0.5)).all()


def test_a_clamp_that_does_not_hold_is_named():
    assert "'hold' is meant to clamp 'c' at 3" in warned(campaign({**LABELS, "hold": {"c": 1.0}}))


def test_a_missing_edge_is_named():
    graph = GRAPH.copy()
    graph.remove_edge("a", "d")
    assert "'a' and 'd' move together" in warned(campaign(graph=graph))


def test_a_noise_variance_that_is_too_small_shows_in_the_coverage():
    assert "intervals for 'b' hold only" in warned(campaign(noise_variance={"a": 1, "b": 0.2, "c": 1, "d": 1}))


def test_too_many_combined_levers_are_left_unchecked(monkeypatch):
    monkeypatch.setattr(model_check, "_MOST_WORK", 1)
    result = campaign(learn_effects=False)
    result.observe({"up": 1, "down": 1}, np.zeros(4))
    assert "nominal effects were not checked" in warned(result)


def test_no_data_is_an_error_for_the_check_alone():
    empty = cb.Campaign(cb.Problem(GRAPH, {"c": 1.0}, LABELS, cb.Pool()))
    assert list(empty.effects()["estimate"]) == [2, -2]
    with pytest.raises(cb.InputError, match="at least 2 samples"):
        empty.check()
