"""Work spread over threads, with results that do not depend on how many there are."""

import os
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from typing import TypeVar

from threadpoolctl import threadpool_limits

from metabkit.core import progress
from metabkit.core.errors import InputError

T = TypeVar("T")
Tick = Callable[[int], None]


def cores() -> int:
    """How many cores to use: ``METABKIT_THREADS``, or all that this process may run on."""
    if limit := os.environ.get("METABKIT_THREADS"):
        if not limit.isdecimal() or int(limit) < 1:
            raise InputError(f'METABKIT_THREADS is "{limit}". Set it to a whole number from 1.')
        return int(limit)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def address_limit() -> int | None:
    """The bytes of address space that ``ulimit -v`` or ``-d`` allows a process, if it is set."""
    if sys.platform != "linux":  # other systems do not enforce them
        return None
    import resource

    limits = {resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)}
    return min(limits - {resource.RLIM_INFINITY}, default=None)


def run(jobs: Sequence[Callable[[Tick], T]], *, label: str, total: int) -> list[T]:
    """Run jobs that release the GIL, with BLAS held to one thread.

    A job calls its argument with the steps just finished, a few times a second. That shows
    progress, and ends the job after Ctrl-C or another job's failure.
    """
    stopped = threading.Event()
    with (
        progress.task(label, total) as advance,
        threadpool_limits(1, user_api="blas"),
        ThreadPoolExecutor(max(1, min(cores(), len(jobs)))) as pool,
    ):

        def tick(steps: int) -> None:
            if stopped.is_set():
                raise CancelledError
            advance(steps)

        try:  # Ctrl-C may come while the first jobs are already running and others are not queued
            futures = [pool.submit(job, tick) for job in jobs]
            pending = set(futures)
            while pending:
                # A wait without a timeout cannot be interrupted on Windows.
                finished, pending = wait(pending, timeout=0.2, return_when=FIRST_EXCEPTION)
                for future in finished:
                    future.result()
            return [future.result() for future in futures]
        finally:
            stopped.set()
            pool.shutdown(wait=False, cancel_futures=True)
