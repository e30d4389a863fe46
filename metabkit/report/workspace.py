"""``metabkit init`` and ``metabkit lab``: a folder to work in, and JupyterLab opened on it."""

import json
import os
import re
import sys
import sysconfig
import tempfile
from collections.abc import Sequence
from pathlib import Path

from metabkit import bundled
from metabkit.core.analysis import ANALYSES
from metabkit.core.errors import InputError

STUDY_FILE = "study.yml"
_NOTEBOOKS = ("start", *ANALYSES)  # JupyterLab opens the first that is there


def init(folder: Path, data: Path | None = None) -> dict[str, bool]:
    """Write a study file and notebooks. Returns each name, and whether it was new and written."""
    from metabkit.report.index import make_folder

    files = _study_files(folder, data)
    templates = sorted(bundled.folder("templates").glob("*.ipynb"))
    files |= {template.name: _working_notebook(template) for template in templates}
    for name, content in _contents(bundled.folder("notebooks")).items():
        files[f"tutorials/{name}"] = content
    written = {}
    for name, content in files.items():
        path = folder / name
        make_folder(path.parent)
        written[name] = not os.path.lexists(path)
        if written[name]:
            try:
                path.write_bytes(content)
            except OSError:
                path.unlink(missing_ok=True)  # or the next attempt would keep half a file
                raise
    return written


def lab(folder: Path, options: Sequence[str] = ()) -> None:
    """Serve JupyterLab from `folder` until it is shut down. `options` are JupyterLab's own."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Make one with: metabkit init {folder}")
    from ipykernel.kernelspec import write_kernel_spec
    from jupyterlab.labapp import LabApp

    with tempfile.TemporaryDirectory(prefix="metabkit-") as scratch:
        # Found first, this kernel wins over any other python3 that is installed.
        name = {"display_name": "Python 3 (metabkit)"}
        write_kernel_spec(Path(scratch, "kernels", "python3"), overrides=name)
        for variable, first in (("JUPYTER_PATH", scratch), ("PATH", sysconfig.get_path("scripts"))):
            os.environ[variable] = os.pathsep.join(filter(None, [first, os.environ.get(variable)]))
        os.chdir(folder)
        present = [f"{name}.ipynb" for name in _NOTEBOOKS if Path(f"{name}.ipynb").is_file()]
        opening = present and not any("default_url" in option for option in options)
        arguments = [
            *([f"--LabApp.default_url=/lab/tree/{present[0]}"] if opening else []),
            *options,
        ]
        sys.argv[1:] = arguments  # parts of Jupyter read the command line for themselves
        LabApp.launch_instance(arguments)


def _study_files(folder: Path, data: Path | None) -> dict[str, bytes]:
    present = (folder / STUDY_FILE).exists()
    if data is not None:
        from metabkit.project.drafting import draft_study_file

        if present:
            raise InputError(
                f"{folder / STUDY_FILE} exists already and is left as it is. Choose another "
                "folder, or leave out --data to add only the notebooks."
            )
        return {STUDY_FILE: draft_study_file(data, folder).encode("utf-8")}
    if present:
        return {STUDY_FILE: b""}
    demo = _contents(bundled.demo_file().parent)
    for name, content in demo.items():
        if (
            name.endswith(".csv")
            and (folder / name).is_file()
            and (folder / name).read_bytes() != content
        ):
            raise InputError(
                f"{folder / name} exists, and the demo study has a file of that name. To use your "
                "own data, pass --data. To try the demo, choose an empty folder."
            )
    return demo


def _contents(folder: Path) -> dict[str, bytes]:
    files = {path.relative_to(folder): path for path in sorted(folder.rglob("*")) if path.is_file()}
    return {
        name.as_posix(): path.read_bytes()
        for name, path in files.items()
        if not any(part.startswith((".", "__")) for part in name.parts)
    }


def _working_notebook(template: Path) -> bytes:
    """A template pointed at the study file beside it."""
    notebook = json.loads(template.read_text(encoding="utf-8"))
    for cell in notebook["cells"]:
        if "parameters" in cell["metadata"].get("tags", ()):
            source = "".join(cell["source"])
            source = re.sub(r"(?m)^study_file = .*$", f'study_file = "{STUDY_FILE}"', source)
            cell["source"] = source.splitlines(keepends=True)
    return (json.dumps(notebook, indent=1, ensure_ascii=False) + "\n").encode("utf-8")
