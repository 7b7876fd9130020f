"""Whether single samples show that a mechanism is no straight line in its parents."""

import math
from typing import NamedTuple

import scipy.special
import torch
from torch import Tensor

from .by_setting import means_by

# Each parent gets up to so many waves, as long as there are so many samples to spare for each.
_MOST_WAVES = 6
_SAMPLES_FOR_A_TERM = 10
# A parent's scatter within experiments counts as much of its range from this share of its variance on.
_LEAST_SCATTER = 0.25
# What is left of an exact straight line is under this share of the variance, also after a pass through float32.
_ROUNDING = 1e-9


class Deviations(NamedTuple):
    """`n` samples of a variable that was not held, with all its `h` parents, in experiments with several samples.

    Attributes:
        parents: `n x h` values.
        values: The `n` of the variable.
        position: The `n` labels of their experiments, from 0.
    """

    parents: Tensor
    values: Tensor
    position: Tensor

    @property
    def dof(self) -> int:
        """The degrees of freedom of the scatter within the experiments."""
        return len(self.values) - len(self.position.unique())

    def widely_scattered(self) -> "Deviations":
        """These samples if some parent's scatter is much of its range, and otherwise those of the largest experiment.

        A slight scatter about many different means shows little of a curve that those means do not. Such a variable is
        left to a Gaussian process, which can also make up for a missing edge.
        """
        within = self.centered(self.parents).square().sum(0)
        total = (self.parents - self.parents.mean(0)).square().sum(0)
        if (within > _LEAST_SCATTER * total).any():
            return self
        is_largest = self.position == self.position.mode().values
        return Deviations(*(column[is_largest] for column in self))

    def centered(self, columns: Tensor) -> Tensor:
        """`n x c` columns less their means in each experiment."""
        return means_by(self.position, int(self.position.max()) + 1, columns, torch.ones_like(columns[:, :1]))[2]


def p_value_of_line(samples: Deviations, least_share: float = 0.0) -> float:
    """Test a straight line against curves, on the scatter within experiments alone. It is 1 if no curve matters.

    It is a score test with White's (1980) variance, so noise that is uneven or has long tails raises no false alarm.
    A curve that adds less than `least_share` of the variable's variance to the line does not matter.
    """
    h = samples.parents.shape[1]
    waves = min(_MOST_WAVES, (samples.dof // _SAMPLES_FOR_A_TERM - 1) // h)
    if waves < 1:
        return 1.0
    parents = samples.centered(samples.parents)
    values = samples.centered(samples.values[:, None])
    line = _fitted(parents, values)
    residuals = values - line
    if residuals.square().sum() <= _ROUNDING * values.square().sum():
        return 1.0

    # Waves in the ranks are bounded, and spread evenly over the samples. The products carry interactions.
    ranks = torch.searchsorted(samples.parents.mT.sort().values.contiguous(), samples.parents.mT.contiguous()).mT
    angles = math.pi * (ranks.to(values) + 0.5) / len(values)
    terms = (angles[..., None] * torch.arange(2, waves + 2).to(values)).cos().flatten(1)
    first, second = torch.triu_indices(h, h, 1)
    terms = samples.centered(torch.cat([terms, angles[:, first].cos() * angles[:, second].cos()], -1))
    terms = terms - _fitted(parents, terms)
    if _fitted(terms, residuals).square().sum() < least_share * values.square().sum():
        return 1.0
    statistic = _fitted(terms * residuals, torch.ones_like(values)).square().sum()
    return float(scipy.special.chdtrc(terms.shape[1], float(statistic)))


def _fitted(columns: Tensor, values: Tensor) -> Tensor:
    """The least-squares fit of `n x c` values on `n x m` columns, which may be constant or collinear."""
    columns = torch.nn.functional.normalize(columns, dim=0, eps=1e-300)
    gram = columns.mT @ columns + 1e-10 * torch.eye(columns.shape[1]).to(columns)
    return columns @ torch.linalg.solve(gram, columns.mT @ values)
