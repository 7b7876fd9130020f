"""What to apply in the end, and how sure that is."""

from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .acquisition.actions import draw_all, probability_best
from .acquisition.aim import Aim
from .acquisition.estimate import best_setting, dose_doubt
from .levers import Setting
from .samples import index_of
from .seeding import seeded
from .spaces.pool import Pool

_LEVEL = 0.95


class Recommendation:
    """The best setting given the data so far, from `Campaign.recommend`. Later data do not change it."""

    def __init__(self, aim: Aim, *, shrink: bool, seed: int) -> None:
        self._aim, self._seed = aim, seed
        self._reachable = shrink and aim.structure.learn_effects
        self._row = aim.choices[self._ranking[0]] if aim.region is None else best_setting(aim, sparse=shrink)

    @property
    def setting(self) -> Setting:
        """`{lever: dose}`, inside the space. An action of a pool lists only the levers that it applies."""
        return self._aim.levers.setting(self._row, sparse=self._aim.region is None)

    @cached_property
    def distance(self) -> float:
        """The predicted distance to the target: what the levers are not expected to close."""
        return float(self._predicted_distance(self._row[None]))

    @cached_property
    def expected_distance(self) -> float:
        """The root mean square distance to the target, with the doubt about the prediction included."""
        aim, X, total = self._aim, self._row[None], 0.0
        if aim.region is None:
            distances, weights = self._draws
            return max(self.distance, float(weights @ distances[:, self._ranking[0]].square()) ** 0.5)
        for weight, belief in aim.components:
            mean = belief.mean(X)
            errors = belief.noise_variance * belief.leverage(mean, X)[0]
            total += weight * float(aim.distance(mean).square() + aim.influence(belief.mean) @ errors)
        return total**0.5

    @cached_property
    def doses(self) -> pd.DataFrame:
        """By lever: "dose", the 95% interval "lower" to "upper" of its best dose, and "probability_needed"."""
        aim, dose = self._aim, self._row.cpu().numpy()
        if aim.region is None:
            lower, upper = _interval(aim.choices, self._odds)
            needed = (self._odds @ (aim.choices != 0).to(self._odds)).cpu().numpy()
        else:
            lower, upper, needed = dose_doubt(aim, _LEVEL)
            lower, upper = lower.clip(aim.region.lower), upper.clip(None, aim.region.upper)
        columns = {
            "lower": np.minimum(lower, dose),
            "upper": np.maximum(upper, dose),
            "probability_needed": needed.clip(0, 1),
        }
        return pd.DataFrame({"dose": dose, **columns}, index=index_of(aim.levers.names))

    @cached_property
    def actions(self) -> pd.DataFrame | None:
        """A pool's actions by label, the best first; None in other spaces.

        The columns are "setting", the predicted "distance", the 95% interval "lower" to "upper" of the true
        distance, and "probability_best".
        """
        aim = self._aim
        if not isinstance(aim.space, Pool):
            return None
        actions = aim.space._actions(aim.levers)
        lower, upper = _interval(*self._draws)
        columns = {
            "setting": list(actions.values()),
            "distance": self._distances.cpu().numpy(),
            "lower": lower,
            "upper": upper,
            "probability_best": self._odds.cpu().numpy(),
        }
        return pd.DataFrame(columns, index=pd.Index(actions, name="action")).iloc[self._ranking]

    def _predicted_distance(self, X: Tensor) -> Tensor:
        return self._aim.distance(torch.stack([w * belief.mean(X) for w, belief in self._aim.components]).sum(0))

    @cached_property
    def _distances(self) -> Tensor:
        return self._predicted_distance(self._aim.choices)

    def _draw(self, *, reachable: bool) -> tuple[Tensor, Tensor]:
        with seeded(self._seed):
            return draw_all(self._aim, reachable=reachable)

    @cached_property
    def _draws(self) -> tuple[Tensor, Tensor]:
        # How far an action is from the target is for its data to say, not for the hope that it gave the target.
        return self._draw(reachable=False)

    @cached_property
    def _odds(self) -> Tensor:
        return probability_best(*(self._draw(reachable=True) if self._reachable else self._draws))

    @cached_property
    def _ranking(self) -> list[int]:
        order = self._distances.argsort(stable=True)
        if self._reachable:
            order = order[self._odds[order].argsort(descending=True, stable=True)]
        return order.tolist()

    def __repr__(self) -> str:
        applied = sorted(((name, dose) for name, dose in self.setting.items() if dose), key=lambda item: -abs(item[1]))
        shown = [f"{name!r}: {dose:.3g}" for name, dose in applied[:8]] + ["..."] * (len(applied) > 8)
        return (
            f"Recommendation(setting={{{', '.join(shown)}}}, distance={self.distance:.3g}, "
            f"expected_distance={self.expected_distance:.3g})"
        )


def _interval(values: Tensor, weights: Tensor) -> np.ndarray:
    tails = [(1 - _LEVEL) / 2, (1 + _LEVEL) / 2]
    return np.quantile(values.cpu().numpy(), tails, axis=0, weights=weights.cpu().numpy(), method="inverted_cdf")
