"""Turn tables as instruments and people lay them out into a row per sample and a column per variable."""

import re
from collections.abc import Callable, Collection

import numpy as np
import pandas as pd
from numpy.dtypes import StringDType

from ...definition import numerals
from ...errors import InputError
from ...validation import listing
from ..names import Matcher, key, respelled
from .table import Table

_CENTRE = r"mean|average|avg|ave|median|mittelwert|moyenne|total|sum"
_SPREAD = r"sd|s\.d|std|stdev|stddev|st\.? ?dev|std\.? ?(?:dev|err|error)|standard (?:deviation|error)|sem|s\.e\.m"
_OTHER = r"se|cv|cv ?%|% ?cv|var|variance|min|max|minimum|maximum|n|count"
_NAMES = ("target name", "target", "gene", "gene name", "variable", "detector", "assay", "analyte", "protein")
_VALUES = ("value", "expression", "rq", "ct", "cq", "cp", "cт", "c(t)", "ct mean", "cq mean", "intensity", "result")
_SAMPLE = re.compile(r"sample|replicate|\brep\b|subject|donor|animal|mouse|cell|run|(?<![a-z])id\b|well")
_UNDETERMINED = ("undetermined", "undet", "undet.", "no ct", "no cq", "no amp")
_ENSEMBL = re.compile(r"[\s_|:(\[-]*ENS[A-Z]*\d{6,}(?:\.\d+)?[\s_|:)\]-]*")


def _says(words: str, label: str) -> bool:
    return bool(re.fullmatch(rf"(?:.+[ _(-])?(?:{words})[.:)]*|(?:{words})[.:]?[ _(].*", label))


def summary_rows(table: Table, columns: Collection[int], names: Collection[str]) -> np.ndarray:
    """Which rows one of these columns calls a mean, a standard deviation or the like. `names` are keys of levers."""
    result = np.zeros(len(table), dtype=bool)
    for column in columns:
        codes, distinct = pd.factorize(np.array(table.cells[:, column].tolist(), dtype=object))
        if not re.search(f"{_CENTRE}|{_SPREAD}", "\n".join(distinct).lower()):
            continue
        labels = ["" if key(label) in names else key(label) for label in distinct]
        centre, spread = (np.array([_says(words, label) for label in labels]) for words in (_CENTRE, _SPREAD))
        other = np.array([bool(re.fullmatch(_OTHER, label)) for label in labels])
        marked = (centre | spread | other)[codes]
        if not (centre | spread).any() or 2 * marked.sum() > len(table):
            continue
        # One such word among categories may be a category, as the rat strain SD is.
        rest = [label for label, is_marked in zip(distinct, centre | spread | other, strict=True) if not is_marked]
        is_naming = 2 * len(rest) > (~marked).sum() or all(not cell or numerals.is_number(cell) for cell in rest)
        is_apart = not (marked[1:] & marked[:-1] & (codes[1:] == codes[:-1])).any()
        if is_apart and (is_naming or (centre.any() and spread.any()) or (marked.sum() == 1 and marked[-1])):
            result |= marked
    return result


def without_ensembl_ids(header: list[str], known: Matcher) -> list[str]:
    """A header with the symbol in place of `JAK1 (ENSG00000162434)`, or the id, whichever is a variable."""
    result = []
    for name in header:
        found = _ENSEMBL.search(name) if key(name) not in known.by_key else None
        parts = [_ENSEMBL.sub("", name).strip("()[] "), re.sub(r"^[\W_]+|\.\d+|[\W_]+$", "", found[0])] if found else []
        result.append(next((part for part in parts if key(part) in known.by_key), name))
    return result


def names_column(table: Table, known: Matcher | None, condition: str) -> int | None:
    """The column of a long table that says which variable a row measures. None if the table is wide."""
    keys = list(map(key, table.header))
    if known is None:
        column = next((keys.index(name) for name in _NAMES if name in keys and name != key(condition)), None)
        sample = next((i for i, name in enumerate(keys) if "sample" in name), None)
        if column is None or sample is None or set(keys).isdisjoint(_VALUES) or table.holds_numbers(column):
            return None
        each = _respelled(table, column).groupby(_respelled(table, sample)).nunique()
        return column if each.mean() > 1.5 else None
    if not known.by_key.keys().isdisjoint(keys) or len(keys) > 1000:
        return None
    columns = [i for i, name in enumerate(keys) if name != key(condition)]
    counts = {i: len(known.by_key.keys() & set(map(key, set(table.text(i))))) for i in columns}
    best = max(columns, key=lambda i: (counts[i], keys[i] in _NAMES), default=None)
    return best if best is not None and counts[best] >= min(2, len(known.names)) else None


class Pivoted(Table):
    """A long table, with a row per sample and variable, as a wide one.

    Attributes:
        variables: Those that it measures, in its spelling.
        remarks: What was done, in words.
    """

    def __init__(self, long: Table, names: int, design: Collection[int], settle: Callable[[list[int]], object]) -> None:
        """`design` has the positions of the columns that say what was applied. `settle` tidies that of the values."""
        self.header_row, self.above = long.header_row, long.above
        heading, genes = long.header[names] or names + 1, _respelled(long, names)
        column = _value_column(long, names, design)
        failed = np.isin(np.array([cell.lower() for cell in long.cells[:, column].tolist()]), _UNDETERMINED)
        long.cells[:, column][failed] = ""
        settle([column])
        values = pd.Series(long.numbers([column])[:, 0])
        self.dialect = long.dialect
        columns, sample = _sample_columns(long, genes, design, {names, column})
        repeats = pd.DataFrame({"sample": sample, "gene": genes}).duplicated()
        if repeats.any() and not any(_SAMPLE.search(key(long.header[i])) for i in columns):
            raise InputError(
                f"the variables are in the column {heading!r}, but no column says which rows are of one sample. "
                "Add a column 'sample', or give each variable a column of its own."
            )
        frame = pd.DataFrame({"value": values, "row": long.rows}).groupby([sample, genes], sort=False)
        self.variables = [name for name in dict.fromkeys(genes) if name]
        means = frame["value"].mean().unstack().sort_index()[self.variables].to_numpy()
        self._origins = frame["row"].first().unstack().sort_index()[self.variables].to_numpy()
        firsts = np.unique(sample, return_index=True)[1]
        kept = [[cells[row] for row in firsts] for cells in (long.cells[:, i].tolist() for i in columns)]
        spelled = [["" if value != value else repr(value) for value in part] for part in means.T.tolist()]
        self.cells = np.array([*spelled, *kept], dtype=StringDType()).T
        self.header = self.heading = [*self.variables, *(long.header[i] for i in columns)]
        self.rows, self.width = long.rows[firsts], len(self.header)
        self._decimal = long.dialect.decimal if long.dialect else "."
        if self._decimal == ",":
            measured = self.cells[:, : len(self.variables)]
            measured[:] = np.strings.replace(measured, ".", ",")
        self.remarks = [f"a long table, with the variables in {heading!r} and their values in {long.header[column]!r}"]
        self.remarks += ["repeated measurements of a sample were averaged"] * bool(repeats.any())
        self.remarks += [f"{failed.sum():,} undetermined values count as missing"] * bool(failed.any())

    def place(self, row: int, column: int | None = None) -> str:
        if column is not None and column < len(self.variables) and not np.isnan(self._origins[row, column]):
            return f"row {int(self._origins[row, column])}, variable {self.header[column]!r}"
        return super().place(row, column)


def _respelled(table: Table, column: int) -> pd.Series:
    return pd.Series(respelled(table.text(column)))


def _value_column(table: Table, names: int, design: Collection[int]) -> int:
    others = {key(name): i for i, name in enumerate(table.header) if i != names and i not in design}
    if (column := next((others[name] for name in _VALUES if name in others), None)) is not None:
        return column
    numeric = [i for name, i in others.items() if table.holds_numbers(i) and not _SAMPLE.search(name)]
    if len(numeric) != 1:
        raise InputError(
            f"the variables are in the column {table.header[names] or names + 1!r}, but each needs a column. "
            "If the other columns are samples, transpose the table. If one of them holds the values, call it 'value'. "
            f"They are {listing(table.header[i] for i in others.values())}."
        )
    return numeric[0]


def _sample_columns(
    table: Table, genes: pd.Series, design: Collection[int], taken: set[int]
) -> tuple[list[int], np.ndarray]:
    """The columns that tell samples apart and keep each one's variables together, and each row's sample."""

    def split(sample: np.ndarray, column: int) -> np.ndarray:
        return pd.factorize(sample * len(table) + pd.factorize(_respelled(table, column))[0])[0]

    def variables_each(sample: np.ndarray) -> float:
        return float(genes.groupby(sample).nunique().mean())

    columns, sample = list(design), np.zeros(len(table), dtype=np.int64)
    for column in design:
        sample = split(sample, column)
    others = [i for i, name in enumerate(table.header) if name and i not in taken and i not in design]
    for column in sorted(others, key=lambda i: "sample" not in key(table.header[i])):
        finer, is_first_name = (
            split(sample, column),
            len(columns) == len(design) and "sample" in key(table.header[column]),
        )
        if variables_each(finer) > (0.51 if is_first_name else 0.9) * variables_each(sample):
            columns, sample = [*columns, column], finer
    return sorted(columns), sample
