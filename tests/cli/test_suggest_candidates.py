"""A list of candidates, conditional inputs, a fidelity and a cost."""

import os
from itertools import product
from pathlib import Path

import pandas as pd
import pytest

from .running import lab_fixture  # noqa: F401

LIGANDS = {"L1": 3.5, "L2": -1.25, "L3": 0.0, "L4": 2.0}
INPUTS = ["ligand", "heat", "size"]
LINES = ["--mechanisms", "linear"]


@pytest.fixture
def grid(lab):
    """Twenty candidates, of which nine were run, and none of those with L4."""
    table = pd.DataFrame(product(LIGANDS, [0, 20, 40, 60, 80]), columns=["ligand", "heat"])
    table["size"] = table["ligand"].map(LIGANDS)
    table.insert(0, "id", [f"C{row}" for row in table.index])
    results = (table["heat"] / 10 + table["size"] + table.index % 3 / 10).astype(object)
    table["y"] = results.where((table["ligand"] != "L4") & (table["heat"] % 40 == 0), "PENDING")
    table.to_csv("samples.csv", index=False)
    Path("levers.csv").write_text("lever\nligand\nheat\nsize\n")
    Path("edges.csv").write_text("source,target\nligand,y\nheat,y\nsize,y\n")
    Path("target.csv").write_text("variable,value\ny,max\n")
    return table


def test_the_suggestions_are_the_candidates_that_were_not_run(lab, grid):
    result = lab.suggest("--candidates", "samples.csv", "--batch", 11, "--out", "next.csv", "--json", *LINES).json
    pending = grid[grid["y"] == "PENDING"]
    assert (result["n_samples"], result["n_planned"]) == (9, 11)
    assert sorted(result["candidate_rows"]) == (pending.index + 2).tolist()
    chosen = grid.loc[[row - 2 for row in result["candidate_rows"]]]
    assert result["suggestions"] == chosen[INPUTS].to_dict("records")
    assert pd.read_csv("next.csv").drop(columns="y").to_dict("records") == chosen.drop(columns="y").to_dict("records")


def test_bounds_constraints_and_exclusions_narrow_the_candidates(lab, grid):
    grid[grid["ligand"] != "L1"].drop(columns="y").to_csv("list.csv", index=False, sep=";", decimal=",")
    Path("levers.csv").write_text("lever,lower\nligand,\nheat,20\nsize,\n")
    rules = ["--constraint", "heat * size <= 100", "--exclude", "ligand=L2"]
    result = lab.suggest("--candidates", "list.csv", "--batch", 4, "--json", *rules, *LINES).json
    suggested = {(setting["ligand"], setting["heat"]) for setting in result["suggestions"]}
    assert suggested == {("L3", 20), ("L3", 60), ("L4", 20), ("L4", 40)}
    assert any("No candidate has ligand=L1" in warning for warning in result["warnings"])


def test_with_no_candidates_planned_options_count_and_a_descriptor_is_doubted(lab, grid):
    result = lab.suggest("--json", "--acquisition", "random", *LINES).json
    assert any("ligand L1 or L2 or L3 or L4" in note for note in result["notes"])
    assert any("'size' follows from 'ligand'" in warning for warning in result["warnings"])


@pytest.mark.parametrize(
    ("rows", "says"),
    [
        ("ligand,heat\nL1,5\n", "list.csv: there is no column for the input 'size'"),
        ("ligand,heat,size\nL1,5,1\nL2,,1\n", "list.csv, row 3, column 'heat': the input is missing"),
        ("ligand,heat,size\nL1,hot,1\n", "list.csv, row 2, column 'heat': 'hot' is text"),
        ("ligand,heat,size\n", "no candidates"),
    ],
)
def test_a_bad_list_is_refused(lab, grid, rows, says):
    Path("list.csv").write_text(rows)
    assert says in lab.suggest("--candidates", "list.csv").err


def test_an_input_with_no_column_is_not_zero_in_silence(lab):
    Path("samples.csv").write_text("dose_heat,y\n1,1\n2,2.1\n3,2.9\n")
    Path("levers.csv").write_text("lever,lower,upper\nheat,0,3\ntime,0,5\n")
    Path("target.csv").write_text("variable,value\ny,2\n")
    assert "no column for 'time'" in lab.suggest(without=["--graph"]).err


@pytest.mark.slow
def test_a_published_table_gives_advice_as_it_is(lab):
    path = Path(os.environ.get("CAUSAL_BOTORCH_DATA", "")) / "coupling" / "candidates.csv"
    if not path.exists():
        pytest.skip("The table is not here.")
    Path("levers.csv").write_text("lever\nLigand\nAdditive\nNi source\nSolvent\nConcentration\nPhotosource\n")
    Path("target.csv").write_text("variable,value\nyield,max\n")
    result = lab.suggest("--data", path, "--candidates", path, "--json", without=["--graph"]).json
    assert (result["n_samples"], result["n_planned"], result["variables"]) == (21, 1707, ["yield", "ee"])
    assert len({action["setting"]["Ligand"] for action in result["recommendation"]["actions"]}) == 16


@pytest.fixture
def tuning(lab):
    Path("samples.csv").write_text(
        "solver,momentum,epochs,loss,seconds\nsgd,0,5,3,5\nsgd,0.9,10,2,11\nadam,,2,4,2\nadam,,10,2.5,9\nsgd,0.5,3,3.5,3\n"
    )
    Path("levers.csv").write_text("lever,lower,upper,step,when\nsolver,,,,\nmomentum,0,1,,solver=sgd\nepochs,1,10,1,\n")
    Path("edges.csv").write_text("source,target\nsolver,loss\nmomentum,loss\nepochs,loss\nepochs,seconds\n")
    Path("target.csv").write_text("variable,value\nloss,min\n")


def test_an_input_that_does_not_apply_is_empty_in_the_sheet(lab, tuning):
    options = ["--constraint", "momentum * epochs <= 2", "--acquisition", "random", "--batch", 8, "--out", "next.csv"]
    suggestions = lab.suggest("--json", *options, *LINES).json["suggestions"]
    sheet = pd.read_csv("next.csv")
    assert set(sheet["solver"]) == {"sgd", "adam"} and not (sheet["momentum"] * sheet["epochs"] > 2).any()
    assert sheet["momentum"].notna().tolist() == (sheet["solver"] == "sgd").tolist()
    assert ["momentum" in setting for setting in suggestions] == (sheet["solver"] == "sgd").tolist()


@pytest.mark.parametrize(("cost", "shown"), [("Seconds", "seconds"), ("2 + epochs", "2 + epochs")])
def test_the_best_setting_is_at_the_full_fidelity(lab, tuning, cost, shown):
    result = lab.suggest("--json", "--fidelity", "epochs=8", "--cost", cost, *LINES).json
    assert (result["cost"], result["fidelity"]) == (shown, {"epochs": 8})
    assert result["recommendation"]["setting"]["epochs"] == 8
