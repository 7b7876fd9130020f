"""With an objective, no setting takes every experiment."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import causal_botorch as cb


def on_a_slope(repeats, acquisition="auto", mechanisms="auto", split=True):
    problem = cb.Problem(
        nx.DiGraph([("x", "y")]), {"y": cb.Minimize()}, ["x"], cb.Box(-1, 1), 10, mechanisms=mechanisms
    )
    campaign, rng = cb.Campaign(problem, acquisition, seed=0), np.random.default_rng(0)
    sizes = [10] * repeats if split else [10 * repeats]
    for x, n in [*((x, 10) for x in (-0.4, 0.1, 0.5, 1.0)), *((-1.0, n) for n in sizes)]:
        campaign.observe({"x": x}, pd.DataFrame({"y": 5 * x + rng.normal(size=n)}))
    return campaign


def test_a_corner_is_repeated_until_it_has_had_its_share():
    assert on_a_slope(1).suggest() == [{"x": -1.0}]
    worn = on_a_slope(2)
    first, second = worn.suggest(2)
    assert first["x"] > -1 and first != second
    assert on_a_slope(2, split=False).suggest() == [first]
    assert worn.recommend().setting == {"x": -1.0}


@pytest.mark.parametrize("options", [{"acquisition": "ei"}, {"mechanisms": "linear"}])
def test_a_chosen_acquisition_or_a_straight_line_may_repeat_it(options):
    assert on_a_slope(2, **options).suggest() == [{"x": -1.0}]
