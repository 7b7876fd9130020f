import numpy as np
import pandas as pd
import pytest
from ax.benchmark.benchmark import benchmark_replication
from ax.benchmark.benchmark_method import BenchmarkMethod
from ax.core.arm import Arm

import causal_botorch as cb
from causal_botorch.ax import causal_generation_strategy
from causal_botorch.ax.benchmark import benchmark_problem

from .small import chain

# Ax calls what it has deprecated itself.
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:ax.*")


def test_true_values_and_arms_outside_the_ball():
    scenario = chain()
    problem = benchmark_problem(scenario.system, scenario.problem)
    assert problem.test_function.outcome_names == ["distance", "mean_a", "mean_b"]
    assert problem.baseline_value == pytest.approx(np.hypot(0.6, 0.4))
    for arm in ({"a": 0.6, "b": -0.8}, {"a": 0.75, "b": -1.0}):
        assert problem.test_function.evaluate_true(arm).tolist() == pytest.approx([0, 0.6, 0.4], abs=1e-9)


def test_noise_flows_through_the_graph():
    scenario = chain(n_samples=4)
    problem = benchmark_problem(scenario.system, scenario.problem)
    names = problem.test_function.outcome_names

    class Trial:
        arms = tuple(Arm({"a": 1.0, "b": 0.0}, name=str(k)) for k in range(400))

    rows = pd.DataFrame([(arm.name, name) for arm in Trial.arms for name in names], columns=["arm_name", "metric_name"])
    np.random.seed(0)
    seen = problem.noise.add_noise(rows, Trial, names, None).pivot(
        index="arm_name", columns="metric_name", values="mean"
    )
    np.testing.assert_allclose(seen[["mean_a", "mean_b"]].cov() * 4, [[1, 2], [2, 4.25]], rtol=0.2)
    np.testing.assert_allclose(seen["distance"], np.hypot(seen["mean_a"] - 0.6, seen["mean_b"] - 0.4))


@pytest.mark.slow
@pytest.mark.parametrize("space", [cb.Ball(), cb.Pool([{"a": 0.6, "b": -0.8}, {"b": 1.0}])])
def test_our_strategy_runs_in_axs_harness(space):
    scenario = chain(space=space, n_samples=100)
    problem = benchmark_problem(scenario.system, scenario.problem, num_trials=3, report_inference_value_as_trace=True)
    method = BenchmarkMethod(generation_strategy=causal_generation_strategy(scenario.problem, "greedy", seed=0))
    result = benchmark_replication(problem, method, seed=0)
    assert len(result.oracle_trace) == 3 and result.score_trace[-1] > 80
