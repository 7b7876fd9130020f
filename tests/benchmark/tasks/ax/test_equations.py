"""The stages and the engineering models, against their descriptions and published figures."""

import networkx as nx
import numpy as np
import pytest

from causal_botorch.benchmark.methods.parameter_gp import sobol_settings
from causal_botorch.benchmark.tasks.ax import engineering
from causal_botorch.benchmark.tasks.ax.stages import GRAPHS, Stages


@pytest.mark.parametrize(
    ("name", "published"),
    [("piston", 0.1642), ("borehole", 309.58), ("pressure-vessel", 5885.33), ("tension-spring", 0.012665)],
)
def test_the_best_value_is_the_known_one(name, published):
    assert engineering.TASKS[name]().best == pytest.approx(published, rel=2e-4)


@pytest.mark.parametrize(
    "task", [*(kind() for kind in engineering.TASKS.values()), Stages.drawn(np.random.default_rng(0))]
)
def test_a_parameter_moves_exactly_its_descendants(task):
    here, there = sobol_settings(task, 2, seed=0)
    before = task.truth(here)
    for name in task.parameters:
        after = task.truth(here | {name: there[name]})
        assert {metric for metric in before if after[metric] != before[metric]} == nx.descendants(task.graph(), name)


def test_the_drawn_graph_and_the_sensors_leave_the_stages_as_they_are():
    right = Stages.drawn(np.random.default_rng(0))
    settings = sobol_settings(right, 64, seed=0)
    for told in GRAPHS:
        noisy = Stages.drawn(np.random.default_rng(0), told, sensor_noise=0.3)
        assert nx.is_directed_acyclic_graph(noisy.graph())
        assert noisy.truth(settings[0]) == right.truth(settings[0])
    rng = np.random.default_rng(1)
    errors = [[noisy.measure(x, 1, rng)[metric] - right.truth(x)[metric] for metric in "ay"] for x in settings]
    assert np.std(errors, axis=0) == pytest.approx([0.3, 0.02], rel=0.3)


def test_regret_is_a_share_of_the_way_from_the_median_whichever_way_is_better():
    for task in (engineering.Piston(), engineering.Borehole()):
        regrets = [task.regret(x) for x in sobol_settings(task, 128, seed=0)]
        assert np.median(regrets) == pytest.approx(1, abs=0.1) and min(regrets) > 0
