"""Everyday slips, and files as labs have them."""

import itertools
from pathlib import Path

import anndata
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import causal_botorch as cb

from .. import labs
from .running import assert_matches, lab_fixture  # noqa: F401
from .test_suggest_mistakes import assert_refused


def said(result):
    return " ".join(result["warnings"] + result["notes"])


def write_screen(*, counts=False):
    table = pd.read_csv("samples.csv")
    values = table.drop(columns=["condition", "plate"])
    obs = pd.DataFrame(
        {"condition": [*table["condition"].str.removeprefix("ko_")[:-1], None]},
        index=list(map(str, table.index)),
    )
    var = pd.DataFrame({"gene_name": values.columns}, index=[f"ENSG{i:011}" for i in range(10)])
    with anndata.settings.override(allow_write_nullable_strings=True):
        data = anndata.AnnData((np.exp(values) if counts else values).round(0 if counts else 2).to_numpy(), obs, var)
        data.layers["logs"] = values.to_numpy()
        data.write_h5ad("screen.h5ad")


def test_the_example_has_no_warning_about_its_data(lab):
    assert all(text.startswith("Lever ") for text in lab.suggest("--json").json["warnings"])


@pytest.mark.slow
def test_a_wild_value_and_repeated_rows_do_not_decide_the_answer(lab):
    lab.edit(lambda table: table.assign(CD274=table["CD274"].mask(table.index == 6)))
    expected = lab.suggest("--json").json["recommendation"]
    lab.edit(lambda table: pd.concat([table.fillna(310), table[30:]]))
    result = lab.suggest("--json").json
    assert result["recommendation"] == expected
    assert (
        "row 8, column 'CD274': 310" in said(result) and "18 rows" in said(result) and "missing (" not in said(result)
    )
    assert lab.suggest("--json", "--keep-all").json["n_samples"] == 66


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        (["--batch", 10**6], "the limit is 2,000"),
        (["--batch", 100, "--samples-per-experiment", 10**5, "--out", "next.csv"], "10,000,000 rows"),
    ],
)
def test_options_that_cannot_be_met_are_refused(lab, arguments, says):
    assert_refused(lab, says, *arguments)


def test_a_repeated_option_is_never_dropped_in_silence(lab):
    result = lab.suggest("--json", "--batch", 3, "--batch", 2, "--no-learn-effects", "--learn-effects", "--seed", 0)
    assert [text.rpartition(": ")[2] for text in result.json["warnings"] if "times" in text] == [
        "2.",
        "--learn-effects.",
    ]
    assert len(result.json["suggestions"]) == 2 and result.err.count("--batch") == 1
    assert "--batch takes one value" in lab.suggest("--batch", 1, "--batch", 10**6).err


def test_guides_and_several_controls(lab):
    expected = lab.suggest("--json").json["recommendation"]
    lab.edit(
        lambda t: t.assign(
            condition=["DMSO", "mock"] * 12 + [f"{c}_{i % 2}" for i, c in enumerate(t["condition"][24:])]
        )
    )
    assert_refused(lab, "give --pool-guides")
    options = ["--json", "--pool-guides", "--control", "DMSO", "--control", "mock"]
    assert lab.suggest(*options).json["recommendation"] == expected


def test_a_sheet_follows_an_anndata_file(lab):
    write_screen()
    options = ["--json", "--knockouts", "--skip-unknown", "--data", "screen.h5ad"]
    first = lab.suggest(*options, "--out", "next.csv", without=["--levers"]).json
    assert (first["n_samples"], first["n_unassigned"]) == (47, 1) and "--data next.csv" in said(first)
    pd.read_csv("next.csv").fillna(2.0).to_csv("next.csv", index=False)
    assert lab.suggest(*options, "next.csv", without=["--levers"]).json["n_samples"] == 48


def test_symbols_are_found_with_no_graph_and_counts_are_noticed(lab):
    write_screen(counts=True)
    result = lab.suggest(
        "--json", "--knockouts", "--data", "screen.h5ad", "--max-parents", 1, without=["--levers", "--graph"]
    ).json
    assert (
        "B2M" in result["variables"]
        and "raw counts" in said(result)
        and "--layer: the file also has 'logs'" in said(result)
    )


@pytest.mark.slow
def test_a_matrix_says_which_way_it_was_read(lab):
    nx.to_pandas_adjacency(cb.read_graph("edges.csv"), dtype=int).T.to_csv("edges.csv")
    assert all(part in said(lab.suggest("--json").json) for part in ("Each row", "No lever reaches", "--transpose"))
    result = lab.suggest("--json", "--transpose").json
    assert result["recommendation"]["setting"] == {"ko_MYC": 1} and "reach" not in said(result)


def test_a_lever_on_an_unmeasured_gene_acts_on_what_that_acts_on(lab):
    lab.edit(lambda table: table.drop(columns="JAK1"))
    result = lab.suggest("--json").json
    assert "IFNGR1 -> STAT1" in said(result) and "ko_JAK1 acts on what is not measured, so its effect on STAT1" in said(
        result
    )
    assert result["n_samples"] == 48


@pytest.mark.slow
def test_changes_objectives_and_limits(lab):
    Path("target.csv").write_text("gene,log2FC\nB2M,0.8\nCD274,-1\nMYC,\n")
    result = lab.suggest("--json").json
    assert result["target"] == pytest.approx({"B2M": 4.65, "CD274": 2.1}, abs=0.1)
    assert result["criteria"]["B2M"] == {"change": 0.8} and "blank for 'MYC'" in said(result)
    Path("target.csv").write_text("gene,value\nB2M,0.8\nCD274,-1\n")
    assert "far outside the data" in said(lab.suggest("--json").json)
    Path("target.csv").write_text("gene,value\nCD274,min\nB2M,>= 3\n")
    best = lab.suggest("--json").json["recommendation"]
    assert best["objective"]["lower"] < best["objective"]["value"] < 3 and best["probability_feasible"] > 0.9
    assert best["distance"] is None and "at least 3" in lab.suggest().out


@pytest.fixture
def runs(lab):
    settings = [{"heat": heat, "passes": n} for heat, n in itertools.product([150.0, 175.0, 200.0], [1.0, 3.0, 5.0])]
    groups = [(setting, labs.reactor(setting, seed=k).round(3)) for k, setting in enumerate(settings)]
    pd.concat([rows.assign(**setting) for setting, rows in groups]).to_csv("samples.csv", index=False)
    cb.write_graph(labs.reactor_problem().graph, "edges.csv")
    Path("target.csv").write_text("variable,value\nconversion,0.7\n")
    return groups


@pytest.mark.slow
def test_a_table_of_runs_needs_no_levers(lab, runs):
    result = lab.suggest("--json", "--mechanisms", "linear", "--out", "next.csv", without=["--levers"]).json
    graph, box = cb.read_graph("edges.csv"), cb.Box([150, 1], [200, 5])
    assert_matches(result, cb.Problem(graph, {"conversion": 0.7}, ["heat", "passes"], box, mechanisms="linear"), runs)
    assert pd.read_csv("next.csv").dropna(axis=1).to_dict("records") == [pytest.approx(result["suggestions"][0])]


@pytest.mark.slow
def test_nodes_are_inputs_if_the_levers_or_the_doses_name_them(lab, runs):
    Path("levers.csv").write_text("lever,variable,shift\nheat,conversion,0.01\npasses,conversion,0.1\n")
    options = ["--json", "--mechanisms", "linear"]
    assert lab.suggest(*options).json["inputs"] == ["heat", "passes"]
    lab.edit(lambda table: table.rename(columns={"heat": "dose_heat", "passes": "dose_passes"}))
    assert lab.suggest(*options, without=["--levers"]).json["inputs"] == ["heat", "passes"]


@pytest.mark.slow
def test_bounds_and_steps_make_a_box(lab, runs):
    Path("levers.csv").write_text("lever,lower,upper,step\nheat,160,,10\npasses,2,4,1\n")
    [setting] = lab.suggest("--json", "--mechanisms", "linear").json["suggestions"]
    assert setting["heat"] in range(160, 201, 10) and setting["passes"] in (2, 3, 4)
    assert_refused(lab, "Leave out --radius", "--radius", 3)


def test_a_pool_ranks_the_doses_that_were_run_and_a_ball_warns_beyond_them(lab, runs):
    Path("edges.csv").write_text("source,target\nconversion,tar\n")
    Path("levers.csv").write_text("lever,variable,shift\nheat,conversion,0.01\npasses,conversion,0.1\n")
    result = lab.suggest("--json").json
    ranked = [action["setting"] for action in result["recommendation"]["actions"]]
    assert len(ranked) == 9 and all(setting in ranked for setting, _ in runs) and "far outside" not in said(result)
    assert "'heat' at" in said(lab.suggest("--json", "--radius", 30).json)
