"""Sums of metrics, metrics with formulas, and the best trial."""

import networkx as nx
import pytest
from ax.analysis.best_trials import BestTrials
from ax.analysis.plotly.p_feasible import PFeasiblePlot
from ax.api.client import Client
from ax.api.protocols.metric import IMetric
from ax.api.protocols.runner import IRunner
from ax.core.trial_status import TrialStatus
from ax.exceptions.core import DataRequiredError

import causal_botorch as cb
from causal_botorch.ax import (
    CausalStoppingStrategy,
    attach_samples,
    campaign_from_client,
    causal_generation_strategy,
    load_client,
    recommended_parameters,
    save_client,
)

from . import lab

pytestmark = [lab.quiet_ax, lab.quiet_sql]
POINTS = (0.1, 0.3, 0.45, 0.7, 0.9)
WITH_FORMULA = {"mechanisms": {"u": "linear", "v": "linear", "y": "linear", "k": cb.Formula("u ** 2")}}


def result(x):
    return {"y": x, "u": 1 + x, "v": 3 * x}


def on_a_line(objective="y", constraints=None, points=POINTS, storage=None, seed=None, **options):
    """The first point is the baseline."""
    client = Client(storage, seed)
    client.configure_experiment(lab.ranges({"x": (0.0, 1.0)}), name="goals")
    client.configure_optimization(objective, constraints)
    graph = nx.DiGraph(["xy", "xu", "xv", "uk"][: 3 + (options == WITH_FORMULA)])
    client.set_generation_strategy(causal_generation_strategy(graph, **{"mechanisms": "linear"} | options))
    for x in points:
        client.complete_trial((client.attach_trial if x != points[0] else client.attach_baseline)({"x": x}), result(x))
    return client


def reloaded(client, storage, folder):
    save_client(client, folder / "x.json")
    return [Client.load_from_json_file(folder / "x.json"), Client.load_from_database("goals", storage)]


@pytest.mark.slow
@pytest.mark.parametrize("constraint", ["u + v <= 3", "2 * u - v >= 0.7895 * baseline"])
def test_a_limit_on_a_sum(constraint, storage):
    """Each of these means x <= 0.5."""
    client = on_a_line(constraints=[constraint], storage=storage)
    assert 0.38 < recommended_parameters(Client.load_from_database("goals", storage))["x"] <= 0.5
    assert client.get_best_parameterization(use_model_predictions=False)[0] == {"x": 0.45}
    assert client.predict([{"x": 0.5}])[0].keys() == {"y", "u", "v"}
    [card] = client.compute_analyses([PFeasiblePlot()], display=False)
    assert card.df["p_feasible_mean"].round().tolist() == [1, 1, 1, 0, 0]


@pytest.mark.slow
@pytest.mark.parametrize(("objective", "frontier"), [("u - v, -y", [0]), ("v - u, -y", [0, 1, 2, 3, 4])])
def test_a_sum_among_several_objectives(objective, frontier, storage, tmp_path):
    client = on_a_line(objective, storage=storage)
    for one in (client, *reloaded(client, storage, tmp_path)):
        assert [index for _, _, index, _ in one.get_pareto_frontier()] == frontier
    for by_model in (True, False):
        [card] = client.compute_analyses([BestTrials(use_model_predictions=by_model)], display=False)
        assert card.df["trial_index"].tolist() == frontier


def test_a_database_keeps_the_weights_of_the_latest_objectives(storage):
    client = on_a_line("10 * u, -v", points=(), storage=storage)
    assert campaign_from_client(load_client("goals", storage)).problem.target["u"] == cb.Maximize(10)
    client.configure_optimization("u, -v")
    assert campaign_from_client(load_client("goals", storage)).problem.target["u"] == cb.Maximize(1)


def test_a_name_with_baseline_in_it_makes_no_limit_relative(storage, tmp_path):
    client = on_a_line(constraints=["baseline_drift <= 3"], points=(), storage=storage, metrics={"baseline_drift": "u"})
    for one in (client, *reloaded(client, storage, tmp_path)):
        assert campaign_from_client(one).problem.target["u"] == cb.AtMost(3)


@pytest.mark.slow
def test_a_metric_with_a_formula_is_a_metric_everywhere(storage, tmp_path):
    client = on_a_line(constraints=["k <= 1.86 * baseline"], storage=storage, **WITH_FORMULA)
    assert client.summarize()["k"].tolist() == pytest.approx([(1 + x) ** 2 for x in POINTS])
    assert client.get_best_parameterization(use_model_predictions=False)[0] == {"x": 0.45}

    client.attach_data(0, {"u": 1.2})
    client.attach_data(1, {"k": 5.0})
    client.attach_data(1, {"u": 1.4})
    attach_samples(client, {"x": 0.5}, {"y": [0.5, 0.5], "u": [1.0, 2.0], "v": [1.5, 1.5]})
    for one in (client, *reloaded(client, storage, tmp_path)):
        assert one.summarize()["k"].iloc[[0, 1, -1]].tolist() == pytest.approx([1.44, 5, 2.5])
        assert campaign_from_client(one).problem.target["k"].value == pytest.approx(1.86 * 1.44)
    one.attach_data(0, {"u": 1.3})
    assert one.summarize()["k"][0] == pytest.approx(1.69)


class Runner(IRunner):
    def __init__(self):
        super().__init__()
        self.polls = iter([TrialStatus.RUNNING] * 2)

    def run_trial(self, trial_index, parameterization):
        return dict(parameterization)

    def poll_trial(self, trial_index, trial_metadata):
        return next(self.polls, TrialStatus.COMPLETED)


class Reading(IMetric):
    def fetch(self, trial_index, trial_metadata):
        return 0, result(trial_metadata.get("x", 0.2))[self.name]


@pytest.mark.slow
@pytest.mark.parametrize("constraint", ["k <= 3", "k <= 2 * baseline"])
def test_run_trials_waits_for_a_safe_run_and_works_formulas_out(constraint):
    client = on_a_line(constraints=[constraint], points=())
    client.configure_runner(Runner())
    client.configure_metrics([Reading(name) for name in "yuv"])
    graph = nx.DiGraph(["xy", "xu", "xv", "uk"])
    client.set_generation_strategy(causal_generation_strategy(graph, seed=0, safety=0.6, **WITH_FORMULA))
    client.attach_baseline({"x": 0.2})
    with pytest.raises(DataRequiredError, match="safe"):
        client.get_next_trials(1)
    client.run_trials(1, parallelism=2, initial_seconds_between_polls=0)
    table = client.summarize()
    assert table["trial_status"].tolist() == ["COMPLETED"] * 2
    assert table["k"].tolist() == pytest.approx((table["u"] ** 2).tolist())


def test_with_no_data_on_the_objective_there_is_no_best_trial():
    client = on_a_line(points=())
    client.complete_trial(client.attach_trial({"x": 0.5}), {"u": 1.5, "v": 1.5})
    with pytest.raises(AssertionError):
        client.get_best_parameterization()


def test_the_clients_seed_is_used_unless_the_strategy_has_one():
    client = on_a_line(points=(), seed=3)
    assert campaign_from_client(client).seed == 3
    client.set_generation_strategy(causal_generation_strategy(seed=4))
    assert campaign_from_client(client).seed == 4


def test_stopping_at_a_distance_from_an_objective_is_refused_at_once():
    with pytest.raises(cb.InputError, match="give min_gain"):
        CausalStoppingStrategy(on_a_line(points=()), distance=0.1)
