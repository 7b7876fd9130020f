"""The units in which a model sees the levers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ...definition.conditions import Conditions
from ...definition.levers import Levers

# On a log scale, a value of zero is taken as this share of the smallest positive value.
_ZERO_SHARE = 0.1
# Uniform values lie within this many standard deviations of their mean, so that is a parent's range of interest.
PARENT_RANGE = 1.7
# A variance under this share of the squared mean is what rounding leaves of a constant.
_ROUNDING = 1e-27


@dataclass(frozen=True)
class LeverUnits:
    """Brings the values of `d` levers to [-1, 1].

    Attributes:
        bounds: The `2 x d` least and largest values of interest.
        log: Which levers are first turned into their logs, or None if none is.
        floor: The `d` least values whose log is taken.
        middle: The `d` middles of the ranges, after any logs.
        half: Their `d` half widths.
        choices: Groups of levers of which exactly one is at 1, and the others at 0.
        switches: By the column of a dose, that of its switch.
        conditions: Where each lever applies. Elsewhere it is brought to 0.
    """

    bounds: Tensor
    log: Tensor | None
    floor: Tensor
    middle: Tensor
    half: Tensor
    choices: tuple[tuple[int, ...], ...]
    switches: Mapping[int, int]
    conditions: Conditions

    @classmethod
    def of(
        cls,
        bounds: Tensor | None,
        settings: Tensor,
        log_levers: Sequence[int],
        choices: tuple[tuple[int, ...], ...],
        levers: Levers,
    ) -> "LeverUnits":
        """The units for `2 x d` bounds, if there are any, which are widened to hold `k x d` settings."""
        log = None
        if log_levers:
            log = torch.isin(torch.arange(settings.shape[1]), torch.tensor(log_levers)).to(settings.device)
        known = settings if bounds is None else torch.cat([bounds, settings])
        if levers.conditions:
            known = _without_idle_doses(known, 0 if bounds is None else len(bounds), levers.conditions)
        if not len(known):
            known = known.new_zeros(1, known.shape[1])
        floor = _ZERO_SHARE * known.where(known > 0, torch.inf).amin(0).nan_to_num(posinf=1.0)
        lower, upper = _with_logs(known, log, floor).aminmax(dim=0)
        # A lever that never varies has its own size as its unit.
        size = upper.abs().where(upper != 0, 1.0)
        half = ((upper - lower) / 2).where(upper > lower, size)
        ends = torch.stack(known.aminmax(dim=0))
        return cls(ends, log, floor, (lower + upper) / 2, half, choices, levers.switches, levers.conditions)

    def scaled(self, X: Tensor) -> Tensor:
        """Bring `... x d` settings to these units."""
        scaled = (_with_logs(X, self.log, self.floor) - self.middle) / self.half
        return scaled * self.conditions.applies(X) if self.conditions else scaled

    @property
    def per_unit(self) -> Tensor:
        """The `d` changes of the levers that one unit stands for, in the middle of their ranges."""
        return self.half if self.log is None else self.half * self.middle.exp().where(self.log, 1.0)


def unit_of(mean: Tensor, variance: Tensor) -> Tensor:
    """The standard deviations of some quantities. A constant has its own size in that place, or 1 if it is zero."""
    return variance.sqrt().where(variance > _ROUNDING * mean.square(), mean.abs().where(mean != 0, 1.0))


def causes_of(parents: Sequence[int], levers: Sequence[int], units: LeverUnits) -> tuple[list[int], list[bool]]:
    """For each input of a mechanism, the position of its cause, and whether it is an option of a choice.

    The options of a choice are one cause, and so are a dose and its switch.
    """
    option_of = {lever: choice[0] for choice in units.choices for lever in choice}
    first_of = option_of | {switch: dose for dose, switch in units.switches.items()}
    firsts = [first_of.get(lever, lever) for lever in levers]
    position = {first: len(parents) + place for place, first in enumerate(dict.fromkeys(firsts))}
    causes = [*range(len(parents)), *map(position.__getitem__, firsts)]
    return causes, [False] * len(parents) + [lever in option_of for lever in levers]


def _without_idle_doses(known: Tensor, bounds: int, conditions: Conditions) -> Tensor:
    """Replace each idle dose of `k x d` settings by one that is in use. So many first rows are bounds, and stay."""
    is_idle = conditions.is_idle(known)
    is_idle[:bounds] = False
    if not len(known):
        return known
    first_in_use = known.gather(0, is_idle.byte().argmin(0, keepdim=True))
    return first_in_use.where(is_idle, known)


def _with_logs(X: Tensor, log: Tensor | None, floor: Tensor) -> Tensor:
    return X if log is None else X.maximum(floor).log().where(log, X)
