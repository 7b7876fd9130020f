"""The network of Gaussian processes, as a BoTorch model."""

import copy
import io
import pickle

import networkx as nx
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
from botorch.acquisition.objective import ExpectationPosteriorTransform
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

import causal_botorch as cb
from causal_botorch.models.mechanisms.gp import fitting
from causal_botorch.models.network.belief import ConditionedNetwork, Update
from causal_botorch.models.network.posterior import _shared_settings

pytestmark = pytest.mark.slow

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


def fitted(k=12, repeats=4, noise=0.05, **options):
    X = settings(k).repeat(repeats, 1)
    Y = system(X, noise)
    return cb.DAGGPModel(GRAPH, X, Y, INPUTS, BOUNDS, **options), X, Y


@pytest.mark.parametrize("q", [1, 3])
def test_the_look_ahead_is_what_conditioning_leaves(q, monkeypatch):
    monkeypatch.setattr(fitting, "_ROWS_KEPT", 1)
    belief = fitted(mechanisms=cb.GP(None), trust_graph=True)[0].beliefs[0][1]
    goals, X = [belief.goal_at(setting) for setting in settings(2)], settings(5, q)
    for goal, look in zip(goals, belief.look_aheads(goals, 7), strict=True):
        after = look.after(X)
        assert (after < look.now).all()
        for batch, found in zip(X, after, strict=True):
            conditioned = ConditionedNetwork(belief, Update(batch, belief.mean(batch), None, batch.new_full((q,), 7)))
            assert_close(
                found, conditioned.relative_variance(goal.mean[None], goal.setting[None])[0], rtol=1e-6, atol=0
            )


@pytest.mark.parametrize("is_fantasy", [False, True])
def test_each_draw_is_that_of_the_samples_that_it_picks(is_fantasy):
    model, X, new = fitted(8, 1)[0], settings(2, 3), settings(2, 4)
    if is_fantasy:
        model = model.condition_on_observations(X, system(X, 0.05))
    belief = model.beliefs[0][1]
    torch.manual_seed(1)
    errors, picks = torch.randn(7, 2, 4, 3, dtype=torch.float64), torch.randn(7, 2, 3, dtype=torch.float64)

    def by_every_sample(layer, points):
        prediction = layer.at(points)
        covariance = prediction.covariance(prediction) + layer.jitter[:, None, None] * torch.eye(4)
        latent = prediction.mean + (torch.linalg.cholesky(covariance) @ layer.by_component(errors)[..., None])[..., 0]
        return layer.to_values(latent).take_along_dim(layer.picked(picks)[..., None], -2)

    assert_close(
        belief.sample(new, errors, picks, joint=True), belief.propagate(by_every_sample, new), atol=1e-6, rtol=0
    )


def test_to_draw_shared_settings_once_changes_no_sample_and_no_gradient():
    model, tried = fitted(8, 1)[0], settings(2)
    sampler = SobolQMCNormalSampler(torch.Size([8]), seed=0)
    for shift in (0.0, 0.0, 0.1):
        new = settings(3, 2).requires_grad_()
        X = torch.cat([(tried + shift).expand(3, -1, -1), new], -2)
        # Every setting of a leaf needs its own gradient, so none is shared.
        leaf = X.detach().clone().requires_grad_()
        assert (_shared_settings(X), _shared_settings(leaf), _shared_settings(torch.cat([leaf, X], -2))) == (2, 0, 0)
        samples, expected = sampler(model.posterior(X)), sampler(model.posterior(leaf))
        assert_close(samples, expected, atol=1e-6, rtol=0)
        (samples + expected).square().sum().backward()
        assert_close(new.grad, leaf.grad[:, 2:], atol=1e-5, rtol=1e-5)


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
    # The last variable's curve in its noisy parents adds to its scatter about a straight line.
    assert_close(model.noise_variance.sqrt(), torch.tensor([0.05, 0.05, 0.06]).double(), rtol=0.3, atol=0)


def test_order_grouping_and_units_change_nothing():
    (_, X, Y), new = fitted(), settings(3)
    # Away from zero, no log is plausible before the shift or after it.
    Y = Y + 20
    model = cb.DAGGPModel(GRAPH, X, Y, INPUTS, BOUNDS)
    order, expected = torch.randperm(len(X)), model.posterior(new)
    parts = cb.DAGGPModel(GRAPH, X[:9], Y[:9], INPUTS, BOUNDS)
    before = parts.posterior(new).mean
    assert torch.equal(parts.condition_on_observations(X[9:], Y[9:]).posterior(new).mean, expected.mean)
    assert torch.equal(parts.posterior(new).mean, before)
    unit = torch.tensor([1e-6, 1.0, 1e6], dtype=torch.float64)
    other = cb.DAGGPModel(GRAPH, 1e3 * X[order], (Y[order] + 5) * unit, INPUTS, 1e3 * BOUNDS).posterior(1e3 * new)
    assert_close(other.mean / unit - 5, expected.mean, atol=2e-3, rtol=0)
    assert_close(other.variance / unit**2, expected.variance, atol=0, rtol=0.05)


def test_a_missing_value_costs_only_its_own_mechanism():
    (_, X, Y), new = fitted(), settings(3)
    holes = Y.clone()
    holes[::3, 1] = torch.nan
    whole, partial = (cb.DAGGPModel(GRAPH, X, values, INPUTS, BOUNDS) for values in (Y, holes))
    assert_close(*(model.posterior(new, [0]).mean for model in (whole, partial)), atol=1e-4, rtol=0)
    assert [int(one.data.counts.sum()) for one in partial.beliefs[0][1].nodes] == [48, 32, 48]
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


def test_a_state_a_copy_and_a_pickle_give_the_same_model():
    (model, _, _), new, file = fitted(), settings(3), io.BytesIO()
    with torch.inference_mode():
        expected = model.posterior(new).mean
    torch.save(model.state_dict(), file)
    file.seek(0)
    loaded = cb.DAGGPModel(GRAPH, levers=INPUTS)
    loaded.load_state_dict(torch.load(file, weights_only=True))
    for twin in (model, loaded, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert torch.equal(twin.posterior(new).mean, expected)
        assert_close(twin.posterior(new.clone().requires_grad_()).mean, expected)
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
    # What is held stays in doubt, so the variance need not fall where it was small.
    assert both.posterior(X, [0]).variance.sum() < model.posterior(X, [0]).variance.sum() / 2
    with pytest.raises(cb.InputError, match="cannot be saved"):
        both.state_dict()


def test_the_paths_of_a_fantasy_follow_its_posterior():
    model, X, new = fitted(5)[0], settings(1, 2), settings(2)
    fantasy = model.condition_on_observations(X, system(X), noise=torch.full((1, 2, 3), 1e-4))
    at = torch.cat([X[0], new])
    paths, expected = (
        draw_matheron_paths(fantasy.subset_output([0]), torch.Size([2000]))(at)[:, 0],
        fantasy.posterior(at, [0]),
    )
    assert_close(paths.mean(0), expected.mean[0, :, 0], atol=0.03, rtol=0)
    assert_close(paths.std(0), expected.variance[0, :, 0].sqrt(), rtol=0.2, atol=0)


def test_cross_validation_fits_each_fold_by_itself():
    _, X, Y = fitted(4, 1)
    options = {"graph": GRAPH, "levers": INPUTS, "bounds": BOUNDS}
    folds = gen_loo_cv_folds(X, Y, torch.full_like(Y, 0.01))
    found = batch_cross_validation(
        cb.DAGGPModel, ExactMarginalLogLikelihood, folds, model_init_kwargs=options
    ).posterior
    expected = cb.DAGGPModel(GRAPH, X[:3], Y[:3], INPUTS, BOUNDS, train_Yvar=folds.train_Yvar[3]).posterior(X[3:])
    assert_close((found.mean[3], found.variance[3]), (expected.mean, expected.variance))
    assert found.rsample(torch.Size([5])).shape == (5, 4, 1, 3) and found.distribution.batch_shape == (4,)


@pytest.mark.parametrize("kind", [cb.DAGGPModel, cb.DAGBLRModel])
def test_botorchs_everyday_tools_work(kind):
    X, new = settings(8), settings(4)
    model = kind(GRAPH, X, system(X, 0.05), levers=INPUTS)
    mean = model.posterior(new).mean
    assert_close(model.subset_output([2, 0]).posterior(new).mean, mean[:, [2, 0]])
    expectation = model.posterior(new, posterior_transform=ExpectationPosteriorTransform(n_w=2))
    assert_close(expectation.mean, mean.view(2, 2, 3).mean(1))
    covariance = model.posterior(new[:2], [1]).distribution.covariance_matrix
    assert_close(expectation.variance[0, 1], covariance.mean(), rtol=0.2, atol=0)
    thompson = PathwiseThompsonSampling(model, objective=cb.NegativeDistance([0.5, 0.1, 0.4]))
    assert thompson(new.view(2, 2, 2)).shape == (2,)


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
        (lambda: cb.DAGGPModel(GRAPH, levers=INPUTS, bounds=BOUNDS[:, :1]), "shape 2 x 2"),
        (lambda: cb.DAGGPModel(GRAPH, levers=INPUTS, bounds=BOUNDS.flip(0)), "least values in its first row"),
        (lambda: cb.DAGGPModel(GRAPH, settings(4), torch.zeros(4, 5), INPUTS), "shape 4 x 3"),
        (lambda: cb.DAGGPModel(GRAPH, settings(2, 4), torch.zeros(2, 4, 3), INPUTS).noise_variance, "only predicts"),
        (lambda: cb.MaxV(cb.DAGGPModel(GRAPH, levers=INPUTS), [0, 0, 0]), "MaxV needs the linear model"),
        (lambda: cb.MutualInformation(cb.DAGGPModel(GRAPH, levers=INPUTS), [0, 0, 0]), "needs the linear model"),
    ],
)
def test_bad_arguments_name_their_cause(build, cause):
    with pytest.raises(cb.InputError, match=cause):
        build()
