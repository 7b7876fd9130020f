"""Treated rows must not pass for controls, nor doses go unread, because their column has another name or none."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable

from ...atomic import PathLike
from ...definition.numerals import is_missing, is_number
from ...validation import near_match
from ..names import key
from ..notes import warn
from . import guides
from .conditions import Conditions
from .design import NO_CONDITION, Design

_CONDITION = re.compile(
    r"(?<![a-z])(?:treat(?:ment|ed)?|trt|pert(?:urbation|urbed)?|drug|compound|guide|sgrna|grna|sirna|shrna|knock-?out"
    r"|ko|intervention|stimul(?:us|ation)|inhibitor|genotype|lever|cond(?:ition)?|target[ _]gene)s?(?![a-z])"
)
_DOSE = re.compile(r"(?<![a-z])(?:dose|dosage|conc|concentration)(?![a-z])")
# A column is judged by its first so many different labels.
_MOST_LABELS = 1000
# Row names are conditions if this share of them are recognised. Many perturbed genes are not among the measured ones.
_SHARE_TO_READ = 0.25
# Under that, this share is still too many for chance. A few are not: wells such as C3 and F2 are named like genes.
_SHARE_TO_DOUBT = 0.1
# Under a heading such as `treatment`, fewer different numbers than this are codes of conditions.
_MOST_CODES = 20


def _distinct_labels(cells: Iterable[str]) -> list[str]:
    return [label for label in dict.fromkeys(cells) if not is_missing(label)][:_MOST_LABELS]


def _recognised_share(labels: list[str], reader: Conditions, variables: Collection[str]) -> float:
    """Return the share of the labels, apart from the control's, that are plainly levers or combinations.

    A lever is known by its name, by that of a variable, or by standing in a combination and in one more label.
    `variables` holds the variables' keys.
    """
    treated = [label for label in labels if not reader.is_control(label)]
    parts = [[key(part.partition("@")[0]) for part in label.split("+")] for label in treated]
    occurrences = Counter(part for own in parts for part in set(own))
    combined = {part for own in parts if len(own) > 1 and all(own) for part in own if occurrences[part] > 1}

    def is_lever(name: str) -> bool:
        return name in reader.levers.by_key or name in variables or name in combined or reader.is_control(name)

    recognised = sum(is_lever(key(label)) or all(map(is_lever, own)) for label, own in zip(treated, parts, strict=True))
    return recognised / max(len(treated), 1)


def are_conditions(row_names: Iterable[str], reader: Conditions, variables: Iterable[Hashable]) -> bool:
    """Return whether a table's row names say what was applied, as those of a table of fold changes do."""
    labels = _distinct_labels(row_names)
    if any(map(is_number, labels)):
        return False
    return _recognised_share(labels, reader, set(map(key, variables))) >= _SHARE_TO_READ


def _seems_conditions(heading: str, labels: list[str], reader: Conditions, variables: Collection[str]) -> bool:
    """Return whether an unused column with these different labels may say what was applied."""
    words = [label for label in labels if not is_number(label)]
    n_levers = sum(key(word) in reader.levers.by_key for word in words)
    if n_levers and 2 * n_levers >= len(labels):
        return True
    n_controls = sum(reader.is_control(word) or guides.is_like_control(word) for word in words)
    if len(labels) < 2 or n_controls == len(labels):
        return False
    if n_controls or (_CONDITION.search(key(heading)) and (words or len(labels) < _MOST_CODES)):
        return True
    pieces = ([guides.gene_of(word), *re.split("[-_ +]", word)] for word in words)
    n_genes = sum(any(key(piece) in variables for piece in own) for own in pieces)
    share = _recognised_share(words, reader, variables)
    return 2 * n_genes >= len(labels) or (share >= _SHARE_TO_DOUBT and share * len(words) > 1)


def _warn_of_doses(path: PathLike, design: Design, names: list[str], cells: Callable[[str], list[str]]) -> None:
    """Warn of an unused column that is named like doses, and that tells rows of one condition apart."""
    for name in names:
        if not _DOSE.search(key(name)) or re.search("rna|dna|protein", key(name)):
            continue
        if design.condition is None:
            labels = _distinct_labels(cells(name))
            if len(labels) > 1 and all(map(is_number, labels)):
                warn(
                    f"Every row was read as a control: in {path}, the column {name!r} seems to hold doses. "
                    "Call it 'dose'."
                )
            continue
        pairs = zip(design.table.text(design.condition), cells(name), strict=True)
        dosed = {(label, dose) for label, dose in pairs if is_number(dose) and not design.reader.is_control(label)}
        if len(dict(dosed)) < len(dosed):
            warn(f"{path}: the column {name!r} seems to hold doses, but was not read. Call it 'dose'.")


def _warn_of_holds(path: PathLike, design: Design, names: list[str]) -> None:
    """Warn of an unused column that nearly spells a hold with no column, whose rows would pass for left alone."""
    absent = [lever for lever in design.reader.holds if lever not in design.doses]
    for name in names:
        if (close := near_match(_DOSE.sub("", key(name)).strip("_ "), absent)) is not None:
            warn(f"{path}: the column {name!r} was not read. If it has the doses of {close!r}, give it that name.")


def check(
    path: PathLike, design: Design, names: list[str], cells: Callable[[str], list[str]], variables: Iterable[Hashable]
) -> str | None:
    """Look at the unused columns, and warn of any that seems to hold doses.

    Args:
        path: The file.
        design: What was found to say what was applied.
        names: The unused columns.
        cells: Gives a column's text by its name.
        variables: The measured variables.

    Returns:
        The reason to stop, if every row is read as a control although a column seems to hold conditions.
    """
    _warn_of_holds(path, design, names)
    if design.dose_columns or design.is_all_control:
        return None
    if design.condition is None:
        known = set(map(key, variables))
        for name in names:
            if _seems_conditions(name, _distinct_labels(cells(name)), design.reader, known):
                return (
                    f"{path}: every row would be read as a control, since there is no column 'condition'. But the "
                    f"column {name!r} seems to hold conditions. If it does, give condition={name!r}. If the rows "
                    f"are all controls, give condition={NO_CONDITION!r}."
                )
    _warn_of_doses(path, design, names, cells)
    return None
