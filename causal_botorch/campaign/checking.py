"""What a campaign's data say of its graph."""

import networkx as nx
import pandas as pd

from ..diagnostics.edges import drawn_edges, edge_table, of_matrix, of_network
from ..diagnostics.graph_check import GraphCheck, no_skill
from ..discovery.mixture import DAGMixtureModel
from ..discovery.unknown import UnknownGraph
from ..models.mechanisms.linear import Linear
from ..models.network.model import DAGGPModel
from .plan import Plan


def edges(plan: Plan) -> pd.DataFrame:
    """The table of `Campaign.edges`."""
    graph = plan.problem.graph
    levers = plan.indexed.levers
    model = plan.model
    if isinstance(graph, UnknownGraph):
        certain = nx.empty_graph(list(graph), nx.DiGraph)
        certain.add_edges_from(graph.required)
        graph = certain
    drawn = drawn_edges(graph, levers)
    if isinstance(model, DAGMixtureModel):
        return edge_table(drawn, of_matrix(model.edge_probability, levers.variables))
    return edge_table(drawn, of_network(model.beliefs[0][1], drawn) if plan.surrogate.is_nonlinear else {})


def graph_check(plan: Plan) -> GraphCheck | None:
    """The check of a network's graph, or None if all mechanisms are linear."""
    if not plan.surrogate.is_nonlinear:
        return None
    return GraphCheck(plan.model.beliefs[0][1], edges(plan), _targeted(plan))


def linear_skill(plan: Plan) -> pd.DataFrame:
    """The skill of a linear model, as that of a network of lines on its likeliest graph."""
    levers = plan.indexed.levers
    p = len(levers.variables)
    if DAGGPModel.beyond_limits(p, len(levers), 0):
        return no_skill(levers.variables, _targeted(plan))
    dag = plan.model.beliefs[0][1].dag
    model = plan.factory.network([Linear()] * p, plan.surrogate.without_offsets, None, dag)
    return GraphCheck(model.beliefs[0][1], edges(plan), _targeted(plan)).skill


def _targeted(plan: Plan) -> list[int]:
    return plan.indexed.target.involved.nonzero()[:, 0].tolist()
