"""Experiments shaped like Ax's tutorials, with nothing of ours in them but the line that sets the strategy."""

import math
import re
import shutil
from dataclasses import replace
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig, StorageConfig
from ax.api.protocols.metric import IMetric
from ax.api.protocols.runner import IRunner, TrialStatus
from ax.core.map_metric import MapMetric
from ax.storage.registry_bundle import RegistryBundle
from ax.storage.sqa_store.db import get_engine

from causal_botorch.ax import (
    campaign_from_client,
    causal_generation_strategy,
    recommended_parameters,
    samples_metadata,
)

from . import cases, lab

pytestmark = [pytest.mark.slow, lab.quiet_ax, lab.quiet_sql]
UNIT = lab.ranges({"x1": (0.0, 1.0), "x2": (0.0, 1.0)})


def fan(*metrics):
    return nx.DiGraph((x, metric) for x in ("x1", "x2") for metric in metrics)


def bowl(x1, x2):
    return (x1 - 0.3) ** 2 + (x2 - 0.6) ** 2


@pytest.fixture
def client(tmp_path, monkeypatch):
    # BoTorch would compile a kernel for the hypervolume.
    monkeypatch.setattr("botorch.acquisition.multi_objective.logei._load_attempted", True)
    yield Client(cases.database(tmp_path / "x.db"))
    get_engine().dispose()


def loop(client, measure, rounds, q=1):
    for _ in range(rounds):
        for index, arm in client.get_next_trials(max_trials=q).items():
            client.complete_trial(index, raw_data=measure(**arm))


def assert_resumes(client, tmp_path):
    path, storage = tmp_path / "x.json", client._storage_config
    client.save_to_json_file(path)
    shutil.copy(tmp_path / "x.db", tmp_path / "copy.db")
    expected = client.get_next_trials(1)
    get_engine().dispose()
    copy = replace(storage, url=cases.database(tmp_path / "copy.db").url)
    assert Client.load_from_database("x", copy).get_next_trials(1) == expected
    get_engine().dispose()
    # Ax takes a runner's class from a storage config, whose database must not have the experiment yet.
    empty = storage.registry_bundle and replace(storage, url=cases.database(tmp_path / "empty.db").url)
    assert Client.load_from_json_file(path, empty).get_next_trials(1) == expected


def test_quickstart(client, tmp_path):
    client.configure_experiment(UNIT, name="x")
    client.configure_optimization(objective="-loss")
    client.set_generation_strategy(causal_generation_strategy(fan("loss"), seed=0))
    loop(client, lambda **arm: {"loss": bowl(**arm)}, 4, q=3)
    arm, predicted, _, _ = client.get_best_parameterization()
    assert bowl(**arm) == pytest.approx(client.summarize()["loss"].min()) and bowl(**arm) < 0.01
    assert predicted["loss"][0] == pytest.approx(bowl(**arm), abs=0.01)
    assert_resumes(client, tmp_path)


def test_outcome_constraints(client, tmp_path):
    client.configure_experiment(UNIT, name="x")
    client.configure_optimization(objective="-loss", outcome_constraints=["norm <= 0.5"])
    client.set_generation_strategy(causal_generation_strategy(fan("loss", "norm"), seed=0))
    loop(client, lambda **arm: {"loss": bowl(**arm), "norm": math.hypot(*arm.values())}, 12)
    for arm in client.get_best_parameterization()[0], recommended_parameters(client):
        assert math.hypot(*arm.values()) <= 0.505
        assert bowl(**arm) < (math.hypot(0.3, 0.6) - 0.5) ** 2 + 0.02
    assert_resumes(client, tmp_path)


def test_several_objectives(client, tmp_path):
    def measure(x1, x2):
        return {"a": -(x1**2) - (x2 - 0.5) ** 2, "b": (x1 - 1) ** 2 + (x2 - 0.5) ** 2}

    client.configure_experiment(UNIT, name="x")
    client.configure_optimization(objective="a, -b", outcome_constraints=["a >= -0.8", "b <= 0.8"])
    client.set_generation_strategy(causal_generation_strategy(fan("a", "b"), seed=0))
    loop(client, measure, 12)
    frontier = client.get_pareto_frontier()
    assert sum(abs(arm["x2"] - 0.5) < 0.1 for arm, *_ in frontier) >= 3
    for arm, predicted, _, _ in frontier:
        assert predicted["a"][0] >= -0.8 and predicted["b"][0] <= 0.8
        assert predicted["a"][0] == pytest.approx(client.predict([arm])[0]["a"][0])
    assert_resumes(client, tmp_path)


class Runner(IRunner):
    def run_trial(self, trial_index, parameterization):
        return {"loss": bowl(**parameterization)}

    def poll_trial(self, trial_index, trial_metadata):
        return TrialStatus.COMPLETED


class Loss(IMetric):
    def fetch(self, trial_index, trial_metadata):
        return 0, trial_metadata["loss"]


class SamplingRunner(Runner):
    graph = nx.DiGraph([("x1", "inner"), ("inner", "loss"), ("x2", "loss")])

    def run_trial(self, trial_index, parameterization):
        inner = parameterization["x1"] + 0.01 * np.random.default_rng(trial_index).normal(size=5)
        return samples_metadata(self.graph, pd.DataFrame({"inner": inner, "loss": bowl(inner, parameterization["x2"])}))


def test_closed_loop(tmp_path, monkeypatch):
    monkeypatch.setattr("ax.orchestration.orchestrator.sleep", lambda seconds: None)
    bundle = RegistryBundle({Loss: 1234, MapMetric: 1235}, {Runner: 1234})
    client = Client(StorageConfig(url=cases.database(tmp_path / "x.db").url, registry_bundle=bundle))
    client.configure_experiment(UNIT, name="x")
    client.configure_optimization(objective="-loss")
    client.configure_runner(Runner())
    client.configure_metrics([Loss("loss")])
    client.set_generation_strategy(causal_generation_strategy(fan("loss"), seed=0))
    client.run_trials(max_trials=11, parallelism=3, initial_seconds_between_polls=0)
    assert bowl(**client.get_best_parameterization()[0]) < 0.02
    assert_resumes(client, tmp_path)
    get_engine().dispose()


def test_a_runner_that_returns_samples_needs_no_metrics(monkeypatch):
    monkeypatch.setattr("ax.orchestration.orchestrator.sleep", lambda seconds: None)
    client = Client()
    client.configure_experiment(UNIT)
    client.configure_optimization(objective="-loss")
    client.configure_runner(SamplingRunner())
    client.set_generation_strategy(causal_generation_strategy(SamplingRunner.graph, seed=0))
    client.run_trials(max_trials=4, parallelism=2, initial_seconds_between_polls=0)
    table, campaign = client.summarize(), campaign_from_client(client)
    assert campaign.n_samples == 20 and set(table["trial_status"]) == {"COMPLETED"}
    means = pd.DataFrame([rows.mean() for _, rows in campaign.observations])
    np.testing.assert_allclose(table[["inner", "loss"]], means[["inner", "loss"]])


def test_whole_numbers_log_scales_and_choices(client, tmp_path):
    def measure(passes, dose, size, solvent):
        fit = {"water": 0.0, "oil": 1.0, "gel": 0.3}[solvent] + "SML".index(size) / 2
        return {"score": fit - math.log10(dose / 0.01) ** 2 / 4 - (passes - 3) ** 2 / 8}

    parameters = [
        RangeParameterConfig("passes", (1, 5), "int"),
        RangeParameterConfig("dose", (1e-4, 1.0), "float", scaling="log"),
        ChoiceParameterConfig("size", list("SML"), "str", is_ordered=True),
        ChoiceParameterConfig("solvent", ["water", "oil", "gel"], "str", is_ordered=False),
    ]
    client.configure_experiment(parameters, name="x")
    client.configure_optimization(objective="score")
    client.set_generation_strategy(
        causal_generation_strategy(nx.DiGraph((p.name, "score") for p in parameters), seed=0)
    )
    loop(client, measure, 18)
    best = recommended_parameters(client)
    assert (best["size"], best["solvent"], type(best["passes"])) == ("L", "oil", int)
    assert measure(**best)["score"] > 1.7
    (arm,) = client.get_next_trials(1, fixed_parameters={"solvent": "gel", "passes": 2}).values()
    assert (arm["solvent"], arm["passes"]) == ("gel", 2)
    assert_resumes(client, tmp_path)


def test_what_our_tutorial_says_holds_on_another_seed():
    page = (Path(__file__).parents[2] / "docs" / "tutorials" / "ax.md").read_text(encoding="utf-8")
    # The pictures and Ax's cards, which come last, are slow. The site's build makes them.
    *blocks, _ = re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    code, seeds = re.subn(r"SEED = \d+", "SEED = 8", re.sub(r".*savefig.*", "", "".join(blocks)))
    assert seeds == 1
    names = {}
    exec(code, names)

    for campaign in names["campaign"], names["repaired"]:
        edges = campaign.edges().query("probability > 0.5")
        assert set(names["graph"].edges) <= set(zip(edges["cause"], edges["effect"], strict=True))
    skill = names["campaign"].check().skill.loc["recovered"]
    assert skill["r2"] > skill["r2_without_graph"]
    # The most that can be recovered is 0.60.
    for client in names["client"], names["misled"]:
        assert names["lab"](**recommended_parameters(client))["recovered"] > 0.54
