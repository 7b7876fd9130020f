"""Which action of a screen gave the target, if any did.

A target is often what one action gave, measured with noise. It is then one more observation, of an unknown action:
its origin. Among many variables a plain draw of an untried action almost never lands near it, so this evidence is
weighed exactly, over a grid of the target's noise and of the size of an untried action's effects.

A target may also only resemble a tried action, or the control. If it differs from that by more than noise, it is no
evidence for the tried action. It came from an untried action that the model did not foresee, or from something outside
the pool.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .misses import Misses

# If the samples behind a target are not counted, its noise variance is one of these shares of one sample's.
_UNCOUNTED_NOISES = (0.002, 0.01, 0.05, 0.2)
# With no replicates the noise is itself a guess. The target's is one of these multiples of what that guess implies.
_UNMEASURED_NOISES = (0.0, 1.0, 2.0)

# A programme is one direction, but its variance is itself an estimate. So it is discounted too, by the design effect to
# this power. Halfway between no discount and the full one did best on the recorded screens of pairs.
_DISCOUNT_OF_AXES = 0.5

# An untried action's variance beyond its nominal effect is tried at so many multiples of the typical one, between
# these bounds. The upper one is raised if need be, to reach a variance of `_WILDEST` times one sample's noise.
_N_SIZES = 12
_SMALLEST_SIZE = 1e-2
_LARGEST_SIZE = 1e3
_WILDEST = 30.0
# The log of a usual size has a Student t distribution with a scale of 1, and these degrees of freedom.
_SIZE_DOF = 4.0
# However true to their nominal effects the levers have been, the next may be nothing like its own. That has the chance
# `1 / (tried levers + _PRIOR_LEVERS)`, as by the rule of succession, but no less than `_LEAST_WILD`.
_PRIOR_LEVERS = 4
_LEAST_WILD = 0.05

# The prior probability that no action of the pool gave the target.
_ELSEWHERE = 0.15
# A lever of which nothing is known acts roughly like a tried one with this chance. It may also be its exact twin.
_UNFORESEEN = 0.25
# A target's variance about what it roughly resembles is one of these multiples of what noise would explain.
_EXCESSES = torch.logspace(0.5, 5, 10, dtype=torch.float64)

# A miss has a scale of its own, with this many degrees of freedom. That is the usual choice for a robust
# Student t, and it also fills the gaps of the grids.
TAILS = 4.0
# Added to probabilities that may all have underflowed.
_TINY = 1e-300


class Hypotheses(NamedTuple):
    """`n` accounts of the target.

    Attributes:
        origin: The `n` positions of the actions that gave it. The pool's size stands for none of them.
        size: The `n` factors on the variance of the origin's untried effects.
        noise: The `n` variances of the target's noise.
    """

    origin: Tensor
    size: Tensor
    noise: Tensor


class Origins:
    """The posterior over what gave the target.

    Args:
        pool: The misses of the pool's `k` actions.
        seen: The misses of the control, and then of each treatment that was run.
        count: The number of samples of which the target is the mean, if that is known.

    Attributes:
        sizes: The grid of factors on the variance of an untried action's effects.
        noises: The grid of variances of the target's noise.
    """

    def __init__(self, pool: Misses, seen: Misses, count: int | None) -> None:
        self._pool = pool
        self._seen = seen
        self._frame = pool.frame
        screen = pool.frame.screen
        self._fit = screen.fit
        self._new_variance = screen.fit.off_target + screen.fit.departure
        largest = max(_LARGEST_SIZE, _WILDEST / self._new_variance)
        self.sizes = torch.logspace(math.log10(_SMALLEST_SIZE), math.log10(largest), _N_SIZES, dtype=torch.float64)
        if screen.has_replicates:
            shares = list(_UNCOUNTED_NOISES) if count is None else [1 / count]
        else:
            shares = [multiple / (count or 1) for multiple in _UNMEASURED_NOISES]
        self.noises = screen.fit.noise * self.sizes.new_tensor(shares)

    @cached_property
    def design_effect(self) -> float:
        """How many of the target's variables count as one independent value.

        Only the share of a miss that is made of effects has their redundancy, since measured noise is white.
        """
        p = len(self._fit.programmes)
        m = len(self._frame.scale)
        share = 1.0
        if self._frame.screen.has_replicates:
            share = self._new_variance / (self._new_variance + float(self.noises.mean()))
        return 1 + self._fit.held_out.redundancy * share**2 * (m - 1) / max(p - 1, 1)

    def log_likelihoods(self, misses: Misses, variance: Tensor) -> Tensor:
        """Return the `k x n x noises` log densities of the target, up to a constant, as a multivariate Student t.

        Args:
            misses: Of `k` actions.
            variance: `k x n x (a + 1)`: for each action, `n` values of the components of its error.
        """
        of_target = self.noises[:, None] + self._frame.offset_variance
        total = variance[:, :, None] + of_target
        is_axis = (torch.arange(len(self._frame.dimensions)) < len(self._frame.axes)).to(total)
        logs = total.new_zeros(total.shape[:-1])
        # An action may have a programme of its own, far outside the known ones. What the target does along those still
        # counts, so the two parts have scales of their own.
        for weights in (is_axis / self.design_effect**_DISCOUNT_OF_AXES, (1 - is_axis) / self.design_effect):
            squares, log_determinant = misses.gaussian_terms(total.flatten(1, 2), weights)
            dimension = weights @ self._frame.dimensions
            logs -= ((TAILS + dimension) * (squares / TAILS).log1p() + log_determinant).view_as(logs) / 2
        return logs

    @cached_property
    def sized_variance(self) -> Tensor:
        """The `k x sizes x (a + 1)` components of the actions' errors, at each size of their untried effects."""
        pool = self._pool
        extra = (self.sizes - 1) * pool.means.untried[:, None]
        return (pool.variance + pool.graph_variance[:, None])[:, None] + extra[..., None] * self._frame.gains

    @cached_property
    def usual_sizes(self) -> Tensor:
        """The probabilities of `sizes` for the next lever: those that the tried ones have, smoothed by a prior."""
        prior = (-(_SIZE_DOF + 1) / 2 * (self.sizes.log().square() / _SIZE_DOF).log1p()).softmax(0)
        own, settled = self._fit.own_sizes
        # Each lever gives the likelihood of a variance, from so few values that it covers the gaps of the grid.
        n_values = settled.clamp_max(_SIZE_DOF)[:, None]
        likelihoods = (-n_values / 2 * (self.sizes.log() + own[:, None] / self.sizes)).softmax(-1)
        weights = settled / (settled + _SIZE_DOF)
        return (_PRIOR_LEVERS * prior + weights @ likelihoods) / (_PRIOR_LEVERS + weights.sum())

    @property
    def _wild(self) -> float:
        """The chance that an untried action is nothing like what its nominal effects and the data suggest."""
        return max(1 / (self._fit.n_levers + _PRIOR_LEVERS), _LEAST_WILD)

    def _log_foreseen(self) -> Tensor:
        """Return the `k x sizes x noises` log joint densities of the target and of each origin in the pool."""
        is_large = self.sizes > 1
        sizes = (1 - self._wild) * self.usual_sizes + self._wild * is_large / is_large.sum()
        prior = sizes * (1 - _ELSEWHERE) / len(self._pool.gaps) / len(self.noises)
        return self.log_likelihoods(self._pool, self.sized_variance) + prior.log()[:, None]

    @cached_property
    def _log_resemblances(self) -> tuple[Tensor, Tensor]:
        """For the control and each tried action, the log densities of a target that is its twin, or roughly like it."""
        seen = self._seen
        explained = seen.variance[:, -1:] + self.noises.mean()
        excesses = explained * torch.constant_pad_nd(_EXCESSES, (1, 0))
        logs = self.log_likelihoods(seen, seen.variance[:, None] + excesses[..., None] * self._frame.gains)
        logs = logs.logsumexp(-1) - math.log(len(self.noises))
        return logs[:, 0], logs[:, 1:].logsumexp(-1) - math.log(len(_EXCESSES))

    def _log_unforeseen(self) -> Tensor:
        """Return the log joint density of the target and of any untried origin that resembles what was tried."""
        means = self._pool.means
        twin, rough = self._log_resemblances
        # Levers with no nominal effect are like each other. Others seldom stray so far from what is known of them.
        n_untried = float(torch.where(means.has_unknown_lever, 1.0, self._wild)[means.is_new].sum())
        weights = torch.where(self._seen.means.has_nominal_effect, self._wild, 1.0).to(twin)
        rates = self._frame.screen.twin_rates
        chances = rates.of_action * weights
        chances[0] = rates.of_control
        of_twins = twin + (chances / chances.sum().clamp_min(1)).log()
        of_rough = rough + (_UNFORESEEN * weights / weights.sum()).log()
        return of_twins.logaddexp(of_rough).logsumexp(0) + math.log((1 - _ELSEWHERE) * n_untried / len(means.is_new))

    def _log_elsewhere(self) -> Tensor:
        """Return the log joint density of the target and of an origin outside the pool."""
        twin, rough = self._log_resemblances
        # It is as likely to resemble nothing that was tried, and so the control, as to resemble something.
        weights = torch.ones_like(twin)
        weights[0] = max(len(weights) - 1, 1)
        return (twin.logaddexp(rough) + (weights / weights.sum() * _ELSEWHERE / 2).log()).logsumexp(0)

    @cached_property
    def odds(self) -> Tensor:
        """The `k x sizes x noises` posterior probabilities of the origins. What they leave of 1 is that of none."""
        logs = self._log_foreseen()
        is_new = self._pool.means.is_new
        if is_new.any():
            # Among the untried actions, those that fit the target best are also the likeliest to surprise that way.
            untried = logs[is_new]
            shares = untried - untried.logsumexp((0, 1, 2))
            logs[is_new] = untried.logaddexp(shares + self._log_unforeseen())
        return (logs - logs.logsumexp((0, 1, 2)).logaddexp(self._log_elsewhere())).exp()

    def variance_as_origin(self) -> Tensor:
        """Return the `k x (a + 1)` components of the actions' errors, each at its size if it gave the target."""
        weights = self.odds.sum(-1) + _TINY * self.usual_sizes
        weights = weights / weights.sum(-1, keepdim=True)
        return (weights[:, None] @ self.sized_variance)[:, 0]

    def stratified(self, n: int) -> tuple[Hypotheses, Tensor]:
        """Take hypotheses at `n` even quantiles. Return the different ones, and which of them each of the `n` is."""
        quantiles = (torch.arange(n, dtype=torch.float64) + 0.5) / n
        cells, which = torch.searchsorted(self.odds.flatten().cumsum(0), quantiles).unique(return_inverse=True)
        k, *grid = self.odds.shape
        origin, size, noise = map(torch.from_numpy, np.unravel_index(cells.numpy(), (k + 1, *grid)))
        return Hypotheses(origin, self.sizes[size], self.noises[noise]), which
