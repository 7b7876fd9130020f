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
    """`c` variables, in causal order, that are solved together once earlier stages are.

    Attributes:
        variables: `c` positions.
        inner: The edge, and its flat position in a `c x c` matrix, for edges within the stage.
        outer: The edge, its parent's position and its child's place in the stage, for edges into it.
    """

    variables: Tensor
    inner: Tensor
    outer: Tensor


def plan_stages(dag: Dag, clampable: set[int], device: torch.device) -> list[Stage]:
    """Cut the levels into stages. A variable that can be clamped has no parent in its own stage."""
    groups: list[list[int]] = []
    for level in dag.levels:
        if groups and len(groups[-1]) + len(level) <= _DENSE_STAGE and clampable.isdisjoint(level):
            groups[-1] += level
        else:
            groups.append(list(level))
    place = {v: (g, k) for g, group in enumerate(groups) for k, v in enumerate(group)}
    inner: list[list[tuple[int, ...]]] = [[] for _ in groups]
    outer: list[list[tuple[int, ...]]] = [[] for _ in groups]
    for edge, (parent, child) in enumerate(dag.edges):
        (source, column), (g, row) = place[parent], place[child]
        if source == g:
            inner[g].append((edge, row * len(groups[g]) + column))
        else:
            outer[g].append((edge, parent, row))

    def table(rows: list[tuple[int, ...]], width: int) -> Tensor:
        return torch.tensor(rows, dtype=torch.long, device=device).reshape(-1, width).T.contiguous()

    return [
        Stage(torch.tensor(group, device=device), table(inner[g], 2), table(outer[g], 3))
        for g, group in enumerate(groups)
    ]


class Propagator:
    """The map `(I - B)^-1` for edge weights of shape `batch x edges`."""

    def __init__(self, stages: list[Stage], weights: Tensor) -> None:
        self._stages = stages
        self._batch = weights.shape[:-1]
        # Trailing batch dimensions that share their weights become rows, so no matrix is copied for them.
        while weights.dim() > 1 and weights.shape[-2] == 1:
            weights = weights.squeeze(-2)
        self._own = weights.dim() - 1
        self._outer = [weights.index_select(-1, stage.outer[0])[..., None] for stage in stages]
        self._inner: list[Tensor | None] = []
        for stage in stages:
            (edges, places), c = stage.inner, len(stage.variables)
            if len(edges):
                flat = weights.new_zeros(*weights.shape[:-1], c * c)
                self._inner.append(
                    flat.index_copy_(-1, places, -weights.index_select(-1, edges)).view(*flat.shape[:-1], c, c)
                )
            else:
                self._inner.append(None)

    def __call__(self, inflow: Tensor, clamp: tuple[Tensor, Tensor] | None = None) -> Tensor:
        """Propagate `batch x q x p` inflows. `clamp` says which entries are held, and at what values."""
        shape = inflow.shape
        if self._batch:
            shape = broadcast_shapes(shape, (*self._batch, 1, 1))
        kept = len(shape) - 2 - len(self._batch) + self._own if self._own else 0
        folded = (*shape[:kept], math.prod(shape[kept:-1]), shape[-1])
        # With the variables as rows, an edge moves one contiguous run of numbers.
        inflow = inflow.expand(shape).reshape(folded).mT.contiguous()
        held = None if clamp is None else [part.expand(shape).reshape(folded).mT for part in clamp]
        x = torch.empty_like(inflow)
        for stage, inner, outer in zip(self._stages, self._inner, self._outer, strict=True):
            part = inflow.index_select(-2, stage.variables)
            if outer.shape[-2]:
                part = part.index_add(-2, stage.outer[2], x.index_select(-2, stage.outer[1]) * outer)
            if held is not None:
                part = held[1][..., stage.variables, :].where(held[0][..., stage.variables, :], part)
            if inner is not None:
                part = torch.linalg.solve_triangular(inner, part, upper=False, unitriangular=True)
            x.index_copy_(-2, stage.variables, part)
        return x.mT.reshape(shape)

    def transposed(self, outflow: Tensor) -> Tensor:
        """Apply the transposed map to `r x p` rows: how each inflow moves these mixtures of the variables."""
        y = outflow.mT.clone(memory_format=torch.contiguous_format)
        for stage, inner, outer in reversed(list(zip(self._stages, self._inner, self._outer, strict=True))):
            part = y.index_select(0, stage.variables)
            if inner is not None:
                part = torch.linalg.solve_triangular(inner.mT, part, upper=True, unitriangular=True)
                y.index_copy_(0, stage.variables, part)
            if len(outer):
                y.index_add_(0, stage.outer[1], part.index_select(0, stage.outer[2]) * outer)
        return y.mT
