"""What a batch of experiments is expected to gain, by the method that suits the campaign's recommender."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..acquisition.gain import Planned, gain_of
from ..decision.estimate import Estimate
from ..decision.problem import DecisionProblem
from ..models.base import CausalModel
from ..screens import gain  # noqa: F401
from ..seeding import seeded
from ..spaces.base import Space
from .contexts import ContextValues
from .plan import Plan


def expected_gain(plan: Plan, batch: Sequence[Tensor], space: Space, contexts: ContextValues) -> float:
    """By how much a batch should improve the recommendation, in the units of the target's utility.

    Args:
        plan: The campaign.
        batch: The `d` values of each experiment.
        space: The settings among which the recommendation is.
        contexts: The contexts of the recommendation. One that is not given is taken at its mean.
    """
    shrink = plan.factory.prior == "auto"
    problem, estimate = plan.decided(space, shrink, contexts)
    treated = [seen for seen in plan.observations if seen.setting.any() and seen.size]
    as_means = bool(treated) and all(len(seen.rows) == 1 and seen.n_samples > 1 for seen in treated)
    planned = Planned(torch.stack(list(batch)), plan.usual_samples(), as_means)

    def estimate_of(model: CausalModel) -> Estimate:
        updated = DecisionProblem(model, problem.target.values, problem.space, problem.target.scale, "Campaign")
        return updated.estimate(shrink, plan.seed)

    with seeded(plan.seed, plan.dataset.n_samples), torch.no_grad():
        return max(gain_of(estimate, plan.model, planned, estimate_of), 0.0)
