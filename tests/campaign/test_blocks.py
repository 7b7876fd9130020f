import networkx as nx
import numpy as np
import pytest

import causal_botorch as cb

SYSTEM = cb.LinearGaussianSystem.random(4, seed=0)
TARGET = SYSTEM.mean({"x1": 1.0})
OFFSETS = {"Monday": np.array([2.0, -1, 3, 1]), ("plate", 2): np.array([-2.0, 1, -3, -1])}


def campaign_of(space, controls=tuple(OFFSETS), shifted=True, **options):
    campaign = cb.Campaign(cb.Problem(SYSTEM.graph, TARGET, space=space, **options), seed=0)
    runs = [({}, block) for block in controls] + [({f"x{k}": 1}, list(OFFSETS)[k % 2]) for k in range(4)]
    for n, (setting, block) in enumerate(runs):
        rows = SYSTEM.sample(setting, 300, seed=n)
        campaign.observe(setting, rows + shifted * OFFSETS[block], block=block if shifted else None)
    return campaign


@pytest.mark.slow
@pytest.mark.parametrize(
    ("space", "options"), [(cb.Pool(), {}), (cb.Ball(2.0), {}), (cb.Box(0, 1), {"mechanisms": "curved"})]
)
def test_an_offset_is_not_blamed_on_the_levers(space, options):
    campaign, plain = campaign_of(space, **options), campaign_of(space, shifted=False, **options)
    for setting in {}, {"x0": 1}, {"x1": 1}:
        np.testing.assert_allclose(campaign.predict(setting)["mean"], plain.predict(setting)["mean"], atol=0.15)
    assert campaign.recommend().setting["x1"] == pytest.approx(1, abs=0.2)
    assert campaign.check().warnings == []
    np.testing.assert_array_equal(campaign.observations[0][1], SYSTEM.sample({}, 300, seed=0) + OFFSETS["Monday"])


def test_a_block_with_no_controls_is_named():
    campaign = campaign_of(cb.Pool(), controls=["Monday"])
    for call in campaign.suggest, campaign.recommend, campaign.check:
        with pytest.warns(cb.CausalBotorchWarning) as caught:
            call()
        assert str(caught[0].message).startswith("The block ('plate', 2) has no control samples")


@pytest.mark.parametrize("block", [[1], float("nan")])
def test_a_block_needs_a_name(block):
    with pytest.raises(cb.InputError, match="block must be a name"):
        campaign_of(cb.Pool()).observe({}, TARGET, block=block)


@pytest.mark.parametrize("seed", range(10))
def test_loops_are_opened_by_no_more_edges_than_it_takes(seed):
    graph = nx.gnp_random_graph(9, 0.25, seed, directed=True)
    graph.add_edges_from([(0, 1), (1, 0), (2, 2)])
    problem = cb.Problem(graph, {0: 1.0}, feedback=True)
    assert problem.learn_effects and nx.utils.graphs_equal(problem.graph, graph)
    opened = nx.restricted_view(graph, [], problem.feedback_edges)
    assert nx.is_directed_acyclic_graph(opened)
    assert all(nx.has_path(opened, effect, cause) for cause, effect in problem.feedback_edges)


def test_a_cascade_keeps_its_forward_edges():
    graph = nx.DiGraph([("egfr", "mek"), ("mek", "erk"), ("erk", "mek"), ("erk", "egfr"), ("erk", "rsk")])
    assert cb.Problem(graph, {"rsk": 1.0}, feedback=True).feedback_edges == [("erk", "egfr"), ("erk", "mek")]


@pytest.mark.slow
def test_a_system_with_feedback_is_steered():
    graph = nx.DiGraph([("raf", "mek"), ("mek", "erk"), ("erk", "raf")])
    levers = {"a": {"raf": 1.0}, "b": {"mek": 1.0}}
    with pytest.raises(cb.InputError, match="cycle.*feedback=True"):
        cb.Problem(graph, {"erk": 1.0}, levers)
    response, rng = np.linalg.inv([[1, 0, 0.8], [-1, 1, 0], [0, -1, 1]]), np.random.default_rng(0)
    wanted = response @ [0.6, -0.3, 0]
    problem = cb.Problem(graph, dict(zip(graph, wanted, strict=True)), levers, cb.Box(-1, 1), 50, feedback=True)
    campaign = cb.Campaign(problem, seed=0)
    for _ in range(7):
        (setting,) = campaign.suggest()
        campaign.observe(setting, ([*setting.values(), 0] + 0.1 * rng.normal(size=(50, 3))) @ response.T)
    assert problem.feedback_edges == [("erk", "raf")]
    assert list(campaign.recommend().setting.values()) == pytest.approx([0.6, -0.3], abs=0.05)
