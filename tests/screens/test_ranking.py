"""Screens: shared efficacy, honest chances, notes and batches."""

from itertools import combinations

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import causal_botorch as cb

GENES = [f"g{i}" for i in range(40)]
LEVERS = {gene: {gene: -4.0} for gene in GENES[:12]}


class Lab:
    """Twelve knock-outs that do 0.3 of their labels, and move two programmes."""

    def __init__(self, seed, strength=1.0):
        self.rng = rng = np.random.default_rng(seed)
        self.effects = strength * (-1.2 * np.eye(12, 40) + 0.3 * rng.normal(size=(12, 2)) @ rng.normal(size=(2, 40)))

    def cells(self, k, n):
        return pd.DataFrame(self.rng.normal(size=(n, 40)) + (0 if k is None else self.effects[k]), columns=GENES)

    def campaign(self, target, tried, n=30, **options):
        campaign = cb.Campaign(
            cb.Problem(nx.empty_graph(GENES, nx.DiGraph), target, LEVERS, cb.Pool(), **options), seed=0
        )
        campaign.observe({}, self.cells(None, 200))
        for k in tried:
            campaign.observe({GENES[k]: 1}, self.cells(k, n))
        return campaign


def test_tried_levers_correct_the_labels_of_untried_ones():
    lab = Lab(0)
    target = lab.cells(11, 100)
    campaign = lab.campaign(target, range(8))
    best = campaign.recommend()
    assert campaign.predict({"g10": 1})["mean"]["g10"] == pytest.approx(-1.2, abs=0.4)
    assert best.setting == {"g11": 1} and best.actions["probability_best"].iloc[0] > 0.9 and best.notes == []
    # The intervals hold the true distances, and are narrow enough to tell the leader from the tried actions.
    actions = best.actions
    truth = pd.Series(np.linalg.norm(lab.effects - target.mean().to_numpy(), axis=1), GENES[:12])[actions.index]
    assert truth.between(actions["lower"], actions["upper"]).sum() >= 11
    assert actions["upper"].iloc[0] < truth.median()
    assert (actions["lower"][GENES[:8]] > truth.iloc[0]).all()


@pytest.mark.slow
def test_chances_and_intervals_come_true():
    claimed, hits, covered = [], [], []
    for seed in range(48):
        lab = Lab(seed, 0.4)
        target = lab.cells(seed % 12, 20)
        actions = lab.campaign(target, range(6), 15).recommend().actions
        claimed.append(actions["probability_best"].iloc[0])
        hits.append(actions.index[0] == GENES[seed % 12])
        truth = pd.Series(np.linalg.norm(lab.effects - target.mean().to_numpy(), axis=1), GENES[:12])[actions.index]
        covered.append(truth.between(actions["lower"], actions["upper"]).mean())
    # The target is always some action's here, which the campaign cannot know. So it claims a little less.
    assert 0.3 < np.mean(hits) < 0.9 and -0.25 < np.mean(claimed) - np.mean(hits) < 0.05
    assert np.mean(covered) > 0.85


def test_a_target_of_samples_is_their_mean_and_their_number():
    rows = Lab(0).cells(0, 7).assign(note="x", g3=np.nan)
    problem = cb.Problem(nx.empty_graph(GENES, nx.DiGraph), rows, LEVERS, cb.Pool())
    assert problem.target_samples == 7 and problem.target == pytest.approx(rows[GENES].mean().dropna().to_dict())
    with pytest.raises(cb.InputError, match="target has no column"):
        cb.Problem(problem.graph, rows[["note"]])


def test_it_says_when_no_action_is_near():
    lab = Lab(1)
    (note,) = lab.campaign(pd.Series(3.0, GENES), range(12), 200).recommend().notes[:1]
    assert note.startswith("No action is near the target")


def test_it_says_how_many_samples_would_tell_two_actions_apart():
    lab = Lab(0)
    lab.effects[1] = lab.effects[0] + 0.1 * lab.rng.normal(size=40)
    labels = {"g0": {}, "g1": {}}
    campaign = cb.Campaign(cb.Problem(nx.empty_graph(GENES, nx.DiGraph), lab.cells(0, 5), labels, cb.Pool()), seed=0)
    for k in range(2):
        campaign.observe({GENES[k]: 1}, lab.cells(k, 6))
    (note,) = campaign.recommend().notes
    assert "too few to tell 'g" in note and "as many for the target, which has 5" in note
    assert int(note.split("About ")[1].split()[0].replace(",", "")) > 20


def test_a_batch_plans_for_experiments_as_large_as_those_so_far():
    lab = Lab(3)
    target = lab.cells(9, 50)
    batches = [Lab(3).campaign(target, range(6), 200, **options).suggest(6) for options in ({}, {"n_samples": 200})]
    assert batches[0] == batches[1] and batches[0][0] == {"g9": 1}
    assert len({name for setting in batches[0] for name in setting}) >= 4


@pytest.mark.slow
@pytest.mark.parametrize("acquisition", ["auto", "greedy", "random", "civ"])
@pytest.mark.parametrize("space", [cb.Pool(), cb.Box(0, 1, step={"x0": 1, "x1": 1, "x2": 1})])
def test_distinct_settings(space, acquisition):
    system = cb.LinearGaussianSystem.random(3, seed=0)
    campaign = cb.Campaign(cb.Problem(system.graph, system.mean({"x0": 1}), space=space), acquisition, seed=0)
    campaign.observe({}, system.sample({}, 50))
    size = 3 if isinstance(space, cb.Pool) else 8
    first = campaign.suggest()
    assert len({str(setting) for setting in first + campaign.suggest(size - 1, first, distinct=True)}) == size
    with pytest.raises(cb.InputError, match="too few"):
        campaign.suggest(size + 1, distinct=True)


def test_the_graphs_error_counts_for_an_untried_lever():
    system = cb.LinearGaussianSystem(nx.DiGraph([("a", "b", {"weight": 0.0}), ("b", "c", {"weight": 1.0})]))
    campaign = cb.Campaign(cb.Problem(system.graph, {"c": 1.0}, {"ko": {"a": -20.0}}, cb.Pool()), seed=0)
    campaign.observe({}, rows := system.sample({}, 400, seed=0))
    # The standard error of a regression's slope, times the shift and its efficacy of 0.8 give or take 0.47.
    slope_error = rows["b"].std() / rows["a"].std() / 20
    found = campaign.predict({"ko": 1})
    assert found["std"]["b"] > 0.85 * 20 * slope_error and found["std"]["c"] > 0.85 * 20 * slope_error
    assert found["std"]["b"] < 1.6 * 20 * slope_error


@pytest.mark.parametrize("strength", [0.4, 1.0])
def test_a_tried_lever_that_only_points_the_right_way_leaves_the_chance_to_the_untried(strength):
    rng = np.random.default_rng(0)
    levers = {f"l{k}": {} for k in range(10)}

    def cells(shift, n):
        return pd.DataFrame(rng.normal(size=(n, 12)) + shift * np.eye(12)[0], columns=GENES[:12])

    campaign = cb.Campaign(
        cb.Problem(nx.empty_graph(GENES[:12], nx.DiGraph), cells(20, 200), levers, cb.Pool()), seed=0
    )
    campaign.observe({}, cells(0, 100))
    for lever, shift in [("l0", 20 * strength), ("l1", 0), ("l2", 0)]:
        campaign.observe({lever: 1}, cells(shift, 30))
    best = campaign.recommend()
    chances = best.actions["probability_best"]
    assert not any(note.startswith("No action is near") for note in best.notes)
    if strength == 1:
        assert chances["l0"] > 0.5
    else:
        assert chances.drop(["l0", "l1", "l2"]).sum() > 0.6
        assert campaign.suggest()[0].keys().isdisjoint(["l0", "l1", "l2"])
    # Any one untried lever is a gamble.
    assert best.setting == {"l0": 1}


def pair_screen(additivity, unit=1.0):
    """Eight levers with no nominal effects, each run once alone and in some pairs. The target is an untried pair."""
    rng = np.random.default_rng(1)
    effects = dict(zip("abcdefgh", rng.normal(size=(8, 40)), strict=True))
    actions = [{name: 1} for name in effects] + [dict.fromkeys(pair, 1) for pair in combinations(effects, 2)]

    def row(action):
        mean = sum(effects[name] for name in action) * additivity ** (len(action) - 1)
        return pd.DataFrame([unit * (mean + 0.05 * rng.normal(size=40))], columns=GENES)

    target = row({"g": 1, "h": 1})
    problem = cb.Problem(nx.empty_graph(GENES, nx.DiGraph), target, {name: {} for name in effects}, cb.Pool(actions))
    campaign = cb.Campaign(problem, seed=0)
    for action in [{}, *actions[:8], *actions[8:29:4]]:
        campaign.observe(action, row(action))
    return campaign, target.iloc[0]


@pytest.mark.parametrize("additivity", [0.6, 1.0, 1.3])
def test_pairs_share_how_far_their_levers_add_up(additivity):
    campaign, target = pair_screen(additivity)
    predicted = campaign.predict({"g": 1, "h": 1})["mean"]
    assert predicted @ target / (target @ target) == pytest.approx(1, abs=0.12)
    assert campaign.suggest() == [{"g": 1, "h": 1}]
    # With no replicates, nothing shows that the target has any noise.
    leader = campaign.recommend().actions.iloc[0]
    assert leader.name == "g+h" and leader["lower"] == 0 < leader["upper"]


def test_a_screen_with_no_replicates_has_no_unit():
    small, large = (pair_screen(0.7, unit)[0].recommend().actions for unit in (1e-3, 1e3))
    assert small["probability_best"].to_dict() == pytest.approx(large["probability_best"].to_dict(), abs=0.01)
    assert small["distance"]["a"] == pytest.approx(1e-6 * large["distance"]["a"], rel=0.01)
