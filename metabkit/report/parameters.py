"""A template's parameters, turned into changes to the study file."""

import ast
from collections.abc import Mapping, Sequence
from typing import Any

from metabkit.core.analysis import ANALYSES
from metabkit.core.errors import InputError, require_known, suggest
from metabkit.core.options import merge
from metabkit.project.settings import settings_class
from metabkit.project.studyfile import parse_yaml

COMMON = ("study_file", "output_dir", "seed", "overrides")


def require_analysis(name: str, place: str) -> None:
    """Raise `InputError` unless `name` is one of the analyses."""
    if name not in ANALYSES:
        raise InputError(f'{place}: there is no analysis "{name}". {suggest(name, ANALYSES)}')


def fields(analysis: str) -> list[str]:
    """The parameters that are settings of the analysis, under their former names too."""
    kind = settings_class(analysis)
    return [*kind.model_fields, *getattr(kind, "former_names", ())]


def to_overrides(analysis: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """The nested overrides that these parameter values ask for. None asks for nothing."""
    given = {
        name: _structured(name, values[name])
        for name in ("overrides", "seed", *fields(analysis))
        if values.get(name) is not None
    }
    overrides = given.pop("overrides", {})
    if not isinstance(overrides, Mapping):
        raise InputError(
            f'The parameter "overrides" is {overrides!r}. Give sections of the study file, as in '
            '{"preprocess": {"min_detected": 0.5}}.'
        )
    seed = {"seed": given.pop("seed")} if "seed" in given else {}
    return merge(overrides, seed | ({analysis: given} if given else {}))


def refuse_unknown(analysis: str, cells: Sequence[str]) -> None:
    """Raise `InputError` if papermill set a name that none of the earlier `cells` declares."""
    known = [*COMMON, *fields(analysis)]
    declared: set[str] = set()
    for source in cells:
        names = assignments(source)
        # This comment opens the cell that papermill adds below the template's own parameters.
        if source.startswith("# Parameters\n") and not declared.isdisjoint(known):
            for name in names:
                if name not in declared:
                    require_known(name, known, "parameter")
        declared.update(names)


def assignments(source: str) -> dict[str, ast.expr]:
    """The names that a cell assigns at its top level, each with its expression."""
    try:
        statements = ast.parse(source).body
    except SyntaxError:
        return {}
    found: dict[str, ast.expr] = {}
    for node in statements:
        if isinstance(node, ast.Assign | ast.AnnAssign) and node.value is not None:
            targets = node.targets if isinstance(node, ast.Assign) else [node.target]
            found |= {target.id: node.value for target in targets if isinstance(target, ast.Name)}
    return found


def _structured(name: str, value: Any) -> Any:
    """``papermill -p`` passes a list or a mapping as its text."""
    if isinstance(value, str) and value[:1] + value[-1:] in ("[]", "{}"):
        return parse_yaml(value, f'The parameter "{name}"')
    return value
