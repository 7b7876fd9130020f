"""What to apply in the end, and how sure that is."""

import math
from collections.abc import Callable, Collection, Hashable
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .. import validation
from ..definition.levers import Setting
from ..definition.observations import index_of
from ..errors import InputError
from .estimate import Estimate, interval
from .feasibility import keeps_limits
from .measured import Measured
from .problem import DecisionProblem

# An untried setting is a leap if it has this chance of being over this many times as far as the best tried one.
_LEAP_RISK = 0.05
_LEAP_FACTOR = 2
# With an objective it is also a leap if its interval is wider than this share of the range of the measured values.
_LEAP_WIDTH = 0.5
# The error of the control's mean is estimated from this many draws.
_CONTROL_DRAWS = 128
# The most levers in a recommendation's repr.
_MOST_SHOWN = 8


class Predicted(float):
    """A predicted value, with the ends `lower` and `upper` of its 95% interval."""

    lower: float
    upper: float

    def __repr__(self) -> str:
        return f"{self:.4g} ({self.lower:.4g} to {self.upper:.4g})"

    __str__ = float.__repr__


class Recommendation:
    """The best setting given the data so far, from `Campaign.recommend`. Later data do not change it."""

    def __init__(
        self,
        problem: DecisionProblem,
        estimate: Estimate,
        measured: Callable[[], Measured],
        success: Callable[[Tensor], Tensor],
        unknown: Collection[Hashable] = (),
    ) -> None:
        self._unknown = unknown
        self._problem = problem
        self._estimate = estimate
        self._measure = measured
        self._success = success
        self._row = estimate.setting

    @property
    def setting(self) -> Setting:
        """`{lever: dose}`, inside the space. An action of a pool lists only the levers that it applies.

        It has the contexts that were given, and not those over which it is the best on average.
        """
        setting = self._problem.domain.named(self._problem.levers, self._row)
        return {name: value for name, value in setting.items() if name not in self._unknown}

    @cached_property
    def distance(self) -> float:
        """The predicted distance to the target: what the levers are not expected to close. NaN with no values.

        In a pool with learned effects, it is the posterior median of the true distance.
        """
        return self._estimate.predicted_distance() if self._problem.target.count else math.nan

    @cached_property
    def expected_distance(self) -> float:
        """The root mean square of the true distance, by all that the model knows and by any lack of its fit."""
        if not self._problem.target.count:
            return math.nan
        plain = self._estimate.expected_distance()
        misfit = self._error_of_distance
        return plain if misfit is None else (plain**2 + float(misfit @ self._problem.target.weight.square())) ** 0.5

    def probability_within(self, distance: float) -> float:
        """The chance that the true mean under `setting` is at most this far from the target.

        Args:
            distance: A Euclidean distance, in the units of the problem's `scale`.

        Returns:
            A probability. Stop experimenting when it is high enough.

        Raises:
            InputError: If the distance is negative, or the target has no values.
        """
        if not self._problem.target.count:
            raise InputError("The target has no values to be near. See objective and probability_feasible.")
        if (limit := validation.number("distance", distance)) < 0:
            raise InputError(f"distance must not be negative, got {limit:g}.")
        distances, weights = self._distance_draws
        return float(weights[distances <= limit].sum() / weights.sum())

    @cached_property
    def objective(self) -> Predicted | None:
        """The weighted sum of what is maximized less what is minimized, as a float with a `lower` and an `upper`.

        Those are the ends of its 95% interval. If nothing is maximized, it is the sum of what is minimized. It is
        None if the target has neither.
        """
        target = self._problem.target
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
        if not self._problem.target.has_limits:
            return 1.0
        means, weights = self._mean_draws
        return float(weights[keeps_limits(self._problem.target, means)].sum() / weights.sum())

    @cached_property
    def probability_of_success(self) -> float:
        """The chance that an experiment at `setting` gives a result. It is 1 while nothing has failed."""
        return float(self._success(self._row[None]))

    @cached_property
    def is_leap(self) -> bool:
        """Whether `setting` is untried, and may well be far worse than one that was measured. If so, measure it.

        An untried setting is a leap if the model lacks fit, or gives a chance of 1 in 20 that it is twice as far from
        the target as the best measured one. With an objective, it is a leap if its interval spans over half the range
        of the measured values, or with no limits reaches below their median.
        """
        measured = self._measured
        problem = self._problem
        if (measured.settings == self._row).all(-1).any():
            return False
        if self.objective is not None:
            return measured.lacks_fit or self._is_doubtful(self.objective)
        if not problem.target.count:
            return measured.lacks_fit
        least = measured.least_distance(problem.target, problem.beliefs)
        return measured.lacks_fit or (
            least < math.inf and self.probability_within(_LEAP_FACTOR * least) < 1 - _LEAP_RISK
        )

    def _is_doubtful(self, objective: Predicted) -> bool:
        target = self._problem.target
        utilities = self._measured.utilities(target)
        if not len(utilities):
            return False
        if objective.upper - objective.lower > _LEAP_WIDTH * (utilities.max() - utilities.min()):
            return True
        # Under limits, the best setting may rightly be worse than most that were measured.
        worst = min(target.sense * objective.lower, target.sense * objective.upper)
        return not target.has_limits and bool(worst < utilities.median())

    @cached_property
    def notes(self) -> list[str]:
        """In a pool with learned effects: that no action is near the target, or that more samples are needed."""
        return self._estimate.notes()

    @cached_property
    def _measured(self) -> Measured:
        return self._measure()

    @cached_property
    def _misfit(self) -> Tensor | None:
        """The `p` variances that add to the model's own error where it lacks fit."""
        return self._measured.misfit(self._problem.beliefs)

    @cached_property
    def _error_of_distance(self) -> Tensor | None:
        """Those variances, with the error of the control's mean where a change is measured from it.

        That error moves the target, and not the mean, so it has no bearing on a limit.
        """
        problem = self._problem
        if not problem.target.relative.any():
            return self._misfit
        control = torch.zeros_like(self._row)[None]
        variance = sum(
            w * belief.pointwise_draws(_CONTROL_DRAWS)(control)[:, 0].var(0) for w, belief in problem.beliefs
        )
        return variance * problem.target.relative + (0.0 if self._misfit is None else self._misfit)

    @cached_property
    def _mean_draws(self) -> tuple[Tensor, Tensor]:
        return self._estimate.mean_draws(self._misfit)

    @cached_property
    def _distance_draws(self) -> tuple[Tensor, Tensor]:
        return self._estimate.distance_draws(self._error_of_distance)

    @cached_property
    def doses(self) -> pd.DataFrame:
        """By lever: "dose", the 95% interval "lower" to "upper" of its best dose, and "probability_needed"."""
        dose = self._row.cpu().numpy()
        lower, upper, needed = self._estimate.dose_intervals()
        columns = {
            "lower": np.minimum(lower, dose),
            "upper": np.maximum(upper, dose),
            "probability_needed": needed.clip(0, 1),
        }
        levers = self._problem.levers
        table = pd.DataFrame({"dose": dose, **columns}, index=index_of(levers.names))
        table.iloc[levers.conditions.is_idle(self._row).numpy(force=True), :3] = math.nan
        hidden = [*levers.context_columns, *levers.switches.values()]
        return table.iloc[np.delete(np.arange(len(levers)), hidden)] if hidden else table

    @cached_property
    def actions(self) -> pd.DataFrame | None:
        """A pool's actions by label, the best first; None in other spaces.

        The columns are "setting", the predicted "distance", the 95% interval "lower" to "upper" of the true
        distance, and "probability_best". With an objective or limits there is also "probability_feasible", and with
        no values the "objective", or the largest "violation" of a limit, takes the distance's place.
        """
        if (table := self._estimate.table()) is None:
            return None
        columns, ranking = table
        actions = self._problem.domain.by_label
        settings = {"setting": list(map(dict, actions.values()))}
        return pd.DataFrame(settings | columns, index=pd.Index(actions, name="action")).iloc[ranking]

    def __repr__(self) -> str:
        levers = self._problem.levers
        optional = {levers.names[j] for j in levers.conditions.columns}
        applied = [item for item in self.setting.items() if item[1] or isinstance(item[1], str) or item[0] in optional]
        applied.sort(key=lambda item: -math.inf if isinstance(item[1], str) else -abs(item[1]))
        shown = [
            f"{name!r}: {value!r}" if isinstance(value, str) else f"{name!r}: {value:.3g}"
            for name, value in applied[:_MOST_SHOWN]
        ]
        if len(applied) > _MOST_SHOWN:
            shown.append("...")
        parts = [f"setting={{{', '.join(shown)}}}"]
        target = self._problem.target
        if target.count:
            parts.append(f"distance={self.distance:.3g}, expected_distance={self.expected_distance:.3g}")
        if target.has_objective:
            parts.append(f"objective={self.objective!r}")
        if target.has_limits:
            parts.append(f"probability_feasible={self.probability_feasible:.2f}")
        if self.probability_of_success < 1:
            parts.append(f"probability_of_success={self.probability_of_success:.2f}")
        if self.is_leap:
            parts.append("is_leap=True")
        return f"Recommendation({', '.join(parts)})"
