"""Conditions, constraints, derived parameters, fidelities and progressions, as Ax says them."""

import networkx as nx
import numpy as np
import pytest
from ax.adapter.cross_validation import cross_validate
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, DerivedParameterConfig, RangeParameterConfig
from ax.core.parameter import ChoiceParameter, ParameterType, RangeParameter

import causal_botorch as cb
from causal_botorch.ax import (
    campaign_from_client,
    causal_generation_strategy,
    configure_client,
    load_client,
    recommended_parameters,
    save_client,
)

from . import lab

pytestmark = [lab.quiet_ax, lab.quiet_sql]
AB = lab.ranges({"a": (0.0, 1.0), "b": (0.0, 1.0)})
EPOCHS = RangeParameterConfig("epochs", (1, 20), "int")
NESTED = [
    ChoiceParameterConfig("kind", ["net", "tree", "line"], "str", False, {"net": ["layers", "tag"], "tree": ["size"]}),
    ChoiceParameterConfig("layers", [1, 2, 4], "int", True, {4: ["a"], 2: ["act"]}),
    ChoiceParameterConfig("act", ["relu", "tanh", "elu"], "str", False),
    ChoiceParameterConfig("tag", ["v1"], "str", None, {"v1": ["b"]}),
    ChoiceParameterConfig("size", ["s", "m", "l"], "str", True, {"l": ["prune"]}),
    ChoiceParameterConfig("prune", [False, True], "bool", False, {True: ["depth"]}),
    RangeParameterConfig("depth", (2, 64), "int", scaling="log"),
    *AB,
    *lab.ranges({"flow": (1.0, 10.0), "time": (1.0, 10.0)}),
]


def one_line(configs, storage=None, changes=(), **arguments):
    """Every parameter acts on y, along a straight line unless the arguments say otherwise."""
    client = Client(storage)
    client.configure_experiment(configs, name="spaces")
    for parameter in changes:
        client._experiment.search_space.update_parameter(parameter)
    client.configure_optimization("y")
    arguments = {"problem": nx.DiGraph((config.name, "y") for config in configs), "mechanisms": "linear"} | arguments
    client.set_generation_strategy(causal_generation_strategy(seed=0, **arguments))
    return client


def reloaded(client, storage, folder):
    save_client(client, folder / "x.json")
    return Client.load_from_json_file(folder / "x.json"), load_client("spaces", storage)


@pytest.mark.slow
def test_nested_conditions_and_a_nonlinear_constraint_hold_and_are_stored(storage, tmp_path):
    client = one_line(NESTED, storage=storage, acquisition="random", constraints=["flow * time <= 20"])
    space = client._experiment.search_space
    trials = client.get_next_trials(24)
    assert all(space.check_membership(arm) and arm["flow"] * arm["time"] <= 20 for arm in trials.values())
    assert set().union(*trials.values()) >= {"act", "b", "depth"}
    for index in list(trials)[:4]:
        client.complete_trial(index, {"y": trials[index]["flow"] + trials[index].get("b", 0)})
    campaign = campaign_from_client(client)
    assert [setting.keys() for setting, _ in campaign.observations] == [trials[k].keys() - {"tag"} for k in range(4)]
    assert space.check_membership(best := recommended_parameters(client))
    for loaded in reloaded(client, storage, tmp_path):
        assert campaign_from_client(loaded).problem == campaign.problem and recommended_parameters(loaded) == best


def test_fixing_one_parameter_of_a_hierarchy_leaves_the_others_free():
    arms = one_line(NESTED, acquisition="random").get_next_trials(4, {"kind": "net", "b": 0.25}).values()
    assert {(arm["kind"], arm["b"]) for arm in arms} == {("net", 0.25)} and len({arm["flow"] for arm in arms}) == 4


def test_a_problems_conditions_become_axs():
    when = {"momentum": {"solver": ["sgd"]}, "drop": {"layers": [2]}, "layers": {"solver": ["sgd", "adam"]}}
    lower, upper = {"momentum": 0.5, "layers": 1, "drop": 0.1}, {"momentum": 1, "layers": 3, "drop": 0.5}
    box = cb.Box(lower, upper, step={"layers": 1}, choices={"solver": ["adam", "sgd", "lbfgs"]}, when=when)
    names = ["solver", *lower]
    problem = cb.Problem(nx.DiGraph((name, "y") for name in names), {"y": cb.Maximize()}, names, box)
    configure_client(client := Client(), problem, "random", seed=0)
    arms = client.get_next_trials(10).values()
    assert {("momentum" in arm, arm["solver"] == "sgd") for arm in arms} == {(True, True), (False, False)}
    assert {("drop" in arm, arm["layers"] == 2) for arm in arms} == {(True, True), (False, False)}

    flat = cb.Problem(problem.graph, problem.target, names, cb.Box(lower, upper, choices=box.choices))
    client.set_generation_strategy(causal_generation_strategy(flat))
    with pytest.raises(cb.InputError, match="'momentum' does not always apply"):
        client.get_next_trials(1)


def test_a_constraint_may_name_any_number_and_survives_rounding():
    wide = [RangeParameterConfig(name, (1, 3_000_000), "int") for name in "ab"]
    configs = [*wide, DerivedParameterConfig("c", "2 * b", "int"), ChoiceParameterConfig("k", [3.0], "float")]
    client = one_line(configs, problem=nx.DiGraph(["ay", "by"]), constraints=["k * a * a + c * c <= 1e12"])
    for index, arm in client.get_next_trials(4).items():
        client.complete_trial(index, {"y": (arm["a"] + arm["b"]) / 1e6})
    for arm in [*client.get_next_trials(2).values(), best := recommended_parameters(client)]:
        assert 3 * arm["a"] ** 2 + 4 * arm["b"] ** 2 <= 10**12
    assert 3 * best["a"] ** 2 + 4 * best["b"] ** 2 > 0.99e12


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"constraints": "a <= 1"}, "must be a list"),
        ({"constraints": ["a * b >= 2"]}, r"a \* b >= 2"),
        ({"constraints": ["a * c <= 2"]}, "'c'"),
        ({"fidelity": "a"}, "must be a dict"),
        ({"fidelity": {"c": 1}}, "fidelity names the unknown parameter 'c'"),
        ({"fidelity": {"a": 2}}, "full fidelity of 'a' is 2"),
        ({"cost": "a"}, "Pass Formula"),
        ({"cost": "seconds"}, "cost names the unknown variable 'seconds'"),
        (
            {
                "changes": [
                    ChoiceParameter("a", ParameterType.FLOAT, [0, 1], True, True, target_value=1, sort_values=True)
                ]
            },
            "it is a task",
        ),
    ],
)
def test_what_is_wrong_is_named(arguments, message):
    with pytest.raises(cb.InputError, match=message):
        one_line(AB, **arguments).get_next_trials(1)


def test_a_derived_parameter_is_a_node_and_an_edge_into_a_parameter_is_not_used():
    graph = nx.DiGraph([("a", "C"), ("C", "y"), ("y", "b")])
    client = one_line(
        [*AB, DerivedParameterConfig("c", "1 - a - 2 * b", "float")],
        problem=graph,
        parameters={"c": "C"},
        mechanisms={"y": cb.Formula("C ** 2")},
    )
    with pytest.warns(cb.CausalBotorchWarning, match="The edge 'y' -> 'b' is not used"):
        assert client.predict([{"a": 0.5, "b": 1.0, "c": -1.5}])[0] == {"y": pytest.approx((2.25, 0))}
    edges = campaign_from_client(client).edges()
    assert set(zip(edges["cause"], edges["effect"], strict=True)) == {("a", "C"), ("b", "C"), ("C", "y")}


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        {"fidelity": {"epochs": 20}, "cost": cb.Formula("epochs")},
        {
            "changes": [RangeParameter("epochs", ParameterType.INT, 1, 20, is_fidelity=True, target_value=20)],
            "cost": "s",
        },
    ],
)
def test_the_answer_is_at_full_fidelity_also_after_a_load(arguments, storage, tmp_path):
    graph = nx.DiGraph([("a", "y"), ("epochs", "y"), ("epochs", "s")])
    client = one_line([AB[0], EPOCHS], storage=storage, problem=graph, **arguments)
    for a, epochs in [(0.1, 2), (0.9, 3), (0.5, 8), (0.3, 5), (0.7, 1), (0.2, 9)]:
        client.complete_trial(client.attach_trial({"a": a, "epochs": epochs}), {"y": a - epochs / 10, "s": epochs})
    for one in (client, *reloaded(client, storage, tmp_path)):
        problem = campaign_from_client(one).problem
        assert (problem.fidelity, problem.cost) == ({"epochs": 20}, arguments["cost"])
        arm, predicted, index, _ = one.get_best_parameterization()
        assert (arm, index) == ({"a": 0.9, "epochs": 20}, 1) and predicted["y"][0] == pytest.approx(-1.1, abs=0.1)
    assert recommended_parameters(client) == {"a": 1, "epochs": 20}


def with_curves(client, arms, ends, stop):
    """y is a + 1 at the tenth step, and 0.1 higher for each step before that."""
    for arm, end in zip(arms, ends, strict=True):
        index = client.attach_trial(arm)
        for step in sorted({2, end}):
            client.attach_data(index, {"y": arm["a"] + 2 - step / 10}, progression=step)
        (stop if end == 2 else client.complete_trial)(index)


@pytest.mark.slow
@pytest.mark.parametrize("stop", ["mark_trial_early_stopped", "complete_trial"])
def test_an_early_reading_is_one_at_a_low_fidelity(stop, storage, tmp_path):
    client = one_line(AB[:1], storage=storage)
    with_curves(client, [{"a": a} for a in (0.0, 0.2, 0.4, 0.8, 0.9)], [2, 2, 2, 10, 10], getattr(client, stop))
    for one in (client, *reloaded(client, storage, tmp_path)):
        assert one.predict([{"a": 0.2}])[0]["y"][0] == pytest.approx(1.2, abs=0.05)
    for by_model in (True, False):
        assert client.get_best_parameterization(by_model)[0] == {"a": 0.9}
    assert list(lab.ask(client)[1]) == list(recommended_parameters(client)) == ["a"]
    for observed, predicted in cross_validate(client._generation_strategy.adapter):
        assert predicted.means == pytest.approx(observed.data.means, abs=0.3)


def test_a_parameter_that_sets_the_length_of_a_trial_is_its_progression():
    client = one_line([AB[0], EPOCHS])
    arms = [{"a": a, "epochs": epochs} for a, epochs in [(0.1, 10), (0.5, 5), (0.9, 15), (0.3, 20)]]
    with_curves(client, arms, [10, 5, 15, 2], client.mark_trial_early_stopped)
    campaign = campaign_from_client(client)
    assert [setting["epochs"] for setting, _ in campaign.observations] == [2, 10, 2, 5, 2, 15, 2]
    assert client.predict([{"a": 0.3, "epochs": 20}])[0]["y"][0] == pytest.approx(0.3, abs=0.1)


def test_a_stopped_trial_that_says_nothing_of_its_progression_is_left_out():
    client = one_line(AB)
    client.attach_data(index := client.attach_trial({"a": 0.5, "b": 0.5}), {"y": 1.0})
    client.mark_trial_early_stopped(index)
    with pytest.warns(cb.CausalBotorchWarning, match="Trial 0 was stopped early, so its values are not final"):
        campaign = campaign_from_client(client)
    assert not campaign.n_samples and not campaign.dataset.failures


@pytest.mark.parametrize(("run_at", "failures"), [(0.43, 0), (0.4, 0), (0.6, 1)])
def test_a_trial_that_is_run_at_a_rounded_setting_is_no_failure(run_at, failures):
    client = one_line(AB)
    client.mark_trial_abandoned(client.attach_trial({"a": 0.4321, "b": 0.5}))
    client.complete_trial(client.attach_trial({"a": run_at, "b": 0.5}), {"y": 1.0})
    assert len(campaign_from_client(client).dataset.failures) == failures


@pytest.mark.slow
def test_a_few_final_results_are_no_outliers_among_many_early_readings():
    client = one_line(AB[:1], mechanisms="auto")
    for a in np.linspace(0, 0.9, 12).tolist():
        index = client.attach_trial({"a": a})
        for step in (1,) if a < 0.7 else (1, 10):
            client.attach_data(index, {"y": (1 + a) * step / 10}, progression=step)
        (client.mark_trial_early_stopped if a < 0.7 else client.complete_trial)(index)
    assert client.predict([{"a": 0.2}])[0]["y"][0] == pytest.approx(1.2, abs=0.3)
