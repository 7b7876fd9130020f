"""Ax's cards of sensitivities, slices and contours."""

import copy
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import pandas as pd
from ax.analysis.plotly import sensitivity, top_surfaces
from ax.analysis.plotly.plotly_analysis import create_plotly_analysis_card
from ax.analysis.plotly.surface import contour, slice
from ax.analysis.plotly.utils import select_metric, truncate_label
from ax.core.analysis_card import AnalysisCard, AnalysisCardGroup
from ax.core.experiment import Experiment
from ax.core.parameter import FixedParameter
from ax.core.search_space import SearchSpace

from ...validation import Names
from ..doses import condition_of, is_dose
from .sensitivity import sensitivities
from .state import State

# The slice of a parameter that explains less than this is a flat line.
_LEAST_SHARE = 0.001


def sensitivity_card(plot: Any, state: State) -> AnalysisCard:
    """That of Ax's `SensitivityAnalysisPlot`."""
    metric = plot.metric_name or select_metric(state.experiment)
    cache = state.adapter.trials()
    translation = cache.translation
    Names("metric", [*translation.metric_names, translation.distance_name]).index(metric, "The analysis")
    found = sensitivities(cache, metric, plot.order)
    data = pd.DataFrame({"metric_name": metric, "parameter_name": list(found), "sensitivity": list(found.values())})
    label = (plot.labels or {}).get(metric, truncate_label(metric, sensitivity.MAX_LINE_LEN))
    table, figure = sensitivity._prepare_card_components(data, metric, label, plot.top_k)
    subtitle = f"How much each parameter affects {label} in the causal model, by {plot.order}-order Sobol indices."
    return create_plotly_analysis_card(
        "SensitivityAnalysisPlot", f"Sensitivity Analysis for {label}", subtitle, table, figure
    )


def top_surfaces_card(analysis: Any, state: State) -> AnalysisCardGroup:
    """That of Ax's `TopSurfacesAnalysis`: the sensitivities, and surfaces over the numbers that matter most."""
    card = sensitivity_card(analysis, state)
    space = state.experiment.search_space
    sizes = dict(zip(card.df["parameter_name"], card.df["sensitivity"].abs(), strict=True))
    numbers = [name for name in space.tunable_parameters if name in sizes and is_dose(space[name])]
    numbers = [name for name in numbers if getattr(space[name], "is_ordered", True)]
    numbers.sort(key=lambda name: -sizes[name])

    def strength(pair: Sequence[str]) -> float:
        return sizes.get(" & ".join(pair)) or sizes.get(" & ".join(reversed(pair)), 0.0)

    pairs = [pair for pair in combinations(numbers, 2) if _conditions(space, pair) is not None]
    # Two parameters that hardly interact still have a surface worth seeing, so there is always one.
    strong = sorted(sizes.values(), reverse=True)[: analysis.top_k][-1]
    pairs = [pair for pair in pairs if strength(pair) >= strong > 0] or pairs[:1]
    options = {"metric_name": analysis.metric_name, "relativize": analysis.relativize}
    sliced = [name for name in numbers[: analysis.top_k] if sizes[name] >= _LEAST_SHARE] or numbers[:1]
    slices = [state.card_of(slice.SlicePlot(name, **options)) for name in sliced]
    contours = [state.card_of(contour.ContourPlot(*pair, **options)) for pair in pairs]
    groups = [
        ("TopSurfaceAnalysisSlicePlots", slice.SLICE_CARDGROUP_TITLE, slice.SLICE_CARDGROUP_SUBTITLE, slices),
        (
            "TopSurfaceAnalysisContourPlots",
            contour.CONTOUR_CARDGROUP_TITLE,
            contour.CONTOUR_CARDGROUP_SUBTITLE,
            contours,
        ),
    ]
    children = [card, *(AnalysisCardGroup(*group) for group in groups if group[-1])]
    return AnalysisCardGroup(
        "TopSurfacesAnalysis", top_surfaces.TS_CARDGROUP_TITLE, top_surfaces.TS_CARDGROUP_SUBTITLE, children
    )


def where_they_apply(experiment: Experiment, names: Sequence[str]) -> Experiment:
    """The part of an experiment in which some parameters apply. Ax's surfaces fail on an arm that lacks theirs."""
    space = experiment.search_space
    if not (conditions := _conditions(space, names)):
        return experiment
    part = copy.copy(experiment)
    part._trials = {
        index: trial
        for index, trial in experiment.trials.items()
        if all(name in arm.parameters for arm in trial.arms for name in names)
    }
    # The plot holds the other parameters at the status quo or the best trial, and failing those at this space's center.
    flat = space.flatten().parameters
    flat |= {
        name: FixedParameter(name, space[name].parameter_type, values[0])
        for name, values in conditions.items()
        if name not in names
    }
    part._search_space = SearchSpace(list(flat.values()))
    return part


def _conditions(space: SearchSpace, names: Sequence[str]) -> dict[str, list[Any]] | None:
    """By parameter, the values for which all of some others apply. None if they never do together."""
    found: dict[str, list[Any]] = {}
    waiting = list(names)
    while waiting:
        for parent, values in condition_of(space, waiting.pop()).items():
            found[parent] = [value for value in values if value in found.get(parent, values)]
            waiting.append(parent)
    return found if all(found.values()) else None
