from dataclasses import replace
from functools import partial

import networkx as nx
import numpy as np
import pytest

import causal_botorch as cb
from causal_botorch.benchmark import Scenario, get_suite
from causal_botorch.benchmark.harness.store import read_json
from causal_botorch.benchmark.harness.task import Streams
from causal_botorch.benchmark.methods.limit import limit
from causal_botorch.benchmark.tasks.scenarios.scenario import Reference, Simulation

from ...small import Scripted, chain

STREAMS = Streams(0, 0, 0)


def test_the_score_is_of_the_current_recommendation():
    rows = Simulation(chain()).play(
        partial(Scripted, recommendations=[{"a": 0.6, "b": -0.8}, {}, {"a": 0.6}]), 3, STREAMS
    )
    # The target is (0.6, 0.4), and the last setting gives (0.6, 1.2).
    assert [row["relative_distance"] for row in rows] == pytest.approx([0, 1, 0.8 / np.hypot(0.6, 0.4)])
    assert [row["shift_error"] for row in rows] == pytest.approx([0, 1, 0.64])


def test_the_distance_is_over_the_scaled_target_and_relative_to_the_controls():
    system = cb.LinearGaussianSystem(chain().system.graph, intercept=[10.0, 0.0])
    scenario = Scenario(system, cb.Problem(system.graph, {"b": 22.0}, scale={"b": 5.0}))
    (row,) = Simulation(scenario).play(partial(Scripted, recommendations=[{"a": 0.75}]), 1, STREAMS)
    assert row["relative_distance"] == pytest.approx(0.25)
    with pytest.raises(cb.InputError, match="already at the target"):
        Scenario(system, cb.Problem(system.graph, {"b": 20.0}))


def test_methods_get_the_same_noise_and_are_not_told_it():
    scenario, log = replace(chain(n_samples=2), control=3), []
    for suggestion, streams in (({"a": 1.0}, STREAMS), ({"b": -1.0}, STREAMS), ({"a": 1.0}, Streams(0, 0, 1))):
        Simulation(scenario).play(partial(Scripted, suggestion=suggestion, log=log), 2, streams)
    one, two, other = (np.vstack([rows - scenario.system.mean(s) for s, rows in entry.seen]) for entry in log)
    assert one.shape == (7, 2) and len(np.unique(one)) == 14
    np.testing.assert_allclose(one, two, atol=1e-12)
    assert not np.isclose(one, other).any()
    assert log[0].problem.noise_variance is None


def test_coverage_counts_the_true_means_inside_the_intervals():
    scenario = replace(chain(), coverage=True)

    class Predicting(Scripted):
        def predict(self, setting):
            return (scenario.system.mean(setting) + np.array([1.95, -1.97])).to_frame("mean").assign(std=1.0)

    (row,) = Simulation(scenario).play(Predicting, 1, STREAMS)
    assert row["coverage"] == row["coverage_recommended"] == 0.5


def test_the_limit_of_one_edge_is_known_exactly():
    # All the dose goes to the parent, whose second moment is then 1 + r^2. The error is one Gaussian.
    expected = np.sqrt(2 / np.pi * 0.25 * 0.6**2 / (1 + 2.0**2))
    found = limit(np.array([[0, 0], [2.0, 0]]), np.array([1, 0.25]), np.array([0.6, 0.4]), radius=2.0)
    assert found == pytest.approx(expected, rel=3e-3)


def test_the_limit_is_only_for_the_papers_case():
    scenario = chain()
    wrong = replace(scenario.problem, graph=nx.empty_graph("ab", nx.DiGraph))
    others = [replace(scenario, control=5), replace(scenario, problem=wrong), chain(space=cb.Box(-1, 1))]
    assert [Simulation(case).runs("limit", Reference("limit"), 5) for case in (scenario, *others)] == [1, 0, 0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["complete10", "complete30", "complete30_scattered", "sparse30", "dense_optimum30"])
def test_references_agree_with_the_frozen_files(data_dir, name):
    scenarios = get_suite("frozen", cases=[name], systems=10 if name == "complete10" else 1, data=data_dir).cases[name]
    for scenario, entry in zip(scenarios, read_json(data_dir / "synthetic" / f"{name}.json"), strict=False):
        assert Simulation(scenario)._reference("limit", 50)[-1]["relative_distance"] == pytest.approx(
            entry["limit"], rel=0.025
        )
        last = Simulation(scenario)._reference("authors-civ-ow", 50)[-1]
        assert last == {"step": 50, "relative_distance": entry["authors"]["civ-ow"]["50"]}
        assert Simulation(scenario).distance(scenario.optimum) < 1e-6
