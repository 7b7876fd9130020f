"""Every public method of Ax's `Client`, and every class of `ax.api.configs`, with the one line."""

import inspect
import warnings

import networkx as nx
import pytest
from ax.api import configs
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, DerivedParameterConfig, RangeParameterConfig
from ax.api.protocols.metric import IMetric
from ax.api.protocols.runner import IRunner
from ax.api.utils.instantiation.from_string import optimization_config_from_string
from ax.core.trial_status import TrialStatus
from ax.early_stopping.strategies import ThresholdEarlyStoppingStrategy
from ax.exceptions.core import UnsupportedError
from ax.storage.sqa_store.db import get_engine

import causal_botorch as cb
from causal_botorch.ax import campaign_from_client, causal_generation_strategy, recommended_parameters

from . import cases, lab

pytestmark = [pytest.mark.slow, lab.quiet_ax, lab.quiet_sql]
PARAMETERS = [
    RangeParameterConfig("rate", (0.01, 1.0), "float", scaling="log"),
    RangeParameterConfig("width", (2, 8), "int", step_size=2),
    RangeParameterConfig("a", (0.0, 1.0), "float"),
    RangeParameterConfig("b", (0.0, 1.0), "float"),
    DerivedParameterConfig("rest", "1 - a - b", "float"),
    ChoiceParameterConfig("solver", ["adam", "sgd"], "str", False, {"sgd": ["momentum"]}),
    RangeParameterConfig("momentum", (0.5, 1.0), "float"),
    ChoiceParameterConfig("site", ["old"], "str"),
]
GRAPH = nx.DiGraph([("width", "size"), *((name, "gain") for name in ("rate", "rest", "solver", "momentum", "size"))])
BASELINE = {"rate": 0.1, "width": 4, "a": 0.25, "b": 0.25, "rest": 0.5, "solver": "sgd", "momentum": 0.5, "site": "old"}


def result(arm):
    return {"size": 3.0 * arm["width"], "gain": arm["rate"] + arm["rest"] + arm["width"] + arm.get("momentum", 0)}


class Runner(IRunner):
    def run_trial(self, trial_index, parameterization):
        return result(parameterization)

    def poll_trial(self, trial_index, trial_metadata):
        return TrialStatus.COMPLETED


class Reading(IMetric):
    def fetch(self, trial_index, trial_metadata):
        return 10, trial_metadata[self.name]


@pytest.fixture
def unused(monkeypatch):
    """The public methods that have not been called yet."""
    names = {name for name, _ in inspect.getmembers(Client, callable) if not name.startswith("_")}

    def spied(method):
        def spy(*args, **options):
            names.discard(method.__name__)
            return method(*args, **options)

        return staticmethod(spy) if inspect.ismethod(method) else spy

    for name in names:
        monkeypatch.setattr(Client, name, spied(getattr(Client, name)))
    yield names
    get_engine().dispose()


def test_every_method_and_every_config(unused, tmp_path):
    storage = cases.database(tmp_path / "x.db")
    classes = {one for _, one in inspect.getmembers(configs, inspect.isclass) if one.__module__ == configs.__name__}
    assert classes == {type(config) for config in (*PARAMETERS, storage)}

    client = Client(storage, random_seed=7)
    client.configure_experiment(PARAMETERS, ["a + b <= 1"], name="all")
    client.configure_optimization("gain", ["size <= 1.6 * baseline"], pruning_target_parameterization=BASELINE)
    client.configure_tracking_metrics(["note"])
    client.configure_generation_strategy(method="random_search")
    client.set_generation_strategy(causal_generation_strategy(GRAPH, mechanisms="linear"))

    client.complete_trial(client.attach_baseline(BASELINE), result(BASELINE), progression=10)
    assert campaign_from_client(client).seed == 7
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always", cb.CausalBotorchWarning)
        trials = client.get_next_trials(3, fixed_parameters={"rate": 0.5})
    assert [str(one.message).partition(":")[0] for one in told] == ["pruning_target_parameterization is not used"]
    assert {arm["rate"] for arm in trials.values()} == {0.5}
    failed, abandoned, stopped = trials
    client.mark_trial_failed(failed)
    client.mark_trial_abandoned(abandoned)
    client.attach_data(stopped, {"gain": -5.0, "size": result(trials[stopped])["size"]}, progression=1)
    client.set_early_stopping_strategy(
        ThresholdEarlyStoppingStrategy(metric_threshold=0.0, min_progression=1, min_curves=1)
    )
    assert client.should_stop_trial_early(stopped)
    client.mark_trial_early_stopped(stopped)
    for k in range(12):
        arm = BASELINE | {"rate": 0.1 + k % 5 / 5, "width": 2 + k % 4 * 2, "a": k % 3 / 4, "rest": 0.75 - k % 3 / 4}
        arm |= {"momentum": 0.5 + k / 24}
        if k % 5 < 2:
            arm["solver"] = "adam"
            del arm["momentum"]
        client.complete_trial(client.attach_trial(arm), result(arm), progression=10)

    assert len(client.summarize()) == 16
    assert client.predict([BASELINE])[0]["gain"][0] == pytest.approx(result(BASELINE)["gain"], abs=0.2)
    assert client.get_best_parameterization()[0]["width"] == 6
    assert client.get_best_parameterization(use_model_predictions=False)[0]["width"] == 6
    with pytest.raises(UnsupportedError, match="Single-objective"):
        client.get_pareto_frontier()
    [overview] = client.compute_analyses(display=False)
    assert [card.blob for card in overview.flatten() if "Error" in card.title or "Not Avail" in card.title] == []

    client.set_optimization_config(optimization_config_from_string("gain, -size"))
    for by_model in (True, False):
        assert {arm["width"] for arm, *_ in client.get_pareto_frontier(by_model)} == {2, 4, 6, 8}
    client.save_to_json_file(str(tmp_path / "x.json"))
    from_file = Client.load_from_json_file(str(tmp_path / "x.json"))
    from_database = Client.load_from_database("all", storage)
    assert recommended_parameters(from_file) == recommended_parameters(from_database) == recommended_parameters(client)

    automatic = Client()
    automatic.set_experiment(from_file._experiment)
    automatic.configure_runner(Runner())
    automatic.configure_metrics([Reading("gain"), Reading("size")])
    automatic.set_generation_strategy(causal_generation_strategy(GRAPH, "random", seed=0, mechanisms="linear"))
    automatic._experiment.remove_metric("note")
    automatic.run_trials(1, initial_seconds_between_polls=0)
    assert automatic.summarize()["trial_status"].iloc[-1] == "COMPLETED"
    assert unused == set()
