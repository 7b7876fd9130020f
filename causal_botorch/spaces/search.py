"""The starts and the local optimizer that a region plugs into BoTorch's `optimize_acqf`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.acquisition import OneShotAcquisitionFunction
from torch import Tensor

from ..errors import InputError
from ..validation import listing
from .ascent import Objective, as_array, ascend, by_autograd
from .maximize import QUICK, Scores, around, explore, judged, polished
from .newton import SecondOrder, descend
from .projected import climb
from .region import Array, Region

Constraints = list[tuple[Tensor, Tensor, float]] | None
# An acquisition function that gives no guide scores so many settings at once.
_BATCH = 32
# Projected steps from all starts, and from the best; and the expected gain, as a share, at which those stop.
_WARM_UP, _STEPS, _SETTLED = 3, 30, 2e-3
# The same before and for Newton steps, which do with a rough start and square their error.
_SHORT_WARM_UP, _NEWTON_SETTLED = 2, 3e-3


@dataclass(frozen=True)
class Guide:
    """What an acquisition function knows that speeds up its own search.

    Attributes:
        hints: `k x d` settings that are worth starting from. They need not be feasible.
        closed_form: An increasing function of the value and its gradient, if faster than autograd.
        to_value: Turns the results of `closed_form` into the acquisition's values.
        second_order: The share whose log is minus `closed_form`, with its curvature, if that is cheap.
        rough: Whether it scores many settings at once for little more than one, and so suits `spaces.maximize`.
    """

    hints: Array
    closed_form: Objective | None = None
    to_value: Callable[[Array], Array] = np.asarray
    second_order: SecondOrder | None = None
    rough: bool = False


class Guided(ABC):
    """An acquisition function that can help its own search."""

    @abstractmethod
    def search_guide(self, q: int) -> Guide:
        """For a search of `q` settings at once."""


def _guide(acqf: AcquisitionFunction, q: int, region: Region) -> Guide:
    guide = acqf.search_guide(q) if isinstance(acqf, Guided) else Guide(np.empty((0, len(region.lower))))
    # Within nonlinear constraints, SLSQP from every start takes ten times as long as the one search.
    return replace(guide, rough=True) if region.nonlinear and q == 1 else guide


class Search:
    """Searches one region. The bounds, fixed features and linear constraints of a call narrow it further."""

    def __init__(self, region: Region, like: Tensor, starts: Tensor | None) -> None:
        self.region, self.like, self.starts = region, like, starts
        self.bounds = region.bounds.to(like)
        self._bounds = [side.tobytes() for side in as_array(self.bounds)]

    def _narrowed(
        self,
        lower: Tensor | None,
        upper: Tensor | None,
        fixed: Mapping[int, Any] | None,
        inequalities: Constraints,
        equalities: Constraints,
    ) -> Region:
        region, d = self.region, len(self.region.lower)
        limits = [
            None if given is None or as_array(given).tobytes() == own else as_array(given).copy()
            for given, own in zip((lower, upper), self._bounds, strict=True)
        ]
        if not (fixed or inequalities or equalities) and limits[0] is None and limits[1] is None:
            return region
        low, high = (np.full(d, side * np.inf) if x is None else x for x, side in zip(limits, (-1, 1), strict=True))
        for j, value in (fixed or {}).items():
            low[j] = high[j] = float(value)
        rows, floors = [], []
        for sign, constraints in ((1, inequalities), (1, equalities), (-1, equalities)):
            for indices, coefficients, floor in constraints or ():
                if indices.dim() != 1:
                    raise InputError("A space cannot honour a constraint between the settings of a batch.")
                rows.append(sign * np.bincount(indices.cpu().numpy() % d, as_array(coefficients), d))
                floors.append(sign * float(floor))
        return region.within(low, high, np.reshape(rows, (-1, d)), np.array(floors))

    def _tensor(self, region: Region, S: Array) -> Tensor:
        allowed = region.repair(S, self.like.dtype) if region.repair_suffices else region.allowed(S)
        X = torch.from_numpy(allowed).to(self.like)
        if X.dtype == torch.float64:
            return X
        rounded = as_array(X)
        outside = ((rounded > region.upper) * -1.0 + (rounded < region.lower)) * region.free
        return torch.nextafter(X, X + torch.from_numpy(outside * region.unit).to(X))

    def initial_conditions(
        self,
        acq_function: AcquisitionFunction,
        bounds: Tensor,
        q: int,
        num_restarts: int,
        raw_samples: int,
        fixed_features: Mapping[int, Any] | None = None,
        inequality_constraints: Constraints = None,
        equality_constraints: Constraints = None,
        **unused: Any,
    ) -> Tensor:
        """The `num_restarts x q x d` most promising of random settings, hints and the user's starts."""
        if unknown := unused.keys() - {"options"}:
            raise InputError(f"optimize_acqf has no option {listing(unknown)}.")
        region = self._narrowed(bounds[0], bounds[1], fixed_features, inequality_constraints, equality_constraints)
        rows = acq_function.get_augmented_q_batch_size(q) if isinstance(acq_function, OneShotAcquisitionFunction) else q
        guide = _guide(acq_function, rows, region)
        # Without a closed form there is no warm-up, and more samples have to make up for it.
        count = max(raw_samples if guide.closed_form else 8 * raw_samples, num_restarts)
        given = guide.hints if self.starts is None else np.concatenate([guide.hints, as_array(self.starts)])
        if guide.rough and rows == 1:
            return self._explored(region, acq_function, region.allowed(given), count)[:num_restarts]
        S = region.sample(count + len(given), rows)
        # The optimum is most often on the surface, but need not be.
        inner = S[:count:4]
        inner -= (inner - region.anchor) * (np.arange(len(inner)) * (0.95 / max(len(inner) - 1, 1)))[:, None, None] ** 2
        S[count:, 0] = region.repair(given)
        if guide.closed_form is not None:
            # After a few steps, the starts' ranking says which hill is the highest.
            steps = _SHORT_WARM_UP if guide.second_order and region.is_whole_ball else _WARM_UP
            S, values, _settled = climb(region, guide.closed_form, S, steps, 0.0)
        else:
            with torch.no_grad():
                parts = self._tensor(region, S).split(_BATCH)
                values = as_array(torch.cat([acq_function(part).reshape(-1) for part in parts]))
        return self._tensor(region, S[np.argsort(-values, kind="stable")[:num_restarts]])

    def _explored(self, region: Region, acqf: AcquisitionFunction, hints: Array, count: int) -> Tensor:
        """Start rounds from `count` settings, half of them around the hints. Returns `k x 1 x d`, their ends first."""

        def judge(X: Tensor) -> Scores:
            return Scores.unlimited(acqf(X)[:, None])

        starts = self._tensor(region, np.vstack([hints, around(region, hints, count // 2), region.sample(count // 2)]))
        at_starts = judged(judge, starts[:, None])
        leaders = explore(region, judge, starts, at_starts, QUICK)
        return torch.cat([leaders, starts[at_starts.order()[len(leaders) :]]])

    def candidates(
        self,
        initial_conditions: Tensor,
        acquisition_function: AcquisitionFunction,
        lower_bounds: Tensor | None = None,
        upper_bounds: Tensor | None = None,
        options: Mapping[str, Any] | None = None,
        fixed_features: Mapping[int, Any] | None = None,
        inequality_constraints: Constraints = None,
        equality_constraints: Constraints = None,
        nonlinear_inequality_constraints: Any = None,
        **_: Any,
    ) -> tuple[Tensor, Tensor]:
        """Climb from `r x q x d` starts. Returns feasible settings of that shape, and their `r` values."""
        if nonlinear_inequality_constraints:
            raise InputError("A space cannot honour nonlinear_inequality_constraints: call optimize_acqf without it.")
        region = self._narrowed(
            lower_bounds, upper_bounds, fixed_features, inequality_constraints, equality_constraints
        )
        starts = region.repair(as_array(initial_conditions).reshape(-1, *initial_conditions.shape[-2:]))
        guide = _guide(acquisition_function, starts.shape[1], region)
        closed_form, options, settled = guide.closed_form, options or {}, False
        if guide.rough and "ftol" not in options:
            return self._with_best_polished(region, acquisition_function, starts, options.get("maxiter", QUICK.calls))
        if closed_form is not None and region.is_ball and region.max_active is None and "ftol" not in options:
            if guide.second_order and region.is_whole_ball:
                starts, values, settled = descend(guide.second_order, starts, region.radius, _STEPS, _NEWTON_SETTLED)
            else:
                starts, values, settled = climb(region, closed_form, starts, _STEPS, _SETTLED)
        if not settled:
            objective = closed_form or by_autograd(acquisition_function, self.like)
            limits = {"tolerance": options.get("ftol", 1e-5), "maxiter": options.get("maxiter", 200)}
            starts, values = ascend(region, objective, starts, **limits)
        return self._tensor(region, starts), torch.from_numpy(guide.to_value(values)).to(self.like)

    @torch.no_grad()
    def _with_best_polished(
        self, region: Region, acqf: AcquisitionFunction, starts: Array, calls: int
    ) -> tuple[Tensor, Tensor]:
        """The `r x q x d` starts and their `r` values, after a short polish of the best."""
        X = self._tensor(region, starts).clone()
        values = acqf(X).nan_to_num(-torch.inf)
        best = int(values.argmax())
        way = self._tensor(region, as_array(polished(region, acqf, X[best, None], region.grid.levers, calls)))
        values[best], end = acqf(way).nan_to_num(-torch.inf).max(0)
        X[best] = way[end]
        return X, values
