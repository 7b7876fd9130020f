import numpy as np
import pytest

from causal_botorch.benchmark import get_suite, run
from causal_botorch.benchmark.tasks.holds import HeldGraph, true_mean


def test_the_true_means_are_those_of_the_formulas():
    assert true_mean({"hold B": -5, "hold D": 3.345}) == pytest.approx(-3.479, abs=0.01)
    assert true_mean({"hold D": 0, "hold E": 0}) == pytest.approx(1 + np.exp(0.5), abs=0.005)


@pytest.mark.parametrize("confounded", [True, False])
def test_only_hidden_causes_link_y_to_b_past_the_holds(confounded):
    samples = HeldGraph(1, 1, confounded).sample({"hold D": 0, "hold E": 0}, 5000, np.random.default_rng(0))
    assert (samples["Y"].corr(samples["B"]) < -0.2) == confounded


@pytest.mark.slow
def test_a_run_is_scored():
    suite = get_suite("outside", cases=["holds"], methods=["auto"], systems=1, steps=1)
    (row,) = run(suite, workers=1, progress=False).table.to_dict("records")
    assert row["regret"] >= 0 and row["right_holds"] in (0, 1)
