from itertools import combinations

import numpy as np
import pytest
import torch
from botorch.optim import optimize_acqf
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import causal_botorch as cb
from causal_botorch.spaces.base import domain_of
from causal_botorch.spaces.continuous import Restricted
from causal_botorch.spaces.nearest import nearest, nearest_by_ascent, nearest_separately

from ..reference import T, pair


def slsqp(loss, starts, lower, upper, radius=np.inf, rows=()):
    """An independent search: SciPy from each start, with numerical gradients."""
    constraints = [{"type": "ineq", "fun": lambda s, row=row: row[-1] - row[:-1] @ s} for row in rows]
    constraints.append({"type": "ineq", "fun": lambda s: min(radius, 1e3) ** 2 - s @ s})
    options = {"method": "SLSQP", "bounds": np.c_[lower, upper], "constraints": constraints, "tol": 1e-12}
    return min(minimize(loss, start, **options).fun for start in starts)


def civ(seed, space, p=5, **options):
    model, _, rng = pair(seed, p=p, **options)
    return cb.CIV(model, T(rng.normal(size=p)), space=space), rng


@pytest.mark.parametrize("seed", range(4))
def test_the_ball_is_searched_as_well_as_by_many_random_points(seed):
    space = cb.Ball(10.0 ** (seed - 2))
    acqf, rng = civ(seed, space, p=3, intercept=seed % 2 == 0, density=1.0)
    X, value = optimize_acqf(acqf, q=1, **space.optimize_kwargs(acqf))
    points = torch.nn.functional.normalize(T(rng.normal(size=(4000, 1, 3))), dim=-1)
    points[::2] *= T(rng.random((2000, 1, 1)))
    assert X.norm() <= space.radius and abs(value - acqf(X)) < 1e-12
    assert value >= acqf(points * space.radius).max() * (1 - 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("space", [cb.Ball(0.7), cb.Ball(3.0, max_active=2), cb.Box(-0.1, 0.3), cb.Box(0, 1, 1)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("sequential", [False, True])
def test_batches_are_feasible_in_any_dtype(space, dtype, sequential):
    acqf, _ = civ(0, space)
    acqf.to(dtype)
    X, _ = optimize_acqf(acqf, q=2, sequential=sequential, **space.optimize_kwargs(acqf))
    assert X.shape == (2, 5) and X.dtype == dtype and acqf.X_pending is None
    assert (X.count_nonzero(-1) <= (space.max_active or 5)).all()
    if isinstance(space, cb.Ball):
        assert (X.double().norm(dim=-1) <= space.radius).all()
    else:
        assert ((X.double() >= space.lower) & (X.double() <= space.upper)).all()


def test_max_active_finds_the_best_levers():
    space = cb.Ball(2.0, max_active=2)
    acqf, _ = civ(1, space, density=0.9)
    each = [cb.Ball(2.0).optimize(acqf, fixed_features=dict.fromkeys(off, 0.0))[1] for off in combinations(range(5), 3)]
    assert_allclose(space.optimize(acqf)[1], max(each), rtol=1e-3)


def test_fixed_features_and_linear_constraints_hold_beside_the_ball():
    space = cb.Ball(1.0)
    acqf, rng = civ(2, space, p=4, density=1.0)
    constraint = (torch.tensor([1, 2]), T([1.0, 1.0]), 0.5)
    X, value = space.optimize(acqf, fixed_features={0: 0.6}, inequality_constraints=[constraint])
    assert X[0, 0] == 0.6 and X[0, 1] + X[0, 2] >= 0.5 - 1e-9 and X.norm() <= 1
    starts, rows = rng.normal(size=(3, 4)) / 3, [np.array([0, -1, -1, 0, -0.5])]
    assert value >= -slsqp(lambda s: -acqf(T([s])).item(), starts, [0.6, -1, -1, -1], [0.6, 1, 1, 1], 1, rows) - 1e-5
    X, _ = space.optimize(acqf, equality_constraints=[constraint])
    assert_allclose(X[0, 1] + X[0, 2], 0.5)
    with pytest.raises(cb.InputError, match="need a norm of 1.273"):
        space.optimize(acqf, fixed_features={0: 0.9, 1: 0.9})


def test_the_plain_nonlinear_constraint_route_agrees():
    acqf, rng = civ(0, cb.Ball(), p=3, density=1.0)
    starts = 0.9 * torch.nn.functional.normalize(T(rng.normal(size=(4, 1, 3))), dim=-1)
    X, value = optimize_acqf(
        acqf,
        bounds=T([[-1] * 3, [1] * 3]),
        q=1,
        num_restarts=4,
        batch_initial_conditions=starts,
        nonlinear_inequality_constraints=[(lambda x: 1 - x.square().sum(), True)],
        options={"batch_limit": 1, "ftol": 1e-10},
        post_processing_func=lambda X: X / X.norm(dim=-1, keepdim=True).clamp_min(1.0),
    )
    assert X.norm() <= 1 + 1e-12
    assert_allclose(value, cb.Ball().optimize(acqf)[1], rtol=1e-4)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("m", [2, 6])
def test_the_nearest_setting_agrees_with_a_general_solver(seed, m):
    rng = np.random.default_rng(seed)
    effect, wanted, row = rng.normal(size=(m, 4)), 3 * rng.normal(size=m), rng.normal(size=4)
    space, rows = [cb.Ball(0.8), cb.Box([-1, 0, 0.2, -2], [1, 0.5, 1, 0])][seed % 2], []
    if seed >= 4:
        rows = [np.r_[row, 0.3]]
        space = Restricted(space, bounds={0: (-0.1, 0.1 * (seed % 3 - 1))}, constraints=((dict(enumerate(row)), 0.3),))
    region = domain_of(space, pair(0, p=4)[0].lever_table)

    def loss(s):
        return np.sum((effect @ s - wanted) ** 2)

    least = slsqp(loss, np.zeros((1, 4)), region.lower, region.upper, region.radius, rows)
    for found in (nearest(region, effect, wanted), nearest_by_ascent(region, effect, wanted, np.zeros(4))):
        assert region.contains(found) and loss(found) <= least + 1e-6
    assert region.contains(region.sample(50)).all()
    if seed < 4:
        assert_allclose(nearest_separately(region, row, row + 1), nearest(region, np.diag(row), row + 1), atol=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_the_nearest_sparse_setting_agrees_with_an_enumeration(seed):
    rng = np.random.default_rng(seed)
    effect, wanted = rng.normal(size=(8, 7)) + rng.normal(size=(8, 1)), rng.normal(size=8)
    found = nearest(domain_of(cb.Ball(100.0, max_active=3), pair(0, p=7)[0].lever_table), effect, wanted)
    least = min(np.linalg.lstsq(effect[:, chosen], wanted)[1][0] for chosen in combinations(range(7), 3))
    assert np.count_nonzero(found) <= 3
    assert_allclose(np.sum((effect @ found - wanted) ** 2), least)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cb.Ball(0), "radius must be positive"),
        (lambda: cb.Ball("1"), "the text '1'"),
        (lambda: cb.Ball(1.0, max_active=0), "max_active"),
        (lambda: cb.Box(1, 0), "wrong way round"),
        (lambda: cb.Box({"a": 0, "b": 2}, 1), "lever 'b' are the wrong way round"),
        (lambda: cb.Box([0, 0], [1, 1, 1]), "2 entries"),
        (lambda: cb.Box(0, np.inf), "finite"),
        (lambda: cb.Pool([]), "empty"),
        (lambda: cb.Pool(["a"]), "lever: dose"),
        (lambda: civ(0, cb.Ball(1e300)), "another unit"),
        (lambda: civ(0, cb.Box(0, 1e-300)), "another unit"),
        (lambda: civ(0, cb.Box(0.5, 1, max_active=2)), "bounds of 5 levers exclude 0"),
        (lambda: civ(0, cb.Box({0: 0}, 1)), "no value for the lever 1"),
        (lambda: civ(0, cb.Pool([{9: 1}])), "unknown lever 9"),
        (lambda: civ(0, Restricted(cb.Ball(), bounds={1: (2, 3)})), "1 is limited to"),
        (lambda: civ(0, Restricted(cb.Box(0, 1), bounds={}, constraints=(({0: 1}, -1),))), "contradict"),
    ],
)
def test_bad_spaces_name_their_cause(make, message):
    with pytest.raises(cb.InputError, match=message):
        make()
