"""A process through Ax, and Ax as services run it."""

import networkx as nx
import pytest
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax.core.arm import Arm
from ax.core.parameter_constraint import ParameterConstraint

import causal_botorch as cb
from causal_botorch.ax import (
    attach_samples,
    campaign_from_client,
    causal_generation_strategy,
    complete_trial_with_samples,
    configure_client,
    recommended_parameters,
)

from .. import process

LINE = nx.DiGraph([("x", "gain"), ("x", "tox")])


def on_a_line(objective="gain", constraints=None, points=(), **options):
    client = Client()
    client.configure_experiment([RangeParameterConfig("x", (0.0, 1.0), "float")])
    client.configure_optimization(objective, constraints)
    client.set_generation_strategy(causal_generation_strategy(LINE, seed=0, **options))
    for x in points:
        client.complete_trial(client.attach_trial({"x": x}), {"gain": x, "tox": 1 + x})
    return client


@pytest.mark.slow
def test_a_problem_with_a_choice_a_mixture_and_a_context():
    client = Client()
    lower, upper = process.BOUNDS
    space = cb.Box(
        lower | {"humidity": 30},
        upper | {"humidity": 70},
        None,
        {"heat": 5},
        (),
        process.SPACE.choices,
        ["a + b + c == 1"],
    )
    configure_client(client, process.problem(space=space), seed=0)
    for run in process.runs().to_dict("records"):
        attach_samples(client, {name: run[name] for name in [*process.LEVERS, "humidity"]}, run)
    best = {"solvent": "MeCN", "a": 1, "b": 0, "c": 0}
    assert recommended_parameters(client) == pytest.approx(best | {"heat": 105}, abs=1e-6)
    assert recommended_parameters(client, {"humidity": 60.0}) == pytest.approx(
        best | {"heat": 110, "humidity": 60}, abs=1e-6
    )
    (arm,) = client.get_next_trials(1, fixed_parameters={"humidity": 35.0}).values()
    assert (
        arm["humidity"] == 35
        and arm["a"] + arm["b"] + arm["c"] == pytest.approx(1)
        and arm["solvent"] in process.SOLVENTS
    )


@pytest.mark.slow
def test_axs_own_equality_is_kept_and_a_choice_can_be_fixed():
    client, names = Client(), ["a", "b", "c", "site"]
    site = ChoiceParameterConfig("site", ["old", "new", "far"], "str", is_ordered=False)
    client.configure_experiment([*(RangeParameterConfig(name, (0.0, 1.0), "float") for name in "abc"), site])
    client._experiment.search_space.add_parameter_constraints([ParameterConstraint(equality="a + b + c == 1")])
    client.configure_optimization("y")
    client.set_generation_strategy(causal_generation_strategy(nx.DiGraph((name, "y") for name in names), seed=0))
    for index, arm in client.get_next_trials(9).items():
        assert arm["a"] + arm["b"] + arm["c"] == pytest.approx(1, abs=1e-9) and min(arm[name] for name in "abc") > 0
        client.complete_trial(index, {"y": arm["b"] + (arm["site"] == "old")})
    assert recommended_parameters(client, {"site": "new"}) == pytest.approx(
        {"a": 0, "b": 1, "c": 0, "site": "new"}, abs=1e-6
    )


@pytest.mark.slow
def test_whole_numbers_keep_a_constraint_however_wide_their_range():
    client = Client()
    client.configure_experiment(
        [RangeParameterConfig(name, (0, 3_000_000), "int") for name in "ab"], ["3*a + 7*b <= 1000003"]
    )
    client.configure_optimization("y")
    client.set_generation_strategy(causal_generation_strategy(nx.DiGraph([("a", "y"), ("b", "y")]), seed=0))
    for index, arm in client.get_next_trials(5).items():
        client.complete_trial(index, {"y": arm["a"] + 2.4 * arm["b"]})
    best = recommended_parameters(client)
    assert 999_980 < 3 * best["a"] + 7 * best["b"] <= 1_000_003


def test_trials_are_safe_from_the_first_safe_one_on():
    client = on_a_line(constraints=["tox <= 1.5"], safety=0.9)
    with pytest.raises(cb.InputError, match="safe run"):
        client.get_next_trials(1)
    client.complete_trial(client.attach_trial({"x": 0.1}), {"gain": 0.1, "tox": 1.1})
    assert all(arm["x"] < 0.46 for arm in client.get_next_trials(3).values())


@pytest.mark.slow
def test_the_recommendation_reaches_the_thresholds():
    client = on_a_line("gain, -tox", ["gain >= 0.4", "tox <= 1.8"], (0.1, 0.3, 0.5, 0.7, 0.9))
    assert 0.4 <= recommended_parameters(client)["x"] <= 0.8 and campaign_from_client(client).problem.pareto


@pytest.mark.slow
@pytest.mark.parametrize("end", ["mark_trial_failed", None])
def test_a_baseline_and_the_best_arm_come_only_from_finished_trials(end):
    client = on_a_line(constraints=["tox <= 1.25*baseline"])
    spoiled = client.attach_baseline({"x": 0.2})
    client.attach_data(spoiled, {"gain": 0.2, "tox": 2.4}, progression=1)
    if end:
        getattr(client, end)(spoiled)
    for x in (0.2, 0.1, 0.3, 0.45, 0.7, 1.0):
        client.complete_trial(client.attach_trial({"x": x}), {"gain": x, "tox": 1 + x})
    client.attach_data(client.attach_trial({"x": 0.48}), {"gain": 0.48, "tox": 1.48})
    assert recommended_parameters(client)["x"] == pytest.approx(0.5, abs=0.02)
    assert client.get_best_parameterization()[0] == {"x": 0.45}


def test_an_early_reading_is_not_a_final_result():
    client = on_a_line(points=(0.0, 0.2, 0.4, 0.6))
    client.attach_data(client.attach_trial({"x": 1.0}), {"gain": 0.1, "tox": 1.0}, progression=1)
    assert client.predict([{"x": 1.0}])[0]["gain"][0] == pytest.approx(1, abs=0.05)


def test_batches_that_share_the_status_quo_are_blocks():
    client = on_a_line()
    experiment = client._experiment
    experiment.status_quo = Arm({"x": 0.5}, name="status_quo")
    for points, offset in (((0.7, 0.85, 1.0), 0), ((0.0, 0.15, 0.3), 2)):
        trial = experiment.new_batch_trial(should_add_status_quo_arm=True)
        trial.add_arms_and_weights([Arm({"x": x}) for x in points])
        samples = {arm.name: {"gain": arm.parameters["x"] + offset, "tox": 1.0} for arm in trial.arms}
        complete_trial_with_samples(client, trial.index, samples)
    assert recommended_parameters(client)["x"] > 0.95
