"""Turn the levers, the doses that were run and the options of `suggest` into a space."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, combinations, product
from typing import Any

from ..definition.levers import Clamp, Setting
from ..errors import InputError
from ..io.settings.conditions import Conditions
from ..io.settings.levers import LeversFile
from ..io.tables.text import reading
from ..report.words import count, number, some
from ..spaces.continuous import Ball, Box
from ..spaces.pool import Pool
from ..validation import listing
from .study import Study

MOST_ACTIONS = 20_000


def space_of(
    study: Study, radius: float | None, max_active: int | None, listed: list[str], constraints: Sequence[str] = ()
) -> tuple[Ball | Box | Pool, str]:
    """The space, and what it is in words."""
    file = study.file or LeversFile()
    if file.doses and radius is not None:
        raise InputError(f"{study.levers_path} bounds the doses, so the space is a box. Leave out --radius.")
    if (study.choices or study.contexts) and radius is not None:
        raise InputError("With a choice or a context, the space is a box. Leave out --radius.")
    if study.holds and radius is not None:
        raise InputError(f"{some(study.holds)} cannot be in a ball. Give bounds in --levers, and leave out --radius.")
    is_box = bool(file.doses or study.source.inputs) and radius is None
    if constraints and not is_box:
        raise InputError("--constraint needs a box: give --inputs, or bounds in --levers, and no --radius.")
    if study.levers is not None and radius is None and not is_box:
        return _pool(study, study.levers, max_active, listed)
    if listed:
        raise InputError(
            "--combination adds to a pool, so it needs --levers or --knockouts, and no --radius, bounds or inputs."
        )
    limit = "" if max_active is None else f", with at most {count(max_active, 'lever')} at once"
    if is_box:
        box, text = _box(study, file, max_active)
        rules = f"; with {' and '.join(constraints)}" * bool(constraints)
        return replace(box, constraints=tuple(constraints)), f"Space: {text}{limit}{rules}."
    ball = Ball(Ball().radius if radius is None else radius, max_active)
    return ball, f"Space: any doses within a ball of radius {number(ball.radius)}{limit}."


def _box(study: Study, file: LeversFile, max_active: int | None) -> tuple[Box, str]:
    """A bound that the file leaves out is that of the values that were run, and so are a choice's options."""
    run: dict[Any, tuple[float, ...]] = {}
    for lever in (lever for lever in file.effects if lever not in study.choices):
        doses = study.values_of(lever)
        doses = [dose for dose in doses if dose > 0] if "log" in file.doses.get(lever, {}) else doses
        if lever in study.holds:
            run[lever] = (min(doses), max(doses)) if doses else ()
        else:
            run[lever] = (min(doses), max(doses)) if any(doses) else (0.0,)
    with reading(study.levers_path or study.source.name):
        box = replace(file, choices=study.choices).box(run, max_active)
    ranges = [_range(lever, box, file) for lever in file.effects if lever not in study.contexts]
    return box, some(ranges, 12)


def _range(lever: Any, box: Box, file: LeversFile) -> str:
    if lever in (box.choices or ()):
        return f"{lever} {' or '.join(box.choices[lever])}" + " as run" * (lever not in file.choices)
    return (
        f"{lever} {box.lower[lever]:g} to {box.upper[lever]:g}"
        + (f" in steps of {box.step[lever]:g}" if lever in (box.step or ()) else "")
        + " on a log scale" * (lever in box.log)
        + " as run" * ("upper" not in file.doses.get(lever, {}))
    )


def _pool(study: Study, levers: dict[Any, Any], max_active: int | None, listed: list[str]) -> tuple[Pool, str]:
    """Each lever alone and any combinations, at the doses that were run, or else at 1 unless it is a hold."""
    tried = [setting for setting, _ in study.groups if setting]
    run: dict[Any, dict[float, None]] = {lever: {} for lever in levers}
    for lever, dose in chain.from_iterable(setting.items() for setting in tried):
        run[lever][dose] = None
    added = _listed(Conditions(levers, study.source.control, holds=study.holds), listed, max_active)
    if undosed := [lever for lever in study.holds if not run[lever] and not any(lever in one for one in added)]:
        raise InputError(
            f"{study.levers_path}: nothing says at what values {listing(undosed)} may hold. Give each lever a lower "
            f"and an upper bound, or list actions such as --combination {f'{undosed[0]}@0.5'!r}."
        )
    doses = {lever: sorted(own) or [1.0] * (lever not in study.holds) for lever, own in run.items()}
    is_dosed = bool(study.holds) or any(own != [1.0] for own in doses.values())
    # A dose that was run only beside other levers, such as a temperature, may mean nothing alone.
    alone = {item for setting in tried if len(setting) == 1 for item in setting.items()}
    alone |= {(lever, dose) for lever in study.holds for dose in doses[lever]}
    settings = [{lever: d} for lever, own in doses.items() for d in own if own == [1.0] or (lever, d) in alone]
    if is_dosed or study.is_changes:
        settings += [setting for setting in tried if 1 < len(setting) <= (max_active or math.inf)]
    for size in range(2, min(max_active or 1, len(levers)) + 1):
        for names in combinations(levers, size):
            total = len(settings) + math.prod(len(doses[name]) for name in names)
            if max(total, math.comb(len(levers), size)) > MOST_ACTIONS:
                raise InputError(
                    f"--max-active {max_active} with {len(levers)} levers makes more than {MOST_ACTIONS:,} actions. "
                    "Lower it, or list those that matter with --combination."
                )
            if not _conflict(levers, names):
                settings += [dict(zip(names, each, strict=True)) for each in product(*(doses[name] for name in names))]
    settings += added
    settings = list({frozenset(setting.items()): setting for setting in settings}.values())
    pool = Pool() if len(settings) == len(levers) and not is_dosed else Pool(settings)
    return pool, f"Space: a pool of {count(len(settings), 'action')}{', at the doses that were run' * is_dosed}."


def _listed(reader: Conditions, texts: list[str], max_active: int | None) -> list[Setting]:
    settings = []
    for text in texts:
        try:
            setting = reader.setting(reader.parse(text))
        except InputError as error:
            raise InputError(f"--combination: {error}") from None
        if max_active is not None and len(setting) > max_active:
            raise InputError(f"--combination {text} has {len(setting)} levers, but --max-active is {max_active}.")
        settings.append(setting)
    return settings


def _conflict(levers: dict[Any, Any], names: tuple[Any, ...]) -> bool:
    """Whether these levers clamp one variable to different values, or may do so by their doses."""
    labels = (levers[name] for name in names if isinstance(levers[name], dict))
    clamps = [item for label in labels for item in label.items() if isinstance(item[1], Clamp)]
    at_doses = [item for item in clamps if item[1].value is None]
    return len(dict(clamps)) < len(set(clamps)) or len(dict(at_doses)) < len(at_doses)
