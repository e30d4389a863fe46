"""The command line. Each command imports what it needs, so that ``--help`` is quick."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

import metabkit
from metabkit.errors import InputError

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
def check(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A study file or a data file.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    export: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Write the values, one row per sample.")
    ] = None,
    changes: Set = None,
) -> None:
    """Say how a study file or a bare data file was read."""
    from metabkit.io import describe
    from metabkit.project import Project
    from metabkit.report.overrides import parse_set

    project = Project.open(file, parse_set(changes or ()))
    if export is not None:
        describe.export(project.raw, export)
    if as_json:
        print(json.dumps(describe.describe(project.raw), indent=1))
    else:
        print(describe.describe_text(project.raw))


def main() -> None:
    """Run the command line, with bad input as one message and exit status 2."""
    for stream in (sys.stdout, sys.stderr):
        # A console that cannot show a feature's name must not end the command.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="metabkit")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
