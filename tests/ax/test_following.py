"""Every answer follows the experiment as it is now."""

import networkx as nx
import numpy as np
import pytest
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig

import causal_botorch as cb
from causal_botorch.ax import (
    attach_samples,
    campaign_from_client,
    causal_generation_strategy,
    complete_trial_with_samples,
    configure_client,
    recommended_parameters,
    save_client,
)

from . import lab

pytestmark = lab.quiet_ax
GRAPH = nx.DiGraph([("x", "inner"), ("inner", "gain"), ("y", "gain"), ("x", "cost"), ("y", "cost")])
XY = lab.ranges({"x": (0.0, 1.0), "y": (0.0, 1.0)})


def measure(x, y):
    return {"inner": 2 * x, "gain": 2 * x + y, "cost": x + y}


def experiment(objective="gain", outcomes=None, configs=XY, graph=GRAPH, **options):
    client = Client()
    client.configure_experiment(configs)
    client.configure_optimization(objective, outcomes)
    client.set_generation_strategy(causal_generation_strategy(graph, seed=0, **options))
    return client


def on_a_grid(client, measure=measure):
    for x, y in np.ndindex(3, 3):
        arm = {"x": x / 2, "y": y / 2}
        client.complete_trial(client.attach_trial(arm), measure(**arm))
    return client


def answers(client):
    return [list(arm.values()) for arm in (client.get_best_parameterization()[0], recommended_parameters(client))]


@pytest.mark.slow
def test_objectives_constraints_bounds_and_disabled_parameters():
    client = on_a_grid(experiment())
    np.testing.assert_allclose(answers(client), [[1, 1]] * 2, atol=0.03)
    client.configure_optimization("gain", ["cost <= 1.1"])
    np.testing.assert_allclose(answers(client), [[1, 0], [1, 0.1]], atol=0.03)
    client.configure_optimization("-gain", ["2 * cost >= 0.9"])
    np.testing.assert_allclose(answers(client), [[0, 0.5], [0, 0.45]], atol=0.03)
    client.configure_optimization("gain - 1.5 * cost")
    client._experiment.search_space["x"].update_range(0.0, 0.6)
    np.testing.assert_allclose(answers(client), [[0.5, 0], [0.6, 0]], atol=0.03)
    client._experiment.disable_parameters_in_search_space({"y": 0.5})
    np.testing.assert_allclose(answers(client), [[0.5, 0.5], [0.6, 0.5]], atol=0.03)
    assert lab.ask(client)[1]["y"] == 0.5


@pytest.mark.slow
def test_a_constraint_that_is_relative_to_the_baseline():
    client = experiment()
    client.complete_trial(client.attach_baseline({"x": 0.25, "y": 0.25}), measure(0.25, 0.25))
    client.configure_optimization("gain", ["cost <= 1.2 * baseline"])
    assert list(recommended_parameters(on_a_grid(client)).values()) == pytest.approx([0.6, 0], abs=0.03)


def test_a_problem_obeys_outcome_constraints():
    client = lab.own(task=cb.Problem(lab.GRAPH, {"C": -0.5}, space=cb.Box(-1, 1)), outcomes=["assay_a <= -0.4"])
    attach_samples(client, {}, control := lab.measure({}, 400))
    best = campaign_from_client(client).recommend()
    assert best.probability_feasible > 0.9 and best.distance < 0.1
    assert control["A"].mean() + best.setting["A"] <= -0.4 - 1.5 * control["A"].sem()


def test_a_metric_that_never_comes_is_named_and_bypassed():
    def misspelled(x, y):
        return {name.replace("inner", "Inner"): value for name, value in measure(x, y).items()}

    client = on_a_grid(experiment(), misspelled)
    with pytest.warns(cb.CausalBotorchWarning, match="metric 'inner', but no result has it. Is 'Inner' meant"):
        assert list(recommended_parameters(client).values()) == pytest.approx([1, 1], abs=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": "gains"}, "objective on 'gains'.*Did you mean 'gain'"),
        ({"outcomes": ["price <= 1"]}, "outcome constraint on 'price'"),
        ({"outcomes": ["cost + price <= 1"]}, "outcome constraint on 'price'"),
        ({"configs": lab.ranges({"x": (0.0, 1.0), "Y": (0.0, 1.0)})}, "'Y' is no node of the graph. Is 'y' meant"),
    ],
)
def test_what_a_trusted_graph_cannot_honour_is_refused_before_the_first_trial(options, message):
    client = experiment(**options, trust_graph=True)
    with pytest.raises(cb.InputError, match=message):
        lab.ask(client)
    assert not client._experiment.trials


def test_distances_follow_a_new_target():
    client = lab.started()
    lab.step(client, 2)
    client.set_generation_strategy(causal_generation_strategy(cb.Problem(lab.GRAPH, {"A": 3.0}), seed=0))
    table = client.summarize()
    np.testing.assert_allclose(table["distance"], abs(table["mean_A"] - 3))


def test_a_ball_that_nobody_asked_for_is_pointed_out():
    client = lab.own(lab.ranges(dict.fromkeys(lab.PARAMETERS, (0.0, 5.0))), task=cb.Problem(lab.GRAPH, lab.TARGET))
    with pytest.warns(cb.CausalBotorchWarning, match="names no space, so doses stay within the unit ball"):
        lab.ask(client)


def test_whole_numbers_and_choices_as_a_problems_doses():
    doses = [
        RangeParameterConfig("dose_a", (-3, 3), "int"),
        ChoiceParameterConfig("dose_b", [-0.5, 0.1, 2.0], "float", is_ordered=True),
        *lab.ranges({"dose_c": (-1.0, 1.0)}),
    ]
    client = lab.own(doses, task=cb.Problem(lab.GRAPH, lab.SYSTEM.mean({"A": 2, "B": 0.1}), space=cb.Box(-3, 3)))
    attach_samples(client, {}, lab.measure({}, 400))
    assert all(client._experiment.search_space.check_membership(arm) for arm in client.get_next_trials(2).values())
    assert list(recommended_parameters(client).values())[:2] == [2, 0.1]


def test_an_abandoned_action_never_comes_again():
    client, seen = lab.started("auto", space=cb.Pool()), []
    for _ in range(3):
        index, arm = lab.ask(client)
        client.mark_trial_abandoned(index)
        attach_samples(client, {}, lab.CONTROL)
        seen.append(arm["action"])
    assert sorted(seen) == ["A", "B", "C"]
    with pytest.raises(cb.InputError, match="Every setting that is allowed was abandoned"):
        lab.ask(client)


@pytest.mark.parametrize("written", ["{:.1f}", "{:.3f}", "{:.2g}", "{:.7g}"])
def test_rounded_metrics_leave_the_samples(written):
    client = lab.started()
    client.attach_data(0, {f"mean_{name}": float(written.format(mean)) for name, mean in lab.CONTROL.mean().items()})
    lab.assert_same_belief(client, lab.by_hand(({}, lab.CONTROL)))


def test_a_problems_objective_limits_and_steps_become_those_of_ax():
    space = cb.Box({"A": 0, "B": 0.01, "C": 0}, {"A": 3, "B": 1, "C": 1}, step={"A": 1, "C": 0.5}, log=["B"])
    configure_client(client := Client(), cb.Problem(lab.GRAPH, {"B": cb.Maximize(), "C": cb.AtLeast(-1)}, space=space))
    config, known = client._experiment.optimization_config, client._experiment.search_space
    assert (config.objective.expression, len(config.outcome_constraints)) == ("objective", 1)
    assert (known["A"].python_type, known["B"].log_scale, known["C"].values) == (int, True, [0, 0.5, 1])
    attach_samples(client, {}, lab.CONTROL)
    assert known.check_membership(lab.ask(client)[1])
    assert client.summarize()["objective"][0] == pytest.approx(lab.CONTROL["B"].mean())


def test_blocks_are_kept_with_their_trials(tmp_path):
    client, campaign = Client(), cb.Campaign(lab.problem(space=cb.Pool()), seed=0)
    configure_client(client, campaign.problem, seed=0)
    for block, offset in ("I", 0.0), (("II", 2), 3.0):
        attach_samples(client, {}, lab.CONTROL + offset, block=block)
        index, arm = lab.ask(client)
        complete_trial_with_samples(client, index, lab.measure(arm) + offset, block=block)
        campaign.observe({}, lab.CONTROL + offset, block=block)
        campaign.observe({arm["action"]: 1}, lab.measure(arm) + offset, block=block)
    save_client(client, tmp_path / "x.json")
    (found,) = Client.load_from_json_file(tmp_path / "x.json").predict([{"action": "B"}])
    np.testing.assert_allclose([found[f"mean_{name}"] for name in "ABC"], campaign.predict({"B": 1}))
    assert campaign.predict({})["mean"]["A"] == pytest.approx(lab.CONTROL["A"].mean() + 1.5, abs=0.3)
