"""How a saved state knows the model that it belongs to."""

import hashlib
import json
from typing import Any

import torch
from torch import Tensor

from ..definition.graph import Dag
from ..definition.levers import Levers


def system_digest(dag: Dag, levers: Levers, options: list[Any]) -> Tensor:
    """32 bytes that depend on the graph, the levers and a model's own plain `options`."""

    def entries(columns: tuple[Tensor, ...]) -> list[Any]:
        return sorted(zip(*(column.tolist() for column in columns), strict=True))

    names = [[str(name) for name in names] for names in (levers.variables, levers.names)]
    description = [names, dag.parents, [entries(levers.shifts), entries(levers.clamps)], *options]
    # Last, and only if there are any, since format 1 has no sites.
    description += entries(levers.sites)
    return torch.tensor(list(hashlib.sha256(json.dumps(description).encode()).digest()), dtype=torch.uint8)
