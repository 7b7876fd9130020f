"""Choices, constraints, contexts, safe experiments and several objectives."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import causal_botorch as cb

from .. import process

pytestmark = pytest.mark.slow

LINE = nx.DiGraph([("x", "y"), ("x", "z")])


@pytest.fixture(scope="module")
def campaign():
    return process.campaign()


@pytest.mark.parametrize(("humidity", "heat"), [(40, 90), (60, 110), (None, 105)])
def test_the_recommendation_is_the_optimum_for_a_context_or_on_average(campaign, humidity, heat):
    context = {} if humidity is None else {"humidity": humidity}
    best = campaign.recommend(context=context)
    assert best.setting == pytest.approx({"solvent": "MeCN", "a": 1, "b": 0, "c": 0, "heat": heat, **context}, abs=1e-6)
    assert best.objective == pytest.approx(campaign.predict(best.setting)["mean"]["y"])
    assert "'solvent': 'MeCN'" in repr(best)


def test_a_prediction_with_no_context_is_the_average_of_those_seen(campaign):
    setting = {"solvent": "THF", "a": 0.5, "b": 0.25, "c": 0.25, "heat": 100}
    expected = np.mean([process.truth(**setting, humidity=value)["y"] for value in process.runs()["humidity"]])
    assert abs(expected - 0.25) > 0.1 and campaign.predict(setting)["mean"]["y"] == pytest.approx(expected, abs=0.03)


def test_suggestions_have_the_given_context_and_are_assessed(campaign):
    (setting,) = campaign.suggest(context={"humidity": 55})
    assert setting["humidity"] == 55 and setting["a"] + setting["b"] + setting["c"] == pytest.approx(1, abs=1e-9)
    table = campaign.assess(pd.DataFrame([setting, setting | {"heat": 140}], index=["next", "hot"]))
    assert list(table) == ["y", "z", "probability_feasible", "probability_of_success"]
    assert table.loc["hot"].tolist()[1:] == pytest.approx([1.4, 0, 1], abs=0.01)
    assert campaign.check().warnings == []


def test_an_input_that_is_left_out_is_named():
    campaign = cb.Campaign(process.problem())
    with pytest.warns(cb.CausalBotorchWarning) as caught:
        campaign.observe({"a": 1.0}, {"y": 1.0, "z": 1.0})
    context, inputs = (str(warning.message) for warning in caught)
    assert "context 'humidity'" in context and "no value of 'solvent', 'heat'." in inputs


def test_a_pools_actions_may_have_text_and_a_context():
    actions = [{"solvent": name, "heat": heat} for name in process.SOLVENTS for heat in (80, 100, 120)]
    graph = nx.DiGraph((name, "y") for name in ("solvent", "heat", "humidity"))
    problem = cb.Problem(graph, {"y": cb.Maximize()}, ["solvent", "heat"], cb.Pool(actions), context=["humidity"])
    campaign = cb.Campaign(problem, seed=0)
    for humidity in (45, 55) * 5:
        (setting,) = campaign.suggest(context={"humidity": humidity})
        assert {name: setting[name] for name in ("solvent", "heat")} in actions
        campaign.observe(setting, {"y": process.truth(a=0, b=0, c=1, **setting)["y"]})
    best = campaign.recommend()
    assert best.setting == {"solvent": "MeCN", "heat": 100} and best.actions.index[0] == "solvent=MeCN+heat=100"


def random_space(rng):
    names = list("abcd")
    lower = dict(zip(names, rng.choice([0.0, 0.5, -2.0], 4), strict=True))
    upper = {name: low + rng.choice([1.0, 4.0]) for name, low in lower.items()}
    step = {name: 0.25 for name in names if rng.random() < 0.4}
    inside = {name: low + 0.25 * rng.integers(1, 4) for name, low in lower.items()}
    constraints = [f"a + b + c == {inside['a'] + inside['b'] + inside['c']}"] * (rng.random() < 0.6)
    constraints += [f"2 * d - a <= {2 * inside['d'] - inside['a'] + 0.1}"] * (rng.random() < 0.6)
    log = [name for name in names if lower[name] > 0 and rng.random() < 0.5]
    return cb.Box(lower, upper, None, step, log, {"kind": list("pqr")[: rng.integers(1, 4)]}, constraints)


@pytest.mark.parametrize("seed", range(10))
def test_nothing_is_suggested_or_recommended_outside_a_random_space(seed):
    rng = np.random.default_rng(seed)
    space, levers = random_space(rng), [*"abcd", "kind"]
    target = {"y": cb.Maximize()} if seed % 2 else {"y": 1.0}
    problem = cb.Problem(
        nx.DiGraph((name, "y") for name in levers), target, levers, space, mechanisms="linear" if seed > 3 else "auto"
    )
    campaign = cb.Campaign(problem, "random" if seed > 7 else "auto", seed=seed)
    settings = campaign.suggest(9)
    for setting in settings:
        campaign.observe(setting, {"y": setting["a"] * setting["d"] + (setting["kind"] == "q") + rng.normal() / 10})
    for setting in [*settings, *campaign.suggest(), campaign.recommend().setting]:
        assert setting["kind"] in space.choices["kind"]
        assert all(space.lower[name] <= setting[name] <= space.upper[name] for name in "abcd")
        assert all(setting[name] % 0.25 == 0 for name in space.step or ())
        for text in space.constraints:
            left, sign, right = text.replace(" == ", "|==|").replace(" <= ", "|<=|").split("|")
            excess = eval(left, dict(setting)) - float(right)
            assert (abs(excess) if sign == "==" else excess) < 1e-9
    assert len({setting["a"] for setting in settings}) > 1


def safe_campaign(space=None):
    target = {"y": cb.Maximize(), "z": cb.AtMost(0.5)}
    return cb.Campaign(cb.Problem(LINE, target, ["x"], space or cb.Box(0, 1), safety=0.9), seed=0)


@pytest.mark.parametrize("space", [cb.Box(0, 1), cb.Pool([{"x": x / 40} for x in range(41)])], ids=["box", "pool"])
def test_the_safe_region_grows_from_a_safe_run_to_the_limit(space):
    campaign, rng = safe_campaign(space), np.random.default_rng(0)
    with pytest.raises(cb.InputError, match="Observe a safe run first"):
        campaign.suggest()
    campaign.observe({"x": 0.9}, {"y": 0.9, "z": 0.81})
    with pytest.raises(cb.InputError, match="Observe a safe run first"):
        campaign.suggest()
    campaign.observe({"x": 0.1}, {"y": 0.1, "z": 0.01})
    tried = []
    for _ in range(9):
        (setting,) = campaign.suggest()
        assert campaign.assess([setting])["probability_feasible"][0] >= 0.9
        tried.append(x := setting.get("x", 0))
        campaign.observe(setting, {"y": x, "z": x * x + 0.005 * rng.normal()})
    assert 0.66 < max(tried) < 0.715


def test_the_frontier_has_the_trade_offs_within_the_thresholds_and_the_recommendation():
    target = {"y": [cb.Maximize(), cb.AtLeast(0.3)], "z": cb.Minimize()}
    graph = nx.DiGraph([*LINE.edges, ("waste", "z")])
    campaign = cb.Campaign(cb.Problem(graph, target, ["x", "waste"], cb.Box(0, 1), pareto=True), seed=0)
    for x, waste in np.random.default_rng(0).random((12, 2)):
        campaign.observe({"x": x, "waste": waste}, {"y": x, "z": x * x + waste})
    table, best = campaign.frontier(), campaign.recommend().setting
    assert list(table)[:4] == ["x", "waste", "y", "z"] and len(table) > 15 and table["waste"].median() == 0
    assert (table["y"].diff()[1:] < 0).all() and (table["z"].diff()[1:] < 0).all()
    assert table["y"].min() == pytest.approx(0.3, abs=0.01) and table["y"].max() == pytest.approx(1, abs=0.01)
    assert table.loc[(table["y"] - table["z"]).idxmax(), "x"] == pytest.approx(best["x"], abs=0.02) == 0.5
    (setting,) = campaign.suggest()
    assert setting["waste"] < 0.02 and setting["x"] > 0.29


def box(**options):
    return cb.Problem(process.GRAPH, process.TARGET, process.LEVERS, cb.Box(0, 1, **options))


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: box(constraints=["a + b == 1", "a + b >= 1.5"]), "'a . b >= 1.5' cannot hold together.*'a . b == 1'"),
        (lambda: box(constraints=["a + b == 0.25"], step={"a": 0.1, "b": 0.1}), "'a . b == 0.25' cannot hold"),
        (lambda: box(constraints=["a * b == 1"]), "is not linear"),
        (lambda: box(constraints=["abs(a) == 1"]), "is not linear"),
        (lambda: box(constraints=["a < 1"]), "one of <=, >= and =="),
        (lambda: box(constraints=["haet <= 1"]), "'haet'. Did you mean 'heat'"),
        (lambda: box(constraints="a <= 1"), "list of texts"),
        (lambda: box(choices={"solvent": []}), "choices of 'solvent' are empty"),
        (lambda: box(choices={"solvent": "THF"}), "must be a list"),
        (lambda: box(choices={"solvnet": ["a", "b"]}), "Did you mean 'solvent'"),
        (lambda: process.problem(context=["heat"]), "'heat', which is a lever"),
        (lambda: process.problem(context=["damp"]), "unknown node 'damp'"),
        (lambda: process.problem(space=cb.Ball()), "needs a Box or a Pool"),
        (lambda: process.problem(target={"y": 1}, safety=0.9), "it has none"),
        (lambda: process.problem(safety=90), "between 0 and 1"),
        (lambda: process.problem(pareto=True), "at least two"),
        (lambda: cb.Campaign(process.problem()).suggest(context={"heat": 90}), "'heat', which is no context"),
        (lambda: cb.Campaign(process.problem()).predict({"solvent": "DMF"}), "'DMF' is none of the choices"),
    ],
)
def test_bad_arguments_name_their_cause(build, cause):
    with pytest.raises(cb.InputError, match=cause):
        build()


@pytest.mark.parametrize("extra", ["a + b + c + d == 1", "2 * a + 2 * b == 1", "a + b - c - d == 0"])
def test_an_equality_that_follows_from_the_others_changes_no_suggestion(extra):
    def first_runs(*constraints):
        space = cb.Box(0, 1, constraints=["a + b == 0.5", "c + d == 0.5", *constraints])
        problem = cb.Problem(nx.DiGraph([(name, "y") for name in "abcd"]), {"y": cb.Maximize()}, list("abcd"), space)
        return [list(setting.values()) for setting in cb.Campaign(problem, seed=0).suggest(4)]

    np.testing.assert_allclose(first_runs(extra), first_runs(), atol=1e-9)
