"""Which action of a screen gave the target, if any did, and what that says of the actions' means.

A target is often what one action gave, measured with noise. It is then one more observation, of an unknown action.
Among many variables a plain draw of an untried action almost never lands near it, so this evidence is weighed
exactly, over a grid of the target's noise and of the size of an untried action's effects. One more origin stands
for all that is not in the pool.
"""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..definition.target import Target
from ..models.screen.belief import Means
from ..seeding import generator, normals

# The target's noise variance beyond what is known of it, as a multiple of one sample's.
NOISES = torch.logspace(-3, 3, 19, dtype=torch.float64)
# A mean of five samples or more, if their number is not known.
USUAL_NOISE = 0.2
# An untried action's variance off its label is tried at so many multiples of the typical one, up to this at least.
_SIZES, _WILDEST = 12, 30.0
_ELSEWHERE, _LEAST_WILD = 0.15, 0.05
# A miss has a scale of its own, with this many degrees of freedom. It also fills the gaps of the grids.
_TAILS = 16.0
# Effects go together in ways that the programmes miss, so they count as few witnesses: more as more are seen.
_WITNESSES, _WITNESSES_A_CONTRAST = 15.0, 1.4
# The samples behind a target, where only that depends on it.
_TYPICAL_COUNT = 30
# A block that was not seen lies further out than those that were.
_NEW_BLOCK = 2.0


class Origins:
    """For `k` actions, and last for none of them, on the `m` variables of a target that is a mean of `count` samples.

    Where the noise is standard, an origin's miss has the covariance `rest * I + factors.T @ diag(along) @ factors`.
    The factors are the programmes, the blocks' offsets and the origin's own label.
    """

    def __init__(self, means: Means, target: Target, count: int | None) -> None:
        self._means, self._target, self._count = means, target, count
        screen, fit = means.screen, means.screen.fit
        self._noise, control = screen.noise.among(target.known), screen.at(means.doses[:1] * 0)
        self._gaps = (target.filled - torch.cat([means.mean, control.mean]))[:, target.known]
        self._misses = self._noise.whiten(self._gaps)
        self._labels = self._whitened(torch.cat([means.label_error, control.label_error]))
        self._shared = self._whitened(torch.cat([means.programmes, _NEW_BLOCK * screen.offsets]))
        new = fit.off_target + fit.departure
        # The graph's error counts as if it were spread evenly over the target's variables.
        of_graph = (means.graph_variance / screen.noise.variance)[:, target.known].mean(-1, True)
        self._variance = torch.cat([means.variance + of_graph, control.variance + new * fit.gains])
        self._untried = torch.constant_pad_nd(means.untried, (0, 1), new)
        self._sizes = torch.logspace(-2, max(3, math.log10(_WILDEST / new)), _SIZES, dtype=torch.float64)
        self._noises = fit.noise * (NOISES + (0 if count is None else 1 / count))

    def _whitened(self, rows: Tensor) -> Tensor:
        return self._noise.whiten(rows[..., self._target.known])

    @property
    def control_distance(self) -> float:
        return float((self._gaps[-1] / self._target.scale[self._target.known]).norm())

    def _sized(self, origin: Tensor, size: Tensor) -> Tensor:
        """The `... x (c + 1)` variances of these origins' means."""
        extra = (self._sizes[size] - 1) * self._untried[origin]
        return (self._variance[origin] + extra[..., None] * self._means.screen.fit.gains).clamp_min(0)

    def _along(self, variance: Tensor) -> Tensor:
        others = variance.new_ones(*variance.shape[:-1], len(self._shared) - variance.shape[-1] + 2)
        return torch.cat([(variance[..., :-1] - variance[..., -1:]).clamp_min(0), others], -1)

    def log_likelihoods(self) -> Tensor:
        """Of the target, up to a constant: `(k + 1) x sizes x noises` values of a multivariate Student t."""
        k, m = self._misses.shape
        shared, labels = self._shared, self._labels
        gram = torch.constant_pad_nd(shared @ shared.mT, (0, 1, 0, 1)).repeat(k, 1, 1)
        gram[:, -1] = gram[:, :, -1] = torch.cat([labels @ shared.mT, labels.square().sum(-1, True)], -1)
        pull = torch.cat([self._misses @ shared.mT, (self._misses * labels).sum(-1, True)], -1)
        variance = self._sized(torch.arange(k)[:, None], torch.arange(_SIZES))
        root, rest = self._along(variance).sqrt(), variance[..., -1:] + self._noises
        values, vectors = torch.linalg.eigh(root[..., None] * gram[:, None] * root[..., None, :])
        values, pull = values.clamp_min(0)[..., None, :], ((root * pull[:, None])[..., None, :] @ vectors).square()
        squares = self._misses.square().sum(-1)[:, None, None] - (pull / (rest[..., None] + values)).sum(-1)
        log_determinant = m * rest.log() + (values / rest[..., None]).log1p().sum(-1)
        return -((_TAILS + m) * (squares.clamp_min(0) / rest / _TAILS).log1p() + log_determinant) / 2

    @cached_property
    def _usual_sizes(self) -> Tensor:
        """Their probabilities, with heavy tails in the logs."""
        return (-2.5 * (self._sizes.log().square() / 4).log1p()).softmax(0)

    def _origin_prior(self) -> Tensor:
        """The `(k + 1) x sizes` probabilities."""
        k, any_size = len(self._misses) - 1, (self._sizes > 1) / (self._sizes > 1).sum()
        # However true to their labels the levers have been, the next may be nothing like its own.
        wild = max(1 / (len(self._means.screen.fit.labels) + 4), _LEAST_WILD)
        in_pool = ((1 - wild) * self._usual_sizes + wild * any_size) * (1 - _ELSEWHERE) / k
        return torch.cat([in_pool.expand(k, -1), (self._usual_sizes + any_size)[None] * _ELSEWHERE / 2])

    @cached_property
    def odds(self) -> Tensor:
        """The `(k + 1) x sizes x noises` posterior probabilities."""
        m, fit = self._misses.shape[1], self._means.screen.fit
        signal = fit.off_target + fit.departure
        # Only noise that replicates have shown is known to be independent.
        share = signal / (signal + self._means.screen.has_replicates / (self._count or _TYPICAL_COUNT))
        witnesses = _WITNESSES + _WITNESSES_A_CONTRAST * len(fit.design)
        usual, otherwise = (USUAL_NOISE, -2.0) if self._count is None else (USUAL_NOISE / self._count, -3.0)
        prior = self._origin_prior().log()[..., None] + torch.where(usual > NOISES, 0.0, otherwise)
        logs = self.log_likelihoods() / (1 + share * m / witnesses) + prior
        return logs.flatten().softmax(0).view_as(logs)

    def variance_as_origin(self) -> Tensor:
        """The `k x (c + 1)` variances of the actions' means, each at the size that it has if it gave the target."""
        k = len(self._misses) - 1
        weights = self.odds[:k].sum(-1) + 1e-12 * self._usual_sizes
        weights = weights / weights.sum(-1, True)
        return (weights[..., None] * self._sized(torch.arange(k)[:, None], torch.arange(_SIZES))).sum(1)

    def draw(self, quantiles: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """At `n` quantiles of `odds`: `n x k` distances of the actions, the `n` origins, and which are surely best."""
        means, n, k = self._means, torch.arange(len(quantiles)), len(self._means.mean)
        drawn = torch.searchsorted(self.odds.flatten().cumsum(0), quantiles).clamp_max(self.odds.numel() - 1)
        origin, size, noise = map(torch.from_numpy, np.unravel_index(drawn.numpy(), self.odds.shape))
        in_pool, own, c = origin < k, origin.clamp_max(k - 1), len(means.programmes)
        sizes = self._usual_sizes.multinomial(len(n) * k, True, generator=generator()).view(-1, k)
        sizes[n[in_pool], own[in_pool]] = size[in_pool]
        errors = means.errors(self._sizes[sizes])[..., self._target.known]

        # Matheron's rule again: each draw moves by its covariance with the origin, times what it missed the target by.
        offsets = normals(len(n), len(self._shared) - c) @ self._shared[c:]
        surprise = self._misses[origin] - self._noise.whiten(errors[n, own]) - offsets
        surprise -= self._noises[noise, None].sqrt() * normals(*surprise.shape)
        variance, label = self._sized(origin, size), self._labels[origin]
        factors = torch.cat([self._shared.expand(len(n), -1, -1), label[:, None]], 1)
        factors, rest = factors * self._along(variance).sqrt()[..., None], variance[:, -1:] + self._noises[noise, None]
        inner = factors @ factors.mT + rest[..., None] * torch.eye(factors.shape[1])
        explained = factors.mT @ torch.linalg.solve(inner, factors @ surprise[..., None])
        pull = (surprise - explained[..., 0]) / rest * in_pool[:, None]
        covariance, color = means.covariance(own), self._noise.color
        covariance[n, own] = variance
        along = (covariance[..., :-1] - covariance[..., -1:]) * (pull @ self._shared[:c].mT)[:, None]
        errors += covariance[..., -1:] * color(pull)[:, None] + along @ color(self._shared[:c])
        errors[n, own] += color(label * (label * pull).sum(-1, True))

        distances = ((errors - self._gaps[:k]) / self._target.scale[self._target.known]).norm(dim=-1)
        # What is wanted is the mean behind the target, which a slight noise and its block's offset only hide.
        has_known_error = self._count is not None or len(means.screen.offsets) > 1
        is_origin = in_pool & (self._noises[noise] < USUAL_NOISE * means.screen.fit.noise) & has_known_error
        return distances, origin, is_origin
