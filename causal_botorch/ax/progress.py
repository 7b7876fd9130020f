"""How far each trial had come when it was read. A reading before the end is one at a low fidelity."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import median_low
from typing import Any

from ax.core.data import DataRow
from ax.core.parameter import ChoiceParameter, RangeParameter
from ax.core.search_space import SearchSpace
from ax.core.trial_status import TrialStatus

from ..spaces.continuous import Box
from .goals import progression

# By trial index and arm name, the status of a finished trial and the parameters of its arm.
Finished = Mapping[tuple[int, str], tuple[TrialStatus, Mapping[str, Any]]]


@dataclass(frozen=True)
class Progress:
    """The input that says how far a trial has come, in an experiment where some trial ended early.

    Attributes:
        name: That of a parameter which sets how long a trial runs, such as its epochs, or else of a further input.
        checkpoints: The progressions at which longer trials are read too, so that early readings can be compared.
        bounds: Those of the further input, of which the upper is a full trial's. None for a parameter.
        steady: The metrics that were read more than once in a trial, and never changed.
        offset, rate: The input's value at a progression is `(progression + offset) / rate`.
    """

    name: str
    checkpoints: tuple[float, ...]
    bounds: tuple[float, float] | None = None
    steady: frozenset[str] = frozenset()
    offset: float = 0.0
    rate: float = 1.0

    def value(self, step: float) -> float:
        """The input's value at a progression."""
        return (step + self.offset) / self.rate

    def added_to(self, box: Box) -> Box:
        """The box with the further input. Progress slows as it goes on, so that is on a log scale if it can be."""
        assert self.bounds is not None
        lower, upper = self.bounds
        log = [*box.log, self.name] if lower > 0 else box.log
        return replace(box, lower={**box.lower, self.name: lower}, upper={**box.upper, self.name: upper}, log=log)


def end_of(status: TrialStatus, rows: Sequence[DataRow], objectives: Collection[str]) -> float:
    """The progression at which an arm ended. It is infinite for a final result with none, and NaN if unknown."""
    if status is TrialStatus.EARLY_STOPPED:
        return max(_steps(rows), default=math.nan)
    deciding = [row for row in rows if row.metric_name in objectives] or rows
    return max(map(progression, deciding), default=math.inf)


def _steps(rows: Sequence[DataRow]) -> list[float]:
    return [step for step in map(progression, rows) if step < math.inf]


def progress_of(
    space: SearchSpace, finished: Finished, data: Sequence[DataRow], objectives: Collection[str], further: str
) -> Progress | None:
    """The experiment's `Progress`, or None if every result is final.

    Args:
        space: Its search space.
        finished: The arms of its finished trials.
        data: Its data.
        objectives: The metrics of its objective.
        further: The name for a further input.
    """
    by_arm = defaultdict(list)
    for row in data:
        by_arm[row.trial_index, row.arm_name].append(row)
    runs = [(status, arm, by_arm[key]) for key, (status, arm) in finished.items()]
    ends = [(status, arm, end) for status, arm, rows in runs if math.isfinite(end := end_of(status, rows, objectives))]
    if not ends:
        return None
    completed = [(arm, end) for status, arm, end in ends if status is TrialStatus.COMPLETED]
    stopped = [end for status, _, end in ends if status is TrialStatus.EARLY_STOPPED]
    for name, parameter in space.parameters.items():
        for offset in (0.0, 1.0):
            if (rate := _rate(parameter, completed, offset)) is not None:
                return Progress(name, _checkpoints(stopped), offset=offset, rate=rate) if stopped else None
    steps = [step for status, _, rows in runs if status is TrialStatus.COMPLETED for step in _steps(rows)]
    # While no trial shows how long a full one is, it is only known to be longer than those that were stopped.
    full = max(steps) if steps else 2 * max(1.0, *stopped)
    if not (early := [end for _, _, end in ends if end < full]):
        return None
    return Progress(further, _checkpoints(early), (min(early), full), _steady(data))


def _rate(parameter: Any, completed: Sequence[tuple[Mapping[str, Any], float]], offset: float) -> float | None:
    """The progression for each unit of a parameter, if the lengths of the completed trials are multiples of it."""
    if not (isinstance(parameter, RangeParameter | ChoiceParameter) and parameter.is_numeric):
        return None
    values = [arm.get(parameter.name) or 0 for arm, _ in completed]
    if len(set(values)) < 2 or min(values) <= 0:
        return None
    rates = [(end + offset) / value for (_, end), value in zip(completed, values, strict=True)]
    return rates[0] if math.isclose(min(rates), max(rates)) else None


def _steady(data: Sequence[DataRow]) -> frozenset[str]:
    readings = defaultdict(list)
    for row in data:
        readings[row.metric_name, row.trial_index, row.arm_name].append(row.mean)
    repeated = [(name, len(set(values))) for (name, *_), values in readings.items() if len(values) > 1]
    return frozenset(name for name, _ in repeated) - {name for name, distinct in repeated if distinct > 1}


def _checkpoints(early: Sequence[float]) -> tuple[float, ...]:
    # Each one adds a row for every trial to the model, so there are at most two.
    return tuple(sorted({min(early), median_low(early)}))
