"""The command ``metabkit``, and ``python -m metabkit``."""

import os
import signal
import sys


def main() -> None:
    """Run the command line. Ctrl-C is quiet from the start, while the libraries still load."""

    def leave(*_: object) -> None:
        # An exception would surface inside an import, often as a traceback of another error.
        print("Interrupted.", file=sys.stderr, flush=True)
        os._exit(1)

    before = signal.getsignal(signal.SIGINT)
    if before != signal.SIG_IGN:
        signal.signal(signal.SIGINT, leave)
    from metabkit import cli

    signal.signal(signal.SIGINT, before)
    cli.main()


if __name__ == "__main__":
    main()
