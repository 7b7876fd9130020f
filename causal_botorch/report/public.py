"""The public functions."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from matplotlib.figure import Figure

from ..atomic import PathLike, replacing
from ..campaign import Campaign
from ..definition.levers import Setting
from . import charts, contrast, frontier, network, page, paths, responses
from .findings import Findings


def plot_graph(campaign: Campaign) -> Figure:
    """The graph with its weights, or an unknown graph's edge probabilities, and the recommended levers' variables.

    Inputs and contexts are drawn too. Of a large graph, it shows the part that the recommendation moves most. For a
    nonlinear model it marks the edges that the data add or doubt, and gives the scores of `campaign.check().skill`.

    Args:
        campaign: It is unchanged.

    Returns:
        The figure.

    Raises:
        InputError: If `campaign` is no `Campaign`.
    """
    return network.graph(Findings(campaign))


def plot_means(campaign: Campaign) -> Figure:
    """The means predicted under the recommendation against the target, both as changes from the control.

    Args:
        campaign: It is unchanged.

    Returns:
        The figure.

    Raises:
        InputError: If `campaign` is no `Campaign`.
    """
    return charts.means(Findings(campaign))


def plot_actions(campaign: Campaign) -> Figure:
    """A pool's best actions with 95% intervals of their distance or objective. In other spaces, the largest doses.

    Args:
        campaign: It is unchanged.

    Returns:
        The figure.

    Raises:
        InputError: If `campaign` is no `Campaign`.
    """
    return charts.actions(Findings(campaign))


def plot_effects(campaign: Campaign) -> Figure:
    """The levers' nominal effects against their learned ones, the largest surprises first.

    Args:
        campaign: It is unchanged.

    Returns:
        The figure.

    Raises:
        InputError: If `campaign` is no `Campaign`.
    """
    return charts.effects(Findings(campaign))


def plot_responses(campaign: Campaign) -> Figure:
    """Dose-response curves with 95% bands: each lever over its range, with the others as recommended.

    It shows the three levers and the four targeted variables that move most, with the runs as dots.

    Args:
        campaign: It is unchanged.

    Returns:
        The figure.

    Raises:
        InputError: If `campaign` is no `Campaign`.
    """
    return responses.responses(Findings(campaign))


def plot_paths(
    campaign: Campaign, *, baseline: Mapping[Any, Any] | None = None, context: Mapping[Any, Any] | None = None
) -> Figure:
    """The largest rows of `campaign.explain()` as bars with 95% intervals, for up to four targeted variables.

    Args:
        campaign: It is unchanged.
        baseline: The setting to compare with. By default the control, or else the middle of the space.
        context: The values of the problem's contexts, as in `campaign.recommend`.

    Returns:
        The figure.

    Raises:
        InputError: If the baseline or the context names something that the problem lacks.
    """
    return paths.paths(Findings(campaign, context=context, baseline=baseline))


def plot_frontier(campaign: Campaign, *, context: Mapping[Any, Any] | None = None) -> Figure:
    """The predicted objectives of `campaign.frontier(context=context)` among the measured ones.

    The first objective is drawn against up to three others, and the recommendation is marked.

    Args:
        campaign: It is unchanged.
        context: The values of the problem's contexts, as in `campaign.recommend`.

    Returns:
        The figure.

    Raises:
        InputError: If fewer than two variables are maximized or minimized.
    """
    return frontier.frontier(Findings(campaign, context=context))


def plot_progress(campaign: Campaign) -> Figure:
    """Each experiment's measured distance to the target, or objective, and that of the recommendation by then.

    Where earlier recommendations would each need a fit or a search, it shows the best measured value by then, and only
    the present recommendation. That is so with nonlinear mechanisms, an unknown graph, or an objective outside a pool.
    Runs count from 1 in the order in which they were observed, and failed ones are marked on the axis.

    Args:
        campaign: It is unchanged.

    Returns:
        The figure.

    Raises:
        InputError: If `campaign` is no `Campaign`.
    """
    return charts.progress(Findings(campaign))


def plot_contrastive_pca(campaign: Campaign) -> Figure:
    """The samples along the two directions in which the treated ones vary most beyond the control ones.

    This is contrastive PCA (Abid et al., 2018) with a contrast of 1, in the control's standard deviations.

    Args:
        campaign: It is unchanged.

    Returns:
        The figure.

    Raises:
        InputError: If `campaign` is no `Campaign`.
    """
    return contrast.contrastive_pca(Findings(campaign))


def _checked(found: Findings, suggestions: Iterable[Mapping[Any, Any]]) -> list[Setting]:
    """Return the settings with every lever, and with only the contexts that they give."""
    levers = found.levers
    if isinstance(suggestions, Iterator):
        suggestions = list(suggestions)
    settings = map(levers.setting, levers.rows(suggestions, "suggestions"))
    return [
        {name: value for name, value in setting.items() if name in given or name not in levers.contexts}
        for setting, given in zip(settings, suggestions, strict=True)
    ]


def write_report(
    campaign: Campaign,
    path: PathLike,
    *,
    suggestions: Iterable[Mapping[Any, Any]] = (),
    context: Mapping[Any, Any] | None = None,
    baseline: Mapping[Any, Any] | None = None,
) -> None:
    """Write what to run next, what is best so far, whether to trust it and why it works, as one offline HTML file.

    Args:
        campaign: It is unchanged.
        path: The file, which is written whole or not at all.
        suggestions: The next experiments to list, as `campaign.suggest` gives them. With none, the report starts at
            the best so far.
        context: The values of the problem's contexts, as in `campaign.recommend`.
        baseline: The setting to compare with, such as the present process. By default the control, or else the middle
            of the space.

    Raises:
        InputError: If the file cannot be written, or a setting names something that the problem lacks.
    """
    findings = Findings(campaign, context=context, baseline=baseline)
    settings = _checked(findings, suggestions)
    with replacing(path) as temporary:
        temporary.write_text(page.render(findings, settings), encoding="utf-8")
