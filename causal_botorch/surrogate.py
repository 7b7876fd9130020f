"""Which mechanisms a campaign uses for its data so far, and why."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .blocks import screen_of
from .decision.case import Case
from .decision.measured import Measured
from .decision.screen import ScreenEstimate
from .definition.observations import Observation, stacked
from .diagnostics.lack_of_fit import LackOfFit, can_test, significant
from .discovery.unknown import UnknownGraph
from .fitting import curved_model, updated
from .models.base import CausalModel
from .models.by_setting import BySetting, distinct
from .models.curved.model import DAGGPModel
from .models.screen.belief import Screen
from .problem import Problem, Resolved
from .spaces.pool import Pool
from .validation import listing

# The chance that a linear system is found to lack fit at one look. A campaign looks at every step.
_FALSE_ALARM = 0.001
# The test and the comparison with measured means use about this many rows, so that a step does not grow with them.
_ROWS, _LEAST_ROWS_EACH = 5000, 50


@dataclass(frozen=True, eq=False)
class Surrogate:
    """The choice, which follows from the data alone.

    Attributes:
        given: The campaign's own model: the linear one, unless the problem asks for the curved one.
        observations: Those that it has, from which any blocks' offsets are taken off.
        as_measured: The same with their offsets.
        held_by: Why the campaign's method keeps "auto" to the linear model, if it does.
        has_own_prior: Whether the prior is this package's to choose.
    """

    problem: Problem
    resolved: Resolved
    given: CausalModel
    observations: tuple[Observation, ...]
    as_measured: tuple[Observation, ...]
    held_by: str | None
    has_own_prior: bool

    @cached_property
    def _distinct(self) -> tuple[Tensor, Tensor]:
        rows = [seen.setting for seen in self.observations]
        if not rows:
            return self.resolved.levers.row({})[None][:0], torch.empty(0, dtype=torch.long)
        return distinct(torch.stack(rows))

    @property
    def settings(self) -> Tensor:
        """The `k x d` distinct settings that were observed."""
        return self._distinct[0]

    @cached_property
    def counts(self) -> Tensor:
        """The `k` numbers of samples under those settings."""
        settings, position = self._distinct
        sizes = settings.new_tensor([seen.size for seen in self.observations])
        return settings.new_zeros(len(settings)).index_add(0, position, sizes)

    @cached_property
    def _obstacle(self) -> str | None:
        """Why the curved model cannot be used."""
        problem, levers = self.problem, self.resolved.levers
        if problem.mechanisms == "linear":
            return "Linear mechanisms were asked for."
        if isinstance(problem.graph, UnknownGraph):
            return "Curved mechanisms need a known graph."
        if isinstance(problem.space, Pool) and not len(levers.sites[0]):
            return "A pool keeps the linear model, unless curved mechanisms are asked for."
        # Only the distinct settings count, but most campaigns need not count them.
        count = len(self.settings) if len(self.observations) > DAGGPModel.MOST_SETTINGS else 0
        return self.held_by or DAGGPModel.beyond_limits(len(levers.variables), len(levers), count)

    @property
    def _starts_curved(self) -> bool:
        return bool(self.problem.learn_effects) and not isinstance(self.problem.space, Pool)

    @cached_property
    def is_curved(self) -> bool:
        if self.problem.mechanisms == "curved":
            return True
        return self._obstacle is None and (self._starts_curved or bool(self.misfits))

    @property
    def reason(self) -> str:
        if self.problem.mechanisms == "curved":
            return "Curved mechanisms were asked for."
        if self.is_curved and self._starts_curved:
            return "The levers' effects are learned over a range of doses, where they need not be straight lines."
        finding = f"Straight lines do not fit the means of {listing(self.misfits)}." if self.misfits else None
        return " ".join(filter(None, [self._obstacle, finding])) or "The data do not contradict straight lines."

    @property
    def advice(self) -> str | None:
        """What the model check says after naming a lack of fit. None if that is expected."""
        if self.problem.mechanisms == "curved" or (self.is_curved and self._starts_curved):
            return None
        if self.is_curved:
            return "Curved mechanisms are in use, and allow for this."
        return f"{self._obstacle or ''} The linear model is in use, so measure the recommendation.".lstrip()

    @cached_property
    def model(self) -> CausalModel:
        if self.problem.mechanisms == "curved" or not self.is_curved:
            return self.given
        model = curved_model(self.problem, self.resolved)
        return updated(model, list(self.observations)) if self.observations else model

    @cached_property
    def _some_rows(self) -> tuple[Tensor, Tensor, Tensor]:
        most = max(_LEAST_ROWS_EACH, _ROWS // max(1, len(self.observations)))
        return stacked([seen.thinned(most) for seen in self.observations] or [Observation.empty(self.resolved.levers)])

    @cached_property
    def misfits(self) -> list[Hashable]:
        """The variables whose means contradict the linear model, the worst first."""
        if len(self.observations) < 2 or self.problem.mechanisms == "curved":
            return []
        belief, learned = self.given.beliefs[0][1], bool(self.problem.learn_effects)
        if not can_test(belief.dag, len(belief.levers) * learned, len(self.observations)):
            return []
        data = BySetting.of(belief.dag, belief.levers, *self._some_rows)
        return significant(belief.dag, LackOfFit(data, belief, learn_effects=learned).overall(), _FALSE_ALARM)

    @cached_property
    def screen(self) -> Screen | None:
        """The belief by which a pool's actions are judged, if it is not the model's own."""
        problem, observations = self.problem, self.as_measured
        is_screen = isinstance(problem.space, Pool) and problem.learn_effects and self.resolved.target.is_plain
        if not (is_screen and self.has_own_prior) or self.is_curved or sum(len(seen.rows) for seen in observations) < 2:
            return None
        return screen_of(self.resolved, observations, self.given)

    @cached_property
    def _estimates(self) -> dict[int, ScreenEstimate]:
        return {}

    def screen_estimate(self, case: Case, seed: int) -> ScreenEstimate:
        """Of a pool, by `screen`. Its draws are costly, so suggestions and the recommendation share them."""
        assert self.screen is not None
        estimate = ScreenEstimate(case.beliefs, case.solver, True, seed, self.screen, self.resolved.target_samples)
        return self._estimates.setdefault(seed, estimate) if case.space is self.problem.space else estimate

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The `k x p` posterior means at `k x d` settings, and their variances."""
        if self.screen is not None:
            means = self.screen.at(X)
            return means.mean, means.std.square()
        posterior: Any = self.model.posterior(X[:, None])
        return posterior.mean[:, 0], posterior.variance[:, 0]

    def measured(self) -> Measured:
        return Measured.of(*self._some_rows, lacks_fit=not self.is_curved and bool(self.misfits))
