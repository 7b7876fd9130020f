"""Ax's own analyses, with our model."""

import math

import networkx as nx
import numpy as np
import pytest
from ax.adapter.cross_validation import cross_validate
from ax.analysis.plotly.objective_p_feasible_frontier import ObjectivePFeasibleFrontierPlot
from ax.analysis.plotly.sensitivity import SensitivityAnalysisPlot
from ax.analysis.plotly.surface.slice import SlicePlot
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig

import causal_botorch as cb
from causal_botorch.ax import causal_generation_strategy

from . import lab

pytestmark = [pytest.mark.slow, lab.quiet_ax]


def with_formula(configs, text, arm):
    client = Client()
    client.configure_experiment(configs)
    client.configure_optimization("y")
    graph = nx.DiGraph((config.name, "y") for config in configs)
    client.set_generation_strategy(causal_generation_strategy(graph, seed=0, mechanisms={"y": cb.Formula(text)}))
    client.complete_trial(client.attach_trial(arm), {"y": 0.0})
    return client


@pytest.mark.parametrize(
    ("order", "expected"),
    [
        ("total", {"a": 0.5576 / 1.2437, "b": 0.4424 / 1.2437, "c": 0.2437 / 1.2437}),
        ("second", {"a": 0.3139, "b": 0.4424, "c": 0, "a & b": 0, "a & c": 0.2437, "b & c": 0}),
    ],
)
def test_the_sensitivities_of_the_ishigami_function_are_the_known_ones(order, expected):
    configs = lab.ranges(dict.fromkeys("abc", (-math.pi, math.pi)))
    client = with_formula(configs, "-sin(a) - 7 * sin(b)^2 - 0.1 * c^4 * sin(a)", dict.fromkeys("abc", 0.0))
    [card] = client.compute_analyses([SensitivityAnalysisPlot(order=order)], display=False)
    found = card.df.set_index("parameter_name")["sensitivity"]
    assert found.abs().to_dict() == pytest.approx(expected, abs=0.03) and found["a"] < 0


def test_a_slice_of_a_conditional_parameter_is_taken_where_it_applies():
    solver = ChoiceParameterConfig("solver", ["sgd", "adam"], "str", False, {"sgd": ["momentum"]})
    client = with_formula([solver, *lab.ranges({"momentum": (0.5, 1.0)})], "2 * momentum", {"solver": "adam"})
    [card] = client.compute_analyses([SlicePlot("momentum")], display=False)
    assert card.df["y_mean"].tolist() == pytest.approx((2 * card.df["momentum"]).tolist())


def test_the_default_cards_are_all_there_with_a_sum_for_an_objective_and_a_metric_with_gaps():
    client = Client()
    client.configure_experiment(lab.ranges({"a": (0.0, 1.0), "b": (0.0, 1.0)}))
    client.configure_optimization("y - 0.1 * m", ["k <= 0.5"])
    mechanisms = {"m": "linear", "k": cb.Formula("m * b"), "late": "linear"}
    graph = nx.DiGraph(["am", "mk", "bk", "my", "by", ("a", "late")])
    client.set_generation_strategy(causal_generation_strategy(graph, seed=0, mechanisms=mechanisms))
    points = np.random.default_rng(0).random((10, 2)).tolist()
    for k, (a, b) in enumerate(points):
        wild = 3 * (k == 4)
        client.complete_trial(client.attach_trial({"a": a, "b": b}), {"m": a, "y": a + b, "late": a + wild})
    client.complete_trial(client.attach_trial({"a": 0.5, "b": 0.5}), {"m": 0.5, "y": 1.0})
    with pytest.warns(cb.CausalBotorchWarning, match="late"):
        [overview] = client.compute_analyses(display=False)
    cards = {card.name: card for card in overview.flatten()}
    assert [card.blob for card in overview.flatten() if "Error" in card.title or "Not Avail" in card.title] == []
    assert cards.keys() >= {"SensitivityAnalysisPlot", "SlicePlot", "ContourPlot", "CausalGraphAnalysis"}

    [card] = client.compute_analyses([ObjectivePFeasibleFrontierPlot()], display=False)
    frontier = card.df.dropna(subset="parameters")
    sure = frontier[frontier["p_feasible_mean"] >= 0.9]
    assert all(arm["a"] * arm["b"] <= 0.51 for arm in sure["parameters"]) and sure["y_mean"].max() > 1.4
    assert frontier["p_feasible_mean"].min() < 0.1 and frontier["y_mean"].max() > 1.8

    # A value that is held out does not reach its own prediction.
    results = cross_validate(client._generation_strategy.adapter)
    held_out = {one.observed.features.trial_index: one.predicted for one in results}
    assert held_out[4].means_dict["late"] == pytest.approx(points[4][0], abs=0.1)
