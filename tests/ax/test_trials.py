import json

import numpy as np
import pytest

import causal_botorch as cb
from causal_botorch.ax import attach_samples, campaign_from_client, complete_trial_with_samples, samples_metadata

from . import lab

pytestmark = lab.quiet_ax
GOOD = lab.measure({})


def state(client):
    return json.dumps(client._to_json_snapshot()["experiment"])


def test_bad_input_leaves_the_experiment_as_it_was():
    client = lab.started()
    index, _ = lab.ask(client)
    client.mark_trial_failed(failed := lab.ask(client)[0])
    client._generation_strategy.adapter  # noqa: B018 (brings the best arm up to date, as a save does)
    before = state(client)
    for samples, options, message in [
        (GOOD.rename(columns={"B": "b"}), {}, "Is 'b' meant to be 'B'"),
        (GOOD.assign(A=np.inf), {}, "finite"),
        (GOOD.assign(A="high"), {}, "the text 'high'"),
        (GOOD[:0], {}, "no rows"),
        (GOOD * np.nan, {}, "Every value"),
        (GOOD, {"raw_data": {"cost": "high"}}, "'cost' must be a number"),
        (GOOD, {"raw_data": {"mean_A": 1.0}}, "worked out from the samples"),
    ]:
        with pytest.raises(cb.InputError, match=message):
            complete_trial_with_samples(client, index, samples, **options)
        with pytest.raises(cb.InputError, match=message):
            attach_samples(client, {}, samples, **options)
    for wrong, message in [(9, "no trial 9. The open trials are: 1"), (failed, "is failed"), (0, "replace=True")]:
        with pytest.raises(cb.InputError, match=message):
            complete_trial_with_samples(client, wrong, GOOD)
    with pytest.raises(cb.InputError, match="unknown lever 'D'"):
        attach_samples(client, {"D": 1.0}, GOOD)
    assert state(client) == before


def test_replaced_samples_leave_nothing_of_the_old_ones():
    client = lab.started()
    ((arm, _),) = lab.step(client)
    campaign_from_client(client)
    new = lab.measure(arm, 6, seed=5).assign(C=np.nan)
    with pytest.warns(cb.CausalBotorchWarning, match="Trial 1: 6 of 18 values are missing"):
        complete_trial_with_samples(client, 1, new, replace=True)
    with pytest.warns(cb.CausalBotorchWarning):
        expected = lab.by_hand(({}, lab.CONTROL), (arm, new))
    lab.assert_same_belief(client, expected)
    assert client._experiment.lookup_data([1]).metric_names == {"mean_A", "mean_B"}


def test_samples_may_come_after_the_trial_was_completed():
    client = lab.started()
    index, arm = lab.ask(client)
    client.complete_trial(index)
    complete_trial_with_samples(client, index, GOOD[:1])
    lab.assert_same_belief(client, lab.by_hand(({}, lab.CONTROL), (arm, GOOD[:1])))


def test_a_runners_samples_are_not_overwritten_unasked():
    client = lab.started()
    index, _ = lab.ask(client)
    client._experiment.trials[index].update_run_metadata(samples_metadata(lab.problem(), GOOD))
    with pytest.raises(cb.InputError, match="from its runner"):
        complete_trial_with_samples(client, index, GOOD)


def test_the_users_own_metrics_go_beside_ours():
    client = lab.own(objective="-loss", distance="loss")
    attach_samples(client, {}, GOOD, raw_data={"cost": (3.0, 0.1)})
    row = client.summarize().iloc[0]
    expected = [3.0, GOOD.B.mean(), np.linalg.norm(GOOD.mean() - lab.TARGET)]
    assert row[["cost", "assay_b", "loss"]].tolist() == pytest.approx(expected)
