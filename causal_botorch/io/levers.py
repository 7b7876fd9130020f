"""Read what each lever does."""

import math
from collections.abc import Hashable, Iterable
from typing import Any

from ..definition.levers import Clamp
from ..errors import InputError
from ..validation import listing
from .atomic import PathLike
from .names import DATE_HINT, Matcher, is_date, key
from .numerals import is_missing
from .table import read_table
from .text import reading

_HEADINGS = ["lever", "variable", "shift", "clamp"]


def read_levers(
    path: PathLike,
    *,
    variables: Iterable[Hashable] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> dict[str, dict[Any, float | Clamp]]:
    """Read `lever,variable,shift` rows, or a `clamp` column, as `{lever: {variable: shift or Clamp}}`.

    A lever has a row for each variable that it acts on, or one row with no variable if none is known.
    With `variables`, a list or a graph, the names are checked and take its spelling. The other options are
    those of `read_samples`.
    """
    known = None if variables is None else Matcher("variable", variables)
    with reading(path):
        table = read_table(
            path,
            _HEADINGS,
            names=known.names if known else (),
            sheet=sheet,
            encoding=encoding,
            decimal=decimal,
        )
        found = Matcher("heading", _HEADINGS).locate(table.header)
        kinds = [kind for kind in ("shift", "clamp") if kind in found]
        if not kinds or "lever" not in found or "variable" not in found:
            raise InputError(
                f"row {table.header_row}: the columns must be lever, variable, and shift or clamp, "
                f"but are {listing(table.header)}."
            )
        table.refuse_overflow()
        if not len(table):
            raise InputError("there are no levers under the header.")
        amounts = table.numbers([found[kind] for kind in kinds]).tolist()
        levers: dict[str, dict[Any, float | Clamp]] = {}
        spelling: dict[str, str] = {}
        pairs = zip(table.text(found["lever"]), table.text(found["variable"]), strict=True)
        for row, (lever, text) in enumerate(pairs):
            given = {kind: v for kind, v in zip(kinds, amounts[row], strict=True) if not math.isnan(v)}
            with table.at(row, found["lever"]):
                if not lever or is_date(lever):
                    raise InputError(f"{lever!r} {DATE_HINT}" if lever else "the lever has no name.")
                if (other := spelling.setdefault(key(lever), lever)) != lever and not (
                    known and {lever, other} <= known.exact.keys()
                ):
                    raise InputError(f"{lever!r} and {other!r} differ only in case or spaces. Use one spelling.")
            effects = levers.setdefault(lever, {})
            if not given and is_missing(text) and not (known and text in known.exact):
                continue
            with table.at(row, found["variable"]):
                if not text:
                    raise InputError(f"the lever {lever!r} has a value but no variable.")
                if known is None and is_date(text):
                    raise InputError(f"{text!r} {DATE_HINT}")
                variable = known.get(text) if known else text
                if variable in effects:
                    raise InputError(f"the lever {lever!r} names {variable!r} twice.")
            if len(given) != 1:
                cause = "both a shift and a clamp" if given else f"no {' or '.join(kinds)}"
                raise InputError(f"{table.place(row, found[kinds[0]])}: {lever!r} has {cause} for {text!r}.")
            effects[variable] = Clamp(given["clamp"]) if "clamp" in given else given["shift"]
        return levers
