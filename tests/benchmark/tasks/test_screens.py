import networkx as nx
import numpy as np
import pandas as pd
import pytest

import causal_botorch as cb
from causal_botorch.benchmark import Suite, get_suite, run
from causal_botorch.benchmark.methods.pools import RIVALS
from causal_botorch.benchmark.tasks.screens import Counts


@pytest.mark.slow
@pytest.mark.parametrize("case", ["dixit24", "korkut_pairs", "widr_pairs", "carpool_pairs"])
def test_recorded_screens_run_beside_their_rivals(case, data_dir):
    table = run(get_suite("screens", cases=[case], systems=1, runs=1, steps=2), workers=1, progress=False).table
    assert len(table) == 2 * (1 + len(RIVALS)) and (table["claimed"].notna() == (table["method"] == "auto")).all()
    assert case != "korkut_pairs" or ((table["regret"] == 0) == (table["hit"] == 1)).all()


@pytest.mark.slow
def test_a_simulated_screen_with_plenty_of_cells_is_solved():
    screens = {"plates": [Counts(plates=2, genes=40, knock_outs=4, cells=200)]}
    table = run(Suite("counts", screens, ["auto"], runs=6, steps=1), workers=1, progress=False).table
    assert np.mean(table["hit"]) > 0.6


def test_the_ridge_is_the_ridge_regression_of_its_features():
    rng = np.random.default_rng(0)
    actions = [{"a": 1}, {"b": 1}, {"c": 1}, {"a": 1, "b": 1}, {"a": 1, "c": 1}, {"b": 1, "c": 1}]
    X = np.array([[action.get(name, 0.0) for name in "abc"] for action in actions])
    features = np.hstack([np.ones((6, 1)), X, 0.2**0.5 * np.eye(6)])
    nominal = X[:, :1] * [2.0, 0.0]
    rows = rng.normal(size=(3, 2))
    weights = np.linalg.solve(
        features[1:4].T @ features[1:4] + 0.1 * np.eye(10), features[1:4].T @ (rows - nominal[1:4])
    )
    predicted = nominal + features @ weights
    graph = nx.empty_graph(["x", "y"], nx.DiGraph)
    problem = cb.Problem(graph, {"x": 0.5, "y": 0.5}, {"a": {"x": 2.0}, "b": {}, "c": {}}, cb.Pool(actions))
    learner = RIVALS["ridge"](problem, 0)
    for action, row in zip(actions[1:4], rows, strict=True):
        learner.observe(action, pd.DataFrame([row], columns=["x", "y"]))
    squares = ((predicted - 0.5) ** 2).sum(1)
    np.testing.assert_allclose(learner._distances(), squares)
    assert learner.suggest() == [actions[min([0, 4, 5], key=squares.__getitem__)]]
