"""The metrics that an experiment reports, and which of those that no graph names are modelled.

The choice is made by the finished trials' values as Ax stores them, so that a reload changes nothing.
"""

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import pandas as pd
from ax.core.data import DataRow

from ..campaign.codec import text
from ..campaign.metrics import MOST_METRICS, most_useful
from ..validation import listing
from . import stored
from .goals import progression
from .results import LARGEST, TINY, as_saved, rounding_note


def results_table(
    arms: dict[tuple[int, str], Any], rows: list[DataRow], named: Mapping[str, Hashable], parameters: Collection[str]
) -> pd.DataFrame:
    """A row for each of some arms, and a column for each metric of which one of them has a finite value.

    Args:
        arms: By trial index and arm name, the trial's stored samples.
        rows: The experiment's data.
        named: By metric, the graph's node.
        parameters: The parameters, whose columns in samples are no metrics.
    """
    metric_of = {text(node): name for name, node in named.items()}
    results: dict[tuple[int, str], dict[str, float]] = {}
    for (index, arm), entry in arms.items():
        # A runner's samples become metrics only once the experiment has those.
        sampled = stored.means(entry)
        means = sampled.get(arm) or sampled.get(None, {})
        results[index, arm] = {metric_of.get(name, name): means[name] for name in means if name not in parameters}
    for row in sorted(rows, key=progression):
        if (row.trial_index, row.arm_name) in results:
            results[row.trial_index, row.arm_name][row.metric_name] = row.mean
    table = pd.DataFrame(list(results.values()), dtype=float)
    return table.where(table.abs() <= LARGEST).dropna(axis="columns", how="all")


def modelled(
    table: pd.DataFrame, named: Collection[str], targeted: Collection[str], room: int
) -> tuple[list[str], dict[str, str]]:
    """The metrics to model beside the named and the targeted ones, and what the user is to be told, by its subject.

    Args:
        table: That of `results_table`.
        named: The graph's metrics.
        targeted: The metrics of the objective and the constraints.
        room: How many metrics the model can take beside the named ones.
    """
    logged = sorted(name for name in table.columns if name not in named and name not in targeted)
    most = min(MOST_METRICS, room)
    # The graph's metrics do not count, but the targeted ones have to be in the table.
    uncounted = sum(name in named for name in targeted)
    candidates = table.reindex(columns=[*sorted(targeted), *logged])
    selection = most_useful(candidates.map(as_saved), targeted, most=most + uncounted)
    kept = [name for name in logged if name in selection.kept]
    notes = {}
    if selection.warning is not None:
        beside_a_graph = (
            f"At most {most} metrics that the graph leaves out are modelled. Those that say least about the "
            f"target are left out: {listing(name for name in logged if name not in kept)}. Add one to the graph "
            "to keep it."
        )
        notes["limit"] = beside_a_graph if named else selection.warning
    if tiny := [name for name in kept if 0 < table[name].abs().max() < TINY]:
        notes["rounding"] = rounding_note(tiny)
    return kept, notes
