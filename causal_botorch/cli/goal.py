"""Turn the options of `suggest` into a target, its units and a space."""

import math
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any

import pandas as pd

from ..definition.levers import Clamp, Setting
from ..errors import InputError
from ..io import read_target
from ..io.conditions import Conditions
from ..report.words import count, number
from ..spaces.continuous import Ball
from ..spaces.pool import Pool
from ..validation import listing, near_match
from .study import Study

MOST_ACTIONS = 20_000


@dataclass(frozen=True)
class Target:
    """The wanted means, where they came from in words, and the setting behind them if they are from the data."""

    values: pd.Series
    note: str
    setting: Setting | None = None


def target_in_file(study: Study, path: Path, layer: str | None) -> Target:
    values = study.source.beside(read_target, path, variables=study.variables, layer=layer)
    return Target(values, f"Target: {len(values):,} of {count(len(study.variables), 'variable')}, from {path}.")


def target_in_data(study: Study, name: str) -> Target:
    """The mean of a condition's rows. They are data as well, if it is known what was applied in them."""
    path, labels = study.source.path, study.data.conditions.unique().tolist()
    parts = Conditions(study.data.levers, study.source.control).parse(name)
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
            f"{study.source.path}: --scale-by-control needs control rows that vary, but those of {listing(flat)} "
            "do not. Add control rows, or leave it out of the target."
        )
    return spread[spread > 0].to_dict()


def space_of(study: Study, radius: float | None, max_active: int | None, listed: list[str]) -> tuple[Ball | Pool, str]:
    """The space, and what it is in words."""
    if study.levers is None or radius is not None:
        if listed:
            raise InputError("--combination adds to a pool, so it needs --levers or --knockouts, and no --radius.")
        ball = Ball(Ball().radius if radius is None else radius, max_active)
        limit = "" if max_active is None else f", with at most {count(max_active, 'lever')} at once"
        return ball, f"Space: any doses within a ball of radius {number(ball.radius)}{limit}."
    levers = study.levers
    sizes = range(1, min(max_active or 1, len(levers)) + 1)
    if len(sizes) > 1 and sum(math.comb(len(levers), size) for size in sizes) > MOST_ACTIONS:
        raise InputError(
            f"--max-active {max_active} with {len(levers)} levers makes more than {MOST_ACTIONS:,} actions. "
            "Lower it, or list those that matter with --combination."
        )
    chosen = (names for size in sizes for names in combinations(levers, size))
    settings = [dict.fromkeys(names, 1.0) for names in chosen if not _conflict(levers, names)]
    reader = Conditions(levers, study.source.control)
    for text in listed:
        try:
            setting = {lever: 1.0 if dose is None else dose for lever, dose in reader.parse(text).items() if dose != 0}
        except InputError as error:
            raise InputError(f"--combination: {error}") from None
        if max_active is not None and len(setting) > max_active:
            raise InputError(f"--combination {text} has {len(setting)} levers, but --max-active is {max_active}.")
        if setting not in settings:
            settings.append(setting)
    pool = Pool() if len(settings) == len(levers) else Pool(settings)
    return pool, f"Space: a pool of {count(len(settings), 'action')}."


def _conflict(levers: dict[Any, Any], names: tuple[Any, ...]) -> bool:
    """Whether these levers clamp one variable to different values."""
    clamps = {item for name in names for item in levers[name].items() if isinstance(item[1], Clamp)}
    return len(dict(clamps)) < len(clamps)
