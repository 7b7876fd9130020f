"""What the results say beside their values: where runs fail, and which results should be checked."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from ..decision.feasibility import keeps_limits
from ..definition.levers import key_of
from ..definition.observations import Observation
from ..definition.target import Target
from ..models.base import Belief
from ..models.success import Success
from .problem import IndexedProblem

# One failure may be bad luck, and one missing objective was more likely forgotten. From so many on, they count.
_LEAST_FAILURES = 2
# An experiment's chance of a result must be this share of the best chance at a tried setting, and the recommendation's
# must be the second.
SHARE_FOR_EXPERIMENT = 0.6
SHARE_FOR_RECOMMENDATION = 0.8
# Under its share, an experiment's weight falls with this power of its chance.
_STEEPNESS = 30.0


def are_all_equal(observations: Sequence[Observation], target: Target) -> bool:
    """Whether each variable that the target involves has been measured, and has only ever had one value."""
    first = torch.full_like(target.values[target.involved], torch.nan)
    for seen in observations:
        values = seen.rows[:, target.involved]
        first = first.where(~first.isnan(), values.nanmedian(0).values)
        if ((values != first) & ~values.isnan()).any():
            return False
    return not first.isnan().any()


def suspect_results(belief: Belief, target: Target) -> tuple[list[Tensor], list[Tensor]]:
    """Sort out the settings at which the value of a variable that the target involves was set aside.

    Returns:
        Those whose result would be the best so far and that were run only once, since such a result may be the
        discovery. And those whose result was worse than predicted, which may mark where the system breaks down.
    """
    settings, outliers = belief.outliers()
    is_suspect = ~outliers[:, target.involved].isnan().all(-1)
    if not is_suspect.any():
        return [], []

    with torch.no_grad():
        predicted = belief.mean(settings)
    both = torch.stack([predicted.where(outliers.isnan(), outliers), predicted])
    utility, expected = target.utility(both).where(keeps_limits(target, both), -torch.inf)
    runs = (settings[is_suspect, None] == settings).all(-1).sum(-1)
    would_be_best = utility[is_suspect] > expected.max()
    is_worse = is_suspect & (utility < expected)
    # To dismiss a run that broke a limit would be rash, so one alone counts as much as two others.
    broke_a_limit = is_worse & utility.isinf()
    return list(settings[is_suspect][would_be_best & (runs == 1)]), [*settings[is_worse], *settings[broke_a_limit]]


class Failures:
    """The settings that gave a result and those that gave none, with the chance of one elsewhere.

    Args:
        problem: Has the target and the domain.
        observations: Those without a value of the objective count as failed, until one arrives at their setting.
        reported: The settings that were reported as failed.
        broken: The settings whose results are to count as failures all the same.

    Attributes:
        are_avoided: Whether there are enough for experiments and the recommendation to keep away from them.
    """

    def __init__(
        self,
        problem: IndexedProblem,
        observations: Sequence[Observation],
        reported: Sequence[Tensor],
        broken: Sequence[Tensor] = (),
    ) -> None:
        self._problem = problem
        objectives = problem.target.direction != 0
        complete = observations
        if problem.target.has_objective:
            complete = [seen for seen in observations if not seen.rows[:, objectives].isnan().all(0).any()]
        self._results = [seen.setting for seen in complete]
        missing = (
            _without([seen.setting for seen in observations], self._results) if complete is not observations else []
        )
        self._without_result = [*reported, *(missing if len(missing) >= _LEAST_FAILURES else ())]
        self._broken = broken
        self.are_avoided = len(self._without_result) + len(broken) >= _LEAST_FAILURES

    @cached_property
    def _classifier(self) -> Success:
        succeeded = _without(self._results, self._broken)
        failed = [*self._without_result, *self._broken]
        bounds = self._problem.bounds_with([*succeeded, *failed])
        settings = torch.stack([*succeeded, *failed])
        return Success(
            settings[: len(succeeded)], settings[len(succeeded) :], bounds, self._problem.levers, self._problem.domain
        )

    def chance(self, X: Tensor) -> Tensor:
        """The `... x q` chances of a result at `... x q x d` settings. They are 1 while nothing has failed."""
        return self._classifier.chance(X) if self._without_result or self._broken else X.new_ones(X.shape[:-1])

    @cached_property
    def repeated(self) -> list[Tensor]:
        """The settings that keep failing: they have failed at least twice more often than not."""
        if not self.are_avoided:
            return []
        failed = [*self._without_result, *self._broken]
        balance = Counter(map(key_of, failed))
        balance.subtract(map(key_of, self._results))
        return list({key_of(row): row for row in failed if balance[key_of(row)] >= _LEAST_FAILURES}.values())

    def shortfall(self, share: float, X: Tensor) -> Tensor:
        """By how much the chances at `... x q x d` settings are under this share of the best at a tried one."""
        return share * self._classifier.best - self.chance(X)

    def is_promising(self, share: float, X: Tensor) -> Tensor:
        """Which of `k x d` actions have no `shortfall`, and do not keep failing."""
        # Where each action has a lever of its own, the classifier can hardly tell them apart, but their counts can.
        keys = set(map(key_of, self.repeated))
        return (self.shortfall(share, X) <= 0) & torch.tensor([key_of(row) not in keys for row in X])

    def log_weight(self, X: Tensor) -> Tensor:
        """The `... x q` logs of a weight for `... x q x d` settings: their chance of a result, and less if that is low.

        A run that fails teaches the mechanisms nothing, so the gain that they expect there never falls. The chance
        alone would fall too slowly to make up for that.
        """
        log_share = (self.chance(X) / self._classifier.best).log()
        return log_share + _STEEPNESS * (log_share - math.log(SHARE_FOR_EXPERIMENT)).clamp_max(0)


def _without(settings: Sequence[Tensor], others: Sequence[Tensor]) -> list[Tensor]:
    keys = set(map(key_of, others))
    return [setting for setting in settings if key_of(setting) not in keys]
