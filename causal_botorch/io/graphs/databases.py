"""What pathway databases and network inference programs call the ends and the signs of an edge."""

import math
import re
from collections.abc import Mapping

# Symbols come before ids, as samples have them more often.
SYMBOL_ENDS = [
    ("source_genesymbol", "target_genesymbol"),  # OmniPath, with CollecTRI and DoRothEA
    ("enzyme_genesymbol", "substrate_genesymbol"),
    ("entitya", "entityb"),  # SIGNOR
    ("participant_a", "participant_b"),  # Pathway Commons
    ("name.tf", "name.target"),  # TFLink
    ("regulatorygene", "targetgene"),  # GENIE3
    ("regulator_symbol", "target_symbol"),
    ("source_symbol", "target_symbol"),
]
ENDS = [
    ("tf", "target_gene"),
    ("tf", "target gene"),
    ("tf", "gene"),
    ("regulator", "target_gene"),
    ("regulator", "target gene"),
    ("source_gene", "target_gene"),
    ("source node", "target node"),
    ("kinase", "substrate"),
    ("enzyme", "substrate"),
    ("upstream", "downstream"),
]
_SIGNS = ("sign", "effect", "mode", "mor", "regulation", "mode of regulation", "interaction", "type", "relation")
_UP = re.compile(r"\+|(?:up|activat|stimulat|positive|induc)[a-z -]*")
_DOWN = re.compile(r"-|-\||(?:down|inhibit|repress|negative|suppress)[a-z -]*")
YES, NO = ("true", "yes", "1", "1.0"), ("false", "no", "0", "0.0")


def is_sign(word: str) -> bool:
    return word.lower() == "unknown" or not math.isnan(sign_of({"sign": word}))


def sign_columns(keys: list[str]) -> list[int]:
    return [i for i, name in enumerate(keys) if name in (*_SIGNS, "is_stimulation", "is_inhibition")]


def sign_of(cells: Mapping[str, str]) -> float:
    """1 or -1 by a row's cells in the `sign_columns`, and NaN if they say neither or both."""
    words = [cells[name].lower() for name in _SIGNS if name in cells]
    up = cells.get("is_stimulation", "").lower() in YES or any(map(_UP.fullmatch, words))
    down = cells.get("is_inhibition", "").lower() in YES or any(map(_DOWN.fullmatch, words))
    return math.nan if up == down else 1.0 if up else -1.0
