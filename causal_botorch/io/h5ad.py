"""Read chosen genes and annotations from an AnnData file, a piece at a time.

The `anndata` package loads every layer whole even in backed mode, so this reads the HDF5 layout itself:
the present one, and those from before anndata 0.8 and 0.7.
"""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from ..errors import InputError
from ..validation import listing
from .atomic import PathLike, as_path
from .excel import optional
from .names import Matcher, key
from .notes import advance
from .subsample import Piece

MAX_VALUES = 500_000_000
MAX_LENGTH = 50_000_000
_BLOCK = 2**22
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


class AnnDataFile:
    """An open .h5ad file."""

    def __init__(self, file: Any, layer: str | None) -> None:
        self.file = file
        if "obs" not in file or not ("var" in file or "raw" in file):
            raise InputError("this is an HDF5 file, but not an AnnData (.h5ad) file.")
        raw = "raw/" if "raw/X" in file else "raw."
        places = {"X": ("X", "var"), "raw": (f"{raw}X", f"{raw}var")}
        places |= {name: (f"layers/{name}", "var") for name in file.get("layers", ())}
        layers = Matcher("layer", [name for name, (matrix, _) in places.items() if matrix in file])
        matrix, self._var = places[layers.get("X" if layer is None else str(layer))]
        self._matrix = file[matrix]
        self.other_layers = [name for name in layers.names if places[name][0] != matrix]
        self.cells = self.column(self._index("obs"))
        self.annotations = [name for name in self._columns("obs") if name != self._index("obs")]

    def _columns(self, frame: str) -> list[str]:
        node = self.file[frame]
        return list(node.dtype.names) if hasattr(node, "dtype") else list(map(_text, node.attrs["column-order"]))

    def _index(self, frame: str) -> str:
        node = self.file[frame]
        return node.dtype.names[0] if hasattr(node, "dtype") else _text(node.attrs["_index"])

    def column(self, name: str, frame: str = "obs") -> list[str]:
        """Return an annotation as text, empty where it is missing."""
        node, categories, mask = self.file[frame], None, None
        if hasattr(node, "dtype"):
            values, categories = _whole(node)[name], self.file.get(f"uns/{name}_categories")
        elif hasattr(node[name], "dtype"):
            values, categories = _whole(node[name]), node.get(f"__categories/{name}")
        elif "codes" in node[name]:
            values, categories = _whole(node[name]["codes"]), node[name]["categories"]
        else:
            values, mask = _whole(node[name]["values"]), _whole(node[name]["mask"])
        if categories is not None and values.dtype.kind in "iu":
            labels = _whole(categories if hasattr(categories, "dtype") else categories["values"])
            return np.array([*map(_text, labels.tolist()), ""], dtype=object)[values].tolist()
        if values.dtype == np.float32:  # A dose typed as 0.1 stays 0.1.
            values = values.astype(str).astype(np.float64)
        texts = np.array(list(map(_text, values.tolist())), dtype=object)
        return (texts if mask is None else np.where(mask, "", texts)).tolist()

    def genes(self, expected: Collection[str]) -> list[str]:
        """Return the genes' names: the index, or a column of symbols that has more of the `expected` keys."""
        index = self.column(self._index(self._var), self._var)
        columns = [name for name in self._columns(self._var) if expected and _SYMBOLS.fullmatch(key(name))]
        others = [self.column(name, self._var) for name in columns]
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
            (slice(0, n), slice(k, k + 1), np.array([[float(cell or "nan")] for cell in self.column(name)]))
            for k, name in enumerate(chosen.annotations if n else (), len(chosen.genes))
        )
        for rows, columns, piece in chain(self._matrix_pieces(chosen.genes, chosen.n_genes), annotations):
            if np.isinf(piece).any():
                row, k = np.argwhere(np.isinf(piece))[0] + (rows.start, columns.start)
                raise InputError(f"cell {self.cells[row]!r}, gene {chosen.names[k]!r}: the value is infinite.")
            yield rows, columns, piece
            done += piece.size
            advance(done, n * len(chosen.names))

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
