"""Write a file whole or not at all."""

import hashlib
import os
import platform
import secrets
import stat
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from .errors import InputError

PathLike = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    """Return `path` with a leading `~` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, got {type(path).__name__}.")
    return Path(os.path.expanduser(path))


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield an empty temporary file beside `path`, with the same suffix, and then move it into place.

    If the block raises, `path` is untouched and the temporary file is removed. That of a killed process goes at the
    next write of `path`. An existing file keeps its permissions, and a symbolic link points at the new contents.
    """
    final = Path(os.path.realpath(as_path(path)))
    # The name says whose file it is and which process wrote it, so that a later save can clear it away.
    stem = "." + hashlib.sha256(os.fsencode(final.name)).hexdigest()[:8]
    temporary = final.parent / f"{stem}-{_machine()}-{os.getpid()}-{secrets.token_hex(4)}{as_path(path).suffix}"
    try:
        if not final.parent.is_dir():
            raise InputError(f"Cannot write {path}: the folder {final.parent} does not exist.")
        if final.exists() and not final.is_file():
            raise InputError(f"Cannot write {path}: it is a folder or a device, not a file.")
        mode = stat.S_IMODE(final.stat().st_mode) if final.exists() else None
        if mode is not None and not os.access(final, os.W_OK):
            raise InputError(f"Cannot write {path}: it is read-only.")
        for left in final.parent.glob(f"{stem}-*"):
            with suppress(OSError, ValueError, OverflowError):
                if _is_abandoned(left):
                    left.unlink()
        # A private file stays private while it is written; a new one follows the umask.
        temporary.touch(0o666 if mode is None else 0o600, exist_ok=False)
        try:
            yield temporary
            _flush(temporary, os.O_RDWR)
            if mode is not None:
                temporary.chmod(mode)
            temporary.replace(final)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
    with suppress(OSError):  # Windows and some network drives cannot flush a folder.
        _flush(final.parent, os.O_RDONLY)


@contextmanager
def locked(path: PathLike) -> Iterator[None]:
    """Make other writers of this file who ask for the lock wait, where the system has locks.

    The lock is on the folder, since the file itself is replaced. It ends with its process, and leaves nothing behind.
    """
    with ExitStack() as stack:
        with suppress(ImportError, OSError):
            import fcntl

            descriptor = os.open(Path(os.path.realpath(as_path(path))).parent, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


def _machine() -> str:
    return hashlib.sha256(platform.node().encode()).hexdigest()[:6]


def _is_abandoned(temporary: Path) -> bool:
    """Whether its process has ended. Where that cannot be asked, whether it has not been written for an hour."""
    _, machine, process, _ = temporary.name.split("-", 3)
    # On Windows, any signal would end the process.
    if machine == _machine() and os.name == "posix":
        try:
            os.kill(int(process), 0)
        except ProcessLookupError:
            return True
    return time.time() - temporary.stat().st_mtime > 3600


def _flush(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
