"""The acquisition function for a target with an objective or limits: expected improvement within those."""

import math
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from botorch.utils.multi_objective.hypervolume import infer_reference_point
from botorch.utils.multi_objective.pareto import is_non_dominated
from botorch.utils.safe_math import log_fatplus
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from ..decision.feasibility import SURE, deviation, keeps_limits, log_feasible, probability_feasible
from ..decision.problem import DecisionProblem
from ..models.base import draws_beside, pointwise_draws
from ..seeding import normals, seeded, whole_below
from ..spaces.maximize import spread_of
from ..spaces.search import Guide, Guided

# Twice as many draws take a fifth longer, and choose no better.
_DRAWS = 64
# The search starts around so many of the best tried settings.
_LEADERS = 3
# So many of them are drawn jointly with a candidate, as pending ones are. A repeat of those then gains nothing.
_DRAWN_LEADERS = 1
# The improvement is smoothed over this share of its standard deviation, so that it has a slope where no draw gains.
_SMOOTHING = 0.02
# The noise of an experiment is read from so many simulated samples, at the best tried setting.
_REPEATS = 64
# Each draw measures the hypervolume along so many directions.
_DIRECTIONS = 16
_LEAST_SHARE = 1e-12
_TINY = 1e-100


class Improvement(AcquisitionFunction, Guided):
    """The log of the expected improvement, counted in the draws that keep the limits.

    The improvement is on the best expected utility of a tried setting that is sure to keep the limits. It is
    also on the draws of the leading setting and of the pending ones. Those are drawn once, and each candidate is drawn
    given them, so they add little to its cost.

    A gain that is far smaller than the noise could never be shown. So the value is multiplied by the factor of the
    augmented expected improvement (Huang et al., 2006).

    Args:
        model, target, space, scale, X_pending, n_samples: As in `CIV`.
        X_baseline: The `k x d` settings that have results, at least one.
        repeats: Whether the best tried setting may be run again, as it must be where there is nothing near it.
    """

    _log = True

    def __init__(
        self,
        model: Model,
        *,
        target: Any,
        space: Any,
        scale: Any,
        X_pending: Tensor | None,
        X_baseline: Tensor,
        n_samples: int = 1,
        repeats: bool = False,
    ) -> None:
        super().__init__(model)
        self._problem = problem = DecisionProblem(model, target, space, scale, "This acquisition")
        self._drawn_leaders = 0 if repeats else _DRAWN_LEADERS
        self._seed = whole_below(2**31)
        # A setting outside the space cannot be chosen, so the nearest one inside is what there is to improve on.
        tried = problem.domain.project(X_baseline).unique(dim=0)
        with torch.no_grad():
            means = pointwise_draws(problem.beliefs, _DRAWS)(tried)
            chances = probability_feasible(problem.beliefs, problem.target, tried)
            self._expected = means.mean(0)
            self._is_sure = chances >= SURE
            self._prepare(means)
            self._leaders = tried[self._promise(chances).argsort(descending=True, stable=True)]
            repeats = problem.beliefs[0][1].repeats(self._leaders[0], _REPEATS)
            self._noise_variance = self._outcomes(repeats).var(0) / n_samples
        self.set_X_pending(X_pending)

    def _prepare(self, means: Tensor) -> None:
        """Set the least value from `s x k x p` draws at the tried settings. It is the best if none keeps the limits."""
        utility = self._problem.target.utility(means)
        self._least = utility.mean(0).min() - utility.std()

    def _values(self, means: Tensor) -> Tensor:
        """Turn `s x r x p` draws into `s x r x v` values, on each of which an improvement counts."""
        return self._problem.target.utility(means)[..., None]

    def _promise(self, chances: Tensor) -> Tensor:
        """Rate the `k` tried settings as places to start from, given their chances of keeping the limits."""
        utility = self._problem.target.utility(self._expected)
        return (utility - self._least) * (chances + _LEAST_SHARE)

    def _outcomes(self, means: Tensor) -> Tensor:
        """Turn `... x p` means into `... x (1 + l)` values: the utility, and then the violation of each limit."""
        target = self._problem.target
        return torch.cat([target.utility(means)[..., None], target.violations(means)], -1)

    def _errors(self, means: Tensor) -> Tensor:
        """Turn `s x r x p` draws into `(1 + l) x r x s` errors of the outcomes, whose squares add up to a variance."""
        outcomes = self._outcomes(means)
        return (outcomes - outcomes.mean(0)).permute(2, 1, 0) / math.sqrt(len(means))

    @torch.no_grad()
    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Count these `m x d` settings as submitted but not yet observed."""
        super().set_X_pending(X_pending)
        problem = self._problem
        leaders = self._leaders[: self._drawn_leaders]
        anchors = leaders if X_pending is None else torch.cat([leaders, X_pending])
        if len(anchors):
            # Each place of a batch has new draws, since the earlier places have taken the gains of the old ones.
            with seeded(self._seed, len(anchors)):
                drawn, self._draws = draws_beside(problem.beliefs, anchors, _DRAWS)
        else:
            self._draws = pointwise_draws(problem.beliefs, _DRAWS)
            drawn = self._draws(self._leaders[:1])[:, :0]
        self._pending_errors = self._errors(drawn[:, len(leaders) :])
        rivals = self._values(torch.cat([self._expected.expand(len(drawn), -1, -1), drawn], 1))
        counts = torch.cat([self._is_sure.expand(len(drawn), -1), keeps_limits(problem.target, drawn)], 1)
        self._best = rivals.where(counts[..., None], self._least).amax(1, keepdim=True)

    @t_batch_mode_transform(expected_q=1)  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """Score `batch x 1 x d` settings. Returns `batch` values."""
        means = self._draws(X.reshape(-1, X.shape[-1]).to(self._best))
        gain = self._values(means) - self._best
        smoothing = _SMOOTHING * deviation(-gain)
        log_gain = log_fatplus(gain / smoothing) + smoothing.log()
        log_gain = log_gain + log_feasible(self._problem.target.violations(means))[..., None]
        log_mean = log_gain.logsumexp((0, -1)) - math.log(len(gain) * gain.shape[-1])
        return (log_mean + self._log_share_learned(means)).view(X.shape[:-2]).to(X)

    def _log_share_learned(self, means: Tensor) -> Tensor:
        """The `r` logs of the share of its standard deviation that an experiment would take from an outcome.

        That share is `1 - sqrt(noise / (variance + noise))`, for the outcome of which the experiment teaches most.
        Beside a pending setting, only the variance of the difference from it is left to learn.

        Args:
            means: `s x r x p` draws.
        """
        errors = self._errors(means)
        differences = torch.cdist(errors, self._pending_errors)
        variance = torch.cat([errors.square().sum(-1, keepdim=True), differences.square()], -1).amin(-1)
        ratio = (variance.mT / (self._noise_variance + _TINY)).amax(-1)
        return (_LEAST_SHARE - torch.expm1(-ratio.log1p() / 2)).log()

    def search_guide(self, q: int) -> Guide:
        """What is left to gain is often close to the best so far."""
        return Guide(self._leaders[:_LEADERS].numpy(force=True), rough=True)


class HypervolumeImprovement(Improvement):
    """The same for the hypervolume, with each maximized or minimized variable as one of `m` objectives.

    Up to a constant, a hypervolume is the mean over directions `w` of `max_y min_i (y_i / w_i)^m`, where `y` is
    measured from the reference point (Golovin and Zhang, 2020). So its improvement is a mean of ordinary ones, and
    needs no sum over the subsets of the pending settings. A limit on an objective is its reference.
    """

    def _prepare(self, means: Tensor) -> None:
        target = self._problem.target
        self._columns = target.direction.nonzero()[:, 0]
        signs = target.direction[self._columns].sign()
        values = self._expected[:, self._columns] * signs
        feasible = values[self._is_sure] if self._is_sure.any() else values
        limits = target.lower.where(target.direction > 0, target.upper)[self._columns] * signs
        reference = limits.where(limits.isfinite(), infer_reference_point(feasible[is_non_dominated(feasible)]))
        units = (feasible.amax(0) - reference).maximum(spread_of(means[..., self._columns].flatten(0, 1)))
        directions = torch.nn.functional.normalize(normals(len(means), 1, _DIRECTIONS, len(signs)).abs(), dim=-1)
        self._reference = reference * signs
        self._factors = signs / (units * directions.to(means))
        self._least = means.new_zeros(())

    def _values(self, means: Tensor) -> Tensor:
        lengths = ((means[..., None, self._columns] - self._reference) * self._factors).amin(-1)
        # Behind the reference point nothing is gained, and the length itself keeps a slope.
        return lengths.relu() ** len(self._columns) + lengths.clamp_max(0)

    def _promise(self, chances: Tensor) -> Tensor:
        """How often each tried setting reaches furthest along a direction."""
        values = self._values(self._expected[None]).relu() * chances[:, None]
        return (values == values.amax(1, keepdim=True)).sum((0, -1))

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        super().set_X_pending(X_pending)
        self._best = self._best.relu()
