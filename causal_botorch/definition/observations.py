"""Samples by name, as a user holds them, turned into numbers by position."""

import datetime
import math
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .. import validation
from ..errors import InputError
from ..validation import Names
from .levers import Levers


@dataclass(frozen=True)
class Observation:
    """The result of one experiment.

    Attributes:
        setting: The `d` values of the levers.
        rows: `n x p` measurements. NaN is a missing value.
        n_samples: How many samples each row is the mean of.
        block: The plate or day whose offset the rows share.
        sem: For a single row, its `p` standard errors, with NaN where one is not known. None if none is.
    """

    setting: Tensor
    rows: Tensor
    n_samples: int
    block: Hashable = None
    sem: Tensor | None = None

    @classmethod
    def empty(cls, levers: Levers) -> "Observation":
        return cls(levers.row({}), torch.empty(0, len(levers.variables), dtype=torch.float64), 1)

    @property
    def size(self) -> int:
        """How many samples the rows stand for."""
        return self.rows.shape[0] * self.n_samples

    def thinned(self, most: int) -> "Observation":
        """With at most so many rows, evenly spaced."""
        return (
            self if self.rows.shape[0] <= most else replace(self, rows=self.rows[:: math.ceil(len(self.rows) / most)])
        )


@dataclass(frozen=True)
class Failure:
    """An experiment that gave no result, with the `d` values of its levers and its block."""

    setting: Tensor
    block: Hashable = None


Run = Observation | Failure


def block_name(block: Any) -> Hashable:
    """Checked, and of one type where values are equal. A date becomes its text, which is what a file gives back."""
    if not isinstance(block, Hashable) or isinstance(block, Tensor) or (block is not None and pd.isna(block) is True):
        raise InputError(f"block must be a name, such as a plate's, or None, got {block!r}.")
    if isinstance(block, tuple):
        return tuple(part if pd.isna(part) is True else block_name(part) for part in block)
    if isinstance(block, datetime.date | np.datetime64):
        return str(pd.Timestamp(block)).removesuffix(" 00:00:00")
    if isinstance(block, datetime.timedelta | np.timedelta64):
        return str(pd.Timedelta(block))
    if isinstance(block, datetime.time | pd.Period | pd.Interval):
        return str(block)
    block = block.item() if isinstance(block, np.generic) else block
    return int(block) if isinstance(block, float) and block.is_integer() else block


def blocks_of(observations: Iterable[Observation]) -> list[Hashable]:
    """The different blocks, in an order that does not depend on the observations'. None is one of them."""
    return sorted({seen.block for seen in observations}, key=repr)


def stacked(observations: list[Observation]) -> tuple[Tensor, Tensor, Tensor]:
    """The `n x d` settings, `n x p` rows and `n` sample counts of some observations."""
    first, sizes = observations[0], [seen.rows.shape[0] for seen in observations]
    counts = torch.from_numpy(np.repeat([float(seen.n_samples) for seen in observations], sizes))
    if len(observations) == 1:
        # One observation may be a million rows, and needs no copy.
        return first.setting.expand(sizes[0], -1), first.rows, counts
    X = torch.stack([seen.setting for seen in observations]).repeat_interleave(torch.tensor(sizes), 0)
    return X, torch.cat([seen.rows for seen in observations]), counts


def checked_rows(
    levers: Levers, X: Any, Y: Any, n_samples: Any, device: torch.device, prefix: str = ""
) -> tuple[Tensor, Tensor, Tensor]:
    """A model's `batch x n x d` settings, `batch x n x p` rows and `n` counts. `prefix` starts the arguments' names."""
    x, y = f"{prefix}X", f"{prefix}Y"
    X = levers.check(x, X).to(device)
    Y = validation.tensor(y, levers.variables.columns(Y), allow_nan=True).to(device)
    n, p = X.shape[-2], len(levers.variables)
    if Y.shape[-2:] != (n, p):
        raise InputError(
            f"{y} must have shape {n} x {p}, a row for each row of {x} and a column per variable, got {tuple(Y.shape)}."
        )
    batch = validation.broadcast(x, X.shape[:-2], y, Y.shape[:-2])
    weights = validation.tensor("n_samples", n_samples).to(device)
    counts = weights.numpy(force=True)
    if weights.shape not in ((), (n,)) or (counts < 1).any() or (counts % 1).any():
        raise InputError(f"n_samples must be a positive whole number, or one for each row, got {n_samples!r}.")
    return X.expand(*batch, -1, -1), Y.expand(*batch, -1, -1), weights.expand(n)


def training_rows(levers: Levers, train_X: Any, train_Y: Any) -> tuple[Tensor, Tensor, Tensor]:
    """As `checked_rows`, for the data that a model is built with, which may be left out."""
    if (train_X is None) != (train_Y is None):
        raise InputError("Give both train_X and train_Y, or neither.")
    device = train_Y.device if isinstance(train_Y, Tensor) else torch.empty(0).device
    if train_X is None:
        train_X, train_Y = torch.empty(0, len(levers)), torch.empty(0, len(levers.variables))
    return checked_rows(levers, train_X, train_Y, 1, device, "train_")


def index_of(names: Names) -> pd.Index:
    """Names as a table's index. A name that is a tuple stays one name."""
    return pd.Index(list(names), name=names.kind, tupleize_cols=False)


def standard_errors(variables: Names, sem: Any) -> Tensor | None:
    """Read `{variable: standard error}` as `p` numbers, with NaN for the others. Returns None if there are none."""
    if sem is None:
        return None
    errors = variables.vector("sem", sem, default=math.nan, allow_nan=True)
    if (errors < 0).any():
        position = int((errors < 0).nonzero()[0])
        raise InputError(f"sem must not be negative, got {errors[position]:g} for {variables[position]!r}.")
    return None if errors.isnan().all() else errors


def sample_rows(variables: Names, samples: Any, optional: Collection[Hashable] = ()) -> Tensor:
    """Read a DataFrame, a dict of columns, one sample by name, or an array in order, as `n x p` numbers.

    Columns that are not variables are ignored. NaN and None are missing values. A table needs no column for the
    `optional` variables.
    """
    if isinstance(samples, Tensor | np.ndarray):
        rows = validation.tensor("samples", samples, allow_nan=True).detach().to("cpu", copy=True)
        if rows.dim() not in (1, 2) or rows.shape[-1] != len(variables):
            raise InputError(f"samples must have shape n x {len(variables)}, got {tuple(rows.shape)}.")
        rows = rows.reshape(-1, len(variables))
    else:
        rows = torch.from_numpy(_numbers(variables, _columns(variables, _with_columns(samples, optional))))
    if not len(rows):
        raise InputError("samples has no rows.")
    return rows


def columns_among(names: Names, samples: Any, what: str = "samples") -> Names:
    """Those of some names for which a table of samples has a column."""
    found = sorted({i for column in _frame(samples).columns if (i := names.find(column)) is not None})
    if not found:
        raise InputError(f"{what} has no column for any of {validation.listing(names)}.")
    return Names(names.kind, [names[i] for i in found])


def _frame(samples: Any) -> pd.DataFrame:
    if isinstance(samples, pd.DataFrame):
        return samples
    if isinstance(samples, pd.Series):
        return samples.to_frame().T
    if isinstance(samples, Mapping) and all(np.ndim(value) == 0 for value in samples.values()):
        samples = [samples]
    if isinstance(samples, Mapping) or (isinstance(samples, list) and all(isinstance(row, Mapping) for row in samples)):
        try:
            return pd.DataFrame(samples)
        except ValueError as error:
            raise InputError(f"samples is not a table: {error}.") from None
    raise InputError(f"samples must be a DataFrame with a column for each variable, got {type(samples).__name__}.")


def _with_columns(samples: Any, names: Collection[Hashable]) -> pd.DataFrame:
    """The samples as a table, with a column of missing values for each of these names that it lacks."""
    frame = _frame(samples)
    if not names:
        return frame
    present = Names("column", frame.columns)
    absent = Names("column", [name for name in names if present.find(name) is None])
    return pd.concat([frame, pd.DataFrame(math.nan, index=frame.index, columns=index_of(absent))], axis=1)


def _columns(variables: Names, frame: pd.DataFrame) -> pd.DataFrame:
    columns = frame.columns.tolist()
    if columns == list(variables.names):
        return frame
    places: dict[int, int] = {}
    for place, column in enumerate(columns):
        if (index := variables.find(column)) is not None and places.setdefault(index, place) != place:
            raise InputError(f"samples has two columns for the variable {variables[index]!r}.")
    if absent := [name for index, name in enumerate(variables) if index not in places]:
        close = validation.near_match(absent[0], (column for column in columns if variables.find(column) is None))
        hint = "Use NaN for what was not measured." if close is None else f"Is {close!r} meant to be {absent[0]!r}?"
        raise InputError(f"samples has no column for the variable {validation.listing(absent)}. {hint}")
    return frame.iloc[:, [places[index] for index in range(len(variables))]]


def _numbers(variables: Names, frame: pd.DataFrame) -> np.ndarray:
    values = frame.to_numpy()
    if values.dtype.kind in "biuf" and not np.isinf(values).any():
        return np.array(values, dtype=np.float64, order="C")
    result = np.empty(values.shape)
    for j, name in enumerate(variables):
        column = frame.iloc[:, j]
        if column.dtype.kind in "biuf":
            result[:, j] = column.to_numpy(dtype=np.float64, na_value=np.nan)
            if not np.isinf(result[:, j]).any():
                continue
        result[:, j] = [
            math.nan
            if cell is pd.NA
            else validation.number(f"The value of {name!r} in row {row!r} of samples", cell, allow_nan=True)
            for row, cell in column.items()
        ]
    return result
