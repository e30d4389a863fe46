"""The modules of io/ import one way."""

import ast
import graphlib
from pathlib import Path

import metabkit.io

ROOT = Path(metabkit.io.__file__).parent
LAYERS = ["csv_output", "settings", "cells", "layouts", "formats", "reader"]  # then all the rest
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.rglob("*.py")
}


def imported(path):
    """Also those inside functions."""
    names = set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
        elif isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
    return {name for name in MODULES if f"metabkit.io.{name}" in names}


def layer(module):
    folder = module.partition(".")[0]
    return LAYERS.index(folder) if folder in LAYERS else len(LAYERS)


def test_no_module_imports_from_a_later_layer_or_in_a_circle():
    graph = {name: imported(path) for name, path in MODULES.items()}
    assert graph["reader"]
    assert not [(a, b) for a in graph for b in graph[a] if layer(b) > layer(a)]
    graphlib.TopologicalSorter(graph).prepare()
