"""What a batch of experiments is expected to gain, by the method that suits the campaign's recommender."""

from collections.abc import Sequence
from dataclasses import replace
from statistics import median_low

import torch
from torch import Tensor

from ..acquisition.gain import Planned, gain_by_recommending, gain_by_search
from ..decision.case import Case
from ..decision.estimate import Estimate
from ..decision.search import MonteCarloSolver
from ..models.base import CausalModel
from ..screens.gain import gain_in_screen
from ..screens.ranking import ScreenEstimate
from ..seeding import seeded
from ..spaces.base import Space
from .contexts import Situation
from .plan import Plan


def expected_gain(
    plan: Plan, batch: Sequence[Tensor], space: Space, situation: Situation, today: Tensor | None = None
) -> float:
    """By how much a batch should improve the recommendation, in the units of the target's utility.

    Args:
        plan: The campaign.
        batch: The `d` values of each experiment.
        space: The settings among which the recommendation is.
        situation: The contexts of the recommendation. One that is not given is taken at its mean.
        today: The `d` values that are recommended now, if they are at hand.
    """
    situation = replace(situation, values=situation.values.mean(0, keepdim=True))
    shrink = plan.factory.prior == "auto"
    case, estimate = plan.decided(space, shrink, situation)
    planned = _planned(plan, batch)

    def estimate_of(model: CausalModel) -> Estimate:
        updated = Case(model, case.target.values, case.space, case.target.scale, "Campaign")
        return updated.estimate(shrink, plan.seed)

    with seeded(plan.seed, plan.dataset.n_samples), torch.no_grad():
        if isinstance(estimate, ScreenEstimate):
            gain = gain_in_screen(estimate, planned)
        elif isinstance(case.solver, MonteCarloSolver):
            gain = gain_by_search(plan.model, case, estimate.setting if today is None else today, planned)
        else:
            gain = gain_by_recommending(plan.model, estimate, planned, estimate_of)
    return max(gain, 0.0)


def _planned(plan: Plan, batch: Sequence[Tensor]) -> Planned:
    """The batch, with experiments that are as large as the problem says, and reported as those so far were."""
    treated = [seen for seen in plan.observations if seen.setting.any() and seen.size]
    n_samples = plan.problem.n_samples
    if n_samples == 1 and treated:
        # The default says nothing of how large an experiment is. Those so far do.
        n_samples = median_low(seen.size for seen in treated)
    as_means = bool(treated) and all(len(seen.rows) == 1 and seen.n_samples > 1 for seen in treated)
    return Planned(torch.stack(list(batch)), n_samples, as_means)
