"""BoTorch's acquisition functions, set up for a target with an objective or limits."""

from collections.abc import Callable, Mapping
from functools import partial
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
from ..decision.limited import Limited, spread_of
from ..definition.target import Target
from ..models.base import predicted
from ..seeding import normals, whole_below
from ..spaces.search import Guide, Guided

_DRAWS = 64


def sampler(model: Model, X: Tensor, draws: int) -> MCSampler:
    """For the model's posterior, with a seed from `generator()`."""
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


class _Improvement(_Hinted, qLogExpectedImprovement): ...


class _Feasibility(_Hinted, qLogProbabilityOfFeasibility): ...


class _Bound(_Hinted, qUpperConfidenceBound): ...


class _Hypervolume(_Hinted, qLogExpectedHypervolumeImprovement): ...


class _Parts:
    """What BoTorch needs of a case, in units in which its default smoothing is slight."""

    def __init__(self, model: Model, target: Any, space: Any, scale: Any, X_pending: Tensor | None) -> None:
        self.case = case = Case(model, target, space, scale, "This acquisition")
        self.solver, self.target = cast(Limited, case.solver), case.target
        self.means = predicted(case.beliefs, self.solver.candidates)
        units = spread_of(self.target.violations(self.means))
        self.constraints = constraints_of(self.target, units)
        self.common: dict[str, Any] = {
            "sampler": sampler(model, self.solver.candidates, _DRAWS),
            "X_pending": X_pending,
        }

    def objective(self) -> tuple[GenericMCObjective, Tensor]:
        unit = spread_of(self.target.utility(self.means)) / 100
        return utility_of(self.target, unit), unit

    def near(self, acqf: Any, settings: Tensor) -> AcquisitionFunction:
        """Start the search around `k x d` settings too: what is left to gain is often close to the best so far."""
        lower, upper = self.case.domain.bounds
        steps = normals(48, len(lower)) * (upper - lower) * torch.logspace(-3, -0.7, 48, dtype=torch.float64)[:, None]
        acqf.hints = (settings.cpu()[torch.arange(48) % len(settings)] + steps).numpy(force=True)
        return acqf


def improvement(model: Model, *, target: Any, space: Any, scale: Any, X_pending: Tensor | None) -> AcquisitionFunction:
    """Log expected improvement on the best expected utility within the limits, times the chance of keeping them.

    While the recommendation is unlikely to keep them, or nothing else is asked, it is that chance alone.
    """
    parts = _Parts(model, target, space, scale, X_pending)
    solver, beliefs = parts.solver, parts.case.beliefs
    best, judge = solver.on_average(beliefs)[None], partial(solver.judge, solver.systems(beliefs))
    _, mean, std = judge(best)
    if not (parts.target.count or parts.target.has_objective) or torch.special.ndtr(-mean / std).prod() < 0.5:
        return parts.near(_Feasibility(model, parts.constraints, **parts.common), best)
    # The recommendation's margin is a sure gain to any setting at the edge, which would then be run again and again.
    if (bold := solver.without_margin(beliefs)[None]).ne(best).any():
        best = torch.cat([best, bold])
    objective, unit = parts.objective()
    acqf = _Improvement(
        model, judge(best)[0].max() / unit, objective=objective, constraints=parts.constraints or None, **parts.common
    )
    return parts.near(acqf, best)


def upper_bound(model: Model, *, target: Any, space: Any, scale: Any, X_pending: Tensor | None) -> AcquisitionFunction:
    """The upper confidence bound of the objective."""
    parts = _Parts(model, target, space, scale, X_pending)
    best = parts.solver.on_average(parts.case.beliefs)[None]
    return parts.near(_Bound(model, 2.0, objective=parts.objective()[0], **parts.common), best)


def reference_point(values: Tensor, floors: Tensor) -> Tensor:
    """For `n x m` values to maximize: the `m` floors, and where one is NaN, a little below the Pareto frontier."""
    return floors.where(~floors.isnan(), infer_reference_point(values[is_non_dominated(values)]))


def hypervolume(
    model: Model,
    *,
    target: Any,
    space: Any,
    scale: Any,
    X_pending: Tensor | None,
    X_baseline: Tensor,
    thresholds: Mapping[Any, float],
) -> AcquisitionFunction:
    """Log expected hypervolume improvement, with each maximized or minimized variable as an objective of its own.

    The frontier so far is that of the means predicted at the settings tried. `thresholds` are by variable.
    """
    parts = _Parts(model, target, space, scale, X_pending)
    means, columns = predicted(parts.case.beliefs, X_baseline), parts.target.direction.nonzero()[:, 0]
    kept = (parts.target.violations(means) <= 0).all(-1)
    if not kept.any():
        return parts.near(_Feasibility(model, parts.constraints, **parts.common), X_baseline)
    factors = 100 * parts.target.direction[columns].sign() / spread_of(parts.means[:, columns])
    values = means[kept][:, columns] * factors
    floors = parts.case.levers.variables.vector("thresholds", thresholds, default=torch.nan)[columns] * factors
    reference = reference_point(values, floors)
    acqf = _Hypervolume(
        model,
        reference,
        cast(Any, FastNondominatedPartitioning(reference, values)),
        objective=WeightedMCMultiOutputObjective(factors, columns.tolist()),
        constraints=parts.constraints or None,
        **parts.common,
    )
    return parts.near(acqf, X_baseline[kept][is_non_dominated(values)])
