import networkx as nx
import numpy as np
import pytest

import causal_botorch as cb
from causal_botorch.benchmark import get_suite
from causal_botorch.benchmark.catalog import listing
from causal_botorch.benchmark.harness.suite import settings_of
from causal_botorch.benchmark.harness.task import _require_allowed
from causal_botorch.benchmark.tasks.scenarios.scenario import Simulation
from causal_botorch.benchmark.tasks.scenarios.systems import sparse_system
from causal_botorch.campaign.problem import IndexedProblem

NEED_DATA = ("frozen", "networks", "strong-shifts", "replay", "replay-no-graph", "graph-learning", "screens")
NO_OPTIMUM = ("speed", "outside", "rough", "labs", "ax-limits", "process", "counts")
NO_OPTIMUM += ("stages", "engineering", "tuning", "fidelity", "independent", "prediction", "rules")


@pytest.mark.parametrize("name", [name for name in listing() if name not in (*NEED_DATA, *NO_OPTIMUM)])
def test_drawn_targets_can_be_reached(name):
    for (scenario,) in get_suite(name, systems=1).cases.values():
        if scenario.optimum is not None:
            _require_allowed(IndexedProblem(scenario.problem), scenario.optimum)
            assert Simulation(scenario).distance(scenario.optimum) < 1e-9
        else:
            assert len(scenario.problem.target) == 3


@pytest.mark.parametrize("name", NEED_DATA)
def test_absent_data_get_a_clear_error(name, monkeypatch, tmp_path):
    monkeypatch.delenv("CAUSAL_BOTORCH_DATA", raising=False)
    with pytest.raises(cb.InputError, match="--data"):
        get_suite(name, systems=1)
    with pytest.raises(cb.InputError, match="has no"):
        get_suite(name, systems=1, data=tmp_path)


def test_the_seed_decides_the_systems_and_their_number_does_not():
    sizes = ((1, 0), (2, 0), (2, 1))
    one, two, other = (settings_of(get_suite(systems=n, seed=seed))["cases"]["complete10"] for n, seed in sizes)
    assert one == two[:1] and len({*two, *other}) == 4


def test_misspecified_graphs_are_wrong_as_named():
    cases = get_suite("misspecified", systems=3).cases
    for case, counts in {"missing2": (2, 0), "excess3": (0, 3), "reversed3": (3, 3), "correct": (0, 0)}.items():
        for scenario, correct in zip(cases[case], cases["correct"], strict=True):
            truth, told = set(scenario.system.graph.edges), set(scenario.problem.graph.edges)
            assert (len(truth - told), len(told - truth)) == counts
            assert truth == set(correct.problem.graph.edges)
            assert case != "reversed3" or {edge[::-1] for edge in told - truth} == truth - told


def test_a_single_shift_is_on_the_last_variable_that_has_a_child():
    (scenario,) = get_suite("shifted", cases=["shifted1"], systems=1).cases["shifted1"]
    assert [scenario.system.graph.out_degree(name) for name in scenario.optimum] == [1]


def test_a_sparse_system_has_three_parents_each_and_a_hub():
    system = sparse_system(np.random.default_rng(0), 400)
    assert sorted(dict(system.graph.in_degree).values()) == [0, 1, 2, *[3] * 396, 150]
    assert nx.is_directed_acyclic_graph(system.graph) and system.sample({}, 50, seed=0).std().max() < 5


def test_strong_shifts_lie_on_a_larger_ball(data_dir):
    (scenario,) = get_suite("strong-shifts", systems=1, data=data_dir).cases["ecoli70"]
    doses = list(scenario.optimum.values())
    assert np.count_nonzero(doses) == 5 and np.linalg.norm(doses) == pytest.approx(scenario.problem.space.radius)


def test_the_networks(data_dir):
    cases = get_suite("networks", systems=1, data=data_dir).cases
    assert [len(scenario.problem.variables) for (scenario,) in cases.values()] == [46, 107]
    assert cases["arth150"][0].system.intercept["4"] == 5.1322
