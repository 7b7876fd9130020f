"""Noisy expected improvement within limits, at a cost that hardly grows with the pending settings."""

import math

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from botorch.utils.safe_math import log_fatmoid, log_fatplus
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from ..decision.case import Case
from ..models.base import System
from ..seeding import seeded, whole_below
from .barriers import limit_barrier

# Where no variable has a parent, all draws share one prediction, and more of them cost little.
_DRAWS = 64
_DRAWS_WITHOUT_PARENTS = 256
# A repeat gains nothing, but rounding shows a gain there that can pass a small true one. This is taken off its log.
_REPEAT_PENALTY = 50.0
# Only the tried settings that may be the best are drawn jointly: at most so many, as so many rough draws show.
_MOST_INCUMBENTS = 16
_SCREENING_DRAWS = 32
# The improvement and the limits are smoothed over these shares of their standard deviations at the new setting. The
# second is wide, since a fit to few rows is too sure of where a limit is broken. It was set on SnAr.
_IMPROVEMENT_SMOOTHING = 0.02
_LIMIT_SMOOTHING = 0.5
# Where a prediction is exact, this share of its variation over the tried settings stands for that deviation.
_LEAST_DEVIATION = 1e-9
# A setting that barely keeps a noisy limit can never be recommended, however often it is run. So the limits are
# tightened by so many standard deviations, of the best known among so many leading settings. This was set on SnAr.
_MARGIN = 1.5
_LEADERS = 3
# The noise of an experiment is read from so many simulated samples, at the most promising tried setting.
_REPEATS = 64
# The log of what an experiment teaches is kept finite by these.
_LEAST_SHARE = 1e-12
_TINY = 1e-100


class NoisyImprovement(AcquisitionFunction):
    """The log of the expected improvement on the best tried or pending setting, within the limits.

    It is the criterion of BoTorch's `qLogNoisyExpectedImprovement` (Letham et al., 2019; Ament et al., 2023) for one
    new setting. That class draws a network at the tried and pending settings again for each candidate. Here those
    draws are made once, and each candidate is drawn given them.

    That criterion counts a true gain even if one noisy experiment could never show it, and so runs near-repeats for
    ever. It is therefore multiplied by the factor of the augmented expected improvement (Huang et al., 2006).

    Args:
        model: A causal model.
        case: Its target and its space.
        tried: The `k x d` settings that have results, at least one.
        X_pending: `m x d` settings that are submitted but not yet observed.
        optimism: The factor by which the spread of a new setting's gain is widened. Above 1, it explores more.
        n_samples: The samples of one experiment.

    Attributes:
        incumbents: The tried settings that may be the best, the most promising first.
    """

    _log = True

    def __init__(
        self,
        model: Model,
        case: Case,
        tried: Tensor,
        X_pending: Tensor | None,
        optimism: float = 1.0,
        n_samples: int = 1,
    ) -> None:
        super().__init__(model)
        self._optimism = optimism
        self._case = case
        self._seed = whole_below(2**31)
        target = case.target
        _, belief = case.beliefs[0]
        with torch.no_grad():
            means = belief.pointwise_draws(_SCREENING_DRAWS)(tried)
        utility = target.utility(means)
        violations = target.violations(means)
        self._least_utility_std = _LEAST_DEVIATION * (utility.std() + _LEAST_DEVIATION * utility.abs().max()) + 1e-100
        self._least_limit_std = _LEAST_DEVIATION * violations.abs().mean((0, 1)) + 1e-100
        # In a draw in which nothing tried keeps the limits, any setting that keeps them is to count as a gain.
        self._floor = utility.min() - utility.std()
        promise = utility.where((violations <= 0).all(-1), self._floor).quantile(0.9, 0)
        by_promise = promise.argsort(descending=True, stable=True)
        self.incumbents = tried[by_promise[:_MOST_INCUMBENTS]]
        self._margin = _MARGIN * _deviation(violations[:, by_promise[:_LEADERS]], self._least_limit_std).amin(0)
        # The asinh of a limit's violation bends at its median size over the tried settings.
        self._usual_violation = violations.abs().mean(0).median(0).values + self._least_limit_std
        with torch.no_grad():
            self._noise_variance = self._outcomes(belief.repeats(self.incumbents[0], _REPEATS)).var(0) / n_samples
        self.set_X_pending(X_pending)

    def _outcomes(self, means: Tensor) -> Tensor:
        """Turn `... x p` means into `... x (1 + l)` values: the utility, and then the violation of each limit."""
        target = self._case.target
        return torch.cat([target.utility(means)[..., None], target.violations(means)], -1)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Count these `m x d` settings as submitted but not yet observed."""
        super().set_X_pending(X_pending)
        anchors = self.incumbents if X_pending is None else torch.cat([self.incumbents, X_pending])
        target = self._case.target
        self._anchors = anchors
        self._systems: list[System] = []
        at_anchors = []
        log_weights = []
        # Each place of a batch has new draws, since the earlier places have taken the gains that the old ones showed.
        with seeded(self._seed, len(anchors)):
            for weight, belief in self._case.beliefs:
                draws = _DRAWS if len(belief.dag.levels) > 1 else _DRAWS_WITHOUT_PARENTS
                count = 2 * math.ceil(weight * draws / 2)
                means, system = belief.draws_beside(anchors, count)
                self._systems.append(system)
                at_anchors.append(means)
                log_weights.append(means.new_full((count, 1), math.log(weight / count)))
        means = torch.cat(at_anchors).detach()
        is_feasible = (target.violations(means) + self._margin <= 0).all(-1)
        self._best = target.utility(means).where(is_feasible, self._floor).amax(-1, keepdim=True)
        self._log_weights = torch.cat(log_weights)

    @t_batch_mode_transform(expected_q=1)  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """Score `batch x 1 x d` settings. Returns `batch` values."""
        target = self._case.target
        settings = X.reshape(-1, X.shape[-1]).to(self._best)
        means = torch.cat([system(settings) for system in self._systems])
        gain = target.utility(means) - self._best
        if self._optimism != 1:
            gain = gain.mean(0).lerp(gain, self._optimism)
        smoothing = _IMPROVEMENT_SMOOTHING * _deviation(gain, self._least_utility_std)
        log_gain = log_fatplus(gain / smoothing) + smoothing.log()
        log_weight = self._log_share_learned(means)
        log_weight = log_weight - _REPEAT_PENALTY * (settings[:, None] == self._anchors).all(-1).any(-1)
        if target.has_limits:
            # A ratio that is far past its limit has a wide spread too, which would pass for a chance of keeping it.
            # The asinh shrinks the far side, and changes no sign.
            violations = ((target.violations(means) + self._margin) / self._usual_violation).asinh()
            center, std = _lower_side(violations, self._least_limit_std / self._usual_violation)
            log_gain = log_gain + log_fatmoid(-violations / (_LIMIT_SMOOTHING * std)).sum(-1)
            log_weight = log_weight + limit_barrier(center - self._margin / self._usual_violation, std)
        return ((log_gain + self._log_weights).logsumexp(0) + log_weight).view(X.shape[:-2]).to(X)

    def _log_share_learned(self, means: Tensor) -> Tensor:
        """The `r` logs of the share of its standard deviation that an experiment would take from an outcome.

        That share is `1 - sqrt(noise / (variance + noise))`, for the outcome of which the experiment teaches most.

        Args:
            means: `s x r x p` draws.
        """
        ratio = (self._outcomes(means).var(0) / (self._noise_variance + _TINY)).amax(-1)
        return (_LEAST_SHARE - torch.expm1(-ratio.log1p() / 2)).log()


def _deviation(draws: Tensor, least: Tensor) -> Tensor:
    return ((draws - draws.mean(0)).square().mean(0) + least.square()).sqrt()


def _lower_side(draws: Tensor, least: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the standard deviation of a Gaussian that fits the lower half of `s x ...` draws.

    A long upper tail, as a ratio has, says nothing about the chance of staying under a limit.
    """
    quarter = len(draws) // 4
    center = draws.sort(0).values[quarter : len(draws) - quarter].mean(0)
    return center, (2 * (center - draws).relu().square().mean(0) + least.square()).sqrt()
