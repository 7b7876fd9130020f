"""The settings that no other beats in every objective."""

import copy
from dataclasses import replace
from typing import Any

import torch
from botorch.utils.multi_objective.pareto import is_non_dominated
from botorch.utils.sampling import sample_simplex
from torch import Tensor

from ..models.base import POINTWISE_DRAWS, predicted
from ..seeding import seeded
from .case import Case
from .search import SURE, MonteCarloSolver, spread_of

# The frontier's corners are the optima of each objective alone and of so many weighted sums. The ways between them,
# with so many points each, and so many random settings fill it in, also where no weighted sum reaches.
_WEIGHTED_SUMS = 4
_POINTS_BETWEEN = 6
_RANDOM_SETTINGS = 512
# An objective that is optimized alone leaves this weight to the others, so that they settle its ties.
_LEAST_WEIGHT = 0.01
_MOST_POINTS = 50


def frontier(case: Case, recommended: Tensor) -> Tensor:
    """Search for the Pareto frontier of the expected means, among the settings that are likely to keep the limits.

    Args:
        case: Its target has several objectives.
        recommended: The `d` values with the best weighted sum, which are always among the result.

    Returns:
        `k x d` settings, from the best in the first objective down.
    """
    solver: Any = case.solver
    X = solver.candidates if case.is_pool else _candidates(case, solver, recommended)
    X = torch.cat([recommended[None], X[(recommended != X).any(-1)].unique(dim=0)])
    # Rough draws thin the candidates out, and the draws that `predict` uses decide.
    X = _non_dominated(case, X, solver.draws, least_chance=0.9)
    if len(X) > _MOST_POINTS:
        order = 1 + _objectives(case, predicted(case.beliefs, X[1:]))[:, 0].argsort()
        X = torch.cat([X[:1], X[order[torch.linspace(0, len(order) - 1, _MOST_POINTS - 1).round().long()]]])
    X = _non_dominated(case, X, POINTWISE_DRAWS, least_chance=SURE)
    return X[_objectives(case, predicted(case.beliefs, X))[:, 0].argsort(descending=True, stable=True)]


def _objectives(case: Case, means: Tensor) -> Tensor:
    """The `... x m` values to maximize, of `... x p` means."""
    direction = case.target.direction
    return (means * direction)[..., direction != 0]


def _non_dominated(case: Case, X: Tensor, draws: int, least_chance: float) -> Tensor:
    """The first of `r x d` settings, and those of the others that are likely to keep the limits and are not beaten."""
    parts = [(weight, belief.pointwise_draws(draws)(X).detach()) for weight, belief in case.beliefs]
    means = torch.stack([weight * some.mean(0) for weight, some in parts]).sum(0)
    chances = sum(weight * (case.target.violations(some) <= 0).all(-1).to(X).mean(0) for weight, some in parts)
    is_kept = (torch.as_tensor(chances) >= least_chance).index_fill(0, torch.tensor(0), True)
    is_best = is_non_dominated(_objectives(case, means[is_kept])).index_fill(0, torch.tensor(0), True)
    return X[is_kept][is_best]


def _candidates(case: Case, solver: MonteCarloSolver, recommended: Tensor) -> Tensor:
    direction = case.target.direction
    is_objective = direction != 0
    m = int(is_objective.sum())
    units = spread_of(predicted(case.beliefs, solver.candidates))[is_objective]
    mixtures = sample_simplex(m, _WEIGHTED_SUMS, qmc=True, seed=0, dtype=torch.float64)
    optima = [recommended]
    for weights in torch.cat([torch.eye(m).to(mixtures), mixtures]).clamp_min(_LEAST_WEIGHT):
        target = copy.copy(case.target)
        target.direction = direction.masked_scatter(is_objective, direction[is_objective].sign() * weights / units)
        optima.append(replace(solver, target=target).on_average(case.beliefs))
    corners = torch.stack(optima)
    first, second = corners[torch.triu_indices(len(corners), len(corners), 1)]
    shares = torch.linspace(0, 1, _POINTS_BETWEEN + 2).to(corners)[1:-1, None, None]
    with seeded(0):
        drawn = solver.tensor(case.domain.sample(_RANDOM_SETTINGS))
    return torch.cat([corners, case.domain.project(first.lerp(second, shares).flatten(0, 1)), solver.candidates, drawn])
