import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import causal_botorch as cb
from causal_botorch.benchmark import Results, Suite
from causal_botorch.benchmark.harness import probes, runner
from causal_botorch.benchmark.harness.store import FAILURE
from causal_botorch.benchmark.harness.task import Streams
from causal_botorch.benchmark.methods.recipe import ConvergedRecipe, Recipe
from causal_botorch.benchmark.tasks.scenarios.systems import papers
from causal_botorch.benchmark.tasks.timings import speed
from causal_botorch.campaign.problem import IndexedProblem


@pytest.mark.parametrize("n_samples", [1, 3])
def test_the_recipes_objective_is_civ(n_samples):
    rng = np.random.default_rng(n_samples)
    scenario = papers(rng, 6, 3, edges=0.6, n_samples=n_samples)
    problem = replace(scenario.problem, noise_variance=scenario.system.noise_variance)
    recipe, campaign = ConvergedRecipe(problem, 0), cb.Campaign(problem, "civ", "paper", seed=0)
    for step in range(4):
        setting = scenario.system.random_setting(6, seed=step)
        samples = scenario.system.sample(setting, 2)
        recipe.observe(setting, samples)
        campaign.observe(setting, samples)
    acqf, h = cb.CIV(campaign.model, problem.target, n_samples=n_samples), recipe.objective()
    settings = rng.normal(size=(5, 6))
    np.testing.assert_allclose([1 - h(a) / h(0 * a) for a in settings], acqf(torch.tensor(settings)[:, None]), 1e-9)
    found = IndexedProblem(problem).levers.row(recipe.suggest()[0])
    assert found.norm() <= 1 + 1e-12
    assert float(acqf(found[None])) > 0.99 * float(problem.space.optimize(acqf)[1])


def test_the_share_is_low_for_a_poor_setting():
    class Idle(Recipe):
        def suggest(self):
            return [{}]

    timing = speed.FirstSteps(4, ("idle", "civ"))
    idle, ours = (timing.play(method, 2, Streams(0, 0, 0)) for method in (Idle, timing.known_methods()["civ"]))
    assert idle[0]["share"] == pytest.approx(0, abs=1e-9) and 0.9 < ours[0]["share"] <= 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("timing", "column"),
    [
        (speed.LaterSteps(5, ("civ",)), "peak_mib"),
        (speed.Variables(20, ("civ",)), "predict_seconds"),
        (speed.KnockOuts(3, ("auto",), 8), "suggest_seconds"),
        (speed.Rows(100, ("civ",)), "model_kib"),
        (speed.Command(80, ("auto",), 121, 3), "times_svd"),
        (speed.AxSteps(2, ("civ",), 3), "total_seconds"),
    ],
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning:ax.*")
def test_each_timing_runs(timing, column):
    (row,) = timing.play(timing.known_methods()[timing.methods[0]], 1, Streams(0, 0, 0))
    assert (row["size"], row["step"]) == (timing.size, 1) and row[column] > 0


@pytest.mark.slow
def test_each_timing_has_its_own_methods_and_process(monkeypatch):
    started = []
    monkeypatch.setattr(runner, "_in_new_process", lambda job: started.append(job.key) or runner._replicate(job))
    cases = {"step": [speed.LaterSteps(3, ("civ", "recipe")), speed.LaterSteps(4, ("civ",))]}
    results = runner.run(Suite("speed", cases, ["civ", "recipe"], runs=1, steps=1), progress=False)
    assert [key[1:3] for key in started] == [(0, "civ"), (0, "recipe"), (1, "civ")]
    assert set(results.figures()) == {"time_by_size"}


def test_ratios_of_medians():
    times = {(0, "civ"): [1, 2, 9], (0, "recipe"): [20, 30, 40], (1, "civ"): [8, 8, 8]}
    rows = [("c", k, method, 0, 1, 10**k, value) for (k, method), values in times.items() for value in values]
    table = pd.DataFrame(rows, columns=["case", "system", "method", "run", "step", "size", "seconds"])
    failures = pd.DataFrame([("c", 1, "recipe", 0, "", "")], columns=list(FAILURE))
    summary = Results({"kind": "speed", "methods": ["civ", "recipe"], "steps": 3}, table, failures).summary()
    np.testing.assert_array_equal(summary["times_baseline"], [1, 15, 1, np.nan])
    np.testing.assert_array_equal(summary["times_smaller_size"], [np.nan, np.nan, 4, np.nan])
    assert summary["failed"].tolist() == [0, 0, 0, 1]


def test_time_belongs_to_the_nearer_of_ax_and_this_package():
    def called_through(*modules):
        call = sys._getframe
        for module in reversed(modules):
            call = eval("lambda: inner()", {"__name__": module, "inner": call})
        return probes.is_ours(call())

    assert called_through("ax.api", "causal_botorch.ax.adapter", "torch")
    assert not called_through("causal_botorch.ax.trials", "ax.core", "pandas")
