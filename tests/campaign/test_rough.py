"""Campaigns in which something ordinary goes wrong."""

import pickle

import networkx as nx
import numpy as np
import pytest
from scipy.stats import qmc

import causal_botorch as cb

GRAPH = nx.DiGraph([("a", "y"), ("b", "y")])
TOP = {"a": 0.75, "b": 0.6}


def hill(a, b):
    return 50 + 40 * np.exp(-((a - 0.75) ** 2 + (b - 0.6) ** 2) / 0.3)


def design(n):
    return [{"a": a, "b": b} for a, b in qmc.LatinHypercube(2, seed=0).random(n).tolist()]


def campaign_of(graph=GRAPH, target=None, space=None, **options):
    problem = cb.Problem(graph, target or {"y": cb.Maximize()}, ["a", "b"], space or cb.Box(0, 1), **options)
    return cb.Campaign(problem, seed=0)


def on_the_hill(n=18, change=lambda k, y: y, **options):
    campaign, rng = campaign_of(**options), np.random.default_rng(0)
    for k, setting in enumerate(design(n)):
        campaign.observe(setting, {"y": change(k, hill(**setting) + 0.5 * rng.normal())})
    return campaign


def test_clean_data_get_no_warning():
    check = on_the_hill().check()
    assert check.warnings == [] and check.variables["r2"]["y"] > 0.95


def test_a_failed_run_written_as_zero_is_named_and_does_no_harm():
    campaign = on_the_hill(change=lambda k, y: 0 if k == 11 else y)
    assert campaign.recommend().setting == pytest.approx(TOP, abs=0.06)
    with pytest.warns(cb.CausalBotorchWarning, match=r"'y' is set aside as an outlier: 0 at a=.*\(observation 11\)"):
        assert campaign.check().variables["outliers"]["y"] == 1


@pytest.mark.slow
def test_a_suspect_that_would_be_the_best_is_run_again_once():
    campaign, suspect = on_the_hill(change=lambda k, y: 10 * y if k == 4 else y), design(18)[4]
    first, second = campaign.suggest(2)
    assert first == suspect != second
    campaign.observe(suspect, {"y": hill(**suspect)})
    assert campaign.suggest() != [suspect] and campaign.recommend().setting == pytest.approx(TOP, abs=0.06)


def test_drift_is_named():
    with pytest.warns(cb.CausalBotorchWarning, match="'y' seems to drift.*risen"):
        on_the_hill(30, lambda k, y: y + 0.25 * k).check()


def test_blocks_are_not_blamed_for_curvature_nor_the_levers_for_blocks():
    campaign, rng, offsets = campaign_of(), np.random.default_rng(0), [-6, 2, 0, 4]
    settings = sorted(design(20), key=lambda setting: hill(**setting))
    for day, offset in enumerate(offsets):
        for setting in [{"a": 0.5, "b": 0.5}, *settings[5 * day : 5 * day + 5]]:
            campaign.observe(setting, {"y": hill(**setting) + offset + 0.3 * rng.normal()}, block=day)
    assert campaign.predict(TOP)["mean"]["y"] == pytest.approx(90, abs=1)


@pytest.mark.parametrize("mechanisms", ["auto", "linear"])
def test_a_result_counts_by_its_standard_error(mechanisms):
    campaign = campaign_of(mechanisms=mechanisms)
    for setting in design(8):
        campaign.observe(setting, {"y": setting["a"] - setting["b"]}, sem={"y": 0.01})
    campaign.observe({"a": 0.1, "b": 0.9}, {"y": 20.0}, sem={"y": 30.0})
    assert campaign.predict({"a": 0.1, "b": 0.9})["mean"]["y"] == pytest.approx(-0.8, abs=0.1)
    with pytest.warns(cb.CausalBotorchWarning, match="sem is not used: the scatter of the 2 samples"):
        campaign.observe(TOP, {"y": [0.1, 0.2]}, sem={"y": 1.0})
    with pytest.raises(cb.InputError, match="sem must not be negative"):
        campaign.observe(TOP, {"y": 0.1}, sem={"y": -1.0})


@pytest.mark.slow
@pytest.mark.parametrize("how", ["failure", "missing objective"])
@pytest.mark.parametrize("is_pool", [False, True])
@pytest.mark.filterwarnings("ignore:.*values are missing")
def test_a_region_in_which_runs_fail_is_avoided(how, is_pool):
    campaign = campaign_of(space=cb.Pool(design(60)) if is_pool else None)
    for setting in design(24):
        if setting["a"] < 0.7:
            campaign.observe(setting, {"y": setting["a"] - (setting["b"] - 0.5) ** 2})
        elif how == "failure":
            campaign.observe_failure(setting)
        else:
            campaign.observe(setting, {"y": None})
    best = campaign.recommend()
    assert 0.5 < best.setting["a"] < 0.72 and 0.6 < best.probability_of_success < 1
    assert all(setting["a"] < 0.78 for setting in campaign.suggest(2))


def test_one_failure_may_be_bad_luck():
    campaign = on_the_hill()
    before = campaign.recommend()
    campaign.observe_failure(before.setting)
    after = campaign.recommend()
    assert after.setting == before.setting and before.probability_of_success == 1 > after.probability_of_success > 0.5


def test_a_linear_campaign_avoids_failures_too():
    problem = cb.Problem(nx.empty_graph(["y"], nx.DiGraph), {"y": 0.9}, space=cb.Box(0, 1))
    campaign, rng = cb.Campaign(problem, seed=0), np.random.default_rng(0)
    for x in np.linspace(0, 1, 21):
        campaign.observe_failure({"y": x}) if x > 0.7 else campaign.observe({"y": x}, {"y": x + 0.01 * rng.normal()})
    assert campaign.mechanisms == "linear"
    assert 0.5 < campaign.recommend().setting["y"] < 0.72 and campaign.suggest()[0]["y"] < 0.78


@pytest.mark.slow
@pytest.mark.parametrize("every", [1, 2, 20])
@pytest.mark.filterwarnings("ignore:.*values are missing")
def test_a_result_teaches_although_its_cause_was_not_measured(every):
    campaign = campaign_of(nx.DiGraph([("a", "m"), ("b", "m"), ("m", "y")]))
    for k, setting in enumerate([*design(19), {"a": 1.0, "b": 1.0}]):
        m = setting["a"] + setting["b"] / 2
        campaign.observe(setting, {"m": None if k % every else m, "y": -((m - 0.6) ** 2)})
    assert campaign.predict({"a": 1, "b": 1})["mean"]["y"] == pytest.approx(-0.81, abs=0.02)


def test_a_slip_in_a_cause_does_not_spoil_its_effect():
    campaign, rng = campaign_of(nx.DiGraph([("a", "m"), ("b", "m"), ("m", "y")])), np.random.default_rng(0)
    for k, setting in enumerate(design(18)):
        m = hill(**setting) + 0.3 * rng.normal()
        campaign.observe(setting, {"m": 10 * m if k == 5 else m, "y": m**0.5 + 0.01 * rng.normal()})
    with pytest.warns(cb.CausalBotorchWarning):
        assert campaign.check().variables["outliers"].to_dict() == {"m": 1, "y": 0}
    assert campaign.predict(TOP)["mean"]["y"] == pytest.approx(90**0.5, abs=0.06)


@pytest.mark.slow
def test_a_batch_keeps_near_its_limit_and_is_the_same_in_parts():
    graph = nx.DiGraph([("a", "y"), ("b", "y"), ("a", "z")])
    campaign, rng = campaign_of(graph, {"y": cb.Maximize(), "z": cb.AtMost(0.4)}), np.random.default_rng(0)
    for setting in design(12):
        campaign.observe(setting, {"y": hill(**setting) + rng.normal(), "z": setting["a"] + 0.01 * rng.normal()})
    batch = campaign.suggest(6)
    assert max(setting["a"] for setting in batch) < 0.44 and len({setting["b"] for setting in batch}) == 6
    assert pickle.loads(pickle.dumps(campaign)).suggest(pending=batch[:5]) == batch[5:]


def test_the_recommendation_is_no_worse_than_an_exact_result_that_keeps_the_limit():
    graph = nx.DiGraph([(i, o) for i in "ab" for o in "yz"])
    campaign = campaign_of(graph, {"y": cb.Maximize(), "z": cb.AtMost(1.0)})
    for setting in [*design(8), {"a": 0.95, "b": 0.05}]:
        results = {"y": np.sin(9 * setting["a"]) + 9 * (setting["a"] == 0.95), "z": setting["a"] + 0.049}
        campaign.observe(setting, results, sem={"y": 0, "z": 0})
    best = campaign.recommend()
    assert best.objective > 9 + np.sin(9 * 0.95) - 0.01 and best.probability_feasible >= 0.95


@pytest.mark.slow
def test_a_pool_of_inputs_is_explored():
    campaign = campaign_of(space=cb.Pool(design(40)))
    for _ in range(10):
        (setting,) = campaign.suggest()
        campaign.observe(setting, {"y": hill(**setting)})
    assert len({setting["a"] for setting, _ in campaign.observations}) == 10
    assert hill(**campaign.recommend().setting) == max(hill(**setting) for setting in design(40))


def test_while_every_result_is_the_same_the_space_is_filled():
    campaign = campaign_of()
    for _ in range(17):
        campaign.observe(*campaign.suggest(), {"y": 0.0})
    assert len({(setting["a"] // 0.25, setting["b"] // 0.25) for setting, _ in campaign.observations}) == 16


def test_a_corner_is_not_run_again_and_again():
    campaign, rng = campaign_of(), np.random.default_rng(0)
    for setting in [*design(6), {"a": 1.0, "b": 1.0}, {"a": 1.0, "b": 1.0}]:
        campaign.observe(setting, {"y": setting["a"] + setting["b"] + 0.1 * rng.normal()})
    assert campaign.suggest() != [{"a": 1.0, "b": 1.0}] == [campaign.recommend().setting]


def test_a_dataset_needs_the_same_names():
    other = cb.Problem(GRAPH, {"y": 1.0}, ["b", "a"])
    with pytest.raises(cb.InputError, match="The dataset has the levers 'a', 'b', but the problem has 'b', 'a'"):
        cb.Campaign(other, dataset=campaign_of().dataset)


def test_repeats_that_agree_make_a_steep_foot_of_a_peak_real():
    corners = [(0, 0), (0, 1), (1, 0), (1, 1), (0, 1)]
    inside = [(0.72, 0.2), (0.37, 0.85), (0.17, 0.41), (0.8, 0.51), (0.46, 0), (0.48, 0.45)]
    runs = [(*setting, 0.0) for setting in corners + inside] + [(0.5, 0.5, 2.88)] + 2 * [(0.491, 0.515, 11.35)]
    campaign = campaign_of()
    for a, b, y in runs:
        campaign.observe({"a": a, "b": b}, {"y": y})
    assert campaign.predict({"a": 0.491, "b": 0.515}).loc["y", "mean"] == pytest.approx(11.35, abs=0.1)
    assert campaign.recommend().objective > 11.3
