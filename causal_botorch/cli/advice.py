"""The work of `suggest` once the files are read: observe, and say what follows."""

import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..campaign import Campaign
from ..definition.levers import Setting
from ..errors import CausalBotorchWarning, InputError
from ..io.atomic import as_path
from ..report import words
from ..report.findings import Findings, quietly
from .display import Screen
from .study import Study

_MOST_ROWS = 10


def observe(campaign: Campaign, study: Study) -> None:
    """Observe each setting's rows, with one warning about the gaps in all of them."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*values are missing", CausalBotorchWarning)
        for setting, rows in study.groups:
            campaign.observe(setting, rows)
    gaps = pd.DataFrame([rows.isna().sum() for _, rows in study.groups]).sum()
    if gaps.any():
        worst = gaps[gaps > 0].sort_values(ascending=False, kind="stable")
        warnings.warn(
            f"{study.source.path}: {words.count(int(worst.sum()), 'value')} missing "
            f"({words.some(f'{name}: {n:,}' for name, n in worst.items())}). "
            "A row still teaches about each variable that it has together with its direct causes.",
            CausalBotorchWarning,
            stacklevel=2,
        )


def protect_measurements(sheet: Path, study: Study) -> None:
    """Refuse to replace a sheet that was filled in and never appended."""
    if not as_path(sheet).exists():
        return
    filled = np.empty(0)
    with quietly(), suppress(InputError):
        source = replace(study.source, path=sheet, layer=None, sheet=None)
        filled = source.samples(study.variables, None).samples.to_numpy()
    known = study.data.samples.to_numpy()
    # Copying between spreadsheets can round.
    if len(filled) and not any(np.isclose(known, row, 1e-3, 5e-3, equal_nan=True).all(1).any() for row in filled[:50]):
        raise InputError(
            f"--out {sheet} holds measurements that are not in {study.source.path}. "
            "Append them to it, or delete the sheet, or choose another name."
        )


def as_json(found: Findings, suggestions: list[Setting]) -> dict[str, Any]:
    best = found.best
    return {
        "seed": found.campaign.seed,
        "target": found.problem.target,
        "mechanisms": found.campaign.mechanisms,
        "mechanisms_reason": found.campaign.mechanisms_reason,
        "suggestions": suggestions,
        "recommendation": {
            "setting": best.setting,
            "distance": best.distance,
            "expected_distance": best.expected_distance,
            "is_leap": best.is_leap,
            "control_distance": found.control_distance,
            "actions": None if best.actions is None else best.actions.reset_index().to_dict("records"),
            "doses": best.doses.reset_index().to_dict("records"),
        },
    }


def show(found: Findings, suggestions: list[Setting], notes: list[str], written: list[str]) -> None:
    screen, ranking = Screen(), words.ranking(found, _MOST_ROWS)
    screen.heading("What was read")
    screen.lines(notes)
    screen.heading(words.headline(found))
    screen.lines(words.answer(found))
    screen.heading("Doses" if found.best.actions is None else "Ranked actions")
    screen.table(ranking.header, ranking.rows)
    screen.lines([ranking.more])
    screen.heading(f"Run next, {words.count(found.problem.n_samples, 'sample')} each (seed {found.campaign.seed})")
    screen.lines(f"{k}. {words.spell(setting)}" for k, setting in enumerate(suggestions, 1))
    if written:
        screen.heading("Written")
        screen.lines(written)
