"""Cards for Ax's `compute_analyses`, with the report's pictures."""

from abc import abstractmethod
from html import escape
from typing import Any, ClassVar, NamedTuple

import pandas as pd
from ax.adapter.base import Adapter
from ax.analysis.analysis import Analysis
from ax.analysis.markdown.markdown_analysis import MarkdownAnalysisCard
from ax.core.experiment import Experiment
from ax.generation_strategy.generation_strategy import GenerationStrategy
from matplotlib.figure import Figure

from ..campaign.loop import campaign_of
from ..errors import InputError
from ..report import network, page, paths, responses, words
from ..report.findings import Findings
from .adapter import CausalAdapter
from .node import specs_of
from .trial_cache import TrialCache


class _Content(NamedTuple):
    """A card's picture, the sentences below it, and its numbers."""

    figure: Figure
    sentences: list[str]
    table: pd.DataFrame


class _CausalAnalysis(Analysis):
    """A card that shows one picture of the recommendation, given all results so far."""

    _title: ClassVar[str]
    _subtitle: ClassVar[str]

    @abstractmethod
    def _content(self, found: Findings) -> _Content:
        """What the card shows."""

    def _baseline_in(self, cache: TrialCache) -> dict[Any, Any] | None:
        """The setting to compare with, or None for the default."""
        return None

    def validate_applicable_state(
        self,
        experiment: Experiment | None = None,
        generation_strategy: GenerationStrategy | None = None,
        adapter: Adapter | None = None,
    ) -> str | None:
        """Say why there can be no card yet. Ax calls this.

        Args:
            experiment, generation_strategy, adapter: As in `compute`.

        Returns:
            The reason, or None if the card can be computed.
        """
        try:
            has_results = _trials_of(experiment, generation_strategy, adapter).plan().dataset.n_samples > 0
        except InputError as error:
            # Ax shows the reason as HTML.
            return escape(str(error))
        return None if has_results else "No trial has a result yet."

    def compute(
        self,
        experiment: Experiment | None = None,
        generation_strategy: GenerationStrategy | None = None,
        adapter: Adapter | None = None,
    ) -> MarkdownAnalysisCard:
        """Make the card. `Client.compute_analyses` calls this.

        Args:
            experiment: The experiment whose results are shown.
            generation_strategy: Its strategy, which has a causal node.
            adapter: That node's adapter, which serves if there is no strategy.

        Returns:
            A card whose `blob` is HTML with the picture in it, and whose `df` has the numbers.

        Raises:
            InputError: If there is no experiment, or no causal node.
        """
        cache = _trials_of(experiment, generation_strategy, adapter)
        found = Findings(campaign_of(cache.plan()), baseline=self._baseline_in(cache))
        figure, sentences, table = self._content(found)
        sentences = [f"{words.headline(found)}.", *sentences, *_about_ranks(cache)]
        picture = f'<img src="{page.data_uri(figure)}" alt="{escape(figure.get_suptitle())}" style="max-width: 100%">'
        # Markdown leaves a block of HTML as it is, so no name in it is taken for markup.
        blob = f"<div>{picture}<p>{escape(' '.join(sentences))}</p></div>"
        return MarkdownAnalysisCard(type(self).__name__, self._title, self._subtitle, table, blob)


class CausalGraphAnalysis(_CausalAnalysis):
    """An Ax analysis that draws the causal graph, with each edge's effect at the recommendation.

    With a nonlinear model, the card names the edges that the data add and those that they doubt. It also says how
    well held-out trials are predicted, with the graph and from the parameters alone.

    The card's `df` has a row for each edge, with its "cause", its "effect" and its "weight", which is the slope. An
    edge from a choice has none. A nonlinear model adds the edge's "probability", and whether it was "drawn". A mixture
    of linear graphs has the "probability" in the weight's place.
    """

    _title = "The causal graph"
    _subtitle = (
        "Arrows run from cause to effect. A number is the slope at the recommendation. A percentage is the probability "
        "of an edge that was learned or is doubted."
    )

    def _content(self, found: Findings) -> _Content:
        sentences = [*words.loops(found), *words.repairs(found)]
        if scores := words.scores(found):
            sentences.append(f"Of held-out trials, this share of the variation is predicted. {'; '.join(scores)}.")
        table = network.edge_table(found)
        if found.is_curved:
            drawn = {(edge.cause, edge.effect) for edge in found.edges if edge.drawn}
            table["drawn"] = [ends in drawn for ends in zip(table["cause"], table["effect"], strict=True)]
        return _Content(network.graph(found), sentences, table)


class CausalPathsAnalysis(_CausalAnalysis):
    """An Ax analysis that draws the paths by which the recommendation changes the objective and the limited metrics.

    The card's `df` is the table of `Campaign.explain`, for the up to four variables that are drawn.

    Args:
        baseline: The parameters of an arm to compare with. By default it is the experiment's status quo, or else the
            control, or else the middle of the search space.

    Raises:
        InputError: If the baseline is no dict.

    Example:
        >>> from ax.api.client import Client
        >>> import causal_botorch.ax as cax
        >>> client = Client()
        >>> problem = cb.Problem(nx.DiGraph([("mek", "erk")]), {"erk": 1.0}, {"drug": {"mek": 1.0}}, cb.Box(0, 1))
        >>> cax.configure_client(client, problem, seed=0)
        >>> trial = cax.attach_samples(client, {}, pd.DataFrame({"mek": [-1, 0, 1, 2], "erk": [-2, 0, 2, 4]}))
        >>> [card] = client.compute_analyses([cax.CausalPathsAnalysis({"drug": 1.0})], display=False)
        >>> card.df["through"].tolist()
        [('mek', 'erk')]
    """

    _title = "Why the recommendation works"
    _subtitle = "The predicted change of each targeted metric, split among the parameters and the graph's paths."

    def __init__(self, baseline: dict[str, Any] | None = None) -> None:
        if baseline is not None and not isinstance(baseline, dict):
            raise InputError(f"baseline must be a {{parameter: value}} dict, got {baseline!r}.")
        self.baseline = baseline

    def _baseline_in(self, cache: TrialCache) -> dict[Any, Any] | None:
        parameters = self.baseline
        status_quo = cache.experiment.status_quo
        if parameters is None and status_quo is not None and None not in status_quo.parameters.values():
            parameters = status_quo.parameters
        if parameters is None:
            return None
        return cache.translation.levers.setting(cache.parameter_map.row(parameters))

    def _content(self, found: Findings) -> _Content:
        return _Content(paths.paths(found), [*words.about_baseline(found), *words.largest_path(found)], found.paths)


class CausalResponsesAnalysis(_CausalAnalysis):
    """An Ax analysis that draws response curves through the recommendation.

    It shows the three parameters and the four targeted metrics that move most. The card's `df` has a row for each point
    that is drawn, with its "lever", "value" and "variable", the predicted "mean", and the 95% band "lower" to "upper".
    """

    _title = "Response curves"
    _subtitle = "Each curve moves one parameter over its range, with the others as recommended."

    def _content(self, found: Findings) -> _Content:
        curves = responses.curves_of(found)
        return _Content(responses.drawn(found, curves), [], responses.curve_table(found, curves))


def _trials_of(
    experiment: Experiment | None, strategy: GenerationStrategy | None, adapter: Adapter | None
) -> TrialCache:
    specs = [] if strategy is None else specs_of([strategy.current_node, *strategy._nodes])
    if isinstance(adapter, CausalAdapter):
        specs.append(adapter.generator.spec)
    if experiment is None or not specs:
        raise InputError("This analysis needs an experiment, and a generation strategy with a causal node.")
    return TrialCache.of(specs[0], experiment)


def _about_ranks(cache: TrialCache) -> list[str]:
    """Which option each rank of an ordered choice stands for."""
    return [
        f"For {words.shown(name)}, {words.some(f'{rank} is {value}' for rank, value in enumerate(options))}."
        for name, options in cache.translation.ranked.items()
    ]
