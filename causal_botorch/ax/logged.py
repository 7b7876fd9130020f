"""The metrics that an experiment reports although no graph names them, and which of those are modelled."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import pandas as pd
from ax.core.experiment import Experiment

from ..campaign.codec import text
from ..campaign.metrics import MOST_METRICS, most_useful
from ..validation import listing
from . import stored
from .goals import progression
from .ledger import FINISHED, live_arms
from .results import LARGEST, TINY, as_saved, rounding_note


class LoggedMetrics:
    """Chooses by the finished trials' values as Ax stores them, so that a reload changes nothing.

    Attributes:
        notes: What the user is to be told, by its subject. Only the first wording of each is kept, so that a choice
            that changes with every trial is mentioned once.
    """

    def __init__(self) -> None:
        self.notes: dict[str, str] = {}
        self._stamp: Any = None
        self._kept: list[str] = []

    def kept(
        self, experiment: Experiment, named: Mapping[str, Hashable], targeted: Collection[str], room: int
    ) -> list[str]:
        """The metrics to model beside the named and the targeted ones, in the order of their names.

        Args:
            experiment: It has the results.
            named: By metric, the graph's node.
            targeted: The metrics of the objective and the constraints.
            room: How many metrics the model can take beside the named ones.
        """
        trials = [
            (index, trial.run_metadata.get(stored.KEY), [arm.name for arm in live_arms(trial)])
            for index, trial in sorted(experiment.trials.items())
            if trial.status in FINISHED
        ]
        stamp = list(experiment.lookup_data()._data_rows), trials, dict(named), set(targeted), room
        if stamp != self._stamp:
            self._kept = self._chosen(_results(experiment, trials, named), named, targeted, room)
            self._stamp = stamp
        return self._kept

    def _chosen(self, table: pd.DataFrame, named: Collection[str], targeted: Collection[str], room: int) -> list[str]:
        logged = sorted(name for name in table.columns if name not in named and name not in targeted)
        most = min(MOST_METRICS, room)
        # The graph's metrics do not count, but the targeted ones have to be in the table.
        uncounted = sum(name in named for name in targeted)
        candidates = table.reindex(columns=[*sorted(targeted), *logged])
        selection = most_useful(candidates.map(as_saved), targeted, most=most + uncounted)
        kept = [name for name in logged if name in selection.kept]
        if selection.warning is not None:
            beside_a_graph = (
                f"At most {most} metrics that the graph leaves out are modelled. Those that say least about the "
                f"target are left out: {listing(name for name in logged if name not in kept)}. Add one to the graph "
                "to keep it."
            )
            self.notes.setdefault("limit", beside_a_graph if named else selection.warning)
        if tiny := [name for name in kept if 0 < table[name].abs().max() < TINY]:
            self.notes.setdefault("rounding", rounding_note(tiny))
        return kept


def _results(
    experiment: Experiment, trials: list[tuple[int, Any, list[str]]], named: Mapping[str, Hashable]
) -> pd.DataFrame:
    """A row for each arm of these trials, and a column for each metric of which some arm has a finite value."""
    metric_of = {text(node): name for name, node in named.items()}
    parameters = experiment.search_space.parameters
    results: dict[tuple[int, str], dict[str, float]] = {}
    for index, entry, arms in trials:
        # A runner's samples become metrics only once the experiment has those.
        sampled = stored.means(entry)
        for arm in arms:
            means = sampled.get(arm) or sampled.get(None, {})
            results[index, arm] = {metric_of.get(name, name): means[name] for name in means if name not in parameters}
    for row in sorted(experiment.lookup_data()._data_rows, key=progression):
        if (row.trial_index, row.arm_name) in results:
            results[row.trial_index, row.arm_name][row.metric_name] = row.mean
    table = pd.DataFrame(list(results.values()), dtype=float)
    return table.where(table.abs() <= LARGEST).dropna(axis="columns", how="all")
