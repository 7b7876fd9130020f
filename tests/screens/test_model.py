"""The screen's belief against one dense Gaussian over every group and variable."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from scipy.stats import multivariate_t

import causal_botorch as cb
from causal_botorch.screens.distances import Distances
from causal_botorch.screens.misses import Frame, Misses
from causal_botorch.screens.model.held_out import held_out
from causal_botorch.screens.model.noise import Noise, spikes
from causal_botorch.screens.model.twins import twin_rates
from causal_botorch.screens.origin import TAILS, Hypotheses, Origins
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
    blocks = screen.groups.blocks
    in_block = np.eye(len(blocks))[[blocks.index(block) for _, block, _ in runs]]
    in_block = np.vstack([in_block, np.full((7, len(blocks)), 1 / len(blocks)), np.eye(len(blocks))])
    X, v = DOSES[[*(k for k, _, _ in runs), *range(7), *[6] * len(blocks)]], fit.by_kind.tolist()
    treated = np.outer(X.any(1), X.any(1))
    same = treated * (X[:, None] == X).all(-1)
    is_new = X[:, 3] > 0
    X = X * np.where(X.sum(1) == 2, fit.additivity, 1.0)[:, None]
    kernel = X[:, :3] * v[:3] @ X[:, :3].T + treated * v[3] + v[4] * same * ~is_new
    untried = fit.off_target * np.outer(X[:, 3], X[:, 3]) + v[4] * same * is_new
    gains = fit.new_gains.numpy()
    new_omega = gains[-1] * sigma + programmes.T * (gains[:-1] - gains[-1]) @ programmes
    labelled_shifts = (X[:, None] * (-2.0 * labelled * np.eye(P, 4))).reshape(-1, 4)
    prior = np.kron(kernel + v[5] * in_block @ in_block.T, omega) + 1e7 * np.kron(np.ones_like(kernel), np.eye(P))
    prior += np.kron(untried, new_omega)
    prior += labelled_shifts @ (fit.efficacy_prior[1] + fit.efficacy_spread * np.eye(4)) @ labelled_shifts.T
    mean, n = fit.efficacy_prior[0] * labelled_shifts.sum(1), len(runs) * P
    seen = prior[:n, :n] + np.kron(np.diag([1 / len(rows) for *_, rows in runs]), sigma)
    gain = np.linalg.solve(seen, prior[:n, n:]).T
    values = np.concatenate([rows.mean(0) for *_, rows in runs])
    return (mean[n:] + gain @ (values - mean[:n])).reshape(-1, P), prior[n:, n:] - gain @ prior[:n, n:], sigma, omega


@pytest.mark.slow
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


def one_block(seed):
    """The runs with their offsets left in as effects."""
    return [(k, None, rows) for k, _, rows in [experiments(seed)[i] for i in (0, 2, 4, 5, 6)]]


@pytest.mark.slow
@pytest.mark.parametrize("variables", ["abcdefg", "c"])
@pytest.mark.parametrize("origin", [0, 4, 7])
def test_distances_are_those_of_the_dense_gaussian_given_the_origin(origin, variables):
    """The origin is a tried action, an untried one that shares a lever with another, or none."""
    runs = one_block(0)
    # Near the tried origin, so that the miss is no outlier.
    wanted = dict(zip(NAMES, runs[1][2].mean(0) + np.linspace(-0.3, 0.3, P), strict=True))
    campaign = campaign_of(runs, False, {name: wanted[name] for name in variables})
    screen = campaign._plan._screen
    mean, covariance, sigma, _ = dense(screen, runs, False)
    known = [NAMES.index(name) for name in variables]
    cells = (np.arange(7)[:, None] * P + known).ravel()
    mean = mean.ravel()[cells]
    covariance = covariance[np.ix_(cells, cells)]
    target = np.array([wanted[name] for name in variables])
    if origin < 7:
        own = slice(origin * len(known), (origin + 1) * len(known))
        gain = np.linalg.solve(covariance[own, own] + 0.1 * sigma[np.ix_(known, known)], covariance[own]).T
        mean = mean + gain @ (target - mean[own])
        covariance = covariance - gain @ covariance[own]
    draws = np.random.default_rng(0).multivariate_normal(mean, covariance, 20_000, check_valid="ignore")
    expected = np.linalg.norm(draws.reshape(-1, 7, len(known)) - target, axis=-1)

    misses = Misses(Frame(screen, campaign._plan.target), screen.at(torch.tensor(DOSES)))
    hypothesis = Hypotheses(torch.tensor([origin]), torch.ones(1).double(), torch.full((1,), 0.1).double())
    moments = Distances(misses, design_effect=1.0).moments(hypothesis)
    assert_allclose(moments.length[0], np.linalg.norm(mean.reshape(7, -1) - target, axis=1), rtol=1e-3)
    assert_allclose((moments.along + moments.across)[0], covariance.diagonal().reshape(7, -1).sum(1), rtol=1e-3)
    with seeded(0):
        moments = type(moments)(*(field.expand(20_000, -1) for field in moments))
        drawn = moments.draw(torch.ones(20_000, 7), dof=np.inf)
    levels = [0.1, 0.5, 0.9]
    errors = np.quantile(drawn, levels, axis=0) - np.quantile(expected, levels, axis=0)
    # The moments are exact. The shape is not, least of all where conditioning turns the miss in another direction.
    assert (np.abs(errors) < expected.std(0) / 2).all()


def test_the_target_is_weighed_by_student_densities_along_and_across_the_programmes():
    runs = one_block(0)
    campaign = campaign_of(runs, False)
    screen = campaign._plan._screen
    mean, covariance, _, _ = dense(screen, runs, False)
    misses = Misses(Frame(screen, campaign._plan.target), screen.at(torch.tensor(DOSES)))
    origins = Origins(misses, misses, 20)
    origins.design_effect = 1.0
    whitening = screen.noise.whiten(torch.eye(P).double()).numpy()
    programmes = screen.fit.programmes.numpy()
    expected = np.zeros(7)
    for k in range(7):
        shape = whitening.T @ covariance[k * P : (k + 1) * P, k * P : (k + 1) * P] @ whitening + np.eye(P) / 20
        for axes in (programmes, null_space(programmes.T)):
            expected[k] += multivariate_t(None, axes.T @ shape @ axes, TAILS).logpdf((4 - mean[k]) @ whitening @ axes)
    assert np.ptp(origins.log_likelihoods(misses, misses.variance[:, None]).flatten().numpy() - expected) < 1e-3


@pytest.mark.parametrize("dimension", [40, 200])
def test_hidden_rows_tell_the_effective_dimension(dimension):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(24, dimension)) @ np.linalg.qr(rng.normal(size=(200, dimension))).Q.T
    found = held_out(torch.tensor(rows), torch.ones(24))
    assert 200 / (1 + found.redundancy) == pytest.approx(dimension, rel=0.5)


def test_twins_are_unrelated_actions_with_one_effect_that_is_not_nothing():
    settings = torch.eye(6).double()
    settings[5, 0] = 1
    # The first two are twins. The next two do nothing. The last is like the first two, but shares a lever with one.
    changes = 9 * torch.tensor([[1, 0], [1, 0], [0, 0], [0, 0], [0, 1], [1, 0]]).double()
    assert twin_rates(settings, changes, torch.ones(6)) == pytest.approx(((2 + 1) / (6 + 10), (2 + 1) / (14 + 20)))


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
    noise = Noise.of_replicates(rows, torch.full((p,), float(n)), torch.tensor(np.logspace(-2, 2, p)))
    assert noise.factors.shape[1] >= 3 and torch.linalg.matrix_norm(noise.whiten(rows), 2) < 2 * (n**0.5 + p**0.5)
    assert_allclose(noise.color(noise.whiten(rows)), rows, atol=1e-8)


@pytest.mark.slow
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
