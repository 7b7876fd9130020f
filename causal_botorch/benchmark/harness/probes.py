"""Measure memory, and whose code the time is spent in."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from time import perf_counter
from types import FrameType

from .task import Row


def peak_memory() -> Row:
    """The most memory that this process has held, imports included, where the system tells."""
    if (status := Path("/proc/self/status")).exists():
        # On Linux, getrusage would also count what the parent held.
        peaks = [line.split()[1] for line in status.read_text().splitlines() if line.startswith("VmHWM")]
        if peaks:
            return {"peak_mib": int(peaks[0]) / 2**10}
    if sys.platform == "win32":
        return {}
    import resource

    return {
        "peak_mib": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (20 if sys.platform == "darwin" else 10)
    }


@contextmanager
def timed(row: Row, name: str) -> Iterator[None]:
    """Put a block's seconds in `row[name]`."""
    start = perf_counter()
    yield
    row[name] = perf_counter() - start


def is_ours(frame: FrameType | None) -> bool:
    """Whether, of Ax and this package, this package is the nearer caller."""
    while frame is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package in ("ax", "causal_botorch"):
            return package != "ax"
        frame = frame.f_back
    return False


@contextmanager
def our_time(row: Row, name: str) -> Iterator[None]:
    """Put the seconds of a block that are not Ax's in `row[name]`, by looking at the stack every millisecond."""
    watched, done, interval = threading.get_ident(), threading.Event(), sys.getswitchinterval()
    row[name] = 0.0

    def watch() -> None:
        last = perf_counter()
        while not done.wait(1e-3):
            now = perf_counter()
            row[name] += (now - last) * is_ours(sys._current_frames()[watched])
            last = now

    watcher = threading.Thread(target=watch)
    sys.setswitchinterval(1e-4)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()
        sys.setswitchinterval(interval)
