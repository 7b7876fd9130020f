import html
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import causal_botorch as cb
from causal_botorch.benchmark.tasks.timings.large_screen import write_screen
from causal_botorch.campaign import factory
from causal_botorch.cli import no_graph
from causal_botorch.io.measurements import subsample
from causal_botorch.report import page

from .running import lab_fixture  # noqa: F401


@pytest.fixture(autouse=True)
def unsaved_pictures(monkeypatch):
    """They are still drawn. Saving them takes most of a report's time."""
    monkeypatch.setattr(page, "data_uri", lambda figure: "")


def shift_plate(table, plate, by):
    table.loc[table["plate"] == plate, table.columns[:10]] += by
    return table


@pytest.mark.slow
def test_a_plates_offset_is_not_blamed_on_its_lever_nor_left_in_the_target(lab):
    def wanted(*options):
        result = lab.suggest("--json", *options, without=["--target"]).json
        means = pd.DataFrame(result["recommendation"]["means"]).set_index("variable")
        return pd.Series(result["target"]) - means["control"], result

    lab.edit(lambda table: table.assign(plate=table["plate"].mask(table["condition"] == "ko_JAK1", "B")))
    before, _ = wanted("--target-condition", "ko_JAK1")
    lab.edit(lambda table: shift_plate(table, "B", 3.0))
    after, result = wanted("--target-condition", "ko_JAK1")
    assert (after - before).abs().max() < 0.3 and result["recommendation"]["setting"] == {"ko_JAK1": 1}
    pd.read_csv("samples.csv").query("condition == 'ko_JAK1'").to_csv("wanted.csv", index=False)
    from_file, result = wanted("--target", "wanted.csv")
    assert from_file.to_dict() == pytest.approx(after.to_dict()) and result["target_samples"] == 8
    ignoring, result = wanted("--target", "wanted.csv", "--no-blocks")
    assert (ignoring - before).min() > 1 and (result["ignored_columns"], result["next_block"]) == (["plate"], None)


def test_a_block_without_controls_gets_one_warning(lab):
    days = {"control": "Mon", "ko_JAK1": "Mon", "ko_SOCS1": "Tue", "ko_CMTM6": "Wed"}
    lab.edit(lambda table: table.assign(day=table["condition"].map(days)).replace("ko_CMTM6", "healthy"))
    warnings = lab.suggest("--json", "--block", "day", "--target-condition", "healthy", without=["--target"]).json[
        "warnings"
    ]
    assert sum("The block 'Tue' has no control" in text for text in warnings) == 1
    assert sum("The target has rows in the block 'Wed'" in text for text in warnings) == 1


def test_with_no_control_the_sheet_repeats_a_setting(lab):
    lab.edit(lambda table: table[25:])
    result = lab.suggest("--json", "--exclude", "ko_SOCS1").json
    assert result["next_block"] == {"name": "C", "controls": [{"ko_SOCS1": 1}]}


@pytest.mark.slow
def test_feedback_loops_and_notes_are_shown(lab):
    Path("edges.csv").write_text(Path("edges.csv").read_text() + "STAT1,SOCS1\n")
    assert "give --feedback" in lab.suggest().err
    graph = cb.read_graph("edges.csv", feedback=True)
    cb.write_graph(graph, "again.csv")
    assert nx.utils.edges_equal(cb.read_graph("again.csv", feedback=True).edges, graph.edges)
    Path("target.csv").write_text("variable,value\nB2M,7\nCD274,6\nSOCS1,4\nMYC,4\n")
    result = lab.suggest("--json", "--feedback", "--report", "r.html").json
    [(cause, effect)], [note, *_] = result["feedback_edges"], result["recommendation"]["notes"]
    assert {cause, effect} == {"STAT1", "SOCS1"}
    for text in (lab.suggest("--feedback").out, html.unescape(Path("r.html").read_text(encoding="utf-8"))):
        assert f"leaves out 1 edge ({cause} -> {effect})" in text and note in text


def test_distinct_and_excluded_actions(lab):
    options = [
        "--combination",
        "ko_MYC+ko_IRF1",
        "--combination",
        "ko_JAK1+ko_IRF1",
        "--combination",
        "ko_JAK1+ko_PTPN2",
    ]
    options += ["--exclude", "ko_myc", "--exclude", "ko_IRF1+ko_JAK1", "--distinct", "--batch", 8]
    names = {"+".join(sorted(setting)) for setting in lab.suggest("--json", *options).json["suggestions"]}
    assert names == {*pd.read_csv("levers.csv")["lever"], "ko_JAK1+ko_PTPN2"} - {"ko_MYC"}


def test_an_excluded_lever_stays_off_in_a_box(lab):
    lab.edit(lambda table: table.assign(lower=0, upper=1), "levers.csv")
    [setting] = lab.suggest("--json", "--exclude", "ko_MYC", "--no-learn-effects", "--mechanisms", "linear").json[
        "suggestions"
    ]
    assert setting["ko_MYC"] == 0 and any(setting.values())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "says"),
    [
        (["--exclude", "ko_MYK"], "Did you mean 'ko_MYC'?"),
        (["--exclude", "ko_MYC+ko_JAK1"], "the pool has no such action"),
        (["--exclude", "ko_MYC", "--radius", 1], "needs a pool or a box"),
        (["--distinct", "--batch", 9], "too few for so many distinct"),
        (["--block", "plat"], "Is it the column 'plate'?"),
        (["--block", "plate", "--no-blocks"], "not both"),
    ],
)
def test_mistakes(lab, options, says):
    result = lab.suggest(*options)
    assert result.status == 2 and says in result.err


def test_data_on_which_a_graph_is_slow_to_learn_get_the_required_edges(lab, monkeypatch):
    monkeypatch.setattr(no_graph, "_MOST_WORK", 48 * 10**2 - 1)
    out = lab.suggest("--require", "MYC,B2M", without=["--graph"]).out
    assert "is very slow" in out and "only the edges of --require" in out and "was learned from" not in out


@pytest.mark.slow
def test_a_large_screen_with_no_graph(lab, monkeypatch):
    write_screen(Path(), np.random.default_rng(0), 400, 130, 5)
    wanted = pd.read_csv("target.csv")
    wanted.assign(g77=wanted["g77"] - 0.5).to_csv("target.csv", index=False)
    monkeypatch.setattr(no_graph, "_MANY_VARIABLES", 100)
    monkeypatch.setattr(no_graph, "_MOST_UNTRIED", 3)

    def run(*options):
        options = ["--json", "--data", "screen.h5ad", "--knockouts", "--exclude", "g99", *options]
        return lab.suggest(*options, without=["--graph", "--levers"]).json

    whole = run()
    monkeypatch.setattr(subsample, "MOST_VALUES", 20_000)
    monkeypatch.setattr(factory, "_MOST_REWRITTEN", 0)
    part = run("--report", "r.html")
    for result in (whole, part):
        best = result["recommendation"]
        actions = {action["action"] for action in best["actions"]}
        assert len(actions) == 9 and actions > {"g0", "g4", "g77", "g99"} and best["setting"] == {"g0": 1}
        assert (result["n_samples"], result["samples_per_experiment"], result["target_samples"]) == (400, 60, 200)
        assert any("the model has no edges" in note for note in result["notes"])
    means = [pd.DataFrame(result["recommendation"]["means"])["mean"] for result in (whole, part)]
    assert 0 < (means[0] - means[1]).abs().max() < 0.1
    assert "g0 has been measured in 60 samples" in Path("r.html").read_text(encoding="utf-8")


def test_three_tried_levers_leave_the_untried_ones_near_their_nominal_effects(lab):
    leader = lab.suggest("--json").json["recommendation"]["actions"][0]
    assert leader["action"] == "ko_MYC" and leader["upper"] < 5
