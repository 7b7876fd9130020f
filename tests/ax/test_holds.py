import numpy as np
import pytest
from ax.api.client import Client
from ax.api.configs import RangeParameterConfig

import causal_botorch as cb
from causal_botorch.ax import (
    campaign_from_client,
    causal_generation_strategy,
    complete_trial_with_samples,
    configure_client,
    recommended_parameters,
)
from tests.campaign.test_holds import BOX, GRAPH, LEVERS, run

PROBLEM = cb.Problem(GRAPH, {"y": cb.Minimize()}, LEVERS, BOX, mechanisms="linear", cost={"hold c": 2})


@pytest.mark.slow
def test_a_hold_is_a_range_and_a_switch_and_survives_storage(tmp_path):
    client = Client()
    configure_client(client, PROBLEM, seed=0)
    rng = np.random.default_rng(0)
    settings = []
    for _ in range(6):
        ((trial, arm),) = client.get_next_trials(1).items()
        assert client._experiment.search_space.check_membership(arm)
        assert all(type(arm[f"use_{lever}"]) is bool for lever in LEVERS)
        settings.append({lever: arm[lever] for lever in LEVERS if arm[f"use_{lever}"]})
        complete_trial_with_samples(client, trial, run(settings[-1], 20, rng))
    client.save_to_json_file(str(tmp_path / "client.json"))
    loaded = Client.load_from_json_file(str(tmp_path / "client.json"))

    campaign = campaign_from_client(loaded)
    assert [setting for setting, _ in campaign.observations] == settings
    assert campaign.problem.cost == PROBLEM.cost
    best = recommended_parameters(loaded)
    assert [best[f"use_{lever}"] for lever in LEVERS] == [True, False, False]
    assert best["hold a"] == pytest.approx(-2)
    assert 1 <= best["hold c"] <= 2
    assert recommended_parameters(loaded, fixed_parameters={"use_hold a": False})["hold b"] == pytest.approx(-1)


def test_a_hold_with_no_switch_is_refused():
    client = Client()
    client.configure_experiment([RangeParameterConfig("hold a", (-2, 2), "float")])
    client.configure_optimization("-y")
    client.set_generation_strategy(causal_generation_strategy(PROBLEM))
    with pytest.raises(cb.InputError, match="needs a parameter 'use_hold a'"):
        client.get_next_trials(1)
