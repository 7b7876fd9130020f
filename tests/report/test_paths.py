"""The picture of paths, the sentences on them and on the gain, and levers that hold a variable."""

import networkx as nx
import pytest

import causal_botorch as cb
from causal_botorch import report
from causal_botorch.report import charts, listings, network, responses, words
from causal_botorch.report.findings import Findings
from tests.campaign import test_holds


@pytest.fixture(scope="module")
def dense():
    system = cb.LinearGaussianSystem.random(8, seed=0)
    first, *_, last = nx.topological_sort(system.graph)
    problem = cb.Problem(system.graph, {last: cb.Maximize()}, {"drug": {first: 1.0}}, cb.Box(-1, 1), n_samples=3)
    campaign = cb.Campaign(problem, seed=0)
    campaign.observe({}, system.sample({}, 15))
    return campaign


def test_the_bars_are_the_largest_paths_the_rest_and_the_whole(dense):
    contributions = dense.explain()["contribution"]
    [axes] = report.plot_paths(dense).axes
    expected = [*contributions[:8], contributions[8:].sum(), contributions.sum()]
    assert [bar.get_width() for bar in axes.patches] == pytest.approx(expected)
    assert [label.get_text() for label in axes.get_yticklabels()][-2:] == ["other paths", "in all"]
    note = report.plot_paths(dense, baseline=dense.recommend().setting).axes[0].texts[0]
    assert note.get_text() == "Nothing is predicted to change from the baseline."


def test_the_sentences_have_the_campaigns_own_numbers(dense):
    found = Findings(dense)
    path = dense.explain().iloc[0]
    [sentence] = words.largest_path(found)
    assert f"to {path['variable']} is from drug through {', then '.join(path['through'][:-1])}." in sentence
    assert f"contributes {path['contribution']:.3g} (95% interval {path['lower']:.3g} to" in sentence
    batch = dense.suggest(2)
    [sentence] = words.gain(found, batch)
    assert sentence.startswith(f"These 2 runs should raise {path['variable']} by about {dense.expected_gain(2):.2g} ")
    assert words.gain(Findings(cb.Campaign(dense.problem, seed=0)), batch) == []


def test_a_lever_is_shown_as_held_even_at_zero_or_as_left_alone():
    box = cb.Box([0, 0, 1], [1, 1, 2])
    found = Findings(test_holds.campaign_of(space=box, mechanisms="linear"))
    assert found.baseline_name == "control"
    assert words.headline(found) == "Best so far: hold a left alone, hold b at 0, hold c left alone"
    assert "This setting has been measured in 20 samples." in words.answer(found)
    assert [row[:2] for row in listings.ranking(found, 3).rows] == [
        ["hold b", "0"],
        ["hold a", "left alone"],
        ["hold c", "left alone"],
    ]
    assert listings.next_runs(found, [{"hold c": 1.0}]).rows[0][1:4] == ["left alone", "left alone", "1"]
    assert network._acted_on(found) == {1}
    assert "left alone" in [label.get_text() for label in charts.actions(found).axes[0].child_axes[0].get_yticklabels()]
    table = responses.curve_table(found, responses.curves_of(found))
    assert table[table["lever"] == "hold c"]["mean"].iloc[[0, -1]].tolist() == pytest.approx([1, 2], abs=0.25)

    pool = Findings(test_holds.campaign_of(space=cb.Pool([{}, {"hold b": 0}, {"hold b": 1}])))
    assert {row[0] for row in listings.ranking(pool, 3).rows} == {"hold b at 0", "hold b at 1", "control"}
