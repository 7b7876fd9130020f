"""Why a setting is predicted to work: the split of its changes among levers and paths, with names on it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..decision.attribution import Split, split
from ..models.attribution import Comparison
from ..models.network.node import LIKELY
from ..seeding import seeded
from ..validation import listing
from .contexts import ContextValues
from .plan import Assessment, Plan

# What "lever" is where several levers share a pool of small paths, and what "through" is for any pool.
OTHER = "other"
POOLED = (OTHER,)


class Asked(NamedTuple):
    """The `d` values of a setting, and its contexts."""

    row: Tensor
    contexts: ContextValues


@torch.no_grad()
def explanation(
    plan: Plan, setting: Asked, baseline: Asked, wanted: Sequence[int], *, intervals: bool = True
) -> pd.DataFrame:
    """The table of `Campaign.explain`.

    Args:
        plan: The campaign.
        setting: What to explain.
        baseline: What to compare it with.
        wanted: The positions of the variables to explain, in the table's order.
        intervals: Whether "lower" and "upper" are needed. If not, they are left out, which is quicker.
    """
    before, after = torch.broadcast_tensors(_in_each_context(baseline), _in_each_context(setting))
    comparison = Comparison(plan.indexed.levers, before, after, plan.indexed.domain.log)
    with seeded(plan.seed):
        found = split(plan.model.beliefs, comparison, wanted, intervals=intervals)
        # The parts must add up to the change in `predict`, which rests on other draws, or on a screen's belief.
        if len(comparison.changed) and (found.is_drawn or (plan.is_screen and plan.dataset.n_samples)):
            ends = [plan.assess(row[None], contexts) for row, contexts in (baseline, setting)]
            found = _as_predicted(found, comparison, ends[0], ends[1], wanted)
    return _table(plan, found, wanted, intervals=intervals)


def path_warnings(plan: Plan, wanted: Sequence[int]) -> list[str]:
    """Say which of these variables have drawn parents, but are mostly predicted past them."""
    dag = plan.indexed.dag
    nodes = [node for node in plan.model.beliefs[0][1].nodes if node.variable in wanted and node.black_box > LIKELY]
    names = [dag.variables[node.variable] for node in nodes if dag is not None and dag.parents[node.variable]]
    if not names:
        return []
    return [
        f"The model predicts {listing(names)} mostly from the inputs alone. So each lever's total is sound, but what "
        "passes through other variables is shown as direct. With trust_graph=True the paths are the graph's."
    ]


def _in_each_context(asked: Asked) -> Tensor:
    """The `m x d` settings over which a prediction is the average."""
    row, contexts = asked
    rows = row.repeat(len(contexts.values), 1)
    rows[:, contexts.columns] = contexts.values
    return rows


def _as_predicted(
    found: Split, comparison: Comparison, before: Assessment, after: Assessment, wanted: Sequence[int]
) -> Split:
    changes = (after.mean - before.mean)[0]
    if found.is_drawn:
        return found.adding_up_to(changes)
    sources = comparison.source_of[comparison.changed].unique().tolist()
    source = sources[0] if len(sources) == 1 else None
    return found.with_remainder(changes, (after.variance + before.variance)[0].sqrt(), wanted, source)


def _table(plan: Plan, found: Split, wanted: Sequence[int], *, intervals: bool) -> pd.DataFrame:
    levers = plan.indexed.levers
    variables = levers.variables.names
    sources = list(levers.inputs)
    parts = found.parts
    names = {
        "variable": [variables[part.variable] for part in parts],
        "lever": [OTHER if part.source is None else sources[part.source] for part in parts],
        "through": [tuple(variables[i] for i in part.through) or POOLED for part in parts],
    }
    table = pd.DataFrame({title: pd.Series(column, dtype=object) for title, column in names.items()})
    table["contribution"] = found.contributions.numpy()
    if intervals:
        table["lower"], table["upper"] = found.interval()
    place = {variable: place for place, variable in enumerate(wanted)}
    ranks = np.array([place[part.variable] for part in parts])
    is_pool = np.array([not part.through for part in parts])
    order = np.lexsort([-found.contributions.abs().numpy(), is_pool, ranks])
    return table.iloc[order].reset_index(drop=True)
