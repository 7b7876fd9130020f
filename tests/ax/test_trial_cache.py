import numpy as np
import pytest
from ax.api.client import Client
from ax.api.protocols.metric import IMetric
from ax.api.protocols.runner import IRunner, TrialStatus

import causal_botorch as cb
from causal_botorch.ax import (
    attach_samples,
    campaign_from_client,
    complete_trial_with_samples,
    samples_metadata,
    save_client,
    stored,
)
from causal_botorch.campaign.plan import Plan

from . import lab

pytestmark = lab.quiet_ax
START = ({}, lab.CONTROL)


def levers(arm):
    return {lab.PARAMETERS[name]: dose for name, dose in arm.items()}


def assays(samples, sem=True):
    return {
        name: (samples[v].mean(), samples[v].sem()) if sem else samples[v].mean() for name, v in lab.METRICS.items()
    }


@pytest.mark.slow
@pytest.mark.parametrize("sem", [True, False])
def test_a_plain_result_is_a_mean_of_n_samples_and_survives_axs_rounding(sem, tmp_path):
    client, seen = lab.own(), []
    for _ in range(3):
        index, arm = lab.ask(client)
        samples = lab.measure(arm, seed=index)
        client.complete_trial(index, assays(samples, sem) | {"cost": 1.0})
        seen.append((levers(arm), samples.mean(), 4))
    lab.assert_same_belief(client, lab.by_hand(*seen), 1e-7)
    save_client(client, tmp_path / "x.json")
    lab.assert_same_belief(Client.load_from_json_file(tmp_path / "x.json"), campaign_from_client(client))


def test_open_trials_are_pending_once_each_and_failed_ones_are_not():
    client, campaign = lab.started(), lab.by_hand(START)
    (_, first), (index, second) = lab.ask(client), lab.ask(client)
    assert [first, second] == campaign.suggest(2)
    client.attach_data(index, {"mean_A": 50.0, "mean_B": 50.0, "mean_C": 50.0})
    client.mark_trial_failed(index)
    assert lab.ask(client)[1] == second
    lab.assert_same_belief(client, campaign)


def test_an_abandoned_trial_is_avoided_only_until_a_later_result():
    client, campaign = lab.started(), lab.by_hand(START)
    index, abandoned = lab.ask(client)
    client.mark_trial_abandoned(index)
    ((arm, samples),) = lab.step(client)
    assert [arm] == campaign.suggest(pending=[abandoned])
    campaign.observe(arm, samples)
    assert [lab.ask(client)[1]] == campaign.suggest()


def test_results_in_any_order_give_the_same_bits():
    rng, client = np.random.default_rng(0), lab.started()
    arms = [dict(zip("ABC", rng.uniform(-0.5, 0.5, 3).tolist(), strict=True)) for _ in range(11)]
    seen = {client.attach_trial(arm): (arm, lab.measure(arm, seed=k)) for k, arm in enumerate([*arms, arms[0]])}
    for index in rng.permutation(list(seen)):
        complete_trial_with_samples(client, index, seen[index][1])
        campaign_from_client(client)
    lab.assert_same_belief(client, lab.by_hand(START, *seen.values()))


def test_a_step_reads_and_adds_only_the_new_trial(monkeypatch):
    client, read, added = lab.started(), [], []
    for _ in range(10):
        attach_samples(client, {}, lab.CONTROL)
    campaign_from_client(client)
    old_read, old_add = stored.read, Plan.extended
    monkeypatch.setattr(stored, "read", lambda *args: read.append(args[1].index) or old_read(*args))
    monkeypatch.setattr(
        Plan, "extended", lambda self, seen=(), **more: added.extend(seen) or old_add(self, seen, **more)
    )
    lab.step(client)
    lab.ask(client)
    assert set(read) == {11}
    assert [len(seen.rows) for seen in added] == [4]


def test_late_partial_and_corrected_metrics():
    client = lab.own()
    attach_samples(client, *START)
    index, arm = lab.ask(client)
    client.complete_trial(index)
    with pytest.warns(cb.CausalBotorchWarning, match="Trial 1 is finished, but has no .*'assay_a'"):
        lab.assert_same_belief(client, lab.by_hand(START))

    client.attach_data(index, {"assay_a": 0.5, "assay_b": 0.25, "assay_c": np.inf})
    with pytest.warns(cb.CausalBotorchWarning) as caught:
        expected = lab.by_hand(START, (levers(arm), {"A": 0.5, "B": 0.25, "C": None}, 4))
        lab.assert_same_belief(client, expected)
    assert "Trial 1: An infinite value of 'assay_c'" in str(caught[1].message)
    assert "Trial 1: 1 of 3 values are missing" in str(caught[2].message)
    # It is told once, and the trial is not pending.
    assert [levers(lab.ask(client)[1])] == expected.suggest()

    client.attach_data(index, {"assay_a": 0.75, "assay_c": 1.0})
    lab.assert_same_belief(client, lab.by_hand(START, (levers(arm), {"A": 0.75, "B": 0.25, "C": 1.0}, 4)))


def test_a_running_trial_teaches_once_it_has_every_final_metric_and_a_finished_one_at_its_last_step():
    client = lab.own()
    index, arm = lab.ask(client)
    client.attach_data(index, {"assay_a": 2.0}, progression=2)
    assert campaign_from_client(client).n_samples == 0
    client.attach_data(index, dict.fromkeys(lab.METRICS, 1.0), progression=1)
    assert campaign_from_client(client).n_samples == 0
    client.complete_trial(index)
    lab.assert_same_belief(client, lab.by_hand((levers(arm), {"A": 2.0, "B": 1.0, "C": 1.0}, 4)))
    running, _ = lab.ask(client)
    client.attach_data(running, {"assay_a": 2.0})
    assert campaign_from_client(client).n_samples == 4
    client.attach_data(running, dict.fromkeys(lab.METRICS, 1.0))
    assert campaign_from_client(client).n_samples == 8


def test_a_corrected_metric_overrules_the_samples():
    client = lab.started()
    ((arm, samples),) = lab.step(client)
    client.attach_data(1, {"mean_A": samples.A.mean()})
    lab.assert_same_belief(client, lab.by_hand(START, (arm, samples)))
    client.attach_data(1, {"mean_B": 3.0})
    with pytest.warns(cb.CausalBotorchWarning, match="Trial 1: The metric 'mean_B' disagrees"):
        lab.assert_same_belief(client, lab.by_hand(START, (arm, samples.assign(B=3.0).mean(), 4)), 1e-10)


def test_metrics_too_small_for_axs_storage_are_used_with_a_warning():
    client = lab.own()
    client.complete_trial(lab.ask(client)[0], dict.fromkeys(lab.METRICS, 3e-12))
    with pytest.warns(cb.CausalBotorchWarning, match="10 decimal places"):
        assert campaign_from_client(client).observations[0][1].to_numpy().tolist() == [[3e-12] * 3]


@pytest.mark.parametrize("controls", [True, False])
def test_standard_errors_that_contradict_n_samples_are_reported(controls):
    client = lab.own(task=lab.problem(n_samples=1, noise_variance=None if controls else 1.0))
    if controls:
        attach_samples(client, {}, lab.measure({}, 500))
    index, arm = lab.ask(client)
    client.complete_trial(index, assays(lab.measure(arm, 50)))
    with pytest.warns(cb.CausalBotorchWarning, match=r"n_samples=1 .* about [4-7]\d"):
        campaign_from_client(client)


def test_an_unreadable_arm_is_left_out_with_a_warning():
    client = lab.started(space=cb.Pool())
    with pytest.warns(RuntimeWarning, match="out-of-design"):
        index = client.attach_trial({"action": "D"})
    client.complete_trial(index, {"distance": 1.0, "mean_A": 1.0})
    with pytest.warns(cb.CausalBotorchWarning, match="Trial 1 is left out. 'D' is no action"):
        assert campaign_from_client(client).n_samples == 12


def test_a_batch_trial_with_merged_repeats():
    client = lab.started(space=cb.Pool([{"A": 1}, {"C": 1}]))
    experiment = client._experiment
    batch = experiment.new_batch_trial(generator_runs=client._generation_strategy.gen(experiment, n=5)[0])
    assert sum(batch.weights) == 5
    assert len(client._generation_strategy.adapter.trials().pending()) == 5
    samples = {arm.name: lab.measure(arm.parameters, 4 * int(weight)) for arm, weight in batch.arm_weights.items()}
    for bad in (lab.CONTROL, {}, {**samples, "other": lab.CONTROL}):
        with pytest.raises(cb.InputError, match="'1_0'"):
            complete_trial_with_samples(client, batch.index, bad)
    complete_trial_with_samples(client, batch.index, samples)
    assert batch.status.is_completed
    seen = [({arm.parameters["action"]: 1}, samples[arm.name]) for arm in batch.arms]
    lab.assert_same_belief(client, lab.by_hand(START, *seen, space=cb.Pool()))


def test_an_abandoned_arm_of_a_batch_needs_no_samples_and_teaches_nothing():
    client = lab.started()
    arms = [{"A": dose, "B": 0.0, "C": 0.0} for dose in (0.1, 0.2, 0.3)]
    batch = client._experiment.trials[client._experiment.attach_trial(arms)[1]]
    batch.mark_arm_abandoned("1_0")
    complete_trial_with_samples(client, 1, {"1_1": lab.CONTROL, "1_2": lab.CONTROL})
    assert campaign_from_client(client).n_samples == 36
    batch.mark_arm_abandoned("1_1")
    lab.assert_same_belief(client, lab.by_hand(START, (arms[2], lab.CONTROL)))


class Assay(IMetric):
    def fetch(self, trial_index, trial_metadata):
        return 0, tuple(trial_metadata["assays"][self.name])


class Bench(IRunner):
    def __init__(self, raw):
        self.raw, self.seen = raw, []

    def run_trial(self, trial_index, parameterization):
        samples = lab.measure(parameterization, seed=trial_index)
        self.seen.append(
            (levers(parameterization), samples) if self.raw else (levers(parameterization), samples.mean(), 4)
        )
        return {"assays": assays(samples), **(samples_metadata(lab.problem(), samples) if self.raw else {})}

    def poll_trial(self, trial_index, trial_metadata):
        return TrialStatus.FAILED if trial_index == 1 else TrialStatus.COMPLETED


@pytest.mark.parametrize("raw", [True, False])
def test_run_trials_counts_each_sample_once(raw, monkeypatch):
    monkeypatch.setattr("ax.orchestration.orchestrator.sleep", lambda seconds: None)
    client, bench = lab.own(), Bench(raw)
    client.configure_tracking_metrics(["assay_a", "assay_b"])
    client.configure_runner(bench)
    client.configure_metrics([Assay(name) for name in lab.METRICS])
    client.run_trials(4, parallelism=2, tolerated_trial_failure_rate=0.9, initial_seconds_between_polls=0)
    assert len(bench.seen) == 4
    lab.assert_same_belief(client, lab.by_hand(bench.seen[0], *bench.seen[2:]), 0 if raw else 1e-7)
