"""Whether to go on, the best run, the held-out predictions and the curves, in each kind of space."""

import itertools

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import causal_botorch as cb
from causal_botorch.report import charts, listings, page, responses, words
from causal_botorch.report.findings import Findings
from causal_botorch.report.numbering import Numbering
from causal_botorch.report.stopping import should_stop

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
TARGET = {"y": cb.Maximize(), "z": cb.AtMost(1.5)}


def observed(runs, space, target=TARGET, mechanisms="linear", **options):
    """A campaign in which every other column of the runs is an input that acts on the targeted ones."""
    inputs = [name for name in runs if name not in (*target, "failed")]
    graph = nx.DiGraph(itertools.product(inputs, target))
    campaign = cb.Campaign(cb.Problem(graph, target, inputs, space, mechanisms=mechanisms, **options), seed=0)
    campaign.observe_table(runs)
    return campaign


def plane(n, noise=0.02):
    """Runs in the lower part of the unit square, with `y = 3 a - b` and `z = a`."""
    rng = np.random.default_rng(0)
    a, b = rng.uniform(0.1, 0.8, (2, n)).round(2)
    return pd.DataFrame({"a": a, "b": b, "y": rng.normal(3 * a - b, noise), "z": rng.normal(a, 0.02)})


def dots(axes, label):
    [found] = [part for part in axes.collections if part.get_label().startswith(label)]
    return np.ma.filled(found.get_offsets(), np.nan)


@pytest.fixture(scope="module")
def found():
    """Its second run failed, and its last has the highest `y` but breaks the limit."""
    runs = plane(16)
    runs.loc[1, ["y", "z", "failed"]] = np.nan, np.nan, "yes"
    runs.loc[14, ["a", "b", "y", "z"]] = 0.8, 0.1, 2.3, 0.8
    runs.loc[15, ["a", "b", "y", "z"]] = 0.9, 0.1, 2.6, 0.9
    return Findings(observed(runs, cb.Box(0, 1), TARGET | {"z": cb.AtMost(0.85)}))


def test_the_best_run_keeps_the_limit_and_a_failed_run_has_a_number(found):
    assert words.best_run(found) == [
        "The best that was measured within the limits is run 15, with y at 2.3.",
        "Failed: run 2.",
    ]
    axes = charts.progress(found).axes[0]
    assert dots(axes, "an experiment")[:, 0].tolist() == [1, *range(3, 16)]
    assert dots(axes, "one that broke").tolist() == [[16, 2.6]]
    assert dots(axes, "best: run 15").tolist() == [[15, 2.3]]
    assert [line.get_xdata().tolist() for line in axes.lines if line.get_label() == "failed"] == [[2]]


def test_a_table_may_name_its_runs(found):
    names = {place: f"$JB-{100 + place}" for place in range(1, 17)}
    numbering = Numbering([[place] for place in names if place != 2], [2], names)
    named = Findings(found.campaign, numbering=numbering)
    assert "run $JB-115," in words.best_run(named)[0] and words.best_run(named)[1] == "Failed: run $JB-102."
    ticks = charts.progress(named).axes[0].get_xticklabels()
    assert ticks and all(tick.get_text() == names[tick.get_position()[0]] for tick in ticks)


def test_only_an_input_beyond_all_runs_is_named(found):
    assert words.beyond_all_runs(found) == ["Beyond all runs: b at 0 (results so far: 0.1 to 0.8)."]


def test_held_out_predictions_give_the_checks_scores(found):
    skill = found.campaign.check().skill
    for axes in charts.held_out(found).axes:
        measured, predicted = dots(axes, "predicted").T
        assert sorted(measured) == pytest.approx(sorted(found.campaign.table()[axes.get_title()].dropna()))
        r2 = 1 - np.square(measured - predicted).sum() / np.square(measured - measured.mean()).sum()
        assert r2 == pytest.approx(skill.loc[axes.get_title(), "r2"])


def test_the_curves_have_the_runs_and_the_limits_number(found):
    panels = responses.responses(found).axes
    runs = found.campaign.table().dropna(subset="z")
    assert dots(panels[2], "a run") == pytest.approx(runs[["a", "z"]].to_numpy())
    assert [text.get_text() for axes in panels for text in axes.texts] == ["limit\n0.85"]


def test_an_input_that_moves_a_limited_variable_counts_in_any_units():
    rng = np.random.default_rng(0)
    runs = pd.DataFrame(rng.uniform(size=(20, 4)), columns=list("abcd"))
    runs["y"] = 1000 * (runs["a"] + runs["b"] + 0.1 * runs["c"]) + rng.normal(size=20)
    runs["z"] = runs["d"] + rng.normal(0, 0.01, 20)
    assert {curves.sweep.name for curves in responses.curves_of(Findings(observed(runs, cb.Box(0, 1))))} == set("abd")


@pytest.mark.filterwarnings("ignore:No setting is likely")
@pytest.mark.parametrize(
    ("runs", "limit", "says"),
    [
        (plane(20), 1.5, "Run the best so far once, and then stop"),
        (plane(6), 1.5, "too few results"),
        (plane(20), -1.0, "may not keep the limits"),
    ],
)
def test_no_gain_means_stop_unless_the_model_cannot_know(runs, limit, says):
    found = Findings(observed(runs, cb.Box(0, 1), TARGET | {"z": cb.AtMost(limit)}))
    batch = [{"a": 0.5, "b": 0.5}]
    assert says in words.gain(found, batch)[1]
    assert should_stop(found, batch) == ("stop" in says)


@pytest.mark.slow
def test_a_batch_that_should_gain_is_run(monkeypatch):
    monkeypatch.setattr(page, "_picture", lambda draw, found: None)
    # The runs hardly differ in `b`, so its sign is in doubt.
    runs = plane(20, noise=0.1)
    unsure = Findings(observed(runs.assign(y=runs["y"] + runs["b"], b=0.5 + runs["b"] / 100), cb.Box(0, 1)))
    batch = [{"a": 1.0, "b": b} for b in (0.0, 1.0) * 3]
    assert unsure.expected_gain(batch) > 0.05
    assert "<h1>Go on: run 6 more experiments</h1>" in page.render(unsure, batch)
    assert "<h1>Stop: " in page.render(Findings(observed(plane(20), cb.Box(0, 1))), batch)


def test_candidates_are_shown_as_inputs_without_what_describes_an_option():
    sizes = {"L1": 1.0, "L2": 4.0, "L3": 2.0}
    rows = [(ligand, size, salt) for ligand, size in sizes.items() for salt in (0.0, 1.0, 2.0)]
    candidates = pd.DataFrame(rows, columns=["ligand", "size", "salt"])
    runs = candidates.assign(y=candidates["size"] - candidates["salt"]).drop(index=3)
    found = Findings(observed(runs, cb.Pool(candidates), {"y": cb.Maximize()}))
    assert words.headline(found) == "Best so far: ligand L2, salt at 0"
    assert listings.next_runs(found, [found.best.setting]).rows[0][:3] == ["1", "L2", "0"]
    assert listings.ranking(found, 1).rows[0][:3] == ["1", "L2", "0"]
    assert found.baseline["size"] == sizes[found.baseline["ligand"]]
    by_ligand = responses.curve_table(found, responses.curves_of(found)).query("lever == 'ligand'")
    expected = [found.campaign.predict({"ligand": name, "size": size})["mean"]["y"] for name, size in sizes.items()]
    assert by_ligand["mean"].tolist() == pytest.approx(expected)


def test_an_input_that_does_not_apply_is_left_out_and_curves_keep_a_constraint():
    runs = plane(12).drop(columns="z").assign(solver=["sgd", "adam"] * 6, momentum=np.linspace(0.5, 0.9, 12))
    runs.loc[runs["solver"] == "adam", "momentum"] = np.nan
    runs["y"] = runs["a"] + runs["b"] + 2 * (runs["solver"] == "adam")
    bounds = {"a": 0, "b": 0, "momentum": 0.5}, {"a": 1, "b": 1, "momentum": 0.9}
    when = {"momentum": {"solver": ["sgd"]}}
    box = cb.Box(*bounds, choices={"solver": ["sgd", "adam"]}, when=when, constraints=["a * b <= 0.6"])
    found = Findings(observed(runs, box, {"y": cb.Maximize()}))
    assert "momentum" not in " ".join([words.headline(found), *words.beyond_all_runs(found)])
    assert listings.inputs(found).rows[-1] == ["momentum", "-", "-", "-"]
    assert charts.actions(found).axes[0].collections
    best = found.best.setting
    curves = dict(list(responses.curve_table(found, responses.curves_of(found)).groupby("lever")))
    assert curves.keys() == {"a", "b", "solver"}
    assert max(curves["a"]["value"].max() * best["b"], curves["b"]["value"].max() * best["a"]) <= 0.6 + 1e-9
    with_sgd = found.campaign.predict(best | {"solver": "sgd", "momentum": 0.7})["mean"]["y"]
    assert curves["solver"]["mean"].iloc[0] == pytest.approx(with_sgd)


def test_the_best_run_is_at_full_fidelity():
    runs = plane(12).drop(columns="z").assign(epochs=[5.0] * 10 + [25.0] * 2)
    runs["y"] += 10 * (runs["epochs"] < 25)
    problem = cb.Box([0, 0, 5], [1, 1, 25]), {"y": cb.Maximize()}
    found = Findings(observed(runs, *problem, fidelity={"epochs": 25}))
    assert f"at full fidelity is run {runs['y'][10:].idxmax() + 1}," in words.best_run(found)[0]
    assert dots(charts.progress(found).axes[0], "lower fidelity")[:, 0].tolist() == list(range(1, 11))
    assert found.baseline["epochs"] == 25
    cheap = Findings(observed(runs[:10], *problem, fidelity={"epochs": 25}))
    assert words.best_run(cheap) == ["No run has a result at full fidelity, with epochs at 25."]
