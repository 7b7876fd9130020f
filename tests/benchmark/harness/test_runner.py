import json
import random
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from distributed import LocalCluster
from joblib.externals.loky import get_reusable_executor

import causal_botorch as cb
from causal_botorch.benchmark import Suite, load, run

from ..small import Scripted, chain, suite

pytestmark = pytest.mark.usefixtures("no_figures")
here = partial(run, workers=1, progress=False)
STATE = {"starts": 0, "stop_at": None, "error": None}


def fragile(problem, seed):
    STATE["starts"] += 1
    if STATE["starts"] == STATE["stop_at"]:
        raise STATE["error"]
    return Scripted(problem, seed, recommendations=[{"a": seed % 100 / 100}])


def careless(problem, seed):
    draws = random.random() + np.random.rand() + float(torch.rand(()))
    return Scripted(problem, seed, recommendations=[{"a": draws, "b": torch.get_num_threads()}])


def untimed(results):
    return results.table.drop(columns="seconds")


@pytest.mark.slow
def test_results_do_not_depend_on_the_workers():
    plan = suite({"civ": "civ", "careless": careless})
    alone = untimed(here(plan))
    assert len(alone) == 2 * 2 * 2 * 3
    assert alone.query("method == 'careless'")["relative_distance"].nunique() == 4
    try:
        pd.testing.assert_frame_equal(untimed(run(plan, workers=2, progress=False)), alone, check_exact=True)
    finally:
        get_reusable_executor(reuse=True).shutdown()
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=1, threads_per_worker=3, **options) as cluster:
        remote = run(plan, scheduler=cluster.scheduler_address, progress=False)
        assert cluster.workers[0].state.executed_count >= 8
    pd.testing.assert_frame_equal(untimed(remote), alone, check_exact=True)


def test_a_part_repeats_the_whole_and_the_callers_generators_are_untouched():
    before = torch.get_rng_state(), random.getstate()
    whole = untimed(here(suite({"other": fragile, "careless": careless})))
    assert torch.equal(torch.get_rng_state(), before[0]) and random.getstate() == before[1]
    part = untimed(here(suite({"careless": careless}, runs=1, steps=2)))
    expected = whole.query("method == 'careless' and run == 0 and step <= 2").reset_index(drop=True)
    pd.testing.assert_frame_equal(part, expected)
    assert not untimed(here(suite({"careless": careless}, runs=1, steps=2, seed=1))).equals(part)


def test_an_interrupted_run_resumes_and_repeats_nothing(tmp_path):
    plan = suite({"fragile": fragile})
    STATE.update(starts=0, stop_at=3, error=KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        here(plan, tmp_path)
    assert "0 failed, 2 unfinished" in repr(load(tmp_path))
    (tmp_path / "replications" / ".half-written.json").write_text("{")
    STATE.update(starts=0, stop_at=None)
    resumed = here(plan, tmp_path)
    assert STATE["starts"] == 2
    pd.testing.assert_frame_equal(untimed(resumed), untimed(here(plan)))
    pd.testing.assert_frame_equal(load(tmp_path).table, resumed.table, check_exact=True)


def test_a_failure_is_reported_and_tried_again(tmp_path):
    plan = suite({"fragile": fragile})
    STATE.update(starts=0, stop_at=2, error=RuntimeError("boom"))
    with pytest.warns(cb.CausalBotorchWarning, match="1 of 4 replications failed"):
        here(plan, tmp_path)
    results = load(tmp_path)
    assert results.failures[["system", "run", "error"]].values.tolist() == [[1, 0, "RuntimeError: boom"]]
    assert results.summary()[["replications", "failed"]].values.tolist() == [[3, 1]]
    assert here(plan, tmp_path).failures.empty and STATE["starts"] == 5


def test_a_method_that_leaves_the_space_fails_and_stays_in_the_summary(tmp_path):
    with pytest.warns(cb.CausalBotorchWarning):
        results = here(suite({"cheat": partial(Scripted, suggestion={"a": 1.01})}), tmp_path)
    assert results.failures["error"].str.contains("outside the space").all()
    assert results.summary()[["method", "replications", "failed"]].values.tolist() == [["cheat", 0, 4]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"steps": 4}, "steps was 3, and is now 4"),
        ({"seed": 1}, "seed was 0"),
        ({"cases": {"chain": [chain(), chain(0.6)]}}, "cases differ in 'chain'"),
        ({"cases": {"chain": [chain(), chain(0.5, n_samples=2)]}}, "cases differ in 'chain'"),
        ({"methods": {"mine": partial(Scripted, suggestion={"a": 0.5})}}, "methods differ in 'mine'"),
    ],
)
def test_other_settings_are_refused_and_change_nothing(tmp_path, change, message):
    plan = suite({"mine": partial(Scripted, suggestion={"a": 1.0})}, runs=1)
    here(plan, tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    with pytest.raises(cb.InputError, match=message):
        here(replace(plan, **change), tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


def test_other_versions_and_other_peoples_folders_are_refused(tmp_path):
    plan = suite({"mine": Scripted}, runs=1)
    settings = here(plan, tmp_path / "run").settings
    settings["versions"]["torch"] = "1.0"
    (tmp_path / "run" / "settings.json").write_text(json.dumps(settings))
    with pytest.raises(cb.InputError, match="versions differ in 'torch'"):
        here(plan, tmp_path / "run")
    with pytest.raises(cb.InputError, match="neither an empty folder"):
        here(plan, tmp_path)


@pytest.mark.parametrize(
    ("cases", "methods", "message"),
    [
        ({}, ["civ"], "non-empty"),
        ({"c": []}, ["civ"], "non-empty list of Scenario"),
        ({"=1+1": [chain()]}, ["civ"], "starts with a letter"),
        ({"c": [chain()]}, ["civ_ow"], "Did you mean 'civ-ow'"),
        ({"c": [chain()]}, "civ", "list of names"),
        ({"c": [chain()]}, {"mine": 3}, "function of"),
    ],
)
def test_bad_suites(cases, methods, message):
    with pytest.raises(cb.InputError, match=message):
        Suite("bad", cases, methods)
