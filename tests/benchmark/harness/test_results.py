import json
import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import causal_botorch as cb
from causal_botorch.benchmark import Results, load, run
from causal_botorch.benchmark.harness.store import FAILURE

from .. import small

SAVED = Path(__file__).parents[1] / "saved_v1"


def results_of(values, *, references=(), failures=()):
    """`values[method]` is `systems x runs x steps`."""
    rows = [
        ("c", system, method, run, step + 1, value)
        for method, array in values.items()
        for (system, run, step), value in np.ndenumerate(array)
    ]
    table = pd.DataFrame(rows, columns=["case", "system", "method", "run", "step", "relative_distance"]).dropna()
    settings = {"kind": "simulation", "cases": {"c": []}, "methods": values, "references": list(references)}
    return Results(settings | {"steps": table["step"].max()}, table, pd.DataFrame(failures, columns=list(FAILURE)))


@pytest.mark.parametrize("shape", [(6, 3, 1), (1, 7, 1)])
def test_intervals_agree_with_scipy(shape):
    a, b = np.random.default_rng(0).random((2, *shape))
    row = results_of({"a": a, "b": b}).summary().iloc[1]
    unit_a, unit_b = (x.mean(1 if shape[0] > 1 else 0).ravel() for x in (a, b))
    assert [row["lower"], row["upper"]] == pytest.approx(stats.ttest_1samp(unit_b, 0).confidence_interval())
    paired = stats.ttest_rel(unit_b, unit_a).confidence_interval()
    assert [row["difference_lower"], row["difference_upper"]] == pytest.approx(paired)
    assert row["median"] == pytest.approx(np.median(b))


def test_pairs_leave_out_both_sides_of_a_failure_and_a_reference_pairs_with_every_run():
    a = np.array([[[1.0], [3.0]], [[5.0], [7.0]]])
    b = np.where(a == 7, np.nan, a + 1)
    values = {"a": a, "b": b, "limit": np.ones((2, 1, 1))}
    results = results_of(values, references=["limit"], failures=[("c", 1, "b", 1, "", "")])
    summary = results.summary().set_index("method")
    assert summary["difference"].tolist()[1:] == [1, -3]
    assert summary["failed"].tolist() == [0, 1, 0]
    assert "b (1 failed)" in [text.get_text() for text in results.figures()["distance"].legends[0].texts]


def test_steps_to_match_is_where_the_mean_stays_below_the_authors_best():
    curves = {"ours": [9, 2, 5, 3, 1], "never": [9] * 5, "authors-a": [9, 9, 9, 9, 3], "authors-b": [9, 9, 9, 9, 6]}
    summary = results_of({name: np.array([[curve]], dtype=float) for name, curve in curves.items()}).summary()
    assert summary["rival"][0] == "authors-a at 5"
    np.testing.assert_array_equal(summary["steps_to_match"], [4, np.nan, 5, np.nan])


def test_the_interval_of_steps_to_match_is_a_paired_bootstrap():
    # Each system's rival ends at its own level. Ours is below it from step 2 on one, and from step 4 on the other.
    ours = np.array([[[9, 1, 1, 1, 1]], [[99, 99, 99, 10, 10]]], dtype=float)
    rival = np.array([[[9, 9, 9, 9, 2]], [[99, 99, 99, 99, 20]]], dtype=float)
    row = results_of({"ours": ours, "stock-ax": rival}).summary().iloc[0]
    assert row[["steps_to_match", "steps_to_match_lower", "steps_to_match_upper"]].tolist() == [4, 2, 4]


def test_names_are_drawn_as_text():
    figure = results_of({r"a $\bad$": np.array([[[1.0, 0.1]]])}).figures()["distance"]
    figure.draw_without_rendering()
    assert figure.axes[0].lines[0].get_ydata().tolist() == [1.0, 0.1]


def test_a_result_of_format_1_opens():
    results = load(SAVED)
    table = pd.read_csv(SAVED / "results.csv").query("method == 'paper-civ' and step == 3")
    summary = results.summary().set_index("method")
    assert results.settings["format_version"] == 1 and results.table["case"].unique().tolist() == ["10"]
    assert summary.loc["paper-civ", "mean"] == pytest.approx(table["relative_distance"].mean())
    assert summary["failed"].to_dict() == {"auto": 0, "paper-civ": 0, "bandit": 2, "limit": 0}
    for options, message in (({"measure": "hit"}, "unknown measure"), ({"step": 4}, "has 3 steps")):
        with pytest.raises(cb.InputError, match=message):
            results.summary(**options)


def test_a_newer_format_and_a_wrong_folder_are_refused(tmp_path):
    with pytest.raises(cb.InputError, match="Cannot read"):
        load(tmp_path)
    shutil.copytree(SAVED, tmp_path, dirs_exist_ok=True)
    (tmp_path / "settings.json").write_text(json.dumps(load(SAVED).settings | {"format_version": 2}))
    with pytest.raises(cb.InputError, match="format version 2. Upgrade"):
        load(tmp_path)


@pytest.mark.slow
def test_runs_in_other_folders_join_on_the_first_ones_replications(tmp_path, no_figures):
    def saved(name, suite):
        run(suite, tmp_path / name, workers=1, progress=False)
        return tmp_path / name

    exact = partial(small.Scripted, recommendations=[small.chain().optimum])
    ours = small.suite({"ours": exact}, runs=1, last_step_only=True)
    folder = saved("now", replace(ours, cases={"chain": [small.chain()]}))
    earlier = small.suite({"rival": small.Scripted, "ours": small.Scripted})
    summary = load(folder, saved("before", earlier)).summary()
    assert summary["method"].tolist() == ["ours", "rival", "ours (before)"]
    assert summary["replications"].tolist() == [1, 1, 1]
    assert summary["difference"].tolist()[1:] == pytest.approx([1, 1])
    with pytest.raises(cb.InputError, match="it has seed=1, and not 0"):
        load(folder, saved("reseeded", replace(earlier, seed=1)))
    with pytest.raises(cb.InputError, match="'chain' has other systems"):
        load(folder, saved("changed", replace(earlier, cases={"chain": [small.chain(3.0)]})))
