"""The one search, on functions whose maximum is known."""

import pytest
import torch
from torch.testing import assert_close

import causal_botorch as cb
from causal_botorch.seeding import seeded
from causal_botorch.spaces.base import domain_of
from causal_botorch.spaces.maximize import QUICK, THOROUGH, Scores, maximize

LEVERS = cb.DAGBLRModel(cb.LinearGaussianSystem.random(3, seed=0).graph).lever_table


def best(space, judge, effort=THOROUGH, seed=0):
    domain = domain_of(space, LEVERS)
    with seeded(seed):
        return maximize(domain, judge, domain.candidates(64), effort)


@pytest.mark.parametrize("seed", range(3))
def test_it_solves_many_problems_at_once(seed):
    peaks = 3 * torch.rand(8, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(seed)) - 1
    found = best(cb.Box(0, 1), lambda X: Scores.unlimited(-(X - peaks).square().sum(-1)), QUICK, seed)
    assert_close(found, peaks.clamp(0, 1), atol=1e-3, rtol=0)


@pytest.mark.parametrize("seed", range(3))
def test_it_ends_just_inside_a_curved_limit(seed):
    found = best(cb.Box(0, 1), lambda X: Scores(X.sum(-1), X.square().sum(-1, keepdim=True) - 0.75), seed=seed)
    assert found.square().sum() <= 0.75
    assert_close(found, torch.full_like(found, 0.5), atol=2e-3, rtol=0)


def test_where_nothing_is_admissible_it_passes_the_limit_least():
    found = best(cb.Box(0, 1), lambda X: Scores(X.sum(-1), 1 + (X - 0.3).square().sum(-1, keepdim=True)))
    assert_close(found, torch.full_like(found, 0.3), atol=0.03, rtol=0)


def test_it_keeps_steps_and_equalities():
    a, b, c = LEVERS.names
    space = cb.Box(0, 1, step={a: 0.25}, constraints=[f"{b} + {c} == 1"])
    peak = torch.tensor([0.6, 0.9, 0.5], dtype=torch.float64)
    found = best(space, lambda X: Scores.unlimited(-(X - peak).square().sum(-1)))
    assert_close(found[0], peak.new_tensor([0.5, 0.7, 0.3]), atol=1e-4, rtol=0)


def test_a_value_that_is_not_a_number_never_wins():
    found = best(cb.Box(0, 1), lambda X: Scores.unlimited(X.sum(-1) + 0 * (0.8 - X[..., 0]).sqrt()))
    assert 0.75 < found[0, 0] <= 0.8


@pytest.mark.parametrize("limits", [0, 1])
def test_with_few_active_levers_it_finds_the_strongest_of_many(limits):
    levers = cb.DAGBLRModel(cb.LinearGaussianSystem.random(30, seed=0).graph).lever_table
    domain = domain_of(cb.Box(-1, 1, max_active=3), levers)
    slopes = torch.randn(30, dtype=torch.float64)
    most = slopes.abs().topk(3).values.sum()

    def judge(X):
        return Scores(X @ slopes, (X @ slopes - 0.99 * most)[..., None][..., :limits])

    with seeded(0):
        found = maximize(domain, judge, domain.candidates(64), THOROUGH)
    assert found.count_nonzero() <= 3 and found @ slopes > 0.985 * most
