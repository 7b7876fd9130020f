from itertools import combinations, product

import networkx as nx
import numpy as np
import pytest

import causal_botorch as cb
from causal_botorch.benchmark import Scenario, Suite, run
from causal_botorch.benchmark.tasks import graphs
from causal_botorch.benchmark.tasks.scenarios.scenario import Simulation


def adjacency(edges, p=4):
    matrix = np.zeros((p, p), dtype=bool)
    matrix[tuple(np.reshape(edges, (-1, 2)).astype(int).T)] = True
    return matrix


def test_classes_agree_with_an_enumeration_of_all_dags():
    pairs, classes = list(zip(*np.triu_indices(4, 1), strict=True)), {}
    for ways in product((0, 1, -1), repeat=len(pairs)):
        graph = nx.DiGraph([pair[::way] for pair, way in zip(pairs, ways, strict=True) if way])
        if nx.is_directed_acyclic_graph(graph):
            parents = [(frozenset(pair), b) for b in graph for pair in combinations(graph.pred[b], 2)]
            colliders = frozenset((pair, b) for pair, b in parents if not graph.subgraph(pair).edges)
            classes.setdefault((tuple(map(abs, ways)), colliders), []).append(adjacency(list(graph.edges)))
    assert len(classes) == 185
    for members in classes.values():
        assert all((graphs.equivalence_class(member) == np.any(members, 0)).all() for member in members)


def test_errors_are_counted_by_pair():
    truth = adjacency([(0, 1), (1, 2), (2, 3)])
    assert graphs.graph_errors(truth.T, truth) == {
        "errors": 0,
        "missing": 0,
        "extra": 0,
        "reversed": 3,
        "undirected": 0,
    }
    found = adjacency([(0, 1), (1, 0), (1, 2), (3, 0)])
    assert graphs.graph_errors(found, truth) == {"errors": 3, "missing": 1, "extra": 1, "reversed": 0, "undirected": 1}


def collider_suite(methods):
    system = cb.LinearGaussianSystem(nx.DiGraph([("a", "c", {"weight": 1.0}), ("b", "c", {"weight": -0.7})]))
    task = graphs.GraphTask(Simulation(Scenario(system, cb.Problem(system.graph, {"c": 1.0}))))
    return Suite("graphs", {"collider": [task]}, methods, runs=1, steps=1)


def test_every_learner_finds_a_collider():
    table = run(collider_suite(list(graphs.METHODS)), workers=1, progress=False).table
    assert table["method"].tolist() == list(graphs.METHODS)
    assert not table[["errors", "reversed", "undirected"]].to_numpy().any()


def test_absent_causal_learn_is_named_before_anything_runs(monkeypatch, tmp_path):
    monkeypatch.setattr(graphs, "find_spec", lambda name: None)
    with pytest.raises(cb.InputError, match="pip install causal-learn"):
        run(collider_suite(["gsp", "causal-learn-pc"]), tmp_path / "out")
    assert not (tmp_path / "out").exists()
