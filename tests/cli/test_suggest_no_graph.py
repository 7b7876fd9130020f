"""A table of runs with no graph."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from causal_botorch.cli import advice

from .running import SCREEN, lab_fixture  # noqa: F401


class Reached(Exception):
    """The files were read into a problem."""


@pytest.fixture
def runs(lab):
    heat = np.array([1.0, 1.9, 1.3, 1.6, 1.1, 1.5])
    table = pd.DataFrame({"run": range(7, 13), "heat": heat, "conversion": heat**2, "y": np.sin(4 * heat)})
    table.assign(y_sem=0.1, failed=0, notes="fine", k=range(6)).to_csv("samples.csv", index=False)
    Path("levers.csv").write_text("lever,lower,upper\nheat,1,2\n")
    Path("target.csv").write_text("variable,value\ny,max\n")


@pytest.fixture
def problem_of(lab, monkeypatch):
    """The problem that some options make, with no model fitted."""

    def stop(campaign, *_, **__):
        raise Reached(campaign.problem)

    def run(*options, without=("--graph",)):
        with pytest.raises(Reached) as reached:
            lab.suggest(*options, without=without)
        return reached.value.args[0]

    monkeypatch.setattr(advice, "observed", stop)
    return run


def test_the_variables_and_their_likely_causes_are_named(lab, runs):
    result = lab.suggest("--require", "conversion,y", "--acquisition", "random", without=["--graph"])
    assert result.status == 0, result.err
    assert "Variables: 2 (conversion, y)" in result.out and "Ignored columns: run, notes, k." in result.out
    assert "Standard errors are given for y" in result.out and "conversion (100%)" in result.out


def test_the_example_needs_no_edges(problem_of):
    shutil.copytree(SCREEN.parent / "reaction", ".", dirs_exist_ok=True)
    problem = problem_of("--data", "runs.csv", "--formula", "profit=yield - amine", "--forbid", "base,exotherm")
    assert problem.levers == ("solvent", "amine", "base", "water", "temperature") and problem.context == ("humidity",)
    assert problem.variables == ("yield", "exotherm", "profit") and problem.graph.forbidden == (("base", "exotherm"),)


def test_a_formula_finds_a_column_in_another_letter_case(lab, problem_of):
    shutil.copytree(SCREEN.parent / "reaction", ".", dirs_exist_ok=True)
    lab.edit(lambda runs: runs.rename(columns=str.upper), "runs.csv")
    problem = problem_of("--data", "runs.csv", "--formula", "profit=yield - amine")
    assert problem.variables == ("yield", "EXOTHERM", "profit")


def test_past_the_limit_the_target_and_what_follows_it_are_kept(lab, runs, problem_of):
    lab.edit(lambda table: pd.concat([pd.DataFrame(1.5, table.index, [f"m{k}" for k in range(22)]), table], axis=1))
    variables = problem_of().variables
    assert len(variables) == 20 and variables[-2:] == ("conversion", "y")


def test_a_table_with_no_runs_starts_a_campaign(lab, runs, problem_of):
    Path("samples.csv").write_text("run,heat,conversion,y,failed\n")
    assert problem_of().variables == ("conversion", "y")


def test_a_lever_named_after_its_gene_is_no_input(lab, problem_of):
    Path("levers.csv").write_text("lever\nJAK1\nSOCS1\n")
    lab.edit(lambda table: table.assign(condition=["control"] * 24 + ["JAK1", "SOCS1"] * 12))
    problem = problem_of()
    assert problem.levers == {"JAK1": {}, "SOCS1": {}} and problem.mechanisms == "auto"


def test_inputs_with_no_levers_file_are_curved_unless_lines_are_asked_for(runs, problem_of):
    without = ["--graph", "--levers"]
    assert problem_of("--inputs", "heat", "--mechanisms", "linear", without=without).levers == {"heat": {}}
    assert problem_of("--inputs", "heat", without=without).levers == ("heat",)


def test_only_a_given_graph_can_be_trusted(lab, problem_of):
    assert problem_of("--trust-graph", without=()).trust_graph
    assert "--trust-graph is for use with --graph" in lab.suggest("--trust-graph", without=["--graph"]).err
