"""What a campaign's data say of its model and its graph."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from ..definition.levers import Setting
from ..diagnostics.data_check import check_data
from ..diagnostics.edges import drawn_edges, edge_table, of_matrix, of_nodes
from ..diagnostics.graph_check import GraphCheck, no_skill
from ..diagnostics.mechanism_check import MechanismCheck
from ..diagnostics.model_check import Diagnosis, ModelCheck, rows_to_check
from ..discovery.unknown import UnknownGraph
from ..models.mechanisms.linear import Linear
from ..models.network.model import DAGGPModel
from .intake import doubts
from .known_edges import required_graph
from .plan import Plan


def edges(plan: Plan) -> pd.DataFrame:
    """The table of `Campaign.edges`."""
    graph = plan.problem.graph
    levers = plan.indexed.levers
    drawn = drawn_edges(required_graph(graph) if isinstance(graph, UnknownGraph) else graph, levers)
    if plan.indexed.dag is None:
        mixture: Any = plan.model
        return edge_table(drawn, of_matrix(mixture.edge_probability, levers.variables))
    return edge_table(drawn, of_nodes(plan.model.beliefs[0][1], drawn))


def diagnosis(plan: Plan) -> Diagnosis:
    """What straight lines say of the data, whichever mechanisms are in use."""
    return Diagnosis(plan.surrogate.linear, list(plan.surrogate.without_offsets), plan.factory.linear_on)


def check(plan: Plan, named: Sequence[tuple[Setting, pd.DataFrame]]) -> ModelCheck:
    """The result of `Campaign.check`, given the plan's observations with names on them."""
    surrogate = plan.surrogate
    _, belief = plan.model.beliefs[0]
    mechanisms = MechanismCheck(belief, surrogate.expected_to_bend())
    graph = graph_check(plan, _targeted(plan)) if belief.nodes else None
    result = diagnosis(plan).check(surrogate.advice, surrogate.misfits, mechanisms, graph)
    tables = zip(named, rows_to_check(plan.dataset.observations), strict=True)
    some_rows = [(plan.indexed.levers.as_numbers(setting), rows[:most]) for (setting, rows), most in tables]
    slips = doubts(plan.indexed, plan.dataset.runs)
    slips += check_data(some_rows, plan.problem.target, mechanisms.judges_outliers)
    skill = partial(_skill_of_lines, plan) if graph is None else graph.skill.copy
    return replace(result, warnings=[*slips, *plan.warnings(), *result.warnings], _find_skill=skill)


def graph_check(plan: Plan, targeted: Sequence[int]) -> GraphCheck | None:
    """The check of the plan's network, which scores the variables at these positions.

    A linear model is checked as a network of lines on its likeliest graph. One that is too large for that gives None.
    """
    _, belief = plan.model.beliefs[0]
    levers = plan.indexed.levers
    p = len(levers.variables)
    if not belief.nodes:
        if DAGGPModel.beyond_limits(p, len(levers), 0):
            return None
        _, belief = plan.factory.network([Linear()] * p, plan.surrogate.without_offsets, None, belief.dag).beliefs[0]
    return GraphCheck(belief, edges(plan), targeted)


def _skill_of_lines(plan: Plan) -> pd.DataFrame:
    graph = graph_check(plan, _targeted(plan))
    return no_skill(plan.indexed.levers.variables, _targeted(plan)) if graph is None else graph.skill


def _targeted(plan: Plan) -> list[int]:
    return plan.indexed.target.involved.nonzero()[:, 0].tolist()
