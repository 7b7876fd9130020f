"""Added, doubted and learned edges and the two scores, from tables that no fit decides."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from matplotlib.patches import FancyArrowPatch

import causal_botorch as cb
from causal_botorch.diagnostics.graph_check import GraphCheck
from causal_botorch.report import network, page, words
from causal_botorch.report.findings import Findings

pytestmark = pytest.mark.slow
DRAWN = [("heat", "<b>"), ("<b>", "rate"), ("<b>", "$y$")]
AS_DRAWN = [(*edge, True, 0.95) for edge in DRAWN]


def _campaign(graph):
    campaign = cb.Campaign(cb.Problem(graph, {"$y$": cb.Maximize()}, ["heat"], cb.Box(0, 1)), seed=0)
    for heat in np.linspace(0, 1, 6):
        campaign.observe({"heat": heat}, {"rate": heat**2, "<b>": np.sin(3 * heat), "$y$": np.cos(heat)})
    return campaign


@pytest.fixture(scope="module")
def drawn():
    return _campaign(nx.DiGraph(DRAWN))


@pytest.fixture
def found_with(monkeypatch):
    def found_with(campaign, edges, scores=(np.nan, np.nan)):
        table = pd.DataFrame(edges, columns=["cause", "effect", "drawn", "probability"])
        skill = pd.DataFrame([scores], index=["$y$"], columns=["r2", "r2_without_graph"])
        check = cb.ModelCheck(pd.DataFrame(columns=["coverage"]), [])
        monkeypatch.setattr(GraphCheck, "skill", skill)
        monkeypatch.setattr(cb.Campaign, "edges", lambda self: table)
        monkeypatch.setattr(cb.Campaign, "check", lambda self: check)
        return Findings(campaign)

    # The other pictures are slow, and other tests draw them.
    monkeypatch.setattr(page, "_picture", lambda draw, found: page._Picture("", "", ""))
    return found_with


def _legend(figure):
    return {text.get_text() for text in figure.legends[0].get_texts()}


def test_a_graph_that_stands_has_no_marks(drawn, found_with):
    found = found_with(drawn, [*AS_DRAWN, ("heat", "$y$", False, 0.3)], scores=(0.9, np.nan))
    figure = network.graph(found)
    assert len(figure.findobj(FancyArrowPatch)) == len(DRAWN)
    assert not {"added", "doubted"} & _legend(figure)
    assert words.repairs(found) == words.scores(found) == []


def test_a_reversed_edge_is_one_added_and_one_doubted(drawn, found_with):
    edges = [AS_DRAWN[0], AS_DRAWN[2], ("<b>", "rate", True, 0.1), ("rate", "<b>", False, 0.8)]
    found = found_with(drawn, [*edges, ("heat", "rate", False, 0.7)], scores=(0.82, -0.3))
    figure = network.graph(found)
    styles = [arrow.get_linestyle() for arrow in figure.findobj(FancyArrowPatch)]
    assert (len(styles), styles.count("-."), styles.count(":")) == (5, 2, 1)
    assert {"added", "doubted"} <= _legend(figure)
    assert {"10%", "80%", "70%"} <= {text.get_text() for text in figure.axes[0].texts}
    scores = "$y$: 82% with the graph, 0% from the inputs alone"
    assert [text.get_parse_math() for text in figure.texts if text.get_text() == scores] == [False]
    text = page.render(found, [])
    assert "likely: rate -&gt; &lt;b&gt; (80%), heat -&gt; rate (70%)." in text
    assert "unlikely: &lt;b&gt; -&gt; rate (10%)." in text and scores in text


def test_with_no_graph_the_learned_edges_are_the_graph(found_with):
    campaign = _campaign(cb.UnknownGraph(["heat", "rate", "<b>", "$y$"]))
    found = found_with(campaign, [("heat", "rate", False, 0.9), ("rate", "$y$", False, 0.6)])
    figure = network.graph(found)
    assert "learned" in figure.get_suptitle() and "added" not in _legend(figure)
    assert network.edge_table(found)["probability"].tolist() == [0.9, 0.6]
    text = page.render(found, [])
    assert "these edges were learned" in text and "Added" not in text
