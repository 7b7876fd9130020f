"""Raw samples in a trial's `run_metadata`, where Ax's storage keeps floats exactly. Metrics it rounds."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..definition.levers import Levers
from ..definition.observations import sample_rows
from ..errors import InputError
from ..problem import Problem, Resolved
from ..validation import Names
from .codec import check_version, text

KEY = "causal_botorch"
# The format in which this record last changed.
_VERSION = 1


@dataclass(frozen=True)
class Stored:
    """The `n x p` samples of one arm, and its `d` doses where the arm's parameters cannot express them."""

    rows: Tensor
    setting: Tensor | None = None


def samples_metadata(problem: Problem, samples: Any) -> dict[str, Any]:
    """What an `IRunner.run_trial` returns, alone or among its own keys, to hand over a trial's raw samples.

    Example:
        >>> def run_trial(self, trial_index, parameterization):
        ...     return {"plate": 7, **samples_metadata(problem, run_experiment(parameterization))}
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, got {type(problem).__name__}.")
    levers = Resolved(problem).levers
    return write(levers, {None: Stored(sample_rows(levers.variables, samples))})


def write(levers: Levers, arms: dict[str | None, Stored]) -> dict[str, Any]:
    """The metadata for samples by arm name. None stands for a trial's only arm."""
    entries = []
    for arm, stored in arms.items():
        # Strict JSON has no NaN.
        rows = np.where(stored.rows.isnan().numpy(), None, stored.rows.numpy()).tolist()  # type: ignore[call-overload]
        entries.append({"arm": arm, "rows": rows})
        if stored.setting is not None:
            doses = levers.setting(stored.setting, sparse=True)
            entries[-1]["setting"] = [[text(name), dose] for name, dose in doses.items()]
    return {KEY: {"version": _VERSION, "variables": [text(name) for name in levers.variables], "arms": entries}}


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
            arms[arm["arm"]] = Stored(torch.from_numpy(rows), setting)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{what}, in run_metadata[{KEY!r}], are damaged: {error!r}.") from None
    return arms
