"""Curved mechanisms through Ax, and stopping on the chance of being near enough."""

import json

import pytest
from ax.api.client import Client
from ax.storage.json_store.decoder import object_from_json
from ax.storage.json_store.encoder import object_to_json

import causal_botorch as cb
from causal_botorch.ax import (
    CausalStoppingStrategy,
    attach_samples,
    campaign_from_client,
    complete_trial_with_samples,
    configure_client,
    save_client,
)

from .. import labs
from . import lab

pytestmark = lab.quiet_ax


@pytest.mark.slow
def test_a_campaign_that_turns_curved_stops_near_the_target_and_goes_on_the_same_after_a_reload(tmp_path):
    client, problem = Client(), labs.saturating_problem()
    configure_client(client, problem, seed=0)
    stopping, used = CausalStoppingStrategy(client, 0.04), []
    for dose in (-1.0, -0.5, 1.0):
        attach_samples(client, {"x": dose}, labs.saturating({"x": dose}, 10, seed=100 + len(used)))
        used.append(campaign_from_client(client).mechanisms)
    while not stopping.should_stop_optimization(client)[0]:
        index, setting = lab.ask(client)
        assert stopping.should_stop_optimization(client) == (False, "There are pending trials in the experiment.")
        complete_trial_with_samples(client, index, labs.saturating(setting, 10, seed=index))
        used.append(campaign_from_client(client).mechanisms)
        assert index < 20
    campaign = campaign_from_client(client)
    best = campaign.recommend()
    assert (used[0], used[-1]) == ("linear", "curved") and best.probability_within(0.04) >= 0.9
    assert sum((labs.saturating(best.setting, noise=0).iloc[0] - list(problem.target.values())) ** 2) < 0.06**2
    assert client.predict([best.setting])[0]["mean_b"][0] == pytest.approx(campaign.predict(best.setting)["mean"]["b"])
    save_client(client, tmp_path / "x.json")
    assert Client.load_from_json_file(tmp_path / "x.json").get_next_trials(1) == client.get_next_trials(1)


def test_it_works_on_a_bare_experiment_and_is_stored():
    client = lab.started()
    for _ in range(3):
        lab.step(client)
    experiment, best = client._experiment, campaign_from_client(client).recommend()
    for distance, expected in ((3 * best.expected_distance, True), (best.expected_distance / 3, False)):
        stopping = CausalStoppingStrategy(client._generation_strategy, distance, min_trials=4)
        stop, reason = stopping.should_stop_optimization(experiment)
        assert stop is expected and f"{best.probability_within(distance):.2f}" in reason
        assert object_from_json(json.loads(json.dumps(object_to_json(stopping)))).should_stop_optimization(
            experiment
        ) == (stop, reason)
    assert not CausalStoppingStrategy(client, 100.0).should_stop_optimization(experiment)[0]


def test_it_does_not_stop_on_a_leap():
    client = Client()
    configure_client(client, labs.saturating_problem(mechanisms="linear"), seed=0)
    for dose in (-1.0, -0.5, 0.0, 0.5, 1.0):
        complete_trial_with_samples(client, client.attach_trial({"x": dose}), labs.saturating({"x": dose}, 10))
    stop, reason = CausalStoppingStrategy(client, 100.0).should_stop_optimization(client)
    assert not stop and "leap" in reason


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [((0.0,), "distance must be positive"), ((0.1, 1.0), "between 0 and 1"), (("near",), "must be a number")],
)
def test_bad_arguments_name_their_cause(arguments, cause):
    with pytest.raises(cb.InputError, match=cause):
        CausalStoppingStrategy(lab.started(), *arguments)
    with pytest.raises(cb.InputError, match="source must be"):
        CausalStoppingStrategy(lab.problem(), 0.1)


@pytest.mark.slow
def test_it_stops_when_the_next_trials_would_gain_too_little():
    client = lab.started()
    lab.step(client, 5)
    gain = campaign_from_client(client).expected_gain(2)
    for factor in (0.99, 1.01):
        stopping = CausalStoppingStrategy(client, min_gain=factor * gain, q=2, probability=0.5)
        stopping = object_from_json(json.loads(json.dumps(object_to_json(stopping))))
        stop, reason = stopping.should_stop_optimization(client)
        assert stop == (factor > 1) and reason.startswith(f"The next 2 trials should gain {gain:.2g}")


@pytest.mark.parametrize(
    ("target", "reason"),
    [
        ({"C": cb.Minimize()}, "The next trial should gain"),
        ({"C": cb.AtMost(0.0)}, "The next trial should gain"),
        ({"C": cb.Minimize(), "A": cb.AtLeast(5.0)}, "keeps the limits with a probability of 0.00"),
    ],
)
def test_a_least_gain_serves_any_target_but_not_while_the_limits_are_broken(target, reason):
    client = Client()
    configure_client(client, cb.Problem(lab.GRAPH, target, {"A": {"A": 1.0}}, cb.Box(-1, 1), n_samples=200), seed=0)
    for seed, dose in enumerate([-1.0, 1.0]):
        attach_samples(client, {"A": dose}, lab.measure({"A": dose}, 200, seed))
    stop, said = CausalStoppingStrategy(client, min_gain=0.01, q=1, min_trials=2).should_stop_optimization(client)
    assert reason in said and stop == (len(target) == 1)


def test_equal_results_are_no_reason_to_stop():
    client = Client()
    configure_client(client, lab.problem(), seed=0)
    attach_samples(client, {}, 0 * lab.CONTROL)
    stop, reason = CausalStoppingStrategy(client, min_gain=1e9, min_trials=0).should_stop_optimization(client)
    assert not stop and reason.startswith("No two results differ")


@pytest.mark.parametrize("rule", [{}, {"distance": 1, "min_gain": 1}, {"min_gain": 0}, {"min_gain": 1, "q": 0}])
def test_it_needs_one_rule(rule):
    with pytest.raises(cb.InputError, match="min_gain|q must"):
        CausalStoppingStrategy(lab.started(), **rule)
