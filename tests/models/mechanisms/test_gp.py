"""The Gaussian process of one variable: its mathematics, and what its samples weigh."""

import networkx as nx
import pytest
import torch
from torch.testing import assert_close

import causal_botorch as cb
from causal_botorch.models.mechanisms.gp import samples as samples_module
from causal_botorch.models.mechanisms.gp import unknowns
from causal_botorch.models.mechanisms.gp.bernoulli import expectation_propagation
from causal_botorch.models.mechanisms.gp.kernel import correlation
from causal_botorch.models.mechanisms.layer import Points

from ..exact import Exact

GRAPH = nx.DiGraph([("a", "y"), ("b", "y")])
BOUNDS = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)


def settings(n):
    return torch.quasirandom.SobolEngine(2, scramble=True, seed=n).draw(n, dtype=torch.float64)


def hill(X):
    return 50 + 40 * (-((X - 0.6) ** 2).sum(-1) / 0.3).exp()


def noise(X):
    return torch.randn(len(X), dtype=torch.float64)


def fitted(X, y, mechanism="curved", **options):
    model = cb.DAGGPModel(GRAPH, X, y[:, None], ["a", "b"], BOUNDS, mechanisms=mechanism, **options)
    return model, model.beliefs[0][1].nodes[0].posterior


@pytest.mark.slow
def test_every_sample_is_gpytorchs_posterior():
    X, new = settings(14), settings(5)
    model, posterior = fitted(
        X, hill(X) + noise(X), train_Yvar=torch.where(torch.arange(14) < 5, 0.5, torch.nan)[:, None]
    )
    prediction = model.beliefs[0][1].layers[0].at(Points(new, new[:, :1]))
    assert len(posterior.samples.kernel.is_rough.unique()) == 2
    for place, z in enumerate(prediction.z):
        expected = Exact(posterior.samples[place])(z)
        assert_close(prediction.mean[place], expected.mean, atol=1e-6, rtol=0)
        assert_close(prediction.covariance(prediction)[place], expected.covariance_matrix, atol=1e-7, rtol=1e-4)


def test_leaving_a_group_out_is_conditioning_on_the_other_rows():
    X = torch.cat([settings(9), settings(9)[:3]])
    samples = fitted(X, hill(X) + noise(X))[1].samples
    groups, z = torch.arange(12) % 9, samples.z + 0.1
    means, variances = samples.predict(z, samples.offsets, groups, groups)
    for row in (0, 5):
        expected = Exact(samples.on_rows((groups != groups[row]).nonzero()[:, 0])[3])(z[3, row, None])
        assert_close(
            (means[3, row, None], variances[3, row, None]), (expected.mean, expected.variance), atol=1e-6, rtol=0
        )


AMOUNTS = torch.tensor([[0.1, 1.0], [2.0, 50.0]], dtype=torch.float64)


def power_law(X):
    return 3 * X[:, 0] ** 1.5 / X[:, 1]


def test_a_power_law_of_inputs_is_learned_from_a_few_rows():
    X, new = (AMOUNTS[0].lerp(AMOUNTS[1], settings(n)) for n in (10, 50))
    model = cb.DAGGPModel(GRAPH, X, power_law(X)[:, None], ["a", "b"], AMOUNTS)
    # No prediction on a log scale goes more than one range beyond the data.
    new = new[power_law(new) < power_law(X).max()]
    assert_close(model.posterior(new[:, None]).mean.flatten(), power_law(new), rtol=0.03, atol=0)


def test_a_power_law_of_a_parent_is_learned_and_stays_finite_where_the_parent_is_negative():
    x = torch.linspace(0.1, 1, 8, dtype=torch.float64)
    Y = torch.stack([x, x**-2], -1)
    model = cb.DAGGPModel(nx.DiGraph([("x", "m"), ("m", "y")]), x[:, None], Y, ["x"], torch.tensor([[-1.0], [1.0]]))
    new = torch.tensor([0.15, 0.3, -0.8], dtype=torch.float64).view(3, 1, 1).requires_grad_()
    means = model.posterior(new).mean[:, 0, 1]
    assert means[:2].tolist() == pytest.approx([0.15**-2, 0.3**-2], rel=0.02)
    assert means.isfinite().all() and torch.autograd.grad(means.sum(), new)[0].isfinite().all()


def test_inputs_that_can_be_zero_are_never_logged():
    X = settings(12)
    assert not fitted(X, power_law(X + 0.1))[1].samples.scaling.inputs.floor.any()


def test_past_its_size_the_posterior_is_near_the_exact_one(monkeypatch):
    X, new = settings(90), settings(20)
    y = hill(X) + noise(X)
    monkeypatch.setattr(unknowns, "MOST_SAMPLED_ROWS", 40)
    expected = fitted(X, y)[0].posterior(new)
    assert (expected.mean[:, 0] - hill(new)).abs().max() < 3
    monkeypatch.setattr(samples_module, "MOST_EXACT_ROWS", 50)
    monkeypatch.setattr(samples_module, "_INDUCING_POINTS", 40)
    model, posterior = fitted(X, y)
    assert posterior.conditioned.z.shape[1] <= 40
    assert ((model.posterior(new).mean - expected.mean).abs() < expected.variance.sqrt()).all()
    assert (model.posterior(new).variance / expected.variance).sqrt().mean() == pytest.approx(1, abs=0.2)


def test_expectation_propagation_is_near_quadrature():
    covariance = torch.tensor([[4.0, 3.0], [3.0, 4.0]], dtype=torch.float64)
    passes, counts = torch.tensor([1.0, 0.0]).double(), torch.tensor([1.0, 3.0]).double()
    grid = torch.cartesian_prod(*[torch.linspace(-12, 12, 241, dtype=torch.float64)] * 2)
    prior = torch.distributions.MultivariateNormal(0 * passes, covariance).log_prob(grid)
    weights = (prior + (passes * grid - counts * torch.nn.functional.softplus(grid)).sum(-1)).softmax(0)
    (means,), (variances,), _ = expectation_propagation(covariance[None], passes, counts)
    gain = covariance @ (covariance + variances.diag()).inverse()
    assert_close(gain @ means, weights @ grid, atol=0.02, rtol=0)
    assert_close((covariance - gain @ covariance).diag(), weights @ (grid - weights @ grid) ** 2, rtol=0.06, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("wrong", [0.0, 800.0, -999.0])
def test_a_slip_is_set_aside_unless_every_row_is_to_be_believed(wrong):
    X = settings(20)
    y = (hill(X) + noise(X)).index_fill(0, torch.tensor(7), wrong)
    model, posterior = fitted(X, y)
    assert posterior.is_outlier.nonzero().tolist() == [[7]]
    assert (model.posterior(X).mean[:, 0] - hill(X)).abs().max() < 4
    assert not fitted(X, y, cb.GP(outliers=False))[1].is_outlier.any()


def test_a_value_that_its_repeat_bears_out_or_that_is_exact_is_believed():
    X = settings(20)
    y = (hill(X) + noise(X)).index_fill(0, torch.tensor(7), 200.0)
    assert not fitted(torch.cat([X, X[7:8]]), torch.cat([y, y[7:8] + 1]))[1].is_outlier.any()
    model, _ = fitted(X, y, train_Yvar=torch.where(y == 200, 0, torch.nan)[:, None])
    assert model.posterior(X[7:8]).mean.item() == pytest.approx(200, abs=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("n", [8, 15, 30])
def test_clean_data_have_no_outliers(n):
    X = settings(n)
    assert not fitted(X, hill(X) + noise(X))[1].is_outlier.any()


def test_an_amount_over_decades_gets_a_log_scale_and_stays_positive():
    X, new = settings(20), settings(50)
    model, posterior = fitted(X, 10 ** (5 * X[:, 0] + X[:, 1]) * (1 + 0.05 * noise(X)))
    assert posterior.scale == "log" and (model.posterior(new).rsample(torch.Size([20])) > 0).all()
    low = new[new[:, 0] < 0.8]
    assert_close(model.posterior(low).mean[:, 0], 10 ** (5 * low[:, 0] + low[:, 1]), rtol=0.15, atol=0)


@pytest.mark.parametrize("transform", ["auto", "logit"])
def test_a_share_stays_within_its_bounds(transform):
    X = settings(24)
    model, _ = fitted(X, (14 * (X[:, 0] - 0.5) + 0.2 * noise(X)).sigmoid(), cb.GP(transform))
    samples = model.posterior(3 * settings(30) - 1).rsample(torch.Size([50]))
    assert samples.min() >= 0 and samples.max() <= 1


def test_results_that_all_fail_leave_a_small_chance_of_a_pass():
    X = settings(24)
    model, posterior = fitted(X, torch.zeros(24).double())
    chances = model.posterior(X[:1]).rsample(torch.Size([2000]))
    assert (
        posterior.scale == "pass or fail" and 0.005 < chances.mean() < 0.08 and (chances > 0.01).double().mean() > 0.2
    )


def test_a_result_counts_by_its_known_error():
    X = settings(16)
    y, Yvar = hill(X).index_fill(0, torch.tensor(2), 150.0), torch.full((16, 1), 0.01).double()
    Yvar[2] = 100.0**2
    model, _ = fitted(X[:2], y[:2], cb.GP(outliers=False), train_Yvar=Yvar[:2])
    found = model.condition_on_observations(X[2:], y[2:, None], noise=Yvar[2:]).posterior(X)
    assert (found.mean[:, 0] - hill(X)).abs().max() < 3 and found.variance[3] == pytest.approx(0.01, rel=0.3)


def test_bad_options_and_values_are_named():
    with pytest.raises(cb.InputError, match="transform must be"):
        cb.GP("sqrt")
    with pytest.warns(cb.CausalBotorchWarning, match="'y' has transform='log'.*-1"):
        fitted(settings(4), torch.tensor([1.0, 2, -1, 4]).double(), cb.GP("log"))
    with pytest.raises(cb.InputError, match="train_Yvar must hold variances"):
        fitted(settings(2), torch.ones(2), train_Yvar=-torch.ones(2, 1))


def test_the_only_run_with_an_option_is_never_an_outlier():
    prices = {"a": 1.0, "b": 1.2, "c": 0.9, "d": 1.1, "rare": 30.0}
    space = cb.Box({"amount": 0}, {"amount": 1}, choices={"ligand": list(prices)})
    graph = nx.DiGraph([("ligand", "cost"), ("amount", "cost")])
    campaign = cb.Campaign(cb.Problem(graph, {"cost": cb.Minimize()}, ["ligand", "amount"], space))
    for ligand, amount in zip([*"abcd" * 4, "rare"], torch.linspace(0, 1, 17).tolist(), strict=True):
        campaign.observe({"ligand": ligand, "amount": amount}, {"cost": prices[ligand] + amount})
    assert campaign.predict({"ligand": "rare", "amount": 1.0})["mean"]["cost"] == pytest.approx(31, rel=0.05)


def test_the_samples_follow_from_the_data_alone():
    X = settings(10)
    y = hill(X) + noise(X)
    state, expected = torch.get_rng_state(), fitted(X, y)[1].samples
    assert torch.equal(state, torch.get_rng_state())
    torch.set_default_dtype(torch.float64)
    try:
        found = fitted(X, y)[1].samples
    finally:
        torch.set_default_dtype(torch.float32)
    assert_close(found.kernel.per_length, expected.kernel.per_length, rtol=1e-5, atol=0)


def test_a_loss_that_is_likely_an_amount_is_not_drawn_far_below_zero():
    X = settings(9)
    model, posterior = fitted(X, 0.1 + (X.sum(-1) / 2 + 0.1 * noise(X)).square())
    assert {"plain", "log"} <= set(posterior.samples.scaling.warps.names)
    assert model.posterior(4 * settings(30)[:, None] - 2).rsample(torch.Size([200])).min() > -0.01


def test_runs_past_a_cliff_are_set_aside_together():
    X = settings(20)
    is_past = X.sum(-1) > 1.35
    model, posterior = fitted(X, (hill(X) + noise(X)).masked_fill(is_past, -2000.0))
    assert is_past.sum() > 2 and torch.equal(posterior.is_outlier, is_past)
    assert (model.posterior(X).mean[:, 0] - hill(X))[~is_past].abs().max() < 4


def test_the_correlation_has_the_first_and_second_derivatives_of_its_values():
    squares = torch.tensor([[0.01, 0.7, 9.0]], dtype=torch.float64).repeat(2, 1).requires_grad_()
    arguments = squares, torch.tensor([[0.0], [1.0]], dtype=torch.float64)
    assert torch.autograd.gradcheck(correlation, arguments)
    assert torch.autograd.gradgradcheck(correlation, arguments)
