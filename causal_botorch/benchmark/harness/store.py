"""The folder of a run: its settings, and a file for each replication."""

import json
import platform
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

from ... import __version__, validation
from ...atomic import replacing
from ...errors import InputError
from .task import digest

FORMAT_VERSION = 1
KEY = ("case", "system", "method", "run")
FAILURE = (*KEY, "error", "traceback")
_PACKAGES = ("torch", "botorch", "gpytorch", "ax-platform", "numpy", "scipy", "pandas", "networkx")

Key = tuple[str, int, str, int]
Record = dict[str, Any]


def key_of(record: Record) -> Key:
    return record["case"], record["system"], record["method"], record["run"]


def stamped(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings with the format's version, the packages' and the kind of machine."""
    versions = {"python": platform.python_version(), "causal-botorch": __version__}
    versions |= {name: version(name) for name in _PACKAGES}
    machine = f"{platform.system()} {platform.machine()}"
    return {"format_version": FORMAT_VERSION, **settings, "versions": versions, "machine": machine}


def write_json(path: Path, content: Any, *, indent: int | None = 1) -> None:
    with replacing(path) as temporary:
        temporary.write_text(json.dumps(content, indent=indent, allow_nan=False) + "\n", encoding="utf-8")


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', error)}.") from error


def read_settings(folder: Path) -> dict[str, Any]:
    settings = read_json(folder / "settings.json")
    if not isinstance(settings, dict) or not isinstance(settings.get("format_version"), int) or "suite" not in settings:
        raise InputError(f"{folder / 'settings.json'} is not the settings of a benchmark.")
    if settings["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{folder} has format version {settings['format_version']}. Upgrade causal_botorch to open it."
        )
    return settings


def begin(folder: Path, settings: dict[str, Any]) -> dict[Key, Record]:
    """Start a run in an empty folder, or return what a run with the same settings has done there."""
    if (folder / "settings.json").exists():
        saved = read_settings(folder)
        if changes := [
            _change(name, saved.get(name), now) for name, now in settings.items() if _differs(name, saved, now)
        ]:
            raise InputError(f"{folder} holds a run with other settings: {'; '.join(changes)}. Use another folder.")
        if (folder / "results.csv").exists() and not (folder / "replications").exists():
            raise InputError(f"{folder} holds results without their replications, so it cannot be resumed.")
    elif folder.is_file() or (folder.is_dir() and any(not path.name.startswith(".") for path in folder.iterdir())):
        raise InputError(f"{folder} is neither an empty folder nor a benchmark's. Use another one.")
    else:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make the folder {folder}: {error.strerror}.") from error
        write_json(folder / "settings.json", settings)
    (folder / "replications").mkdir(exist_ok=True)
    return read_records(folder)


def _differs(name: str, saved: dict[str, Any], now: Any) -> bool:
    # The others follow from the rest, or do not decide the results. The order of methods decides the baseline.
    return name not in ("machine", "replications", "references") and json.dumps(saved.get(name)) != json.dumps(now)


def _change(name: str, before: Any, now: Any) -> str:
    if isinstance(before, dict):
        changed = [key for key in before | now if before.get(key) != now.get(key)]
        return f"the {name} differ in {validation.listing(changed) or 'their order'}"
    return f"{name} was {before!r}, and is now {now!r}"


def keep(folder: Path, record: Record) -> None:
    write_json(folder / "replications" / f"{digest(key_of(record))}.json", record, indent=None)


def read_records(folder: Path) -> dict[Key, Record]:
    # A name that starts with a dot is a write that was interrupted.
    records = (read_json(path) for path in (folder / "replications").glob("[!.]*.json"))
    return {key_of(record): record for record in records}


def tables(settings: dict[str, Any], records: Iterable[Record]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The results and the failures, in the suite's order."""
    cases, methods = list(settings["cases"]), list(settings["methods"])
    records = sorted(records, key=lambda r: (cases.index(r["case"]), r["system"], methods.index(r["method"]), r["run"]))
    rows = [{name: record[name] for name in KEY} | row for record in records for row in record.get("rows", ())]
    table = pd.DataFrame(rows) if rows else pd.DataFrame(columns=[*KEY, "step"])
    return table, pd.DataFrame([record for record in records if "error" in record], columns=list(FAILURE))
