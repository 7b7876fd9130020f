"""A network of all four kinds of mechanism, against each one's own library, composed by hand."""

import networkx as nx
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.sampling.pathwise import draw_matheron_paths
from torch.testing import assert_close

import causal_botorch as cb
from causal_botorch.models.mechanisms.gp import fitting

from ..exact import Exact

pytestmark = pytest.mark.slow

GRAPH = nx.DiGraph([("u", "a"), ("a", "b"), ("v", "b"), ("a", "c"), ("b", "c"), ("c", "f"), ("v", "f")])
BOUNDS = torch.tensor([[-1.0, -1.0], [1.0, 1.0]], dtype=torch.float64)
NOISE = 0.01


def settings(*shape):
    return 2 * torch.rand(*shape, 2, dtype=torch.float64) - 1


def stock_gp(X, Y, Yvar):
    return SingleTaskGP(X, Y, Yvar, input_transform=Normalize(2)).eval()


class ByHand:
    def __init__(self):
        X = settings(9)
        errors = NOISE**0.5 * torch.randn(3, 9, dtype=torch.float64)
        a = (3 * X[:, 0]).sin() + errors[0]
        b = 2 * a - X[:, 1] + errors[1]
        Y = torch.stack([a, b, a * b + errors[2], torch.nan * a], -1)
        mechanisms = {"a": cb.GP(None, outliers=False), "b": "linear", "c": stock_gp, "f": cb.Formula("c ** 2 - v")}
        options = {"noise_variance": NOISE, "mechanisms": mechanisms, "trust_graph": True}
        self.model = cb.DAGGPModel(GRAPH, X, Y, ["u", "v"], BOUNDS, **options)
        self.belief = self.model.beliefs[0][1]
        self.process = self.belief.nodes[0].posterior.samples[0]
        Y[:, 3] = Y[:, 2] ** 2 - X[:, 1]
        empty = cb.DAGBLRModel(GRAPH, levers=["u", "v"], noise_variance=NOISE)
        empty.expect_doses(BOUNDS[1] / 2)
        self.linear = empty.condition_on_observations(X, Y).beliefs[0][1]
        self.stock = stock_gp(Y[:, :2], Y[:, 2:3], torch.full_like(Y[:, 2:3], NOISE))

    def of_a(self, X, **more):
        found, scaling = Exact(self.process, **more)(X[:, :1]), self.process.scaling
        return scaling.center + scaling.unit * found.mean, scaling.unit**2 * found.covariance_matrix

    def of_b(self, X, a):
        values = torch.stack([a, 0 * a, 0 * a, 0 * a], -1)
        mean = self.linear.mean.shift(X)[:, 1] - self.linear.mean.needed_shift(values)[:, 1]
        bundles = zip(self.linear.structure.bundles, self.linear.features(values, X), strict=True)
        (features,) = (part[bundle.variables == 1][0] for bundle, part in bundles if 1 in bundle.variables)
        return mean, NOISE * features @ features.mT

    def sample(self, X, normals):
        def drawn(mean, covariance, column):
            return mean + torch.linalg.cholesky(covariance) @ normals[:, column]

        a = drawn(*self.of_a(X), 0)
        b = drawn(*self.of_b(X, a), 1)
        found = self.stock.posterior(torch.stack([a, b], -1)).distribution
        c = drawn(found.mean, found.covariance_matrix, 2)
        return torch.stack([a, b, c, c**2 - X[:, 1]], -1).detach()


@pytest.fixture
def hand(monkeypatch):
    monkeypatch.setattr(fitting, "_ROWS_KEPT", 1)
    return ByHand()


def test_joint_samples_are_each_mechanisms_own_in_the_graphs_order(hand):
    X, normals = settings(3), torch.randn(3, 4, dtype=torch.float64)
    base = torch.cat([torch.zeros(4), normals.flatten()])[None]
    drawn = hand.model.posterior(X).rsample_from_base_samples(torch.Size([1]), base)[0]
    assert_close(drawn, hand.sample(X, normals), atol=1e-4, rtol=0)


def test_the_moments_of_a_root_are_exact(hand):
    X = settings(3)
    (mean, covariance), found = hand.of_a(X), hand.model.posterior(X, [0])
    assert_close(found.mean[:, 0], mean, atol=1e-7, rtol=0)
    assert_close(found.distribution.covariance_matrix, covariance, atol=1e-7, rtol=1e-4)


@pytest.mark.parametrize("kind", ["paths", "beside anchors"])
def test_draws_have_the_posteriors_correlations(hand, kind):
    X = torch.tensor([[-0.6, 0.2], [-0.45, 0.3], [0.8, -0.9]], dtype=torch.float64)
    expected = hand.model.posterior(X).rsample(torch.Size([4000])).flatten(1)
    if kind == "paths":
        found = draw_matheron_paths(hand.model, torch.Size([3000]))(X).mT.flatten(1)
    else:
        at_anchors, system = hand.belief.draws_beside(X[1:], 4000)
        found = torch.cat([system(X[:1]), at_anchors], 1).flatten(1)
    assert expected.mT.corrcoef()[0, 4] > 0.3
    assert (found.mT.corrcoef() - expected.mT.corrcoef()).abs().max() < 0.13
    assert_close(found.std(0), expected.std(0), rtol=0.12, atol=0)
    assert ((found.mean(0) - expected.mean(0)).abs() < 0.1 * expected.std(0)).all()


@pytest.mark.parametrize("q", [1, 3])
def test_the_look_ahead_is_what_each_mechanism_would_have_left(hand, q):
    goal, X, n = hand.belief.goal_at(settings(1)[0]), settings(q), 7
    means, (look,) = hand.belief.mean(X), hand.belief.look_aheads([goal], n)
    found = look.after(X[None])[0] * hand.belief.noise_variance

    noise = (hand.process.noise.median() / n).expand(q)
    a = hand.of_a(goal.setting[None], x=X[:, :1], noise=noise)[1][0, 0]
    joint = hand.of_b(torch.cat([goal.setting[None], X]), torch.cat([goal.mean[:1], means[:, 0]]))[1]
    b = joint[0, 0] - joint[0, 1:] @ torch.linalg.solve(joint[1:, 1:] + NOISE / n * torch.eye(q), joint[0, 1:])
    hand.stock.posterior(means[:, :2])
    noise = torch.full_like(means[:, 2:3], NOISE / n) / hand.stock.outcome_transform.stdvs**2
    stock = hand.stock.get_fantasy_model(hand.stock.transform_inputs(means[:, :2]), 0 * noise[:, 0], noise=noise[:, 0])
    c = (
        stock(hand.stock.transform_inputs(goal.mean[None, :2])).variance[0]
        * hand.stock.outcome_transform.stdvs[0, 0] ** 2
    )
    assert_close(found, torch.stack([a, b, c, 0 * c]).detach(), rtol=1e-3, atol=1e-12)
    assert (found[:3] < (look.now * hand.belief.noise_variance)[:3]).all()


@pytest.mark.parametrize("acquisition", [cb.CIV, cb.CIVOW, cb.ErrorReduction])
def test_the_acquisitions_run_on_it(hand, acquisition):
    space = cb.Box(-1, 1)
    X, value = space.optimize(acquisition(hand.model, {"c": 0.5, "f": 0.0}, space=space), num_restarts=2, raw_samples=4)
    assert X.abs().max() <= 1 and 0.05 < value <= 1
