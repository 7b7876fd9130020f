"""Run a suite's replications, on any number of workers, and keep each as it finishes."""

import logging
import random
import threading
import traceback
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from typing import Any

import joblib
import numpy as np
import torch
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn
from threadpoolctl import threadpool_limits

from ... import validation
from ...atomic import PathLike, as_path
from ...errors import CausalBotorchWarning, InputError
from ...seeding import seeded_globally
from . import store
from .results import Results, write
from .suite import Suite, as_task, methods_for, settings_of
from .task import Streams, Task

# The global generators belong to the process, so the threads of one Dask worker take turns.
_TURN = threading.Lock()


@dataclass(frozen=True)
class _Job:
    key: store.Key
    task: Task
    method: Any
    steps: int
    streams: Streams
    last_step_only: bool

    def record(self, **outcome: Any) -> store.Record:
        return dict(zip(store.KEY, self.key, strict=True)) | outcome


def run(
    suite: Suite,
    out: PathLike | None = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> Results:
    """Run a suite. Apart from the times, the results do not depend on the workers.

    Args:
        suite: From `get_suite`, or your own.
        out: The folder for the tables and figures. If it holds a run with the same settings, what is finished
            there is kept and the rest is run, failed replications included. Other settings are refused.
        workers: How many local processes. By default one for each core. Timings always run one at a time.
        scheduler: The address of a Dask scheduler, to use in place of local processes.
        progress: Whether to show a bar on standard error.

    Returns:
        The results. A replication that fails is listed in their `failures`, with a warning.

    Raises:
        InputError: If both `workers` and `scheduler` are given, no method applies to the cases, or `out` holds a run
            with other settings.

    Example:
        >>> suite = cb.benchmark.get_suite("default", methods=["auto", "random"], systems=2, steps=2)
        >>> cb.benchmark.run(suite, workers=1, progress=False).summary()["method"].tolist()
        ['auto', 'random']
    """
    if not isinstance(suite, Suite):
        raise InputError(f"suite must be a Suite, such as get_suite('default'), got {suite!r}.")
    if workers is not None and scheduler is not None:
        raise InputError("Give workers or scheduler, not both.")
    workers = joblib.cpu_count() if workers is None else validation.whole("workers", workers)
    jobs, settings = list(_jobs(suite)), settings_of(suite)
    timings = settings["kind"] == "speed"
    if timings and scheduler is not None:
        raise InputError("Timings are taken on this machine, one at a time: leave out the scheduler.")
    if not jobs:
        raise InputError(f"None of the methods {validation.listing(suite.methods)} applies to these cases.")
    settings = store.stamped(settings | {"replications": len(jobs)})
    folder = None if out is None else as_path(out)
    with ExitStack() as stack:
        if scheduler is not None:
            stack.enter_context(_dask(scheduler))
        records = {} if folder is None else store.begin(folder, settings)
        left = [job for job in jobs if "rows" not in records.get(job.key, {})]
        columns = (*Progress.get_default_columns(), MofNCompleteColumn(), TimeElapsedColumn())
        bar = Progress(*columns, console=Console(stderr=True), redirect_stdout=False)
        task = bar.add_task("Replications", total=len(jobs), completed=len(jobs) - len(left))
        if validation.flag("progress", progress):
            stack.enter_context(bar)
        finished = (_in_new_process(job) for job in left) if timings else _parallel(left, -1 if scheduler else workers)
        for record in stack.enter_context(closing(finished)):
            records[store.key_of(record)] = record
            if folder is not None:
                store.keep(folder, record)
            bar.advance(task)
    results = Results(settings, *store.tables(settings, records.values()))
    if folder is not None:
        write(results, folder)
    if len(results.failures):
        message = f"{len(results.failures)} of {len(jobs)} replications failed. The results' failures say why."
        warnings.warn(message, CausalBotorchWarning, stacklevel=2)
    return results


def _jobs(suite: Suite) -> Iterator[_Job]:
    # Run by run, so that an interrupted suite has every method on the same replications.
    cases = {case: list(map(as_task, systems)) for case, systems in suite.cases.items()}
    for number in range(suite.runs):
        for case, tasks in cases.items():
            for system, task in enumerate(tasks):
                for name, method in methods_for(task, suite):
                    if number < task.runs(name, method, suite.runs):
                        streams = Streams(suite.seed, system, number)
                        key = (case, system, name, number)
                        yield _Job(key, task, method, suite.steps, streams, suite.last_step_only)


def _parallel(jobs: list[_Job], workers: int) -> Any:
    parallel = joblib.Parallel(workers, return_as="generator_unordered", batch_size=1, max_nbytes=None)
    return parallel(joblib.delayed(_replicate)(job) for job in jobs)


def _in_new_process(job: _Job) -> store.Record:
    """A process of its own makes the peak memory this replication's."""
    with ProcessPoolExecutor(1) as executor:
        try:
            return executor.submit(_replicate, job).result()
        except BrokenProcessPool as error:
            return job.record(error="The process died, perhaps for want of memory.", traceback=str(error))


@contextmanager
def _dask(address: str) -> Iterator[None]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('A scheduler needs Dask. In the clone of causal-botorch: pip install ".[dask]".') from None
    try:
        client = Client(address)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address!r}: {error}") from error
    with client, joblib.parallel_config(backend="dask", client=client):
        yield


@contextmanager
def _alone(seed: int) -> Iterator[None]:
    """One thread, seeded global generators, no warnings and no log, all put back afterwards."""
    with _TURN, ExitStack() as stack:
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())
        for context in (threadpool_limits(1), seeded_globally(seed), warnings.catch_warnings(action="ignore")):
            stack.enter_context(context)
        stack.callback(logging.disable, logging.root.manager.disable)
        logging.disable()
        torch.set_num_threads(1)
        random.seed(seed)
        np.random.seed(seed)
        yield


def _replicate(job: _Job) -> store.Record:
    play = job.task.play_to_end if job.last_step_only else job.task.play
    try:
        with _alone(job.streams.seed):
            rows = play(job.method, job.steps, job.streams)
        if bad := sorted({name for row in rows for name, value in row.items() if not np.isfinite(value)}):
            raise ArithmeticError(f"{validation.listing(bad)} is not finite.")
    except Exception as error:
        return job.record(error=f"{type(error).__name__}: {error}", traceback=traceback.format_exc())
    return job.record(rows=rows)
