import pandas as pd
import pytest

import causal_botorch as cb

from .running import lab_fixture  # noqa: F401

NAMES = ["SOCS1", "JAK1", "STAT1", "IRF1", "CMTM6"]


def learn(lab, *arguments):
    return lab.run("learn-graph", "--data", "samples.csv", "--variables", ",".join(NAMES), *arguments)


def edges(graph):
    return {(a, b): values for a, b, values in graph.edges(data=True)}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        ([], {}),
        (["--method", "gsp", "--alpha", 0.1, "--seed", 3], {"method": "gsp", "alpha": 0.1, "seed": 3}),
        (
            ["--require", "cmtm6, IRF1", "--forbid", "JAK1,STAT1", "--tier", "STAT1", "--tier", "SOCS1,JAK1"],
            {"required": [("CMTM6", "IRF1")], "forbidden": [("JAK1", "STAT1")], "tiers": [["STAT1"], NAMES[:2]]},
        ),
        (["--max-parents", 1], {"max_parents": 1}),
    ],
)
def test_it_writes_the_graph_and_the_check_of_the_python_api(lab, arguments, options):
    lab.edit(lambda table: table[table["variable"].isin(NAMES)], "levers.csv")
    result = learn(lab, "--levers", "levers.csv", "--out", "learned.csv", "--json", *arguments)
    levers = cb.read_levers("levers.csv")
    data = cb.read_samples("samples.csv", NAMES, levers=levers)
    graph = cb.learn_graph(data.samples, data.doses, levers=levers, **options)
    written = cb.read_graph("learned.csv")
    assert (set(written), edges(written)) == (set(NAMES), edges(graph))
    assert {(edge["source"], edge["target"]) for edge in result.json["edges"]} == set(graph.edges)
    check = cb.check_graph(graph, data.samples[:24], seed=options.get("seed", 0))
    assert result.json["check"]["r"] == check.attrs["r"]
    assert None in [row["r"] for row in result.json["check"]["variables"]]
    assert result.json["n_samples"] == (24 if "gsp" in arguments else 48)
    assert "100%" in result.err


@pytest.mark.slow
def test_with_no_levers_file_conditions_are_levers_with_no_known_target(lab):
    result = learn(lab)
    assert "with no known target ko_JAK1, ko_SOCS1, ko_CMTM6" in result.out
    assert "48 samples" in result.out and "Random graphs as dense" in result.out
    assert learn(lab, "--skip-unknown", "--json").json["n_samples"] == 24


def test_a_few_rows_give_a_graph_with_no_check(lab):
    pd.read_csv("samples.csv")[:4].to_csv("samples.csv", index=False)
    assert learn(lab, "--json", "--require", "JAK1,STAT1").json["check"] is None


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        (["--require", "JAK1,STAT1", "--forbid", "JAK1,STAT1"], "'JAK1' -> 'STAT1' is both required and forbidden"),
        (["--tier", "JAK"], "--tier JAK: 'JAK' is not a known variable. Did you mean 'JAK1'?"),
        (["--alpha", 0.1], "--alpha is for --method gsp"),
        (["--method", "gsp", "--control", "none"], "--method gsp needs control rows"),
        (["--out", "samples.csv"], "same file as --data"),
        (["--out", "learned.dot"], "must end in .csv"),
    ],
)
def test_a_mistake_gets_a_message_and_leaves_no_file(lab, arguments, says):
    before = lab.files()
    result = learn(lab, "--out", "learned.csv", *arguments)
    assert (result.status, result.out, lab.files()) == (2, "", before)
    assert says in result.err
