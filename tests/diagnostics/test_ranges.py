"""Runs in other units than their bounds."""

import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import causal_botorch as cb


def problem(space):
    return cb.Problem(nx.DiGraph([("x", "y")]), {"y": cb.Maximize()}, ["x"], space, mechanisms="linear")


def observed(space, values):
    campaign = cb.Campaign(problem(space), seed=0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        campaign.observe_table(pd.DataFrame({"x": values, "y": np.cos(np.arange(len(values)))}))
    return campaign, [str(one.message) for one in caught]


@pytest.mark.parametrize(
    ("space", "values", "named"),
    [
        (cb.Box(0.1, 0.8), [10, 45, 80], "10 to 80"),
        (cb.Box(10, 80), [0.1, 0.45, 0.8], "0.1 to 0.8"),
        (cb.Box(0, 100), [0.1, 0.3, 0.5, 0.8], "0.1 to 0.8"),
        (cb.Box(20, 200), [293, 350, 410, 473], "293 to 473"),
        (cb.Box(60, 140), [60, 100, 140, 333, 413], "333 to 413"),
        (cb.Box(293, 373), [20], "20"),
        (cb.Box(60, 140), [60, 100, 1200], "1200"),
        (cb.Box(1e-4, 1e-2, log=["x"]), [-4, -3, -2], "-4 to -2"),
        (cb.Pool([{"x": 0.1}, {"x": 0.5}]), [10, 50], "10 to 50"),
        (cb.Ball(1.0), [60, 80], "60 to 80"),
    ],
)
def test_runs_in_other_units_are_named(space, values, named):
    [message] = observed(space, values)[1]
    assert f"'x' was run at {named}, but its bounds are" in message


@pytest.mark.parametrize(
    ("space", "values"),
    [
        (cb.Box(60, 140), [0, 50, 100, 160]),
        (cb.Box(88, 92), [60, 70, 80, 90, 100, 120, 140]),
        (cb.Box(130, 140), [60, 80, 100, 120, 140]),
        (cb.Box(1e-6, 1, log=["x"]), [1e-6, 1e-5, 1e-4, 1e-3]),
    ],
)
def test_a_control_and_a_narrowed_space_are_no_slip(space, values):
    assert observed(space, values)[1] == []


def test_a_dataset_and_the_check_say_the_same():
    campaign, said = observed(cb.Box(0.1, 0.8), np.arange(10, 81, 7))
    with pytest.warns(cb.CausalBotorchWarning) as caught:
        cb.Campaign(campaign.problem, dataset=campaign.dataset)
        assert campaign.check().warnings[:1] == said
    assert [str(caught[0].message)] == said
