"""Where ``metabkit demo`` spends its time: in the fits, and outside them."""

import json
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

from benchmarks._measure import show, timed
from metabkit.core.analysis import ANALYSES

OUTSIDE = ("between cells", "opening the study", "charts and tables", "saving")


def python(*arguments: str) -> None:
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)


def parts(folder: Path) -> Counter[str]:
    """Seconds by kind of cell, from the times that papermill notes in the executed notebook."""
    notebook = json.loads((folder / "notebook.ipynb").read_text(encoding="utf-8"))
    seconds: Counter[str] = Counter()
    kind = "opening the study"
    for cell in notebook["cells"]:
        source = "".join(cell["source"]) if cell["cell_type"] == "code" else ""
        own = "fit" if "run.fit()" in source else "saving" if "run.finish(" in source else kind
        seconds[own] += cell["metadata"]["papermill"]["duration"]
        kind = "charts and tables" if own == "fit" else kind
    whole = notebook["metadata"]["papermill"]["duration"]
    seconds["between cells"] = whole - seconds.total()
    return seconds


def main() -> None:
    with tempfile.TemporaryDirectory() as out:
        demo = ("-m", "metabkit", "demo", "--out", out)
        first, _ = timed(lambda: python(*demo))
        together, _ = timed(lambda: python(*demo))
        in_turn, _ = timed(lambda: python(*demo, "--jobs", "1"))
        by_analysis = {name: parts(Path(out, name)) for name in ANALYSES}
    total = sum(by_analysis.values(), Counter())
    rows: list[dict[str, Any]] = [
        {"seconds, with --jobs 1": name, **{kind: seconds[kind] for kind in ("fit", *OUTSIDE)}}
        for name, seconds in {**by_analysis, "all": total}.items()
    ]
    print("A fit includes loading its compiled code.\n")
    show(rows)
    commands = {
        "import metabkit": timed(lambda: python("-c", "import metabkit"), 3)[0],
        "metabkit --help": timed(lambda: python("-m", "metabkit", "--help"), 3)[0],
        "metabkit demo, first run (compiles if needed)": first,
        "metabkit demo": together,
        "metabkit demo --jobs 1": in_turn,
        "of which outside the fits": in_turn - total["fit"],
        "of which imports, checks, export and index": in_turn - total.total(),
    }
    show([{"command": name, "seconds": seconds} for name, seconds in commands.items()])


if __name__ == "__main__":
    main()
