"""Users' text stays text in a terminal."""

import re
import unicodedata

from rich.console import Console


def plain(value: object) -> str:
    """`value` as text, with control characters spelled out."""
    return "".join(
        char.encode("unicode_escape").decode() if unicodedata.category(char) in ("Cc", "Cf", "Cs") else char
        for char in str(value)
    )


def with_options(message: str) -> str:
    """A message of the library, with the command's options in place of Python's keywords."""
    message = message.replace("skip_unassigned=True", "--skip-unknown")
    message = message.replace("learn_effects=False", "--no-learn-effects")
    message = message.replace("pareto=True", "--pareto")
    # Double quotation marks work in every shell.
    message = re.sub(r"(?<= )condition=(['\"])(.+?)\1(?=\.(?: |$))", r'--condition "\2"', message)
    keyword = r"(?<= )(learn_effects|pool_guides|feedback|control|condition|layer|data_scale)=(?:True|(?=[.,: ]))"
    return re.sub(keyword, lambda match: "--" + match[1].replace("_", "-"), message)


def console(*, stderr: bool = False) -> Console:
    """A console that reads no markup or emoji codes in what it prints."""
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)
