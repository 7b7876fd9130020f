"""Treated rows must not pass for controls, nor doses go unread, because their column has another name."""

import re
from collections.abc import Callable, Hashable, Iterable

from ..errors import InputError
from . import guides
from .atomic import PathLike
from .design import Design
from .names import key
from .notes import warn
from .numerals import is_missing, is_number

_CONDITION = re.compile(
    r"(?<![a-z])(?:treat(?:ment|ed)?|trt|pert(?:urbation|urbed)?|drug|compound|guide|sgrna|grna|sirna|shrna|knock-?out"
    r"|ko|intervention|stimul(?:us|ation)|inhibitor|genotype|lever|cond(?:ition)?|target[ _]gene)s?(?![a-z])"
)
_DOSE = re.compile(r"(?<![a-z])(?:dose|dosage|conc|concentration)(?![a-z])")


def check(
    path: PathLike, design: Design, names: list[str], cells: Callable[[str], list[str]], variables: Iterable[Hashable]
) -> None:
    """Look at the unused columns `names`, whose text `cells` gives."""
    reader, known = design.reader, set(map(key, variables))
    if design.condition is not None and not design.dose_columns:
        conditions = design.table.text(design.condition)
        for name in filter(lambda name: _DOSE.search(key(name)) and not re.search("rna|dna|protein", key(name)), names):
            pairs = zip(conditions, cells(name), strict=True)
            dosed = {(label, dose) for label, dose in pairs if is_number(dose) and not reader.is_control(label)}
            if len(dict(dosed)) < len(dosed):
                warn(f"{path}: the column {name!r} seems to hold doses, but was not read. Call it 'dose'.")
    if design.condition is not None or design.dose_columns:
        return
    for name in names:
        labels = {label for label in set(cells(name)) if not is_missing(label)}
        words = [label for label in labels if not is_number(label)]
        doubt = (
            f"there is no column 'condition', but the column {name!r} seems to hold conditions. "
            "Name it with condition=, or rename it."
        )
        levers = sum(key(label) in reader.levers.by_key for label in words)
        if levers and 2 * levers >= len(labels):
            raise InputError(doubt)
        words = words[:1000]
        genes = sum(not known.isdisjoint(map(key, [guides.gene_of(w), *re.split("[-_ +]", w)])) for w in words)
        is_named = bool(_CONDITION.search(key(name))) and (bool(words) or len(labels) < 20)
        has_control = any(reader.is_control(label) or guides.is_like_control(label) for label in words)
        if len(labels) > 1 and (is_named or has_control or 2 * genes >= len(labels)):
            warn(f"Every row was read as a control: in {path}, {doubt}")
        elif len(labels) > 1 and not words and _DOSE.search(key(name)):
            warn(
                f"Every row was read as a control: in {path}, the column {name!r} seems to hold doses. Call it 'dose'."
            )
