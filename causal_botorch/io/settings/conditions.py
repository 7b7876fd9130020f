"""The text of a condition: `control`, `A`, `A+B`, or with doses `A@0.5 + B@2`."""

import json
import re
from collections.abc import Iterable, Mapping
from typing import Any

from ...definition import numerals
from ...definition.levers import holds_at_dose
from ...errors import InputError
from ..names import Matcher, key
from . import guides

CONTROLS = ("control", "ctrl", "untreated", "non-targeting", "observational")
MAX_PARTS = 10_000
_PLUSES_IN_A_PART = 20
# With no list of levers, the `+` of `CD8+`, `CD14+ Monocyte` and `CD4+/CD25` belongs to the name.
_JOIN = re.compile(r"(?<=\s)\+(?=\s)|(?<=\S)\+(?=\w)")
_QUOTED = re.compile(r'\s*("(?:[^"\\]|\\.)*")\s*(@[^+]*)?(?:\+|\Z)')

Parts = dict[Any, float | None]


class UnknownCondition(InputError):
    """A label names something that is no lever."""


def holds_among(levers: Iterable[Any] | None) -> dict[Any, Any]:
    """Return the levers that hold a variable at their dose, with their effects. Bare names do not say."""
    if not isinstance(levers, Mapping):
        return {}
    return {lever: effects for lever, effects in levers.items() if holds_at_dose(effects)}


def describes(parts: Parts, setting: Mapping[Any, Any]) -> bool:
    """Whether a condition names exactly the levers of a setting, with its doses wherever it gives any."""
    return parts.keys() == setting.keys() and all(dose in (None, setting[lever]) for lever, dose in parts.items())


class Conditions:
    """Reads and spells conditions.

    Args:
        levers: Their names. With None, every new name is a lever.
        control: The control's labels, or None for the usual ones.
        pool_guides: Whether a guide stands for its gene.
        holds: What `holds_among` gives. For these levers 0 is a dose, and none is taken for granted.
    """

    def __init__(
        self,
        levers: Iterable[Any] | None,
        control: str | Iterable[str] | None,
        *,
        pool_guides: bool = False,
        holds: Mapping[Any, Any] | None = None,
    ) -> None:
        self.holds = holds or {}
        self.is_open, self.pools_guides = levers is None, pool_guides
        self.levers = Matcher("lever", self.holds if levers is None else levers)
        is_list = isinstance(control, Iterable) and not isinstance(control, str)
        self.named_controls = [] if control is None else list(map(str, control if is_list else [control]))
        self.control = next(iter(self.named_controls), "control")
        self._controls = set(map(key, self.named_controls or CONTROLS))
        for name in self.named_controls:
            if name in self.levers.exact:
                raise InputError(f"{name!r} cannot be both the control and a lever.")
        self._most_pluses = max((str(name).count("+") for name in self.levers.names), default=0)

    def is_control(self, text: str) -> bool:
        return key(text) in self._controls and text not in self.levers.exact

    def lever(self, text: str) -> Any:
        """Return the lever that `text` names, or None."""
        if self.is_open and self.levers.find(text) is None:
            self.levers.add(text)
            self._most_pluses = max(self._most_pluses, text.count("+"))
        return self.levers.find(text)

    def pooled(self, label: str) -> str:
        """Return `label` with each guide's gene in its place."""
        if self._term(label) is not None:
            return label
        terms = []
        for piece in guides.SEPARATOR.split(label):
            guide = _dosed(piece)[0]
            genes = list(guides.genes_of(guide))
            gene = next((gene for gene in genes if self._term(gene) is not None), None)
            if gene is None and not self.named_controls and any(map(guides.has_no_target, genes)):
                gene = self.control
            terms.append((gene or guides.gene_of(guide)) + piece[len(guide) :])
        return " + ".join(dict.fromkeys(terms))

    def parse(self, label: str) -> Parts:
        """Return each lever that `label` names, with its dose if the label gives one."""
        if label.count("+") > MAX_PARTS:
            raise InputError(f"the condition has more than the limit of {MAX_PARTS:,} parts.")
        written, label = label, self.pooled(label) if self.pools_guides else label
        terms = self._term(label) if label.count("+") <= self._most_pluses or self.is_control(label) else None
        if terms is None:
            terms = self._quoted(label) or self._combination(label)
        if terms is None and self.is_open:
            pieces = [piece.strip() for piece in _JOIN.split(re.sub(r"(@(?:[-\d.,]+[eE])?)\+", r"\1", label))]
            for piece in filter(None, pieces):
                if self._term(piece) is None:
                    self.lever(_dosed(piece)[0])
            terms = [term for piece in pieces for term in self._term(piece) or []]
        if terms is None:
            names = (_dosed(piece.strip())[0] for piece in _JOIN.split(label))
            name = next((name for name in names if self._term(name) is None), label)
            raise UnknownCondition(
                f"the condition {written[:200]!r} is unknown: {self.levers.unknown(name)} "
                f"The control is called {self.control!r}."
            )
        if len(dict(terms)) < len(terms):
            raise InputError(f"the condition {label!r} names a lever twice.")
        return dict(terms)

    def setting(self, parts: Parts) -> dict[Any, float]:
        """Return the levers that are applied, with their doses. One with no dose is at 1, unless it is a hold."""
        for lever, dose in parts.items():
            if dose is None and lever in self.holds:
                raise InputError(
                    f"{lever!r} holds a variable at its dose, but has none. Give one, as in {f'{lever}@0.5'!r}."
                )
        doses = {lever: 1.0 if dose is None else dose + 0.0 for lever, dose in parts.items()}
        return {lever: dose for lever, dose in doses.items() if dose or lever in self.holds}

    def _term(self, text: str) -> list[tuple[Any, float | None]] | None:
        if self.is_control(text):  # Screens write `A+ctrl` for A alone.
            return []
        if (lever := self.levers.find(text)) is not None:
            return [(lever, None)]
        name, dose = _dosed(text)
        lever = None if dose is None else self.levers.find(name)
        return None if lever is None else [(lever, dose)]

    def _quoted(self, label: str) -> list[tuple[Any, float | None]] | None:
        """Read `"A+B"@1 + "C"@2`, which no choice of names can make ambiguous."""
        found, start = [], 0
        while start < len(label):
            if not (match := _QUOTED.match(label, start)):
                return None
            try:
                found.append((json.loads(match[1]), _dosed(f"_{(match[2] or '').strip()}")[1]))
            except ValueError:
                return None
            if match[2] and found[-1][1] is None:
                return None
            start = match.end()
        terms = [(self.lever(name), dose) for name, dose in found]
        return None if any(lever is None for lever, _ in terms) else terms

    def _combination(self, label: str) -> list[tuple[Any, float | None]] | None:
        """Try every way to cut the label into known levers at its plus signs."""
        pieces = label.split("+")
        ways, steps = [1] + [0] * len(pieces), {}
        for stop in range(1, len(pieces) + 1):
            for start in range(max(0, stop - min(self._most_pluses, _PLUSES_IN_A_PART) - 2), stop):
                if ways[start] and (term := self._term("+".join(pieces[start:stop]).strip())) is not None:
                    ways[stop] = min(2, ways[stop] + ways[start])
                    steps[stop] = start, term
        if ways[-1] > 1:
            raise InputError(
                f"the condition {label!r} can be cut into levers in several ways. "
                'Put each name in quotation marks, as in "A+" + "B".'
            )
        terms, stop = [], len(pieces)
        while ways[-1] and stop:
            stop, term = steps[stop]
            terms += term
        return terms[::-1] if ways[-1] else None

    def spell(self, parts: Mapping[Any, float | None], decimal: str = ".") -> str:
        """Return a label that `parse` reads as `parts`."""
        if not parts:
            return self.control
        doses = ["" if dose is None else f"@{numerals.spell(dose, decimal)}" for dose in parts.values()]
        join = " + " if any(doses) else "+"
        label = join.join(f"{lever}{dose}" for lever, dose in zip(parts, doses, strict=True))
        try:
            if self.parse(label) == parts:
                return label
        except InputError:
            pass
        names = (json.dumps(str(lever), ensure_ascii=False) for lever in parts)
        return " + ".join(name + dose for name, dose in zip(names, doses, strict=True))


def _dosed(text: str) -> tuple[str, float | None]:
    name, _, dose = (piece.strip() for piece in text.rpartition("@"))
    if not name or not numerals.is_number(dose):
        return text, None
    try:
        return name, numerals.parse(dose, comma=".")
    except ValueError as error:
        raise InputError(str(error)) from None


def has_doses(label: str) -> bool:
    return bool(re.search(r"@\s*[-+]?[\d.,]", label))
