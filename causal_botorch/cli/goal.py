"""Turn the options of `suggest` into a target and its units."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from ..definition.levers import Setting
from ..errors import InputError
from ..io import read_target
from ..io.conditions import Conditions
from ..report.words import count
from ..validation import listing, near_match
from .study import Study, beside


@dataclass(frozen=True)
class Target:
    """The wanted means, where they came from in words, and the setting behind them if they are from the data."""

    values: pd.Series
    note: str
    setting: Setting | None = None


def target_in_file(study: Study, path: Path, layer: str | None, data_scale: str | None) -> Target:
    options = {"layer": layer, "samples": study.data, "data_scale": data_scale}
    values = beside(study.source, read_target, path, variables=study.variables, **options)
    return Target(values, f"Target: {len(values):,} of {count(len(study.variables), 'variable')}, from {path}.")


def target_in_data(study: Study, name: str) -> Target:
    """The mean of a condition's rows. They are data as well, if it is known what was applied in them."""
    path, labels = study.source.name, study.data.conditions.unique().tolist()
    parts = Conditions(study.data.levers, study.source.control, pool_guides=study.source.pool_guides).parse(name)
    found = [
        (setting, rows)
        for setting, rows in [*study.groups, *study.others]
        if setting.keys() == parts.keys() and all(dose in (None, setting[lever]) for lever, dose in parts.items())
    ]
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
    return Target(rows.mean().dropna(), f"Target: the mean of the {count(len(rows), 'row')} of {name}. {use}", setting)


def control_scale(study: Study, target: Target) -> dict[Any, float]:
    """The control's standard deviations, for all variables that have one."""
    spread = study.control("--scale-by-control").std()
    if flat := [name for name in target.values.index if not spread[name] > 0]:
        raise InputError(
            f"{study.source.name}: --scale-by-control needs control rows that vary, but those of {listing(flat)} "
            "do not. Add control rows, or leave it out of the target."
        )
    return spread[spread > 0].to_dict()
