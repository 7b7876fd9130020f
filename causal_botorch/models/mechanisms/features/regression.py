"""The conjugate regression on features, and the search for the mode of its hyperparameters.

A sample is `f(x) + g(s) + c(x) - mean(c) + e`, for inputs `x` and a setting `s`. `f` is the mechanism, and `g` is what
the graph leaves out. `c` is what a hidden common cause makes the parents seem to do. That shows in how the samples of
one experiment go together, but has no part in its mean. So where the means contradict the scatter, `c` grows and the
means decide. Where they agree, it stays small and every sample teaches `f`.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....spaces.lbfgs import minimize_from
from ...cholesky import cholesky
from ...variances import moderated
from .summary import Design, Summary


class Hyperparameters(NamedTuple):
    """Those of a mechanism with `m` inputs, of which `h` are parents. The variances are in units of the variable's.

    Attributes:
        slopes: The `m` variances of the slopes.
        amplitudes: The `m + 1` variances of each input's curve, and of the interactions.
        lengths: Their `m + 1` lengthscales.
        smoothness: The order of the curves' Matérn spectrum.
        confounding: The `h` variances of `c` in each parent.
        confounding_length: Its lengthscale.
        levers: The variance of `g`.
        nugget: That of an offset of each experiment.
        noise: That of one sample.
    """

    slopes: Tensor
    amplitudes: Tensor
    lengths: Tensor
    smoothness: Tensor
    confounding: Tensor
    confounding_length: Tensor
    levers: Tensor
    nugget: Tensor
    noise: Tensor


# The means and standard deviations of the logs. They favour additive curves, no hidden cause and a complete graph.
_SLOPE = (0.0, 2.0)
_CURVE = (-1.0, 1.5)
_INTERACTIONS = (-5.0, 3.0)
_LENGTH = (math.log(0.5), 0.8)
_SMOOTHNESS = (math.log(4.0), 1.0)
_CONFOUNDING = (-6.0, 4.0)
_LEVERS = (-7.0, 2.0)
_NUGGET = (-10.0, 2.5)
_NOISE_STD = 3.0
# The log of the noise where the scatter says nothing of it, and the standard deviation of one that is known.
_UNKNOWN_NOISE = -4.0
_KNOWN_STD = 1e-6
# A lever with a nominal effect is expected to depart from it less, by this much in the log of the variances.
_NOMINAL = -3.0
# The prior variance of the level, which is all but flat.
_CONSTANT = 10.0
# The noise of an exact function is raised by this, which keeps the precision within float64.
_LEAST_NOISE = 1e-8
# The evidence hardly changes with a confounding that is small, so a search starts from one that is not.
_CONFOUNDING_START = 1.2
# The search stays within this many standard deviations of the prior's mean.
_REACH = 5.0
_FAILED = 1e30


class Solution(NamedTuple):
    """The posterior of the weights: those of `c`, of the `f` features of the inputs, and of the `g` of the setting.

    Attributes:
        std: Their prior standard deviations.
        factor: The Cholesky factor of their precision, in units of those.
        whitened: Their mean in those units, times the factor's transpose.
        variances: The `k` variances of the experiments' means about their predictions.
        loss: The negative log marginal likelihood, up to a constant.
    """

    std: Tensor
    factor: Tensor
    whitened: Tensor
    variances: Tensor
    loss: Tensor

    @property
    def mean(self) -> Tensor:
        return self.std * torch.linalg.solve_triangular(self.factor.mT, self.whitened[:, None], upper=True)[:, 0]


@dataclass(frozen=True, eq=False)
class Regression:
    """The regression of one mechanism. With `may_be_confounded` off, it has no `c`.

    With `may_lack_edges` off, `g` and the experiments' offsets stay as small as their prior expects them to be.
    """

    design: Design
    summary: Summary
    may_be_confounded: bool
    may_lack_edges: bool = True

    @cached_property
    def confounded(self) -> Tensor:
        """The positions of the features that `c` has too, which are those of one parent each."""
        parents = len(self.design.data.wiring.parents) * self.may_be_confounded
        return (self.design.basis.feature_terms < parents).nonzero()[:, 0]

    @cached_property
    def _prior(self) -> tuple[Tensor, Tensor, list[int]]:
        """The means and standard deviations of all log hyperparameters end to end, and the size of each field."""
        data = self.design.data
        parents = len(data.wiring.parents)
        offsets = [0.0] * parents + [_NOMINAL * bool(effect) for effect in data.wiring.nominal_effects]
        scatter = float(data.sample_variance.median()) / self.design.unit**2 if len(data) else 0.0
        noise = (math.log(scatter) if scatter > 0 else _UNKNOWN_NOISE, _KNOWN_STD if data.knows_noise else _NOISE_STD)
        fields = [
            [(_SLOPE[0] + offset, _SLOPE[1]) for offset in offsets],
            [*((_CURVE[0] + offset, _CURVE[1]) for offset in offsets), _INTERACTIONS],
            [_LENGTH] * (len(offsets) + 1),
            [_SMOOTHNESS],
            [_CONFOUNDING] * parents,
            [_LENGTH],
            *([(mean, std if self.may_lack_edges else _KNOWN_STD)] for mean, std in (_LEVERS, _NUGGET)),
            [noise],
        ]
        mean, std = data.values.new_tensor([pair for field in fields for pair in field]).mT
        return mean, std, [len(field) for field in fields]

    def hyperparameters(self, point: Tensor) -> Hyperparameters:
        """The hyperparameters whose logs are so many standard deviations from the prior's mean."""
        mean, std, sizes = self._prior
        return Hyperparameters(*(mean + std * point).exp().split(sizes))

    @cached_property
    def _within(self) -> Tensor:
        """The scatter's products, with a row and a column for each weight, and then one for the values."""
        summary = self.summary
        f = len(self.design.basis)
        nothing = torch.full_like(summary.levers[:0].sum(0), f + 1, dtype=torch.long)
        order = torch.cat([self.confounded, torch.arange(f).to(nothing), nothing, nothing.new_tensor([f])])
        return torch.constant_pad_nd(summary.scatter, (0, 1, 0, 1))[order][:, order]

    @cached_property
    def between(self) -> Tensor:
        """The experiments' means, with a column for each weight but those of `c`, and then one for the values."""
        means = self.summary.means
        return torch.cat([means[:, :-1], self.summary.levers, means[:, -1:]], -1)

    def _prior_variances(self, given: Hyperparameters) -> Tensor:
        basis = self.design.basis
        m = len(given.slopes)
        sizes = torch.constant_pad_nd(given.confounding, (0, m + 1 - len(given.confounding)), 1.0)
        of_confounding = basis.variances(sizes[:m], sizes, given.confounding_length.expand(m + 1), given.smoothness)
        of_inputs = basis.variances(given.slopes, given.amplitudes, given.lengths, given.smoothness)
        of_levers = given.levers.expand(self.summary.levers.shape[1] - 1)
        return torch.cat([of_confounding[self.confounded], of_inputs, sizes.new_tensor([_CONSTANT]), of_levers])

    def solve(self, point: Tensor) -> Solution:
        """The conjugate update under the hyperparameters at this point. Only its `loss` is differentiable."""
        summary = self.summary
        given = self.hyperparameters(point)
        noise = given.noise + _LEAST_NOISE
        variances = noise * summary.relative_noise / summary.counts
        variances = variances.where(summary.reported_noise.isnan(), summary.reported_noise) + given.nugget
        prior_variances = self._prior_variances(given).clamp_min(1e-300)
        skipped = len(self.confounded)

        with torch.no_grad():
            std = prior_variances.sqrt()
            products = self._within / noise
            products[skipped:, skipped:] += self.between.mT @ (self.between / variances[:, None])
            identity = torch.eye(len(std)).to(std)
            factor = cholesky(identity + std[:, None] * products[:-1, :-1] * std)
            inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
            whitened = inverse @ (std * products[:-1, -1])
            scaled_mean = whitened @ inverse
            # With these, the products give the sums of squares of the residuals.
            signs = torch.constant_pad_nd(-std * scaled_mean, (0, 1), 1.0)
            dof = (summary.rows - 1).sum()
            log_determinant = 2 * factor.diagonal().log().sum() + variances.log().sum() + dof * noise.log()
            misses = (self.between @ signs[skipped:]).square()
            within_squares = signs @ self._within @ signs / noise
            loss = (log_determinant + within_squares + (misses / variances).sum() + scaled_mean.square().sum()) / 2

            # The slopes in the logs of the variances are those of expectation-maximization (MacKay, 1992).
            remaining = inverse.square().sum(0)
            leverages = (self.between[:, :-1] * std[skipped:] @ inverse[skipped:, skipped:].mT).square().sum(-1)
            within_leverage = (1 - remaining).sum() - (leverages / variances).sum()
        change = (
            (1 - remaining - scaled_mean.square()) @ prior_variances.log()
            + (1 - (misses + leverages) / variances.detach()) @ variances.log()
            + (dof - within_squares - within_leverage) * noise.log()
        ) / 2
        return Solution(std, factor, whitened, variances.detach(), (loss + (change - change.detach()))[0])

    def with_own_variances(self, point: Tensor) -> "Regression | None":
        """The same with a noise for each experiment, or None if the fit at this point leaves them equally noisy."""
        skipped = len(self.confounded)
        of_confounding, of_inputs, _ = self.solve(point).mean.tensor_split([skipped, skipped + len(self.design.basis)])
        squares = self.summary.residual_squares(self.design, of_inputs.index_add(0, self.confounded, of_confounding))
        usual = self.hyperparameters(point).noise[0]
        variances = moderated(squares, self.summary.rows - 1, usual)
        if (variances == usual).all():
            return None
        return replace(self, summary=self.summary.reweighted(self.design, variances / variances.median()))

    def start(self, point: Tensor | None = None) -> Tensor:
        """Where a search for the mode starts: at the prior's mean or at another point, with any confounding raised."""
        mean, _, sizes = self._prior
        point = torch.zeros_like(mean) if point is None else point.clone()
        if self.may_be_confounded:
            Hyperparameters(*point.split(sizes)).confounding.fill_(_CONFOUNDING_START)
        return point

    def mode(self, start: Tensor, steps: int) -> tuple[Tensor, float]:
        """Climb the posterior density of the hyperparameters. Returns the end and its log density, up to a constant."""

        def loss(points: np.ndarray, batch_indices: list[int]) -> tuple[np.ndarray, np.ndarray]:
            point = start.new_tensor(points[0]).requires_grad_()
            value = self.solve(point).loss + point.square().sum() / 2
            (gradient,) = torch.autograd.grad(value, point)
            if not (value + gradient.sum()).isfinite():
                return np.array([_FAILED]), np.zeros_like(points)
            return value[None].numpy(force=True), gradient[None].numpy(force=True)

        # The loss grows with the samples, so the search's relative tolerance must shrink with them.
        tolerance = 0.01 / (1 + float(self.summary.rows.sum()))
        bounds = [(-_REACH, _REACH)] * len(start)
        with torch.enable_grad():
            starts = start[None].numpy(force=True)
            ends, losses = minimize_from(loss, starts, bounds, ftol=tolerance, gtol=0.02, maxiter=steps, maxls=8)
        return start.new_tensor(ends[0]), -float(losses[0])
