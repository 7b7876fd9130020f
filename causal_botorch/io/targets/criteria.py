"""The text of a target: `max`, `<= 0.2`, `6.8 to 7.4`, and headings that make a number a change."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from ...definition import numerals
from ...definition.criteria import AtLeast, AtMost, Between, Change, Criterion, Maximize, Minimize
from ...diagnostics.plausibility import LARGEST_LOG, are_counts
from ...errors import InputError
from ...validation import listing
from ..names import key
from ..notes import note, tell

SCALES = {"linear": None, "log2": 2.0, "ln": math.e, "log10": 10.0}
_FOLD = r"(?:fc|foldchanges?|fold|ratio)"
_WANTED, _VERSUS = r"(?:target|wanted|desired|avg|mean)?", r"(?:(?:vs|to|over|from).*)?"
_KINDS = {
    "level": r"(?:target|wanted|desired)?(?:value|target|mean|goal|level|objective|direction)",
    "log10": rf".*log10{_FOLD}.*",
    "ln": rf"(?:ln|loge){_FOLD}",
    "log2": rf".*log2?{_FOLD}.*|l2?fc",
    "percent": r".*(?:%|percent|pct).*change.*|change.*(?:%|percent|pct).*",
    "ratio": rf"{_WANTED}{_FOLD}{_VERSUS}|rq",
    "change": rf"{_WANTED}(?:change|delta|δ|diff|difference|shift){_VERSUS}|ddct|δδct",
    "lower": r"lower(?:bound|limit)?|min|minimum|atleast|lsl",
    "upper": r"upper(?:bound|limit)?|max|maximum|atmost|usl",
    "weight": r"weight",
}
_N = r"([-+]?(?:\d[\d.,]*|[.,]\d+)(?:e[-+]?\d+)?(?: ?%)?)"
_FORMS: dict[str, Callable[..., Criterion]] = {
    r"max|maximi[sz]e|maximum|high|highest|as high as possible": Maximize,
    r"min|minimi[sz]e|minimum|low|lowest|as low as possible": Minimize,
    rf"(?:<=?|=<|≤|at most|below|under|less than|up to|max\.?) ?{_N}": AtMost,
    rf"(?:>=?|=>|≥|at least|above|over|more than|min\.?) ?{_N}": AtLeast,
    rf"(?:between |from )?{_N} ?(?:\.\.\.?|to|and|-|~) ?{_N}": Between,
    rf"\[{_N}(?:; ?|, ?){_N}\]": Between,
    rf"{_N} ?(?:±|\+/?-) ?{_N}": lambda middle, half: Between(middle - half, middle + half),
}


def kind_of(heading: str) -> str | None:
    """What the numbers under a heading are."""
    text = re.sub(r"[\s_.()\[\]-]", "", key(heading))
    return next((kind for kind, pattern in _KINDS.items() if re.fullmatch(pattern, text)), None)


def parse(cell: str, decimal: str | None) -> Criterion | None:
    """Return what a cell asks for, or None if it is no criterion."""
    text = re.sub(r"(?<=\d)\.\.\.?", " to ", key(cell).replace("−", "-").replace("–", "-"))
    marks = {None: {}, ".": {"comma": ""}, ",": {"point": "", "comma": "."}}[decimal]
    for pattern, criterion in _FORMS.items() if not numerals.is_number(cell) and len(text) < 100 else ():
        if match := re.fullmatch(pattern, " ".join(text.split())):
            if len({number.endswith("%") for number in match.groups()}) > 1 and re.search(r"±|\+/?-", text):
                raise InputError(f"{cell!r} could be a share of the value or an amount. Write it as in '6.8 to 7.4'.")
            if "%" in text:
                tell(f"The target {cell!r} was read without its percent sign.")
            try:
                return criterion(*(numerals.parse(number, **marks) for number in match.groups()))
            except ValueError as error:
                raise InputError(str(error)) from None
    return None


@dataclass(frozen=True)
class Units:
    """Turns fold changes and the like into the units of the samples.

    Attributes:
        samples, control: All rows and the control's, if they are known.
        stated: One of `SCALES`, if the user said which the samples are on.
    """

    samples: pd.DataFrame | None
    control: pd.DataFrame | None
    stated: str | None

    def __post_init__(self) -> None:
        if self.stated is not None and self.stated not in SCALES:
            raise InputError(f"data_scale must be one of {listing(SCALES)}, got {self.stated!r}.")

    @cached_property
    def _evident(self) -> str | None:
        if self.stated is not None or self.samples is None or self.samples.empty:
            return self.stated
        if (middles := self.samples.median()).max() > 2 * LARGEST_LOG or are_counts(self.samples):
            return "linear"
        return "log2" if middles.min() < 0 else None

    def convert(self, entry: Any, kind: str, variable: Any, heading: str) -> Any:
        """A number or a criterion from a column of this `kind`, as a target takes it."""
        if kind == "level" or isinstance(entry, Maximize | Minimize):
            return entry
        if not isinstance(entry, Criterion):
            return Change(self._change(entry, kind, variable, heading))
        ends = (self._mean(variable) + self._change(end, kind, variable, heading) for end in vars(entry).values())
        return type(entry)(*ends)

    def _mean(self, variable: Any) -> float:
        if self.control is None or variable not in self.control or not self.control[variable].count():
            raise InputError(f"this is relative to the control, so it needs control samples of {variable!r}.")
        return float(self.control[variable].mean())

    def _change(self, value: float, kind: str, variable: Any, heading: str) -> float:
        if kind == "change":
            note(f"The target's column {heading!r} was read as changes from the control.")
            return value
        scale = self._evident or (kind if kind in SCALES else None)
        if scale is None:
            raise InputError(
                f"what a {heading!r} does to the samples depends on their scale. "
                f"Give it with data_scale=: one of {', '.join(SCALES)}."
            )
        doubt = "" if self.stated else " If they are not, give data_scale=."
        note(f"The target's column {heading!r} was read as changes from the control, in {scale} samples.{doubt}")
        if kind == scale:
            return value
        base, own = SCALES[scale], SCALES.get(kind)
        if own is not None and abs(value) > 100:
            raise InputError(f"{value:g} is too large for a logarithm.")
        ratio = own**value if own is not None else 1 + value / 100 if kind == "percent" else value
        if ratio < 0 or (ratio == 0 and base is not None):
            raise InputError(f"a fold change must be above zero, but this is {ratio:g}. Write 0.5 for a halving.")
        return (ratio - 1) * self._mean(variable) if base is None else math.log(ratio, base)
