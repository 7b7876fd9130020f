"""How a saved state knows the model that it belongs to."""

import hashlib
import json
from typing import Any

import torch
from torch import Tensor

from ..definition.graph import Dag
from ..definition.levers import Levers


def system_digest(dag: Dag, levers: Levers, options: list[Any]) -> Tensor:
    """Hash what a model was built from. Saved states hold the result, so it must not change between releases.

    Args:
        dag: The graph.
        levers: The levers, with their nominal effects and clamps.
        options: The model's own options, as values that JSON can hold.

    Returns:
        The 32 bytes of a SHA-256 digest, as a `uint8` tensor.
    """

    def entries(columns: tuple[Tensor, ...]) -> list[Any]:
        return sorted(zip(*(column.tolist() for column in columns), strict=True))

    variable_names = [str(name) for name in levers.variables]
    lever_names = [str(name) for name in levers.names]
    effects = [entries(levers.shifts), entries(levers.clamps)]
    description = [[variable_names, lever_names], dag.parents, effects, *options]
    # The sites come last, and only if there are any, since format 1 has none.
    description += entries(levers.sites)
    digest = hashlib.sha256(json.dumps(description).encode()).digest()
    return torch.tensor(list(digest), dtype=torch.uint8)
