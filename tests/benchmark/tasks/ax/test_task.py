"""The loop of an Ax task, the methods on a client, and suites that mix such tasks with scenarios."""

from dataclasses import replace
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest

from causal_botorch.benchmark import Suite, run
from causal_botorch.benchmark.harness.task import Streams
from causal_botorch.benchmark.methods.ax import OneLine, Optimizer, StockAx, StockAxLearner, WrongEdge
from causal_botorch.benchmark.methods.baybe import BayBE
from causal_botorch.benchmark.tasks.ax import engineering, rough, tuning
from causal_botorch.benchmark.tasks.ax.chemistry import SnAr
from causal_botorch.benchmark.tasks.scenarios import outside

from ....ax import lab
from ... import small

pytestmark = lab.quiet_ax

# An E-factor of 8.7 and a space-time yield of 11,400; and 60 and 1,600.
CLEAN = {"tau": 0.5, "equiv": 1.8, "conc": 0.5, "temp": 65.0}
DILUTE = CLEAN | {"conc": 0.1}


def fixed(parameters, log):
    """A method that always runs and recommends these parameters, and claims an objective of 10,000 to 12,000."""

    class Fixed(Optimizer):
        def suggest(self):
            return [parameters]

        def observe(self, parameters, result):
            log.append("observe")

        def recommend(self):
            log.append("recommend")
            return parameters

        def recommendation(self):
            return SimpleNamespace(objective=SimpleNamespace(lower=10_000, upper=12_000), probability_feasible=0.7)

    return Fixed


@pytest.mark.parametrize(("parameters", "holds"), [(CLEAN, 1), (DILUTE, 0)])
def test_claims_are_held_against_the_truth_and_only_the_last_step_recommends(parameters, holds):
    log = []
    suite = Suite("one", {"snar": [SnAr()]}, {"fixed": fixed(parameters, log)}, runs=1, steps=3, last_step_only=True)
    (row,) = run(suite, workers=1, progress=False).table.to_dict("records")
    assert log == ["observe", "observe", "observe", "recommend"] and row["step"] == 3
    assert (row["objective_covered"], row["feasible"], row["probability_feasible"]) == (holds, holds, 0.7)


def test_failed_trials_are_counted():
    rows = rough.FailingRegion(np.zeros(1)).play(fixed({"x0": 0.5}, []), 2, Streams(0, 0, 0))
    assert [row["failed_trials"] for row in rows] == [1, 2]


@pytest.mark.parametrize(
    ("method", "told"), [(StockAx, {"space_time_yield", "e_factor"}), (OneLine, set(SnAr().parents))]
)
def test_what_each_client_is_told(method, told):
    task = SnAr()
    optimizer = method(task, 0)
    optimizer.observe(*optimizer.suggest(), task.truth(CLEAN))
    optimizer.observe(*optimizer.suggest(), None)
    experiment = optimizer.client._experiment
    assert set(experiment.lookup_data().df["metric_name"]) == told
    assert [trial.status.name for trial in experiment.trials.values()] == ["COMPLETED", "FAILED"]


def test_stock_ax_minimizes_a_scenarios_objective():
    scenario = outside.Rosenbrock().scenario()
    learner = StockAxLearner(scenario.problem, seed=0)
    settings = [dict.fromkeys(scenario.problem.levers, dose) for dose in (-0.5, 0.5, 0.0)]
    for setting in settings:
        learner.observe(setting, scenario.system.sample(setting))
    assert learner.recommend().setting == settings[1]


def test_a_mixed_suite_gives_each_case_its_own_methods_and_measure():
    cases = {"snar": [SnAr()], "values": [small.chain()], "objective": [outside.ToyGraph().scenario(3)]}
    suite = Suite("mixed", cases, {"stock-ax": "stock-ax", "own": small.Scripted}, runs=1, steps=2)
    summary = run(replace(suite, last_step_only=True), workers=1, progress=False).summary()
    assert summary[["case", "method", "measure", "replications"]].to_numpy().tolist() == [
        ["snar", "stock-ax", "regret", 1],
        ["values", "own", "relative_distance", 1],
        ["objective", "stock-ax", "relative_distance", 1],
        ["objective", "own", "relative_distance", 1],
    ]


@pytest.mark.parametrize(("upper", "covered"), [(4.1, 1), (3.9, 0)])
def test_a_scenarios_claim_is_held_against_its_minimized_value(upper, covered):
    class Claiming(small.Scripted):
        def recommend(self):
            return SimpleNamespace(setting={}, objective=SimpleNamespace(lower=0, upper=upper))

    # The chain of four sums is 4 at the origin.
    suite = Suite("one", {"rosenbrock": [outside.Rosenbrock().scenario()]}, {"own": Claiming}, runs=1, steps=1)
    assert run(suite, workers=1, progress=False).table["objective_covered"].tolist() == [covered]


@pytest.mark.parametrize("seed", range(5))
def test_a_wrong_graph_has_one_edge_that_matters_misplaced(seed):
    task = tuning.Digits(0)
    right, wrong = task.graph(), WrongEdge(task, seed).graph(seed)
    [(cause, effect)] = right.edges - wrong.edges
    assert effect != "seconds"
    assert [edge[0] for edge in wrong.edges - right.edges] == [cause]
    assert nx.is_directed_acyclic_graph(wrong)


@pytest.mark.slow
def test_baybe_runs_where_it_can_state_the_task():
    space = {"rate": (1e-3, 1.0, "log"), "count": (1, 9, "int"), "kind": ["a", "b"]}

    class Bowl(rough.AxTask):
        parameters = space
        minimize = True
        best = 0.0

        def truth(self, parameters):
            assert type(parameters["count"]) is int and 1e-3 <= parameters["rate"] <= 1
            return {"objective": np.log10(30 * parameters["rate"]) ** 2}

    suite = Suite("one", {"bowl": [Bowl()], "spring": [engineering.TensionSpring()]}, ["baybe"], runs=1, steps=5)
    table = run(suite, workers=1, progress=False).table
    assert set(table["case"]) == {"bowl"}
    assert table["regret"][:4].is_monotonic_decreasing and table["regret"].iloc[-1] < 0.5
    assert not BayBE.applies(engineering.TensionSpring())
