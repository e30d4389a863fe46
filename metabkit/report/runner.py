"""``metabkit run``: check every analysis, execute them side by side, and write the index."""

import os
import threading
import time
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, ThreadPoolExecutor, wait
from contextlib import closing
from functools import partial
from typing import TypeVar

from metabkit.core import parallel
from metabkit.core.analysis import ANALYSES
from metabkit.core.wording import count
from metabkit.report import folders, index, job
from metabkit.report.job import Failure
from metabkit.report.plan import Plan, RunRequest
from metabkit.report.pool import Pool
from metabkit.report.terminal import Terminal

T = TypeVar("T")
Stopped = Callable[[], bool]


def run(request: RunRequest, pool: Pool, *, jobs: int | None = None) -> list[Failure]:
    """Write a report per analysis into ``request.out``. Bad input raises before any starts."""
    index.refuse_foreign(request.out)
    plan = Plan.make(request)
    cores = parallel.cores()
    jobs = min(jobs or cores, len(plan.templates))
    # Analyses take unequal times, so each may use every core that the others leave idle, unless
    # the user has set a limit.
    threads = max(1, cores // jobs) if os.environ.get("METABKIT_THREADS") else cores
    order = list(plan.templates)
    if jobs > 1:
        order.sort(key=lambda name: -ANALYSES[name].cost)
    first = [name for name in order[:jobs] if plan.templates[name].is_bundled]
    engines = {name: getattr(plan.project.settings.section(name), "engine", "") for name in first}
    # NUTS has no use for the compiled Gibbs sampler.
    pool.prepare([None if engine == "nuts" else name for name, engine in engines.items()])
    for analysis in plan.templates:
        plan.project.check(analysis)
    index.make_folder(plan.out)
    index.write_run(plan, {}, running=True)
    terminal = Terminal()
    work = [partial(run_with_progress, plan, name, name, pool, threads, terminal) for name in order]
    outcomes: dict[str, Failure | None] = {}
    try:
        with closing(in_threads(work, jobs)) as results:
            for position, failure in results:
                outcomes[order[position]] = failure
                index.write_run(plan, outcomes, running=True)
    finally:
        index.write_run(plan, outcomes)
    return [failure for failure in outcomes.values() if failure]


def run_with_progress(
    plan: Plan,
    analysis: str,
    name: str,
    pool: Pool,
    threads: int,
    terminal: Terminal,
    stopped: Stopped,
) -> Failure | None:
    """Perform one analysis, telling the terminal about it under `name`."""
    started = time.monotonic()
    terminal.begin(name)
    try:
        report = partial(terminal.advance, name)
        failure = job.perform(
            plan, analysis, pool=pool, threads=threads, report=report, stopped=stopped
        )
    except CancelledError:
        terminal.end(name, "stopped")
        raise
    if failure:
        kept = f"\n  Its notebook is kept: {failure.notebook}" if failure.notebook else ""
        terminal.end(name, f"FAILED. {failure.message}{kept}")
    else:
        warnings = folders.finished(plan.folder(analysis)).get("warnings")
        cautions = f", with {count(len(warnings), 'caution')} in its report" if warnings else ""
        terminal.end(name, f"finished in {time.monotonic() - started:.0f} s{cautions}")
    return failure


def in_threads(
    work: Sequence[Callable[[Stopped], T]], jobs: int
) -> Generator[tuple[int, T], None, None]:
    """Yield each position and result as it is ready. Closing stops the rest and waits for them."""
    stop = threading.Event()
    pool = ThreadPoolExecutor(jobs)
    try:
        positions = {pool.submit(item, stop.is_set): n for n, item in enumerate(work)}
        while positions:
            # A wait without a timeout cannot be interrupted on Windows.
            for future in wait(positions, timeout=0.2, return_when=FIRST_COMPLETED).done:
                yield positions.pop(future), future.result()
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


def exit_status(failures: Iterable[Failure]) -> int:
    """0 without failures, 2 if all came from bad input, and otherwise 1."""
    kinds = {failure.kind for failure in failures}
    return 0 if not kinds else 2 if kinds == {"InputError"} else 1
