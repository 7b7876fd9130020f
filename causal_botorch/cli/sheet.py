"""The sheet of `--out`: its values, and what is to be done with it."""

import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..atomic import as_path
from ..definition.levers import Setting
from ..errors import InputError
from ..io.measurements.sheet import write_sheet
from ..io.notes import on_trial
from ..report.findings import Findings
from ..spaces.base import domain_of
from .study import Study

# A value has the first of these numbers of digits with which its setting is still allowed, or else all of them.
_DIGITS = range(7, 13)
# What is nearer to 0 than this share of its lever's range is a rounding error.
_NOISE = 1e-12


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
    options = {"n_samples": found.problem.n_samples, "block": block, "unknown": found.contexts.unknown}
    write_sheet(path, [*suggestions, *added], study.data, copied=copied, **options)


def _rounded(setting: Setting, found: Findings) -> Setting:
    """The setting without the digits that only a search's arithmetic gave it."""
    levers = found.levers
    domain = domain_of(found.contexts.space(found.problem.space, levers), levers)
    amounts = [name for name in found.chosen if name in setting and name not in levers.choices]
    widths = {name: found.widths[levers.inputs[name][0]] for name in amounts}
    for digits in _DIGITS:
        short = setting | {name: _with_digits(setting[name], digits, widths[name]) for name in amounts}
        if domain.allows(found.contexts.filled(levers.row(short))[None]).all():
            return short
    return setting


def _with_digits(value: float, digits: int, width: float) -> float:
    """Round to significant digits: those of the value, or those of its range where that is the smaller."""
    if abs(value) <= _NOISE * width:
        return 0.0
    size = min(abs(value), width) or abs(value)
    return round(float(value), digits - 1 - math.floor(math.log10(size)))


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
