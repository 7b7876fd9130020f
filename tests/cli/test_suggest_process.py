"""A table of runs with a choice, a mixture, a context, failures and standard errors."""

import runpy
import shutil
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
from rich.console import Console

import causal_botorch as cb
from causal_botorch.cli import display

from .running import SCREEN, lab_fixture  # noqa: F401

pytestmark = pytest.mark.slow

REACTION = SCREEN.parent / "reaction"
MIXTURE = "amine + base + water == 1"
INPUTS = ["solvent", "amine", "base", "water", "temperature"]
PRESENT = "solvent=thf,amine=0,3,base=0.3,water=0.4,temperature=90"


@pytest.fixture
def reaction(lab):
    """The example's files without the formula, so that quick straight lines can serve."""
    shutil.copytree(REACTION, ".", dirs_exist_ok=True)
    shutil.copy("runs.csv", "samples.csv")
    lab.edit(lambda edges: edges[edges["target"] != "profit"], "edges.csv")
    Path("target.csv").write_text("variable,value\nyield,max\nexotherm,<= 14\n")
    return lambda *more: lab.suggest("--mechanisms", "linear", "--constraint", MIXTURE, *more)


def test_the_three_interfaces_give_one_recommendation(monkeypatch):
    monkeypatch.syspath_prepend(REACTION)
    # The command would also search for a next run, which is slow and has no bearing on the recommendation.
    monkeypatch.setattr(cb.Campaign, "suggest", lambda *_, **__: [])
    scripts = ["with_spreadsheet.py", "with_python.py", "with_ax.py"]
    command, python, ax = (runpy.run_path(str(REACTION / name))["main"](weeks=0, batch=6) for name in scripts)
    assert list(command) == [*INPUTS, "humidity"] and command["temperature"] % 5 == 0
    assert command["amine"] + command["base"] + command["water"] == pytest.approx(1)
    # The true optimum, which is inside the space, so that the interfaces cannot agree just by ending in one corner.
    assert command["solvent"] == "MeCN" and 95 <= command["temperature"] <= 115 and 0.3 < command["amine"] < 0.6
    assert command == python and ax == pytest.approx(python, abs=1e-9)


@pytest.mark.filterwarnings("ignore:No setting is likely")
def test_the_command_reads_a_table_as_observe_table_does(lab, reaction):
    # A replicate far from its twin, a context of 0 and one that is missing, and errors for some runs.
    runs = pd.read_csv("samples.csv")
    runs = pd.concat([runs, runs[:1].assign(**{"yield": 55.0})], ignore_index=True)
    runs["humidity"] = runs["humidity"].mask(runs.index == 3, 0).mask(runs.index == 5)
    runs.loc[::2, "yield_sem"] = 4.0
    runs.to_csv("samples.csv", index=False)
    result = reaction(
        "--context", "humidity=55", "--safety", 0.9, "--baseline", PRESENT, "--out", "n.csv", "--json"
    ).json

    graph = cb.read_graph("edges.csv")
    space = replace(cb.io.read_space("levers.csv"), constraints=[MIXTURE])
    options = {"mechanisms": "linear", "context": ["humidity"], "safety": 0.9}
    campaign = cb.Campaign(cb.Problem(graph, cb.read_target("target.csv", graph), INPUTS, space, **options), seed=0)
    with pytest.warns(cb.errors.CausalBotorchWarning, match="taken as its mean"):
        campaign.observe_table(runs)
    assert any("humidity is missing in 1 setting" in warning for warning in result["warnings"])
    today = {"humidity": 55}
    assert result["suggestions"] == campaign.suggest(context=today)
    assert result["recommendation"]["setting"] == campaign.recommend(context=today).setting
    ((prediction,), (assessed,)) = result["predictions"], campaign.assess(result["suggestions"]).to_dict("records")
    assert prediction.pop("means") | prediction == assessed and assessed["probability_of_success"] < 1
    assert (result["n_failed"], result["n_planned"], result["ignored_columns"]) == (1, 0, [])

    present = {"solvent": "THF", "amine": 0.3, "base": 0.3, "water": 0.4, "temperature": 90, "humidity": 55}
    assert result["baseline"] == present
    assert result["recommendation"]["means"][0]["control"] == campaign.predict(present)["mean"]["yield"]
    sheet = pd.read_csv("n.csv", converters=dict.fromkeys(["amine", "base", "water"], float))
    [row] = sheet.dropna(axis=1).to_dict("records")
    assert row == pytest.approx(result["suggestions"][0], abs=1e-7)
    shares = [row[name] for name in ("amine", "base", "water")]
    assert shares == [round(share, 7) for share in shares] and sum(shares) == pytest.approx(1, abs=1e-12)


def test_the_terminal_shows_every_input_and_the_frontier(lab, reaction):
    Path("target.csv").write_text("variable,value\nyield,max\nexotherm,min\n")
    Path("levers.csv").write_text("lever,context\nsolvent,\namine,\nbase,\nwater,\ntemperature,\nhumidity,Yes\n")
    lab.edit(lambda runs: runs.replace("THF", "=THF"))
    excluded = ["--exclude", "solvent=MeCN", "--exclude", "solvent=toluene"]
    result = reaction("--pareto", "--out", "next.csv", *excluded)
    assert result.status == 0 and "dose" not in (result.out + result.err).lower()
    lines = result.out.splitlines()
    assert all(name in next(line for line in lines if line.startswith("Best so far")) for name in INPUTS)
    headers = [line.split()[:8] for line in lines if line.split()[:1] == ["#"]]
    assert headers == [["#", *INPUTS, "yield", "exotherm"]] * 2
    assert "solvent =THF or MeCN or toluene as in the table" in result.out and "on average over humidity" in result.out
    # The option stays text, and the day's humidity is left to be filled in.
    row = pd.read_csv("next.csv").iloc[0]
    assert row["solvent"] == "'=THF" and pd.isna(row["humidity"])


def test_options_alone_name_a_choice_and_a_context_and_the_json_has_the_frontier(lab, reaction):
    Path("target.csv").write_text("variable,value\nyield,max\nexotherm,min\n")
    options = ["--inputs", ",".join(INPUTS), "--context", "humidity=95", "--mechanisms", "linear", "--pareto"]
    result = lab.suggest(*options, "--acquisition", "random", "--json", without=["--levers"]).json
    assert result["contexts"] == ["humidity"] and any("humidity=95" in warning for warning in result["warnings"])
    assert result["recommendation"]["setting"] in [point["setting"] for point in result["frontier"]]
    heats = [point["means"]["exotherm"] for point in result["frontier"]]
    assert len(heats) > 2 and heats == sorted(heats, reverse=True)


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        (["--context", "humidty=5"], "Did you mean 'humidity'?"),
        (["--context", "humidity"], "a name, then =, then its value"),
        (["--context", "humidity=damp"], "must be a number"),
        (["--formula", "gain=2 * yield"], "--formula needs a node of edges.csv"),
        (["--formula", "exotherm=water"], "'water', which is none of its parents"),
        (["--baseline", "solvent=THF"], "no value of 'amine'"),
        (["--baseline", PRESENT.replace("thf", "DMF")], "the choices are 'THF'"),
        (["--constraint", "amine >= 0.9"], "cannot hold together"),
        (["--exclude", "solvent"], "as solvent=THF"),
        (["--pareto"], "--pareto needs at least two"),
    ],
)
def test_a_bad_option_is_named(reaction, arguments, says):
    result = reaction(*arguments)
    assert result.status == 2 and says in result.err


@pytest.mark.parametrize(
    ("column", "cell", "says"),
    [
        ("solvent", "DMF", "none of the choices"),
        ("solvent", "", "the input is missing"),
        ("failed", "perhaps", "must be yes, no or empty"),
        ("yield_sem", "-1", "must not be negative"),
    ],
)
def test_a_bad_cell_is_named(lab, reaction, column, cell, says):
    runs = pd.read_csv("samples.csv", dtype=str)
    runs.loc[2, column] = cell
    runs.to_csv("samples.csv", index=False)
    result = reaction()
    assert result.status == 2 and f"row 4, column {column!r}" in result.err and says in result.err
    assert "several options" not in result.err


def test_with_safety_a_new_block_repeats_no_run_that_broke_a_limit(lab):
    heats = [9, 1, 2, 3, 9, 4, 5, 1]
    runs = pd.DataFrame({"heat": heats, "z": heats, "batch": [1] * 4 + [2] * 4})
    runs["z"] += [0.02, -0.01, 0.03, 0, -0.02, 0.01, -0.03, 0.015]
    runs.to_csv("samples.csv", index=False)
    Path("edges.csv").write_text("source,target\nheat,z\n")
    Path("target.csv").write_text("variable,value\nz,max\nz,<= 6\n")
    result = lab.suggest("--inputs", "heat", "--mechanisms", "linear", "--safety", 0.9, "--json", without=["--levers"])
    assert result.json["next_block"] == {"name": "3", "controls": [{"heat": 1}]}


def test_a_row_of_the_levers_file_that_is_no_node_gets_a_warning(lab, reaction):
    Path("levers.csv").write_text(Path("levers.csv").read_text() + "Total,80.3,222.4,,,\n")
    # The bad option stops the command once the files are read.
    assert "Total is no node of the graph" in reaction("--context", "humidity=damp").err


def test_text_that_nothing_explains_gets_advice(lab, reaction):
    lab.edit(lambda levers: levers[1:], "levers.csv")
    assert "If 'solvent' is set to one of several options" in reaction().err


def test_a_narrow_terminal_breaks_a_table_between_its_columns(monkeypatch, capsys):
    monkeypatch.setattr(
        display, "console", lambda **_: Console(force_terminal=True, color_system=None, width=20, height=9)
    )
    display.Screen().wide_table(["#", "temperature", "[red]"], [["1", "120", "0.125"]])
    words = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert words == [["#", "temperature"], ["1", "120"], ["#", "[red]"], ["1", "0.125"]]


def test_a_formula_of_an_empty_cell_vouches_for_no_run(lab):
    # In the last run the gas was not measured, and the spreadsheet took it for 0.
    Path("samples.csv").write_text("heat,y,gas,risk\n1,1,5,11\n2,2,6,14\n3,3,,3\n")
    Path("edges.csv").write_text("source,target\nheat,y\nheat,gas\nheat,risk\ngas,risk\n")
    Path("levers.csv").write_text("lever,lower,upper\nheat,1,3\n")
    Path("target.csv").write_text("variable,value\ny,max\nrisk,<= 4\n")
    result = lab.suggest("--formula", "risk=2 * gas + heat", "--safety", 0.9, "--mechanisms", "linear")
    assert "Nothing is known to be safe" in result.err and "values of 'risk'" in result.err


@pytest.mark.parametrize(("n_runs", "stops"), [(3, False), (21, True)])
def test_the_terminal_says_stop_once_nothing_is_left_to_gain(lab, n_runs, stops):
    rows = [f"{20 - k},{40 - 2 * k + k % 3 / 10}\n" for k in range(n_runs)]
    Path("samples.csv").write_text("heat,y\n" + "".join(rows))
    Path("edges.csv").write_text("source,target\nheat,y\n")
    Path("levers.csv").write_text("lever,lower,upper\nheat,0,20\n")
    Path("target.csv").write_text("variable,value\ny,max\n")
    assert ("Stop:" in lab.suggest("--mechanisms", "linear").out) == stops
    assert lab.suggest("--mechanisms", "linear", "--json").json["should_stop"] == stops


def test_a_run_has_the_tables_own_name(lab, reaction):
    lab.edit(lambda runs: runs.assign(run=[f"E{100 - row}" for row in runs.index]))
    Path("target.csv").write_text("variable,value\nyield,max\n")
    runs = pd.read_csv("samples.csv")
    assert f"is run {runs['run'][runs['yield'].idxmax()]}," in reaction().out
