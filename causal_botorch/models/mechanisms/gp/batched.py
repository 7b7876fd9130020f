"""Tensors that share their first dimensions, as one object."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

from ...tensors import padded_cat


@dataclass(frozen=True, eq=False)
class Batched:
    """A dataclass whose fields are tensors, or others of its kind, with an entry for each of `c` processes."""

    def __getitem__(self, index: Any) -> Self:
        """Some of the processes. An index of shape `... x b` gives fields with those first dimensions."""
        return type(self)(*(getattr(self, field.name)[index] for field in fields(self)))

    @classmethod
    def joined(cls, members: Sequence[Self]) -> Self:
        """The processes of all members. Other dimensions are padded with zeros, which must stand for "not there"."""
        if len(members) == 1:
            return members[0]
        columns = ([getattr(member, field.name) for member in members] for field in fields(cls))
        return cls(
            *(parts[0].joined(parts) if isinstance(parts[0], Batched) else padded_cat(parts) for parts in columns)
        )
