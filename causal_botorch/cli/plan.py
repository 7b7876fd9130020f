"""The next experiments: how large they are, what they may be, and the controls beside them."""

from collections.abc import Container, Hashable
from dataclasses import dataclass, replace
from statistics import median_low
from typing import Any

from ..definition.levers import Setting, switch_name
from ..errors import InputError
from ..io.measurements.blocks import next_name
from ..io.notes import note
from ..io.settings.conditions import Conditions
from ..io.tables.limits import room_for
from ..report.findings import Findings, applied, quietly
from ..report.words import count, some
from ..spaces.base import Space
from ..spaces.continuous import Ball, Box, Restricted
from ..spaces.pool import Pool
from .process import without_options
from .study import Study


def usual_size(study: Study, in_sheet: int | None) -> int:
    """The samples that a treatment has had, as far as a sheet of `in_sheet` experiments has room for them."""
    size = median_low([study.size_of(setting, rows) for setting, rows in study.groups if setting] or [1])
    if in_sheet is not None:
        size = max(1, min(size, room_for(len(study.data.form.header)) // (in_sheet + 1)))
    if size > 1:
        note(f"Each experiment is planned for {count(size, 'sample')}, as those so far: see --samples-per-experiment.")
    return size


@dataclass(frozen=True)
class NewBlock:
    """The block of the next experiments, and the `reference` that ties it to the earlier ones, if any can."""

    name: str
    reference: Setting | None

    @classmethod
    def after(cls, study: Study, found: Findings) -> "NewBlock | None":
        """The reference is the control, or if none was run, the setting that has most rows.

        It is run in today's context, and must be as safe there as the suggestions.
        """
        if study.data.blocks is None:
            return None
        groups = sorted(study.groups, key=lambda group: (not group[0], len(group[1])), reverse=True)
        # Inputs have no control, so before the first run nothing can stand in for one.
        tried = [setting for setting, _ in groups] or [{}] * (not study.source.inputs)
        settings = (
            {lever: value for lever, value in setting.items() if lever not in study.contexts} | found.context
            for setting in tried
        )
        reference = next((setting for setting in settings if _is_safe(setting, found)), None)
        return cls(next_name(study.data.block_names), reference)

    def added_to(self, suggestions: list[Setting], holds: Container[Hashable] = ()) -> list[Setting]:
        """What is to be run besides the suggestions. For the levers in `holds`, 0 is a dose."""
        if self.reference is None or applied(self.reference, holds) in [applied(one, holds) for one in suggestions]:
            return []
        return [self.reference]


def _is_safe(setting: Setting, found: Findings) -> bool:
    if found.problem.safety is None:
        return True
    with quietly():
        return bool(found.campaign.assess([setting])["probability_feasible"].iloc[0] >= found.problem.safety)


def without(space: Ball | Box | Pool, study: Study, excluded: list[str]) -> Space | None:
    """What is left to suggest, or None for all. A lever's bare name excludes every action that uses it."""
    if not excluded:
        return None
    levers = list(study.levers or study.variables)
    reader, banned = Conditions(levers, study.source.control), {}
    options = [text for text in excluded if "=" in text and study.choices and text not in levers]
    for text in (text for text in excluded if text not in options):
        try:
            banned[text] = reader.parse(text)
        except InputError as error:
            raise InputError(f"--exclude: {error}") from None
    note(f"Not to be suggested: {some(excluded)}. The best so far is still chosen from everything.")
    if isinstance(space, Pool):
        actions = left = space.settings or [{lever: 1.0} for lever in levers]
        for text, parts in banned.items():
            if not any(_covers(parts, action) for action in actions):
                raise InputError(f"--exclude {text}: the pool has no such action.")
            left = [action for action in left if not _covers(parts, action)]
        if not left:
            raise InputError("--exclude leaves no action to suggest.")
        return Pool(left)
    if isinstance(space, Ball):
        raise InputError("--exclude needs a pool or a box. Give --levers or --knockouts, and leave out --radius.")
    for text, parts in banned.items():
        if not _is_lever(parts):
            raise InputError(f"--exclude {text}: in a box, only a whole lever can be excluded.")
        lever = next(iter(parts))
        if lever in study.contexts:
            raise InputError(f"--exclude {text}: a context is not chosen. Give its value with --context.")
        if lever in study.choices:
            raise InputError(f"--exclude {text}: name one of its options, as {lever}={study.choices[lever][0]}.")
        if lever not in study.holds and not space.lower[lever] <= 0 <= space.upper[lever]:
            raise InputError(f"--exclude {text}: its bounds do not allow the value 0. Change them in --levers.")
    unused = [lever for lever in levers if any(lever in parts for parts in banned.values())]
    off = {lever: 0.0 for lever in unused if lever not in study.holds}
    if len(unused) == len(levers) - len(study.contexts):
        raise InputError("--exclude leaves no lever to suggest.")
    step = {lever: size for lever, size in (space.step or {}).items() if lever not in off}
    choices = without_options(space, study, options)
    box = replace(space, lower=space.lower | off, upper=space.upper | off, step=step, choices=choices)
    # A hold at 0 is still a hold, so it is its switch that stays off.
    switches = {switch_name(lever): (0.0, 0.0) for lever in unused if lever in study.holds}
    return Restricted(box, bounds=switches) if switches else box


def _is_lever(parts: dict[Any, float | None]) -> bool:
    return list(parts.values()) == [None]


def _covers(parts: dict[Any, float | None], action: Setting) -> bool:
    if _is_lever(parts):
        return parts.keys() <= action.keys()
    return parts.keys() == action.keys() and all(dose in (None, action[lever]) for lever, dose in parts.items())
