"""Warnings of the model check, and the choice of those that are shown."""

from collections.abc import Hashable, Iterable, Sequence
from itertools import zip_longest
from typing import NamedTuple

from ..validation import listing

# The chance that one kind of warning is raised at all when the model is right.
FALSE_ALARM = 0.005
_MOST_WARNINGS = 6


class Finding(NamedTuple):
    """A warning, with a size that ranks it among those of its kind, and the names that it is about."""

    size: float
    text: str
    names: Sequence[Hashable]


def ranked(kinds: list[Iterable[Finding]]) -> list[str]:
    """The largest finding of each kind, then the second largest, and so on, with a line for those left over."""
    lists = [sorted(kind, key=lambda finding: -finding.size) for kind in kinds]
    findings = [finding for turn in zip_longest(*lists) for finding in turn if finding is not None]
    if len(findings) <= _MOST_WARNINGS:
        return [finding.text for finding in findings]
    shown = findings[: _MOST_WARNINGS - 1]
    rest = findings[_MOST_WARNINGS - 1 :]
    names = dict.fromkeys(name for finding in rest for name in finding.names)
    return [*(finding.text for finding in shown), f"There are {len(rest):,} smaller findings, about {listing(names)}."]
