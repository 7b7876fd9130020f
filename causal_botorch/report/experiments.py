"""The observations of a campaign, gathered into the experiments that a reader counts."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch

from ..definition.levers import Levers, Setting, key_of
from ..definition.observations import Observation
from .numbering import Numbering


class Experiment(NamedTuple):
    """Samples under one setting.

    Attributes:
        row: The `d` values of the setting.
        mean: The `p` means of all `n_samples` samples, also of those that `rows` leaves out.
        places: Those of its runs in the user's table.
        n_records: How many observations it is made of.
    """

    setting: Setting
    row: torch.Tensor
    rows: np.ndarray
    mean: np.ndarray
    n_samples: int
    places: list[int]
    n_records: int


@dataclass(frozen=True, eq=False)
class Grouping:
    """Joins observations into experiments.

    Attributes:
        offsets: By block, the `p` amounts by which it differs from the average block.
    """

    records: Sequence[Observation]
    levers: Levers
    offsets: Mapping[Hashable, np.ndarray]
    numbering: Numbering

    def in_order(self) -> list[Experiment]:
        """The observations in their order. One that only continues the one before is joined to it."""
        seen = self.records
        starts = [k for k in range(len(seen)) if not (k and _continues(seen[k], seen[k - 1]))]
        return [self._joined(range(start, end)) for start, end in pairwise([*starts, len(seen)])]

    def by_setting(self) -> list[Experiment]:
        """All observations under each distinct setting."""
        positions: dict[bytes, list[int]] = {}
        for k, seen in enumerate(self.records):
            positions.setdefault(key_of(seen.setting), []).append(k)
        return list(map(self._joined, positions.values()))

    def _joined(self, positions: Sequence[int]) -> Experiment:
        """Some observations under one setting, as in the average block."""
        seen = [self.records[k] for k in positions]
        parts = [one.rows.numpy() - self.offsets.get(one.block, 0.0) for one in seen]
        totals = sum(np.nansum(rows, 0) * one.n_samples for rows, one in zip(parts, seen, strict=True))
        counts = sum((~np.isnan(rows)).sum(0) * one.n_samples for rows, one in zip(parts, seen, strict=True))
        # Means of many samples would pass for samples with little noise.
        least = min(one.n_samples for one in seen)
        return Experiment(
            self.levers.setting(seen[0].setting, sparse=True),
            seen[0].setting,
            np.vstack([rows for rows, one in zip(parts, seen, strict=True) if one.n_samples == least]),
            totals / np.where(counts, counts, np.nan),
            sum(one.size for one in seen),
            sorted(place for k in positions for place in self.numbering.results[k]),
            len(seen),
        )


def _continues(seen: Observation, last: Observation) -> bool:
    """Whether an observation goes on with the one before, in another block or as the mean of further rows."""
    is_remainder = len(seen.rows) == 1 and last.n_samples < seen.n_samples
    return torch.equal(seen.setting, last.setting) and (seen.block != last.block or is_remainder)
