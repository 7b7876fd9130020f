"""The network of Gaussian processes, against GPyTorch's exact GP and against really conditioning."""

import copy
import io
import pickle

import gpytorch
import networkx as nx
import numpy as np
import pytest
import torch
from botorch.acquisition import (
    LogExpectedImprovement,
    ScalarizedPosteriorTransform,
    qKnowledgeGradient,
    qLogExpectedImprovement,
    qLogNoisyExpectedImprovement,
    qUpperConfidenceBound,
)
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.kernels import ConstantKernel, LinearKernel, RBFKernel, ScaleKernel
from linear_operator import to_linear_operator
from torch.testing import assert_close

import causal_botorch as cb
from causal_botorch.models.curved import fit
from causal_botorch.models.curved.kernel import CONSTANT, prior

GRAPH = nx.DiGraph([("u", "a"), ("a", "b"), ("v", "b"), ("a", "c"), ("b", "c")])
INPUTS = ["u", "v"]
BOUNDS = torch.tensor([[0.0, 10.0], [2.0, 12.0]], dtype=torch.float64)


def system(X, noise=0.0):
    def error():
        return noise * torch.randn(X.shape[:-1], dtype=torch.float64)

    a = (2 * X[..., 0]).sin() + error()
    b = a * (X[..., 1] - 11) + error()
    return torch.stack([a, b, a - b.square() + error()], -1)


def settings(*shape):
    return BOUNDS[0].lerp(BOUNDS[1], torch.rand(*shape, 2, dtype=torch.float64))


def fitted(k=12, repeats=4, noise=0.05):
    X = settings(k).repeat(repeats, 1)
    Y = system(X, noise)
    return cb.DAGGPModel(GRAPH, X, Y, INPUTS, BOUNDS), X, Y


class Exact(gpytorch.models.ExactGP):
    """One mechanism from GPyTorch's parts alone, on its inputs followed by all doses."""

    def __init__(self, x, y, noise, logs, m):
        super().__init__(x, y, gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise))
        own, doses, values = list(range(m)), list(range(m, x.shape[1])), logs.exp()
        parts = [LinearKernel(active_dims=own), RBFKernel(ard_num_dims=m, active_dims=own)]
        parts += [LinearKernel(active_dims=doses), RBFKernel(active_dims=doses)]
        self.kernel = gpytorch.kernels.AdditiveKernel(ConstantKernel(), *map(ScaleKernel, parts)).double()
        self.kernel.kernels[0].constant = torch.tensor(CONSTANT).double()
        for scaled, amplitude in zip(self.kernel.kernels[1:], values, strict=False):
            scaled.outputscale = amplitude
        parts[0].variance = parts[2].variance = torch.tensor(1.0).double()
        parts[1].lengthscale, parts[3].lengthscale = values[6:], values[5]

    def forward(self, x):
        matrix = sum(term(x).to_dense() for term in self.kernel.kernels)
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), to_linear_operator(matrix))


def mechanisms(model, X, Y, repeats):
    """For each variable, the exact GP on its settings' means, and how to go to and from its units."""
    processes = model.beliefs[0][1].processes
    scaling, k = processes.scaling, len(X) // repeats
    means = Y.view(repeats, k, -1).mean(0)
    for i, (parents, doses) in enumerate([([], [0]), ([0], [1]), ([0, 1], [])]):
        real = scaling.factor[i] > 0

        def inputs(means, X, i=i, parents=parents, doses=doses, real=real):
            z = (torch.cat([means[:, parents], X[:, doses]], -1) - scaling.center[i, real]) * scaling.factor[i, real]
            return torch.cat([z, X - BOUNDS.mean(0)], -1), scaling.level[i] + z @ scaling.slope[i, real]

        (x, line), logs = inputs(means, X[:k]), processes.kernel.hyperparameters[i]
        noise = (processes.noise[i] / repeats).expand(k)
        gp = Exact(
            x, (means[:, i] - line) / scaling.scale[i], noise, torch.cat([logs[:6], logs[6:][real]]), int(real.sum())
        )
        yield gp.eval(), inputs, scaling.scale[i]


def test_joint_samples_are_those_of_exact_gps_in_the_graphs_order():
    model, X, Y = fitted()
    new, normals = settings(4), torch.randn(4, 3, dtype=torch.float64)
    expected = torch.zeros(4, 3, dtype=torch.float64)
    with torch.no_grad():
        for i, (gp, inputs, scale) in enumerate(mechanisms(model, X, Y, 4)):
            x, line = inputs(expected, new)
            found = gp(x)
            expected[:, i] = line + scale * (
                found.mean + torch.linalg.cholesky(found.covariance_matrix) @ normals[:, i]
            )
            if i == 0:
                root = model.posterior(new, output_indices=[0])
                assert_close(root.mean[:, 0], line + scale * found.mean, atol=1e-6, rtol=0)
                assert_close(root.variance[:, 0], scale**2 * found.variance, atol=0, rtol=1e-4)
                assert_close(
                    root.distribution.covariance_matrix, scale**2 * found.covariance_matrix, atol=1e-7, rtol=1e-4
                )
    drawn = model.posterior(new).rsample_from_base_samples(torch.Size([1]), normals.view(1, -1))[0]
    assert_close(drawn, expected, atol=1e-5, rtol=0)


def test_the_fit_ends_at_a_mode_of_gpytorchs_marginal_likelihood():
    model, X, Y = fitted()
    processes = model.beliefs[0][1].processes
    logs, within = processes.kernel.hyperparameters, processes.noise - 4 * processes.kernel.nugget
    value, gradient = fit.minus_log_likelihood(logs, processes.data, within, 4.0)
    for i, (gp, _, _) in enumerate(mechanisms(model, X, Y, 4)):
        exact = gpytorch.ExactMarginalLogLikelihood(gp.likelihood, gp.train())(gp(*gp.train_inputs), gp.train_targets)
        assert float(value[i]) + 6 * np.log(2 * np.pi) == pytest.approx(-12 * exact.item(), abs=1e-4)
    for j, step in enumerate(1e-4 * torch.eye(logs.shape[1], dtype=torch.float64)):
        up, down = (fit.minus_log_likelihood(logs + s, processes.data, within, 4.0)[0] for s in (step, -step))
        assert_close(gradient[:, j], (up - down) / 2e-4, atol=1e-4, rtol=1e-4)
    belief = prior((processes.scaling.factor > 0).double(), 2)
    assert (gradient + (logs - belief.mean) / belief.variance).abs().max() < 0.25


@pytest.mark.parametrize("q", [1, 3])
def test_the_look_ahead_is_what_conditioning_leaves(q):
    belief = fitted()[0].beliefs[0][1]
    goals, X = [belief.goal_at(setting) for setting in settings(2)], settings(5, q)
    for goal, look in zip(goals, belief.look_aheads(goals, 7), strict=True):
        after = look.after(X)
        assert (after < look.now).all()
        for batch, found in zip(X, after, strict=True):
            conditioned = belief.extended(batch, belief.mean(batch), batch.new_full((q,), 7))
            assert_close(
                found, conditioned.relative_variance(goal.mean[None], goal.setting[None])[0], rtol=1e-6, atol=0
            )


def test_the_tangent_has_the_means_value_and_slopes():
    belief, (setting,) = fitted()[0].beliefs[0][1], settings(1)
    tangent = belief.tangent(setting)
    assert_close(tangent(setting[None]), belief.mean(setting[None]))
    point = setting[None], torch.zeros(1, 3, dtype=torch.float64)
    assert_close(*(torch.autograd.functional.jacobian(system, point) for system in (tangent, belief.mean)))


@pytest.mark.parametrize("noisy", [False, True])
def test_the_moments_are_those_of_the_samples(noisy):
    posterior = fitted()[0].posterior(settings(2, 3), observation_noise=noisy)
    samples = posterior.rsample(torch.Size([4000]))
    assert samples.shape == (4000, 2, 3, 3)
    assert ((samples.mean(0) - posterior.mean).abs() < 0.1 * samples.std(0)).all()
    assert_close(posterior.variance, samples.var(0), rtol=0.25, atol=0)


def test_it_learns_curves_and_its_intervals_hold():
    model, new = fitted(30)[0], settings(200, 1)
    posterior, truth = model.posterior(new), system(new)
    assert (posterior.mean - truth).square().mean().sqrt() < 0.05
    assert ((posterior.mean - truth).abs() < 2 * posterior.variance.sqrt()).double().mean() > 0.85
    assert_close(model.noise_variance.sqrt(), torch.full((3,), 0.05).double(), rtol=0.3, atol=0)


def test_order_grouping_and_units_change_nothing():
    (model, X, Y), new = fitted(), settings(3)
    order, expected = torch.randperm(len(X)), model.posterior(new)
    parts = cb.DAGGPModel(GRAPH, X[:9], Y[:9], INPUTS, BOUNDS)
    before = parts.posterior(new).mean
    assert torch.equal(parts.condition_on_observations(X[9:], Y[9:]).posterior(new).mean, expected.mean)
    assert torch.equal(parts.posterior(new).mean, before)
    unit = torch.tensor([1e-6, 1.0, 1e6], dtype=torch.float64)
    other = cb.DAGGPModel(GRAPH, 1e3 * X[order], (Y[order] + 5) * unit, INPUTS, 1e3 * BOUNDS).posterior(1e3 * new)
    assert_close(other.mean / unit - 5, expected.mean, atol=2e-3, rtol=0)
    assert_close(other.variance / unit**2, expected.variance, atol=0, rtol=0.05)


def test_a_missing_value_costs_only_the_mechanisms_that_need_it():
    (_, X, Y), new = fitted(), settings(3)
    holes = Y.clone()
    holes[::3, 1] = torch.nan
    whole, partial = (cb.DAGGPModel(GRAPH, X, values, INPUTS, BOUNDS) for values in (Y, holes))
    assert_close(*(model.posterior(new, [0]).mean for model in (whole, partial)), atol=1e-4, rtol=0)
    assert (partial.beliefs[0][1].processes.data.counts.sum(-1) == torch.tensor([48, 32, 32])).all()
    assert partial.posterior(new).rsample().isfinite().all()


def test_a_clamp_holds_its_variable_and_teaches_its_mechanism_nothing():
    graph, levers = nx.DiGraph([("a", "b"), ("b", "c")]), {"x": ["a"], "hold": {"b": cb.Clamp(0.5)}}
    X = torch.stack([torch.linspace(0, 2, 24), torch.arange(24) % 3 == 0], -1).double()
    b = torch.where(X[:, 1] == 1, 0.5, X[:, 0].square() / 2)
    model = cb.DAGGPModel(graph, X, torch.stack([X[:, 0], b, 3 * b], -1), levers)
    posterior = model.posterior(torch.tensor([[1.5, 1.0], [1.5, 0.0]], dtype=torch.float64))
    assert_close(posterior.mean, torch.tensor([[1.5, 0.5, 1.5], [1.5, 1.125, 3.375]]).double(), atol=1e-3, rtol=0)
    assert posterior.variance[0, 1] == 0


AWKWARD = {
    "none": lambda X, Y: (X[:0], Y[:0]),
    "one row": lambda X, Y: (X[:1], Y[:1]),
    "noise-free": lambda X, Y: (X, system(X)),
    "one setting": lambda X, Y: (X[:1].expand_as(X), Y),
    "all but equal settings": lambda X, Y: (X[0] + 1e-13 * X, system(X[0] + 1e-13 * X)),
    "constant variable": lambda X, Y: (X, Y.index_fill(1, torch.tensor(0), 0.1)),
    "all zero": lambda X, Y: (X * 0, Y * 0),
    "never measured": lambda X, Y: (X, Y.index_fill(1, torch.tensor(1), torch.nan)),
    "a wild value": lambda X, Y: (X, Y.index_put((torch.tensor(3), torch.tensor(0)), torch.tensor(1e12).double())),
}


@pytest.mark.parametrize("bounds", [BOUNDS, None], ids=["bounds", "no bounds"])
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_data_give_finite_answers(name, bounds):
    X = settings(6).repeat(2, 1)
    model = cb.DAGGPModel(GRAPH, *AWKWARD[name](X, system(X, 0.1)), INPUTS, bounds)
    new = torch.cat([X[:1], X[:1], settings(2)]).requires_grad_()
    posterior = model.posterior(new)
    value = cb.CIV(model, [0.5, 0.1, 0.4], space=cb.Box(*BOUNDS))(new[None, 1:])
    for values in (posterior.mean, posterior.variance, posterior.rsample(), value):
        assert values.isfinite().all()
        assert torch.autograd.grad(values.sum(), new, retain_graph=True)[0].isfinite().all()
    assert 0 <= value <= 1


def test_a_failed_fit_falls_back_on_the_prior(monkeypatch):
    monkeypatch.setattr(fit, "with_noise", lambda matrix, *_: matrix * torch.nan)
    model = fitted()[0]
    processes = model.beliefs[0][1].processes
    assert_close(processes.kernel.hyperparameters, prior((processes.scaling.factor > 0).double(), 2).mean)
    assert model.posterior(settings(2)).variance.isfinite().all()


def test_many_settings_are_fitted_in_two_stages(monkeypatch):
    (model, X, Y), new = fitted(30), settings(20)
    expected = model.posterior(new)
    monkeypatch.setattr(fit, "_SCREENED", 15)
    monkeypatch.setattr(fit, "_SLICE", 1)
    found = cb.DAGGPModel(GRAPH, X, Y, INPUTS, BOUNDS).posterior(new)
    assert ((found.mean - expected.mean).abs() < expected.variance.sqrt()).all()


def test_a_state_a_copy_and_a_pickle_give_the_same_model():
    (model, _, _), new, file = fitted(), settings(3), io.BytesIO()
    with torch.inference_mode():
        expected = model.posterior(new).mean
    torch.save(model.state_dict(), file)
    file.seek(0)
    loaded = cb.DAGGPModel(GRAPH, levers=INPUTS)
    loaded.load_state_dict(torch.load(file, weights_only=True))
    for twin in (model, loaded, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert torch.equal(twin.posterior(new.clone().requires_grad_()).mean, expected)
    assert model.float().posterior(new.float()).rsample().dtype == torch.float32
    with pytest.raises(cb.InputError, match="another graph or levers"):
        cb.DAGGPModel(GRAPH, levers=["v", "u"]).load_state_dict(model.state_dict())
    with pytest.raises(cb.InputError, match="another kind of model"):
        loaded.load_state_dict(cb.DAGBLRModel(GRAPH, levers=INPUTS).state_dict())


def test_a_batch_of_models_is_each_model_with_its_hyperparameters_held():
    model, X, new = fitted()[0], settings(2, 3), settings(4)
    Y = system(X, 0.05)
    both = model.condition_on_observations(X, Y)
    assert both.batch_shape == (2,)
    for k in range(2):
        one = model.condition_on_observations(X[k, None], Y[k, None])
        assert_close(both.posterior(new).variance[k], one.posterior(new).variance[0])
    assert (both.posterior(X, [0]).variance < model.posterior(X, [0]).variance).all()
    with pytest.raises(cb.InputError, match="cannot be saved"):
        both.state_dict()


@pytest.mark.parametrize("name", ["ei", "nei", "ucb", "kg", "analytic"])
def test_botorchs_acquisitions_find_the_target(name):
    model, X, _ = fitted(20, 1, 0.0)
    target = system(torch.tensor([0.4, 11.5], dtype=torch.float64))
    objective, sampler = cb.NegativeDistance(target), SobolQMCNormalSampler(torch.Size([16]), seed=0)
    first = ScalarizedPosteriorTransform(torch.tensor([1.0, 0.0, 0.0], dtype=torch.float64))
    acqf = {
        "ei": lambda: qLogExpectedImprovement(model, -0.1, sampler, objective),
        "nei": lambda: qLogNoisyExpectedImprovement(model, X, sampler, objective),
        "ucb": lambda: qUpperConfidenceBound(model, 0.2, sampler, objective),
        "kg": lambda: qKnowledgeGradient(model, 2, objective=objective, inner_sampler=sampler),
        "analytic": lambda: LogExpectedImprovement(model, 0.9, posterior_transform=first),
    }[name]()
    found, value = cb.Box(*BOUNDS).optimize(acqf, num_restarts=2, raw_samples=16, options={"maxiter": 15})
    if name == "analytic":
        assert system(found)[0, 0] > 0.99
    elif name == "kg":
        assert found.shape == (1, 2) and -0.3 < value <= 0
    else:
        assert (system(found) - target).norm() < 0.1


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: cb.DAGGPModel(nx.empty_graph(121, nx.DiGraph)), "at most 120 variables"),
        (lambda: cb.DAGGPModel(GRAPH, settings(501), torch.zeros(501, 3), INPUTS), "at most 500 distinct settings"),
        (lambda: cb.DAGGPModel(GRAPH, levers=INPUTS, bounds=BOUNDS[:, :1]), "shape 2 x 2"),
        (lambda: cb.DAGGPModel(GRAPH, levers=INPUTS, bounds=BOUNDS.flip(0)), "least doses in its first row"),
        (lambda: cb.DAGGPModel(GRAPH, settings(4), torch.zeros(4, 5), INPUTS), "shape 4 x 3"),
        (lambda: cb.DAGGPModel(GRAPH, settings(2, 4), torch.zeros(2, 4, 3), INPUTS), "no batch dimensions"),
        (lambda: cb.MaxV(cb.DAGGPModel(GRAPH, levers=INPUTS), [0, 0, 0]), "MaxV needs the linear model"),
        (lambda: cb.MutualInformation(cb.DAGGPModel(GRAPH, levers=INPUTS), [0, 0, 0]), "needs the linear model"),
    ],
)
def test_bad_arguments_name_their_cause(build, cause):
    with pytest.raises(cb.InputError, match=cause):
        build()
