"""A batch's tasks on the workers of a Dask scheduler."""

import itertools
import os
import queue
from collections.abc import Callable, Generator, Sequence
from pathlib import Path
from typing import Any

import metabkit
from metabkit.core import parallel
from metabkit.core.errors import InputError
from metabkit.report.index import INDEX
from metabkit.report.job import Failure
from metabkit.report.pool import Pool
from metabkit.report.terminal import Terminal

CONNECT_SECONDS = 20

# A worker takes a run for each of its threads, so a run has one core unless the worker says more.
_THREADS = parallel.cores() if os.environ.get("METABKIT_THREADS") else 1


def connect(scheduler: str) -> Any:
    """A client of the scheduler at this address, or in this scheduler file."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            '--scheduler needs Dask. Install it with: pip install "dask[distributed]"'
        ) from None
    is_file = scheduler.endswith(".json") or Path(scheduler).is_file()
    if is_file and not Path(scheduler).is_file():
        raise InputError(f"{scheduler} does not exist. Start the scheduler first.")
    where = {"scheduler_file" if is_file else "address": scheduler}
    try:
        return Client(timeout=CONNECT_SECONDS, set_as_default=False, **where)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler {scheduler}: no Dask scheduler answered ({error}). Check that it runs, "
            "and give its address as in tcp://127.0.0.1:8786."
        ) from None


def on_cluster(
    perform: Callable[..., Any],
    tasks: Sequence[Any],
    client: Any,
    jobs: int | None,
    terminal: Terminal,
) -> Generator[tuple[int, Any], None, None]:
    """Yield each task's position with its outcome or a `Failure`. Closing stops the rest."""
    ready: queue.Queue[Any] = queue.Queue()
    waiting = enumerate(tasks)
    positions = {}

    def submit(number: int) -> None:
        for position, task in itertools.islice(waiting, number):
            future = client.submit(_on_worker, perform, task, metabkit.__version__, pure=False)
            positions[future] = position
            future.add_done_callback(ready.put)

    with client:
        slots = sum(client.nthreads().values())
        terminal.say(f"The cluster runs {slots} at a time." if slots else "Waiting for workers.")
        submit(jobs or len(tasks))
        while positions:
            try:
                future = ready.get(timeout=0.2)
            except queue.Empty:
                continue
            try:
                result = future.result()
            except Exception as error:  # such as a run that killed one worker after another
                if client.status != "running":
                    raise ConnectionError(
                        "The Dask scheduler was lost. Start it again and repeat the command: "
                        "runs that had finished are skipped"
                    ) from error
                result = Failure.of(error)
            position = positions.pop(future)
            # A result that is held would be computed again if its worker were lost.
            future.release()
            yield position, result
            submit(1)


def _on_worker(perform: Callable[..., Any], task: Any, version: str) -> Any:
    from distributed import get_worker

    if version != metabkit.__version__:
        raise InputError(
            f"A worker has metabkit {metabkit.__version__}, and the batch was started with "
            f"{version}. Start the workers from the same environment."
        )
    if not (task.request.out.parent / INDEX).exists():
        raise InputError(
            f"A worker cannot see {task.request.out.parent}. Put the studies and --out on storage "
            "that every machine has under the same path."
        )
    worker = get_worker()
    key = worker.get_current_task()

    def stopped() -> bool:
        # Dask cannot interrupt a task, but marks one that no client wants any more.
        state = worker.state.tasks.get(key)
        return state is None or state.state == "cancelled"

    with Pool() as pool:
        return perform(task, pool, _THREADS, Terminal(), stopped)
