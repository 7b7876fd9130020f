"""Ax's cards of the chance of keeping the constraints, with the joint chance by which we recommend."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import torch
from ax.analysis.plotly import arm_effects, scatter
from ax.analysis.plotly.plotly_analysis import create_plotly_analysis_card
from ax.analysis.utils import prepare_arm_data
from ax.core.analysis_card import AnalysisCard
from ax.core.arm import Arm
from botorch.utils.multi_objective.pareto import is_non_dominated

from ...seeding import seeded
from ..best import weighted_sums
from ..goals import Terms, name_of, objective_terms
from ..trial_cache import TrialCache
from .state import State

# The frontier is looked for among so many random settings, and at so many steps from the recommendation to the best.
_CANDIDATES = 256
_STEPS = 32
_FRONTIER_SUBTITLE = (
    "The arms named frontier are new settings that trade the predicted objective (x-axis) against the chance of "
    "keeping all constraints (y-axis). If the likely ones gain too little, consider loosening a constraint."
)


def chances_card(plot: Any, state: State) -> AnalysisCard:
    """That of Ax's `PFeasiblePlot`."""
    table = _arm_table(plot, state, plot.additional_arms or [], relativize=False)
    status_quo = state.experiment.status_quo
    if status_quo is not None:
        table = table[(table["arm_name"] != status_quo.name) | ~table["arm_name"].duplicated()]
    figure = arm_effects._prepare_figure(
        df=table,
        metric_name="p_feasible",
        is_relative=False,
        status_quo_arm_name=None if status_quo is None else status_quo.name,
        metric_label="% Chance of Feasibility",
    )
    texts = [constraint.expression for constraint in state.experiment.optimization_config.outcome_constraints]  # type: ignore[union-attr]
    subtitle = f"Probability that each arm satisfies all constraints: {', '.join(texts)}"
    return create_plotly_analysis_card("PFeasiblePlot", "Predicted Probability of Feasibility", subtitle, table, figure)


def frontier_card(plot: Any, state: State) -> AnalysisCard:
    """That of Ax's `ObjectivePFeasibleFrontierPlot`. Its table has the parameters of the new arms."""
    [terms] = objective_terms(state.experiment.optimization_config.objective)  # type: ignore[union-attr]
    arms = [*plot._additional_arms, *_frontier(state.adapter.trials(), terms, plot.num_points_to_generate)]
    table = _arm_table(plot, state, arms, relativize=plot.relativize and len(terms) == 1)
    name = name_of(terms)
    if len(terms) > 1:
        table[f"{name}_mean"] = sum(weight * table[f"{metric}_mean"] for metric, weight in terms.items())
        table[f"{name}_sem"] = torch.nan
    figure = scatter._prepare_figure(
        df=table,
        x_metric_name=name,
        y_metric_name="p_feasible",
        x_metric_label=plot.label or name,
        y_metric_label="% Chance of Satisfying the Constraints",
        is_relative=plot.relativize and len(terms) == 1,
        show_pareto_frontier=False,
        x_lower_is_better=terms.get(name, 1.0) < 0,
        y_lower_is_better=False,
    )
    table["parameters"] = table["arm_name"].map({arm.name: arm.parameters for arm in arms if arm.has_name})
    title = "Modeled Effect on the Objective vs % Chance of Satisfying the Constraints"
    return create_plotly_analysis_card("ObjectivePFeasibleFrontierPlot", title, _FRONTIER_SUBTITLE, table, figure)


@torch.no_grad()
def _arm_table(plot: Any, state: State, further: Sequence[Arm], *, relativize: bool) -> pd.DataFrame:
    """Ax's table of the trials' arms and some further ones. Its own chances take a sum for its first metric."""
    experiment, cache = state.experiment, state.adapter.trials()
    further = [arm if arm.has_name else Arm(arm.parameters, f"additional_{k}") for k, arm in enumerate(further)]
    table = prepare_arm_data(
        experiment=experiment,
        metric_names=sorted(experiment.optimization_config.metric_names),  # type: ignore[union-attr]
        use_model_predictions=True,
        adapter=state.adapter,
        trial_index=plot.trial_index,
        trial_statuses=plot.trial_statuses,
        additional_arms=further,
        relativize=relativize,
    )
    table = table[table.filter(like="_mean").drop(columns="p_feasible_mean").notna().any(axis="columns")]
    arms = experiment.arms_by_name | {arm.name: arm for arm in further}
    X = torch.stack([cache.row(arms[name].parameters) for name in table["arm_name"]])
    return table.assign(p_feasible_mean=cache.plan().assess(X).probability_feasible.numpy())


def _frontier(cache: TrialCache, terms: Terms, count: int) -> list[Arm]:
    """Up to `count` arms that no other of many beats in both the objective and the chance of keeping the limits."""
    plan = cache.plan()
    domain, at_full = plan.indexed.domain, plan.indexed.fidelity.at_full

    @torch.no_grad()
    def scores(X: torch.Tensor) -> torch.Tensor:
        means, _, chances = plan.assess(X)
        return torch.column_stack([weighted_sums(cache, means, [terms]), chances])

    best, _ = plan.recommend(plan.problem.space)
    start = plan.contexts(None).filled(plan.indexed.levers.row(best.setting))
    with seeded(plan.seed):
        X = at_full(domain.candidates(_CANDIDATES))
        found = scores(X)
        is_kept = is_non_dominated(found)
        X = X[is_kept]
        # The limits come into doubt on the way to the candidate that ignores them.
        boldest = X[found[is_kept, 0].argmax()]
        way = domain.project(start.lerp(boldest, torch.linspace(0, 1, _STEPS).to(start)[:, None] ** 2))
    X = torch.cat([way, X])
    found = scores(X)
    is_kept = is_non_dominated(found)
    X = X[is_kept][found[is_kept, 1].argsort(descending=True)]
    X = X[torch.linspace(0, len(X) - 1, min(count, len(X))).round().long()]
    return [Arm(cache.parameter_map.parameters(row), f"frontier_{k}") for k, row in enumerate(X)]
