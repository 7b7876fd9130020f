"""Turn the options of `suggest` into a target and its units."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from ..definition.levers import Setting
from ..errors import InputError
from ..io.names import key
from ..io.notes import note, warn
from ..io.settings.conditions import Conditions, describes
from ..io.targets.target import read_target_file
from ..report.findings import Findings
from ..report.words import count
from ..validation import listing, near_match
from .study import Study, beside


@dataclass(frozen=True)
class Target:
    """The wanted means, where they came from in words, and the setting behind them if they are from the data.

    If they are a mean of samples, `counts` has how many are in each block.
    """

    values: pd.Series
    note: str
    setting: Setting | None = None
    counts: dict[str | None, int] = field(default_factory=dict)

    @property
    def n_samples(self) -> int | None:
        return sum(self.counts.values()) or None

    def in_average_block(self, study: Study, found: Findings) -> pd.Series | None:
        """The values less the offsets of the blocks in which they were measured. None if there are none to take off."""
        blocks = {key(block): block for block in study.blocks}
        counts = {block: n for block, n in self.counts.items() if block is not None}
        if unknown := [block for block in counts if blocks and key(block) not in blocks]:
            warn(
                f"The target has rows in the block {listing(unknown)}, which has no other samples, so its offset "
                "counts as part of the target. Add that block's controls to the data."
            )
        if len(blocks) < 2 or len(unknown) == len(counts):
            return None
        note("The offsets of the target's blocks were taken off it.")
        total = sum(n * found.offsets[blocks[key(block)]] for block, n in counts.items() if block not in unknown)
        return self.values - pd.Series(total / sum(counts.values()), list(found.variables))[self.values.index]


def target_in_file(study: Study, path: Path, layer: str | None, data_scale: str | None) -> Target:
    options = {"layer": layer, "samples": study.data, "data_scale": data_scale}
    values, counts = beside(study.source, read_target_file, path, variables=study.variables, **options)
    rows = f"the mean of the {count(sum(counts.values()), 'row')} of " * bool(counts)
    text = f"Target: {len(values):,} of {count(len(study.variables), 'variable')}, from {rows}{path}."
    return Target(values, text, counts=counts)


def target_in_data(study: Study, name: str) -> Target:
    """The mean of a condition's rows. They are data as well, if it is known what was applied in them."""
    path, labels = study.source.name, study.data.conditions.unique().tolist()
    parts = Conditions(study.data.levers, study.source.control, pool_guides=study.source.pool_guides).parse(name)
    found = [(setting, rows) for setting, rows in [*study.groups, *study.others] if describes(parts, setting)]
    if not found:
        close = near_match(name, [label for label in labels if label != name])
        hint = f"The conditions are {listing(labels)}." if close is None else f"Did you mean {close!r}?"
        raise InputError(f"{path}: no row has the --target-condition {name!r}. {hint}")
    setting, rows = found[0]
    if len(found) > 1:
        example = " + ".join(f"{lever}@{dose!r}" for lever, dose in setting.items())
        raise InputError(f"{path}: the --target-condition {name!r} has several doses. Name one, such as {example!r}.")
    use = "They also count as data, which flatters that setting."
    if any(setting == other for other, _ in study.others):
        use = "They do not count as data, since that is not a lever."
    counts = Counter[str | None]()
    for _, some_rows, n_samples, block in study.observations(aside=setting):
        counts[block] += len(some_rows) * n_samples
    text = f"Target: the mean of the {count(counts.total(), 'row')} of {name}. {use}"
    return Target(study.mean_of(setting, rows).dropna(), text, setting, dict(counts))


def control_scale(study: Study, target: Target) -> dict[Any, float]:
    """The control's standard deviations, for all variables that have one."""
    spread = study.control("--scale-by-control").std()
    if flat := [name for name in target.values.index if not spread[name] > 0]:
        raise InputError(
            f"{study.source.name}: --scale-by-control needs control rows that vary, but those of {listing(flat)} "
            "do not. Add control rows, or leave it out of the target."
        )
    return spread[spread > 0].to_dict()
