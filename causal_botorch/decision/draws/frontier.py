"""The settings that no other beats in every objective."""

import torch
from botorch.utils.multi_objective.pareto import is_non_dominated
from botorch.utils.sampling import sample_simplex
from torch import Tensor

from ...models.base import POINTWISE_DRAWS, Beliefs, pointwise_draws
from ...spaces.maximize import QUICK, Scores, spread_of
from ..feasibility import SURE, keeps_limits
from .solver import ROUGH_DRAWS, DrawSolver

# The frontier's corners are the optima of each objective alone and of so many weighted sums. The ways between them,
# with so many points each, and so many random settings fill it in, also where no weighted sum reaches.
_WEIGHTED_SUMS = 4
_POINTS_BETWEEN = 6
_RANDOM_SETTINGS = 512
# An objective that is optimized alone leaves this weight to the others, so that they settle its ties.
_LEAST_WEIGHT = 0.01
_MOST_POINTS = 50


def frontier(beliefs: Beliefs, solver: DrawSolver, recommended: Tensor) -> Tensor:
    """Search for the Pareto frontier of the expected means, among the settings that are sure to keep the limits.

    Args:
        beliefs: Each graph's weight and posterior.
        solver: Its target has several objectives.
        recommended: The `d` values with the best weighted sum, which are always among the result.

    Returns:
        `k x d` settings, from the best in the first objective down.
    """
    corners = torch.cat([recommended[None], _corners(beliefs, solver)])
    first, second = corners[torch.triu_indices(len(corners), len(corners), 1)]
    shares = torch.linspace(0, 1, _POINTS_BETWEEN + 2).to(corners)[1:-1, None, None]
    between = solver.domain.project(first.lerp(second, shares).flatten(0, 1))
    X = torch.cat([corners, between, solver.starts(_RANDOM_SETTINGS)]).unique(dim=0)
    X = torch.cat([recommended[None], X[(recommended != X).any(-1)]])

    # Rough draws thin the candidates out, and the draws that `predict` uses decide.
    for draws in (ROUGH_DRAWS, POINTWISE_DRAWS):
        means = pointwise_draws(beliefs, draws)(X).detach()
        is_recommended = (recommended == X).all(-1)
        is_kept = (keeps_limits(solver.target, means).to(X).mean(0) >= SURE) | is_recommended
        values = _objectives(solver, means.mean(0))[is_kept]
        is_best = is_non_dominated(values) | is_recommended[is_kept]
        X = X[is_kept][is_best][values[is_best, 0].argsort(descending=True, stable=True)]
    is_shown = (recommended == X).all(-1)
    is_shown[torch.linspace(0, len(X) - 1, _MOST_POINTS - 1).round().long()] = True
    return X[is_shown]


def _objectives(solver: DrawSolver, means: Tensor) -> Tensor:
    """The `... x m` values to maximize, of `... x p` means."""
    direction = solver.target.direction
    return (means * direction)[..., direction != 0]


def _corners(beliefs: Beliefs, solver: DrawSolver) -> Tensor:
    """The `f x d` optima of each objective alone, and of some weighted sums."""
    draws = pointwise_draws(beliefs, ROUGH_DRAWS)
    units = spread_of(_objectives(solver, draws(solver.candidates).mean(0)))
    mixtures = sample_simplex(len(units), _WEIGHTED_SUMS, qmc=True, seed=0, dtype=torch.float64)
    weights = torch.cat([torch.eye(len(units)).to(mixtures), mixtures]).clamp_min(_LEAST_WEIGHT) / units

    def judge(X: Tensor) -> Scores:
        means = draws(X.flatten(0, 1)).unflatten(1, X.shape[:2])
        excess = solver.scores(means, X).excess.expand(-1, len(weights), -1)
        return Scores((_objectives(solver, means.mean(0)) * weights).sum(-1), excess)

    return solver.search(judge, solver.candidates, QUICK)
