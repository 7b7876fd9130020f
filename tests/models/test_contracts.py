"""What BoTorch's acquisition functions rely on: cached baselines, fantasies, entropy search, and clear refusals."""

from functools import cache

import networkx as nx
import pytest
import torch
from botorch import acquisition as stock
from botorch.acquisition import max_value_entropy_search as mes
from botorch.acquisition.joint_entropy_search import qJointEntropySearch
from botorch.acquisition.multi_objective.joint_entropy_search import qLowerBoundMultiObjectiveJointEntropySearch
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.max_value_entropy_search import qLowerBoundMultiObjectiveMaxValueEntropySearch
from botorch.acquisition.multi_objective.parego import qLogNParEGO
from botorch.acquisition.multi_objective.predictive_entropy_search import qMultiObjectivePredictiveEntropySearch
from botorch.acquisition.predictive_entropy_search import qPredictiveEntropySearch
from botorch.acquisition.preference import AnalyticExpectedUtilityOfBestOption
from botorch.cross_validation import efficient_loo_cv
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.transforms import Bilog, Normalize
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.evaluation import compute_in_sample_model_fit_metric
from torch.testing import assert_close

import causal_botorch as cb

from ..reference import T

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.InputDataWarning")

GRAPH = nx.DiGraph(["am", "bm", "my", "by"])
LEVERS = ["a", "b"]
NOISE = 0.01
_generator = torch.Generator().manual_seed(0)
X, CANDIDATES = torch.rand(40, 2, dtype=torch.float64, generator=_generator).split([8, 32])
_errors = NOISE**0.5 * torch.randn(2, 8, dtype=torch.float64, generator=_generator)
_m = (3 * X[:, 0]).sin() + X[:, 1] + _errors[0]
Y = torch.stack([_m, _m - 2 * X[:, 1] ** 2 + _errors[1]], -1)
NEW = T([[0.5, 0.9], [0.45, 0.3], [0.7, 0.7]])
OPTIMA = T([[0.5, 1.0], [0.6, 0.95]])


def sampler(size):
    return SobolQMCNormalSampler(torch.Size([size]), seed=0)


class KnownNoise(SingleTaskGP):
    def posterior(self, X, output_indices=None, observation_noise=False, posterior_transform=None):
        # BoTorch would take the mean noise of the rows, with the noiseless optima of an entropy search among them.
        noise = torch.full_like(X[..., :1], NOISE) if observation_noise is True else observation_noise
        return super().posterior(X, output_indices, noise, posterior_transform)


def plain_gp(X, Y, Yvar=None):
    return KnownNoise(X, Y, torch.full_like(Y, NOISE), outcome_transform=None).eval()


def ensemble(X, Y, Yvar):
    return EnsembleMapSaasSingleTaskGP(X, Y, num_taus=2, input_transform=Normalize(2))


def warped(X, Y, Yvar):
    return SingleTaskGP(X, Y, outcome_transform=Bilog(), input_transform=Normalize(2))


@cache
def model_of(kind):
    if kind == "linear":
        return cb.DAGBLRModel(GRAPH, X, Y, levers=LEVERS)
    if kind == "one output":
        return cb.DAGGPModel(nx.DiGraph(["am", "bm"]), X, Y[:, :1], LEVERS, mechanisms=plain_gp)
    mechanisms = {"default": "curved", "stock": plain_gp, "not Gaussian": {"m": warped, "y": ensemble}}[kind]
    return cb.DAGGPModel(GRAPH, X, Y, LEVERS, mechanisms=mechanisms)


def at_full_fidelity(X):
    return torch.cat([X[..., :1], torch.ones_like(X[..., 1:])], -1)


# How to make each, how many settings it takes, and the error that its Monte Carlo estimate is allowed.
ACQUISITIONS = {
    "LogEI": (lambda model: stock.LogExpectedImprovement(model, 1.5), 1, 0),
    "proximal": (lambda model: stock.ProximalAcquisitionFunction(stock.PosteriorMean(model), T([1, 1])), 1, 0),
    "qLogNEI": (lambda model: stock.qLogNoisyExpectedImprovement(model, X[:3], sampler(2048)), 2, 0.02),
    "qUCB": (lambda model: stock.qUpperConfidenceBound(model, 2.0, sampler(512)), 2, 0.005),
    "qKG": (lambda model: stock.qKnowledgeGradient(model, 64, sampler(64), X_pending=OPTIMA), 65, 0.01),
    "two steps": (lambda model: stock.qMultiStepLookahead(model, [1], samplers=[sampler(64)]), 65, 0.01),
    "qNIPV": (lambda model: stock.qNegIntegratedPosteriorVariance(model, CANDIDATES), 2, 0),
    "MES": (lambda model: mes.qMaxValueEntropy(model, CANDIDATES, num_y_samples=2048), 1, 0.01),
    "GIBBON": (lambda model: mes.qLowerBoundMaxValueEntropy(model, CANDIDATES), 1, 0),
    "GIBBON, pending": (lambda model: mes.qLowerBoundMaxValueEntropy(model, CANDIDATES, X_pending=OPTIMA), 1, 0),
    "GIBBON, fidelities": (
        lambda model: mes.qMultiFidelityLowerBoundMaxValueEntropy(model, CANDIDATES, project=at_full_fidelity),
        1,
        0,
    ),
    "JES": (lambda model: qJointEntropySearch(model, OPTIMA, T([[2.1], [2.0]])), 2, 0),
    "PES": (lambda model: qPredictiveEntropySearch(model, OPTIMA), 2, 0),
}


@pytest.mark.parametrize("name", ACQUISITIONS)
def test_acquisition_values_are_those_of_the_stock_process_that_is_the_mechanism(name):
    make, q, error = ACQUISITIONS[name]
    settings = NEW[:, None].repeat(1, q, 1)
    settings[:, 1:] = T([0.4, 0.8])
    values = []
    for model in (plain_gp(X, Y[:, :1]), model_of("one output"), model_of("stock").subset_output([0])):
        torch.manual_seed(0)
        values.append(make(model)(settings))
    for found in values[1:]:
        assert_close(found, values[0], atol=error + 1e-5, rtol=error)


@pytest.mark.parametrize("kind", ["default", "linear", "not Gaussian"])
def test_a_cached_baseline_keeps_its_samples_beside_any_candidate(kind):
    model = model_of(kind).subset_output([1, 0])
    acqf = qLogNoisyExpectedHypervolumeImprovement(model, [-2.0, -1.0], X[:5], sampler(16))
    for pending in (X[5:5], X[5:6], X[5:]):
        acqf.set_X_pending(pending)
        # A repeat of a setting whose samples are cached can add nothing to their hypervolume.
        assert acqf(acqf.X_baseline[:, None].clone().requires_grad_()).exp().max() < 1e-3


def test_a_further_setting_leaves_the_gaussian_of_the_others_as_it_was():
    # A ModelListGP and a posterior transform take their samples, and so their cached baselines, from that Gaussian.
    few, more = (model_of("default").posterior(X[:q]).covariance_matrix for q in (3, 4))
    assert_close(more[:6, :6], few, atol=1e-6, rtol=0)


def hypervolume(points, reference):
    """The area that `... x n x 2` points dominate."""
    points = (points - reference).clamp_min(0)
    points = points.take_along_dim(points[..., :1].argsort(-2, descending=True), -2)
    heights = points[..., 1].cummax(-1).values
    return (points[..., 0] * heights.diff(prepend=torch.zeros_like(heights[..., :1]))).sum(-1)


@torch.no_grad()
def chain_by_hand(settings, count):
    """Draws of the model "stock", by BoTorch alone."""
    m = plain_gp(X, Y[:, :1]).posterior(settings).rsample(torch.Size([count]))
    inputs = torch.cat([m, settings[:, 1:].expand_as(m)], -1)
    y = plain_gp(torch.stack([Y[:, 0], X[:, 1]], -1), Y[:, 1:]).posterior(inputs).rsample()[0]
    return torch.cat([m, y], -1)


def test_improvements_over_a_baseline_are_those_of_draws_made_by_hand():
    model, reference, weights = model_of("stock"), T([-1, -2]), T([0.3, 0.7])
    draws = chain_by_hand(torch.cat([X[:4], NEW[1:2]]), 8000)

    found = qLogNoisyExpectedHypervolumeImprovement(model, reference, X[:4], sampler(512))(NEW[1:2]).exp()
    expected = (hypervolume(draws, reference) - hypervolume(draws[:, :-1], reference)).mean()
    assert_close(found[0], expected, rtol=0.05, atol=0)

    parego = qLogNParEGO(model, X[:4], weights, sampler(512))
    utility = parego.objective(draws)
    expected = (utility[:, -1] - utility[:, :-1].amax(-1)).relu().mean()
    assert_close(parego(NEW[1:2]).exp()[0], expected, rtol=0.05, atol=0)


@pytest.mark.parametrize("kind", ["linear", "stock"])
def test_the_fantasies_of_a_subset_average_to_its_posterior(kind):
    subset = model_of(kind).subset_output([1])
    before, after = subset.posterior(NEW), subset.fantasize(NEW[:1], sampler(64)).posterior(NEW)
    assert ((after.mean.mean(0) - before.mean).abs() < 0.05 * before.variance.sqrt()).all()
    assert_close(after.mean.var(0) + after.variance.mean(0), before.variance, rtol=0.1, atol=0)
    assert after.variance[:, 0].mean() < 0.8 * before.variance[0]


def test_the_knowledge_gradient_of_a_subset_has_its_true_gradient_and_finds_its_levers():
    acqf = stock.qKnowledgeGradient(model_of("default").subset_output([1]), 2)
    assert torch.autograd.gradcheck(acqf, NEW[None].clone().requires_grad_(), atol=1e-4, fast_mode=True)
    linear = stock.PosteriorMean(model_of("linear").subset_output([0]))
    assert cb.Box(0, 1).optimize(linear, num_restarts=1, raw_samples=4)[0].shape == (1, 2)


def test_the_rows_of_a_fantasy_follow_the_real_ones():
    values = T([[[1, 2]], [[3, 4]]])
    model = model_of("stock").condition_on_observations(NEW[:1], values)
    assert_close(model.train_inputs[0], torch.cat([X, NEW[:1]]).expand(2, -1, -1))
    assert_close(model.subset_output([1]).train_targets, torch.cat([Y[:, 1].expand(2, -1), values[..., 1]], -1))


def test_the_optima_of_an_entropy_search_do_not_change_the_linear_models_prior():
    model = model_of("linear")
    optimum = model.posterior(OPTIMA[:1]).mean
    last = stock.ScalarizedPosteriorTransform(T([0, 1]))
    acqf = qJointEntropySearch(model, OPTIMA[:1], optimum, condition_noiseless=False, posterior_transform=last)
    # A row at its own prediction moves no mean, and adds a degree of freedom but no squares to the noise's posterior.
    assert_close(acqf.conditional_model.posterior(NEW).mean[0], model.posterior(NEW).mean, atol=1e-5, rtol=0)
    dof = model.beliefs[0][1].dof
    assert_close(
        acqf.conditional_model.noise_variance[0], model.noise_variance * (dof - 2) / (dof - 1), atol=0, rtol=1e-4
    )


def test_a_formula_stands_in_for_its_values_in_a_batch_of_new_rows():
    model = cb.DAGGPModel(GRAPH, X, Y, LEVERS, mechanisms={"m": cb.Formula("sin(3 * a) + b"), "y": plain_gp})
    found = model.subset_output([1]).condition_on_observations(NEW[:1], T([[[0.3]]]), noise=T([1e-8]))
    assert_close(found.posterior(NEW[:1]).mean, T([[[0.3]]]), atol=1e-4, rtol=0)


def test_a_subset_takes_real_rows_without_their_causes_where_a_fit_can_use_them():
    subset = model_of("stock").subset_output([1])
    result = subset.posterior(NEW[:1]).mean + 1
    assert (subset.condition_on_observations(NEW[:1], result).posterior(NEW[:1]).mean - result).abs() < 0.7
    with pytest.raises(cb.InputError, match="a column for each of 1 outputs"):
        subset.condition_on_observations(X, Y)
    with pytest.raises(cb.InputError, match="positions below 1"):
        subset.posterior(X, [1])


SETS, FRONTS, CELLS = OPTIMA[None], T([[[2, 0], [1, 1]]]), T([[[[-9, -9]], [[1, 1]]]])
REFUSALS = [
    ("stock", lambda model: qJointEntropySearch(model.subset_output([1]), OPTIMA, Y[:2, 1:]), "their causes 'm'"),
    ("linear", lambda model: model.subset_output([1]).condition_on_observations(X, Y[:, 1:]), "their causes 'm'"),
    ("linear", lambda model: qJointEntropySearch(model, OPTIMA, Y[:2]), "condition_noiseless=False"),
    ("linear", lambda model: qPredictiveEntropySearch(model.subset_output([1]), OPTIMA), "never the rows"),
    ("stock", lambda model: qMultiObjectivePredictiveEntropySearch(model, SETS), "as independent"),
    ("stock", lambda model: qLowerBoundMultiObjectiveMaxValueEntropySearch(model, CELLS)(NEW[:1]), "as independent"),
    (
        "stock",
        lambda model: qLowerBoundMultiObjectiveJointEntropySearch(model, SETS, FRONTS, CELLS)(NEW[:1]),
        "as independent",
    ),
    ("stock", lambda model: model.subset_output([0]).fantasize(NEW, sampler(2), T([1])), "no observation_noise"),
    ("linear", lambda model: model.fantasize(NEW, sampler(2), evaluation_mask=NEW > 0.5), "evaluation_mask"),
    ("one output", AnalyticExpectedUtilityOfBestOption, "no model of preferences"),
    ("one output", efficient_loo_cv, "no Gaussian prior"),
    ("one output", lambda model: compute_in_sample_model_fit_metric(model.subset_output([0]), "MLL"), "no Gaussian"),
]


@pytest.mark.parametrize(("kind", "use", "cause"), REFUSALS)
def test_what_cannot_work_is_refused_with_its_cause(kind, use, cause):
    with pytest.raises(UnsupportedError, match=cause) as error:
        use(model_of(kind))
    assert isinstance(error.value, cb.InputError)
    model_of(kind).eval()


def test_max_value_entropy_search_needs_no_rows_of_the_linear_model():
    subset = model_of("linear").subset_output([1])
    acqf = mes.qLowerBoundMaxValueEntropy(subset, CANDIDATES)
    posterior, noisy = (subset.posterior(NEW, observation_noise=noise) for noise in (False, True))
    z = (acqf.posterior_max_values.mT - posterior.mean) / posterior.variance.sqrt()
    ratio = torch.distributions.Normal(0, 1).log_prob(z).exp() / torch.special.ndtr(z)
    expected = -(1 - posterior.variance / noisy.variance * ratio * (z + ratio)).log().mean(-1) / 2
    assert_close(acqf(NEW[:, None]), expected, atol=1e-6, rtol=1e-5)
