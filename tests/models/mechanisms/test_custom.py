"""A user's BoTorch model keeps its moments inside a network, whatever its kind of posterior."""

import networkx as nx
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.ensemble import EnsembleModel
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms import ChainedOutcomeTransform, Log, Standardize
from botorch.posteriors import PosteriorList
from botorch.sampling.pathwise import draw_matheron_paths
from torch.testing import assert_close

import causal_botorch as cb

from ...reference import T

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.InputDataWarning")

NEW = T([[0.1, 0.2], [0.2, 0.3], [0.9, 0.5]])


def network(make, d=2):
    X = torch.rand(8, d, dtype=torch.float64)
    own = make(X, ((3 * X[:, :1]).sin() + X[:, 1:2]).exp()).eval().requires_grad_(False)
    levers = [f"x{j}" for j in range(d)]
    graph = nx.DiGraph([(lever, "y") for lever in levers])
    return cb.DAGGPModel(graph, X, X[:, :1], levers, mechanisms=lambda *data: own), own


class Members(EnsembleModel):
    _num_outputs = 1

    def __init__(self, X, Y):
        super().__init__(weights=T([0.7, 0.2, 0.1]))

    def forward(self, X):
        return torch.stack([X[..., :1], X[..., 1:].square(), X.sum(-1, keepdim=True).cos()], -3)


class OnlySampled(Model):
    num_outputs = 1

    def __init__(self, X, Y):
        super().__init__()
        self.process = SingleTaskGP(X, Y)

    def posterior(self, X, **options):
        return PosteriorList(self.process.posterior(X, **options))


def of_mixture(posterior):
    return posterior.mixture_mean[:, 0], posterior.mixture_covariance_matrix.to_dense()


def of_log_normal(posterior):
    latent = posterior._posterior
    mean = (latent.mean + latent.variance / 2).exp()
    return mean[:, 0], mean * mean.mT * latent.covariance_matrix.expm1()


def of_members(posterior):
    return posterior.mean[:, 0], posterior.values[..., 0].mT.cov(correction=0, aweights=posterior.weights)


def log_normal(X, Y):
    return SingleTaskGP(X, Y, outcome_transform=ChainedOutcomeTransform(log=Log(), scale=Standardize(1)))


@pytest.mark.parametrize(
    ("make", "exact"),
    [
        (lambda X, Y: EnsembleMapSaasSingleTaskGP(X, Y, num_taus=2), of_mixture),
        (log_normal, of_log_normal),
        (Members, of_members),
    ],
    ids=["mixture", "transformed", "weighted ensemble"],
)
def test_the_posterior_and_the_paths_have_the_models_moments(make, exact):
    model, own = network(make)
    mean, covariance = exact(own.posterior(NEW))
    posterior = model.posterior(NEW)
    assert_close(posterior.mean[:, 0], mean)
    assert_close(posterior.covariance_matrix, covariance, rtol=1e-4, atol=1e-8)

    paths = draw_matheron_paths(model, torch.Size([2000]))(NEW)
    std = covariance.diag().sqrt()
    assert ((paths.mean(0) - mean).abs() < 0.1 * std).all()
    assert ((paths.mT.cov() - covariance).abs() < 0.1 * std * std[:, None]).all()


@pytest.mark.parametrize(("d", "start"), [(12, 0.1), (2, 3.0)], ids=["many inputs", "beyond the data"])
def test_paths_keep_their_spread_far_from_any_anchor(d, start):
    def short_sighted(X, Y):
        model = SingleTaskGP(X, Y)
        model.covar_module.lengthscale = 0.3
        return model

    model, own = network(short_sighted, d)
    new = torch.full((3, d), start, dtype=torch.float64)
    new[:, 0] += T([0, 0.2, 0.8])
    covariance = own.posterior(new).covariance_matrix
    paths = draw_matheron_paths(model, torch.Size([2000]))(new)
    assert_close(paths.var(0), covariance.diag(), rtol=0.1, atol=0)
    assert_close(paths.mT.cov(), covariance, atol=0.25 * float(covariance.max()), rtol=0)


def test_a_posterior_that_is_known_only_by_its_samples_gets_a_warning_and_keeps_its_spread():
    model, own = network(OnlySampled)
    with pytest.warns(cb.CausalBotorchWarning, match="model of 'y'.*only by its samples"):
        paths = draw_matheron_paths(model, torch.Size([1000]))(NEW)
    assert_close(paths.std(0), own.process.posterior(NEW).variance[:, 0].sqrt(), rtol=0.15, atol=0)
