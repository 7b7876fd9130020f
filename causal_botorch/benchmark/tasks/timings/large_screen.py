"""The time and memory of the whole command on a large screen."""

import json
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from ....io.tables.excel import optional
from ...harness.probes import Row, cpu_timed, timed_command

_PROGRAMMES, _ROWS_AT_ONCE, _SVD_ROWS = 10, 5000, 10_000


def write_screen(folder: Path, rng: np.random.Generator, cells: int, genes: int, knockouts: int) -> np.ndarray:
    """Write `screen.h5ad` and `target.csv`, and return up to 10,000 control cells.

    The values are log Poisson counts that vary along a few programmes, and a quarter of the cells are controls. A
    knock-out lowers its own gene and moves the programmes. The target is the mean of 200 more cells of the first.
    """
    h5py, names = optional("h5py", "anndata"), [f"g{i}" for i in range(genes)]
    level, loadings = rng.normal(0.5, 0.7, genes), rng.normal(0, 0.1, (_PROGRAMMES, genes))
    effects = np.vstack([np.zeros(genes), rng.normal(0, 0.5, (knockouts, _PROGRAMMES)) @ loadings])
    effects[np.arange(knockouts) + 1, np.arange(knockouts)] -= rng.uniform(0.5, 3, knockouts)

    def measured(codes: np.ndarray) -> np.ndarray:
        rates = np.exp(level + effects[codes] + rng.normal(size=(len(codes), _PROGRAMMES)) @ loadings)
        return np.log1p(rng.poisson(rates), dtype=np.float32)

    codes = rng.permutation(np.append(np.zeros(cells // 4, int), 1 + np.arange(cells - cells // 4) % knockouts))
    controls: list[np.ndarray] = []
    with h5py.File(folder / "screen.h5ad", "w") as file:
        matrix = file.create_dataset("X", (cells, genes), np.float32)
        for start in range(0, cells, _ROWS_AT_ONCE):
            span = slice(start, start + _ROWS_AT_ONCE)
            matrix[span] = values = measured(codes[span])
            controls += [values[codes[span] == 0]] * (sum(map(len, controls)) < _SVD_ROWS)
        for frame, index, columns in (("obs", [f"c{i}" for i in range(cells)], ["condition"]), ("var", names, [])):
            file[f"{frame}/index"] = np.array(index, dtype="S")
            file[frame].attrs.update({"_index": "index", "column-order": np.array(columns, dtype="S9")})
        file["obs/condition/codes"] = codes
        file["obs/condition/categories"] = np.array(["control", *names[:knockouts]], dtype="S")
    pd.DataFrame(measured(np.ones(200, int)), columns=names).to_csv(folder / "target.csv", index=False)
    return np.vstack(controls)[:_SVD_ROWS].astype(float)


def time_command(rng: np.random.Generator, cells: int, genes: int, knockouts: int) -> Row:
    """The CPU seconds of `suggest` for a batch of ten, imports included, beside those of one SVD of control cells."""
    with TemporaryDirectory() as name:
        folder = Path(name)
        controls = write_screen(folder, rng, cells, genes, knockouts)
        row: Row = {}
        with cpu_timed(row, "svd_seconds"):
            np.linalg.svd(controls, full_matrices=False)
        files = ["--data", str(folder / "screen.h5ad"), "--target", str(folder / "target.csv")]
        used, printed = timed_command("suggest", *files, "--knockouts", "--batch", "10", "--seed", "0", "--json")
    result = json.loads(printed)
    row["times_svd"] = used["seconds"] / max(row["svd_seconds"], 1e-9)
    row["warnings"] = len(result["warnings"])
    row["hit"] = float(result["recommendation"]["setting"] == {"g0": 1})
    return used | row
