import math

import networkx as nx
import numpy as np
import pytest
import torch

import causal_botorch as cb
from causal_botorch.acquisition.fidelity import _taught
from causal_botorch.campaign.loop import plan_of
from causal_botorch.seeding import seeded

GRAPH = nx.DiGraph([("rate", "loss"), ("epochs", "loss"), ("rate", "seconds"), ("epochs", "seconds")])
BOX = cb.Box({"rate": 0, "epochs": 2}, {"rate": 1, "epochs": 25}, step={"epochs": 1})


def problem(space=BOX, **options):
    options = {"fidelity": {"epochs": 25}} | options
    return cb.Problem(GRAPH, {"loss": cb.Minimize()}, ["rate", "epochs"], space, **options)


def train(setting):
    # Fewer epochs look better here, so only the fidelity keeps the recommendation at 25.
    rate, epochs = setting["rate"], setting["epochs"]
    return {"loss": math.sin(7 * rate) + (rate - 0.5) ** 2 + epochs / 100, "seconds": 0.3 * epochs}


def run(campaign, trials, q=1):
    settings = []
    for _ in range(trials // q):
        for setting in campaign.suggest(q):
            campaign.observe(setting, train(setting))
            settings.append(setting)
    return settings


@pytest.mark.slow
@pytest.mark.parametrize("cost", [None, cb.Formula("epochs"), "seconds"])
def test_experiments_are_cheap_and_the_recommendation_is_at_full_fidelity(cost, tmp_path):
    campaign = cb.Campaign(problem(cost=cost), seed=0)
    settings = run(campaign, 12, q=2)
    assert settings[0]["epochs"] == 25
    assert np.mean([setting["epochs"] for setting in settings[6:]]) < 20
    best = campaign.recommend().setting
    assert best == {"rate": pytest.approx(0.666, abs=0.02), "epochs": 25}
    assert campaign.predict({"rate": 0.3}).equals(campaign.predict({"rate": 0.3, "epochs": 25}))

    campaign.save(tmp_path / "campaign.json")
    loaded = cb.Campaign.load(tmp_path / "campaign.json")
    assert loaded.problem == campaign.problem != problem(cost=cost, fidelity=None)
    assert loaded.suggest() == campaign.suggest()


def test_what_a_fidelity_teaches_is_the_share_of_variance_that_a_gaussian_posterior_gives():
    campaign = cb.Campaign(problem(mechanisms="linear", noise_variance=0.04), seed=0)
    for rate, epochs in [(0.1, 2), (0.9, 3), (0.5, 6), (0.3, 9)]:
        campaign.observe({"rate": rate, "epochs": epochs}, {"loss": rate, "seconds": 1.0})
    plan = plan_of(campaign)
    X = torch.tensor([[0.5, 25], [0.5, 25], [0.5, 10], [0.5, 5]], dtype=torch.float64)
    with seeded(0):
        taught = _taught(plan.model.beliefs[0][1], plan.target, X[0], X[1:], 1)

    with torch.random.fork_rng():
        torch.manual_seed(0)
        covariance = plan.model.posterior(X).rsample(torch.Size([20_000]))[..., 0].mT.cov()
    shares = covariance[0, 1:].square() / covariance[0, 0] / (covariance.diagonal()[1:] + 0.04)
    assert shares.max() > 0.5 > 0.05 > shares.min()
    assert taught.tolist() == pytest.approx(shares.tolist(), abs=0.07)


def test_a_fidelity_may_be_a_choice_and_the_space_a_pool():
    graph = nx.DiGraph([("x", "y"), ("solver", "y")])
    actions = [{"x": x / 10, "solver": solver} for x in range(11) for solver in ("coarse", "exact")]
    options = {"fidelity": {"solver": "exact"}}
    campaign = cb.Campaign(
        cb.Problem(graph, {"y": cb.Maximize()}, ["x", "solver"], cb.Pool(actions), **options), seed=0
    )
    for _ in range(4):
        for setting in campaign.suggest(3):
            assert {"x": 0.0} | setting in actions
            y = (setting["solver"] == "coarse") - 5 * (setting.get("x", 0) - 0.3) ** 2
            campaign.observe(setting, {"y": y})
    assert campaign.recommend().setting == {"x": 0.3, "solver": "exact"}


def test_a_narrowed_space_and_constraints_bind_the_fidelity():
    box = cb.Box(BOX.lower, BOX.upper, step=BOX.step, constraints=["epochs * rate >= 5"])
    campaign = cb.Campaign(problem(box), seed=0)
    assert all(setting["epochs"] * setting["rate"] >= 5 for setting in run(campaign, 9, q=3))
    short = cb.Box(BOX.lower, {"rate": 1, "epochs": 4}, step=BOX.step)
    assert all(setting["epochs"] <= 4 for setting in campaign.suggest(2, space=short))


def test_a_measured_cost_steers_experiments_without_a_fidelity():
    def next_rate(cost, slope):
        campaign = cb.Campaign(problem(cb.Box(0, {"rate": 1, "epochs": 0}), fidelity=None, cost=cost), seed=0)
        for rate in (0.3, 0.4, 0.5, 0.6, 0.7):
            results = {"loss": -abs(rate - 0.5), "seconds": math.exp(slope * rate)}
            campaign.observe({"rate": rate, "epochs": 0}, results)
        return campaign.suggest()[0]["rate"]

    assert next_rate("seconds", 8) < 0.5 < next_rate("seconds", -8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fidelity": "epochs"}, "fidelity must be a dict"),
        ({"fidelity": {"epoch": 25}}, "Did you mean 'epochs'"),
        ({"fidelity": {"epochs": 50}}, "'epochs' is 50, which is outside the space"),
        ({"cost": "second"}, "Did you mean 'seconds'"),
        ({"cost": "epochs"}, r"Pass Formula\('epochs'\)"),
        ({"space": cb.Box(1, 25, constraints=["rate * epochs <= 20"])}, "At full fidelity: No allowed setting"),
    ],
)
def test_a_bad_fidelity_or_cost_names_its_cause(options, message):
    with pytest.raises(cb.InputError, match=message):
        problem(**options)
