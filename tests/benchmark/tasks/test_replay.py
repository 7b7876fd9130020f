from functools import partial

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import causal_botorch as cb
from causal_botorch.benchmark import Recording, Suite, run
from causal_botorch.benchmark.harness.task import Streams

from ..small import Scripted

GRAPH = nx.DiGraph([("a", "b")])
LEVERS = {"up": {"a": 30.0}, "off": {"b": cb.Clamp(0.0)}}


def groups(rows=20):
    rng = np.random.default_rng(0)
    centers = [({}, [100, 5], 120), ({"up": 1}, [130, 5], rows), ({"off": 1}, [100, 0], rows)]
    return [(s, pd.DataFrame(rng.normal(center, [10, 1], (n, 2)), columns=["a", "b"])) for s, center, n in centers]


def test_the_protocol():
    data, log = groups(), []
    (_, control), (_, up), _ = data
    replay = next(iter(Recording(data, GRAPH, levers=LEVERS)))
    method = partial(Scripted, suggestion={"up": 1}, recommendations=[{"up": 1.0, "off": 0.0}, {"off": 1}], log=log)
    rows = replay.play(method, 2, Streams(0, 0, 0))
    problem, seen = log[0].problem, [samples for _, samples in log[0].seen]
    assert [len(samples) for samples in seen] == [100, 10, 10]
    assert problem.levers["up"]["a"] == pytest.approx(30 / control["a"].std())
    assert problem.levers["off"]["b"].value == pytest.approx(-control["b"].mean() / control["b"].std())
    # Ten rows are all of the second half, so the target must be the mean of the other ten.
    target, whole = pd.Series(problem.target), ((up - control.mean()) / control.std()).mean()
    np.testing.assert_allclose((target + seen[1].mean()) / 2, whole)
    assert [row["hit"] for row in rows] == [1, 0]
    assert rows[0]["squared_distance"] == pytest.approx(((seen[1].mean() - target) ** 2).sum())
    assert 20 < rows[1]["squared_distance"] < 60


@pytest.mark.slow
def test_plain_actions_are_found():
    cases = {"mine": Recording(groups(40), GRAPH, levers=LEVERS)}
    results = run(Suite("own", cases, ["auto", "paper-civ", "bandit"], runs=1, steps=2), workers=1, progress=False)
    assert results.summary()["mean"].tolist() == [1, 1, 1]
    assert set(results.figures()) == {"coverage", "hits", "regret", "squared_distance", "time"}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (groups()[1:], "100 control rows, but there are 0"),
        (groups()[:2], "at least two actions"),
        (groups(19), "19 rows, but needs"),
        ([(setting, rows.assign(b=1.0)) for setting, rows in groups()], "'b' do not vary"),
    ],
)
def test_tables_that_cannot_be_replayed(data, message):
    with pytest.raises(cb.InputError, match=message):
        Recording(data, GRAPH, levers=LEVERS)


def test_a_public_recording(data_dir):
    recording = Recording.read(data_dir / "sachs")
    assert len(recording.actions) == 8 and recording._data.control.shape == (853, 11)
    assert recording._data.levers["u0126"]["mek"] == pytest.approx(-2, abs=0.02)


def test_the_papers_method_has_no_intercept_on_standardized_data():
    methods = next(iter(Recording(groups(), GRAPH, levers=LEVERS))).known_methods()
    problem = cb.Problem(GRAPH, {"b": 1.0}, space=cb.Pool())
    found = [methods[name](problem, 0).campaign.problem.intercept for name in ("paper-civ", "paper-civ-intercept")]
    assert found == [False, True]
