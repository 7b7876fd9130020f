from unittest.mock import Mock

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from ax.adapter.cross_validation import cross_validate
from ax.adapter.registry import Generators
from ax.api.client import Client
from ax.core.analysis_card import ErrorAnalysisCard
from ax.core.observation import ObservationFeatures
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generation_strategy.transition_criterion import MinTrials

import causal_botorch as cb
from causal_botorch.ax import (
    attach_samples,
    campaign_from_client,
    causal_generation_node,
    complete_trial_with_samples,
    save_client,
)
from causal_botorch.campaign.plan import Plan
from causal_botorch.spaces import base

from . import lab

pytestmark = lab.quiet_ax
POINT = {"A": 0.3, "B": -0.2, "C": 0.1}


def test_predictions_follow_each_result_at_once():
    client = lab.started()
    for _ in range(2):
        (found,), expected = client.predict([POINT]), campaign_from_client(client).predict(POINT)
        np.testing.assert_allclose([found[f"mean_{name}"] for name in "ABC"], expected)
        assert found["distance"][0] == pytest.approx(np.linalg.norm(expected["mean"] - lab.TARGET))
        assert 0 < found["distance"][1] < 1.2 * np.linalg.norm(expected["std"])
        lab.step(client)


def test_the_predictive_adds_the_noise_of_one_experiment():
    client = lab.started(noise_variance=2.0)
    adapter, points = client._generation_strategy.adapter, [ObservationFeatures(POINT)]
    plain, noisy = (adapter.predict(points, flag)[1]["mean_A"]["mean_A"][0] for flag in (False, True))
    assert noisy - plain == pytest.approx(2.0 / 4)


def test_the_best_arm_is_the_newest_verdict_among_allowed_arms():
    client = lab.started(space=cb.Ball(0.7))
    lab.step(client)
    exact, near = {"A": 0.6, "B": 0.0, "C": -0.5}, {"A": 0.52, "B": 0.0, "C": -0.45}
    attach_samples(client, exact, lab.measure(exact, 2000))
    index = attach_samples(client, near, lab.measure(near, 2))
    arm, predicted, found, _ = client.get_best_parameterization()
    assert (arm, found) == (near, index)
    assert predicted["distance"][0] == client.predict([near])[0]["distance"][0]


@pytest.mark.parametrize(("objective", "dose"), [("assay_a", 0.9), ("-assay_a", -0.9), ("-cost", 0.0)])
def test_the_best_arm_follows_the_users_objective(objective, dose):
    client = lab.own(objective=objective)
    for a in (0.9, 0.0, -0.9):
        attach_samples(client, {"A": a}, lab.measure({"A": a}, 50), raw_data={"cost": abs(a)})
    assert client.get_best_parameterization()[0]["dose_a"] == dose


def under_two_limits(objective):
    """A client with a safe arm, and a better one that keeps each limit with a chance of 96.5%, and both with 93%."""
    graph = nx.empty_graph("ABC", nx.DiGraph)
    problem = cb.Problem(graph, {"C": 1.0}, space=cb.Box(-1, 1), noise_variance=1.0, mechanisms="linear")
    client = lab.own(task=problem, objective=objective)
    safe, bold = {"A": -1.0, "B": -1.0, "C": 0.0}, {"A": 0.0, "B": 0.0, "C": 1.0}
    for arm in (safe, bold):
        attach_samples(client, arm, pd.DataFrame([arm] * 50))
    limits = campaign_from_client(client).predict(bold) @ [1, 1.81]
    client.configure_optimization(objective, [f"assay_a <= {limits['A']}", f"assay_b <= {limits['B']}"])
    chances = campaign_from_client(client).assess([safe, bold])["probability_feasible"]
    assert chances[0] == 1 and 0.9 < chances[1] < 0.95
    return client


def test_the_best_arm_is_sure_to_keep_all_limits_together():
    assert under_two_limits("assay_c").get_best_parameterization()[2] == 0


def test_the_frontier_is_sure_to_keep_all_limits_together():
    assert [index for _, _, index, _ in under_two_limits("assay_c, -distance").get_pareto_frontier()] == [0]


def test_all_points_are_predicted_in_one_call(monkeypatch):
    client = lab.started()
    points = [POINT | {"A": k / 20} for k in range(10)]
    alone = [client.predict([point])[0] for point in points]
    moments = Mock(side_effect=Plan.moments)
    monkeypatch.setattr(Plan, "moments", lambda *arguments: moments(*arguments))
    together = client.predict(points)
    assert moments.call_count == 1
    np.testing.assert_allclose(*([list(one.values()) for one in found] for found in (together, alone)))


@pytest.mark.parametrize("fixed", [None, {"A": 0.2}])
def test_a_suggestion_uses_the_domain_of_the_one_before(fixed, monkeypatch):
    monkeypatch.setattr(base, "by_position", by_position := Mock(side_effect=base.by_position))
    client = lab.started()
    for is_first in (True, False):
        index, arm = lab.ask(client, fixed_parameters=fixed)
        complete_trial_with_samples(client, index, lab.measure(arm))
        assert by_position.called == is_first
        by_position.reset_mock()


@pytest.mark.slow
def test_cross_validation_leaves_the_arm_out():
    client = lab.started()
    seen = [({}, lab.CONTROL), *lab.step(client, 2)]
    results = cross_validate(client._generation_strategy.adapter)
    assert len(results) == 3
    for result in results:
        k = result.observed.features.trial_index
        expected = lab.by_hand(*seen[:k], *seen[k + 1 :]).predict(seen[k][0])["mean"]
        assert [result.predicted.means_dict[f"mean_{name}"] for name in "ABC"] == pytest.approx(expected.tolist())


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ball", "pool", "own"])
def test_analyses_work_straight_after_a_load(kind, tmp_path):
    client = lab.own() if kind == "own" else lab.started(space=cb.Pool() if kind == "pool" else cb.Ball())
    for name in "ABC":
        attach_samples(client, {name: 1.0}, lab.measure({name: 1.0}), raw_data={"cost": 1.0})
    lab.ask(client)
    save_client(client, tmp_path / "x.json")
    (overview,) = Client.load_from_json_file(tmp_path / "x.json").compute_analyses(display=False)
    cards = overview.flatten()
    assert [card.subtitle for card in cards if isinstance(card, ErrorAnalysisCard)] == []
    assert {"ArmEffectsPlot", "CrossValidationPlot", "Summary"} <= {card.name for card in cards}


@pytest.mark.slow
def test_sobol_then_civ_then_a_stock_gp_with_a_reload_between(tmp_path):
    space, path = cb.Box(-0.5, 0.5), tmp_path / "x.json"
    sobol = GeneratorSpec(Generators.SOBOL, generator_kwargs={"seed": 0})
    quick = {"model_gen_options": {"optimizer_kwargs": {"num_restarts": 1, "raw_samples": 8}}}
    gp = GeneratorSpec(Generators.BOTORCH_MODULAR, {"fit_tracking_metrics": False}, quick)
    nodes = [
        GenerationNode("Sobol", [sobol], [MinTrials(2, transition_to="CIV")]),
        causal_generation_node(
            lab.problem(space=space), "civ", seed=0, name="CIV", transition_criteria=[MinTrials(2, "GP")]
        ),
        GenerationNode("GP", [gp]),
    ]
    client = lab.started(space=space)
    client.set_generation_strategy(GenerationStrategy(nodes=nodes))
    seen = [({}, lab.CONTROL), *lab.step(client), *lab.step(client)]
    expected = lab.by_hand(*seen, space=space).suggest()
    seen += lab.step(client)
    assert [seen[-1][0]] == expected
    save_client(client, path)
    client = Client.load_from_json_file(path)
    seen += lab.step(client) + lab.step(client)
    assert client.summarize()["generation_node"].tolist()[1:] == ["Sobol", "Sobol", "CIV", "CIV", "GP"]
    assert set(client.predict([POINT])[0]) == {"distance"}
    lab.assert_same_belief(client, lab.by_hand(*seen, space=space))


def test_our_spec_works_in_a_plain_node_and_in_a_cloned_strategy():
    client, expected = lab.started(), lab.by_hand(({}, lab.CONTROL)).suggest(3)
    assert lab.ask(client)[1] == expected[0]
    clone = client._generation_strategy.clone_reset()
    specs = clone.current_node.generator_specs
    assert specs == client._generation_strategy.current_node.generator_specs
    client.set_generation_strategy(clone)
    assert lab.ask(client)[1] == expected[1]
    client.set_generation_strategy(GenerationStrategy(nodes=[GenerationNode("mine", [specs[0].copy()])]))
    assert lab.ask(client)[1] == expected[2]
