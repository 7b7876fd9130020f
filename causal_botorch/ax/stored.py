"""Raw samples in a trial's `run_metadata`, where Ax's storage keeps floats exactly. Metrics it rounds."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import networkx as nx
import numpy as np
import torch
from torch import Tensor

from ..campaign.codec import check_version, decode, encode, text
from ..campaign.problem import Problem
from ..definition.levers import Levers
from ..definition.observations import block_name, columns_among, sample_rows
from ..errors import InputError
from ..validation import Names

KEY = "causal_botorch"
# The format in which this record last changed.
_VERSION = 2


@dataclass(frozen=True)
class Stored:
    """The `n x p` samples of one arm, and its `d` doses where its parameters cannot express them, and its block."""

    rows: Tensor
    setting: Tensor | None = None
    block: Hashable = None


def samples_metadata(problem: Problem | nx.DiGraph, samples: Any, *, block: Hashable = None) -> dict[str, Any]:
    """Pack a trial's raw samples, for an `IRunner.run_trial` to return alone or among its own keys.

    Args:
        problem: The `Problem` or the graph that the strategy was given.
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
    else:
        raise InputError(f"problem must be a Problem or a graph, got {type(problem).__name__}.")
    return write(Levers(variables), {None: Stored(sample_rows(variables, samples), block=storable_block(block))})


def storable_block(block: Any) -> Hashable:
    """A checked block's name."""
    lost: list[Any] = []
    encode(block := block_name(block), lost)
    if lost:
        raise InputError(f"The block {block!r} cannot be stored: its name must be text, a number or a tuple of them.")
    return block


def write(levers: Levers, arms: dict[str | None, Stored]) -> dict[str, Any]:
    """The metadata for samples by arm name. None stands for a trial's only arm."""
    entries = []
    for arm, stored in arms.items():
        # Strict JSON has no NaN.
        rows = np.where(stored.rows.isnan().numpy(), None, stored.rows.numpy()).tolist()  # type: ignore[call-overload]
        entries.append({"arm": arm, "rows": rows})
        if stored.block is not None:
            entries[-1]["block"] = encode(stored.block, [])
        if stored.setting is not None:
            doses = levers.setting(stored.setting, sparse=True)
            entries[-1]["setting"] = [[text(name), dose] for name, dose in doses.items()]
    return {KEY: {"version": _VERSION, "variables": [text(name) for name in levers.variables], "arms": entries}}


def written(entry: Any) -> dict[str, float | None]:
    """By arm name, the distance that this package reported from the samples. None where it could not yet."""
    return dict(entry.get("distances", ()))


def with_written(entry: Any, distances: dict[str, float | None]) -> dict[str, Any]:
    """The metadata with these among its `written`."""
    return {KEY: entry | {"version": _VERSION, "distances": list(map(list, (written(entry) | distances).items()))}}


def measured(entry: Any) -> set[str]:
    """The variables of which `run_metadata[KEY]` has a value. Damage is for `read` to report."""
    with suppress(KeyError, TypeError, ValueError):
        rows = [row for arm in entry["arms"] for row in arm["rows"]]
        return {name for name, *values in zip(entry["variables"], *rows, strict=True) if set(values) != {None}}
    return set()


def read(levers: Levers, index: int, entry: Any) -> dict[str | None, Stored]:
    """The samples by arm name in `run_metadata[KEY]`. A variable that was not stored is missing in every row."""
    if entry is None:
        return {}
    what = f"The stored samples of trial {index}"
    try:
        check_version(f"The record of trial {index}'s samples", entry["version"])
        place = {name: j for j, name in enumerate(entry["variables"])}
        columns = [place.get(text(name), len(place)) for name in levers.variables]
        arms = {}
        for arm in entry["arms"]:
            values = np.array(arm["rows"], dtype=np.float64).reshape(len(arm["rows"]), len(place))
            rows = np.ascontiguousarray(np.c_[values, np.full(len(values), np.nan)][:, columns])
            setting = None
            if "setting" in arm:
                setting = Names("lever", map(text, levers.names)).vector(what, dict(arm["setting"]), default=0.0)
            arms[arm["arm"]] = Stored(torch.from_numpy(rows), setting, decode(arm.get("block")))
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{what}, in run_metadata[{KEY!r}], are damaged: {error!r}.") from None
    return arms
