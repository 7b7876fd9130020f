"""Read chosen genes and annotations from an AnnData file, a piece at a time.

The `anndata` package loads every layer whole even in backed mode, so this reads the HDF5 layout itself:
the one that stores members by name, the later one that stores them by position, and those from before anndata
0.8 and 0.7.
"""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from ...atomic import PathLike, as_path
from ...definition import numerals
from ...errors import InputError
from ...validation import listing
from ..names import Matcher, key
from ..notes import advance
from ..tables import foreign
from ..tables.excel import optional
from .subsample import Piece

MAX_VALUES = 500_000_000
MAX_LENGTH = 50_000_000
_BLOCK = 2**22
_TRUTH_VALUES = {"true": 1.0, "false": 0.0}
_SYMBOLS = re.compile(r".*(?:symbol|name|ensembl).*|genes?(?:_?ids?)?|features?")


def _text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode("utf-8", "replace").strip()
    if isinstance(value, float):
        return "" if np.isnan(value) else repr(value).removesuffix(".0")
    return str(value).strip()


def _whole(dataset: Any) -> np.ndarray:
    if dataset.size > MAX_LENGTH:
        raise InputError(f"{dataset.name} has more than the limit of {MAX_LENGTH:,} entries.")
    return dataset[()]


def _texts(node: Any, categories: Any = None) -> list[str]:
    """Return a stored vector as text, empty where it is missing. Old files keep its `categories` elsewhere."""
    mask = None
    if isinstance(node, np.ndarray):
        values = node
    elif hasattr(node, "dtype"):
        values = _whole(node)
    elif "codes" in node:
        values = _whole(node["codes"])
        categories = node["categories"]
    else:
        values = _whole(node["values"])
        mask = _whole(node["mask"])
    if categories is not None and values.dtype.kind in "iu":
        return np.array([*_texts(categories), ""], dtype=object)[values].tolist()
    if values.dtype == np.float32:  # A dose typed as 0.1 stays 0.1.
        values = values.astype(str).astype(np.float64)
    texts = np.array(list(map(_text, values.tolist())), dtype=object)
    return (texts if mask is None else np.where(mask, "", texts)).tolist()


def _members(group: Any) -> dict[str, Any]:
    """Return what a stored mapping holds, by name, whether it is stored by name or by position."""
    if group is None or hasattr(group, "dtype"):
        return {}
    is_by_position = "keys" in group and _text(group.attrs.get("encoding-version", "0.1.0")) != "0.1.0"
    if is_by_position:
        return {name: group[f"item_{i}"] for i, name in enumerate(_texts(group["keys"]))}
    return {name: group[name] for name in group}


class _Frame:
    """A stored table, such as `obs` or `var`.

    Attributes:
        columns: The names of its columns, apart from the index.
    """

    def __init__(self, node: Any, unstructured: dict[str, Any]) -> None:
        self._node = node
        self._unstructured = unstructured
        if hasattr(node, "dtype"):
            stored = {name: name for name in node.dtype.names}
            self._index = node.dtype.names[0]
        elif "column-order" in node.attrs:
            stored = {name: name for name in map(_text, node.attrs["column-order"])}
            self._index = _text(node.attrs["_index"])
        elif "df:index" in node.attrs:
            stored = {name: f"column_{i}" for i, name in enumerate(_texts(node["columns"]))}
            self._index = f"column_{int(np.ravel(node.attrs['df:index'])[0])}"
        else:
            version = _text(node.attrs.get("encoding-version", "unknown"))
            raise InputError(f"its table {node.name} has the encoding {version}, which cannot be read.")
        self._stored = {name: place for name, place in stored.items() if place != self._index}
        self.columns = list(self._stored)

    def index(self) -> list[str]:
        """Return the names of the rows."""
        return self._read(self._index)

    def column(self, name: str) -> list[str]:
        """Return a column as text, empty where it is missing."""
        return self._read(self._stored[name])

    def _read(self, place: str) -> list[str]:
        if hasattr(self._node, "dtype"):
            return _texts(_whole(self._node)[place], self._unstructured.get(f"{place}_categories"))
        return _texts(self._node[place], self._node.get(f"__categories/{place}"))


class AnnDataFile:
    """An open .h5ad file.

    Attributes:
        cells: The names of the rows.
        annotations: The names of the columns of `obs`.
        other_layers: The matrices other than the one that is read.
    """

    def __init__(self, file: Any, layer: str | None) -> None:
        top = _members(file)
        if "obs" not in top or not ("var" in top or "raw" in top) or "mod" in top:
            raise foreign.other_hdf5(list(top))
        raw = _members(top.get("raw")) or {"X": top.get("raw.X"), "var": top.get("raw.var")}
        places: dict[str, tuple[Any, Any]] = {
            "X": (top.get("X"), top.get("var")),
            "raw": (raw.get("X"), raw.get("var")),
        }
        places |= {name: (matrix, top.get("var")) for name, matrix in _members(top.get("layers")).items()}
        layers = Matcher("layer", [name for name, (matrix, _) in places.items() if matrix is not None])
        chosen = layers.get("X" if layer is None else str(layer))
        self._matrix, var = places[chosen]
        self.other_layers = [name for name in layers.names if name != chosen]
        # Only the oldest files keep the categories of their tables there.
        unstructured = _members(top.get("uns")) if hasattr(top["obs"], "dtype") else {}
        self._obs = _Frame(top["obs"], unstructured)
        self._var = _Frame(var, unstructured)
        self.cells = self._obs.index()
        self.annotations = self._obs.columns

    def column(self, name: str) -> list[str]:
        """Return an annotation as text, empty where it is missing."""
        return self._obs.column(name)

    def _numbers(self, name: str) -> np.ndarray:
        """Return an annotation as `n x 1` values, with 1 for true, 0 for false and NaN where it is missing."""
        values = np.empty((len(self.cells), 1))
        for row, cell in enumerate(self.column(name)):
            try:
                values[row] = _TRUTH_VALUES[cell.lower()] if cell.lower() in _TRUTH_VALUES else numerals.parse(cell)
            except ValueError as error:
                raise InputError(f"cell {self.cells[row]!r}, obs column {name!r}: {error}") from None
        return values

    def genes(self, expected: Collection[str]) -> list[str]:
        """Return the genes' names: the index, or a column of symbols that has more of the `expected` keys."""
        index = self._var.index()
        columns = [name for name in self._var.columns if expected and _SYMBOLS.fullmatch(key(name))]
        others = [self._var.column(name) for name in columns]
        names = max([index, *others], key=lambda names: len(set(map(key, names)).intersection(expected)))
        return [name or other for name, other in zip(names, index, strict=True)]

    def _matrix_pieces(self, genes: list[int], n_genes: int) -> Iterator[Piece]:
        """The `n x len(genes)` values of the genes at these positions."""
        matrix, n, every = self._matrix, len(self.cells), slice(0, len(genes))
        dense = hasattr(matrix, "dtype")
        shape = matrix.shape if dense else matrix.attrs.get("shape", matrix.attrs.get("h5sparse_shape"))
        if tuple(shape) != (n, n_genes):
            raise InputError(f"its matrix has the shape {listing(map(int, shape))}, not {n}, {n_genes}.")
        chosen = slice(None) if genes == list(range(n_genes)) else genes
        if dense:
            step = max(1, _BLOCK // max(n_genes, 1))
            for start in range(0, n, step):
                span = slice(start, min(start + step, n))
                yield span, every, matrix[span][:, chosen].astype(float, copy=False)
            return
        pointers, indices, data = _whole(matrix["indptr"]).astype(np.int64), matrix["indices"], matrix["data"]
        if _text(matrix.attrs.get("encoding-type", matrix.attrs.get("h5sparse_format"))).startswith("csc"):
            step = max(1, _BLOCK // max(n, 1))
            for start in range(0, len(genes), step):
                piece = np.zeros((len(genes[start : start + step]), n))
                for column, gene in zip(piece, genes[start:], strict=False):
                    span = slice(pointers[gene], pointers[gene + 1])
                    np.add.at(column, indices[span], data[span].astype(float))
                yield slice(0, n), slice(start, start + len(piece)), piece.T
            return
        start = 0
        while start < n:
            full = int(np.searchsorted(pointers, pointers[start] + _BLOCK, side="right")) - 1
            stop = min(n, max(start + 1, min(full, start + _BLOCK // max(len(genes), 1))))
            span = slice(pointers[start], min(pointers[stop], pointers[start] + max(_BLOCK, n_genes)))
            parts = data[span].astype(float), indices[span], pointers[start : stop + 1] - pointers[start]
            rows = csr_array(parts, shape=(stop - start, n_genes))
            rows.check_format()  # SciPy trusts the indices from here on.
            yield slice(start, stop), every, (rows[:, genes] if chosen is genes else rows).toarray()
            start = stop

    def select(self, variables: Matcher | None, expected: Collection[str] = ()) -> "Selection":
        """Find the variables, which may be genes or annotations. With None, `expected` is of `genes`."""
        names = self.genes(variables.by_key if variables else expected)
        known = variables or Matcher("gene", dict.fromkeys(names))
        genes = known.locate(names, "gene")
        others = {name: self.annotations[i] for name, i in known.locate(self.annotations).items() if name not in genes}
        return Selection([*genes, *others], known.names, list(genes.values()), len(names), list(others.values()))

    def pieces(self, chosen: "Selection") -> Iterator[Piece]:
        """The `n x p` values in the order of `chosen.names`, each piece with its rows and columns."""
        n, done = len(self.cells), 0
        annotations = (
            (slice(0, n), slice(k, k + 1), self._numbers(name))
            for k, name in enumerate(chosen.annotations if n else (), len(chosen.genes))
        )
        for rows, columns, piece in chain(self._matrix_pieces(chosen.genes, chosen.n_genes), annotations):
            if np.isinf(piece).any():
                row, k = np.argwhere(np.isinf(piece))[0] + (rows.start, columns.start)
                raise InputError(f"cell {self.cells[row]!r}, gene {chosen.names[k]!r}: the value is infinite.")
            yield rows, columns, piece
            done += piece.size
            advance(done / max(1, n * len(chosen.names)))

    def frame(self, chosen: "Selection") -> pd.DataFrame:
        """Return all the samples, by variable."""
        if len(self.cells) * len(chosen.genes) > MAX_VALUES:
            raise InputError(f"that is more than the limit of {MAX_VALUES:,} values. Name fewer variables.")
        values = np.empty((len(self.cells), len(chosen.names)))
        for rows, columns, piece in self.pieces(chosen):
            values[rows, columns] = piece
        return chosen.frame(values)


class Selection(NamedTuple):
    """The `names` of the variables that a file has: first its `genes`, by position, and then `annotations`."""

    names: list[Any]
    order: list[Any]
    genes: list[int]
    n_genes: int
    annotations: list[str]

    def frame(self, values: np.ndarray) -> pd.DataFrame:
        """Values in the order of `names`, as a table in the `order` that was asked for."""
        result = pd.DataFrame(values, columns=self.names, copy=False)
        return result[[name for name in self.order if name in result]] if self.annotations else result


@contextmanager
def open_anndata(path: PathLike, layer: str | None) -> Iterator[AnnDataFile]:
    h5py = optional("h5py", "anndata")
    try:
        with h5py.File(as_path(path), "r") as file:
            yield AnnDataFile(file, layer)
    except InputError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise InputError(f"this is not a readable AnnData file ({error}).") from None
