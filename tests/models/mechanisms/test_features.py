"""The regression on features, against a dense Gaussian computation and against known systems."""

import math
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch

import causal_botorch as cb
from causal_botorch.models.curvature import Deviations, p_value_of_line
from causal_botorch.models.mechanisms.features.basis import Basis
from causal_botorch.models.mechanisms.layer import Points

GRAPH = nx.DiGraph([("x", "y")])


def wave(n, rng, shift=0.0, spread=1.0):
    x = shift + spread * rng.normal(size=n)
    return pd.DataFrame({"x": x, "y": np.cos(1.5 * x) + 0.2 * rng.normal(size=n)})


def campaign_of(levers=None, **options):
    problem = cb.Problem(GRAPH, {"y": cb.Maximize()}, levers or {"push": {"x": 1.0}}, cb.Box(-2, 2), **options)
    return cb.Campaign(problem, seed=0)


@pytest.fixture(scope="module")
def small():
    campaign = campaign_of(mechanisms={"y": "features"})
    rng = np.random.default_rng(0)
    for shift, n in [(0.0, 12), (1.0, 5), (-1.5, 1)]:
        campaign.observe({"push": shift}, wave(n, rng, shift))
    return campaign, campaign.surrogate.beliefs[0][1].nodes[1].posterior


def test_the_posterior_and_the_evidence_are_those_of_a_dense_gaussian(small):
    _, posterior = small
    regression = posterior._regression
    design = regression.design
    position = design.samples.position
    same = (position[:, None] == position).double()
    of_inputs = design.basis(design.samples.inputs)
    hidden = (of_inputs - same @ of_inputs / same.sum(-1, keepdim=True))[:, regression.confounded]
    features = torch.cat([hidden, of_inputs, regression.summary.levers[position]], -1)

    def dense(point):
        given = regression.hyperparameters(point)
        prior = regression._prior_variances(given)
        covariance = features * prior @ features.T + given.nugget * same + (given.noise + 1e-8) * torch.eye(len(same))
        normal = torch.distributions.MultivariateNormal(torch.zeros(len(same), dtype=torch.float64), covariance)
        return prior, covariance, -normal.log_prob(design.samples.values)

    points = [posterior._point.clone().requires_grad_(), (posterior._point + 0.4).requires_grad_()]
    ours = [regression.solve(point).loss for point in points]
    theirs = [dense(point)[2] for point in points]
    torch.testing.assert_close(ours[1] - ours[0], theirs[1] - theirs[0])
    torch.testing.assert_close(*(torch.autograd.grad(loss[1], points[1]) for loss in (ours, theirs)), atol=1e-5, rtol=0)

    prior, covariance, _ = dense(posterior._point)
    new = Points(torch.tensor([[0.5], [2.0]]).double(), torch.tensor([[0.3, 0.0], [2.5, 0.0]]).double())
    known, at_new = posterior._features(new)
    at_new = torch.constant_pad_nd(at_new, (hidden.shape[1], 0))
    cross = at_new * prior @ features.T
    prediction = posterior.at(new)
    expected = known + design.unit * cross @ torch.linalg.solve(covariance, design.samples.values)
    remaining = at_new * prior @ at_new.T - cross @ torch.linalg.solve(covariance, cross.T)
    torch.testing.assert_close(prediction.mean[0], expected)
    torch.testing.assert_close(prediction.covariance(prediction)[0], design.unit**2 * remaining)


def test_draws_and_fantasies_agree_with_the_posterior(small):
    model = small[0].surrogate
    belief = model.beliefs[0][1]
    X = torch.tensor([[0.5], [2.0]], dtype=torch.float64)
    normals = torch.randn(2000, belief.draw_size, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    draws = belief.draw(normals)[0](X)[..., 1]
    posterior = model.posterior(X)
    assert draws.mean(0).tolist() == pytest.approx(posterior.mean[:, 1].tolist(), abs=0.03)
    assert draws.std(0).tolist() == pytest.approx(posterior.variance[:, 1].sqrt().tolist(), rel=0.12)
    fantasy = model.condition_on_observations(X[None], posterior.mean[None], n_samples=50)
    assert (fantasy.posterior(X).variance[0, :, 1] < posterior.variance[:, 1] / 2).all()


def test_scatter_gives_the_mean_of_the_samples_features():
    rng = np.random.default_rng(0)
    basis = Basis.over(torch.tensor([[-1.0, 0.0], [3.0, 10.0]], dtype=torch.float64), torch.tensor([1.0, 0.2]))
    samples = torch.from_numpy(rng.exponential(size=(4, 9, 2)))
    means = samples.mean(-2)
    torch.testing.assert_close(basis(means, samples - means[:, None]), basis(samples).mean(-2))


def test_a_log_teaches_a_curve_and_means_allow_for_the_noise_that_passes_through_it():
    campaign = campaign_of({"push": {"x": 1.0}, "hold": {"x": cb.Clamp()}})
    campaign.observe({}, wave(1000, np.random.default_rng(0)))
    assert campaign.check().variables["mechanism"].tolist() == ["linear", "features"]
    for dose in (0.0, 0.7, -1.5):
        assert campaign.predict({"hold": dose})["mean"]["y"] == pytest.approx(math.cos(1.5 * dose), abs=0.07)
    # The mean of a cosine of a Gaussian is damped by its variance.
    damped = math.cos(1.5 * 0.5) * math.exp(-(1.5**2) / 2)
    assert campaign.predict({"push": 0.5})["mean"]["y"] == pytest.approx(damped, abs=0.06)


def test_one_experiment_far_away_does_not_blur_the_curve():
    problem = cb.Problem(GRAPH, {"y": cb.Maximize()}, {"push": {"x": 1.0}, "hold": {"x": cb.Clamp()}}, cb.Box(-5, 5))
    campaign = cb.Campaign(problem, seed=0)
    rng = np.random.default_rng(0)
    campaign.observe({}, wave(500, rng))
    with pytest.warns(cb.CausalBotorchWarning, match="far outside"):
        campaign.observe({"push": 60}, wave(50, rng, 60))
    assert campaign.predict({"hold": 0.0})["mean"]["y"] == pytest.approx(1, abs=0.1)


def test_a_reported_mean_is_taken_as_that_of_scattered_samples():
    campaign = campaign_of({"push": {"x": 1.0}, "hold": {"x": cb.Clamp()}})
    rng = np.random.default_rng(0)
    campaign.observe({}, wave(300, rng))
    for shift in (-2.0, -1.0, 0.1, 1.0, 2.0):
        campaign.observe({"push": shift}, wave(1000, rng, shift).mean(), n_samples=1000)
    assert campaign.predict({"hold": 0.0})["mean"]["y"] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("slope", "kind"), [(0.0, "features"), (1.0, "linear")])
def test_auto_picks_features_only_where_samples_show_a_curve(slope, kind):
    campaign = campaign_of()
    rng = np.random.default_rng(1)
    log = wave(1000, rng)
    campaign.observe({}, log.assign(y=log["x"] + rng.standard_t(3, 1000)) if slope else log)
    assert campaign.check().variables["mechanism"]["y"] == kind


def test_a_slight_scatter_about_many_means_is_left_to_a_gaussian_process():
    rng = np.random.default_rng(0)
    position = np.arange(200) // 10
    x = (position / 5 + 0.1 * rng.normal(size=200))[:, None]
    y = np.sin(2 * x[:, 0]) + 0.02 * rng.normal(size=200)
    campaign = campaign_of({"push": {"x": 1.0}})
    for k in range(20):
        rows = pd.DataFrame({"x": x[position == k, 0], "y": y[position == k]})
        campaign.observe({"push": k / 5}, rows)
    assert campaign._plan.surrogate.mechanisms[1].kind == "gp"


def test_uneven_noise_raises_no_false_alarm():
    rng = np.random.default_rng(0)
    p_values = []
    for _ in range(100):
        x = rng.normal(size=(200, 2))
        y = x.sum(1) + np.exp(x[:, 0]) * rng.standard_t(4, 200)
        p_values.append(p_value_of_line(Deviations(torch.from_numpy(x), torch.from_numpy(y), torch.arange(200) % 2)))
    assert np.mean(np.array(p_values) < 0.05) <= 0.08


@pytest.mark.parametrize("hidden", [0.0, 3.0])
def test_experiments_win_over_a_confounded_log_and_the_check_says_so(hidden):
    rng = np.random.default_rng(0)

    def run(setting, n):
        cause = rng.normal(size=n)
        x = np.full(n, setting["hold"]) if setting else cause + 0.5 * rng.normal(size=n)
        return pd.DataFrame({"x": x, "y": -x + hidden * cause + 0.5 * rng.normal(size=n)})

    campaign = campaign_of({"hold": {"x": cb.Clamp()}})
    campaign.observe({}, run({}, 5000))
    for dose in (-1.5, -0.5, 1.0, 2.0):
        campaign.observe({"hold": dose}, run({"hold": dose}, 200))
    assert campaign.predict({"hold": 1.5})["mean"]["y"] == pytest.approx(-1.5, abs=0.4)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = campaign.check().warnings
    assert [text for text in found if "contradict how 'y'" not in text] == []
    assert len(found) == bool(hidden)


def test_few_or_awkward_data_give_finite_predictions():
    campaign = campaign_of(mechanisms="features")
    rows = [{"x": 0.0, "y": 1.0}, {"x": None, "y": 1.0}, {"x": [1.0] * 5, "y": [1.0] * 5}]
    for dose, samples in enumerate(rows):
        assert np.isfinite(campaign.predict({"push": 1}).to_numpy()).all()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            campaign.observe({"push": dose / 2}, samples)
    assert campaign.predict({"push": 1})["mean"]["y"] == pytest.approx(1, abs=0.1)
