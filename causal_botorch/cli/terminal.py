"""Users' text stays text in a terminal."""

import unicodedata

from rich.console import Console


def plain(value: object) -> str:
    """`value` as text, with control characters spelled out."""
    return "".join(
        char.encode("unicode_escape").decode() if unicodedata.category(char) in ("Cc", "Cf", "Cs") else char
        for char in str(value)
    )


def console(*, stderr: bool = False) -> Console:
    """A console that reads no markup or emoji codes in what it prints."""
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)
