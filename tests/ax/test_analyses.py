"""The cards, through Ax's own `compute_analyses`."""

import base64
import re

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from ax.analysis.markdown.markdown_analysis import MarkdownAnalysisCard
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax.storage.json_store.decoder import object_from_json
from ax.storage.json_store.encoder import object_to_json

import causal_botorch as cb
from causal_botorch.ax import (
    CausalGraphAnalysis,
    CausalPathsAnalysis,
    CausalResponsesAnalysis,
    attach_samples,
    campaign_from_client,
    causal_generation_strategy,
    configure_client,
)

from . import lab

pytestmark = [pytest.mark.slow, lab.quiet_ax]
SOLVENTS = {"THF": 0.0, "MeCN": 1.0, "toluene": -1.0}
SIZES = ["small", "medium", "large"]


def one_line():
    """An experiment with a choice and an ordered choice, after 18 trials."""
    client = Client()
    client.configure_experiment(
        [
            RangeParameterConfig("heat", (60, 140), "float"),
            ChoiceParameterConfig("solvent", list(SOLVENTS), "str", is_ordered=False),
            ChoiceParameterConfig("size", SIZES, "str", is_ordered=True),
        ]
    )
    client.configure_optimization("purity")
    graph = nx.DiGraph([("heat", "rate"), ("solvent", "rate"), ("rate", "purity"), ("size", "purity")])
    client.set_generation_strategy(causal_generation_strategy(graph, seed=0))
    for k, heat in enumerate(np.random.default_rng(0).uniform(60, 140, 18).tolist()):
        arm = {"heat": heat, "solvent": list(SOLVENTS)[k % 3], "size": SIZES[k // 6]}
        rate = heat / 40 + SOLVENTS[arm["solvent"]]
        client.complete_trial(client.attach_trial(arm), {"rate": rate, "purity": 3 * rate - k // 6})
    return client


def drawing(card):
    return base64.b64decode(re.search('base64,([^"]*)', card.blob)[1]).decode()


def test_the_one_line_gets_cards_that_name_its_options():
    client = one_line()
    present = {"heat": 100.0, "solvent": "toluene", "size": "large"}
    analyses = [CausalGraphAnalysis(), CausalPathsAnalysis(present), CausalResponsesAnalysis()]
    graph, paths, curves = cards = client.compute_analyses(analyses, display=False)
    assert [type(card) for card in cards] == [MarkdownAnalysisCard] * 3
    assert "solvent MeCN" in graph.blob and "For size, 0 is small, 1 is medium, 2 is large." in graph.blob

    weights = graph.df.set_index(["cause", "effect"])["weight"]
    assert len(weights) == 4 and np.isnan(weights["solvent", "rate"])
    assert [weights["rate", "purity"], weights["heat", "rate"]] == pytest.approx([3, 1 / 40], rel=0.1)
    assert paths.df.groupby("lever")["contribution"].sum().to_dict() == pytest.approx(
        {"heat": 3, "solvent": 6, "size": 2}, rel=0.05
    )
    assert "solvent → rate → purity" in drawing(paths)

    by_option = curves.df[curves.df["lever"] == "solvent"].set_index("value")["mean"]
    predicted = client.predict([{"heat": 140.0, "solvent": name, "size": "small"} for name in by_option.index])
    assert by_option.tolist() == pytest.approx([one["purity"][0] for one in predicted])
    assert object_from_json(object_to_json(paths)).blob == paths.blob


def test_a_card_has_the_campaigns_explanation():
    client = lab.started()
    [card] = client.compute_analyses([CausalPathsAnalysis()], display=False)
    table = card.df.sort_values("variable", kind="stable", ignore_index=True)
    pd.testing.assert_frame_equal(table, campaign_from_client(client).explain())


def test_names_stay_text():
    graph = nx.DiGraph([("<b>*a*", "<script>y")])
    client = Client()
    configure_client(client, cb.Problem(graph, {"<script>y": 2.0}, {"drug": {"<b>*a*": 1.0}}, cb.Box(0, 1)), seed=0)
    attach_samples(client, {}, pd.DataFrame({"<b>*a*": [-1, 0, 1, 2], "<script>y": [-2, 0, 2, 4]}))
    [card] = client.compute_analyses([CausalPathsAnalysis()], display=False)
    body = card._body_html(0)
    assert "to &lt;script&gt;y is from drug through &lt;b&gt;*a*." in body and "<b>" not in body + drawing(card)


def test_a_card_says_what_it_lacks():
    client = Client()
    configure_client(client, lab.problem(), seed=0)
    [card] = client.compute_analyses([CausalGraphAnalysis()], display=False)
    assert card.blob == "No trial has a result yet."
    assert "causal node" in CausalGraphAnalysis().validate_applicable_state(client._experiment)
    with pytest.raises(cb.InputError, match="baseline must be"):
        CausalPathsAnalysis("today")
