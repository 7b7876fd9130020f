"""The sheet of `--out`: its values, and what is to be done with it."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..atomic import as_path
from ..definition.levers import Setting
from ..errors import InputError
from ..io.measurements.sheet import write_sheet
from ..io.notes import on_trial
from ..report.findings import Findings
from ..spaces.base import domain_of
from .study import Study

# A lever's range is resolved to the fewest of these digits with which a setting is still allowed.
_DIGITS = range(7, 13)
# A value that is within this share of its last digit is at a bound or a step, and stays there.
_NOISE = 1e-3


def write(
    path: Path, study: Study, found: Findings, suggestions: list[Setting], added: list[Setting], block: str
) -> None:
    """Write the suggestions, and after them the settings that are `added` to tie the new block to the others."""
    copied = []
    if study.candidates is None:
        suggestions = [_rounded(setting, found) for setting in suggestions]
    else:
        # A candidate's label, or what describes it, tells the lab what to run.
        copied = [study.candidates.cells_of(study.chosen_in(setting), study.data.ignored) for setting in suggestions]
    write_sheet(
        path,
        [*suggestions, *added],
        study.data,
        copied=copied,
        when=study.file.when,
        n_samples=found.problem.n_samples,
        block=block,
        unknown=found.contexts.unknown,
    )


def _rounded(setting: Setting, found: Findings) -> Setting:
    """The setting without the digits that only a search's arithmetic gave it. It keeps every bound and constraint."""
    levers = found.levers
    domain = domain_of(found.contexts.space(found.problem.space, levers), levers)
    magnitudes = {}
    for name in (name for name in found.chosen if setting.get(name) and name not in levers.choices):
        [column] = levers.inputs[name]
        size = abs(setting[name]) if column in domain.log else found.widths[column] or abs(setting[name])
        magnitudes[name] = math.floor(math.log10(size))
    for digits in _DIGITS:
        for short in _roundings(setting, {name: digits - 1 - power for name, power in magnitudes.items()}):
            if domain.allows(found.contexts.filled(levers.row(short))[None]).all():
                return short
    return setting


def _roundings(setting: Setting, decimals: dict[Any, int]) -> Iterator[Setting]:
    """Yield the nearest setting with so many decimals, and then those with one value rounded the other way."""
    nearest = setting | {name: round(float(setting[name]), places) for name, places in decimals.items()}
    yield nearest
    for name, places in decimals.items():
        step = math.copysign(10.0**-places, setting[name] - nearest[name])
        if abs(setting[name] - nearest[name]) > _NOISE * abs(step):
            yield nearest | {name: round(nearest[name] + step, places)}


def protect_measurements(sheet: Path, study: Study) -> None:
    """Refuse to replace a sheet that was filled in and never appended."""
    if not as_path(sheet).exists():
        return
    filled = np.empty(0)
    with on_trial(), suppress(InputError):
        source = replace(study.source, paths=(sheet,), layer=None, sheet=None, block=None, candidates=None)
        filled = source.samples(study.variables, None).samples.to_numpy()
    known = study.as_read.samples.to_numpy()
    # Copying between spreadsheets can round.
    if len(filled) and not any(np.isclose(known, row, 1e-3, 5e-3, equal_nan=True).all(1).any() for row in filled[:50]):
        raise InputError(
            f"--out {sheet} holds measurements that are not in {study.source.name}. "
            "Append them, or give the sheet as --data too and choose another name for --out, or delete it."
        )


def next_step(sheet: Path, study: Study) -> str:
    """What to do with the sheet, which can be appended only to a table of its own layout."""
    last = study.source.paths[-1]
    if study.source.has_candidates_in(last):
        return f"{sheet}: fill it in and append it to {last}, or fill in their rows there. Then run this again."
    if study.data.form.can_append:
        return f"{sheet}: fill it in, append it to {last}, and run this again."
    return f"{sheet}: fill it in, and run this again with --data {sheet} added and another name for --out."
