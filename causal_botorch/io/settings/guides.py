"""The labels of a screen: guides, their controls, and cells with neither."""

import re
from collections.abc import Iterator

from ...definition.numerals import is_missing
from ..names import key

SEPARATOR = re.compile(r"\s*(?:[|;]|(?<!_)\+(?=\s*\w)|,(?=\s*[A-Za-z]))\s*")
_TAG = "(?:sgRNA|gRNA|guide|sg|sh|si|g)"
_NUMBER = re.compile(rf"(?i:[-_. ]{_TAG}[-_. ]?|{_TAG}|[-_. #])\d+$|_[+-]_\d.*$")
_PREFIX = re.compile(r"^(?:(?:sgRNA|gRNA|sg|sh|si|m)[-_ ]|(?:sg|sh|si|g)(?=[A-Z]))")
_NO_TARGET = r"ntc?|non[-_ ]?target(?:ing)?|no[-_ ]?target|scr(?:ambled?)?|neg(?:ative)?[-_ ]?(?:ctrl|control)"
_NO_DRUG = r"control|ctrl|untreated|dmso|vehicle|veh|mock|pbs|wt|wild[-_ ]?type|baseline|placebo"
_UNASSIGNED = re.compile(r"un-?assigned|not[-_ ]assigned|no[-_ ]?(?:guide|sgrna|grna|call)|multiplet|doublet|ambiguous")


def genes_of(guide: str) -> Iterator[str]:
    """What a guide's gene may be called: its name with less and less, as in `sgJAK1_2`, `sgJAK1` and `JAK1`."""
    for _ in range(3):
        yield guide
        yield _PREFIX.sub("", guide)
        guide = _NUMBER.sub("", guide) or guide


def gene_of(guide: str) -> str:
    """The likeliest of those."""
    return _PREFIX.sub("", _NUMBER.sub("", guide)) or guide


def has_no_target(label: str) -> bool:
    return bool(re.fullmatch(rf"(?:{_NO_TARGET})\d*", key(label)))


def is_like_control(label: str) -> bool:
    return has_no_target(gene_of(label)) or bool(re.fullmatch(_NO_DRUG, key(gene_of(label))))


def is_unassigned(label: str) -> bool:
    return is_missing(label) or bool(_UNASSIGNED.fullmatch(key(label)))
