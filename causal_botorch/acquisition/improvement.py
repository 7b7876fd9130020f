"""The acquisition functions for a target with an objective or limits."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, GenericMCObjective, qLogExpectedImprovement, qUpperConfidenceBound
from botorch.acquisition.logei import qLogProbabilityOfFeasibility
from botorch.acquisition.multi_objective.logei import qLogExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.objective import WeightedMCMultiOutputObjective
from botorch.models.model import Model
from botorch.sampling import MCSampler
from botorch.sampling.get_sampler import get_sampler
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from botorch.utils.multi_objective.hypervolume import infer_reference_point
from botorch.utils.multi_objective.pareto import is_non_dominated
from torch import Tensor

from ..decision.case import Case
from ..decision.search import MonteCarloSolver, spread_of
from ..definition.levers import key_of
from ..definition.target import Target
from ..models.base import predicted
from ..seeding import normals, whole_below
from ..spaces.search import Guide, Guided
from .barriers import Weighted, limit_barrier
from .noisy_improvement import NoisyImprovement

_DRAWS = 64
# An objective is measured in this share of its spread over the space, so that BoTorch's default smoothing is slight.
_UNIT_SHARE = 0.01
# What is left to gain is often close to the best so far. So a search also starts from points around the few best
# settings, at these distances as shares of the space's width.
_HINT_CENTERS = 3
_HINT_DISTANCES = torch.logspace(-3, -0.7, 48, dtype=torch.float64)
# The predicted optimum is only a start, so its own search has at most so many steps.
_STEPS_TO_OPTIMUM = 25
# BoTorch's `beta`: the bound is the root of this many standard deviations above the mean.
UCB_BETA = 2.0


def sampler(model: Model, X: Tensor, draws: int) -> MCSampler:
    """A sampler for the model's posterior, with a seed from `generator()`."""
    return get_sampler(cast(Any, model.posterior(X[:1])), torch.Size([draws]), seed=whole_below(1_000_000))


def constraints_of(target: Target, units: Tensor) -> list[Callable[[Tensor], Tensor]]:
    """For each of `k` limits, by how many of its `k` units `... x p` means break it, as BoTorch takes constraints."""

    def excess(k: int, means: Tensor) -> Tensor:
        return target.violations(means)[..., k] / units[k]

    return [partial(excess, k) for k in range(len(units))]


def utility_of(target: Target, unit: Tensor | float = 1.0) -> GenericMCObjective:
    """The target's utility in this unit, as a BoTorch objective."""

    def utility(samples: Tensor, X: Tensor | None = None) -> Tensor:
        return target.utility(samples) / unit

    return GenericMCObjective(utility)


class _Hinted(Guided):
    hints: np.ndarray

    def search_guide(self, q: int) -> Guide:
        return Guide(self.hints, rough=True)


class _NoisyImprovement(_Hinted, NoisyImprovement): ...


class _Improvement(_Hinted, qLogExpectedImprovement): ...


class _Feasibility(_Hinted, qLogProbabilityOfFeasibility): ...


class _Bound(_Hinted, qUpperConfidenceBound): ...


class _Hypervolume(_Hinted, qLogExpectedHypervolumeImprovement): ...


class _Parts:
    """What BoTorch's acquisition functions need of a case."""

    def __init__(self, model: Model, target: Any, space: Any, scale: Any, X_pending: Tensor | None) -> None:
        self.model = model
        self.case = Case(model, target, space, scale, "This acquisition")
        self.solver = cast(MonteCarloSolver, self.case.solver)
        self.target = self.case.target
        self._X_pending = X_pending

    @cached_property
    def means(self) -> Tensor:
        """The `k x p` predictions at the solver's candidates, which show how much each variable varies."""
        return predicted(self.case.beliefs, self.solver.candidates)

    @property
    def constraints(self) -> list[Callable[[Tensor], Tensor]]:
        return constraints_of(self.target, spread_of(self.target.violations(self.means)))

    @property
    def objective(self) -> GenericMCObjective:
        return utility_of(self.target, self.unit)

    @property
    def unit(self) -> Tensor:
        return _UNIT_SHARE * spread_of(self.target.utility(self.means))

    @property
    def common(self) -> dict[str, Any]:
        return {"sampler": sampler(self.model, self.solver.candidates, _DRAWS), "X_pending": self._X_pending}

    def feasibility(self, settings: Tensor) -> AcquisitionFunction:
        """The log of the chance of keeping the limits, with a search that starts around `k x d` settings too."""
        return self.near(_Feasibility(self.model, self.constraints, **self.common), settings)

    def near(self, acqf: Any, settings: Tensor) -> AcquisitionFunction:
        """Let the search start around `k x d` settings too."""
        lower, upper = self.case.domain.bounds
        count = len(_HINT_DISTANCES)
        steps = normals(count, len(lower)) * (upper - lower) * _HINT_DISTANCES[:, None]
        hints = (settings.cpu()[torch.arange(count) % len(settings)] + steps).numpy(force=True)
        hints = np.vstack([settings[:1].numpy(force=True), hints])
        if not self.case.is_pool:
            # Small steps are rounded away on a grid, so its own moves are added.
            centers = settings[:_HINT_CENTERS, None].numpy(force=True)
            hints = np.vstack([hints, *(move for center in centers for move in self.case.domain.neighbours(center))])
        acqf.hints = hints
        return acqf

    def within_reach_of_limits(self, acqf: AcquisitionFunction) -> AcquisitionFunction:
        """Keep an acquisition function on a log scale from going far past a limit."""
        if not self.target.has_limits:
            return acqf
        terms = self.solver.terms(self.case.beliefs, self.solver.draws)

        def barrier(X: Tensor) -> Tensor:
            judged = self.solver.judge(terms, X.reshape(-1, X.shape[-1]))
            return limit_barrier(judged.excess, judged.std + 1e-9 * judged.excess.abs()).view(X.shape[:-1])

        return Weighted(acqf, barrier, self.solver.candidates)


def improvement(
    model: Model,
    *,
    target: Any,
    space: Any,
    scale: Any,
    X_pending: Tensor | None,
    X_baseline: Tensor,
    optimism: float = 1.0,
    n_samples: int = 1,
) -> AcquisitionFunction:
    """The log of the expected improvement of the utility, within the limits.

    It is the improvement on the best of the `k x d` tried settings `X_baseline`, to which a repeat adds nothing. In a
    pool whose actions must be repeated to be told apart, it is the improvement on the best expected utility instead.
    With limits alone, it is the chance of keeping them. `NoisyImprovement` describes `optimism` and
    `n_samples`.
    """
    parts = _Parts(model, target, space, scale, X_pending)
    case = parts.case
    solver = parts.solver
    if not (parts.target.count or parts.target.has_objective):
        return parts.feasibility(solver.on_average(case.beliefs)[None])
    if not _needs_repeats(case, X_baseline):
        acqf = _NoisyImprovement(model, case, _allowed(case, X_baseline), X_pending, optimism, n_samples)
        centers = acqf.incumbents[:_HINT_CENTERS]
        if not (case.is_pool or parts.target.has_limits):
            # The search for an improvement is short, and could not follow a narrow valley to the predicted optimum.
            means = [(weight, belief.mean, parts.target.filled) for weight, belief in case.beliefs]
            optimum = solver.best(partial(solver.judge, means), _STEPS_TO_OPTIMUM, centers[:1])
            centers = torch.cat([optimum[None], centers[:-1]])
        return parts.near(acqf, centers)

    best = solver.on_average(case.beliefs)[None]
    terms = solver.terms(case.beliefs, solver.draws)
    if solver.judge(terms, best).chance < 0.5:
        return parts.feasibility(best)
    best_f = sum(weight * parts.target.utility(system(best)).mean() for weight, system, _ in terms) / parts.unit
    plain = _Improvement(
        model, best_f, objective=parts.objective, constraints=parts.constraints or None, **parts.common
    )
    return parts.within_reach_of_limits(parts.near(plain, best))


def _needs_repeats(case: Case, tried: Tensor) -> bool:
    """Whether the space is a pool that has no untried action, or whose actions say little about each other."""
    if not case.is_pool:
        return False
    return case.is_linear or {key_of(row) for row in case.domain.choices} <= {key_of(row) for row in tried}


def _allowed(case: Case, settings: Tensor) -> Tensor:
    """Move `k x d` settings into the space. One outside it is nothing to improve on, since it cannot be chosen."""
    if not case.is_pool:
        return case.domain.project(settings)
    nearest = torch.stack([case.domain.project(row) for row in settings])
    # The nearest action would pass for a tried one and never be run, so it serves only if no action was tried.
    is_action = (nearest == settings).all(-1)
    return (nearest[is_action] if is_action.any() else nearest).unique(dim=0)


def upper_bound(model: Model, *, target: Any, space: Any, scale: Any, X_pending: Tensor | None) -> AcquisitionFunction:
    """The upper confidence bound of the objective."""
    parts = _Parts(model, target, space, scale, X_pending)
    best = parts.solver.on_average(parts.case.beliefs)[None]
    return parts.near(_Bound(model, UCB_BETA, objective=parts.objective, **parts.common), best)


def _reference_point(values: Tensor, floors: Tensor) -> Tensor:
    """For `n x m` values to maximize: the `m` floors, and where there is none, a little below the Pareto frontier."""
    return floors.where(floors.isfinite(), infer_reference_point(values[is_non_dominated(values)]))


def hypervolume(
    model: Model,
    *,
    target: Any,
    space: Any,
    scale: Any,
    X_pending: Tensor | None,
    X_baseline: Tensor,
) -> AcquisitionFunction:
    """Log expected hypervolume improvement, with each maximized or minimized variable as an objective of its own.

    The frontier so far is that of the means predicted at the settings tried. A limit on an objective is its threshold.
    """
    parts = _Parts(model, target, space, scale, X_pending)
    X_baseline = _allowed(parts.case, X_baseline)
    means = predicted(parts.case.beliefs, X_baseline)
    is_feasible = (parts.target.violations(means) <= 0).all(-1)
    if not is_feasible.any():
        return parts.feasibility(X_baseline)
    columns = parts.target.direction.nonzero()[:, 0]
    factors = parts.target.direction[columns].sign() / (_UNIT_SHARE * spread_of(parts.means[:, columns]))
    values = means[is_feasible][:, columns] * factors
    floors = parts.target.lower.where(parts.target.direction > 0, parts.target.upper)[columns] * factors
    reference = _reference_point(values, floors)
    acqf = _Hypervolume(
        model,
        reference,
        cast(Any, FastNondominatedPartitioning(reference, values)),
        objective=WeightedMCMultiOutputObjective(factors, columns.tolist()),
        constraints=parts.constraints or None,
        **parts.common,
    )
    return parts.within_reach_of_limits(parts.near(acqf, X_baseline[is_feasible][is_non_dominated(values)]))
