"""What the saved states of all models share: how one knows the model that it belongs to, and how it is read."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..definition.graph import Dag
from ..definition.levers import Levers
from ..errors import InputError


class SavedState(dict[str, Tensor]):
    """The entries of a `state_dict` that have some prefix, without it.

    Args:
        model: The name of the model's class.
        newest: The latest format that it can read.

    Raises:
        InputError: If the state has a later format, or lacks an entry that is asked for.
    """

    def __init__(self, state_dict: Mapping[str, Tensor], prefix: str, model: str, newest: int) -> None:
        super().__init__((key.removeprefix(prefix), one) for key, one in state_dict.items() if key.startswith(prefix))
        self._model = model
        self.version = int(self["format_version"])
        if self.version > newest:
            raise InputError(f"The state has format version {self.version}. Upgrade causal_botorch to load it.")

    def __missing__(self, key: str) -> Tensor:
        raise InputError(f"The state is not a whole {self._model}'s: it lacks {key!r}.")

    def require(self, fingerprint: Tensor, otherwise: str) -> None:
        """Refuse a state with another fingerprint. `otherwise` says what it is then from."""
        if self["fingerprint"].tolist() != fingerprint.tolist():
            raise InputError(f"The state is from {otherwise}.")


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
