"""Read what each lever does, and which doses it may have."""

import math
import re
from collections.abc import Container, Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...atomic import PathLike
from ...definition.levers import Clamp
from ...definition.numerals import is_missing
from ...errors import InputError
from ...spaces.continuous import Box
from ...validation import listing, near_match
from ..names import DATE_HINT, Matcher, is_date, key
from ..notes import warn
from ..tables.table import Table, read_table
from ..tables.text import reading
from .choices import options_in
from .when import When, conditions_in

_NUMERIC = ["shift", "clamp", "lower", "upper", "step", "cost"]
_ROLES = ["choices", "context", "when"]
_HEADINGS = ["lever", "variable", *_NUMERIC, "log", *_ROLES]
_SYNONYMS = {"input": "lever", "factor": "lever", "scale": "log", "log scale": "log", "choice": "choices"}
_SYNONYMS |= {"costs": "cost"}
_SYNONYMS |= dict.fromkeys(["min", "minimum", "low", "lower bound", "min dose"], "lower")
_SYNONYMS |= dict.fromkeys(["max", "maximum", "high", "upper bound", "max dose"], "upper")
# In the column of clamps, this word holds the variable at the lever's dose.
_AT_DOSE = "dose"
# A heading such as "cost (EUR)" or "unit price".
_LIKE_COST = r"\b(?:cost|price)s?\b"
_TOTALS = ("total", "sum")
_YES = ("yes", "y", "true", "1", "1.0", "x")
_NO = ("no", "n", "false", "0", "0.0")
_LOG = ("log", "log10", "logarithmic", *_YES)
_LINEAR = ("linear", "lin", *_NO)


def read_levers(
    path: PathLike,
    *,
    variables: Iterable[Hashable] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> dict[str, Any]:
    """Read what the levers do from a table of `lever,variable,shift` rows, or with a `clamp` column.

    A `clamp` cell that says `dose` gives `Clamp()`, which holds the variable at the lever's dose.

    A lever has a row for each variable that it acts on, or one row with no variable if none is known. One whose
    shifts are `?`, or in a file with no such column, says only where it acts. A row that is marked as a context is
    no lever, and is left out. A `cost` column is no part of the result, so a warning says what to give `Problem`.

    Args:
        path: The file.
        variables: A list of names or a graph. The file's names are checked against it, and take its spelling.
        sheet, encoding, decimal: As in `read_samples`.

    Returns:
        The `levers` of a `Problem`. Each is `{variable: shift or Clamp}`, or a list of the variables that it acts on.

    Raises:
        InputError: If the file cannot be read, could mean two things, or names an unknown variable.
    """
    file = LeversFile.read(path, variables=variables, sheet=sheet, encoding=encoding, decimal=decimal)
    if file.costs:
        warn(f"{path}: the levers do not carry their costs. To use them, give Problem cost={file.costs!r}.")
    return {lever: effects for lever, effects in file.effects.items() if lever not in file.contexts}


def read_space(
    path: PathLike, *, sheet: str | None = None, encoding: str | None = None, decimal: str | None = None
) -> Box:
    """Read the columns `lower`, `upper`, `step`, `log`, `choices` and `when` of a levers file.

    Args:
        path: The file.
        sheet, encoding, decimal: As in `read_samples`.

    Returns:
        The `Box` that those columns describe.

    Raises:
        InputError: If the file cannot be read, or a lever has neither bounds nor choices.
    """
    levers = LeversFile.read(path, sheet=sheet, encoding=encoding, decimal=decimal)
    with reading(path):
        return levers.box({})


@dataclass
class LeversFile:
    """What a levers file says.

    Attributes:
        effects: As `read_levers` gives them, and those of the contexts.
        doses: By lever, its "lower", "upper", "step" and "log".
        names_variables: Whether the file has a column of variables.
        choices: By lever, its options.
        contexts: The inputs that are given and not chosen.
        costs: By lever, what it takes to use it in an experiment, where the file says.
        when: The conditions of the inputs that do not always apply.
    """

    effects: dict[Any, Any] = field(default_factory=dict)
    doses: dict[Any, dict[str, float]] = field(default_factory=dict)
    names_variables: bool = True
    choices: dict[Any, tuple[str, ...]] = field(default_factory=dict)
    contexts: list[Any] = field(default_factory=list)
    costs: dict[Any, float] = field(default_factory=dict)
    when: When = field(default_factory=When)

    @classmethod
    def read(cls, path: PathLike, *, variables: Iterable[Hashable] | None = None, **options: Any) -> "LeversFile":
        known, result = None if variables is None else Matcher("variable", variables), cls()
        with reading(path):
            table = read_table(path, [*_HEADINGS, *_SYNONYMS], names=known.names if known else (), **options)
            keys = [key(name).replace("_", " ") for name in table.header]
            header = [name if _SYNONYMS.get(name, name) in keys else _SYNONYMS.get(name, name) for name in keys]
            found = Matcher("heading", _HEADINGS).locate(header)
            # A misspelled `shift` must not turn the labels into mere places.
            others = [i for i in range(len(keys)) if i not in found.values() and table.holds_numbers(i)]
            is_sized = "shift" in found or "clamp" in found
            if "lever" not in found or (is_sized and "variable" not in found) or (others and not is_sized):
                raise InputError(
                    f"row {table.header_row}: the columns must be lever, variable, and shift or clamp, "
                    f"but are {listing(table.header)}. "
                    "A lever may have lower, upper, step, log, choices, when, context and cost."
                )
            for i in sorted(set(range(len(keys))) - set(found.values())):
                likely = _HEADINGS[2:] if i in others else _ROLES
                close = near_match(keys[i], set(likely) - found.keys())
                if "cost" not in found and re.search(_LIKE_COST, keys[i]):
                    close = "cost"
                if close is not None:
                    warn(f"{path}: the column {table.header[i]!r} was not read. Is it meant to be {close!r}?")
            table.refuse_overflow()
            if not len(table):
                raise InputError("there are no levers under the header.")
            result.names_variables = "variable" in found
            result._add_rows(table, found, known)
            if "when" in found:
                result._add_when(table, found["lever"], found["when"])
        return result

    def _add_rows(self, table: Table, found: dict[str, int], known: Matcher | None) -> None:
        if "shift" in found:
            cells = table.cells[:, found["shift"]]
            cells[np.array([key(cell) == "unknown" for cell in cells.tolist()])] = "?"
        at_dose = [False] * len(table)
        if "clamp" in found:
            cells = table.cells[:, found["clamp"]]
            at_dose = [key(cell) == _AT_DOSE for cell in cells.tolist()]
            cells[np.array(at_dose)] = ""
        numeric = [heading for heading in _NUMERIC if heading in found]
        kinds = [kind for kind in ("shift", "clamp") if kind in found]
        for kind in (kind for kind in kinds if table.has_percents(found[kind])):
            raise InputError(f"a {kind} with % could be a share of the control or an amount. Write the amount alone.")
        amounts, spelling = table.numbers([found[heading] for heading in numeric]).tolist(), dict[str, str]()
        texts = {
            heading: table.text(found[heading]) if heading in found else [""] * len(table) for heading in _HEADINGS
        }
        for row, (lever, text) in enumerate(zip(texts["lever"], texts["variable"], strict=True)):
            numbers = {heading: v for heading, v in zip(numeric, amounts[row], strict=True) if not math.isnan(v)}
            given: dict[str, Any] = {kind: numbers.pop(kind) for kind in kinds if kind in numbers}
            given |= {"clamp": None} if at_dose[row] else {}
            with table.at(row, found["lever"]):
                if not lever or is_date(lever):
                    raise InputError(f"{lever!r} {DATE_HINT}" if lever else "the lever has no name.")
                other = spelling.setdefault(key(lever), lever)
                # Where each lever has one row, T and t may be a temperature and a time.
                are_two = "variable" not in found or (known and {lever, other} <= known.exact.keys())
                if other != lever and not are_two:
                    raise InputError(f"{lever!r} and {other!r} differ only in case or spaces. Use one spelling.")
            with table.at(row):
                if "cost" in numbers and not text and key(lever) in _TOTALS:
                    raise InputError(f"{lever!r} seems to be the sum of the costs, and no lever. Remove this row.")
                self._add_cost(lever, numbers.pop("cost", None))
                self._add_doses(lever, numbers, key(texts["log"][row]))
                self._add_roles(lever, texts["choices"][row], key(texts["context"][row]))
            effects = self.effects.setdefault(lever, {})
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
            is_place = not given and (not kinds or texts["shift"][row] == "?" or lever in self._with_values())
            with table.at(row, found[kinds[0] if kinds else "variable"]):
                if len(given) == 2:
                    raise InputError(f"{lever!r} has both a shift and a clamp for {text!r}.")
                if not given and not is_place:
                    raise InputError(f"{lever!r} has no {' or '.join(kinds)} for {text!r}. Write ? if it is unknown.")
                if effects and is_place != isinstance(effects, list):
                    raise InputError(
                        f"{lever!r} has a size for some variables only. Guess the others, or write ? for all."
                    )
            if is_place:
                self.effects[lever] = [*effects, variable]
            else:
                effects[variable] = Clamp(given["clamp"]) if "clamp" in given else given["shift"]

    def _add_when(self, table: Table, names: int, column: int) -> None:
        conditions = []
        for row, (lever, cell) in enumerate(zip(table.text(names), table.text(column), strict=True)):
            if not is_missing(cell) and key(cell) != "always":
                with table.at(row, column):
                    conditions += [(lever, other, values) for other, values in conditions_in(cell)]
        self.when = When.of(conditions, self.effects)

    def _add_cost(self, lever: str, cost: float | None) -> None:
        if cost is None:
            return
        if cost < 0:
            raise InputError(f"the cost of {lever!r} is {cost:g}, but must not be negative.")
        if (other := self.costs.setdefault(lever, cost)) != cost:
            raise InputError(f"{lever!r} has two values for 'cost': {other:g} and {cost:g}.")

    def _add_doses(self, lever: str, numbers: dict[str, float], log: str) -> None:
        if log not in (*_LOG, *_LINEAR) and not is_missing(log):
            raise InputError(f"the scale of {lever!r} is {log!r}. Write yes for a log scale, or leave it empty.")
        for heading, value in (numbers | ({"log": 1.0} if log in _LOG else {})).items():
            if (other := self.doses.setdefault(lever, {}).setdefault(heading, value)) != value:
                raise InputError(f"{lever!r} has two values for {heading!r}: {other:g} and {value:g}.")
        doses = self.doses.get(lever, {})
        if doses.get("lower", -math.inf) > doses.get("upper", math.inf):
            raise InputError(f"the lower bound of {lever!r} is above its upper one.")
        if doses.get("step", 1) <= 0 or ("log" in doses and doses.get("lower", 1) <= 0):
            raise InputError(f"the step of {lever!r}, and its lower bound on a log scale, must be above zero.")

    def _add_roles(self, lever: str, choices: str, context: str) -> None:
        if not is_missing(choices):
            options = options_in(choices)
            if self.choices.setdefault(lever, options) != options:
                raise InputError(f"{lever!r} has two lists of choices. Write them in one cell, as in THF|MeCN.")
        if lever in self.choices and lever in self.doses:
            raise InputError(f"{lever!r} has choices, so it can have no bounds, step or log scale.")
        if context not in (*_YES, *_NO) and not is_missing(context):
            raise InputError(f"the context of {lever!r} is {context!r}. Write yes if it is one, or leave it empty.")
        if context in _YES and lever not in self.contexts:
            self.contexts.append(lever)

    def _with_values(self) -> list[Any]:
        """The levers of whose values the file says anything."""
        return [*self.doses, *self.choices, *self.contexts]

    def inputs(self, nodes: Container[Any]) -> list[Any]:
        """The choices, the contexts, and the levers that are set among a graph's `nodes`.

        A node is set if it has bounds, or if the file has no word on variables.
        """
        levers = self.doses if self.names_variables else self.effects
        among_nodes = {lever for lever in levers if lever in nodes and lever not in self.effects[lever]}
        inputs = {*among_nodes, *self.choices, *self.contexts}
        return [lever for lever in self.effects if lever in inputs]

    def box(self, defaults: dict[Any, tuple[float, ...]], max_active: int | None = None) -> Box:
        """`defaults` has the bounds of levers for which the file gives none. Choices and contexts need none."""
        doses = {
            lever: dict(zip(("lower", "upper"), defaults.get(lever, ()), strict=False)) | self.doses.get(lever, {})
            for lever in self.effects
            if lever not in self.choices and (lever in self.doses or lever not in self.contexts)
        }
        if open_ended := [lever for lever, own in doses.items() if not {"lower", "upper"} <= own.keys()]:
            raise InputError(
                f"a box needs a lower and an upper bound for each lever, and {listing(open_ended)} lack one."
            )
        lower, upper, step, log = (
            {lever: own[heading] for lever, own in doses.items() if heading in own}
            for heading in ("lower", "upper", "step", "log")
        )
        when = self.when.for_box(self.choices)
        return Box(lower, upper, max_active, step or None, list(log), self.choices or None, when=when)
