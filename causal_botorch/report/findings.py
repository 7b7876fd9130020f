"""What a campaign has found, computed once for the words, the tables and the pictures."""

import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from ..campaign import Campaign, OpenCampaign
from ..decision.recommendation import Recommendation
from ..definition.levers import Setting
from ..diagnostics.model_check import ModelCheck
from ..discovery.unknown import UnknownGraph
from ..errors import CausalBotorchWarning, InputError

# How often the recommendation is made again for the picture of progress. Graphs and curves need a search each time.
_REPLAYS, _REPLAYS_WITH_SEARCH = 8, 3


@contextmanager
def quietly() -> Iterator[None]:
    """For work whose warnings the user has had already, or gets in another way."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CausalBotorchWarning)
        yield


def applied(setting: Setting) -> Setting:
    """The levers that are on, the largest dose first."""
    return dict(sorted(((name, dose) for name, dose in setting.items() if dose), key=lambda item: -abs(item[1])))


class Score(NamedTuple):
    """A value with its 95% interval."""

    value: float
    lower: float
    upper: float

    @classmethod
    def around(cls, value: float, lower: float, upper: float) -> "Score":
        """Errors add to a distance, so its interval may lie above the prediction. It is then widened to hold that."""
        return cls(value, min(lower, value), max(upper, value))


def score_of(best: Recommendation, measure: str) -> Score:
    """The one number by which a recommendation is shown. In a pool it is that of the ranking."""
    if best.actions is not None:
        return Score.around(*best.actions[[measure, "lower", "upper"]].iloc[0])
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

    Attributes:
        goal: What is wanted, with any change from the control turned into a value.
        target: Its `p` values, NaN where a variable has none.
        targeted: Which variables anything is asked of.
        scale: `p` units of the distance or the objective.
        measure: What settings are compared by: "distance", "objective", or with limits alone "violation".
    """

    def __init__(self, campaign: Campaign) -> None:
        if not isinstance(campaign, Campaign):
            raise InputError(f"campaign must be a Campaign, got {type(campaign).__name__}.")
        self.campaign, self.problem = campaign, campaign.problem
        self.variables: tuple[Hashable, ...] = self.problem.variables
        opened = OpenCampaign(campaign)
        self.records, self.levers, target = opened.records, opened.resolved.levers, opened.resolved.target
        if target.relative.any():
            target = target.anchored(torch.tensor(campaign.predict({})["mean"].to_numpy()))
        self.goal, self.measure = target, target.measure
        self.target, self.scale, self.targeted = target.values.numpy(), target.scale.numpy(), target.involved.numpy()
        self.domain, self.is_curved = opened.resolved.domain, campaign.mechanisms == "curved"
        # Changes are measured from the control, unless zero is no dose of the inputs.
        self.baseline, self.baseline_name = dict[Hashable, float](), "control"
        lower, upper = self.domain.bounds
        if (
            (len(self.levers.sites[0]) or self.records)
            and not target.relative.any()
            and ((lower > 0) | (upper < 0)).any()
            and all(seen.setting.any() for seen in self.records)
        ):
            middle, log = (lower + upper) / 2, list(self.domain.log)
            middle[log] = (lower[log] * upper[log]).sqrt()
            self.baseline, self.baseline_name = self.levers.setting(middle), "middle of the space"
        self.learns_graph = isinstance(self.problem.graph, UnknownGraph)

    @cached_property
    def best(self) -> Recommendation:
        return self.campaign.recommend()

    @cached_property
    def lead(self) -> Score:
        return score_of(self.best, self.measure)

    @cached_property
    def check(self) -> ModelCheck:
        try:
            with quietly():
                return self.campaign.check()
        except InputError as error:  # Too few samples. The rest of the findings stand.
            return ModelCheck(pd.DataFrame(columns=["rows", "left_out", "r2", "coverage"]), [str(error)])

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
        return self.campaign.predict(self.baseline)["mean"].to_numpy()

    @cached_property
    def control_distance(self) -> float:
        return self.score(self.control) if self.goal.count else np.nan

    @cached_property
    def experiments(self) -> list[tuple[Setting, pd.DataFrame]]:
        return self.campaign.observations

    @cached_property
    def spread(self) -> np.ndarray:
        """The `p` standard deviations of the control's rows; failing that of all rows, or 1."""
        result = np.full(len(self.variables), np.nan)
        controls = [rows for setting, rows in self.experiments if not setting]
        for frames in (controls, [rows for _, rows in self.experiments]):
            if frames:
                result = np.where(result > 0, result, pd.concat(frames).std().to_numpy())
        return np.where(result > 0, result, 1.0)

    def score(self, means: np.ndarray) -> float:
        """The `measure` of `p` means. It is NaN if one that counts is."""
        return self.goal.sense * float(self.goal.utility(torch.tensor(means)))

    def samples_of(self, setting: Setting) -> int:
        """How many samples were taken under exactly this setting."""
        wanted = applied(setting)
        pairs = zip(self.experiments, self.records, strict=True)
        return sum(len(rows) * seen.n_samples for (tried, rows), seen in pairs if tried == wanted)

    @cached_property
    def history(self) -> dict[int, Score]:
        """The recommendation's score after some numbers of observations, the last among them."""
        campaign, seen = self.campaign, self.records
        replay = OpenCampaign(Campaign(self.problem, campaign.acquisition, campaign.prior, campaign.seed))
        replays = _REPLAYS_WITH_SEARCH if self.learns_graph or self.is_curved else _REPLAYS
        result: dict[int, Score] = {}
        for count in np.unique(np.linspace(1, len(seen), replays + 1).round().astype(int)).tolist():
            if 0 < count < len(seen):
                replay = replay.extended(seen[max(result, default=0) : count])
                with quietly():
                    result[count] = score_of(replay.recommend(), self.measure)
        return result | {len(seen): self.lead}
