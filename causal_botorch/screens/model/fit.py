"""The variances of a screen's effects, chosen by their evidence, and the levers' efficacies.

In coordinates in which a sample's noise is standard, the mean under doses `x` in block `b` is

    level + sum_l x_l efficacy_l nominal_l + sum_f feature_f(x, b) effect_f,    effect_f ~ N(0, v_f Omega).

The features are each dose, any treatment at all, each distinct setting and each block. The doses of a combination
are first multiplied by a factor that all combinations share. `Omega` is the identity, but for a gain along each of a
few programmes: directions in which many effects lie. So each direction has a Gaussian process over the groups, and
one eigendecomposition serves them all.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from .held_out import HeldOut, held_out
from .noise import spikes

# The prior mean and standard deviation of the share of their nominal effects that the levers typically have.
_EFFICACY = 0.8
_EFFICACY_ERROR = 0.4
# One lever's efficacy differs from the shared one by this share of it, and a little even if that is zero.
_OWN_SHARE = 0.25
_OWN_FLOOR = 0.03
# Nominal effects are often too strong, but seldom all reversed. That has this share of its Gaussian probability.
_REVERSED = 0.02
# Before any data, a lever's effect beyond its nominal one has this variance, as a share of one sample's noise.
_OFF_TARGET = 0.01
# What all treatments share, and a setting's departure from the sum of its levers, have this share of that variance.
_NOT_ADDITIVE = 0.1
# With no replicates, noise is taken to be this share of the actions' variance.
_UNSEEN_NOISE = 0.1
# With no replicates, each direction keeps this share of the mean gain. It was set on the recorded screens of pairs.
_LEAST_SHARE_OF_MEAN_GAIN = 0.5
# Before any data, a pair does the sum of its levers, give or take this share of it.
_ADDITIVITY_ERROR = 0.3
# A pair does at least half of what one lever does alone, and at most twice the sum of both.
_LEAST_ADDITIVITY = 0.25
_MOST_ADDITIVITY = 2.0
# The evidence for the additivity is probed at this distance to either side, and one step goes at most so far.
_ADDITIVITY_PROBE = 0.1
_ADDITIVITY_STEP = 0.25

# The weights of the priors, each as a number of values. They were set on the recorded screens in the benchmark.
_LEVEL_WEIGHT = 1.0  # Of the guess at the levers' typical variance.
_LEVER_WEIGHT = 30.0  # Of that typical variance, for one lever's own.
_PART_WEIGHT = 30.0  # Of `_NOT_ADDITIVE`.
_BLOCK_WEIGHT = 0.5  # Of an offset as large as one sample's noise.
_OWN_WEIGHT = 3.0  # Of `_OWN_SHARE`.
_GAIN_WEIGHT = 20.0  # Of a gain of 1.

# The fixed point is near enough after so many rounds. The programmes are found from the first rounds' misses.
_ROUNDS = 12
_ROUND_OF_PROGRAMMES = 4
_ROUNDS_OF_ADDITIVITY = (2, 6, 9)

# Floors that keep a variance from collapsing to zero, from which the fixed point would never return.
_LEAST_SIGNAL_SHARE = 1e-3
_LEAST_LEVER_VARIANCE = 1e-3
_LEAST_GAIN_OF_REST = 0.05
_TINY = 1e-300


class Gaussian(NamedTuple):
    """The mean and the covariance of a vector."""

    mean: Tensor
    covariance: Tensor


@dataclass(frozen=True)
class Fit:
    """The posterior for given variances, over `r` contrasts, `f` features, `t` applied levers and `c` programmes.

    Attributes:
        design: `r x f`. The features are the `t` doses, any treatment, the settings and the blocks.
        kinds: For each feature, which of `t + 3` variances it has: each dose its own, and one for each other kind.
        values: The `r x p` contrasts of the groups' means.
        nominal: The `t x p` nominal effects.
        by_kind: The `t + 3` variances.
        off_target: The variance about which the doses' lie, which is that of a lever that was never applied.
        noise: The variance of a contrast, which is 1 if replicates tell it.
        programmes: `p x c` orthonormal directions.
        gains: `c + 1` values of `Omega`: along each programme, and last in all other directions.
        held_out: What the programmes leave of effects that are hidden from them.
        efficacy_spread: The prior variance of a lever's efficacy about the shared one.
        efficacy_prior: The mean and variance of a Gaussian that stands in for the shared one's prior.
        additivity: The share of the sum of two levers' effects that they have together.
    """

    design: Tensor
    kinds: Tensor
    values: Tensor
    nominal: Tensor
    by_kind: Tensor
    off_target: float
    noise: float
    programmes: Tensor
    gains: Tensor
    held_out: HeldOut
    efficacy_spread: float = _OWN_SHARE**2
    efficacy_prior: tuple[float, float] = (_EFFICACY, _EFFICACY_ERROR**2)
    additivity: float = 1.0

    @property
    def n_levers(self) -> int:
        """The number `t` of levers that were applied."""
        return len(self.nominal)

    @cached_property
    def variances(self) -> Tensor:
        """The `f` prior variances of the features' effects."""
        return self.by_kind[self.kinds]

    @property
    def departure(self) -> float:
        """The variance of one setting's departure from the sum of its levers."""
        return float(self.by_kind[-2])

    @cached_property
    def new_gains(self) -> Tensor:
        """The `c + 1` gains of an effect that was never seen, which has more outside the programmes than those seen."""
        # Programmes that are found from a few rows leave almost nothing of them, and the ratio is then wild. But with
        # no programmes at all, every direction would have only the mean gain.
        return self.gains.clamp_min(min(self.held_out.inflation, self._mean_gain))

    @property
    def _mean_gain(self) -> float:
        return float(self.gains @ self._dimensions) / len(self.programmes)

    @cached_property
    def _kernel(self) -> tuple[Tensor, Tensor]:
        """The `r` eigenvalues and `r x r` eigenvectors of the contrasts' prior covariance, at a gain of 1."""
        values, vectors = torch.linalg.eigh(self.design * self.variances @ self.design.mT)
        return values.clamp_min(0), vectors

    @property
    def _signal(self) -> Tensor:
        """The `r` prior variances of the independent contrasts, at a gain of 1 and without noise."""
        return self._kernel[0]

    @cached_property
    def rotated(self) -> Tensor:
        """The `r x f` design, of contrasts that are independent."""
        return self._kernel[1].mT @ self.design

    @cached_property
    def _rotated_values(self) -> Tensor:
        return self._kernel[1].mT @ self.values

    @cached_property
    def precisions(self) -> Tensor:
        """The independent contrasts' `r x (c + 1)` precisions."""
        return 1 / (self.noise + self._signal[:, None] * self.gains)

    @property
    def _dimensions(self) -> Tensor:
        """How many directions each of the `c + 1` gains stands for."""
        p, c = self.programmes.shape
        return self.gains.new_tensor([1] * c + [p - c])

    def scaled(self, rows: Tensor, factors: Tensor) -> Tensor:
        """Multiply `... x p` rows by `... x (c + 1)` factors: along each programme, and in all other directions."""
        along = rows @ self.programmes * (factors[..., :-1] - factors[..., -1:])
        return (along @ self.programmes.mT).addcmul_(rows, factors[..., -1:])

    @cached_property
    def _efficacy_prior_precision(self) -> Tensor:
        t = self.n_levers
        covariance = torch.full((t + 1, t + 1), self.efficacy_prior[1], dtype=self.gains.dtype)
        covariance.diagonal()[:t] += self.efficacy_spread
        return torch.linalg.inv(covariance)

    @cached_property
    def efficacies(self) -> Gaussian:
        """The posterior of `t + 1` efficacies: each applied lever's, and last the shared one."""
        doses = self.rotated[:, : self.n_levers]
        of_rest = self.precisions[:, -1:]
        information = (doses.mT @ (of_rest * doses)) * (self.nominal @ self.nominal.mT)
        # Along a programme, a contrast says less, since other effects could explain it.
        lost = (of_rest - self.precisions[:, :-1]).clamp_min(0).sqrt()
        along = (doses[:, None] * (self.nominal @ self.programmes).mT * lost[..., None]).flatten(0, 1)
        information = torch.constant_pad_nd(information - along.mT @ along, (0, 1, 0, 1))
        score = (doses.mT @ self.scaled(self._rotated_values, self.precisions) * self.nominal).sum(-1)
        score = torch.constant_pad_nd(score, (0, 1))
        center = self.efficacy_prior[0]
        covariance = torch.linalg.inv(self._efficacy_prior_precision + information)
        return Gaussian(center + covariance @ (score - center * information.sum(-1)), covariance)

    @cached_property
    def misses(self) -> Tensor:
        """The `r x p` independent contrasts, less what the nominal effects explain."""
        return self._rotated_values - self.rotated[:, : self.n_levers] * self.efficacies.mean[:-1] @ self.nominal

    @cached_property
    def weighted(self) -> Tensor:
        """The `r x p` misses times their precisions."""
        return self.scaled(self.misses, self.precisions)

    @cached_property
    def log_evidence(self) -> float:
        """The log density of the contrasts, with the effects and efficacies integrated out, up to a constant."""
        mean, covariance = self.efficacies
        step = mean - self.efficacy_prior[0]
        squares = (self.misses * self.weighted).sum() + step @ self._efficacy_prior_precision @ step
        log_determinant = self.precisions.log().sum(0) @ self._dimensions + covariance.logdet()
        return float(log_determinant - squares) / 2

    def with_programmes(self, known: Tensor) -> "Fit":
        """Add programmes to a fit that has none: `p x c` known ones, and those in which its misses vary too much."""
        rows = self.misses * self.precisions.sqrt()
        along_known = rows @ known
        rows = rows - along_known @ known.mT
        found = spikes(rows, len(rows), len(rows))
        room = len(known) - known.shape[1] - 1
        variances = torch.cat([along_known.square().mean(0), found.variances[:room]])
        # Of a contrast's variance, only the share that is signal grows with the gain.
        shares = 1 - self.noise * self.precisions[:, 0]
        share = max(float(shares.mean()), _LEAST_SIGNAL_SHARE)
        gain_of_rest = max(1 + (found.rest - 1) / share, _LEAST_GAIN_OF_REST)
        gains = ((1 + (variances - 1) / share) / gain_of_rest).clamp_min(1)
        return replace(
            self,
            programmes=torch.cat([known, found.vectors[:, :room]], 1),
            gains=torch.cat([gains, self.gains]),
            by_kind=self.by_kind * gain_of_rest,
            off_target=self.off_target * gain_of_rest,
            held_out=held_out(rows, shares),
        )

    def with_even_gains(self) -> "Fit":
        """Raise every gain to `_LEAST_SHARE_OF_MEAN_GAIN` of the mean one. This is for data with no replicates.

        Their noise is only a guess, which would swallow all that is small beside the programmes. But that is where
        levers with the same programme differ, so it is kept as part of their effects.
        """
        floor = max(_LEAST_SHARE_OF_MEAN_GAIN * self._mean_gain, 1.0)
        return replace(
            self,
            gains=(self.gains / floor).clamp_min(1),
            by_kind=self.by_kind * floor,
            off_target=self.off_target * floor,
            held_out=self.held_out._replace(inflation=max(self.held_out.inflation / floor, 1.0)),
        )

    def with_better_additivity(self, design_at: Callable[[float], Tensor]) -> "Fit":
        """Take a step of Newton's method on the additivity's posterior. `design_at` gives the design for a value."""

        def at(additivity: float) -> Fit:
            return replace(self, design=design_at(additivity), additivity=additivity)

        def log_posterior(fit: Fit) -> float:
            return (
                fit.log_evidence / (1 + self.held_out.redundancy) - ((fit.additivity - 1) / _ADDITIVITY_ERROR) ** 2 / 2
            )

        below = log_posterior(at(self.additivity - _ADDITIVITY_PROBE))
        above = log_posterior(at(self.additivity + _ADDITIVITY_PROBE))
        slope = (above - below) / (2 * _ADDITIVITY_PROBE)
        curvature = (2 * log_posterior(self) - above - below) / _ADDITIVITY_PROBE**2
        step = slope / max(curvature, abs(slope) / _ADDITIVITY_STEP, _TINY)
        return at(min(max(self.additivity + step, _LEAST_ADDITIVITY), _MOST_ADDITIVITY))

    def improved(self, guess: float) -> "Fit":
        """Take a step of MacKay's fixed point: a variance is its effects' squares over how many the data settle.

        Inverse-gamma priors tie each variance to `off_target`, and that to a `guess` of it over all directions.
        """
        t = self.n_levers
        # The variance at which an effect has a variance of 1 in the average direction.
        unit = len(self.programmes) / float(self.gains @ self._dimensions)
        squares, settled = self._settled_squares
        level = self._improved_level(squares[:t], settled[:t], guess * unit)
        centers = squares.new_tensor([level] * t + [_NOT_ADDITIVE * level] * 2 + [unit])
        weights = squares.new_tensor([_LEVER_WEIGHT] * t + [_PART_WEIGHT] * 2 + [_BLOCK_WEIGHT])
        return replace(
            self,
            by_kind=(squares + weights * centers) / (settled + weights),
            off_target=level,
            gains=torch.cat([self._improved_gains(), self.gains[-1:]]),
            efficacy_spread=self._improved_spread(),
            efficacy_prior=self._improved_prior(),
        )

    @cached_property
    def _settled_squares(self) -> tuple[Tensor, Tensor]:
        """For each of the `t + 3` kinds, its effects' sum of squares, and how many of their values the data settle."""
        rooted = self.scaled(self.weighted, self.gains.sqrt())
        squares = (self.rotated * (rooted @ rooted.mT @ self.rotated)).sum(0) * self.variances.square()
        settled = self.precisions @ (self.gains * self._dimensions) @ self.rotated.square() * self.variances
        zeros = torch.zeros_like(self.by_kind)
        return zeros.index_add(0, self.kinds, squares), zeros.index_add(0, self.kinds, settled)

    @property
    def own_sizes(self) -> tuple[Tensor, Tensor]:
        """The `t` levers' variances by their own data alone, over `off_target`, and how many values each rests on."""
        squares, settled = (by_kind[: self.n_levers] for by_kind in self._settled_squares)
        return squares / settled.clamp_min(_TINY) / self.off_target, settled

    def _improved_level(self, squares: Tensor, settled: Tensor, guess: float) -> float:
        """Average the `t` levers' variances in logs, and with a cap on each weight, since they differ by decades."""
        weights = settled * _LEVER_WEIGHT / (settled + _LEVER_WEIGHT)
        logs = (squares / settled.clamp_min(_TINY)).clamp_min(_LEAST_LEVER_VARIANCE * self.off_target).log()
        return math.exp((weights @ logs + _LEVEL_WEIGHT * math.log(guess)) / (weights.sum() + _LEVEL_WEIGHT))

    def _improved_gains(self) -> Tensor:
        gains = self.gains[:-1]
        squares = self._signal @ (self.weighted @ self.programmes).square() * gains.square()
        settled = self._signal @ self.precisions[:, :-1] * gains
        return ((squares + _GAIN_WEIGHT) / (settled + _GAIN_WEIGHT)).clamp_min(1)

    def _improved_prior(self) -> tuple[float, float]:
        """Find by expectation propagation the Gaussian that gives the shared efficacy its true posterior moments."""
        center, variance = self.efficacy_prior
        mean, covariance = self.efficacies
        # What the data alone say, in natural parameters.
        data_precision = max(1 / float(covariance[-1, -1]) - 1 / variance, 0.0)
        data_score = float(mean[-1] / covariance[-1, -1]) - center / variance
        # With the true prior, the posterior is a Gaussian whose negative part is scaled down.
        std = (data_precision + _EFFICACY_ERROR**-2) ** -0.5
        z = (data_score + _EFFICACY / _EFFICACY_ERROR**2) * std
        mills = (1 - _REVERSED) * NormalDist().pdf(z) / (_REVERSED + (1 - _REVERSED) * NormalDist().cdf(z))
        true_mean = std * (z + mills)
        true_precision = std**-2 / min(1 - mills * (z + mills), 1.0)
        prior_precision = true_precision - data_precision
        return (true_mean * true_precision - data_score) / prior_precision, 1 / prior_precision

    def _improved_spread(self) -> float:
        mean, covariance = self.efficacies
        about_shared = (covariance.diagonal() - 2 * covariance[-1] + covariance[-1, -1])[:-1]
        settled = (1 - about_shared / self.efficacy_spread).sum()
        squares = (mean[:-1] - mean[-1]).square().sum()
        expected = _OWN_FLOOR**2 + (_OWN_SHARE * mean[-1]) ** 2
        return float((squares + _OWN_WEIGHT * expected) / (settled + _OWN_WEIGHT))


def fitted(
    design_at: Callable[[float], Tensor],
    values: Tensor,
    nominal: Tensor,
    *,
    n_blocks: int,
    factors: Tensor | None,
    has_combinations: bool,
) -> Fit:
    """Return the fit whose variances the evidence chooses.

    Args:
        design_at: Gives the `r x f` design for an additivity.
        values: The `r x p` contrasts.
        nominal: The `t x p` nominal effects of the levers that were applied.
        n_blocks: How many of the last features are blocks.
        factors: The `p x c` directions in which replicates vary together, or None if there are no replicates.
        has_combinations: Whether any setting applies several levers, so that the additivity matters.
    """
    t, p = nominal.shape
    design = design_at(1.0)
    no_programmes = values.new_empty(p, 0)
    # With no replicates, the unit is the actions' own spread.
    guess = 1.0 if factors is None else _OFF_TARGET
    noise = _UNSEEN_NOISE if factors is None else 1.0
    excess = float(values.square().sum() - noise * values.numel())
    level = max(guess, excess / p / max(float(design[:, :t].square().sum()), 1.0))
    kinds = torch.arange(design.shape[1]).clamp_max(t + 1)
    kinds[-n_blocks:] = t + 2
    fit = Fit(
        design,
        kinds,
        values,
        nominal,
        by_kind=design.new_tensor([level] * t + [_NOT_ADDITIVE * level] * 2 + [1.0]),
        off_target=level,
        noise=noise,
        programmes=no_programmes,
        gains=values.new_ones(1),
        held_out=held_out(values[:0], values[:0, 0]),
    )
    if not len(design):
        return fit
    for step in range(_ROUNDS):
        if step == _ROUND_OF_PROGRAMMES:
            fit = fit.with_programmes(no_programmes if factors is None else factors)
        if has_combinations and step in _ROUNDS_OF_ADDITIVITY:
            fit = fit.with_better_additivity(design_at)
        fit = fit.improved(guess)
    return fit.with_even_gains() if factors is None else fit
