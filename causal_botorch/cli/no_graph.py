"""What `suggest` works with when no graph is given, or one with no edges."""

import math
from contextlib import suppress
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from ..definition.graph import cycle_in
from ..discovery.unknown import MOST_VARIABLES, UnknownGraph
from ..errors import InputError
from ..io.notes import note
from ..io.settings.conditions import Conditions
from ..models.network.model import DAGGPModel
from ..report.words import count
from .space import MOST_ACTIONS
from .study import Study

# In rows times squared variables. This much takes about two minutes.
_MOST_WORK = 500_000_000
# With no edges and more variables than the first, only as many untried levers as the second are kept.
_MANY_VARIABLES, _MOST_UNTRIED = 500, 100
# Combinations shorten that list, down to so few, until the pool is no larger than this.
_FEWEST_UNTRIED = 10
_COMFORTABLE_ACTIONS = 10_000


def input_nodes(study: Study) -> list[Any]:
    """The levers that are nodes of a graph that Gaussian processes learn: all if all are inputs, or the contexts."""
    levers = study.levers or {}
    are_inputs = all(name in study.source.inputs and isinstance(effects, list) for name, effects in levers.items())
    return list(levers) if are_inputs else study.contexts


def graph_for_processes(study: Study, knowledge: dict[str, Any]) -> UnknownGraph:
    """One of the inputs and the variables. Where the levers file says that an input acts, the edge is required."""
    inputs = input_nodes(study)
    for name, options in study.choices.items():
        if len(options) > DAGGPModel.MOST_VARIABLES:
            raise InputError(
                f"{name!r} has {len(options):,} options, too many to learn one by one. Leave it out of the inputs, and "
                "name the numeric columns that describe it. With --candidates, the sheet still has its column."
            )
    effects = study.levers or {}
    listed = [(name, variable) for name in inputs for variable in effects[name]]
    rules: dict[str, Any] = knowledge | {"required": [*knowledge["required"], *listed]}
    note("Graph: none was given, so Gaussian processes learn it from the data.")
    return UnknownGraph([*inputs, *study.variables], **rules)


def graph_for(study: Study, knowledge: dict[str, Any]) -> UnknownGraph | nx.DiGraph:
    """One to be learned. If that is impossible or very slow, only the edges that the `knowledge` requires."""
    p, n = len(study.variables), sum(len(rows) for _, rows in study.groups)
    if p > MOST_VARIABLES:
        reason = f"one can be learned on at most {MOST_VARIABLES} variables"
    elif n * p * p > _MOST_WORK:
        reason = (
            f"learning one on {p} variables and {count(study.n_samples, 'sample')} is very slow (learn-graph does it)"
        )
    else:
        note("Graph: none was given, so it is learned from the data.")
        return UnknownGraph(study.variables, **knowledge)
    graph = nx.empty_graph(study.variables, nx.DiGraph)
    graph.add_edges_from(knowledge["required"])
    if cycle := cycle_in(graph):
        raise InputError(f"The edges of --require form a cycle: {' -> '.join(map(str, cycle))}.")
    edges = "only the edges of --require" if graph.edges else "no edges"
    note(
        f"Graph: none was given, and {reason}, so the model has {edges}. What a lever moves is learned from its "
        "samples. For a graph, give --graph, or fewer --variables."
    )
    return graph


def _n_actions(n_levers: int, max_active: int) -> int:
    return sum(math.comb(n_levers, size) for size in range(1, min(max_active, n_levers) + 1))


def likely_levers(study: Study, target: pd.Series, named: list[str], max_active: int) -> dict[Any, Any] | None:
    """The study's knock-outs or activations. Of very many, those that were tried or are `named`, and a short list.

    With no edges, an untried one is known only to move its own gene. The list has the genes that the target moves that
    way by most of the control's standard deviations, after any of which it asks something else than a value.
    """
    if not study.levers:
        return study.levers
    if len(study.levers) <= _MANY_VARIABLES and _n_actions(len(study.levers), max_active) <= MOST_ACTIONS:
        return study.levers
    kept, reader = {lever for setting, _ in study.groups for lever in setting}, Conditions(study.levers, None)
    for text in named:
        with suppress(InputError):  # The option's own reader says what is wrong.
            kept.update(reader.parse(text))
    control = study.control_rows
    spread = control.std().where(lambda std: std > 0, 1.0)
    rises = ((pd.to_numeric(target, errors="coerce") - study.mean_of({}, control)) / spread)[target.index]
    promise = (rises if study.activations else -rises).fillna(np.inf)
    untried = promise.reindex([name for name in study.levers if name not in kept]).fillna(-np.inf)
    room = _MOST_UNTRIED
    while room > _FEWEST_UNTRIED and _n_actions(len(kept) + room, max_active) > _COMFORTABLE_ACTIONS:
        room -= 1
    if len(untried) <= room:
        return study.levers
    kept.update(untried.nlargest(room).index)
    kind, way = ("activations", "raises") if study.activations else ("knock-outs", "lowers")
    note(
        f"Of the {len(untried):,} {kind} that were not tried, the pool has the {room} whose genes the "
        f"target {way} most. To choose them yourself, give --levers."
    )
    return {name: label for name, label in study.levers.items() if name in kept}
