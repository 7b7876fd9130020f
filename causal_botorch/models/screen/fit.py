"""The variances of a screen's effects, chosen by their evidence, and the levers' efficacies.

In coordinates in which a sample's noise is standard, the mean under doses `x` in block `b` is

    level + sum_l x_l efficacy_l label_l + sum_f feature_f(x, b) effect_f,    effect_f ~ N(0, v_f Omega).

The features are each dose, any treatment at all, each distinct setting and each block. `Omega` is the identity,
but for a gain along each of a few programmes. So each direction has a Gaussian process over the groups, and one
eigendecomposition serves them all.
"""

from statistics import NormalDist
import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .noise import spikes

# The levers' shared efficacy, give or take. One lever's differs from it by a share of it, plus a little.
_EFFICACY, _EFFICACY_ERROR, _OWN_SHARE, _OWN_FLOOR = 0.8, 0.4, 0.25, 0.03
# Labels are often too strong, but seldom all the wrong way round. That has this share of its Gaussian probability.
_REVERSED = 0.02
# Before any data: a lever's variance off its label, and that of any treatment and of one setting as a share of it.
_OFF_TARGET, _NOT_ADDITIVE = 0.01, 0.1
# With no replicates, noise is taken to be this share of the actions' variance.
_UNSEEN_NOISE = 0.1
# The weights of those guesses, each as a number of values.
_LEVEL_WEIGHT, _LEVER_WEIGHT, _PART_WEIGHT, _BLOCK_WEIGHT, _OWN_WEIGHT, _GAIN_WEIGHT = 1.0, 30.0, 30.0, 0.5, 3.0, 20.0
_ROUNDS_BEFORE_PROGRAMMES, _ROUNDS_AFTER = 4, 8


@dataclass(frozen=True)
class Fit:
    """The posterior for given variances, over `r` contrasts, `f` features, `t` applied levers and `c` programmes.

    Attributes:
        design: `r x f`. The features are the `t` doses, any treatment, the settings and the blocks.
        kinds: For each feature, which of `t + 3` variances it has: each dose its own, and one for each other kind.
        values: `r x p`.
        labels: `t x p`.
        by_kind: Those variances.
        off_target: The variance about which the doses' lie, which is that of a lever that was never applied.
        noise: The variance of a contrast, which is 1 if replicates tell it.
        programmes: `p x c`, orthonormal.
        gains: `c + 1` values of `Omega`: along each programme, and last in all other directions.
        efficacy_spread: The prior variance of a lever's efficacy about the shared one.
        efficacy_prior: The mean and variance of a Gaussian that stands in for the shared one's prior.
    """

    design: Tensor
    kinds: Tensor
    values: Tensor
    labels: Tensor
    by_kind: Tensor
    off_target: float
    noise: float
    programmes: Tensor
    gains: Tensor
    efficacy_spread: float
    efficacy_prior: tuple[float, float] = _EFFICACY, _EFFICACY_ERROR**2

    @cached_property
    def variances(self) -> Tensor:
        """The `f` values of `v`."""
        return self.by_kind[self.kinds]

    @property
    def departure(self) -> float:
        """The variance of one setting's departure from the sum of its levers."""
        return float(self.by_kind[-2])

    @cached_property
    def _eigen(self) -> tuple[Tensor, Tensor]:
        values, vectors = torch.linalg.eigh(self.design * self.variances @ self.design.mT)
        return values.clamp_min(0), vectors

    def rotate(self, rows: Tensor) -> Tensor:
        """Turn `... x r x m` contrasts into independent ones."""
        return self._eigen[1].mT @ rows

    @cached_property
    def rotated(self) -> Tensor:
        """The `r x f` design, of contrasts that are independent."""
        return self.rotate(self.design)

    @cached_property
    def precisions(self) -> Tensor:
        """Those contrasts' `r x (c + 1)` precisions."""
        return 1 / (self.noise + self._eigen[0][:, None] * self.gains)

    def scaled(self, rows: Tensor, factors: Tensor) -> Tensor:
        """Multiply `... x p` rows by `... x (c + 1)` factors: along each programme, and in all other directions."""
        along = rows @ self.programmes * (factors[..., :-1] - factors[..., -1:])
        return (along @ self.programmes.mT).addcmul_(rows, factors[..., -1:])

    @cached_property
    def _rotated_values(self) -> Tensor:
        return self.rotate(self.values)

    @cached_property
    def efficacies(self) -> tuple[Tensor, Tensor]:
        """The mean and covariance of `t + 1` efficacies: each applied lever's, and last the shared one."""
        t, h = len(self.labels), self.precisions
        doses, along = self.rotated[:, :t], self.labels @ self.programmes
        gram = (doses.mT * h[:, -1] @ doses) * (self.labels @ self.labels.mT)
        through = (doses[:, None] * along.mT * (h[:, -1:] - h[:, :-1]).clamp_min(0).sqrt()[..., None]).flatten(0, 1)
        pull = (doses.mT @ self.scaled(self._rotated_values, h) * self.labels).sum(-1)
        center, variance = self.efficacy_prior
        prior = torch.full((t + 1, t + 1), variance, dtype=h.dtype)
        prior.diagonal()[:t] += self.efficacy_spread
        data = torch.constant_pad_nd(gram - through.mT @ through, (0, 1, 0, 1))
        covariance = torch.linalg.inv(torch.linalg.inv(prior) + data)
        step = covariance @ (torch.constant_pad_nd(pull, (0, 1)) - center * data.sum(-1))
        return center + step, covariance

    @cached_property
    def misses(self) -> Tensor:
        """The `r x p` independent contrasts, less what the labels explain."""
        return self._rotated_values - self.rotated[:, : len(self.labels)] * self.efficacies[0][:-1] @ self.labels

    @cached_property
    def weighted(self) -> Tensor:
        """Those times their precisions."""
        return self.scaled(self.misses, self.precisions)

    def with_programmes(self, known: Tensor) -> "Fit":
        """With `p x c` known directions, and those in which the misses vary more than this fit, of none, allows."""
        rows = self.misses * self.precisions.sqrt()
        along = rows @ known
        vectors, variances, rest = spikes(rows - along @ known.mT, len(rows), len(rows))
        room = len(known) - known.shape[1] - 1
        variances = torch.cat([along.square().mean(0), variances[:room]])
        # Of a contrast's variance, only the share that is signal grows with the gain.
        signal = max(float((1 - self.noise * self.precisions).mean()), 1e-3)
        others = max(1 + (rest - 1) / signal, 0.05)
        return replace(
            self,
            programmes=torch.cat([known, vectors[:, :room]], 1),
            gains=torch.cat([((1 + (variances - 1) / signal) / others).clamp_min(1), self.gains]),
            by_kind=self.by_kind * others,
            off_target=self.off_target * others,
        )

    def improved(self, guess: float) -> "Fit":
        """After a step of MacKay's fixed point: a variance is its effects' squares over how many the data settle.

        Inverse-gamma priors tie each to `off_target`, and that to a `guess` of it over all directions.
        """
        t, (p, c), v = len(self.labels), self.programmes.shape, self.variances
        total_gains = self.gains * v.new_tensor([1] * c + [p - c])
        rooted, unit = self.scaled(self.weighted, self.gains.sqrt()), p / float(total_gains.sum())
        parts = (
            (self.rotated * (rooted @ rooted.mT @ self.rotated)).sum(0) * v.square(),
            self.precisions @ total_gains @ self.rotated.square() * v,
        )
        squares, settled = (torch.zeros_like(self.by_kind).index_add(0, self.kinds, part) for part in parts)
        # In logs, and with a cap on each lever's say, since levers differ by orders of magnitude.
        say = settled[:t] * _LEVER_WEIGHT / (settled[:t] + _LEVER_WEIGHT)
        logs = (squares / settled.clamp_min(1e-300))[:t].clamp_min(1e-3 * self.off_target).log()
        level = math.exp((say @ logs + _LEVEL_WEIGHT * math.log(guess * unit)) / (say.sum() + _LEVEL_WEIGHT))
        centers = v.new_tensor([level] * t + [_NOT_ADDITIVE * level] * 2 + [unit])
        weights = v.new_tensor([_LEVER_WEIGHT] * t + [_PART_WEIGHT] * 2 + [_BLOCK_WEIGHT])
        return replace(
            self,
            by_kind=(squares + weights * centers) / (settled + weights),
            off_target=level,
            gains=torch.cat([self._improved_gains(), self.gains[-1:]]),
            efficacy_spread=self._improved_spread(),
            efficacy_prior=self._improved_prior(),
        )

    def _improved_gains(self) -> Tensor:
        signal, gains = self._eigen[0], self.gains[:-1]
        squares = signal @ (self.weighted @ self.programmes).square() * gains.square()
        return ((squares + _GAIN_WEIGHT) / (signal @ self.precisions[:, :-1] * gains + _GAIN_WEIGHT)).clamp_min(1)

    def _improved_prior(self) -> tuple[float, float]:
        """By expectation propagation: the Gaussian that gives the posterior the moments that the true prior would."""
        (center, width), (mean, covariance) = self.efficacy_prior, self.efficacies
        precision = max(1 / float(covariance[-1, -1]) - 1 / width, 0.0)
        pull = float(mean[-1] / covariance[-1, -1]) - center / width
        std = (precision + _EFFICACY_ERROR**-2) ** -0.5
        z = (pull + _EFFICACY / _EFFICACY_ERROR**2) * std
        ratio = (1 - _REVERSED) * NormalDist().pdf(z) / (_REVERSED + (1 - _REVERSED) * NormalDist().cdf(z))
        total = std**-2 / min(1 - ratio * (z + ratio), 1.0)
        return (std * (z + ratio) * total - pull) / (total - precision), 1 / (total - precision)

    def _improved_spread(self) -> float:
        mean, covariance = self.efficacies
        left = (covariance.diagonal() - 2 * covariance[-1] + covariance[-1, -1])[:-1] / self.efficacy_spread
        squares = (mean[:-1] - mean[-1]).square().sum() + _OWN_WEIGHT * (_OWN_FLOOR**2 + (_OWN_SHARE * mean[-1]) ** 2)
        return float(squares / ((1 - left).sum() + _OWN_WEIGHT))


def fitted(design: Tensor, values: Tensor, labels: Tensor, blocks: int, factors: Tensor | None) -> Fit:
    """The fit whose variances the evidence chooses. See `Fit` for the first arguments.

    Args:
        blocks: How many of the last features are blocks.
        factors: The `p x c` directions in which replicates vary together, or None if there are no replicates.
    """
    (t, p), none = labels.shape, values.new_empty(labels.shape[1], 0)
    guess, noise = (1.0, _UNSEEN_NOISE) if factors is None else (_OFF_TARGET, 1.0)
    excess = float(values.square().sum() - noise * values.numel())
    level = max(guess, excess / p / max(float(design[:, :t].square().sum()), 1.0))
    kinds = torch.arange(design.shape[1]).clamp_max(t + 1)
    kinds[-blocks:] = t + 2
    by_kind = design.new_tensor([level] * t + [_NOT_ADDITIVE * level] * 2 + [1.0])
    fit = Fit(design, kinds, values, labels, by_kind, level, noise, none, values.new_ones(1), _OWN_SHARE**2)
    for step in range(_ROUNDS_BEFORE_PROGRAMMES + _ROUNDS_AFTER if len(design) else 0):
        if step == _ROUNDS_BEFORE_PROGRAMMES:
            fit = fit.with_programmes(none if factors is None else factors)
        fit = fit.improved(guess)
    return fit
