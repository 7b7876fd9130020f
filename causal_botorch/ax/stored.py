"""Raw samples in a trial's `run_metadata`, where Ax's storage keeps floats exactly. Metrics it rounds."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import torch
from ax.core.base_trial import BaseTrial
from ax.core.data import DataRow
from torch import Tensor

from ..campaign.codec import check_version, decode, encode, text
from ..campaign.problem import Problem
from ..definition.levers import Levers
from ..definition.observations import block_name, columns_among, sample_rows
from ..discovery.unknown import UnknownGraph
from ..errors import InputError
from ..validation import Names
from .goals import progression

KEY = "causal_botorch"
FORMULAS_KEY = "causal_botorch_formulas"
# A metric's value that a formula gave: the arm's name, the metric's, the progression or None, and the value.
WorkedOut = list[Any]
# The format in which this record last changed.
_VERSION = 2
# What pandas calls a column of numbers.
_NUMBERS = ("floating", "integer", "mixed-integer-float", "boolean")


@dataclass(frozen=True)
class Stored:
    """The `n x p` samples of one arm, and its `d` doses where its parameters cannot express them, and its block."""

    rows: Tensor
    setting: Tensor | None = None
    block: Hashable = None


def samples_metadata(
    problem: Problem | nx.DiGraph | UnknownGraph | None, samples: Any, *, block: Hashable = None
) -> dict[str, Any]:
    """Pack a trial's raw samples, for an `IRunner.run_trial` to return alone or among its own keys.

    Any `IMetric` goes on reporting, and the samples are used in place of its means.

    Args:
        problem: The `Problem` or the graph that the strategy was given. With None or an `UnknownGraph`, every column
            of numbers is kept.
        samples: A DataFrame with a row per sample, as in `Campaign.observe`.
        block: The plate or day, as in `Campaign.observe`.

    Returns:
        A dict of plain data, which Ax stores with the trial.

    Raises:
        InputError: If the samples do not fit the problem's variables.

    Example:
        >>> def run_trial(self, trial_index, parameterization):
        ...     return {"plate": 7, **cb.ax.samples_metadata(problem, run_experiment(parameterization))}
    """
    if isinstance(problem, nx.DiGraph):
        # Which nodes are parameters is not known here.
        variables = columns_among(Names("variable", problem), samples)
    elif isinstance(problem, Problem):
        variables = Names("variable", problem.variables)
    elif problem is None or isinstance(problem, UnknownGraph):
        variables = Names("variable", numeric_columns(samples))
        if not variables:
            raise InputError("samples must be a DataFrame with a column of numbers for each metric.")
    else:
        raise InputError(f"problem must be a Problem, a graph or None, got {type(problem).__name__}.")
    kept = Stored(sample_rows(variables, samples), block=storable_block(block))
    return write(Levers(variables), variables, {None: kept})


def numeric_columns(samples: Any) -> list[str]:
    """The names of the samples' columns that hold numbers. An array has none."""
    if isinstance(samples, list) and all(isinstance(row, Mapping) for row in samples):
        samples = pd.DataFrame(samples)
    columns = samples.items() if isinstance(samples, pd.DataFrame | pd.Series | Mapping) else ()
    return [text(name) for name, values in columns if pd.api.types.infer_dtype(np.atleast_1d(values)) in _NUMBERS]


def reordered(rows: Tensor, names: Sequence[str], wanted: Iterable[str]) -> Tensor:
    """The wanted columns of `n x k` samples with these `k` names. One that they lack is missing in every row."""
    place = {name: j for j, name in enumerate(names)}
    padded = torch.nn.functional.pad(rows, (0, 1), value=torch.nan)
    return padded[:, [place.get(name, len(names)) for name in wanted]].contiguous()


def storable_block(block: Any) -> Hashable:
    """A checked block's name."""
    lost: list[Any] = []
    encode(block := block_name(block), lost)
    if lost:
        raise InputError(f"The block {block!r} cannot be stored: its name must be text, a number or a tuple of them.")
    return block


def write(levers: Levers, variables: Names, arms: Mapping[Any, Stored]) -> dict[str, Any]:
    """The metadata for samples of these variables, by arm name. None stands for a trial's only arm."""
    entries = []
    for arm, stored in arms.items():
        # Strict JSON has no NaN.
        rows = np.where(stored.rows.isnan().numpy(), None, stored.rows.numpy()).tolist()  # type: ignore[call-overload]
        entries.append({"arm": arm, "rows": rows})
        if stored.block is not None:
            entries[-1]["block"] = encode(stored.block, [])
        if stored.setting is not None:
            doses = zip(levers.names, stored.setting.tolist(), strict=True)
            entries[-1]["setting"] = [[text(name), dose] for name, dose in doses if dose]
    return {KEY: {"version": _VERSION, "variables": [text(name) for name in variables], "arms": entries}}


def written(entry: Any) -> dict[str, float | None]:
    """By arm name, the distance that this package reported from the samples. None where it could not yet."""
    return dict(entry.get("distances", ()))


def with_written(entry: Any, distances: dict[str, float | None]) -> dict[str, Any]:
    """The metadata with these among its `written`."""
    return {KEY: entry | {"version": _VERSION, "distances": list(map(list, (written(entry) | distances).items()))}}


def worked_out(values: Iterable[WorkedOut], rows: Iterable[DataRow]) -> list[DataRow]:
    """Those of a trial's rows of data that hold one of these values."""
    known = {(arm, name, math.inf if step is None else step): value for arm, name, step, value in values}
    if not known:
        return []
    return [row for row in rows if is_same(row.mean, known.get((row.arm_name, row.metric_name, progression(row))))]


def is_same(reported: float, value: float | None) -> bool:
    """Whether a metric has this value, but for the rounding of Ax's storage."""
    return value is not None and math.isclose(reported, value, rel_tol=1e-9, abs_tol=1e-9)


def means(entry: Any) -> dict[str | None, dict[str, float]]:
    """By arm name, the mean of each variable that `run_metadata[KEY]` has. Damage is for `read` to report."""
    with suppress(KeyError, TypeError, ValueError):
        found = {arm["arm"]: _rows_of(entry, arm).nanmean(0).tolist() for arm in entry["arms"]}
        pairs = {arm: zip(entry["variables"], mean, strict=True) for arm, mean in found.items()}
        return {arm: {name: mean for name, mean in own if not math.isnan(mean)} for arm, own in pairs.items()}
    return {}


def _rows_of(entry: Any, arm: Any) -> Tensor:
    values = np.array(arm["rows"], dtype=np.float64)
    return torch.from_numpy(values.reshape(len(arm["rows"]), len(entry["variables"])))


def read(levers: Levers, trial: BaseTrial, variables: Iterable[Hashable] | None = None) -> dict[str | None, Stored]:
    """A trial's samples of the levers' variables, or of these, by arm name. One that was not stored is all missing."""
    if (entry := trial.run_metadata.get(KEY)) is None:
        return {}
    what = f"The stored samples of trial {trial.index}"
    wanted = [text(name) for name in variables or levers.variables]
    only_arm = trial.arms[0].name if len(trial.arms) == 1 else None
    try:
        check_version(f"The record of trial {trial.index}'s samples", entry["version"])
        arms = {}
        for arm in entry["arms"]:
            rows = reordered(_rows_of(entry, arm), entry["variables"], wanted)
            setting = None
            if "setting" in arm:
                setting = Names("lever", map(text, levers.names)).vector(what, dict(arm["setting"]), default=0.0)
            arms[arm["arm"] or only_arm] = Stored(rows, setting, decode(arm.get("block")))
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{what}, in run_metadata[{KEY!r}], are damaged: {error!r}.") from None
    return arms
