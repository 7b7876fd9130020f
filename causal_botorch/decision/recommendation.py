"""What to apply in the end, and how sure that is."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .. import validation
from ..definition.levers import Setting
from ..definition.observations import index_of
from ..errors import InputError
from .actions import interval
from .case import Case
from .descent import drawn_systems
from .measured import Measured


class Predicted(float):
    """A predicted value, with the ends `lower` and `upper` of its 95% interval."""

    lower: float
    upper: float

    def __repr__(self) -> str:
        return f"{self:.4g} ({self.lower:.4g} to {self.upper:.4g})"

    __str__ = float.__repr__


class Recommendation:
    """The best setting given the data so far, from `Campaign.recommend`. Later data do not change it."""

    def __init__(self, case: Case, *, shrink: bool, seed: int, measured: Callable[[], Measured]) -> None:
        self._case, self._estimate, self._measure = case, case.estimate(shrink, seed), measured
        self._row = self._estimate.setting

    @property
    def setting(self) -> Setting:
        """`{lever: dose}`, inside the space. An action of a pool lists only the levers that it applies."""
        return self._case.levers.setting(self._row, sparse=self._case.is_pool)

    @cached_property
    def distance(self) -> float:
        """The predicted distance to the target: what the levers are not expected to close. NaN with no values.

        In a pool with learned effects, it is the posterior median of the true distance.
        """
        return self._estimate.predicted_distance() if self._case.target.count else math.nan

    @cached_property
    def expected_distance(self) -> float:
        """The root mean square of the true distance, by all that the model knows and by any lack of its fit."""
        if not self._case.target.count:
            return math.nan
        plain, misfit = self._estimate.expected_distance(), self._misfit
        return plain if misfit is None else (plain**2 + float(misfit @ self._case.target.weight.square())) ** 0.5

    def probability_within(self, distance: float) -> float:
        """The chance that the true mean under `setting` is at most this far from the target."""
        if not self._case.target.count:
            raise InputError("The target has no values to be near. See objective and probability_feasible.")
        if (limit := validation.number("distance", distance)) < 0:
            raise InputError(f"distance must not be negative, got {limit:g}.")
        distances, weights = self._distance_draws
        return float(weights[distances <= limit].sum() / weights.sum())

    @cached_property
    def objective(self) -> Predicted | None:
        """The weighted sum of what is maximized less what is minimized, as a float with a `lower` and an `upper`.

        If nothing is maximized, it is the sum of what is minimized. None if the target has neither.
        """
        target = self._case.target
        if not target.has_objective:
            return None
        means, weights = self._mean_draws
        values = target.sense * target.utility(means)
        result = Predicted(weights @ values)
        result.lower, result.upper = map(float, interval(values, weights))
        return result

    @cached_property
    def probability_feasible(self) -> float:
        """The chance that the true mean under `setting` keeps every limit. It is 1 with no limits."""
        if not self._case.target.has_limits:
            return 1.0
        means, weights = self._mean_draws
        return float(weights[(self._case.target.violations(means) <= 0).all(-1)].sum() / weights.sum())

    @cached_property
    def is_leap(self) -> bool:
        """Whether `setting` is untried, and may well be far worse than one that was measured. If so, measure it.

        That is, the model lacks fit, or gives a chance of 1 in 20 that it is twice as far from the target.
        With an objective, that it is worse than half of the settings that were measured.
        """
        measured, case = self._measured, self._case
        if (measured.settings == self._row).all(-1).any():
            return False
        if self.objective is not None:
            worst = min(case.target.sense * end for end in (self.objective.lower, self.objective.upper))
            return measured.lacks_fit or (not case.target.has_limits and worst < measured.typical_utility(case.target))
        if not case.target.count:
            return measured.lacks_fit
        least = measured.least_distance(case.target, case.beliefs)
        return measured.lacks_fit or (least < math.inf and self.probability_within(2 * least) < 0.95)

    @cached_property
    def notes(self) -> list[str]:
        """In a pool with learned effects: that no action is near the target, or that more samples are needed."""
        return self._estimate.notes()

    @cached_property
    def _measured(self) -> Measured:
        return self._measure()

    @cached_property
    def _misfit(self) -> Tensor | None:
        """The `p` variances that add to the model's own error."""
        case, misfit = self._case, self._measured.misfit(self._case.beliefs)
        if not case.target.relative.any():
            return misfit
        # A change is measured from the control, whose mean has an error too.
        control = torch.zeros_like(self._row)[None]
        variance = sum(w * drawn_systems(belief, 128)(control)[:, 0].var(0) for w, belief in case.beliefs)
        return variance * case.target.relative + (0.0 if misfit is None else misfit)

    @cached_property
    def _mean_draws(self) -> tuple[Tensor, Tensor]:
        return self._estimate.mean_draws(self._misfit)

    @cached_property
    def _distance_draws(self) -> tuple[Tensor, Tensor]:
        return self._estimate.distance_draws(self._misfit)

    @cached_property
    def doses(self) -> pd.DataFrame:
        """By lever: "dose", the 95% interval "lower" to "upper" of its best dose, and "probability_needed"."""
        dose, (lower, upper, needed) = self._row.cpu().numpy(), self._estimate.dose_intervals()
        columns = {
            "lower": np.minimum(lower, dose),
            "upper": np.maximum(upper, dose),
            "probability_needed": needed.clip(0, 1),
        }
        return pd.DataFrame({"dose": dose, **columns}, index=index_of(self._case.levers.names))

    @cached_property
    def actions(self) -> pd.DataFrame | None:
        """A pool's actions by label, the best first; None in other spaces.

        The columns are "setting", the predicted "distance", the 95% interval "lower" to "upper" of the true
        distance, and "probability_best". With an objective or limits there is also "probability_feasible", and with
        no values the "objective", or the largest "violation" of a limit, takes the distance's place.
        """
        if (table := self._estimate.table()) is None:
            return None
        actions, (columns, ranking) = self._case.domain.by_label, table
        settings = {"setting": list(map(dict, actions.values()))}
        return pd.DataFrame(settings | columns, index=pd.Index(actions, name="action")).iloc[ranking]

    def __repr__(self) -> str:
        applied = sorted(((name, dose) for name, dose in self.setting.items() if dose), key=lambda item: -abs(item[1]))
        shown = [f"{name!r}: {dose:.3g}" for name, dose in applied[:8]] + ["..."] * (len(applied) > 8)
        target, parts = self._case.target, [f"setting={{{', '.join(shown)}}}"]
        parts += [f"distance={self.distance:.3g}, expected_distance={self.expected_distance:.3g}"] * bool(target.count)
        parts += [f"objective={self.objective!r}"] * target.has_objective
        parts += [f"probability_feasible={self.probability_feasible:.2f}"] * target.has_limits
        return f"Recommendation({', '.join(parts + ['is_leap=True'] * self.is_leap)})"
