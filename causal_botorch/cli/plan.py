"""The next experiments: how large they are, and the controls beside them."""

from collections.abc import Container, Hashable
from dataclasses import dataclass
from statistics import median_low

from ..definition.levers import Setting
from ..io.measurements.blocks import next_name
from ..io.notes import note
from ..io.tables.limits import room_for
from ..report.findings import Findings, applied, quietly
from ..report.words import count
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
