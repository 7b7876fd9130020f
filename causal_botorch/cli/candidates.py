"""Turn `--candidates` into a pool, less what the levers file and the options rule out."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..definition.levers import Levers, Setting
from ..errors import InputError
from ..io.notes import note, warn
from ..io.tables.text import reading
from ..report.words import count, some
from ..spaces.base import domain_of
from ..spaces.continuous import Box
from ..spaces.pool import Pool
from ..validation import Names
from .space import Allowed, without_actions
from .study import Study


def space_of_candidates(
    study: Study,
    batch: int,
    max_active: int | None,
    constraints: Sequence[str],
    excluded: Sequence[str],
    *,
    is_safe: bool,
) -> Allowed:
    """The pool of the candidates. In a table of runs, those that were not run yet are the ones to suggest.

    That is not so with a context, in which the same candidate is another run. Nor is it if the search `is_safe`, since
    a repeat may be all that it can offer.
    """
    assert study.candidates is not None
    with reading(study.levers_path or study.source.name):
        study.file.when.for_box(study.choices)  # It refuses a value that no input has.
    settings = _within_rules(study, study.candidates.settings, max_active, constraints)
    left = without_actions(settings, study, excluded) if excluded else settings
    text = f"Space: {count(len(settings), 'candidate')} from {study.candidates.path}"
    text += "".join(f"; {count(len(own), 'option')} of {name}" for name, own in _options(settings).items())
    is_distinct = False
    if study.source.inputs and not study.contexts and not is_safe:
        is_distinct = len(left) >= batch
        run = {frozenset(setting.items()) for setting in study.settings_run}
        untried = [setting for setting in left if frozenset(setting.items()) not in run]
        if len(untried) >= batch:
            left = untried
            text += f". The suggestions are among the {len(untried):,} that were not run yet"
        else:
            warn(f"The candidates that were not run yet ({len(untried):,}) do not fill the batch, so any may come up.")
    every = [*settings, *_with_other_options(study, settings)]
    to_suggest = None if len(left) == len(every) else Pool(left)
    return Allowed(Pool(every), f"{text}.", to_suggest, len(settings), is_bounded=True, is_distinct=is_distinct)


def _options(settings: Sequence[Setting]) -> dict[Any, set[str]]:
    result: dict[Any, set[str]] = {}
    for setting in settings:
        for name, value in setting.items():
            if isinstance(value, str):
                result.setdefault(name, set()).add(value)
    return result


def _with_other_options(study: Study, settings: Sequence[Setting]) -> Iterator[Setting]:
    """What a pool needs besides the candidates, since its model knows only the options that it lists."""
    listed = _options(settings)
    for name in study.contexts:
        yield from (settings[0] | {name: option} for option in study.choices.get(name, ()))
    run = list(map(study.chosen_in, study.settings_run))
    unlisted = {(name, option) for name, own in _options(run).items() for option in own - listed.get(name, set())}
    if unlisted:
        warn(
            f"No candidate has {some(sorted(f'{name}={option}' for name, option in unlisted))}, as some runs do. "
            "Those are used, and are not suggested again. If one is misspelled, correct it."
        )
    yield from (setting for setting in run if not unlisted.isdisjoint(setting.items()))


def _within_rules(
    study: Study, settings: list[Setting], max_active: int | None, constraints: Sequence[str]
) -> list[Setting]:
    """Leave out the candidates that break a bound, a step, a constraint or `--max-active`, and say how many."""
    doses = study.file.doses
    if logs := [lever for lever, own in doses.items() if "log" in own]:
        warn(f"{study.levers_path}: with --candidates, the log scale of {some(logs)} is not used.")
    numeric = [lever for lever in study.levers or study.variables if lever not in (*study.choices, *study.contexts)]
    table = pd.DataFrame(settings, range(len(settings)), numeric, dtype=float)
    rules: dict[str, np.ndarray] = {}
    for lever in (lever for lever in numeric if lever in doses):
        values = np.array([study.value_in(setting, lever) for setting in settings], dtype=float)
        rules[f"the bounds or steps of {lever}"] = _breaks_bounds(values, doses[lever])
    for text in constraints:
        rules[f"--constraint {text!r}"] = _breaks_constraint(table.fillna(0.0), text)
    if max_active is not None:
        rules[f"--max-active {max_active}"] = np.array([len(setting) > max_active for setting in settings])
    is_kept = np.ones(len(settings), dtype=bool)
    for rule, is_broken in rules.items():
        if not (is_kept := is_kept & ~is_broken).any():
            raise InputError(f"{study.source.candidates}: no candidate is left that keeps {rule}.")
        if is_broken.any():
            note(f"Left out: {count(int(is_broken.sum()), 'candidate')} outside {rule}.")
    return [setting for setting, keep in zip(settings, is_kept, strict=True) if keep]


def _breaks_bounds(values: np.ndarray, doses: dict[str, float]) -> np.ndarray:
    is_broken = (values < doses.get("lower", -math.inf)) | (values > doses.get("upper", math.inf))
    if "step" in doses:
        steps = (values - doses.get("lower", np.nanmin(values))) / doses["step"]
        is_broken |= abs(steps - steps.round()) > 1e-6
    return is_broken


def _breaks_constraint(table: pd.DataFrame, text: str) -> np.ndarray:
    """Which rows of the levers' values break a constraint, as the box around all of them judges it."""
    box = Box(table.min().to_dict(), table.max().to_dict(), constraints=[text])
    levers = Levers(Names("variable", table.columns))
    return ~domain_of(box, levers).contains(table.to_numpy())
