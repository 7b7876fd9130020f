import numpy as np
import torch
from numpy.testing import assert_allclose

import causal_botorch as cb

from ..reference import T, pair


def test_the_share_is_that_of_the_error_in_the_targeted_means():
    model, reference, rng = pair(1, known=True, density=0.8)
    target, X = np.array([np.nan, 1.0, np.nan, np.nan, -0.5]), rng.normal(size=(2, 5))
    reach, control = reference.A[[1, 4]], reference.mean(np.zeros(5))
    z = control + reference.A @ np.linalg.pinv(reach) @ (target - control)[[1, 4]]
    after, now = (np.trace(reach * (reference.noise * u) @ reach.T) for u in (reference.u(z, X, 4), reference.u(z)))
    assert_allclose(cb.ErrorReduction(model, T(target), space=cb.Ball(50), n_samples=4)(T(X)), 1 - after / now)


def test_an_experiment_that_tells_graphs_apart_is_worth_more():
    system = cb.LinearGaussianSystem.random(3, seed=0)
    X = torch.zeros(300, 3, dtype=torch.float64)
    model = cb.DAGMixtureModel(cb.UnknownGraph(list(system.graph)), X, system(X))
    acqf = cb.ErrorReduction(model, system.mean({"x0": 0.8}), n_samples=20, X_pending=X[:1] + 0.05)
    settings = torch.stack([X[:1] + 0.01, X[:1] + 0.5]).requires_grad_()
    values = acqf(settings)
    assert len(model.graphs) > 1 and 0 < 5 * values[0] < values[1] < 1
    expected = -(1 - values).log()
    logs, gradients = acqf.search_guide(1).closed_form(settings.detach().numpy())
    assert_allclose(logs, expected.detach())
    assert_allclose(gradients, torch.autograd.grad(expected.sum(), settings)[0], rtol=1e-6)
