"""For each of Ax's analyses that our model needs another way for, that way."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ax.analysis.best_trials import BestTrials
from ax.analysis.healthcheck.baseline_improvement import BaselineImprovementAnalysis
from ax.analysis.healthcheck.predictable_metrics import PredictableMetricsAnalysis
from ax.analysis.insights import InsightsAnalysis
from ax.analysis.plotly.cross_validation import CrossValidationPlot
from ax.analysis.plotly.objective_p_feasible_frontier import ObjectivePFeasibleFrontierPlot
from ax.analysis.plotly.p_feasible import PFeasiblePlot
from ax.analysis.plotly.sensitivity import SensitivityAnalysisPlot
from ax.analysis.plotly.surface.contour import ContourPlot
from ax.analysis.plotly.surface.slice import SlicePlot
from ax.analysis.plotly.top_surfaces import TopSurfacesAnalysis
from ax.analysis.plotly.utility_progression import UtilityProgressionAnalysis
from ax.analysis.results import ResultsAnalysis
from ax.core.analysis_card import AnalysisCardGroup, NotApplicableStateAnalysisCard
from ax.exceptions.analysis import AnalysisNotApplicableStateError
from ax.exceptions.core import DataRequiredError, ExperimentNotReadyError

from ..analyses import CausalGraphAnalysis, CausalPathsAnalysis, CausalResponsesAnalysis
from ..goals import sums_of
from .feasibility import chances_card, frontier_card
from .state import State
from .surfaces import sensitivity_card, top_surfaces_card, where_they_apply

# Each takes Ax's own method, the analysis and the state.
Method = Callable[[Callable[..., Any], Any, State], Any]


def _stock(stock: Callable[..., Any], analysis: Any, state: State) -> Any:
    return stock(analysis, *state)


class StandIn(NamedTuple):
    """What takes the place of an analysis's two methods."""

    compute: Method = _stock
    validate_applicable_state: Method = _stock


def _needs_a_result(stock: Callable[..., Any], analysis: Any, state: State) -> str | None:
    return None if state.count_arms() else "No trial has a result yet."


def _needs_two_arms(stock: Callable[..., Any], analysis: Any, state: State) -> str | None:
    if sum(state.adapter.training_in_design) < 2 or state.count_arms() < 2:
        return "Fewer than two arms have a result yet."
    return stock(analysis, *state)


def _needs_one_limited_objective(stock: Callable[..., Any], analysis: Any, state: State) -> str | None:
    config = state.experiment.optimization_config
    if config is None or config.is_moo_problem or not config.outcome_constraints:
        return "This plot needs one objective, and an outcome constraint."
    return _needs_a_result(stock, analysis, state)


def _needs_plain_objectives(stock: Callable[..., Any], analysis: Any, state: State) -> str | None:
    # Ax's own check raises an error here, which takes the whole overview with it.
    config = state.experiment.optimization_config
    if config is not None and config.objective.is_scalarized_objective:
        return "The objective is a sum of metrics."
    return stock(analysis, *state)


def _waiting_for_a_feasible_trial(stock: Callable[..., Any], analysis: Any, state: State) -> Any:
    try:
        return stock(analysis, *state)
    except (DataRequiredError, ExperimentNotReadyError) as error:
        raise AnalysisNotApplicableStateError(str(error)) from None


def _chances(stock: Callable[..., Any], plot: Any, state: State) -> Any:
    return chances_card(plot, state) if plot.use_model_predictions else stock(plot, *state)


def _surface(stock: Callable[..., Any], plot: Any, state: State) -> Any:
    names = [plot.parameter_name] if isinstance(plot, SlicePlot) else [plot.x_parameter_name, plot.y_parameter_name]
    return stock(plot, where_they_apply(state.experiment, names), state.strategy, state.adapter)


def _insights(stock: Callable[..., Any], analysis: Any, state: State) -> AnalysisCardGroup:
    group = stock(analysis, *state)
    if state.count_arms():
        ours = [CausalGraphAnalysis(), CausalPathsAnalysis(), CausalResponsesAnalysis()]
        subtitle = "What causes what, and why the recommendation works."
        group.children.append(
            AnalysisCardGroup("CausalAnalysis", "Causal Analysis", subtitle, [*map(state.card_of, ours)])
        )
    return group


def _results(stock: Callable[..., Any], analysis: Any, state: State) -> AnalysisCardGroup:
    group = stock(analysis, *state)
    if sums_of(state.experiment):
        # Its trace takes a sum for its first metric.
        group.children = [card for card in group.children if card.name != "UtilityProgressionAnalysis"]
    for curves in (card for card in group.children if card.name == "ProgressionAnalysis"):
        # A metric of the graph that is read only at the end will never have a curve.
        curves.children = [card for card in curves.children if not isinstance(card, NotApplicableStateAnalysisCard)]
    return group


STAND_INS: dict[type, StandIn] = {
    SensitivityAnalysisPlot: StandIn(lambda _, plot, state: sensitivity_card(plot, state), _needs_a_result),
    TopSurfacesAnalysis: StandIn(lambda _, plot, state: top_surfaces_card(plot, state), _needs_a_result),
    ObjectivePFeasibleFrontierPlot: StandIn(
        lambda _, plot, state: frontier_card(plot, state), _needs_one_limited_objective
    ),
    PFeasiblePlot: StandIn(_chances),
    SlicePlot: StandIn(_surface),
    ContourPlot: StandIn(_surface),
    InsightsAnalysis: StandIn(_insights),
    ResultsAnalysis: StandIn(_results),
    BestTrials: StandIn(_waiting_for_a_feasible_trial),
    UtilityProgressionAnalysis: StandIn(_waiting_for_a_feasible_trial),
    CrossValidationPlot: StandIn(validate_applicable_state=_needs_two_arms),
    PredictableMetricsAnalysis: StandIn(validate_applicable_state=_needs_two_arms),
    BaselineImprovementAnalysis: StandIn(validate_applicable_state=_needs_plain_objectives),
}
