import json
import subprocess
import sys

import networkx as nx
import numpy as np
import pytest
from ax.api.client import Client

import causal_botorch as cb
from causal_botorch.ax import (
    attach_samples,
    campaign_from_client,
    causal_generation_strategy,
    complete_trial_with_samples,
    configure_client,
    save_client,
)

from . import lab

pytestmark = lab.quiet_ax


@pytest.mark.parametrize("name", ["null", "__type", "metadata", "trial_index", "arm_name"])
def test_an_experiments_own_parameter_with_a_reserved_name_is_refused(name):
    client = Client()
    client.configure_experiment(lab.ranges({name: (0.0, 1.0)}))
    client.configure_optimization(objective="score")
    client.set_generation_strategy(causal_generation_strategy())
    with pytest.raises(cb.InputError, match=f"named '{name}'"):
        client.get_next_trials(1)


def test_the_package_does_not_import_ax():
    code = "import sys, causal_botorch, causal_botorch.cli; assert 'ax' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_loop_is_the_campaigns_loop():
    client, campaign = lab.started(), lab.by_hand(({}, lab.CONTROL))
    for q in (1, 3):
        expected, done = campaign.suggest(q), lab.step(client, q)
        assert [arm for arm, _ in done] == expected
        for arm, samples in done:
            campaign.observe(arm, samples)
    lab.assert_same_belief(client, campaign)
    assert campaign_from_client(client).problem == campaign.problem
    assert campaign_from_client(client).recommend().setting == campaign.recommend().setting


@pytest.mark.parametrize("acquisition", ["auto", "ei", "ucb"])
def test_the_first_trial_needs_no_data(acquisition):
    client = Client()
    configure_client(client, lab.problem(space=cb.Ball(2.0, max_active=1)), acquisition, seed=0)
    doses = list(lab.ask(client)[1].values())
    assert np.linalg.norm(doses) <= 2
    assert np.count_nonzero(doses) <= 1
    assert client.summarize()["generation_node"].tolist() == ["Causal"]


def test_metrics_are_the_samples_means_and_their_scaled_distance():
    client = Client()
    configure_client(client, cb.Problem(lab.GRAPH, {"A": 1.0, "C": 2.0}, scale={"C": 4.0}))
    attach_samples(client, {}, lab.CONTROL)
    data, mean = client._experiment.lookup_data().df.set_index("metric_name"), lab.CONTROL.mean()
    assert data.loc[["mean_A", "mean_B", "mean_C"], "mean"].tolist() == pytest.approx(mean.tolist())
    assert data.loc[["mean_A", "mean_B", "mean_C"], "sem"].tolist() == pytest.approx(lab.CONTROL.sem().tolist())
    gap = np.array([mean.A - 1, (mean.C - 2) / 4])
    assert data.loc["distance", "mean"] == pytest.approx(np.linalg.norm(gap))
    slope = gap / np.linalg.norm(gap) / [1, 4]
    assert data.loc["distance", "sem"] ** 2 == pytest.approx(slope @ lab.CONTROL[["A", "C"]].cov() @ slope / 12)


def test_a_pool_is_one_choice_that_allows_repeats_and_takes_data_from_outside():
    pool = cb.Pool([{"A": 1}, {"A": 1, "B": 0.5}])
    client = lab.started("auto", space=pool)
    attach_samples(client, {"C": 0.123456789}, lab.CONTROL)
    attach_samples(client, {"action": "A"}, lab.CONTROL)
    assert client._experiment.search_space["action"].values == ["A", "A+B=0.5"]
    seen = [(setting, lab.CONTROL) for setting in ({}, {"C": 0.123456789}, {"A": 1})]
    campaign = lab.by_hand(*seen, acquisition="auto", space=pool)
    lab.assert_same_belief(client, campaign)
    labels = [arm["action"] for arm in client.get_next_trials(3).values()]
    expected = []
    for _ in labels:
        expected += campaign.suggest(pending=expected)
    assert labels == ["A+B=0.5" if "B" in setting else "A" for setting in expected]
    assert lab.ask(client, fixed_parameters={"action": "A"})[1] == {"action": "A"}
    assert client.get_best_parameterization()[0] == {"action": "A"}


def test_a_box_gives_the_bounds_and_a_control_outside_it_is_data():
    space = cb.Box([1, 0.5, -1], [2, 0.5, 0])
    client = lab.started(space=space)
    ((arm, samples),) = lab.step(client)
    assert 1 <= arm["A"] <= 2
    assert arm["B"] == 0.5
    lab.assert_same_belief(client, lab.by_hand(({}, lab.CONTROL), (arm, samples), space=space))


def test_the_campaign_is_a_snapshot():
    client = lab.started()
    campaign_from_client(client).observe({}, lab.CONTROL)
    assert campaign_from_client(client).n_samples == 12


def test_the_clients_seed_serves_and_trials_still_differ():
    client = Client(random_seed=7)
    configure_client(client, lab.problem(), "random")
    assert campaign_from_client(client).seed == 7
    assert len({arm["A"] for _ in range(3) for arm, _ in lab.step(client)}) == 3


NAMES = [
    "N",
    "test",
    "14-3-3",
    "CD8+",
    "p44/42",
    "IL 1β",
    "distance",
    "mean_N",
    "lambda",
    "step",
    "mean",
    7,
    2.5,
    (1, "a"),
]


def test_any_name_works_and_comes_back_unchanged(tmp_path):
    graph = nx.path_graph(NAMES, nx.DiGraph)
    nx.set_edge_attributes(graph, 0.5, "weight")
    system, client = cb.LinearGaussianSystem(graph, seed=0), Client()
    problem = cb.Problem(graph, dict.fromkeys(NAMES, 0.2))
    configure_client(client, problem, "civ", seed=0)
    attach_samples(client, {7: 0.1}, system.sample({7: 0.1}, 8))
    index, arm = lab.ask(client)
    assert list(arm) == [str(name) for name in NAMES]
    complete_trial_with_samples(client, index, samples := system.sample(arm, 3))
    save_client(client, tmp_path / "x.json")
    loaded = Client.load_from_json_file(tmp_path / "x.json")
    assert [(name, type(name)) for name in campaign_from_client(loaded).recommend().setting] == [
        (name, type(name)) for name in NAMES
    ]
    row = loaded.summarize().iloc[index]
    # A metric gives way to a parameter of its name.
    assert (row["distance"], row["mean_N"]) == (arm["distance"], arm["mean_N"])
    assert row["mean_N_"] == pytest.approx(samples["N"].mean())
    assert row["distance_to_target"] == pytest.approx(np.linalg.norm(samples.mean() - 0.2))
    assert lab.ask(loaded) == lab.ask(client)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"levers": {name: {"A": 1}}}, f"named '{name}'") for name in ("null", "__type", "metadata", "trial_index")),
        ({"space": cb.Box(0, [1, 1e-5, 1])}, "'B'.*1.5e-5"),
        ({"levers": {1: {"A": 1}, "1": {"B": 1}}}, "cannot tell the levers 1, '1' apart"),
        ({"space": cb.Pool([{"A": k} for k in range(1001)])}, "1000"),
    ],
)
def test_what_ax_cannot_hold_is_refused_and_the_client_stays_usable(options, message):
    client = Client()
    with pytest.raises(cb.InputError, match=message):
        configure_client(client, lab.problem(**options))
    configure_client(client, lab.problem())
    with pytest.raises(cb.InputError, match="has an experiment already"):
        configure_client(client, lab.problem())


def test_a_client_without_our_strategy_is_refused():
    with pytest.raises(cb.InputError, match="not the function"):
        Client().set_generation_strategy(cb.ax.causal_generation_strategy)
    with pytest.raises(cb.InputError, match="no causal strategy"):
        campaign_from_client(Client())
    with pytest.raises(cb.InputError, match="must be an ax.api.client.Client"):
        attach_samples(lab.problem(), {}, lab.CONTROL)


def test_a_failed_save_leaves_the_previous_file(tmp_path):
    client, path = lab.started(), tmp_path / "x.json"
    save_client(client, path)
    before = path.read_bytes()
    client._experiment.trials[0].update_run_metadata({"handle": object()})
    with pytest.raises(cb.InputError, match="cannot store"):
        save_client(client, path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_a_factory_is_stored_by_name_or_refused(tmp_path, monkeypatch):
    from causal_botorch.acquisition import table

    def factory(model, target, space):
        return cb.CIVOW(model, target, space=space)

    monkeypatch.setattr(table, "FACTORIES", dict(table.FACTORIES))
    client, path = lab.started(factory), tmp_path / "x.json"
    lab.step(client)
    with pytest.raises(cb.InputError, match="register_acquisition"):
        save_client(client, path)
    assert not list(tmp_path.iterdir())

    # Ax's own save must not be left with an empty file, and the samples are all there.
    client.save_to_json_file(path)
    loaded = Client.load_from_json_file(path)
    with pytest.raises(cb.InputError, match="not registered"):
        lab.ask(loaded)
    loaded.set_generation_strategy(causal_generation_strategy(lab.problem()))
    assert campaign_from_client(loaded).n_samples == 16

    cb.register_acquisition("mine", factory)
    save_client(client, path)
    assert lab.ask(Client.load_from_json_file(path)) == lab.ask(client)


def test_a_name_with_no_plain_form_works_but_is_not_saved(tmp_path):
    client = Client()
    configure_client(client, lab.problem(levers={frozenset("A"): {"A": 1}}))
    assert list(lab.ask(client)[1]) == ["frozenset({'A'})"]
    with pytest.raises(cb.InputError, match="frozenset.*cannot be stored"):
        save_client(client, tmp_path / "x.json")


def test_newer_formats_are_refused(tmp_path):
    client, path = lab.started(), tmp_path / "x.json"
    lab.step(client, 2)
    save_client(client, path)
    saved = path.read_text()
    assert "CausalMethod" not in json.dumps(json.loads(saved)["experiment"])
    path.write_text(saved.replace('"CausalMethod", "version": 4', '"CausalMethod", "version": 99'))
    with pytest.raises(cb.InputError, match="format version 99.*Upgrade"):
        Client.load_from_json_file(path)
    path.write_text(saved.replace('"causal_botorch": {"version": 2', '"causal_botorch": {"version": 99'))
    with pytest.raises(cb.InputError, match="trial 0.*format version 99"):
        lab.ask(Client.load_from_json_file(path))
