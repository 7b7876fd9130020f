"""A study of logged rows and of experiments that hold variables, by files and the command."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import causal_botorch as cb
from tests.campaign.test_holds import BOX, GRAPH, LEVERS, run

from .running import lab_fixture  # noqa: F401

TRIED = [{"hold a": 0.0}, {"hold a": -2.0, "hold c": 2.0}, {"hold b": 0.0}, {"hold b": 1.0}, {"hold c": 1.0}]
UNBOUNDED = "lever,variable,clamp\nhold a,a,dose\nhold b,b,dose\nhold c,c,dose\n"
BOUNDED = "lever,variable,clamp,lower,upper,cost\nhold a,a,dose,-2,2,3\nhold b,b,dose,-1,1,\nhold c,c,dose,1,2,\n"


def write_runs(settings, n=8):
    rng = np.random.default_rng(0)
    groups = [(setting, run(setting, n, rng)) for setting in [{}, *settings]]
    table = pd.concat([rows.assign(**setting) for setting, rows in groups])
    table.reindex(columns=[*"abcy", *LEVERS]).to_csv("samples.csv", index=False)
    return groups


@pytest.fixture
def suggest(lab):
    cb.write_graph(GRAPH, "edges.csv")
    Path("levers.csv").write_text(BOUNDED)
    Path("target.csv").write_text("variable,value\ny,min\n")
    write_runs(TRIED)
    return lambda *more: lab.suggest("--mechanisms", "linear", "--json", *more)


@pytest.mark.slow
def test_week_after_week_the_command_agrees_with_python(suggest):
    groups = write_runs([])
    graph = cb.read_graph("edges.csv")
    problem = cb.Problem(graph, {"y": cb.Minimize()}, LEVERS, BOX, 4, mechanisms="linear", cost={"hold a": 3})
    rng = np.random.default_rng(1)
    for _ in range(2):
        result = suggest("--samples-per-experiment", 4, "--out", "next.csv").json
        campaign = cb.Campaign(problem, seed=0)
        for group in groups:
            campaign.observe(*group)
        assert result["suggestions"] == campaign.suggest()
        assert result["recommendation"]["objective"]["value"] == float(campaign.recommend().objective)
        sheet = pd.read_csv("next.csv", dtype=str).map(float)
        setting = sheet.iloc[0].dropna().to_dict()
        assert [setting] == result["suggestions"]
        groups.append((setting, run(setting, 4, rng)))
        sheet.assign(**groups[-1][1]).to_csv("samples.csv", mode="a", header=False, index=False)
    assert result["cost"] == {"hold a": 3, "hold b": 1, "hold c": 1}


@pytest.mark.slow
def test_options_treat_zero_as_a_dose(suggest, lab):
    Path("levers.csv").write_text(UNBOUNDED.replace("clamp", "clamp,upper").replace("a,dose", "a,dose,1"))
    lab.edit(lambda runs: runs[runs[list(LEVERS)].notna().any(axis=1)].assign(plate=1))
    options = "--exclude", "hold a", "--max-active", 1, "--baseline", "hold b=0", "--batch", 2, "--out", "next.csv"
    result = suggest(*options).json
    assert "Space: hold a -2 to 1, hold b 0 to 1 as run, hold c 1 to 2 as run" in " ".join(result["notes"])
    assert all(len(setting) <= 1 and "hold a" not in setting for setting in result["suggestions"])
    best = result["recommendation"]
    assert best["setting"] == pytest.approx({"hold a": -2})
    assert [row["dose"] is None for row in best["doses"]] == [False, True, True]
    assert best["means"][0]["control"] == pytest.approx(0, abs=0.3)
    assert result["next_block"]["controls"] == [{"hold a": 0}]
    assert pd.read_csv("next.csv").iloc[-1].dropna().to_dict() == {"hold a": 0, "plate": 2}


def test_holds_with_no_bounds_make_a_pool(suggest):
    Path("levers.csv").write_text(UNBOUNDED)
    result = suggest("--combination", "hold b@0 + hold c@0", "--exclude", "hold a@0").json
    actions = [row["setting"] for row in result["recommendation"]["actions"]]
    assert {"hold b": 0} in actions and {"hold b": 0, "hold c": 0} in actions and {} not in actions
    assert "but has none" in suggest("--combination", "hold b").err
    write_runs(TRIED[:2])
    assert "nothing says at what values 'hold b' may hold" in " ".join(suggest().err.split())


def test_a_graph_is_learned_from_holds_at_zero(suggest, lab):
    groups = write_runs(TRIED, n=30)
    result = lab.run("learn-graph", "--data", "samples.csv", "--levers", "levers.csv", "--json").json
    samples = pd.concat([rows for _, rows in groups])
    graph = cb.learn_graph(samples, [setting for setting, rows in groups for _ in rows.index], levers=LEVERS)
    found = {(edge["source"], edge["target"]): edge["probability"] for edge in result["edges"]}
    assert found == pytest.approx({(a, b): chance for a, b, chance in graph.edges(data="probability")})
    assert found.keys() == set(GRAPH.edges)
    assert result["holds"] == list(LEVERS) and "costs play no part" in result["warnings"][-1]
