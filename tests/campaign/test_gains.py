"""`Campaign.expected_gain`, against closed forms and against what a batch really gains."""

import math

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import norm

import causal_botorch as cb
from causal_botorch.benchmark import gains
from causal_botorch.campaign.loop import plan_of
from causal_botorch.models.mechanisms.gp import fitting
from tests import process

pytestmark = pytest.mark.slow

ALONE = nx.empty_graph(["y"], nx.DiGraph)


def two_arms(target, **options):
    """Two actions with means near 0 and 0.1, after four samples of each and many of the control."""
    levers = {"a": ["y"], "b": ["y"]}
    problem = cb.Problem(ALONE, {"y": target}, levers, cb.Pool(), 4, noise_variance=1.0, **options)
    campaign = cb.Campaign(problem, seed=0)
    scatter = np.array([-1.0, 1.0, -1.0, 1.0])
    campaign.observe({}, pd.DataFrame({"y": np.tile(scatter, 100) - 3}))
    campaign.observe({"a": 1}, pd.DataFrame({"y": scatter}))
    campaign.observe({"b": 1}, pd.DataFrame({"y": scatter + 0.1}))
    return campaign


def knowledge_gradient(mean, covariance, noise_variance):
    """Frazier and Powell's closed form for one more experiment on the first of two actions."""
    std = (covariance[0, 0] - covariance[0, 1]) / math.sqrt(covariance[0, 0] + noise_variance)
    z = -abs(float(mean[1] - mean[0])) / std
    return std * (z * norm.cdf(z) + norm.pdf(z))


@pytest.mark.parametrize("target", [cb.Maximize(), cb.Minimize()])
@pytest.mark.parametrize("mechanisms", ["linear", cb.GP(transform=None, outliers=False)])
def test_the_gain_between_two_actions_is_their_knowledge_gradient(target, mechanisms, monkeypatch):
    # The closed form is for one Gaussian, and so for one sample of a process.
    monkeypatch.setattr(fitting, "_ROWS_KEPT", 1)
    campaign = two_arms(target, mechanisms=mechanisms)
    posterior = campaign.surrogate.posterior(torch.eye(2, dtype=torch.float64))
    for runs in (1, 6):
        expected = knowledge_gradient(posterior.mean, posterior.distribution.covariance_matrix.numpy(), 1 / (4 * runs))
        assert campaign.expected_gain(settings=[{"a": 1}] * runs) == pytest.approx(expected, rel=0.3)


def test_a_screen_gains_from_its_rivals_and_not_from_the_control():
    campaign = two_arms(1.0)
    assert campaign.expected_gain(settings=[{}]) == pytest.approx(0, abs=1e-9)
    assert (
        0.01 < campaign.expected_gain(settings=[{"a": 1}]) < campaign.expected_gain(settings=[{"a": 1}, {"b": 1}] * 3)
    )


def test_a_screens_gain_allows_for_the_errors_that_its_actions_share():
    # So far from the target, a distance falls by as much as the mean rises.
    campaign = two_arms(100.0)
    plan = plan_of(campaign)
    screen = plan.decided(campaign.problem.space, True, plan.contexts(None))[1].screen
    means = screen.at(torch.eye(2, dtype=torch.float64))
    unit = float(screen.noise.variance)
    covariance = unit * means.covariance(torch.arange(2))[..., -1].numpy()
    expected = knowledge_gradient(means.mean, covariance, unit * float(screen.fit.noise) / 4)
    assert campaign.expected_gain(settings=[{"a": 1}]) == pytest.approx(expected, rel=0.2)


def test_an_untried_action_that_may_have_given_the_target_gains_its_distance():
    graph = nx.empty_graph(list("uvwxyz"), nx.DiGraph)
    problem = cb.Problem(graph, dict.fromkeys(graph, 5.0), {name: {} for name in "abc"}, cb.Pool(), 10)
    campaign = cb.Campaign(problem, seed=0)
    rng = np.random.default_rng(0)
    for setting in ({}, {"a": 1}):
        campaign.observe(setting, pd.DataFrame(rng.normal(size=(10, 6)), columns=list(graph)))
    # Either of the two is as likely to be the one, and the control is 12 from the target.
    assert campaign.expected_gain(settings=[{"b": 1}, {"c": 1}]) > 3
    assert campaign.expected_gain(settings=[{"a": 1}]) < 0.3


def test_the_gain_in_distance_is_the_fall_of_a_means_absolute_error():
    problem = cb.Problem(ALONE, {"y": 105.0}, space=cb.Box(-20, 20), n_samples=5, noise_variance=4.0)
    campaign = cb.Campaign(problem, seed=0)
    campaign.observe({}, pd.DataFrame({"y": np.tile([98.0, 102.0], 5)}))
    # A Gaussian's mean absolute error is its standard deviation times the root of 2 / pi.
    expected = 2 * math.sqrt(2 / math.pi) * (10**-0.5 - 40**-0.5)
    state = torch.get_rng_state()
    twins = [cb.Campaign(problem, seed=seed, dataset=campaign.dataset) for seed in range(6)]
    assert np.mean([twin.expected_gain() for twin in twins]) == pytest.approx(expected, rel=0.2)
    assert campaign.expected_gain(2) == campaign.expected_gain(settings=campaign.suggest(2))
    assert torch.equal(state, torch.get_rng_state()) and campaign.n_samples == 10


def test_a_known_system_has_nothing_to_gain():
    mechanisms = {"y": cb.Formula("u * (1 - u)")}
    problem = cb.Problem(nx.DiGraph([("u", "y")]), {"y": cb.Maximize()}, ["u"], cb.Box(0, 1), mechanisms=mechanisms)
    assert cb.Campaign(problem, seed=0).expected_gain(2) == pytest.approx(0, abs=1e-6)


def test_a_process_with_a_limit_gains_less_as_it_is_learned():
    runs = process.runs()
    batch = runs[-3:].drop(columns="humidity")
    early = cb.Campaign(process.problem(), seed=0)
    early.observe_table(runs[:7])
    options = {"settings": batch, "context": {"humidity": 50}}
    assert early.expected_gain(**options) > 3 * process.campaign().expected_gain(**options) >= 0


def test_the_benchmark_sets_the_promise_beside_the_truth():
    batches = gains.measure("linear", campaigns=2)
    assert len(batches) == 6 and 0.5 < batches["expected"].sum() / batches["followed"].sum() < 2
    assert gains.summary(batches).startswith("2 campaigns, expected 0.")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"q": 0}, "q must"), ({"settings": []}, "is empty"), ({"settings": {"a": 1}}, "must be a list")],
)
def test_a_bad_batch_is_named(arguments, message):
    with pytest.raises(cb.InputError, match=message):
        two_arms(1.0).expected_gain(**arguments)
