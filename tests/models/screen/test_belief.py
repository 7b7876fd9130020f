"""The screen's belief against one dense Gaussian over every group and variable."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.stats import multivariate_t

import causal_botorch as cb
from causal_botorch.decision.origin import NOISES, Origins
from causal_botorch.models.screen.noise import Noise, spikes
from causal_botorch.seeding import seeded

P, NAMES = 7, list("abcdefg")
ACTIONS = [{"u": 1}, {"v": 1}, {"u": 1, "v": 1}, {"w": 1}, {"x": 1}, {"u": 1, "x": 1}, {}]
DOSES = np.array([[action.get(name, 0.0) for name in "uvwx"] for action in ACTIONS])
RUNS = [(6, "I", 30), (6, "II", 12), (0, "I", 9), (0, "II", 5), (1, "II", 7), (2, "III", 8), (3, "I", 6), (6, "III", 4)]


def experiments(seed):
    rng = np.random.default_rng(seed)
    labels, programme, factor = -2 * np.eye(4, P), rng.normal(size=P), rng.normal(size=P)
    effects = 0.5 * labels + np.outer(rng.normal(size=4) * 2, programme) + 0.3 * rng.normal(size=(4, P))
    offsets = {block: rng.normal(size=P) for block in ("I", "II", "III")}
    return [
        (k, block, 5 + DOSES[k] @ effects + offsets[block] + rng.normal(size=(n, P)) + rng.normal(size=(n, 1)) * factor)
        for k, block, n in RUNS
    ]


def campaign_of(runs, labelled=True, target=None):
    levers = {lever: {name: -2.0} if labelled else {} for lever, name in zip("uvwx", NAMES, strict=False)}
    problem = cb.Problem(
        nx.empty_graph(NAMES, nx.DiGraph), target or dict.fromkeys(NAMES, 4.0), levers, cb.Pool(ACTIONS), 8
    )
    campaign = cb.Campaign(problem, seed=0)
    for k, block, rows in runs:
        campaign.observe(ACTIONS[k], rows, block=block)
    return campaign


def dense(screen, runs, labelled):
    """The posterior mean and covariance of each action in the average block, and then of the control in each block."""
    fit, noise = screen.fit, screen.noise
    sigma = (noise.own.square().diag() + noise.factors @ noise.factors.T).numpy()
    programmes, gains = noise.color(fit.programmes.T).numpy(), fit.gains.numpy()
    omega = sigma + programmes.T * (gains[:-1] - 1) @ programmes
    in_block = np.eye(3)[[["I", "II", "III"].index(block) for _, block, _ in runs]]
    in_block = np.vstack([in_block, np.full((7, 3), 1 / 3), np.eye(3)])
    X, v = DOSES[[*(k for k, _, _ in runs), *range(7), 6, 6, 6]], fit.by_kind.tolist()
    treated = np.outer(X.any(1), X.any(1))
    kernel = X * [*v[:3], fit.off_target] @ X.T + treated * (v[3] + v[4] * (X[:, None] == X).all(-1))
    labelled_shifts = (X[:, None] * (-2.0 * labelled * np.eye(P, 4))).reshape(-1, 4)
    prior = np.kron(kernel + v[5] * in_block @ in_block.T, omega) + 1e7 * np.kron(np.ones_like(kernel), np.eye(P))
    prior += labelled_shifts @ (fit.efficacy_prior[1] + fit.efficacy_spread * np.eye(4)) @ labelled_shifts.T
    mean, n = fit.efficacy_prior[0] * labelled_shifts.sum(1), len(runs) * P
    seen = prior[:n, :n] + np.kron(np.diag([1 / len(rows) for *_, rows in runs]), sigma)
    gain = np.linalg.solve(seen, prior[:n, n:]).T
    values = np.concatenate([rows.mean(0) for *_, rows in runs])
    return (mean[n:] + gain @ (values - mean[:n])).reshape(-1, P), prior[n:, n:] - gain @ prior[:n, n:], sigma, omega


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("labelled", [True, False])
def test_means_offsets_and_errors_are_those_of_a_dense_gaussian(seed, labelled):
    runs = experiments(seed)
    screen = campaign_of(runs, labelled)._plan._screen
    assert screen.fit.programmes.shape[1] and screen.noise.factors.shape[1]
    (mean, covariance, _, _), found = dense(screen, runs, labelled), screen.at(torch.tensor(DOSES))
    assert_allclose(found.mean, mean[:7], atol=1e-4)
    assert_allclose(screen.offsets, mean[7:] - mean[6], atol=1e-4)
    # The efficacies' error is kept only along each action's own label.
    assert_allclose(found.std, covariance.diagonal()[: 7 * P].reshape(7, P) ** 0.5, rtol=0.3 if labelled else 1e-4)
    if not labelled:
        with seeded(0):
            drawn = np.cov(found.errors(torch.ones(6000, 7, dtype=torch.float64)).flatten(1).T)
        spread = np.outer(*[found.std.flatten()] * 2)
        assert_allclose(drawn / spread, covariance[: 7 * P, : 7 * P] / spread, atol=0.07)


def test_a_partial_target_is_weighed_by_its_student_density():
    runs = [(k, None, rows) for k, block, rows in experiments(0) if block != "III"]
    campaign = campaign_of(runs, False, dict(zip("bdeg", [4.0, 6.0, 5.0, 3.0], strict=True)))
    screen, known = campaign._plan._screen, np.ix_([1, 3, 4, 6], [1, 3, 4, 6])
    means = screen.at(torch.tensor(DOSES))
    origins = Origins(means, campaign._plan.target, 20)
    sigma, programmes = dense(screen, experiments(0), False)[2], means.programmes.numpy()
    expected = []
    for k, noise in np.ndindex(2, len(NOISES)):
        *along, rest = means.variance[k].tolist()
        shape = (rest + 1 / 20 + float(NOISES[noise])) * sigma + programmes.T * (np.array(along) - rest) @ programmes
        expected.append(multivariate_t(means.mean[k, known[1][0]], shape[known], 16).logpdf([4, 6, 5, 3]))
    assert np.ptp(origins.log_likelihoods()[:2, 0].flatten().numpy() - expected) < 1e-8


def test_the_order_of_the_data_changes_nothing():
    runs, rng = experiments(1), np.random.default_rng(0)
    parts = [(k, block, part) for k, block, rows in runs for part in np.array_split(rng.permutation(rows), 2)]
    first, second = campaign_of(runs), campaign_of([parts[i] for i in rng.permutation(len(parts))])
    pd.testing.assert_frame_equal(first.predict({"x": 1}), second.predict({"x": 1}), rtol=1e-7)
    pd.testing.assert_frame_equal(first.recommend().actions, second.recommend().actions, rtol=1e-6)
    assert first.suggest(3) == second.suggest(3)


@pytest.mark.parametrize(("n", "p"), [(400, 30), (60, 200), (350, 320)])
def test_factors_are_found_where_there_are_some(n, p):
    rng = np.random.default_rng(0)
    pure, loadings = rng.normal(size=(n, p)), rng.normal(size=(3, p))
    assert spikes(torch.tensor(pure), n, n)[0].shape[1] == 0
    rows = torch.tensor((pure + rng.normal(size=(n, 3)) @ loadings) * np.logspace(-2, 2, p))
    noise = Noise.of(rows, torch.full((p,), float(n)), torch.tensor(np.logspace(-2, 2, p)), are_replicates=True)
    assert noise.factors.shape[1] >= 3 and torch.linalg.matrix_norm(noise.whiten(rows), 2) < 2 * (n**0.5 + p**0.5)
    assert_allclose(noise.color(noise.whiten(rows)), rows, atol=1e-8)


@pytest.mark.parametrize("fault", ["constant", "gaps", "no noise", "one row each", "one variable"])
def test_odd_data_give_finite_answers(fault):
    runs = [(k, block, rows.copy()) for k, block, rows in experiments(2)]
    for n, (_, _, rows) in enumerate(runs):
        if fault == "constant":
            rows[:, 5] = 0
        elif fault == "gaps":
            rows[: None if n == 2 else 2, 4] = np.nan
        elif fault == "no noise":
            rows[:] = rows[0]
    runs = [(k, None, rows[:1]) for k, _, rows in runs[1:5:3]] if fault == "one row each" else runs
    with pytest.warns(cb.CausalBotorchWarning) if fault == "gaps" else np.errstate():
        campaign = campaign_of(runs, target={"a": 3.0} if fault == "one variable" else None)
    actions = campaign.recommend().actions
    assert np.isfinite(actions.drop(columns="setting")).all(axis=None) and np.isfinite(campaign.predict({})).all(
        axis=None
    )
    assert actions["probability_best"].sum() == pytest.approx(1) and len(campaign.suggest(2)) == 2
