"""The sampler of a process, against enumerating every state with SciPy's densities."""

import itertools
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
import scipy.stats
import torch

import causal_botorch as cb
from causal_botorch.models.mechanisms.gp import priors
from causal_botorch.models.mechanisms.gp.likelihood import Likelihood
from causal_botorch.models.mechanisms.gp.sampler import Unknowns, sample
from causal_botorch.models.mechanisms.gp.unknowns import Task

pytestmark = pytest.mark.slow

X = np.random.default_rng(3).uniform(-1, 1, (8, 2))
Y = np.sin(2 * X[:, 0]) + 0.25 * X[:, 1] + 0.9 * (np.arange(8) == 2)
CHANCES = (0.9, 0.3)
# The amplitude, the nugget and the slopes' variance are held, and the one lengthscale is log-normal.
AMPLITUDE, NUGGET, LINEAR = 0.5, 0.01, 0.3


def small_task():
    """Two possible causes, four shapes, one row that may be a slip, and one lengthscale."""
    bounds = torch.tensor([[-1.0, -1.0], [1.0, 1.0]])
    model = cb.DAGGPModel(nx.DiGraph(["ay", "by"]), torch.tensor(X), torch.tensor(Y)[:, None], ["a", "b"], bounds)
    data = replace(model.beliefs[0][1].nodes[0].data, chances=torch.tensor(CHANCES).double())
    task = Task(data, None, has_outliers=True)
    mean = torch.tensor([AMPLITUDE, NUGGET, 1, 1, LINEAR, 1, LINEAR, 1]).double().log()
    loadings = torch.tensor([[0.0, 0, 0, 0, 0, 1, 0, 1]]).double()
    vars(task).update(hyperparameters=(mean, loadings), may_slip=torch.arange(8) == 2)
    return task


def density(shape, roles, is_slip, normal):
    is_cause, is_bent = np.array(roles) > 0, np.array(roles) == 2
    length = np.exp(normal + shape.log_length) * max(1, is_bent.sum()) ** 0.5
    r = np.linalg.norm((X[:, None] - X) * is_bent / length, axis=-1)
    bend = (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r) if shape.is_rough else np.exp(-(r**2) / 2)
    matrix = 10 + LINEAR * (X * is_cause) @ X.T / max(1, is_cause.sum()) + AMPLITUDE * bend + NUGGET * np.eye(8)
    kept = np.arange(8) != (2 if is_slip else -1)
    values = scipy.stats.multivariate_t(
        np.full(kept.sum(), Y.mean()), Y.var() * matrix[kept][:, kept], priors.FACTOR_DOF
    )
    distances = np.abs(Y - (median := np.sort(Y)[3]))
    usual = Y[distances <= 4 * 1.4826 * np.sort(distances)[3]]
    slip = scipy.stats.cauchy(median, priors.SLIP_WIDTH * usual.std()).pdf(Y[2])
    return values.pdf(Y[kept]) * (slip if is_slip else 1)


def test_the_samples_follow_the_enumerated_posterior(monkeypatch):
    monkeypatch.setattr(priors, "SLIP_CHANCE", 0.1)
    task = small_task()
    likelihood = Likelihood([task])
    normals = np.linspace(-3.5, 3.5, 15)
    states = np.array(list(itertools.product(range(4), range(3), range(3), range(2), normals)))
    densities, prior = [], []
    for shape, first, second, is_slip, normal in states:
        shape, roles = priors.SHAPES[int(shape)], (int(first), int(second))
        densities.append(density(shape, roles, is_slip, normal))
        of_roles = [(1 - chance, 0.2 * chance, 0.8 * chance)[role] for chance, role in zip(CHANCES, roles, strict=True)]
        prior.append(shape.chance * np.prod(of_roles) * (0.1 if is_slip else 0.9) * np.exp(-(normal**2) / 2))

    slip = 4 + task.rows.tolist().index(2)
    choices = torch.zeros(1, len(states), 12, dtype=torch.long)
    choices[0, :, [1, 2, 3, slip]] = torch.tensor(states[:, :4]).long()
    found = likelihood(torch.tensor(states[None, :, 4:]), choices)[0]
    assert found.numpy() == pytest.approx(np.log(densities), abs=1e-4)

    weights = np.multiply(densities, prior) / np.dot(densities, prior)
    particles = sample(likelihood, [task.unknowns], 1000)
    for column, place in enumerate([1, 2, 3, slip]):
        expected = np.bincount(states[:, column].astype(int), weights, minlength=4)
        assert expected.max() < 0.97
        assert particles.choices[0, :, place].bincount(minlength=4).numpy() / 1000 == pytest.approx(expected, abs=0.05)
    mean = weights @ states[:, 4]
    assert particles.normals.mean().item() == pytest.approx(mean, abs=0.07)
    assert particles.normals.std().item() == pytest.approx((weights @ (states[:, 4] - mean) ** 2) ** 0.5, rel=0.1)


def test_a_posterior_is_the_same_beside_any_other():
    def log_likelihood(normals, choices):
        return -4 * (normals[..., 0] - choices[..., 0]).square()

    own = Unknowns(1, torch.tensor([[0.5, 0.0, 0.5]]).double(), torch.ones(1))
    other = Unknowns(4, torch.full((3, 5), 0.2).double(), torch.ones(3))
    alone, beside = sample(log_likelihood, [own], 16), sample(log_likelihood, [other, own], 16)
    assert torch.equal(alone.normals[0], beside.normals[1, :, :1]) and 1 not in alone.visited
