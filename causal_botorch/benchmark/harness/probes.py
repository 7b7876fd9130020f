"""Measure time, memory, and whose code the time is spent in."""

import json
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from time import perf_counter, process_time
from types import FrameType

from ...errors import CausalBotorchError

# Measures by name.
Row = dict[str, float]
# The command, which then tells its peak memory.
_PROGRAM = f"""
import json, sys
from causal_botorch.cli import main
try:
    main(sys.argv[1:])
finally:
    from {__name__} import peak_memory
    print(json.dumps(peak_memory()), file=sys.stderr)
"""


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
def timed(row: Row, name: str, clock: Callable[[], float] = perf_counter) -> Iterator[None]:
    """Add a block's seconds to `row[name]`."""
    start = clock()
    yield
    row[name] = row.get(name, 0.0) + clock() - start


cpu_timed = partial(timed, clock=process_time)


def timed_command(*arguments: str) -> tuple[Row, bytes]:
    """Run the command in a new process: its CPU seconds and peak memory, imports included, and what it printed."""
    before, start = os.times(), perf_counter()
    run = subprocess.run([sys.executable, "-c", _PROGRAM, *arguments], capture_output=True, check=False)
    after, elapsed = os.times(), perf_counter() - start
    if run.returncode:
        raise CausalBotorchError(f"The command failed: {run.stderr.decode(errors='replace')}")
    # Windows does not count a child's CPU time.
    seconds = sum(after[2:4]) - sum(before[2:4]) or elapsed
    return {"seconds": seconds} | json.loads(run.stderr.splitlines()[-1]), run.stdout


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
