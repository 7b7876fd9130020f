"""Solve `x = B x + inflow` along the graph, at a cost that follows its edges."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..definition.graph import Dag
from ..validation import broadcast_shapes

# Up to this many variables, one dense triangular solve beats a step for each level.
_DENSE_STAGE = 128


@dataclass(frozen=True)
class Stage:
    """A group of `c` variables that are solved together, once the earlier stages are.

    An inner edge joins two of them, and an outer edge comes from an earlier stage.

    Attributes:
        variables: The `c` variables' positions in the graph, in causal order.
        inner_edges: The inner edges' positions in the graph's list of edges.
        inner_entries: Where each of those is in a flattened `c x c` matrix that is indexed `[child, parent]`.
        outer_edges: The outer edges' positions in the graph's list of edges.
        outer_parents: The position in the graph of each one's parent.
        outer_children: The position in `variables` of each one's child.
    """

    variables: Tensor
    inner_edges: Tensor
    inner_entries: Tensor
    outer_edges: Tensor
    outer_parents: Tensor
    outer_children: Tensor


def plan_stages(dag: Dag, clampable: set[int], device: torch.device) -> list[Stage]:
    """Merge the graph's consecutive levels into stages.

    Args:
        dag: The graph.
        clampable: The positions of the variables that a lever can clamp. Each gets no parent in its own stage, since
            one triangular solve serves all settings and could not cut that edge for some of them.
        device: The device of the stages' tensors.

    Returns:
        The stages, in causal order.
    """
    groups: list[list[int]] = []
    for level in dag.levels:
        if groups and len(groups[-1]) + len(level) <= _DENSE_STAGE and clampable.isdisjoint(level):
            groups[-1] += level
        else:
            groups.append(list(level))

    place = {variable: (stage, slot) for stage, group in enumerate(groups) for slot, variable in enumerate(group)}
    inner: list[list[tuple[int, ...]]] = [[] for _ in groups]
    outer: list[list[tuple[int, ...]]] = [[] for _ in groups]
    for edge, (parent, child) in enumerate(dag.edges):
        parent_stage, column = place[parent]
        stage, row = place[child]
        if parent_stage == stage:
            inner[stage].append((edge, row * len(groups[stage]) + column))
        else:
            outer[stage].append((edge, parent, row))

    def columns(rows: list[tuple[int, ...]], width: int) -> Tensor:
        return torch.tensor(rows, dtype=torch.long, device=device).reshape(-1, width).T.contiguous()

    stages = []
    for group, inner_rows, outer_rows in zip(groups, inner, outer, strict=True):
        inner_edges, inner_entries = columns(inner_rows, 2)
        outer_edges, outer_parents, outer_children = columns(outer_rows, 3)
        variables = torch.tensor(group, device=device)
        stages.append(Stage(variables, inner_edges, inner_entries, outer_edges, outer_parents, outer_children))
    return stages


def _inner_matrix(stage: Stage, weights: Tensor) -> Tensor | None:
    """Return a stage's `batch x c x c` block of `-B`, or None if it has no inner edge.

    That is `I - B` without the unit diagonal, which the triangular solve supplies.
    """
    if not len(stage.inner_edges):
        return None
    c = len(stage.variables)
    batch = weights.shape[:-1]
    flat = weights.new_zeros(*batch, c * c)
    flat.index_copy_(-1, stage.inner_entries, -weights.index_select(-1, stage.inner_edges))
    return flat.view(*batch, c, c)


class Propagator:
    """The map `(I - B)^-1`, which carries what flows into each variable on to its descendants.

    Args:
        stages: The graph's stages, from `plan_stages`.
        weights: The `batch x edges` entries of `B`.
    """

    def __init__(self, stages: list[Stage], weights: Tensor) -> None:
        self._stages = stages
        self._batch = weights.shape[:-1]
        # Trailing batch dimensions that share their weights become rows, so no matrix is copied for them.
        while weights.dim() > 1 and weights.shape[-2] == 1:
            weights = weights.squeeze(-2)
        self._own_dims = weights.dim() - 1
        self._outer = [weights.index_select(-1, stage.outer_edges)[..., None] for stage in stages]
        self._inner = [_inner_matrix(stage, weights) for stage in stages]

    def _folded(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Merge into the rows of a `batch x q x p` shape all trailing batch dimensions that share their weights."""
        kept = 0
        if self._own_dims:
            leading_dims = len(shape) - 2 - len(self._batch)
            kept = leading_dims + self._own_dims
        return (*shape[:kept], math.prod(shape[kept:-1]), shape[-1])

    def __call__(self, inflow: Tensor, clamp: tuple[Tensor, Tensor] | None = None) -> Tensor:
        """Solve `x = B x + inflow`.

        Args:
            inflow: `batch x q x p` values.
            clamp: A mask of the entries of `x` that are held, and their values. Both broadcast to the shape of `x`.

        Returns:
            The `batch x q x p` solution `x`.
        """
        shape = inflow.shape
        if self._batch:
            shape = broadcast_shapes(shape, (*self._batch, 1, 1))
        folded = self._folded(shape)
        # With the variables as rows, an edge moves one contiguous run of numbers.
        inflow = inflow.expand(shape).reshape(folded).mT.contiguous()
        if clamp is not None:
            is_held, held_values = (part.expand(shape).reshape(folded).mT for part in clamp)
        x = torch.empty_like(inflow)
        for stage, inner, outer in zip(self._stages, self._inner, self._outer, strict=True):
            part = inflow.index_select(-2, stage.variables)
            if outer.shape[-2]:
                inherited = x.index_select(-2, stage.outer_parents) * outer
                part = part.index_add(-2, stage.outer_children, inherited)
            if clamp is not None:
                part = held_values[..., stage.variables, :].where(is_held[..., stage.variables, :], part)
            if inner is not None:
                part = torch.linalg.solve_triangular(inner, part, upper=False, unitriangular=True)
            x.index_copy_(-2, stage.variables, part)
        return x.mT.reshape(shape)

    def transposed(self, outflow: Tensor) -> Tensor:
        """Compute `outflow @ (I - B)^-1`, for weights with no batch.

        Args:
            outflow: `r x p` linear combinations of the variables.

        Returns:
            The `r x p` amounts by which a unit inflow at each variable moves each combination.
        """
        y = outflow.mT.clone(memory_format=torch.contiguous_format)
        for stage, inner, outer in reversed(list(zip(self._stages, self._inner, self._outer, strict=True))):
            part = y.index_select(0, stage.variables)
            if inner is not None:
                part = torch.linalg.solve_triangular(inner.mT, part, upper=True, unitriangular=True)
                y.index_copy_(0, stage.variables, part)
            if len(outer):
                y.index_add_(0, stage.outer_parents, part.index_select(0, stage.outer_children) * outer)
        return y.mT
