"""How the regressions of one graph are laid out in tensors.

A loop over the variables would be slow, and padding all to the most parents of any would waste memory. So variables
with similar numbers of parents form a bundle, whose regressions are padded to one size and solved as one batch.
"""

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
# Past that, a variable still joins a bundle if its parents fill this share of the bundle's width.
_LEAST_FILL = 0.75


@dataclass(frozen=True)
class Bundle:
    """A group of `b` variables with similar numbers of parents, each padded to `k` parents.

    Attributes:
        variables: The `b` variables' positions in the graph, ascending.
        parents: Their parents' `b x k` positions. Padding points at position `p`, where `gather` puts a zero.
        edges: The `b x k` positions of those edges in the graph's list. Padding points one past its end.
        real: A `b x k` mask that is false for padding.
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
    """Return `values[..., positions]`, in a fraction of the time."""
    return values.index_select(-1, positions.view(-1)).view(*values.shape[:-1], *positions.shape)


def _group_by_size(sizes: list[int]) -> list[list[int]]:
    """Group the variables into bundles, given each one's number of parents. The widest bundle comes first."""
    groups: list[list[int]] = []
    width = 0
    waste = 0
    most_parents_first = sorted(range(len(sizes)), key=lambda i: -sizes[i])
    for size, same in groupby(most_parents_first, key=lambda i: sizes[i]):
        members = list(same)
        waste += len(members) * (width**2 - size**2)
        if groups and (waste <= _FREE_PADDING or size >= _LEAST_FILL * width):
            groups[-1] += members
        else:
            groups.append(members)
            width = size
            waste = 0
    return [sorted(group) for group in groups]


class Structure:
    """Everything about a model that does not change with data. Models share it.

    Args:
        dag: The graph of `p` variables.
        levers: The `d` levers.
        intercept: Whether the regressions have intercepts.
        learn_effects: Whether the levers' effects are learned. They always are if some effect's size is unknown.
        device: The device of the tensors.

    Attributes:
        edges: The pair of `edge_parent` and `edge_child`, which hold the positions of each edge's ends.
        bundles: The groups of regressions that are solved together.
        stages: The plan for solving the equations along the graph.
    """

    def __init__(self, dag: Dag, levers: Levers, *, intercept: bool, learn_effects: bool, device: torch.device) -> None:
        sizes = [len(parents) for parents in dag.parents]
        learn_effects = learn_effects or bool(len(levers.sites[0]))
        if learn_effects:
            # Each dose has a moment with each variable's parents, its response and the constant.
            require_room(len(levers) * sum(k + 2 for k in sizes), f"the learned effects of {len(levers):,} levers")
        self.dag = dag
        self.levers = levers
        self.intercept = intercept
        self.learn_effects = learn_effects
        self.device = device
        self.p = len(dag)
        self.d = len(levers)
        self.num_edges = sum(sizes)
        self.edges = dag.edge_ends(device)
        self.edge_parent, self.edge_child = self.edges

        # The graph lists its edges child by child.
        first_edge = torch.tensor([0, *accumulate(sizes)], device=device)
        self.bundles = [self._bundle(group, sizes, first_edge) for group in _group_by_size(sizes)]
        # These take the bundles' entries, laid end to end, into the graph's order. Padding sorts last, and is cut off.
        self._variable_slots = torch.cat([bundle.variables for bundle in self.bundles]).argsort()
        self._edge_slots = torch.cat([bundle.edges.flatten() for bundle in self.bundles]).argsort()[: self.num_edges]
        _, clampable, _ = levers.clamps
        self.stages = plan_stages(dag, set(clampable.tolist()), device)

    def _bundle(self, group: list[int], sizes: list[int], first_edge: Tensor) -> Bundle:
        """Lay out a group of variables, given every variable's number of parents and the position of its first edge."""
        variables = torch.tensor(group, device=self.device)
        width = max(sizes[i] for i in group)
        edges = first_edge[variables, None] + torch.arange(width, device=self.device)
        real = edges < first_edge[variables + 1, None]
        edges = edges.where(real, self.num_edges)
        parents = pad(self.edge_parent, self.p)[edges]
        zero_column = 2 * self.p + self.d
        response_columns = self.p + variables[:, None]
        columns = torch.cat([parents.where(real, zero_column), response_columns], -1)
        return Bundle(variables, parents, edges, real, columns)

    def to(self, device: torch.device) -> "Structure":
        """Return the same structure on another device."""
        return Structure(
            self.dag, self.levers, intercept=self.intercept, learn_effects=self.learn_effects, device=device
        )

    def gather(self, values: Tensor) -> list[Tensor]:
        """Pick each bundle's `... x b x k` parents from `... x p` values."""
        padded = pad(values)
        return [pick(padded, bundle.parents) for bundle in self.bundles]

    def of_bundle(self, values: Tensor, bundle: Bundle) -> Tensor:
        """Pick a bundle's `... x b` own entries from `... x p` values."""
        if len(self.bundles) == 1:
            return values
        return values.index_select(-1, bundle.variables)

    def by_variable(self, parts: list[Tensor], dim: int = -1) -> Tensor:
        """Join one tensor per bundle, with `b` entries along `dim`, into `p` entries in the graph's order."""
        if len(parts) == 1:
            return parts[0]
        return torch.cat(parts, dim).index_select(dim, self._variable_slots)

    def by_edge(self, parts: list[Tensor]) -> Tensor:
        """Join one `... x b x k` tensor per bundle into `... x edges`."""
        flat = [part.flatten(-2) for part in parts]
        joined = flat[0] if len(flat) == 1 else torch.cat(flat, -1)
        return joined.index_select(-1, self._edge_slots)
