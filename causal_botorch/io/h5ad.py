"""Read chosen genes and annotations from an AnnData file, a block at a time.

The `anndata` package loads every layer whole even in backed mode, so this reads the HDF5 layout itself:
the present one, and those from before anndata 0.8 and 0.7.
"""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..validation import listing
from .atomic import PathLike, as_path
from .excel import optional
from .names import Matcher, key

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

    def values(self, genes: list[int], n_genes: int) -> np.ndarray:
        """Return the `n x len(genes)` values of the genes at these positions."""
        matrix, n = self._matrix, len(self.cells)
        if n * len(genes) > MAX_VALUES:
            raise InputError(f"that is more than the limit of {MAX_VALUES:,} values. Name fewer variables.")
        dense = hasattr(matrix, "dtype")
        shape = matrix.shape if dense else matrix.attrs.get("shape", matrix.attrs.get("h5sparse_shape"))
        if tuple(shape) != (n, n_genes):
            raise InputError(f"its matrix has the shape {listing(map(int, shape))}, not {n}, {n_genes}.")
        result = np.zeros((n, len(genes)))
        if dense:
            step = max(1, _BLOCK // max(n_genes, 1))
            for start in range(0, n, step):
                result[start : start + step] = matrix[start : start + step][:, genes]
            return result
        pointers = _whole(matrix["indptr"]).astype(np.int64)
        if _text(matrix.attrs.get("encoding-type", matrix.attrs.get("h5sparse_format"))).startswith("csc"):
            for k, gene in enumerate(genes):
                span = slice(pointers[gene], pointers[gene + 1])
                np.add.at(result[:, k], matrix["indices"][span], matrix["data"][span])
            return result
        slot = np.full(n_genes, -1)
        slot[genes] = np.arange(len(genes))
        for start in range(0, min(pointers[-1], n * n_genes), _BLOCK):
            span = slice(start, min(start + _BLOCK, pointers[-1]))
            slots = slot[matrix["indices"][span]]
            kept = np.flatnonzero(slots >= 0)
            rows = np.searchsorted(pointers, start + kept, side="right") - 1
            np.add.at(result, (rows, slots[kept]), matrix["data"][span][kept])
        return result

    def frame(self, variables: Matcher | None, expected: Collection[str] = ()) -> pd.DataFrame:
        """Return the samples by variable, which may be a gene or an annotation. With None, `expected` is of `genes`."""
        names = self.genes(variables.by_key if variables else expected)
        known = variables or Matcher("gene", dict.fromkeys(names))
        found = known.locate(names, "gene")
        result = pd.DataFrame(self.values(list(found.values()), len(names)), columns=list(found), copy=False)
        for name, position in known.locate(self.annotations).items():
            if name not in found:
                result[name] = [float(cell or "nan") for cell in self.column(self.annotations[position])]
        for row, k in np.argwhere(np.isinf(result.to_numpy()))[:1]:
            raise InputError(f"cell {self.cells[row]!r}, gene {result.columns[k]!r}: the value is infinite.")
        return result[[name for name in known.names if name in result]]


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
