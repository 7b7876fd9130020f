"""A campaign's file, which several people may load and save, without one of them undoing the runs of another."""

import hashlib
import os
import shutil
from collections import Counter
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import NamedTuple

from ..atomic import PathLike, as_path, locked, replacing
from ..definition.observations import Observation, Run
from ..errors import InputError
from . import storage
from .plan import Plan


class Seen(NamedTuple):
    """A file as a campaign last read or wrote it: a hash of its content, and how many of its first runs were there."""

    digest: bytes
    n_runs: int

    @classmethod
    def of(cls, data: bytes, plan: Plan) -> "Seen":
        return cls(hashlib.sha256(data).digest(), len(plan.dataset.runs))


def resolved(path: PathLike) -> Path:
    """The same for every way to name one file."""
    return Path(os.path.realpath(as_path(path)))


def load(path: PathLike) -> tuple[Plan, Seen]:
    """Read a saved campaign."""
    data = _read(path)
    plan = storage.loads(data, str(path))
    return plan, Seen.of(data, plan)


def _read(path: PathLike) -> bytes:
    try:
        return as_path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def save(plan: Plan, path: PathLike, seen: Seen | None, overwrite: bool) -> tuple[Seen, list[str]]:
    """Write the file whole, or leave the previous one as it was. Also returns the warnings.

    Args:
        plan: What to write.
        path: The file.
        seen: What the campaign last knew of it, or None if it never read or wrote it.
        overwrite: Whether to disregard what it holds now.
    """
    data = storage.dumps(plan)
    warnings = []
    with locked(path), replacing(path) as temporary:
        temporary.write_bytes(data)
        if not overwrite and as_path(path).exists() and (loss := _loss(plan, path, seen)):
            copy = f"{os.fspath(path)}.bak"
            with replacing(copy) as kept:
                shutil.copy(as_path(path), kept)
            warnings.append(
                f"{path} {loss}, and was replaced. It is kept as {copy}. Pass overwrite=True if that is meant."
            )
    return Seen.of(data, plan), warnings


def _loss(plan: Plan, path: PathLike, seen: Seen | None) -> str | None:
    """What replacing the file would lose, if anything. Raises an `InputError` if that is a change since `seen`."""
    data = _read(path)
    if (seen is not None and hashlib.sha256(data).digest() == seen.digest) or storage.KIND.encode() not in data:
        return None
    try:
        theirs = _counted(storage.loads(data, str(path)).dataset.runs)
    except InputError:
        return "held a campaign that cannot be opened"
    added = (theirs - _counted(plan.dataset.runs)).total()
    if seen is None:
        return f"had runs that this campaign lacks ({added:,})" if added else None
    dropped = (_counted(plan.dataset.runs[: seen.n_runs]) - theirs).total()
    if added or dropped:
        raise InputError(
            f"{path} was not saved, since its runs have changed since this campaign loaded or saved it: {added:,} are "
            f"new, and {dropped:,} are gone. Load it again, and pass this campaign's later rows of table() to its "
            "observe_table. Or pass overwrite=True, which undoes those changes."
        )
    return None


def _counted(runs: Sequence[Run]) -> Counter[Hashable]:
    """How often each run is there. Single precision disregards the last digits, which a CSV file may have changed."""

    def key(run: Run) -> Hashable:
        if not isinstance(run, Observation):
            return (run.setting.float() + 0.0).numpy().tobytes()
        numbers = [run.setting, run.rows, *([] if run.sem is None else [run.sem])]
        return (
            *((part.float().nan_to_num(-1e38) + 0.0).numpy().tobytes() for part in numbers),
            run.n_samples,
            str(run.block),
        )

    return Counter(map(key, runs))
