"""Draws of the true distances of a screen's actions to the target, given what gave the target.

A draw of every mean of every action would take `actions x variables` numbers. But a distance needs only three: the
length of the predicted miss, the error along it, and the squared error across it. So the Gaussian posterior is
conditioned on the origin, and those three are drawn from its moments. Given the origin, the actions are drawn
independently.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..seeding import normals
from .misses import Misses
from .origin import TAILS, Hypotheses

# Hypotheses are worked on in slices of about this many numbers.
_SLICE = 1_000_000
# The approximate chi-squared values can be zero. This keeps their inverses finite.
_LEAST_MEAN_SQUARE = 0.01
_TINY = 1e-300


class Moments(NamedTuple):
    """What decides the distances of `k` actions under `n` hypotheses. Each is `n x k`, in the distance's units.

    Attributes:
        length: Of the predicted miss.
        along: The error's variance along the miss.
        across: Its total variance in all other directions.
        dof: The effective number of those directions.
    """

    length: Tensor
    along: Tensor
    across: Tensor
    dof: Tensor

    def draw(self, sizes: Tensor, dof: float) -> Tensor:
        """Draw `n x k` distances.

        Args:
            sizes: `n x k` factors on the errors' variances.
            dof: The degrees of freedom with which each error's scale is known. Infinity makes the errors Gaussian.
        """

        def standard() -> Tensor:
            return normals(*sizes.shape, dtype=torch.float32).to(sizes)

        doubt = standard()
        student = standard() / _mean_squares(doubt, dof).clamp_min(_LEAST_MEAN_SQUARE).sqrt()
        along = (sizes * self.along).sqrt() * student
        # The squares across all add up, so a scale that is more often too large would lengthen every distance. This
        # one has about the same spread, but is as often too small.
        scale = (-doubt * (2 / (dof - 1)) ** 0.5).exp()
        across = sizes * scale * self.across * _mean_squares(standard(), self.dof)
        return ((self.length - along).square() + across).sqrt()


def _mean_squares(standard: Tensor, dof: Tensor | float) -> Tensor:
    """Turn standard normals into chi-squared values over their degrees of freedom, as Wilson and Hilferty do."""
    variance = 2 / (9 * dof)
    return (1 - variance + variance**0.5 * standard).clamp_min(0) ** 3


class _Weights(NamedTuple):
    """How some part of the errors counts in each of `k` distances: in all, and along the predicted miss."""

    total: Tensor
    along: Tensor


class Distances:
    """The posterior of `k` actions' distances.

    Args:
        misses: The actions' predicted misses, with their errors.
        design_effect: How many variables count as one, in the directions in which the model takes them as independent.
    """

    def __init__(self, misses: Misses, design_effect: float) -> None:
        self._misses = misses
        self._frame = misses.frame
        self._design_effect = design_effect
        self._gaps = misses.gaps / self._frame.scale
        self._axes = self._frame.in_distance_units(self._frame.axes)
        self._gaps_on_axes = self._gaps @ self._axes.mT
        self._squares = misses.distances.square().clamp_min(_TINY)
        self._own_variance = (self._frame.noise.own / self._frame.scale).square()

    @cached_property
    def _of_components(self) -> _Weights:
        """The weights of a variance of 1 in each component: `a + 1` in all, and `k x (a + 1)` along the misses."""
        factors = self._frame.noise.factors / self._frame.scale[:, None]
        on_axes = self._axes.square().sum(-1)
        rest = (self._own_variance.sum() + factors.square().sum() - on_axes.sum()).clamp_min(0)
        along_axes = self._gaps_on_axes.square()
        along_noise = self._gaps.square() @ self._own_variance + (self._gaps @ factors).square().sum(-1)
        # Misses and errors share a few directions that the model does not know, so they align more than it expects.
        along_rest = self._design_effect * (along_noise - along_axes.sum(-1)).clamp_min(0) / self._squares
        along = torch.cat([along_axes / self._squares[:, None], along_rest.clamp_max(rest)[:, None]], -1)
        return _Weights(torch.cat([on_axes, rest[None]]), along)

    @cached_property
    def _of_efficacies(self) -> _Weights:
        error = self._frame.on_target(self._misses.means.efficacy_error) / self._frame.scale
        return _Weights(error.norm(dim=-1).square(), torch.einsum("km,km->k", error, self._gaps) ** 2 / self._squares)

    @cached_property
    def _of_graph(self) -> _Weights:
        variance = self._frame.on_target(self._misses.means.graph_variance) / self._frame.scale.square()
        return _Weights(variance.sum(-1), torch.einsum("km,km->k", variance, self._gaps.square()) / self._squares)

    @property
    def component_weights(self) -> Tensor:
        """What a variance of 1 in each of the `a + 1` components adds to a squared distance."""
        return self._of_components.total

    @cached_property
    def untried_share(self) -> Tensor:
        """The `k` shares of the errors' variances that come from effects that were never tried."""
        weights = self.component_weights
        total = self._misses.variance @ weights + self._of_efficacies.total + self._of_graph.total
        return self._misses.means.untried * (self._frame.gains @ weights) / total

    def moments(self, hypotheses: Hypotheses) -> Moments:
        """Return the moments under each of `n` hypotheses."""
        step = max(1, _SLICE // self._misses.variance.numel())
        slices = zip(*(field.split(step) for field in hypotheses), strict=True)
        parts = [self._conditioned(Hypotheses(*fields)) for fields in slices]
        return Moments(*(torch.cat(field) for field in zip(*parts, strict=True)))

    def _conditioned(self, hypotheses: Hypotheses) -> Moments:
        """Condition on the target as a noisy observation of each origin, one component at a time."""
        misses = self._misses
        frame = self._frame
        k = len(self._gaps)
        in_pool = hypotheses.origin < k
        origin = hypotheses.origin.clamp_max(k - 1)
        is_origin = (hypotheses.origin[:, None] == torch.arange(k)).to(self._gaps)

        # The origin's size also scales the untried effects that other actions share with it.
        shared = misses.means.untried_covariance(origin) * in_pool[:, None]
        growth = (hypotheses.size - 1)[:, None, None] * frame.gains
        of_graph = (is_origin * misses.graph_variance)[..., None]
        covariance = frame.components(misses.means.covariance(origin)) + shared[..., None] * growth + of_graph
        variance = misses.variance + shared.clamp_min(0).minimum(misses.means.untried)[..., None] * growth + of_graph
        of_origin = variance[torch.arange(len(origin)), origin]
        of_target = hypotheses.noise[:, None] + frame.offset_variance
        of_target = of_target + self._excused(origin, of_origin + of_target)
        precision = in_pool[:, None] / (of_origin + of_target)

        # The origin's efficacy takes its part of the miss first. The other effects share what is left.
        error = misses.efficacy_error[origin]
        efficacy_left = 1 / (1 + (precision * frame.products(error, error)).sum(-1))
        efficacy_step = efficacy_left * (precision * frame.products(error, misses.white[origin])).sum(-1)
        surprise = misses.white[origin] - efficacy_step[:, None] * error
        slopes = covariance * precision[:, None]
        variance = (variance - slopes * covariance).clamp_min(0)

        # All that the origin still misses by is the target's own noise and offset.
        own_miss = frame.in_distance_units(self._scaled(surprise, precision * of_target))
        own_length = own_miss.norm(dim=-1, keepdim=True)
        length = self._lengths(surprise, slopes).where(is_origin == 0, own_length)
        moments = self._summarized(length, variance, 1 + is_origin * (efficacy_left[:, None] - 1), 1 - is_origin)
        is_exact = (is_origin > 0) & (of_target == 0).all(-1, keepdim=True)
        return moments._replace(along=moments.along * ~is_exact, across=moments.across * ~is_exact)

    def _excused(self, origin: Tensor, variance: Tensor) -> Tensor:
        """Return the variance by which `n` origins' misses exceed the `n x (a + 1)` components that they should have.

        A tried origin may miss the target by so much that only the heavy tails allow for it. Its samples stand, so that
        part of the miss is the target's own. An untried origin has no samples to stand by.
        """
        miss = self._misses.white[origin]
        squares = (self._frame.products(miss, miss) / variance).sum(-1)
        scale = (TAILS + squares) / (TAILS + miss.shape[1])
        return variance * ((scale - 1).clamp_min(0) * ~self._misses.means.is_new[origin])[:, None]

    def _scaled(self, rows: Tensor, factors: Tensor) -> Tensor:
        """Multiply each component of `n x m` rows by one of `n x (a + 1)` factors."""
        axes = self._frame.axes
        return rows * factors[:, -1:] + rows @ axes.mT * (factors[:, :-1] - factors[:, -1:]) @ axes

    def _lengths(self, surprise: Tensor, slopes: Tensor) -> Tensor:
        """Return the `n x k` lengths of the misses once each has moved towards the target.

        The square is expanded into inner products, so that no `n x k x m` tensor is needed.

        Args:
            surprise: The `n x m` misses of the origins.
            slopes: The `n x k x (a + 1)` shares of each of their components by which each action moves.
        """
        on_axes = surprise @ self._frame.axes.mT
        rest = self._frame.in_distance_units(surprise - on_axes @ self._frame.axes)
        steps = slopes[..., :-1] * on_axes[:, None]
        rest_step = slopes[..., -1]
        towards = (steps * self._gaps_on_axes).sum(-1) + rest_step * (rest @ self._gaps.mT)
        moved = (steps @ (self._axes @ self._axes.mT) * steps).sum(-1)
        moved += 2 * rest_step * (steps @ (rest @ self._axes.mT)[..., None])[..., 0]
        moved += rest_step.square() * rest.square().sum(-1, keepdim=True)
        return (self._squares - 2 * towards + moved).clamp_min(0).sqrt()

    def _summarized(self, length: Tensor, variance: Tensor, efficacy_left: Tensor, graph_left: Tensor) -> Moments:
        """Sum up the errors.

        Args:
            length: The `n x k` lengths of the misses.
            variance: The errors' `n x k x (a + 1)` components.
            efficacy_left: The `n x k` shares of the efficacies' variance that add to them.
            graph_left: The same shares of the graph's.
        """
        weights = self._of_components
        of_efficacies = efficacy_left * self._of_efficacies.total
        of_graph = graph_left * self._of_graph.total
        total = variance @ weights.total + of_efficacies + of_graph
        along = (variance * weights.along).sum(-1)
        along += efficacy_left * self._of_efficacies.along + graph_left * self._of_graph.along
        # Satterthwaite's degrees of freedom: the square of the trace over the trace of the square.
        squared_weights = weights.total.square()
        concentration = self._own_variance.square().sum() / self._own_variance.sum().square()
        squared_weights[-1] *= (self._design_effect * concentration).clamp_max(1)
        squares = variance.square() @ squared_weights + of_efficacies.square() + of_graph.square()
        across = (total - along).clamp_min(0)
        dof = across.square() / (squares - along.square()).clamp_min(_TINY)
        return Moments(length, along, across, dof.clamp(1, max(len(self._frame.scale) - 1, 1)))
