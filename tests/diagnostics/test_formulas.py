"""Formulas that are undefined somewhere, or whose names have two meanings."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import causal_botorch as cb
from causal_botorch.campaign.loop import plan_of

UNIT = cb.Box(0, 1)


def doubts(text, space=UNIT, edges=(("a", "y"), ("b", "y")), levers=("a", "b"), known=None, **options):
    mechanisms = {"y": cb.Formula(text)} | (known or {})
    problem = cb.Problem(nx.DiGraph(edges), {"y": cb.Maximize()}, levers, space, mechanisms=mechanisms, **options)
    return plan_of(cb.Campaign(problem)).warnings()


@pytest.mark.parametrize(
    ("text", "space", "fault"),
    [
        ("b / a", UNIT, "divides by zero where 'a' is 0,"),
        ("1 / (a - 0.3137)", UNIT, "divides by zero where 'a' is 0.3137,"),
        ("1 / abs(a - 373.15)", cb.Box(300, 400), "divides by zero where 'a' is 373.1"),
        ("1 / ((a - 0.31)**2 + 5 * (b - 0.77)**2)", UNIT, "divides by zero where 'a' is 0.31 and 'b' is 0.77,"),
        ("1 / (a - 7)", cb.Box(1, 900, step={"a": 1}), "divides by zero where 'a' is 7,"),
        ("1 / (a - b)", cb.Pool([{"a": 1, "b": 2}, {"a": 3, "b": 3}]), "divides by zero where 'a' is 3 and 'b' is 3,"),
        ("a ** -2", cb.Box(-1, 2), "raises zero to a negative power"),
        ("a ** (1/3)", cb.Box(-8, -1), "power that is not whole"),
        ("log10(a)", UNIT, "log of a number that is not positive where 'a' is 0,"),
        ("log1p(a)", cb.Box(-1, 1), "log of a number that is not positive where 'a' is -1,"),
        ("sqrt((a - 0.5)**2 - 1e-6)", UNIT, "root of a negative number"),
        ("acos(a + b)", UNIT, "outside -1 to 1"),
        ("tan(a)", cb.Box(0, 2), "right angle where 'a' is 1.571,"),
        ("exp(1000 * a) / 2", UNIT, "overflows"),
        ("9**9**9 + a", UNIT, "overflows"),
    ],
)
def test_an_undefined_setting_is_found_and_named(text, space, fault):
    [message] = doubts(text, space)
    assert fault in message


@pytest.mark.parametrize(
    ("text", "space"),
    [
        ("sqrt(a) + a ** 0.5 + a ** b + asin(a)", UNIT),
        ("1 / (a*a - a + 0.26) + 1 / (a + 1e-9) + 1 / exp(-30 * a)", UNIT),
        ("1 / (1 + exp(500 * a))", UNIT),
        ("a / (a + b)", cb.Box(0, 1, constraints=["a + b >= 0.5"])),
        ("sqrt(1 - a - b)", cb.Box(0, 1, constraints=["a + b <= 1"])),
        ("1 / a + (-2) ** b", cb.Box(-3, 3, step={"a": 2, "b": 1})),
        ("log(a)", cb.Box(1e-15, 1, log=["a"])),
        ("e ** a * pi", UNIT),
    ],
)
def test_a_formula_that_is_defined_all_over_its_space_passes(text, space):
    assert doubts(text, space) == []


def test_the_search_goes_through_other_formulas_but_not_through_what_is_unknown():
    edges = [("a", "z"), ("z", "y"), ("b", "y")]
    [message] = doubts("b / z", edges=edges, known={"z": cb.Formula("a - 0.4")})
    assert "divides by zero where 'z' is" in message
    assert (
        doubts("b / z", edges=edges) == doubts("a / b", cb.Box({"a": 0}, {"a": 1}), levers=["a"], context=["b"]) == []
    )


@pytest.mark.parametrize(
    ("text", "options", "doubt"),
    [
        ("2 * e", {"edges": [("a", "e"), ("b", "y")]}, "taken as the constant 2.718"),
        ("e ** a", {"edges": [("a", "y"), ("b", "e"), ("e", "y")]}, "taken as the graph's 'e'"),
        ("2 * a", {"edges": [("a", "y")], "levers": {"a": ["y"]}}, "both a variable and a lever"),
        ("10 * b", {"space": cb.Box({"a": 0}, {"a": 1}, choices={"b": [2, 8]})}, "not as its options 2, 8"),
        ("2 * a-b", {"edges": [("a", "y"), ("b", "y"), ("a-b", "y")]}, "also the name of a cause"),
    ],
)
def test_a_name_with_two_meanings_is_named(text, options, doubt):
    [message] = doubts(text, **options)
    assert doubt in message


@pytest.mark.parametrize("text", ["a + e", "e ** 2", "`e` ** a"])
def test_a_cause_may_be_called_e(text):
    assert doubts(text, edges=[("a", "y"), ("b", "e"), ("e", "y")]) == []


def of_a_measured_cause(text):
    mechanisms = {"z": "linear", "y": cb.Formula(text)}
    graph = nx.DiGraph([("a", "z"), ("z", "y")])
    return cb.Campaign(cb.Problem(graph, {"y": cb.Maximize()}, ["a"], UNIT, mechanisms=mechanisms), seed=0)


def test_a_run_in_which_a_formula_is_undefined_is_named_and_has_no_value():
    campaign = of_a_measured_cause("1 / z")
    with pytest.warns(cb.CausalBotorchWarning, match="divides by zero in a run where 'z' is 0"):
        campaign.observe_table(pd.DataFrame({"a": [0, 1], "z": [0, 2]}))
    np.testing.assert_array_equal([seen.rows[0, 1] for seen in plan_of(campaign).observations], [np.nan, 0.5])


@pytest.mark.filterwarnings("ignore::causal_botorch.CausalBotorchWarning")
@pytest.mark.parametrize(
    ("text", "shift", "is_doubtful"), [("-log(z)", 0, True), ("1 / z", 0, True), ("1 / z", 2, False)]
)
def test_a_formula_that_the_predictions_leave_undefined_is_named(text, shift, is_doubtful):
    campaign = of_a_measured_cause(text)
    a = np.linspace(0.5, 1, 8)
    campaign.observe_table(pd.DataFrame({"a": a, "z": a - 0.3 + shift + 0.01 * np.cos(40 * a)}))
    _, said = plan_of(campaign).recommend(UNIT)
    assert any("that the model expects in the space" in message for message in said) == is_doubtful
