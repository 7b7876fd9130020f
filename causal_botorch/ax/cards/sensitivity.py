"""Sobol indices of the model's mean, over the experiment's search space."""

from itertools import combinations
from typing import Any

import numpy as np
import torch
from ax.core.parameter import ChoiceParameter, FixedParameter, Parameter, RangeParameter
from torch import Tensor
from torch.quasirandom import SobolEngine

from ...models.base import predicted
from ..best import weighted_sums
from ..trial_cache import TrialCache

# Each index rests on so many pairs of settings, in which a range takes so many values.
_SAMPLES = 1024
_LEVELS = 64
_SLICE = 2048


@torch.no_grad()
def sensitivities(cache: TrialCache, metric: str, order: str) -> dict[str, float]:
    """By parameter, and for the "second" order by "a & b" too, the share of a metric's variance that it explains.

    As in Ax, the parameters vary independently, whatever the constraints are. A share is negative where the metric
    falls as the parameter rises, and the shares' sizes add up to 1. The estimators are those of Saltelli et al. (2010).
    """
    levels = {name: _levels(one) for name, one in cache.parameter_map.search_space.parameters.items()}
    names = [name for name, values in levels.items() if len(values) > 1]
    A, B = SobolEngine(2 * len(names), scramble=True, seed=0).draw(_SAMPLES, dtype=torch.float64).chunk(2, -1)
    beliefs = cache.plan().model.beliefs

    def values_at(shares: Tensor) -> Tensor:
        by_name = dict(zip(names, shares.flatten(0, -2).mT, strict=True))
        X = cache.parameter_map.rows_among(levels, by_name)
        means = torch.cat([predicted(beliefs, part) for part in X.split(_SLICE)])
        return weighted_sums(cache, means, [{metric: 1.0}]).view(shares.shape[:-1])

    is_swapped = torch.eye(len(names), dtype=torch.bool)[:, None]
    at_A, at_B = both = values_at(torch.stack([A, B]))
    # Row i is the change from A when parameter i alone takes its value from B.
    changes = values_at(B.where(is_swapped, A)) - at_A
    parts = changes.square().mean(-1) / 2 if order == "total" else (changes * (at_B - both.mean())).mean(-1)
    is_ordered = torch.tensor([getattr(cache.parameter_map.search_space[name], "is_ordered", True) for name in names])
    falls = ((changes * (B - A).mT).mean(-1) < 0) & is_ordered
    found = dict(zip(names, (parts.relu() * (1 - 2 * falls.double())).tolist(), strict=True))
    if order == "second":
        pairs = (values_at(A.where(is_swapped, B)) - at_B) @ changes.mT / _SAMPLES
        pairs = ((pairs + pairs.mT) / 2).relu()
        found |= {f"{names[i]} & {names[j]}": float(pairs[i, j]) for i, j in combinations(range(len(names)), 2)}
    total = sum(map(abs, found.values())) or 1.0
    return {name: part / total for name, part in found.items()}


def _levels(parameter: Parameter) -> list[Any]:
    """Values of a parameter that are equally likely. A derived one has none of its own."""
    if parameter.is_disabled:
        return [parameter.default_value]
    if isinstance(parameter, FixedParameter | ChoiceParameter):
        return list(parameter.values) if isinstance(parameter, ChoiceParameter) else [parameter.value]
    if not isinstance(parameter, RangeParameter):
        return []
    spaced = np.geomspace if parameter.log_scale else np.linspace
    return spaced(parameter.lower, parameter.upper, 2 * _LEVELS + 1)[1::2].tolist()
