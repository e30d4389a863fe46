"""The command line. Each command imports what it needs, so that ``--help`` is quick."""

import shlex
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import metabkit
from metabkit import bundled
from metabkit.core.errors import InputError
from metabkit.core.wording import count

if TYPE_CHECKING:
    from metabkit.report.pool import Pool

app = typer.Typer(
    help="Time-course metabolomics: from a study file to HTML reports. Try: metabkit demo",
    epilog="Exit status: 0 done, 2 bad input, 1 anything else.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Set = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Change a setting, as in icarh.tau=5. Repeatable."
    ),
]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the reports.")]
Only = Annotated[
    list[str] | None,
    typer.Option(metavar="NAMES", help="Run only these analyses, as in icarh,pls."),
]
Templates = Annotated[
    list[str] | None,
    typer.Option(
        "--template",
        metavar="PATH",
        help="Your own notebook, or a folder of them, in place of a bundled template. Repeatable.",
    ),
]
Jobs = Annotated[
    int | None,
    typer.Option(min=1, metavar="N", help="Notebooks at a time. By default, one per core."),
]


def _print_version(asked: bool) -> None:
    if asked:
        print(f"metabkit {metabkit.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Options that come before the command."""


@app.command()
def demo(
    out: Out = Path("reports"), only: Only = None, changes: Set = None, jobs: Jobs = None
) -> None:
    """Run every analysis on the bundled, simulated study."""
    run(bundled.demo_file(), out, only=only, changes=changes, jobs=jobs)


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder to work in.")],
    data: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Your table. Without it, a copy of the demo is used."),
    ] = None,
) -> None:
    """Write a study file and notebooks to work in."""
    from metabkit.project.drafting import CHOOSE_CONTROL, cautions_in
    from metabkit.report import workspace

    folder = folder.expanduser()
    files = workspace.init(folder, data and data.expanduser())
    for name, written in files.items():
        print(f"Wrote {folder / name}" if written else f"Kept  {folder / name}, which exists")
    if files[workspace.STUDY_FILE]:
        text = (folder / workspace.STUDY_FILE).read_text(encoding="utf-8")
        for caution in cautions_in(text):
            print(f"\nCaution, {caution}")
        if CHOOSE_CONTROL in text:
            print(f"\nSet control in {workspace.STUDY_FILE}: {CHOOSE_CONTROL}.")
    print(
        f"\nNext, read {workspace.STUDY_FILE} and correct it where needed. Then:\n"
        f"  metabkit check {_quoted(folder / workspace.STUDY_FILE)}\n"
        f"  metabkit lab {_quoted(folder)}\n"
        "The second command also lets you make those corrections from menus."
    )


@app.command()
def check(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A study file or a data file.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    export: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Write the values, one row per sample.")
    ] = None,
    changes: Set = None,
) -> None:
    """Say how a study file or a bare data file was read."""
    from metabkit.report import checking
    from metabkit.report.overrides import parse_set

    checking.check(file, parse_set(changes or ()), as_json=as_json, export=export)


@app.command()
def run(
    study: Annotated[Path, typer.Argument(metavar="STUDY", help="A study file.")],
    out: Out,
    only: Only = None,
    changes: Set = None,
    templates: Templates = None,
    jobs: Jobs = None,
) -> None:
    """Run a study's analyses and write their reports."""
    with _running_notebooks(early=not templates) as pool:
        from metabkit.report import runner
        from metabkit.report.plan import RunRequest

        request = RunRequest.parse(study, out, only or (), changes or (), templates or ())
        failures = runner.run(request, pool, jobs=jobs)
    print(f"Open {request.out / 'index.html'}")
    raise typer.Exit(runner.exit_status(failures))


@app.command()
def batch(
    studies: Annotated[list[Path], typer.Argument(metavar="STUDY...", help="Study files.")],
    out: Out,
    grid: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUES",
            help="Run once per value, as in icarh.tau=1,5. Repeat it for every combination.",
        ),
    ] = None,
    only: Only = None,
    changes: Set = None,
    templates: Templates = None,
    jobs: Jobs = None,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler: its address or file."),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Repeat finished runs too.")] = False,
) -> None:
    """Run many studies or settings, and compare them."""
    from metabkit.report.overrides import parse_grid

    paths = list(dict.fromkeys(p.expanduser().parent.resolve() / p.name for p in studies))
    points = parse_grid(grid or (), len(paths))
    print(f"This batch has {count(len(paths) * len(points), 'run')}.", file=sys.stderr, flush=True)
    with _running_notebooks(early=False) as pool:
        from metabkit.report import batch, runner
        from metabkit.report.plan import RunRequest

        common = RunRequest.parse(studies[0], out, only or (), changes or (), templates or ())
        failures = batch.run(
            paths, common, points, pool, jobs=jobs, scheduler=scheduler, force=force
        )
    print(f"Open {common.out / 'index.html'}")
    raise typer.Exit(runner.exit_status(failures))


@app.command(context_settings={"ignore_unknown_options": True, "help_option_names": ["--help"]})
def lab(
    arguments: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[DIR] [JUPYTERLAB OPTIONS]",
            help="A folder, by default this one, then any options such as --no-browser.",
        ),
    ] = None,
) -> None:
    """Open JupyterLab in a folder."""
    from metabkit.report import workspace

    options = list(arguments or ())
    folder = options.pop(0) if options and not options[0].startswith("-") else "."
    workspace.lab(Path(folder).expanduser(), options)


def _quoted(path: Path) -> str:
    """A path as it is typed into a shell."""
    return subprocess.list2cmdline([path]) if sys.platform == "win32" else shlex.quote(str(path))


@contextmanager
def _running_notebooks(*, early: bool) -> Iterator["Pool"]:
    """Kernels for the block, the first of them started at once if `early`.

    A request to terminate is treated like Ctrl-C, and no second one cuts the tidying short.
    """
    from metabkit.report.kernel import skip_slow_imports

    skip_slow_imports()
    from metabkit.report.pool import Pool

    wanted = [getattr(signal, name, None) for name in ("SIGINT", "SIGTERM", "SIGHUP")]
    # Under nohup, SIGHUP is ignored and stays so.
    handled = [n for n in wanted if n and signal.getsignal(n) != signal.SIG_IGN]

    def interrupt(*_: Any) -> None:
        for number in handled:
            signal.signal(number, signal.SIG_IGN)
        raise KeyboardInterrupt

    before = {number: signal.signal(number, interrupt) for number in handled}
    try:
        with Pool(early=early) as pool:
            yield pool
    except BaseException as error:
        # During an import, the interrupt can come back as another error.
        interrupted = any(signal.getsignal(number) == signal.SIG_IGN for number in handled)
        if not (interrupted or isinstance(error, KeyboardInterrupt)):
            raise
        print("Interrupted. Analyses that had finished are kept.", file=sys.stderr)
        raise typer.Exit(1) from None
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def main() -> None:
    """Run the command line, with bad input as one message and exit status 2."""
    for stream in (sys.stdout, sys.stderr):
        # A console that cannot show a feature's name must not end the command.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="metabkit")
    except KeyboardInterrupt:  # before a command has begun
        sys.exit("Interrupted.")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        print(f"Error: {place}{error.strerror or error}.", file=sys.stderr)
        sys.exit(1)
