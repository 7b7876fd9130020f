"""Write all of a command's files or none, and never over one of its inputs."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from ..atomic import replacing
from ..errors import InputError
from ..io.paths import is_same_file


class _Rehearsal(Exception):
    """Leaves `replacing` with nothing changed."""


def check_outputs(
    outputs: Mapping[str, tuple[Path | None, tuple[str, ...]]], inputs: Sequence[tuple[str, Path | None]]
) -> None:
    """Refuse, before any work, what could not or must not be written.

    Args:
        outputs: By option, the path and the suffixes that it may have.
        inputs: Each with its option.
    """
    taken = [(option, path) for option, path in inputs if path is not None]
    if (graph := dict(inputs).get("--graph")) is not None:
        taken += [("--graph", graph / name) for name in ("edges.csv", "nodes.csv")]
    for option, (path, suffixes) in outputs.items():
        if path is None:
            continue
        for other, used in taken:
            if is_same_file(path, used):
                raise InputError(f"{option} {path} is the same file as {other} {used}. Choose another name.")
        if path.suffix.lower() not in suffixes:
            raise InputError(f"{option} {path}: the name must end in {' or '.join(suffixes)}.")
        with suppress(_Rehearsal), replacing(path):
            raise _Rehearsal
        taken.append((option, path))


def write_all(writers: Mapping[Path, Callable[[Path], object]]) -> None:
    """Give each writer a temporary file, and move them into place once all have succeeded."""
    with ExitStack() as stack:
        for path, write in writers.items():
            temporary = stack.enter_context(replacing(path))
            try:
                write(temporary)
            except InputError as error:
                raise InputError(str(error).replace(str(temporary), str(path))) from None
