"""How the regressions of one graph are laid out in tensors."""

from dataclasses import dataclass
from itertools import accumulate, groupby

import torch
from torch import Tensor

from ...definition.graph import Dag
from ...definition.levers import Levers
from ...validation import require_room
from ..propagation import plan_stages

# A bundle may waste this many padded entries: that costs less than a further round of torch calls.
_FREE_PADDING = 30_000


@dataclass(frozen=True)
class Bundle:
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
    """Append the entry that a bundle's padding points at to the last dimension."""
    return torch.constant_pad_nd(values, (0, 1), fill)


def pick(values: Tensor, positions: Tensor) -> Tensor:
    """`values[..., positions]`, in a fraction of the time."""
    return values.index_select(-1, positions.view(-1)).view(*values.shape[:-1], *positions.shape)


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
        learn_effects = learn_effects or bool(len(levers.sites[0]))
        if learn_effects:
            require_room(len(levers) * sum(k + 2 for k in sizes), f"the learned effects of {len(levers):,} levers")
        self.dag, self.levers, self.device = dag, levers, device
        self.intercept, self.learn_effects = intercept, learn_effects
        self.p, self.d, self.num_edges = len(dag), len(levers), sum(sizes)
        self.edge_parent, self.edge_child = self.edges = dag.edge_ends(device)
        first_edge = torch.tensor([0, *accumulate(sizes)], device=device)
        self.bundles = []
        for group in _group_by_size(sizes):
            variables = torch.tensor(group, device=device)
            edges = first_edge[variables, None] + torch.arange(max(sizes[i] for i in group), device=device)
            real = edges < first_edge[variables + 1, None]
            edges = edges.where(real, self.num_edges)
            parents = pad(self.edge_parent, self.p)[edges]
            columns = torch.cat([parents.where(real, 2 * self.p + self.d), self.p + variables[:, None]], -1)
            self.bundles.append(Bundle(variables, parents, edges, real, columns))
        self._variable_slots = torch.cat([bundle.variables for bundle in self.bundles]).argsort()
        self._edge_slots = torch.cat([bundle.edges.flatten() for bundle in self.bundles]).argsort()[: self.num_edges]
        self.stages = plan_stages(dag, set(levers.clamps[1].tolist()), device)

    def to(self, device: torch.device) -> "Structure":
        """The same structure on another device."""
        return Structure(
            self.dag, self.levers, intercept=self.intercept, learn_effects=self.learn_effects, device=device
        )

    def gather(self, values: Tensor) -> list[Tensor]:
        """Pick each bundle's `... x b x k` parents from `... x p` values."""
        padded = pad(values)
        return [pick(padded, bundle.parents) for bundle in self.bundles]

    def of_bundle(self, values: Tensor, bundle: Bundle) -> Tensor:
        """Pick a bundle's `... x b` own entries from `... x p` values."""
        return values if len(self.bundles) == 1 else values.index_select(-1, bundle.variables)

    def by_variable(self, parts: list[Tensor], dim: int = -1) -> Tensor:
        """Join one tensor per bundle, with `b` entries along `dim`, into `p` entries in the graph's order."""
        if len(parts) == 1:
            return parts[0]
        return torch.cat(parts, dim).index_select(dim, self._variable_slots)

    def by_edge(self, parts: list[Tensor]) -> Tensor:
        """Join one `... x b x k` tensor per bundle into `... x edges`."""
        flat = [part.flatten(-2) for part in parts]
        return (flat[0] if len(flat) == 1 else torch.cat(flat, -1)).index_select(-1, self._edge_slots)
