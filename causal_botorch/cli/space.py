"""Turn the levers, the doses that were run and the options of `suggest` into a space."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, combinations, product
from typing import Any, NamedTuple

from ..definition.levers import Clamp, Setting, switch_name
from ..errors import InputError, prefixed
from ..io.settings.conditions import Conditions, Parts, describes
from ..io.settings.levers import LeversFile
from ..io.tables.text import reading
from ..report.words import count, number, some
from ..spaces.base import Space
from ..spaces.continuous import Ball, Box, Restricted
from ..spaces.pool import Pool
from ..validation import listing
from .process import pairs, setting_of
from .study import Study

MOST_ACTIONS = 20_000


class Allowed(NamedTuple):
    """The settings that the command chooses among.

    Attributes:
        space: Those that may be recommended.
        note: What they are, in a sentence.
        to_suggest: What `--exclude` leaves of them, or None for all.
        n_actions: How many they are, or 0 if they cannot be listed.
        is_bounded: Whether each lever has bounds of its own.
        log: The levers that are on a log scale.
        is_distinct: Whether a batch has no setting twice.
    """

    space: Space
    note: str
    to_suggest: Space | None = None
    n_actions: int = 0
    is_bounded: bool = False
    log: Sequence[Any] = ()
    is_distinct: bool = False


def space_of(
    study: Study,
    radius: float | None,
    max_active: int | None,
    listed: Sequence[str],
    constraints: Sequence[str],
    excluded: Sequence[str],
) -> Allowed:
    """Choose a pool, a box or a ball. The texts are those of `--combination`, `--constraint` and `--exclude`."""
    file = study.file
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
        return _pool(study, study.levers, max_active, listed, excluded)
    if listed:
        raise InputError(
            "--combination adds to a pool, so it needs --levers or --knockouts, and no --radius, bounds or inputs."
        )
    limit = "" if max_active is None else f", with at most {count(max_active, 'lever')} at once"
    if is_box:
        box = replace(_box(study, max_active), constraints=tuple(constraints))
        ranges = [
            _range(lever, box, file) + (f" when {file.when.spell(lever)}" if lever in file.when else "")
            for lever in file.effects
            if lever not in study.contexts
        ]
        rules = f"; with {' and '.join(constraints)}" * bool(constraints)
        left = _without_levers(box, study, excluded) if excluded else None
        return Allowed(box, f"Space: {some(ranges, 12)}{limit}{rules}.", left, is_bounded=True, log=box.log)
    if excluded:
        raise InputError("--exclude needs a pool or a box. Give --levers or --knockouts, and leave out --radius.")
    ball = Ball(Ball().radius if radius is None else radius, max_active)
    return Allowed(ball, f"Space: any doses within a ball of radius {number(ball.radius)}{limit}.")


def _box(study: Study, max_active: int | None) -> Box:
    """A bound that the file leaves out is that of the values that were run, and so are a choice's options."""
    file = study.file
    run: dict[Any, tuple[float, ...]] = {}
    for lever in (lever for lever in file.effects if lever not in study.choices):
        doses = study.values_of(lever)
        doses = [dose for dose in doses if dose > 0] if "log" in file.doses.get(lever, {}) else doses
        if lever in study.holds or lever in file.when:
            run[lever] = (min(doses), max(doses)) if doses else ()
        else:
            run[lever] = (min(doses), max(doses)) if any(doses) else (0.0,)
    with reading(study.levers_path or study.source.name):
        return replace(file, choices=study.choices).box(run, max_active)


def _without_levers(box: Box, study: Study, excluded: Sequence[str]) -> Space:
    """What is left of a box without some levers, and without options such as `solvent=THF`."""
    levers = list(study.levers or study.variables)
    choices = dict(box.choices or {})
    unused = set()
    for text in excluded:
        if "=" in text and study.choices and text not in levers:
            ((name, option),) = setting_of("--exclude", pairs("--exclude", [text]), study).items()
            if name not in choices or name in study.contexts:
                raise InputError(
                    f"--exclude {text}: {name!r} is no choice that is made. Change its bounds in --levers."
                )
            choices[name] = tuple(other for other in choices[name] if other != option)
            if not choices[name]:
                raise InputError(f"--exclude leaves no option of {name!r}.")
            continue
        if not _is_lever(parts := _excluded(study, text)):
            raise InputError(f"--exclude {text}: in a box, only a whole lever can be excluded.")
        [lever] = parts
        if lever in study.contexts:
            raise InputError(f"--exclude {text}: a context is not chosen. Give its value with --context.")
        if lever in study.choices:
            raise InputError(f"--exclude {text}: name one of its options, as {lever}={study.choices[lever][0]}.")
        if lever not in study.holds and not box.lower[lever] <= 0 <= box.upper[lever]:
            raise InputError(f"--exclude {text}: its bounds do not allow the value 0. Change them in --levers.")
        unused.add(lever)
    if len(unused) == len(levers) - len(study.contexts):
        raise InputError("--exclude leaves no lever to suggest.")
    off = {lever: 0.0 for lever in levers if lever in unused and lever not in study.holds}
    step = {lever: size for lever, size in (box.step or {}).items() if lever not in off}
    box = replace(box, lower=box.lower | off, upper=box.upper | off, step=step, choices=choices)
    # A hold at 0 is still a hold, so it is its switch that stays off.
    switches = {switch_name(lever): (0.0, 0.0) for lever in study.holds if lever in unused}
    return Restricted(box, bounds=switches) if switches else box


def _range(lever: Any, box: Box, file: LeversFile) -> str:
    if lever in (box.choices or ()):
        return f"{lever} {' or '.join(box.choices[lever])}" + " as in the table" * (lever not in file.choices)
    return (
        f"{lever} {box.lower[lever]:g} to {box.upper[lever]:g}"
        + (f" in steps of {box.step[lever]:g}" if lever in (box.step or ()) else "")
        + " on a log scale" * (lever in box.log)
        + " as run" * ("upper" not in file.doses.get(lever, {}))
    )


def _pool(
    study: Study, levers: dict[Any, Any], max_active: int | None, listed: Sequence[str], excluded: Sequence[str]
) -> Allowed:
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
    text = f"Space: a pool of {count(len(settings), 'action')}{', at the doses that were run' * is_dosed}."
    return Allowed(pool, text, Pool(without_actions(settings, study, excluded)) if excluded else None, len(settings))


def without_actions(actions: list[Setting], study: Study, excluded: Sequence[str]) -> list[Setting]:
    """What is left of a pool. A lever's bare name excludes every action that uses it, and so does `solvent=THF`."""
    left = actions
    for text in excluded:
        if "=" in text and study.source.inputs and text not in study.source.inputs:
            is_covered = partial(_has_values, setting_of("--exclude", pairs("--exclude", [text]), study))
        else:
            is_covered = partial(_covers, _excluded(study, text))
        if not any(map(is_covered, actions)):
            raise InputError(f"--exclude {text}: the pool has no such action.")
        left = [action for action in left if not is_covered(action)]
    if not left:
        raise InputError("--exclude leaves no action to suggest.")
    return left


def _has_values(values: Setting, action: Setting) -> bool:
    return all(action.get(name, 0.0) == value for name, value in values.items())


def _excluded(study: Study, text: str) -> Parts:
    with prefixed("--exclude: "):
        return Conditions(study.levers or study.variables, study.source.control).parse(text)


def _is_lever(parts: Parts) -> bool:
    return list(parts.values()) == [None]


def _covers(parts: Parts, action: Setting) -> bool:
    return parts.keys() <= action.keys() if _is_lever(parts) else describes(parts, action)


def _listed(reader: Conditions, texts: Sequence[str], max_active: int | None) -> list[Setting]:
    settings = []
    for text in texts:
        with prefixed("--combination: "):
            setting = reader.setting(reader.parse(text))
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
