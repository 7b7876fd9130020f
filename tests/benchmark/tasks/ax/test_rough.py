"""The rough labs against their formulas."""

import numpy as np
import pytest

from causal_botorch.benchmark.tasks.ax import rough
from causal_botorch.benchmark.tasks.ax.processes import ReactorWithKnownErrors

TOP = np.array([0.4, 0.6])


def at(dx, dy):
    return {"x0": TOP[0] + dx, "x1": TOP[1] + dy}


def readings(lab, parameters, count):
    rng = np.random.default_rng(0)
    return np.array([lab.measure(parameters, step, rng)["y"] for step in range(1, count + 1)])


@pytest.mark.parametrize(
    ("kind", "offset", "value", "regret"),
    [
        (rough.Hill, (0.3, 0.0), 79.633, 0.2592),
        (rough.Peak, (0.0, 0.1), 60.0, 0.25),
        (rough.Peak, (0.15, -0.15), 0.0, 1.0),
        (rough.Cliff, (0.14, 0.14), 85.100, 0.1225),
        (rough.Cliff, (0.15, 0.14), -2000.0, 52.25),
        (rough.Decades, (0.6, 0.0), -31.623, 0.3),
    ],
)
def test_values_and_regrets(kind, offset, value, regret):
    lab = kind(TOP)
    assert lab.truth(at(*offset))["y"] == pytest.approx(value, abs=1e-3)
    assert lab.regret(at(*offset)) == pytest.approx(regret, abs=1e-4)
    assert lab.regret(at(0, 0)) == 0


@pytest.mark.parametrize(("kind", "noise"), [(rough.Hill, 1), (rough.Cliff, 1), (rough.Peak, 0), (rough.Decades, 0.05)])
def test_the_noise_at_the_top(kind, noise):
    assert readings(kind(TOP), at(0, 0), 500).std() == pytest.approx(noise, rel=0.1)


def test_only_the_twelfth_result_is_written_as_zero():
    assert np.flatnonzero(readings(rough.FailedRun(TOP), at(0, 0), 30) < 80).tolist() == [11]


def test_one_value_in_twelve_slips_by_a_decade():
    chain = rough.SlippingChain()
    on_the_hill = readings(rough.Slips(TOP), at(0, 0), 2400) / 90
    in_the_chain = (chain.sample({}, 800, seed=0) / chain.mean({})).to_numpy()
    for ratios in (on_the_hill, in_the_chain):
        decades, counts = np.unique(np.log10(ratios).round(), return_counts=True)
        assert decades.tolist() == [-1, 0, 1] and counts == pytest.approx([100, 2200, 100], abs=35)


def test_runs_fail_past_the_edge_and_to_recommend_there_loses_everything():
    lab = rough.FailingRegion(TOP)
    rng = np.random.default_rng(0)
    assert lab.measure(at(0.07, 0.07), 1, rng) is not None and lab.regret(at(0.07, 0.07)) < 0.05
    assert lab.measure(at(0.08, 0.07), 1, rng) is None and lab.regret(at(0.08, 0.07)) == 1


def test_known_errors_vary_and_are_true():
    rng = np.random.default_rng(0)
    reactor = ReactorWithKnownErrors.drawn(rng)
    parameters = {"heat": 180, "catalyst": 0.1, "passes": 3}
    means, sems = np.array([reactor.measure(parameters, step, rng)["tar"] for step in range(500)]).T
    assert sems.max() > 30 * sems.min()
    assert ((means - reactor.truth(parameters)["tar"]) / sems).std() == pytest.approx(1, rel=0.1)
