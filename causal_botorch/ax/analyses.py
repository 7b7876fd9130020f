"""Cards for Ax's `compute_analyses`, with the report's pictures."""

from abc import abstractmethod
from dataclasses import replace
from html import escape
from typing import Any, ClassVar, NamedTuple

import pandas as pd
from ax.adapter.base import Adapter
from ax.analysis.analysis import Analysis
from ax.analysis.markdown.markdown_analysis import MarkdownAnalysisCard
from ax.core.experiment import Experiment
from ax.generation_strategy.generation_strategy import GenerationStrategy
from matplotlib.figure import Figure

from ..campaign import Campaign
from ..campaign.loop import plan_of
from ..campaign.problem import Problem
from ..definition.choices import Choice
from ..errors import InputError
from ..report import network, page, paths, responses, words
from ..report.findings import Findings
from ..spaces.continuous import Box, Restricted
from .adapter import CausalAdapter
from .ledger import Ledger
from .strategy import methods_of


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

    def _baseline_in(self, ledger: Ledger, campaign: Campaign) -> dict[Any, Any] | None:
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
            has_results = _ledger_of(experiment, generation_strategy, adapter).plan().dataset.n_samples > 0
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
        ledger = _ledger_of(experiment, generation_strategy, adapter)
        plan = ledger.plan()
        problem = _with_choices(plan.problem, ledger)
        campaign = Campaign(problem, plan.acquisition, plan.factory.prior, plan.seed, dataset=plan.dataset)
        found = Findings(campaign, baseline=self._baseline_in(ledger, campaign))
        figure, sentences, table = self._content(found)
        sentences = [f"{words.headline(found)}.", *sentences, *_about_ranks(ledger)]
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

    def _baseline_in(self, ledger: Ledger, campaign: Campaign) -> dict[Any, Any] | None:
        parameters = self.baseline
        status_quo = ledger.experiment.status_quo
        if parameters is None and status_quo is not None and None not in status_quo.parameters.values():
            parameters = status_quo.parameters
        if parameters is None:
            return None
        return plan_of(campaign).indexed.levers.setting(ledger.parameter_map.row(parameters))

    def _content(self, found: Findings) -> _Content:
        return _Content(paths.paths(found), [*words.about_baseline(found), *words.largest_path(found)], found.paths)


class CausalResponsesAnalysis(_CausalAnalysis):
    """An Ax analysis that draws response curves, in place of Ax's slice plots.

    It shows the three parameters and the four targeted metrics that move most. The card's `df` has a row for each point
    that is drawn, with its "lever", "value" and "variable", the predicted "mean", and the 95% band "lower" to "upper".
    """

    _title = "Response curves"
    _subtitle = "Each curve moves one parameter over its range, with the others as recommended."

    def _content(self, found: Findings) -> _Content:
        curves = responses.curves_of(found)
        return _Content(responses.drawn(found, curves), [], responses.curve_table(found, curves))


def _ledger_of(experiment: Experiment | None, strategy: GenerationStrategy | None, adapter: Adapter | None) -> Ledger:
    recipes = [] if strategy is None else methods_of([strategy.current_node, *strategy._nodes])
    if isinstance(adapter, CausalAdapter):
        recipes.append(adapter.generator.method)
    if experiment is None or not recipes:
        raise InputError("This analysis needs an experiment, and a generation strategy with a causal node.")
    return Ledger.of(recipes[0], experiment)


def _unnamed_choices(ledger: Ledger) -> list[Choice]:
    """The choice parameters that the problem knows only as numbers, since it was made from a graph."""
    levers = ledger.method.levers
    codes = ledger.method.codes.values()
    return [one for one in codes if one.name not in levers.choices and one.levers[0] not in levers.switches.values()]


def _is_ranked(choice: Choice) -> bool:
    """Whether one lever holds the rank of more than two options."""
    return len(choice.levers) == 1 and len(choice.values) > 2


def _with_choices(problem: Problem, ledger: Ledger) -> Problem:
    """The same problem with those parameters declared as choices, so that a picture names their options."""
    choices = [choice for choice in _unnamed_choices(ledger) if not _is_ranked(choice)]
    if not choices:
        return problem
    levers = ledger.method.levers
    owner = {levers.names[j]: choice.name for choice in choices for j in choice.levers}

    def declared(space: Any) -> Any:
        if isinstance(space, Restricted):
            return replace(space, space=declared(space.space), choices=())
        lower = {name: value for name, value in space.lower.items() if name not in owner}
        upper = {name: space.upper[name] for name in lower}
        return Box(lower, upper, log=space.log, choices={choice.name: list(choice.values) for choice in choices})

    spec = {owner.get(name, name): effects for name, effects in levers.spec.items()}
    return replace(problem, levers=spec, space=declared(problem.space))


def _about_ranks(ledger: Ledger) -> list[str]:
    """Which option each rank stands for."""
    sentences = []
    for choice in filter(_is_ranked, _unnamed_choices(ledger)):
        meanings = words.some(f"{rank} is {value}" for rank, value in enumerate(choice.values))
        sentences.append(f"For {words.shown(choice.name)}, {meanings}.")
    return sentences
