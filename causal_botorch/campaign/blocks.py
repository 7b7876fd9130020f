"""Samples that share an offset, such as a plate's or a day's."""

from collections.abc import Sequence
from dataclasses import replace

from ..definition.levers import key_of
from ..definition.observations import Observation, blocks_of
from ..models.base import CausalModel
from ..screens.model.belief import Screen
from ..validation import listing
from .problem import IndexedProblem


def screen_of(problem: IndexedProblem, observations: Sequence[Observation], linear: CausalModel) -> Screen:
    """The belief that learns the levers' effects and the blocks' offsets together."""
    domain = problem.domain
    return Screen(observations, linear.beliefs, domain.typical_doses, domain.bounds, problem.target.scale)


def without_offsets(observations: Sequence[Observation], screen: Screen) -> tuple[Observation, ...]:
    """Return the observations as they would have been in the average block."""
    offsets = dict(zip(screen.groups.blocks, screen.offsets, strict=True))
    return tuple(replace(seen, rows=seen.rows - offsets[seen.block]) for seen in observations)


def block_warnings(observations: Sequence[Observation]) -> list[str]:
    """Warn of blocks with no control. A setting that all share will do, or one that two share if none has a control."""
    if len(blocks := blocks_of(observations)) < 2:
        return []
    where: dict[bytes, set[object]] = {}
    for seen in observations:
        where.setdefault(key_of(seen.setting), set()).add(seen.block)
    if any(len(some) == len(blocks) for some in where.values()):
        return []
    anchored = where.get(key_of(0 * observations[0].setting))
    anchored = anchored or {block for some in where.values() if len(some) > 1 for block in some}
    if not (lacking := [block for block in blocks if block not in anchored]):
        return []
    subject = f"blocks {listing(lacking)} have" if len(lacking) > 1 else f"block {listing(lacking)} has"
    return [
        f"The {subject} no control samples, so an offset there can hardly be told from what the levers do. Run "
        "controls in every block."
    ]
