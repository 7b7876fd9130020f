"""What a campaign has found, computed once for the words, the tables and the pictures."""

import warnings
from collections.abc import Container, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from ..campaign import Campaign
from ..campaign.baseline import default_baseline
from ..campaign.blocks import screen_of
from ..campaign.checking import graph_check
from ..campaign.explaining import Asked, explanation
from ..campaign.gains import expected_gain
from ..campaign.loop import plan_of
from ..campaign.plan import Plan
from ..decision.recommendation import Recommendation
from ..definition.levers import Levers, Setting
from ..definition.observations import blocks_of, stacked
from ..diagnostics.graph_check import GraphCheck
from ..diagnostics.model_check import ModelCheck
from ..discovery.unknown import UnknownGraph
from ..errors import CausalBotorchWarning, InputError
from ..models.base import predicted
from ..models.by_setting import distinct
from ..models.network.node import LIKELY
from ..spaces.continuous import Box
from ..spaces.roles import unrestricted
from .experiments import Experiment, Grouping
from .numbering import Numbering

# How often the recommendation is made again for the picture of progress, where that takes no fit and no search.
_REPLAYS = 8
# Large data are replayed less often, or not at all: this many numbers in all.
_REPLAYED_VALUES = 4_000_000
# A box of up to so many levers is always spelled out in full. With more, only inputs are.
_MOST_SPELLED = 12
# The paths to so many variables are shown, and the scores of as many.
_MOST_EXPLAINED = 4
# The paths of a linear model have intervals if a draw of it takes at most so many numbers. Beyond that they are slow.
_LARGEST_DRAW = 100_000


@contextmanager
def quietly() -> Iterator[None]:
    """For work whose warnings the user has had already, or gets in another way."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CausalBotorchWarning)
        yield


def applied(setting: Setting, holds: Container[Hashable] = ()) -> Setting:
    """The levers that are on, the options first and then the largest dose. One of `holds` is on at 0 too."""
    on = [(name, value) for name, value in setting.items() if value or name in holds]
    return dict(sorted(on, key=lambda item: -np.inf if isinstance(item[1], str) else -abs(item[1])))


class Score(NamedTuple):
    """A value with its 95% interval."""

    value: float
    lower: float
    upper: float

    @classmethod
    def around(cls, value: float, lower: float, upper: float) -> "Score":
        """Errors add to a distance, so its interval may lie above the prediction. It is then widened to hold that."""
        return cls(value, min(lower, value), max(upper, value))


class Edge(NamedTuple):
    """A row of `Campaign.edges`."""

    cause: Hashable
    effect: Hashable
    drawn: bool
    probability: float

    @property
    def is_added(self) -> bool:
        return not self.drawn and self.probability > LIKELY

    @property
    def is_doubted(self) -> bool:
        return self.drawn and self.probability < LIKELY


class Assessed(NamedTuple):
    """For `k` settings: the `k x p` predicted means, and the chances of keeping the limits and of giving a result."""

    settings: list[Setting]
    means: np.ndarray
    feasible: np.ndarray
    success: np.ndarray

    @classmethod
    def of(cls, settings: Sequence[Setting], table: pd.DataFrame) -> "Assessed":
        """The table has the columns of `Campaign.assess`."""
        values = table.to_numpy(dtype=float)
        return cls(list(settings), values[:, :-2], values[:, -2], values[:, -1])


def _descriptors(levers: Levers, X: torch.Tensor) -> dict[Hashable, Hashable]:
    """By each number that only describes an option among `k x d` candidates, such as a ligand's size: that choice."""
    result: dict[Hashable, Hashable] = {}
    for choice in levers.choices:
        by_option = pd.DataFrame(X.numpy()).groupby(levers.inputs[choice])
        # With one candidate for each option, everything would follow from it.
        if 2 * by_option.ngroups <= len(X):
            counts = by_option.nunique().max()
            follows = {j for j in counts.index[counts == 1] if X[:, j].min() < X[:, j].max()}
            result |= {name: choice for name, (j, *_) in levers.inputs.items() if j in follows}
    return {name: choice for name, choice in result.items() if name not in levers.choices}


def score_of(best: Recommendation, measure: str) -> Score:
    """The one number by which a recommendation is shown. In a pool it is that of the ranking."""
    if best.actions is not None:
        return Score(*best.actions[[measure, "lower", "upper"]].iloc[0])
    if best.objective is not None:
        return Score(float(best.objective), best.objective.lower, best.objective.upper)
    if measure == "violation":
        return Score(np.nan, np.nan, np.nan)

    def quantile(share: float) -> float:
        low, high = 0.0, 10 * best.expected_distance
        for _ in range(24):
            middle = (low + high) / 2
            low, high = (middle, high) if best.probability_within(middle) < share else (low, middle)
        return high

    # Free doses are fitted to the target, so their plain prediction is often 0 and says nothing.
    return Score.around(best.expected_distance, quantile(0.025), quantile(0.975))


class Findings:
    """A view of a campaign. Arrays of length `p` follow the problem's variables.

    Args:
        campaign: It is unchanged.
        context: The values of some contexts. Everything is on average over the others.
        baseline: The setting to compare with. By default the control, or else the middle of the space.
        numbering: Where the runs are in the user's table. By default they count as they were observed.

    Attributes:
        plan: The campaign's, with the models and the decisions that it has worked out already.
        chosen: The names of the levers as a user knows them, without the contexts and the descriptors.
        names_actions: Whether the space is a pool whose actions go by their levers, as a screen's do.
        candidates: The `k x d` settings of any other pool, or None.
        descriptors: Among those, the numbers that follow from an option, each with its choice.
        holds: Those that hold a variable at their dose. One that a setting lacks is left alone.
        has_inputs: Whether those are inputs such as a temperature, which have values and not doses.
        spells_all: Whether a setting is shown with each of them, also at 0.
        goal: What is wanted, with any change from the control turned into a value.
        target: Its `p` values, NaN where a variable has none.
        targeted: Which variables anything is asked of.
        scale: `p` units of the distance or the objective.
        measure: What settings are compared by: "distance", "objective", or with limits alone "violation".
        learns_graph: Whether no graph was drawn.
        mixes_graphs: Whether the model is then a mixture of linear graphs, and not a network of Gaussian processes.
    """

    def __init__(
        self,
        campaign: Campaign,
        *,
        context: Mapping[Any, Any] | None = None,
        baseline: Mapping[Any, Any] | None = None,
        numbering: Numbering | None = None,
    ) -> None:
        if not isinstance(campaign, Campaign):
            raise InputError(f"campaign must be a Campaign, got {type(campaign).__name__}.")
        self.campaign, self.problem = campaign, campaign.problem
        self.variables: tuple[Hashable, ...] = self.problem.variables
        self.plan = plan_of(campaign)
        indexed = self.plan.indexed
        self.records = list(self.plan.observations)
        self.numbering = numbering or Numbering.of(self.plan.dataset)
        self.levers, target = indexed.levers, indexed.target
        self.contexts = self.plan.contexts(context)
        self.context = dict(context or {})
        if target.relative.any():
            with quietly():
                target = target.anchored(torch.tensor(campaign.predict({})["mean"].to_numpy()))
        self.goal, self.measure = target, target.measure
        self.target, self.scale, self.targeted = target.values.numpy(), target.scale.numpy(), target.involved.numpy()
        self.domain, self.is_curved = indexed.domain, campaign.mechanisms == "curved"
        self.space = unrestricted(self.problem.space)
        levers = self.levers
        self.holds = {levers.names[j] for j in levers.switches}
        self.has_inputs = len(levers.unlabelled) == len(levers) or bool(levers.choices)
        if actions := self.domain.by_label.values():
            # A screen applies a few of its levers at a time, and a list of candidates sets most of them.
            self.has_inputs &= levers.has_inputs and 2 * sum(map(len, actions)) > len(actions) * len(levers.inputs)
        self.names_actions = bool(actions) and not self.has_inputs
        self.candidates = self.domain.candidates(len(actions)) if actions and self.has_inputs else None
        self.descriptors = {} if self.candidates is None else _descriptors(levers, self.candidates)
        self.chosen = [name for name in levers.inputs if name not in (*levers.contexts, *self.descriptors)]
        is_full_box = isinstance(self.space, Box) and not self.space.max_active
        self.spells_all = self.candidates is not None
        self.spells_all |= is_full_box and (self.has_inputs or len(self.chosen) <= _MOST_SPELLED)
        self._assessed: Assessed | None = None
        self._gain: tuple[list[Setting], float] | None = None
        if baseline is not None:
            self.baseline = self._given_baseline(baseline, is_relative=bool(indexed.target.relative.any()))
            self.baseline_name = "baseline"
        else:
            setting, self.baseline_name = default_baseline(self.plan)
            self.baseline = setting | self.context
        self.fidelity = indexed.fidelity
        self.feedback_edges = indexed.feedback_edges
        self.learns_graph = isinstance(self.problem.graph, UnknownGraph)
        self.mixes_graphs = self.learns_graph and indexed.unknown is None

    def _given_baseline(self, baseline: Mapping[Any, Any], *, is_relative: bool) -> Setting:
        self.levers.row(baseline, "baseline")
        if is_relative:
            text = "The target's changes are measured from the control. The baseline is only shown beside them."
            warnings.warn(text, CausalBotorchWarning, stacklevel=4)
        return {**self.context, **baseline}

    @cached_property
    def best(self) -> Recommendation:
        return self.campaign.recommend(context=self.context)

    @cached_property
    def best_row(self) -> torch.Tensor:
        """The `d` values of the recommendation, with each context that is not given at its mean."""
        return self.contexts.filled(self.levers.row(self.best.setting))

    def in_full(self, setting: Setting) -> Setting:
        """The value of each `chosen` lever, also at 0. It is None for one that is left alone or does not apply."""
        values = self.levers.setting(self.levers.row(setting))
        return {name: values.get(name) for name in self.chosen}

    def assessed(self, suggestions: Sequence[Setting]) -> Assessed | None:
        """What is predicted of the next runs. None in a screen with no limits, whose runs are only listed."""
        is_process = self.spells_all or self.has_inputs or self.levers.choices or self.levers.contexts
        if not (suggestions and (is_process or self.goal.has_limits)):
            return None
        if self._assessed is None or self._assessed.settings != list(suggestions):
            table = self.campaign.assess([{**self.context, **setting} for setting in suggestions])
            self._assessed = Assessed.of(suggestions, table)
        return self._assessed

    def expected_gain(self, suggestions: Sequence[Setting]) -> float:
        """What these runs should gain, as in `Campaign.expected_gain`. It is NaN with no runs, or no samples yet."""
        if not (suggestions and self.campaign.n_samples):
            return np.nan
        if self._gain is None or self._gain[0] != list(suggestions):
            asked = map(self._asked, suggestions)
            batch = [contexts.filled(row) for row, contexts in asked]
            gain = expected_gain(self.plan, batch, self.problem.space, self.contexts)
            self._gain = list(suggestions), gain
        return self._gain[1]

    def _asked(self, setting: Setting) -> Asked:
        """A setting by position, in its own contexts and otherwise in those of these findings."""
        own = {name: setting[name] for name in self.levers.contexts if name in setting}
        return Asked(self.levers.row(setting), self.plan.contexts(self.context | own))

    @cached_property
    def leading(self) -> list[int]:
        """The positions of all variables: the objectives, the other targeted ones, and the rest. Large changes lead."""
        changes = abs(self.predicted["mean"].to_numpy() - self.control) / self.scale
        return np.lexsort((-changes, self.goal.direction.numpy() == 0, ~self.targeted)).tolist()

    @cached_property
    def explained(self) -> list[int]:
        """The first few of the targeted ones."""
        return self.leading[: min(_MOST_EXPLAINED, self.targeted.sum())]

    @cached_property
    def paths(self) -> pd.DataFrame:
        """The table of `Campaign.explain` for the `explained` variables. A very large model's has no intervals."""
        is_quick = self.is_curved or self.plan.model.beliefs[0][1].draw_size <= _LARGEST_DRAW
        table = explanation(
            self.plan, self._asked(self.best.setting), self._asked(self.baseline), self.explained, intervals=is_quick
        )
        return table if is_quick else table.assign(lower=np.nan, upper=np.nan)

    @cached_property
    def frontier(self) -> Assessed:
        """The settings that no other beats in every objective, from the best in the first one down."""
        with quietly():
            table = self.campaign.frontier(context=self.context)
        names = [name for name in self.levers.inputs if name not in self.contexts.unknown]
        settings = [
            {name: value for name, value in zip(names, row, strict=True) if not pd.isna(value)}
            for row in table.iloc[:, : len(names)].astype(object).to_numpy().tolist()
        ]
        return Assessed.of(settings, table.iloc[:, len(names) :])

    @cached_property
    def best_on_frontier(self) -> int:
        """The position of the recommendation among the frontier's settings."""
        rows = torch.stack([self.contexts.filled(self.levers.row(setting)) for setting in self.frontier.settings])
        return int((rows - self.best_row).abs().sum(-1).argmin())

    @cached_property
    def lead(self) -> Score:
        return score_of(self.best, self.measure)

    @cached_property
    def check(self) -> ModelCheck:
        try:
            with quietly():
                return self.campaign.check()
        except InputError as error:  # Too few samples. The rest of the findings stand.
            return ModelCheck(
                pd.DataFrame(columns=["rows", "left_out", "r2", "coverage", "mechanism", "scale", "outliers"]),
                [str(error)],
            )

    @cached_property
    def edges(self) -> list[Edge]:
        """The drawn and the added edges of a nonlinear model. A linear one's are in its equations."""
        if not self.is_curved:
            return []
        rows = self.campaign.edges()[list(Edge._fields)].itertuples(index=False)
        return [edge for edge in map(Edge._make, rows) if edge.drawn or edge.is_added]

    @property
    def has_edges(self) -> bool:
        graph = self.problem.graph
        if isinstance(graph, UnknownGraph):
            return True
        return bool(graph.edges or self.edges or (len(self.levers.sites[0]) and self.has_inputs))

    @cached_property
    def held_out(self) -> GraphCheck | None:
        """The predictions of experiments that were held out, and their scores. None if the model is too large."""
        with quietly():
            return graph_check(self.plan, self.explained) if len(self.conditions) > 1 else None

    @cached_property
    def skill(self) -> pd.DataFrame:
        """The "r2" and "r2_without_graph" of each `explained` variable that has both."""
        table = pd.DataFrame() if self.held_out is None else self.held_out.skill
        return table.reindex(columns=["r2", "r2_without_graph"]).dropna()

    @cached_property
    def effects(self) -> pd.DataFrame:
        return self.campaign.effects()

    @cached_property
    def predicted(self) -> pd.DataFrame:
        """The "mean" and "std" under the recommendation."""
        return self.campaign.predict(self.best.setting)

    @cached_property
    def control(self) -> np.ndarray:
        """The `p` means that are predicted under the baseline."""
        if self.baseline_name == "baseline":
            return self.campaign.predict(self.baseline)["mean"].to_numpy()
        with quietly():  # The user did not ask for this setting, and need not hear what it lacks.
            return self.campaign.predict(self.baseline)["mean"].to_numpy()

    @cached_property
    def control_distance(self) -> float:
        return self.score(self.control) if self.goal.count else np.nan

    @cached_property
    def offsets(self) -> dict[Hashable, np.ndarray]:
        """Each block's `p` offsets from the average one, if there are several."""
        if len(blocks_of(self.records)) < 2:
            return {}
        if self.is_curved:
            return self._mean_residuals()
        screen = screen_of(self.plan.indexed, self.records, self.campaign.surrogate)
        return dict(zip(screen.groups.blocks, screen.offsets.numpy(), strict=True))

    def _mean_residuals(self) -> dict[Hashable, np.ndarray]:
        """By block, how far its samples are from the predictions, which are for the average block."""
        X, Y, counts = stacked(self.records)
        settings, position = distinct(X)
        residuals = (Y - predicted(self.campaign.surrogate.beliefs, settings)[position]).numpy()
        blocks = [seen.block for seen in self.records for _ in seen.rows]
        result = {}
        for block in blocks_of(self.records):
            weights = (counts.numpy() * [own == block for own in blocks])[:, None] * ~np.isnan(residuals)
            result[block] = (weights * np.nan_to_num(residuals)).sum(0) / weights.sum(0).clip(1)
        return result

    @cached_property
    def _grouping(self) -> Grouping:
        return Grouping(self.records, self.levers, self.offsets, self.numbering)

    @cached_property
    def experiments(self) -> list[Experiment]:
        return self._grouping.in_order()

    @cached_property
    def conditions(self) -> list[Experiment]:
        """All observations under each distinct setting."""
        return self._grouping.by_setting()

    @cached_property
    def measured(self) -> np.ndarray:
        """The `n x p` means of the experiments."""
        return np.array([one.mean for one in self.experiments]).reshape(-1, len(self.variables))

    @cached_property
    def ranked(self) -> list[Experiment]:
        """The runs, or a screen's conditions, by how they kept the limits and then by what they measured.

        One that lacks a targeted variable, or is below the full fidelity, is left out.
        """
        runs = self.experiments if self.has_inputs else self.conditions
        runs = [one for one in runs if self.fidelity.is_full(one.row) and not np.isnan(one.mean[self.targeted]).any()]

        def shortfall(one: Experiment) -> tuple[float, float]:
            means = torch.from_numpy(one.mean)
            return float(self.goal.violations(means).clamp_min(0).sum()), -float(self.goal.utility(means))

        return sorted(runs, key=shortfall)

    @cached_property
    def tried(self) -> dict[Hashable, list[Any]]:
        """By input or context, its values in the experiments to which it applied."""
        settings = [self.levers.setting(one.row) for one in self.experiments]
        return {name: [one[name] for one in settings if name in one] for name in self.levers.inputs}

    @cached_property
    def spread(self) -> np.ndarray:
        """The `p` standard deviations of the control's rows; failing that of all rows, or 1."""
        result = np.full(len(self.variables), np.nan)
        controls = [one.rows for one in self.experiments if not one.setting]
        for parts in (controls, [one.rows for one in self.experiments]):
            if parts and not (result > 0).all():
                result = np.where(result > 0, result, pd.DataFrame(np.vstack(parts)).std().to_numpy())
        return np.where(result > 0, result, 1.0)

    @cached_property
    def widths(self) -> np.ndarray:
        """The `d` ranges of the levers. That of a context with no bounds is as it was seen."""
        return np.ptp(self.plan.indexed.bounds_with([seen.setting for seen in self.records]).numpy(), axis=0)

    def score(self, means: np.ndarray) -> float:
        """The `measure` of `p` means. It is NaN if one that counts is."""
        return self.goal.sense * float(self.goal.utility(torch.tensor(means)))

    def breaks_a_limit(self, means: np.ndarray) -> np.ndarray:
        """Which rows of `n x p` means are outside a limit."""
        return np.any((means < self.goal.lower.numpy()) | (means > self.goal.upper.numpy()), axis=1)

    def samples_of(self, setting: Setting) -> int:
        """How many samples were taken under exactly this setting, in any context that is not given."""

        def known(values: Setting) -> Setting:
            on = applied(values, self.holds)
            return {name: value for name, value in on.items() if name not in self.contexts.unknown}

        wanted = known(setting)
        return sum(one.n_samples for one in self.experiments if known(one.setting) == wanted)

    @cached_property
    def history(self) -> dict[int, Score]:
        """The recommendation's score after some numbers of experiments, the last among them.

        It has only the last if each earlier one would need its own fit of a graph or of curves, or its own search.
        """
        ends = np.cumsum([0, *(one.n_records for one in self.experiments)]).tolist()
        last = len(ends) - 1
        needs_search = not self.goal.is_plain and self.best.actions is None
        if self.learns_graph or self.is_curved or needs_search:
            return {last: self.lead}
        campaign, seen = self.campaign, self.records
        replay = Plan.of(self.problem, campaign.acquisition, campaign.prior, campaign.seed)
        replays = min(_REPLAYS, _REPLAYED_VALUES // max(1, sum(one.rows.numel() for one in seen)))
        result: dict[int, Score] = {}
        for count in np.unique(np.linspace(1, last, replays + 1).round().astype(int))[:-1].tolist():
            replay = replay.extended(seen[ends[max(result, default=0)] : ends[count]])
            with quietly():
                best, _ = replay.recommend(self.problem.space, context=self.context)
                result[count] = score_of(best, self.measure)
        return result | {last: self.lead}
