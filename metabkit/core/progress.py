"""Progress of long computations, sent to whoever listens: a terminal, a widget or the runner."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Called with the task's label, the steps done and the total, possibly from a worker thread.
Listener = Callable[[str, int, int], None]

_listener: ContextVar[Listener | None] = ContextVar("progress", default=None)
_fallback: Listener | None = None


@contextmanager
def listen(listener: Listener) -> Iterator[None]:
    """Send the progress of everything inside the block to `listener`."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def listen_always(listener: Listener | None) -> None:
    """Send progress to `listener`, in place of a bar, wherever no `listen` block is open."""
    global _fallback
    _fallback = listener


@contextmanager
def task(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a thread-safe function to call with the number of steps just finished."""
    from tqdm import tqdm

    listener = _listener.get() or _fallback
    # A notebook keeps a pink box for whatever went to stderr, even once the bar is cleared.
    in_notebook = type(sys.stdout).__module__.startswith("ipykernel")
    stream = sys.stdout if in_notebook else sys.stderr
    hidden = bool(listener) or not (in_notebook or stream.isatty())
    lock = threading.Lock()
    done = 0
    with tqdm(desc=label, total=total, delay=2, leave=False, disable=hidden, file=stream) as bar:

        def advance(steps: int) -> None:
            nonlocal done
            with lock:
                done += steps
                bar.update(steps)
                if listener:
                    listener(label, done, total)

        advance(0)
        yield advance
