import json
import random

import networkx as nx
import pytest

from causal_botorch.errors import InputError
from causal_botorch.io import read_graph, write_graph

from .. import fuzz


def random_dag(rng, names):
    graph = nx.DiGraph()
    graph.add_nodes_from(names)
    for _ in names:
        a, b = sorted(rng.sample(range(len(names)), 2))
        graph.add_edge(names[a], names[b], weight=rng.choice([rng.gauss(0, 1), 1.234, 1e22, 3.0]))
    return graph


@pytest.mark.slow
@pytest.mark.parametrize(("suffix", "repeats"), [("csv", 200), ("tsv", 100), ("graphml", 100), ("xlsx", 20)])
def test_any_names_come_back(tmp_path, suffix, repeats):
    rng, path = random.Random(1), tmp_path / f"graph.{suffix}"
    for _ in range(repeats):
        graph = random_dag(rng, fuzz.names(rng, rng.randint(2, 9)))
        write_graph(graph, path)
        assert nx.utils.graphs_equal(read_graph(path), graph)


@pytest.mark.parametrize("edges", [[("source", "target")], [("target", "source")], []])
def test_names_that_look_like_the_header(tmp_path, edges):
    graph = nx.DiGraph(edges)
    graph.add_nodes_from(["source", "target"])
    write_graph(graph, tmp_path / "graph.csv")
    assert nx.utils.graphs_equal(read_graph(tmp_path / "graph.csv"), graph)


def write_lines(head, node, edge, tail=""):
    def write(graph, path):
        nodes = [node.format(name, json.dumps(name, ensure_ascii=False)) for name in graph]
        edges = [edge.format(a, b, i) for i, (a, b) in enumerate(graph.edges, 1)]
        path.write_text(head + "".join(nodes) + "".join(edges) + tail, encoding="utf-8")

    return write


WRITERS = {
    "a.gml": nx.write_gml,
    "a.graphml": nx.write_graphml,
    "a.csv": lambda graph, path: nx.to_pandas_adjacency(graph).to_csv(path),
    "a.dot": write_lines("digraph {", "{1};", '"{0}" -> "{1}"\n', "}"),
    "a.dagitty": write_lines("dag {", "{1}\n", '"{1}" <- "{0}"\n', "}"),
    "a.sif": write_lines("", "{0}\n", "{0}\tpd\t{1}\n"),
    "a.txt": write_lines("Graph Nodes:\n", "{0};", "\nGraph Edges:\n{2}. {0} --> {1}"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_random_graphs_from_other_writers(tmp_path, name):
    rng = random.Random(2)
    for _ in range(20):
        graph = random_dag(rng, rng.sample(["NA", "007", "TNFα", "CD8+", "a&b", "node", "p44/42", "HLA-A"], 6))
        WRITERS[name](graph, tmp_path / name)
        result = read_graph(tmp_path / name)
        assert (list(result), set(result.edges)) == (list(graph), set(graph.edges))


@pytest.mark.parametrize("write", [nx.write_edgelist, nx.write_weighted_edgelist])
def test_edge_lists_from_networkx(tmp_path, write):
    graph = nx.DiGraph([("1", "2", {"weight": 0.5}), ("3", "4", {"weight": -2.0})])
    write(graph, tmp_path / "a.edgelist")
    assert nx.utils.graphs_equal(read_graph(tmp_path / "a.edgelist"), graph)


def test_an_edge_list_keeps_long_names_and_every_digit(tmp_path):
    # NumPy stores a cell of over 15 bytes outside its array.
    names = [f"{'long' * k}{k}" for k in (1, 5, 10, 80)]
    graph = nx.DiGraph([(name, "end", {"weight": k / 7}) for k, name in enumerate(names)] + [(names[1], names[2], {})])
    nx.write_edgelist(graph, tmp_path / "a.edgelist")
    assert nx.utils.graphs_equal(read_graph(tmp_path / "a.edgelist"), graph)


def test_networkx_reads_our_graphml(tmp_path):
    graph = random_dag(random.Random(3), ["a&b", "<c>", "TNFα", "=d"])
    write_graph(graph, tmp_path / "a.graphml")
    assert dict(nx.read_graphml(tmp_path / "a.graphml").edges) == dict(graph.edges)


@pytest.mark.parametrize(("edge", "name"), [((1, "1"), "a.csv"), ((1, 1), "a.csv"), ((1, 2), "a.png")])
def test_what_would_not_come_back_is_not_written(tmp_path, edge, name):
    with pytest.raises(InputError):
        write_graph(nx.DiGraph([edge]), tmp_path / name)
    assert not list(tmp_path.iterdir())
