"""How the regressions of one graph are laid out in tensors."""

from dataclasses import dataclass
from itertools import accumulate, groupby

import networkx as nx
import torch
from torch import Tensor

from ..errors import InputError
from ..graph import Dag
from ..levers import Levers
from .propagation import plan_stages

# A block may waste this many padded entries: that costs less than a further round of torch calls.
_FREE_PADDING = 30_000
# A model holds about ten tensors of this size while it updates, which makes 8 GiB.
MOST_ENTRIES = 100_000_000


@dataclass(frozen=True)
class Block:
    """`b` variables with similar numbers of parents, each padded to `k` parents.

    Attributes:
        variables: `b` positions.
        parents: `b x k` positions. Padding points at position `p`, where `gather` puts a zero.
        edges: `b x k` positions in the list of edges. Padding points one past its end.
        real: `b x k`, false for padding.
        columns: `b x (k + 1)` positions of the parents and the response, in a table of the `p` variables, their
            `p` responses, the `d` doses and a zero.
    """

    variables: Tensor
    parents: Tensor
    edges: Tensor
    real: Tensor
    columns: Tensor


def pad(values: Tensor, fill: float = 0.0) -> Tensor:
    """Append the entry that a block's padding points at to the last dimension."""
    return torch.constant_pad_nd(values, (0, 1), fill)


def pick(values: Tensor, positions: Tensor) -> Tensor:
    """`values[..., positions]`, in a fraction of the time."""
    return values.index_select(-1, positions.view(-1)).view(*values.shape[:-1], *positions.shape)


def require_room(entries: int, cause: str) -> None:
    """Refuse, before allocating, a model that memory cannot hold."""
    if entries > MOST_ENTRIES:
        raise InputError(
            f"The model is too large: {cause} need {entries:,} numbers, and the limit is {MOST_ENTRIES:,}."
        )


def dag_for_model(graph: nx.DiGraph) -> Dag:
    """Validate a graph. One that no model can hold is refused before its edges are read."""
    if isinstance(graph, nx.DiGraph) and len(graph):
        sizes = [len(parents) for parents in graph.pred.values()]
        require_room(sum((k + 1) ** 2 for k in sizes), f"its parent sets, of up to {max(sizes):,} parents,")
    return Dag(graph)


def _group_by_size(sizes: list[int]) -> list[list[int]]:
    groups: list[list[int]] = []
    width = waste = 0
    for size, same in groupby(sorted(range(len(sizes)), key=lambda i: -sizes[i]), key=lambda i: sizes[i]):
        members = list(same)
        waste += len(members) * (width**2 - size**2)
        if groups and (waste <= _FREE_PADDING or 4 * size >= 3 * width):
            groups[-1] += members
        else:
            groups.append(members)
            width, waste = size, 0
    return [sorted(group) for group in groups]


class Structure:
    """Everything about a model that does not change with data. Models share it."""

    def __init__(self, dag: Dag, levers: Levers, *, intercept: bool, learn_effects: bool, device: torch.device) -> None:
        sizes = [len(parents) for parents in dag.parents]
        if learn_effects:
            require_room(len(levers) * sum(k + 2 for k in sizes), f"the learned effects of {len(levers):,} levers")
        self.dag, self.levers, self.device = dag, levers, device
        self.intercept, self.learn_effects = intercept, learn_effects
        self.p, self.d, self.num_edges = len(dag), len(levers), sum(sizes)
        self.edge_parent, self.edge_child = torch.tensor(dag.edges, device=device).long().reshape(-1, 2).T.contiguous()
        first_edge = torch.tensor([0, *accumulate(sizes)], device=device)
        self.blocks = []
        for group in _group_by_size(sizes):
            variables = torch.tensor(group, device=device)
            edges = first_edge[variables, None] + torch.arange(max(sizes[i] for i in group), device=device)
            real = edges < first_edge[variables + 1, None]
            edges = edges.where(real, self.num_edges)
            parents = pad(self.edge_parent, self.p)[edges]
            columns = torch.cat([parents.where(real, 2 * self.p + self.d), self.p + variables[:, None]], -1)
            self.blocks.append(Block(variables, parents, edges, real, columns))
        self._variable_slots = torch.cat([block.variables for block in self.blocks]).argsort()
        self._edge_slots = torch.cat([block.edges.flatten() for block in self.blocks]).argsort()[: self.num_edges]
        self.stages = plan_stages(dag, set(levers.clamps[1].tolist()), device)

    def to(self, device: torch.device) -> "Structure":
        """The same structure on another device."""
        return Structure(
            self.dag, self.levers, intercept=self.intercept, learn_effects=self.learn_effects, device=device
        )

    def gather(self, values: Tensor) -> list[Tensor]:
        """Pick each block's `... x b x k` parents from `... x p` values."""
        padded = pad(values)
        return [pick(padded, block.parents) for block in self.blocks]

    def of_block(self, values: Tensor, block: Block) -> Tensor:
        """Pick a block's `... x b` own entries from `... x p` values."""
        return values if len(self.blocks) == 1 else values.index_select(-1, block.variables)

    def by_variable(self, parts: list[Tensor], dim: int = -1) -> Tensor:
        """Join one tensor per block, with `b` entries along `dim`, into `p` entries in the graph's order."""
        if len(parts) == 1:
            return parts[0]
        return torch.cat(parts, dim).index_select(dim, self._variable_slots)

    def by_edge(self, parts: list[Tensor]) -> Tensor:
        """Join one `... x b x k` tensor per block into `... x edges`."""
        flat = [part.flatten(-2) for part in parts]
        return (flat[0] if len(flat) == 1 else torch.cat(flat, -1)).index_select(-1, self._edge_slots)
