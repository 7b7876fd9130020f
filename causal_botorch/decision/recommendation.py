"""What to apply in the end, and how sure that is."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd
from torch import Tensor

from .. import validation
from ..definition.levers import Setting
from ..definition.observations import index_of
from ..errors import InputError
from .actions import ActionEstimate, interval
from .case import Case
from .measured import Measured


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
        """The predicted distance to the target: what the levers are not expected to close."""
        return float(self._estimate.distance(self._row[None]))

    @cached_property
    def expected_distance(self) -> float:
        """The root mean square of the true distance, by all that the model knows and by any lack of its fit."""
        plain, misfit = self._estimate.expected_distance(), self._misfit
        return plain if misfit is None else (plain**2 + float(misfit @ self._case.target.weight.square())) ** 0.5

    def probability_within(self, distance: float) -> float:
        """The chance that the true mean under `setting` is at most this far from the target."""
        if (limit := validation.number("distance", distance)) < 0:
            raise InputError(f"distance must not be negative, got {limit:g}.")
        distances, weights = self._distance_draws
        return float(weights[distances <= limit].sum() / weights.sum())

    @cached_property
    def is_leap(self) -> bool:
        """Whether `setting` is untried, and may well be far worse than one that was measured. If so, measure it.

        That is, the model lacks fit, or gives a chance of 1 in 20 that it is twice as far from the target.
        """
        measured, case = self._measured, self._case
        if (measured.settings == self._row).all(-1).any():
            return False
        least = measured.least_distance(case.target, case.beliefs)
        return measured.lacks_fit or (least < math.inf and self.probability_within(2 * least) < 0.95)

    @cached_property
    def _measured(self) -> Measured:
        return self._measure()

    @cached_property
    def _misfit(self) -> Tensor | None:
        return self._measured.misfit(self._case.beliefs)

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
        distance, and "probability_best".
        """
        estimate = self._estimate
        if not isinstance(estimate, ActionEstimate):
            return None
        actions, (lower, upper) = self._case.domain.by_label, interval(*estimate.draws)
        columns = {
            "setting": list(map(dict, actions.values())),
            "distance": estimate.distances.cpu().numpy(),
            "lower": lower,
            "upper": upper,
            "probability_best": estimate.odds.cpu().numpy(),
        }
        return pd.DataFrame(columns, index=pd.Index(actions, name="action")).iloc[estimate.ranking]

    def __repr__(self) -> str:
        applied = sorted(((name, dose) for name, dose in self.setting.items() if dose), key=lambda item: -abs(item[1]))
        shown = [f"{name!r}: {dose:.3g}" for name, dose in applied[:8]] + ["..."] * (len(applied) > 8)
        return (
            f"Recommendation(setting={{{', '.join(shown)}}}, distance={self.distance:.3g}, "
            f"expected_distance={self.expected_distance:.3g}{', is_leap=True' * self.is_leap})"
        )
