"""How likely each edge is, by name."""

from collections.abc import Hashable, Iterable
from typing import Any

import networkx as nx
import pandas as pd
import torch
from torch import Tensor

from ..definition.levers import Levers
from ..models.network.node import LIKELY

Edge = tuple[Hashable, Hashable]


def drawn_edges(graph: nx.DiGraph, levers: Levers) -> list[Edge]:
    """A graph's edges, and those from the levers that list the variables on which they act."""
    name_of = _lever_names(levers)
    sites = [(name_of[j], levers.variables[i]) for j, i in zip(*(part.tolist() for part in levers.sites), strict=True)]
    return list(dict.fromkeys([*graph.edges, *((lever, effect) for lever, effect in sites if lever not in graph)]))


def of_nodes(network: Any, drawn: Iterable[Edge]) -> dict[Edge, float]:
    """The probabilities of the edges into any Gaussian processes of a belief, as far as their samples have a say."""
    levers = network.levers
    variables = levers.variables
    # A lever that is named like a variable could not be told from it.
    names = [name if variables.find(name) is None else None for name in _lever_names(levers)] + list(variables)
    drawn = set(drawn)
    result: dict[Edge, float] = {}
    for fitted in network.nodes:
        if not fitted.traits.learns_causes:
            continue
        effect = variables[fitted.variable]
        wiring = network.trainer.drawn_wiring(fitted.variable, fitted.mechanism)
        given = {*(j for j in wiring.levers if levers.labels[j]), *(len(levers) + j for j in wiring.parents)}
        for column, chance in enumerate(fitted.cause_chances(len(variables)).tolist()):
            # A nominal effect is no edge, nor is what stands in for a parent that is seldom measured.
            if names[column] is not None and (column in given) == ((names[column], effect) in drawn):
                result[names[column], effect] = chance
    return result


def of_matrix(probabilities: Tensor, variables: Iterable[Hashable]) -> dict[Edge, float]:
    """The likely edges of `p x p` probabilities, which are indexed `[child, parent]`."""
    names = list(variables)
    return {(names[j], names[i]): float(probabilities[i, j]) for i, j in torch.nonzero(probabilities > LIKELY).tolist()}


def edge_table(drawn: Iterable[Edge], probabilities: dict[Edge, float]) -> pd.DataFrame:
    """The table of `Campaign.edges`. A drawn edge that has no probability is taken on trust."""
    rows = {edge: (*edge, True, probabilities.get(edge, 1.0)) for edge in drawn}
    others = sorted(probabilities.items(), key=lambda item: -item[1])
    rows |= {edge: (*edge, False, chance) for edge, chance in others if chance > LIKELY and edge not in rows}
    table = pd.DataFrame(list(rows.values()), columns=["cause", "effect", "drawn", "probability"], dtype=object)
    return table.astype({"drawn": bool, "probability": float})


def _lever_names(levers: Levers) -> list[Hashable]:
    """For each of the `d` columns, the name by which the user knows its lever."""
    name_of = {j: name for name, columns in levers.inputs.items() for j in columns}
    name_of |= {switch: name_of[dose] for dose, switch in levers.switches.items()}
    return [name_of[j] for j in range(len(levers))]
