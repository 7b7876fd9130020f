"""Other people's simulators, the labs with faults, and the rivals."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import causal_botorch as cb
from causal_botorch.benchmark import get_suite, run
from causal_botorch.benchmark.harness.task import Streams
from causal_botorch.benchmark.methods.table import built_in
from causal_botorch.benchmark.tasks.scenarios import labs, outside
from causal_botorch.benchmark.tasks.scenarios.scenario import Simulation


def test_the_light_tunnel_follows_its_physics():
    tunnel = outside.LightTunnel()
    crossed, parallel = (tunnel.mean({"pol_1": -1.0, "pol_2": dose}) for dose in (0.0, -2.0))
    assert crossed["ir_1"] == parallel["ir_1"] == pytest.approx(32 * 128 * (4.342 + 2.859 + 1.916))
    assert crossed["ir_3"] < parallel["ir_3"] / 20 and crossed["angle_1"] == pytest.approx(506.8 - 45 * 1.4226)
    assert_allclose(tunnel.sample({}, 4000, seed=0).std() / tunnel.scale, 0.1, rtol=0.05)


@pytest.mark.slow
def test_the_cascade_answers_every_lever_and_its_mean_is_that_of_its_samples():
    cascade = outside.Mapk()
    control = cascade.mean({})
    assert all((cascade.mean({lever: 1.0}) - control).abs().max() > 0.1 for lever in cascade.levers)
    assert cascade.mean({}).equals(control)
    samples = cascade.sample({}, 200, seed=0)
    assert ((samples.mean() - control).abs() < 4 * samples.sem()).all()


def test_the_epidemics_target_is_the_published_path():
    target = outside.epidemic(np.random.default_rng(0)).problem.target
    assert [target["I0_0"], target["I0_1"]] == pytest.approx([0.5 + 0.99 * 0.35, 0.5 + 0.99 * 0.8])
    assert target["I1_0"] == pytest.approx(0.8465 / 2 + (1 - 0.008465) * (0.6 * 0.8465 + 0.05 * 1.292))


def test_an_absent_simulator_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "causalchamber.simulators.lt", None)
    with pytest.raises(cb.InputError, match='needs causalchamber: install the extra "benchmark"'):
        get_suite("outside", cases=["light-tunnel"])


@pytest.mark.parametrize("fault", labs.FAULTS)
def test_each_fault_changes_the_lab_and_its_mean_stays_true(fault):
    plain, faulty = (labs.lab(np.random.default_rng(1), *faults) for faults in ((), (fault,)))
    setting = {"lever0": 1.0, "lever2": -0.5}
    same_rows = plain.system.sample(setting, 200, seed=0).equals(faulty.system.sample(setting, 200, seed=0))
    assert same_rows == (fault == "edges") == (set(plain.problem.graph.edges) != set(faulty.problem.graph.edges))
    rng = np.random.default_rng(0)
    means = np.mean([faulty.system.sample(setting, 100, seed=rng).mean() for _ in range(100)], 0)
    assert_allclose(means, faulty.system.mean(setting), atol=0.07)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "curve"), [("linear-surface", 0.0), ("quadratic-surface", 0.5), ("gp-surface", 0.5)])
def test_a_rival_solves_what_its_surface_can_hold(name, curve):
    class Bowl(outside.Simulator):
        def __init__(self):
            self.levers, self.variables = {"x": {}, "y": {}}, ["a", "b"]

        def means(self, doses):
            return np.array([doses[0] + curve * doses[1] ** 2, doses[1] - curve * doses[0] * doses[1]])

    simulation = Simulation(Bowl().posed([], np.array([0.5, -0.4]), 1, 1))
    assert simulation.play(built_in()[name], 10, Streams(0, 0, 0))[-1]["relative_distance"] < 0.02


@pytest.mark.slow
def test_the_suite_records_what_was_claimed():
    suite = get_suite(
        "outside", cases=["light-tunnel", "mapk", "epidemic"], methods=["auto", "linear-surface"], systems=1, steps=1
    )
    table = run(suite, workers=1, progress=False).table
    assert len(table) == 6 and (table["relative_expected_distance"].notna() == (table["method"] == "auto")).all()
