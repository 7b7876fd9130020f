"""A campaign as one JSON file: its problem, its method, its seed and its data."""

import json
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import validation
from ..acquisition import table
from ..atomic import PathLike, as_path, replacing
from ..definition.observations import Observation, block_name
from ..errors import InputError
from .codec import FORMAT_VERSION, check_version, decode, encode, require_storable, text
from .plan import Plan
from .problem import Problem

_KIND = "causal_botorch campaign"


def _plain(values: Tensor) -> Any:
    """Nested lists with None for NaN, which strict JSON lacks."""
    return np.where(values.isnan().numpy(), None, values.numpy()).tolist()  # type: ignore[call-overload]


def save(plan: Plan, path: PathLike) -> None:
    """Write the file whole, or leave the previous one as it was."""
    lost: list[Any] = []
    observations = [
        {
            "setting": seen.setting.tolist(),
            "rows": _plain(seen.rows),
            "n_samples": seen.n_samples,
            "block": encode(seen.block, lost),
            "sem": None if seen.sem is None else _plain(seen.sem),
        }
        for seen in plan.dataset.observations
    ]
    content = {
        "kind": _KIND,
        "version": FORMAT_VERSION,
        "problem": encode(plan.problem, lost),
        "acquisition": table.name_of(plan.acquisition),
        "prior": encode(plan.factory.prior, lost),
        "seed": plan.seed,
        "levers": [text(name) for name in plan.dataset.levers],
        "variables": [text(name) for name in plan.dataset.variables],
        "observations": observations,
        "failures": [setting.tolist() for setting in plan.dataset.failures],
    }
    require_storable(plan.acquisition, plan.problem.mechanisms, lost)
    with replacing(path) as temporary:
        temporary.write_text(json.dumps(content, allow_nan=False), encoding="utf-8")


def load(path: PathLike) -> Plan:
    """Read what `save` wrote. Every part is checked again, as if a user had given it."""
    try:
        content = json.loads(as_path(path).read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a saved campaign: it is not whole JSON ({error}).") from None
    if not isinstance(content, dict) or content.get("kind") != _KIND:
        raise InputError(f"{path} is not a saved campaign. An Ax experiment opens with Client.load_from_json_file.")
    check_version(str(path), content.get("version"))
    try:
        return _plan_of(content)
    except InputError as error:
        raise InputError(f"{path} cannot be opened. {error}") from None
    except (AttributeError, KeyError, IndexError, TypeError, ValueError, RecursionError) as error:
        raise InputError(f"The campaign in {path} is damaged: {error!r}.") from None


def _plan_of(content: dict[str, Any]) -> Plan:
    problem = decode(content["problem"])
    if not isinstance(problem, Problem):
        raise TypeError("it has no problem")
    seed = validation.whole("seed", content["seed"], least=0)
    plan = Plan.of(problem, content["acquisition"], decode(content["prior"]), seed)
    levers = plan.indexed.levers
    if [content["levers"], content["variables"]] != [
        list(map(text, names)) for names in (levers.names, levers.variables)
    ]:
        raise ValueError("its data have other columns than its problem")

    def setting_of(values: Any) -> Tensor:
        return levers.check("A setting", [values])[0]

    def table_of(rows: Any) -> Tensor:
        values = validation.tensor("A result", torch.from_numpy(np.array(rows, dtype=float)), allow_nan=True)
        if values.dim() != 2 or values.shape[1] != len(levers.variables):
            raise ValueError("a result does not have a value for each variable")
        return values

    observations = [
        Observation(
            setting=setting_of(entry["setting"]),
            rows=table_of(entry["rows"]),
            n_samples=validation.whole("n_samples", entry["n_samples"]),
            block=block_name(decode(entry["block"])),
            sem=None if entry["sem"] is None else table_of([entry["sem"]])[0],
        )
        for entry in content["observations"]
    ]
    return plan.extended(observations, [setting_of(values) for values in content["failures"]])
