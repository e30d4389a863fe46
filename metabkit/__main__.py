"""``python -m metabkit``: the command line."""

from metabkit.cli import main

if __name__ == "__main__":
    main()
