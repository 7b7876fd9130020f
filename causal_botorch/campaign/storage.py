"""A campaign as JSON: its problem, its method, its seed and its data."""

import json
from collections import Counter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import validation
from ..acquisition import table
from ..definition.dataset import Dataset
from ..definition.observations import Failure, Observation, Run, block_name, standard_errors
from ..errors import InputError, prefixed
from .codec import FORMAT_VERSION, check_version, decode, encode, require_storable, text
from .intake import Intake
from .plan import Plan
from .problem import Problem

KIND = "causal_botorch campaign"


def _plain(values: Tensor) -> Any:
    """Nested lists with None for NaN, which strict JSON lacks."""
    return np.where(values.isnan().numpy(), None, values.numpy()).tolist()  # type: ignore[call-overload]


def _columns(dataset: Dataset) -> dict[str, Any]:
    """What the numbers of the data mean. It is stored beside the problem, so that an edit of that cannot change it."""
    return {
        "levers": [text(name) for name in dataset.levers],
        "variables": [text(name) for name in dataset.variables],
        "options": [[text(name), *map(text, options)] for name, options in dataset.options.items()],
    }


def dumps(plan: Plan) -> bytes:
    """The content of a file. Raises an `InputError` if something cannot be stored."""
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
    failures = [(place, run) for place, run in enumerate(plan.dataset.runs) if isinstance(run, Failure)]
    content = {
        "kind": KIND,
        "version": FORMAT_VERSION,
        "problem": encode(plan.problem, lost),
        "acquisition": table.name_of(plan.acquisition),
        "prior": encode(plan.factory.prior, lost),
        "seed": plan.seed,
        **_columns(plan.dataset),
        "observations": observations,
        "failures": [run.setting.tolist() for _, run in failures],
        "failure_places": [{"place": place, "block": encode(run.block, lost)} for place, run in failures],
    }
    require_storable(plan.acquisition, plan.problem.mechanisms, lost)
    return json.dumps(content, allow_nan=False).encode()


def loads(data: bytes, name: str) -> Plan:
    """Read what `dumps` wrote. Every part is checked again, as if a user had given it. `name` is for the errors."""
    try:
        content = json.loads(data, object_pairs_hook=_without_repeats)
    except InputError as error:
        raise InputError(f"{name} cannot be opened. {error}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not a saved campaign: it is not whole JSON ({error}).") from None
    if not isinstance(content, dict) or content.get("kind") != KIND:
        raise InputError(f"{name} is not a saved campaign. An Ax experiment opens with Client.load_from_json_file.")
    check_version(name, content.get("version"))
    try:
        return _plan_of(content)
    except InputError as error:
        raise InputError(f"{name} cannot be opened. {error}") from None
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError, RecursionError) as error:
        raise InputError(f"The campaign in {name} is damaged: {error!r}.") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """JSON keeps only the last of two entries with one key, such as two lists of runs after a merge by hand."""
    result = dict(pairs)
    if len(result) < len(pairs):
        raise InputError(f"It has {Counter(key for key, _ in pairs).most_common(1)[0][0]!r} twice.")
    return result


def _plan_of(content: dict[str, Any]) -> Plan:
    problem = decode(content["problem"])
    if not isinstance(problem, Problem):
        raise TypeError("it has no problem")
    seed = validation.whole("seed", content["seed"], least=0)
    plan = Plan.of(problem, content["acquisition"], decode(content["prior"]), seed)
    columns = _columns(plan.dataset)
    # Version 3 has no options.
    if any(({"options": columns["options"]} | content)[key] != names for key, names in columns.items()):
        raise ValueError("its data have other columns or options than its problem")

    observations, failures = (_entries(content, key) for key in ("observations", "failures"))
    intake = Intake(plan)
    for number, entry in enumerate(observations):
        with prefixed(f"Observation {number} is bad. "):
            intake.add_run(_observation(plan, entry))
    # A failure with no place, as in version 3, comes last.
    places = _entries(content, "failure_places") if "failure_places" in content else []
    if len(places) != len(failures):
        places = [{"place": len(observations) + number, "block": None} for number in range(len(failures))]
    for number, (values, entry) in enumerate(zip(failures, places, strict=True)):
        with prefixed(f"Failure {number} is bad. "):
            intake.add_failure(_setting(plan, values), decode(entry["block"]))
            intake.runs.insert(validation.whole("Its place", entry["place"], least=0), intake.runs.pop())
    return plan.extended(intake.runs)


def _entries(content: dict[str, Any], key: str) -> list[Any]:
    if not isinstance(entries := content[key], list):
        raise TypeError(f"its {key} are no list")
    return entries


def _numbers(what: str, rows: Any, width: int) -> Tensor:
    """An `n x width` table, with NaN for null. NumPy alone would take text and flags for numbers."""
    if not rows or any(not isinstance(row, list) or len(row) != width for row in rows):
        raise ValueError(f"{what} does not have {width} values")
    if not {type(value) for row in rows for value in row} <= {int, float, type(None)}:
        raise ValueError(f"{what} has a value that is no number")
    return validation.tensor(what.capitalize(), torch.from_numpy(np.array(rows, dtype=float)), allow_nan=True)


def _setting(plan: Plan, values: Any) -> Tensor:
    levers = plan.indexed.levers
    return levers.check("A setting", _numbers("a setting", [values], len(levers)))[0]


def _observation(plan: Plan, entry: dict[str, Any]) -> Run:
    variables = plan.indexed.levers.variables
    rows = _numbers("a result", entry["rows"], len(variables))
    sem = None
    if entry["sem"] is not None:
        sem = standard_errors(variables, _numbers("a sem", [entry["sem"]], len(variables))[0])
        if len(rows) > 1:
            raise InputError("It has a sem, which only a single row can have.")
    count = validation.whole("n_samples", entry["n_samples"])
    return Observation(_setting(plan, entry["setting"]), rows, count, block_name(decode(entry["block"])), sem)
